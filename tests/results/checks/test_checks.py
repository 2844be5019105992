"""Posterior predictive checks, prior sensitivity, and the comparison with direct estimates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from saeglm import compare_with_direct, priors, sae_glmm
from saeglm.errors import InputError
from tests.results.surveys import estimates, fit_by, fitted, survey

WITHIN = ("household within ward", "dispersion")


def household_checks(seed, wards):
    """The checks by household of a model without the real household effect, and of the true one."""
    data = survey(wards=wards, households=12, seed=seed)
    return [
        fit_by("inna", data, f"age + sex | {groups}", seed=seed).posterior_predictive_check(by)
        for groups, by in [("ward", "household"), ("ward/household", "household")]
    ]


def test_the_check_by_household_flags_its_absence_and_passes_the_true_model():
    wrong, right = household_checks(0, wards=20)
    assert wrong.loc[WITHIN, "p_value"] == 0
    assert wrong.loc["household within ward", "flagged"].all()
    assert not wrong.loc["overall", "flagged"].any()
    assert not right.flagged.any()


@pytest.mark.slow
def test_the_check_by_household_has_power_and_few_false_alarms():
    flags = np.array([[t.flagged.any() for t in household_checks(s, 20)] for s in range(100)])
    print("flagged without and with the household effect:", flags.sum(axis=0))
    assert flags[:, 0].all()
    # Five statistics at 2% each bound the true model's rate by 10%.
    assert flags[:, 1].sum() <= stats.binom.ppf(0.999, 100, 0.1)


def test_observed_statistics_are_those_of_the_survey():
    data = survey()
    options = {"family": "poisson", "exposure": "years", "seed": 1}
    fit = sae_glmm("visits ~ age + sex | ward/household", data, **options)
    table = fit.posterior_predictive_check()
    assert not table.flagged.any()
    sums = data.groupby(["ward", "household"])[["visits", "years"]].sum()
    expected = {
        ("overall", "mean"): data.visits.sum() / data.years.sum(),
        ("overall", "share of zeros"): (data.visits == 0).mean(),
        ("overall", "maximum"): data.visits.max(),
        ("household", "sd of means"): (sums.visits / sums.years).std(ddof=0),
        ("household", "share with none"): (sums.visits == 0).mean(),
    }
    np.testing.assert_allclose(table.observed[list(expected)], list(expected.values()))
    assert list(table.index.unique(0)) == ["overall", "ward", "household"]


def test_a_left_out_covariate_and_a_skewed_outcome_are_flagged():
    data = survey().assign(income=lambda d: d.income + (d.sex == "m"))
    table = fit_by(
        "inna", data, "age | ward/household", family="gaussian"
    ).posterior_predictive_check("sex")
    assert table.loc[("sex", "sd of means"), "flagged"]
    skewed = fit_by("inna", survey().assign(income=lambda d: np.exp(d.income)), family="gaussian")
    assert skewed.posterior_predictive_check([]).loc[("overall", "skewness"), "flagged"]


def test_the_check_does_not_depend_on_row_order():
    data = survey()
    first, second = (
        fit_by("inna", rows, "sex | ward").posterior_predictive_check(["ward", "household"])
        for rows in (data, data[::-1])
    )
    assert list(first.index.unique(0)) == ["overall", "ward by household"]
    pd.testing.assert_frame_equal(first, second)


def test_the_check_refuses_unknown_and_incomplete_columns():
    with pytest.raises(InputError, match="Did you mean 'years'"):
        fitted("inna").posterior_predictive_check("yaers")
    with pytest.raises(InputError, match="'w' has missing"):
        fit_by("inna", survey().assign(w=np.nan)).posterior_predictive_check("w")


def test_sensitivity_tells_a_strong_prior_from_monte_carlo_noise():
    fit, strong = fit_by("inna", draws=1000), priors.InverseGamma(100, 1)
    table = fit.prior_sensitivity(priors={"strong": strong})
    assert list(table.index) == ["as fitted", "same prior, new seed", "strong"]
    assert table.loc["as fitted", "max_shift"] == 0
    # The difference of two means, each of at least 500 effective draws, in 12 areas.
    assert 0 < table.loc["same prior, new seed", "max_shift"] < 4.5 * np.sqrt(2 / 500)
    ours, other = estimates(fit), estimates(fit_by("inna", prior=strong, draws=1000, seed=3))
    shift = ((other.estimate - ours.estimate) / ours.se).abs().max()
    assert table.loc["strong", "max_shift"] == pytest.approx(shift)
    assert shift > 1


def test_an_improper_alternative_costs_only_its_own_row():
    table = fit_by("inna", survey(wards=3), "age | ward").prior_sensitivity()
    assert "Shrinkage()" not in table.index
    assert "improper" in table.loc["FlatVariance()", "note"]
    assert table.loc["HalfStudentT(df=3, scale=1.0)", "max_shift"] > 0


def shrunken(count, bias=0.0):
    """Exact posterior estimates in a normal model with unit variances."""
    rng = np.random.default_rng(0)
    direct = rng.normal(10, 1, count) + rng.normal(size=count)
    columns = {"estimate": 5 + direct / 2 + bias, "se": 0.5**0.5, "direct": direct, "direct_se": 1}
    return pd.DataFrame(columns)


def test_the_bias_regression_is_least_squares():
    areas = estimates(fitted("inna"))
    table = compare_with_direct(fitted("inna").estimate())
    line = sm.OLS(areas.direct, sm.add_constant(areas.estimate)).fit()
    found = table.loc[["bias regression intercept", "bias regression slope"]]
    np.testing.assert_allclose(found["value"], line.params)
    assert table.value["median cv, model"] == pytest.approx(areas.cv.median())


def test_a_right_model_has_the_expected_slope_and_a_biased_one_shows():
    right, biased = compare_with_direct(shrunken(20_000)), compare_with_direct(shrunken(200, 2.0))
    slope = right.loc["bias regression slope"]
    assert slope.value == pytest.approx(2)
    assert slope.expected == pytest.approx(2, abs=4.5 * np.sqrt(2 / 20_000))
    assert right.value["share of intervals that overlap"] > 0.95
    gap = biased.loc["mean of direct less model"]
    assert gap.value == pytest.approx(-2, abs=4.5 * gap.se)
    assert biased.value["share of intervals that overlap"] < 0.9


def test_the_comparison_needs_direct_estimates():
    with pytest.raises(InputError, match="no 'direct_se'"):
        compare_with_direct(shrunken(9).drop(columns="direct_se"))
    with pytest.raises(InputError, match="there are 0"):
        compare_with_direct(shrunken(9).assign(direct_se=0.0))
