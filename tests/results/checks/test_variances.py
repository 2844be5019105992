"""The check of the areas' residual variances, and the other checks under `scale_by=`."""

import numpy as np
import pytest
from scipy import stats

from saeglm import Census, datasets, sae_glmm
from saeglm.errors import MisfitWarning
from saeglm.results.checks.misfit import unequal_variances
from tests.prediction.scaled_people import people
from tests.results.surveys import quietly

NESTED = "y ~ x | district/village"
SCALED = {"family": "gaussian", "scale_by": "district", "method": "sparse", "seed": 1}


def is_accused(survey, formula=NESTED, **options):
    fit = quietly(sae_glmm, formula, survey, family="gaussian", method="reml", **options)
    return unequal_variances(fit._design, fit._record, fit._rows) is not None


def survey_of(seed, df, noise=None, size=8):
    """30 districts, with 40 people each in clusters of `size`."""
    survey = people(seed, villages=40 // size, size=size, df=df)
    if noise is not None:
        survey["y"] += noise.rvs(len(survey), random_state=seed) / noise.std()
    return survey


def test_only_inequality_under_one_variance_draws_the_warning():
    survey, formula = survey_of(1, 8), "np.log(income) ~ x | district"
    census = Census(survey, includes_sample=None)
    common = quietly(sae_glmm, formula, survey, draws=50, **SCALED | {"scale_by": None})
    for target in "gini", "theil", "quintile_share":
        with pytest.warns(MisfitWarning, match="scale_by='district'"):
            assert "scale_by=" in common.estimate(census, target=target).details["Misfit"]
    common.estimate(census, target=["mean", "median"])
    quietly(sae_glmm, formula, survey, draws=50, **SCALED).estimate(census, target="gini")
    assert not is_accused(survey_of(1, 1e9))


@pytest.mark.parametrize("formula", [NESTED, "y ~ x | district + village"])
def test_a_wide_area_is_not_taken_for_an_outlying_one(formula):
    survey = survey_of(3, 1e9)
    noise = np.random.default_rng(0).normal(size=40)
    # Its mean is out by one and a half of its own standard errors.
    survey.loc[survey.district == 0, "y"] += 10 * (stats.zscore(noise) + 1.5 / np.sqrt(40))
    common = quietly(sae_glmm, formula, survey, family="gaussian", method="reml")
    own = quietly(sae_glmm, formula, survey, draws=50, **SCALED)
    assert 1 < own.outlying_areas().z[0] < 2.5 < common._outliers.z[0]
    assert own._misfit is None


def test_the_predictive_check_replicates_each_areas_spread():
    survey = survey_of(3, 1e9)
    survey.loc[survey.district == 0, "y"] += 5 * np.random.default_rng(0).normal(size=40)
    for scale_by in None, "district":
        fit = quietly(sae_glmm, NESTED, survey, draws=50, **SCALED | {"scale_by": scale_by})
        flagged = fit.posterior_predictive_check().flagged["overall"]
        assert flagged[["minimum", "maximum"]].tolist() == [scale_by is None] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "options"),
    [
        ("normal", {}),
        ("households of two", {"size": 2}),
        ("long tails", {"noise": stats.t(3)}),
        ("skewed", {"noise": stats.gamma(2)}),
    ],
)
def test_level(label, options):
    count = sum(is_accused(survey_of(seed, 1e9, **options)) for seed in range(500))
    print(f"{label}: {count} of 500 accused")
    assert count <= stats.binom.ppf(0.999, 500, 0.005)


@pytest.mark.slow
def test_power():
    found = {df: np.mean([is_accused(survey_of(s, df)) for s in range(100)]) for df in (50, 20, 8)}
    census = datasets.load_census2000()
    samples = (census.sample(frac=0.1, random_state=seed) for seed in range(50))
    formula = "weekly_income ~ educ + exper + I(exper**2) | state"
    real = np.mean([is_accused(each, formula, transform="ordered") for each in samples])
    print(f"power by scale_df: {found}; in census2000: {real}")
    assert found[8] > 0.9


@pytest.mark.slow
def test_a_true_model_with_own_variances_is_seldom_accused():
    formula = "np.log(income) ~ x | district/village"
    fits = (quietly(sae_glmm, formula, survey_of(s, 6), draws=50, **SCALED) for s in range(300))
    found = [(fit._misfit, fit.outlying_areas().flagged.any()) for fit in fits]
    accused, flagged = [text for text, _ in found if text], sum(flag for _, flag in found)
    print(f"of 300: {len(accused)} accused, {flagged} with an area flagged", *accused, sep="\n")
    assert len(accused) <= stats.binom.ppf(0.999, 300, 0.008)
    assert flagged <= stats.binom.ppf(0.999, 300, 0.05)
