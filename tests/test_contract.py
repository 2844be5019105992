"""Every family, term and method, from the registries, through all that a user does with a fit.

Each combination gives an answer, or a refusal that names it. What is added to a registry joins in.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from saeglm import fay_herriot, load, sae_glmm
from saeglm.core.families import FAMILIES, find_family
from saeglm.core.terms import TERMS
from saeglm.engines.registry import methods
from saeglm.errors import InputError
from tests.results.surveys import area_table, quietly

# Short runs, for the options that a method happens to have.
SHORT = {"draws": 40, "warmup": 20, "chains": 1}
LINKS = [(name, link) for name, kind in FAMILIES.items() for link in kind.curves]


def names(is_area_level):
    return list(dict.fromkeys(method.name for method in methods(is_area_level)))


def short(name, is_area_level=False):
    options = methods(is_area_level, name)[0].options
    return {option: value for option, value in SHORT.items() if option in options}


@cache
def people(name, link):
    """Ten wards of eight households, with an outcome that the family itself simulates."""
    rng, family = np.random.default_rng(0), find_family(name, link)
    frame = pd.DataFrame({"ward": np.arange(320) // 32, "household": np.arange(320) // 4 % 8})
    frame["x"] = rng.normal(size=len(frame))
    eta = 0.3 * frame.x + rng.normal(0, 0.5, 10)[frame.ward] + rng.normal(0, 0.5, 80).repeat(4)
    theta = np.ones(len(family.parameters))
    return frame.assign(y=family.simulate(rng, eta.to_numpy(), np.ones(len(frame)), theta))


def check_fit(fit, path, rows, *population, **options):
    """Summary, estimates, and the same from a saved copy."""
    assert np.isfinite(fit.params).all()
    assert (fit.bse > 0).all()
    text = str(quietly(fit.summary))
    assert all(name in text for name in [fit.method, *fit.params.index, *fit.vcomp.index])
    table = quietly(fit.estimate, *population, **options).to_frame()
    assert len(table) == rows
    assert (table["se"] > 0).all()
    assert table["estimate"].between(table["lower"], table["upper"]).all()

    fit.save(path)
    copy = load(path)
    assert str(quietly(copy.summary)) == text
    pd.testing.assert_frame_equal(quietly(copy.estimate, *population, **options).to_frame(), table)


@pytest.mark.parametrize("method", names(False))
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(("name", "link"), LINKS)
def test_a_unit_level_model(name, link, term, method, tmp_path):
    survey, written = people(name, link), TERMS[term]
    options = {"family": find_family(name, link), "method": method, "seed": 1, **short(method)}
    try:
        fit = quietly(sae_glmm, f"y ~ x | {written}", survey, **options)
    except InputError as error:
        refusal = str(error)
    else:
        census = pd.concat([survey, survey.assign(ward=survey.ward + 10)])
        interval = {} if hasattr(fit, "posterior") else {"interval": "naive"}
        return check_fit(fit, tmp_path / "fit", 20, census, linked="ward", **interval)
    assert f"method={method!r}" in refusal
    assert name in refusal or written in refusal


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("method", names(True))
def test_an_area_level_model(method, transform, tmp_path):
    areas = area_table().eval("y = y + 10")
    areas.loc[0, "y"] = np.nan
    options = {"method": method, "transform": transform, "seed": 1, **short(method, True)}
    fit = quietly(fay_herriot, "y ~ x", areas, vardir="v", area="ward", **options)
    check_fit(fit, tmp_path / "fit", len(areas))
