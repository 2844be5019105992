"""Tiny binary surveys whose posterior is improper."""

import warnings

import numpy as np
import pandas as pd
import pytest

from saeglm import priors, sae_glmm

FORMULA = "y ~ x | home"


def homes(mixed):
    """Pairs of people. Homes with one outcome alone keep x from separating the whole survey."""
    alike = [(x, y, x + 0.5, y) for x in np.linspace(-2, 2, 6) for y in (0, 1)]
    rows = np.reshape([*alike, *mixed], (-1, 2))
    return pd.DataFrame({"x": rows[:, 0], "y": rows[:, 1], "home": np.arange(len(rows)) // 2})


def is_warned_of(survey, **options):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        fit = sae_glmm(FORMULA, survey, method="sparse", draws=20, warmup=20, seed=1, **options)
    found = any("improper" in str(each.message) for each in given)
    assert found == ("improper" in str(fit.summary()))
    return found


ORDERED = [(x, 0, x + 1, 1) for x in (-2, -1, 0, 1)]


def test_outcomes_in_the_order_of_a_covariate_within_every_home():
    assert is_warned_of(homes(ORDERED))


@pytest.mark.parametrize("pair", [(0, 1, 1, 0), (1, 0, 1, 1)], ids=["reversed", "tied"])
def test_one_home_out_of_order_makes_the_posterior_proper(pair):
    assert not is_warned_of(homes([*ORDERED, pair]))


@pytest.mark.parametrize(
    "option", [{"coef_prior": priors.Normal()}, {"prior": priors.HalfStudentT(df=3)}]
)
def test_so_does_a_prior_that_falls_fast_enough(option):
    assert not is_warned_of(homes(ORDERED), **option)
