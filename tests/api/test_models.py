"""Data at the edge of what a model can support, under every method."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special
from statsmodels.genmod.families import Binomial, Gaussian

from saeglm import Census, priors
from saeglm.errors import ApproximationWarning, InputError, ModelError
from tests.api.cases import (
    AREAS,
    BAYESIAN,
    BINARY_METHODS,
    CENSUS,
    GENERAL_METHODS,
    METHODS,
    SURVEY,
    area_fit,
    assert_same_numbers,
    direct_table,
    fit,
    fit_with,
    recorded,
    wards,
    with_cells,
)
from tests.results.surveys import estimates, fit_by, quietly

SEPARATED = SURVEY.assign(
    caste=np.where((SURVEY.y == 0) & (SURVEY.index % 25 == 0), "rare", "main")
)


@pytest.mark.parametrize("method", BINARY_METHODS)
def test_separation_names_the_term_and_offers_a_prior(method):
    with pytest.raises(ModelError, match=r"Separation: 'caste\[T.rare\]' predicts.*coef_prior="):
        fit_by(method, SEPARATED, "age + caste | ward")


def test_separation_in_counts_and_by_a_threshold():
    with pytest.raises(ModelError, match=r"Separation: 'caste\[T.rare\]'"):
        fit(SEPARATED, "y ~ age + caste | ward", family="poisson")
    with pytest.raises(ModelError, match=r"Separation: 'age'"):
        fit(SURVEY.assign(y=SURVEY.age > 40), "y ~ age | ward")


@pytest.mark.parametrize("method", BAYESIAN)
def test_with_that_prior_separated_data_give_a_fit(method):
    fitted = fit_by(method, SEPARATED, "age + caste | ward", coef_prior=priors.Normal(0, 2.5))
    # The likelihood rises to the left and is log-concave, so it shifts the prior and narrows it.
    assert -5 < fitted.params["caste[T.rare]"] < -1
    assert 0.5 < fitted.bse["caste[T.rare]"] < 2.5


@pytest.mark.parametrize(
    ("data", "family", "message"),
    [
        (SURVEY.assign(y=0), "binomial", "'y' is constant"),
        (SURVEY.assign(y="yes"), "binomial", "'y' is constant"),
        (SURVEY.assign(y=0), "poisson", "'y' is constant"),
        (SURVEY.assign(y=2.5), "gaussian", "'y' is constant"),
        (SURVEY.assign(ward=1), "binomial", "only one area"),
        (SURVEY[:0], "binomial", "no rows"),
        (SURVEY.assign(age=np.nan), "binomial", r"age: 160.*no rows remain"),
    ],
)
def test_nothing_to_model(data, family, message):
    with pytest.raises((ModelError, InputError), match=message):
        fit(data, "y ~ age | ward", family=family)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wards(fit(), CENSUS[:0]), "no rows"),
        (lambda: direct_table(SURVEY[:0]), "no rows"),
        (lambda: area_fit(AREAS[:0]), "no rows"),
        (lambda: area_fit(AREAS[:1], "income ~ 1"), "Only 1 area"),
    ],
)
def test_nothing_to_estimate(call, message):
    with pytest.raises((ModelError, InputError), match=message):
        call()


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_no_variation_between_areas_gives_the_ordinary_glm(method):
    data = pd.concat([SURVEY[:60].assign(ward=ward) for ward in range(10)], ignore_index=True)
    outcome, family = ("income", Gaussian()) if method == "reml" else ("y", Binomial())
    glm = smf.glm(f"{outcome} ~ age", data, family=family).fit()
    fitted = fit_by(method, data, "age | ward")
    is_bayesian = hasattr(fitted, "posterior")
    # A posterior mean has Monte Carlo error, and a simulated E step too.
    allowed = 4 * fitted.diagnostics.mcse[:2] + 0.1 * glm.bse if is_bayesian else 1e-3 * glm.bse
    allowed += 0.1 * glm.bse * (method == "eb-stochastic")
    assert ((fitted.params - glm.params).abs() < allowed).all()
    assert is_bayesian or (fitted.is_singular and fitted.converged)
    options = {} if is_bayesian else {"replicates": 20}
    table = quietly(fitted.estimate, **options).to_frame()
    assert (table.upper - table.lower > table.se).all()
    assert (table.se > 0.01).all()


def test_an_outcome_shared_by_the_household_is_refused_and_the_advice_works():
    data = SURVEY.assign(y=SURVEY.groupby(["ward", "household"]).y.transform("first"))
    homes = data.drop_duplicates(["ward", "household"])
    advice = r"never varies within a 'household'.*a row per household.*Census\(size="
    for table in (data, homes):
        with pytest.raises(ModelError, match=advice):
            fit(table, "y ~ 1 | ward/household")
    table = wards(fit(homes, "y ~ 1 | ward"), Census(CENSUS.assign(members=5), size="members"))
    assert (table.N == 3000).all()


def counts(trials, intercept, sd):
    rng = np.random.default_rng(0)
    share = special.expit(rng.normal(intercept, sd, len(trials)))
    return pd.DataFrame({"ward": range(len(trials)), "n": trials, "y": rng.binomial(trials, share)})


EXTREMES = {
    "one in a thousand": counts([3000] * 30, -6.9, 0.7),
    "a group of 100,000": counts([100_000] + [60] * 29, 0, 1),
    "a group sd of 6": counts([20] * 60, 0, 6),
}


@cache
def by_brute_force(case):
    """The intercept and sd: their maximum likelihood, and their posterior mean and sd."""
    data = EXTREMES[case]
    eta = np.linspace(-90, 90, 6001) if "sd" in case else np.linspace(-14, 8, 6001)
    log = np.outer(data.y, eta) - np.outer(data.n, np.logaddexp(0, eta))
    likelihood = np.exp(log - log.max(axis=1, keepdims=True))

    def log_likelihood(intercept, sd):
        density = np.exp(-0.5 * ((eta[:, None] - intercept) / sd) ** 2) / sd
        return np.log(likelihood @ density).sum(axis=0)

    start = [special.logit(data.y.sum() / data.n.sum()), 0]
    peak = optimize.minimize(lambda p: -log_likelihood(p[0], np.exp(p[1]))[0], start)
    steps = np.linspace(-6, 6, 17)[:, None] * np.sqrt(np.diag(peak.hess_inv))
    intercept, log_sd = (axis.ravel() for axis in np.meshgrid(*(peak.x + steps).T))
    sd = np.exp(log_sd)
    # The shrinkage prior, as a density of log(sd).
    weight = np.exp(log_likelihood(intercept, sd) + peak.fun) * sd**2 / (1 + sd**2) ** 2
    mean = np.average([intercept, sd], 1, weight)
    spread = np.sqrt(np.diag(np.cov([intercept, sd], aweights=weight, ddof=0)))
    return np.array([peak.x[0], np.exp(peak.x[1])]), mean, spread


@pytest.mark.parametrize("method", BINARY_METHODS)
@pytest.mark.parametrize("case", EXTREMES)
def test_extreme_data_give_the_answer_of_brute_force(case, method):
    data, (peak, mean, spread) = EXTREMES[case], by_brute_force(case)
    fitted, warned = recorded(fit_with, method, data, "1 | ward", trials="n")
    found = np.array([fitted.params.iloc[0], np.sqrt(fitted.vcomp.iloc[0])])
    if method in BAYESIAN:
        found = fitted.posterior.mean().to_numpy()
        assert (abs(found - mean) < 4 * fitted.diagnostics.mcse).all()
    elif method == "ml":
        assert (abs(found - peak) < 0.01 * spread).all()
    elif ApproximationWarning in warned:  # An approximation must be near, or say that it is not.
        assert np.isfinite(estimates(fitted)[["estimate", "se", "lower", "upper"]]).all(axis=None)
        return
    else:
        assert (abs(found - peak) < spread).all()
    table = estimates(fitted)
    assert (abs(table.estimate - data.y / data.n) < 3 * table.se + 1 / data.n).all()


@pytest.mark.parametrize("method", ["inna", "ml", "eb"])
def test_a_group_of_100_000_rows_is_the_same_as_its_count(method):
    data = EXTREMES["a group of 100,000"]
    rows = data.loc[data.index.repeat(data.n)]
    rows = rows.assign(y=rows.groupby("ward").cumcount().to_numpy() < rows.y.to_numpy())
    found, expected = fit_by(method, rows, "1 | ward"), fit_by(method, data, "1 | ward", trials="n")
    allowed = 6 * expected.diagnostics.mcse.iloc[0] if method == "inna" else 1e-3 * expected.bse
    assert (abs(found.params - expected.params) < allowed).all()


@pytest.mark.parametrize("method", [m for m in METHODS if m not in ("gibbs", "griddy")])
def test_a_zero_weight_drops_its_row_and_the_weights_scale_is_immaterial(method):
    data = with_cells(with_cells(SURVEY.assign(w=SURVEY.w * 1e6), "w", 0), "age", None)
    found = fit_by(method, data, "age | ward", survey_weights="w")
    expected = fit_by(method, SURVEY[3:], "age | ward", survey_weights="w")
    assert found.nobs == 157
    assert_same_numbers(estimates(found), estimates(expected), rtol=1e-4)


@pytest.mark.parametrize("method", ["gibbs", "griddy"])
def test_a_method_that_cannot_honour_weights_says_so(method):
    with pytest.raises(InputError, match=r"cannot honour survey weights.*default method"):
        fit_by(method, SURVEY, "age | ward", survey_weights="w")


@pytest.mark.parametrize(("value", "fault"), [(-1, "negative"), (np.nan, "missing")])
def test_other_weights_are_errors(value, fault):
    data = with_cells(SURVEY, "w", value)
    for call in (lambda: fit(data, survey_weights="w"), lambda: direct_table(data, weights="w")):
        with pytest.raises(InputError, match=f"'w' are {fault} in 3 rows.*set them to zero"):
            call()
