"""The advice in an error never proposes the wrong thing."""

import re
from pathlib import Path

import pytest

from saeglm.errors import suggestion


@pytest.mark.parametrize(
    "pair",
    [
        "median mean", "mode model", "probit logit", "log logit", "log2 log10", "minimum maximum",
        "multinomial binomial", "negative_binomial binomial", "ml reml", "hb eb", "sd se",
        "female male", "unemployed employed", "height weight", "wage age", "county country",
        "income2019 income2020", "quantile quintile", "covariance variance", "gamma gaussian",
    ],
)  # fmt: skip
def test_another_word_is_not_taken_for_a_slip(pair):
    for typed, other in (pair.split(), pair.split()[::-1]):
        assert suggestion(typed, [other]) == f"The choices are {other!r}."


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("meen", "mean"), ("maen", "mean"), ("medain", "median"), ("poison", "poisson"),
        ("HH Size", "hh_size"), ("region", "Région"), ("nicome", "income"), ("ncome", "income"),
        ("bootsrtapp", "bootstrap"), ("rate", "rates"), ("strata", "stratum"),
    ],
)  # fmt: skip
def test_a_slip_gets_the_name_that_was_meant(typed, meant):
    assert suggestion(typed, ["total", meant, "ward"]) == f"Did you mean {meant!r}?"


def test_a_long_list_of_choices_starts_with_the_likeliest():
    columns = [*(f"v{i}" for i in range(50)), "education"]
    assert suggestion("educ", columns).startswith("The choices are 'education', ")


def test_nothing_advises_installing_saeglm_by_name():
    """The name on PyPI is not ours."""
    root = Path(__file__).parents[2]
    patterns = ("*.md", "docs/*.md", "vignettes/*.md", "saeglm/**/*.py")
    files = [file for pattern in patterns for file in root.glob(pattern)]
    advice = re.compile(r"""pip install\s+(-\S+\s+)*['"]?saeglm""")
    assert files
    assert not [file.name for file in files if advice.search(file.read_text("utf-8"))]
