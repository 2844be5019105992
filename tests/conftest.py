"""Shared fixtures. A test marked `r` is skipped without R, unless SAEGLM_REQUIRE_R=1."""

import os

import pytest

from saeglm.errors import MissingDependencyError
from saeglm.io import r_session

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def r():
    """rpy2's interpreter: ``r("code")`` evaluates R code."""
    try:
        r_session.interface()
    except MissingDependencyError as error:
        if os.environ.get("SAEGLM_REQUIRE_R") == "1":
            pytest.fail(f"R and rpy2 are required: {error}")
        pytest.skip("needs R and rpy2")
    from rpy2 import robjects

    return robjects.r


def pytest_collection_modifyitems(items):
    for item in items:
        if "r" in item.fixturenames:
            item.add_marker(pytest.mark.r)
        elif item.get_closest_marker("r"):
            item.fixturenames.insert(0, "r")
