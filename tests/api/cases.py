"""What the tests of awkward inputs share: a survey, and a result from every entry point."""

import warnings

import numpy as np
import pandas as pd
from pandas.testing import assert_frame_equal

from saeglm import SurveyDesign, direct, fay_herriot, sae_glmm
from tests.results.surveys import QUICK, survey

METHODS = list(QUICK)
BINARY_METHODS = [method for method in METHODS if method != "reml"]
# The published INNA is for the logit link, and its closed-form start depends on the origins.
GENERAL_METHODS = [method for method in METHODS if method != "published"]
BAYESIAN = ["inna", "gibbs", "griddy", "metropolis"]

SURVEY = survey(wards=8, households=4).assign(ward=lambda d: d.ward.astype(int) + 1)
CENSUS = survey(wards=10, households=120, seed=1)[["ward", "age", "sex"]].assign(
    ward=lambda d: d.ward.astype(int) + 1
)
AREAS = SURVEY.groupby("ward", as_index=False).agg(
    income=("income", "mean"), v=("income", "var"), age=("age", "mean"), sex=("sex", "first")
)


def fit(data=SURVEY, formula="income ~ age + sex | ward", **options):
    """The cheapest fit, for what is settled before any method runs. Warnings are errors."""
    family = "gaussian" if formula.startswith("income") else "binomial"
    return sae_glmm(formula, data, **{"family": family, "method": "ml", "seed": 1, **options})


def fit_with(method, data, terms, **options):
    """A short run of any method, with its warnings."""
    outcome = "income" if method == "reml" else "y"
    return fit(data, f"{outcome} ~ {terms}", **{"method": method, **QUICK[method], **options})


def recorded(call, *arguments, **options):
    """The result of a call, and the categories of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **options), [warning.category for warning in caught]


def wards(fitted, census=CENSUS, **options):
    return fitted.estimate(census, interval="naive", **options).to_frame()


def direct_table(data=SURVEY, y="income", **roles):
    return direct(y, SurveyDesign(data, **roles), by="ward").to_frame()


def area_fit(data=AREAS, formula="income ~ age + sex", **options):
    return fay_herriot(formula, data, **{"vardir": "v", "area": "ward", "seed": 1, **options})


def assert_same_numbers(found, expected, rtol=1e-7):
    """Equal but for rounding, whatever the labels."""
    found, expected = (pd.DataFrame(np.asarray(table, float)) for table in (found, expected))
    assert_frame_equal(found, expected, rtol=rtol, atol=1e-12)


def with_cells(frame, column, value, rows=slice(0, 3)):
    """A copy in which some rows of a column have another value."""
    values = frame[column].tolist()
    values[rows] = [value] * len(values[rows])
    return frame.assign(**{column: values})
