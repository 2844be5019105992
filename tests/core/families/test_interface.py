"""What a user of the negative binomial, beta-binomial and gamma families sees."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from saeglm import Census, load, sae_glmm
from saeglm.errors import DataWarning, InputError, MisfitWarning, ModelError
from saeglm.rbridge import compare_with_r
from saeglm.studies import ModelPopulation
from tests.core.families.dispersed import NAMES, SIZES, TRUTH, fit, fitted, population
from tests.results.surveys import quietly

COUNTS = ["negative-binomial", "beta-binomial"]


@pytest.mark.parametrize("family", TRUTH)
@pytest.mark.parametrize("method", ["auto", "ml"])
def test_the_dispersion_is_reported_apart_from_the_variances(family, method):
    rows, found = fitted(family, method)
    name = NAMES[family]
    assert list(found.hyperparams.index) == ["sd(area)", "sd(home)", name]
    assert list(found.vcomp.index) == ["area", "home"]
    assert f"{found.hyperparams[name]:.4f}" in str(found.summary())
    assert found.scale == pytest.approx(1 / found.hyperparams[name] if family == "gamma" else 1)
    y = rows.y / rows.n if family == "beta-binomial" else rows.y
    np.testing.assert_allclose(found.resid + found.fittedvalues, y[rows.seen], atol=1e-9)
    found.estimate(Census(rows, sampled="seen"), draws=100)  # A warning would fail the test.
    if method == "ml":
        assert found.aic == pytest.approx(2 * 5 - 2 * found.llf)


@pytest.mark.parametrize("family", TRUTH)
def test_the_checks_pass_a_sound_fit_and_find_a_far_area(family):
    rows, found = fitted(family)
    assert not found.posterior_predictive_check()["flagged"].any()
    assert not found.outlying_areas()["flagged"].any()
    far = population(family, 1, level=3.0).y
    for terms in "area", "area + home":
        odd = fit(family, rows.assign(y=rows.y.mask(rows.area == 7, far)), terms, method="ml")
        assert odd.outlying_areas().query("flagged").index.tolist() == [7]


def test_a_gamma_fit_does_not_depend_on_the_units():
    rows, found = fitted("gamma", "ml")
    small = fit("gamma", rows.assign(y=rows.y * 1e-9), "area/home", method="ml")
    np.testing.assert_allclose(small.hyperparams, found.hyperparams, rtol=1e-3)
    assert small.llf == pytest.approx(found.llf + found.nobs * np.log(1e9), abs=1e-4)
    np.testing.assert_allclose(small.outlying_areas().z, found.outlying_areas().z, atol=1e-2)


@pytest.mark.parametrize("family", COUNTS)
def test_without_overdispersion_the_fit_is_that_of_the_plain_family(family):
    rows = population(family, 1)
    is_count = family == "negative-binomial"
    mean = rows.n * stats.norm.cdf(np.sin(rows.area) / 2)
    rows["y"] = np.rint(mean + np.sin(np.arange(len(rows))) / 2).clip(0)  # Less than any noise
    plain = "poisson" if is_count else "binomial"
    found = fit(family, rows, method="ml")
    options = {"family": plain, "method": "ml", "nagq": 1, **SIZES[family]}
    reference = sae_glmm("y ~ x | area", rows[rows.seen], **options)
    assert found.converged
    assert found.llf == pytest.approx(reference.llf, abs=1e-3)
    np.testing.assert_allclose(found.bse, reference.bse, rtol=1e-2)
    assert f"family={plain!r}" in str(found.summary())
    errors = [each.estimate().to_frame().se for each in (found, fit(family, rows))]
    np.testing.assert_allclose(*errors, rtol=0.2)


def test_theta_is_described_by_its_median():
    rows = population("negative-binomial", 1, value=1e9)
    found = fit("negative-binomial", rows)
    assert found.hyperparams["theta"] == found.posterior["theta"].median()
    assert found.converged
    assert found.diagnostics.loc["theta", "mcse"] < 0.1 * found.hyperparams["theta"]
    table = found.prior_sensitivity(priors=[])
    assert table["theta"].iloc[1] == pytest.approx(table["theta"].iloc[0], rel=0.4)


def test_statsmodels_families_are_understood(tmp_path):
    rows, free = fitted("negative-binomial", "ml")
    family = sm.families.NegativeBinomial(alpha=1 / free.hyperparams["theta"])
    options = {"family": family, "exposure": "n", "method": "ml"}
    fixed = sae_glmm("y ~ x | area/home", rows[rows.seen], **options)
    assert fixed.aic == pytest.approx(free.aic - 2, abs=1e-4)
    fixed.save(tmp_path / "fit")
    assert "theta fixed at 1.367" in str(load(tmp_path / "fit").summary())

    rows, named = fitted("gamma", "ml")
    family = sm.families.Gamma(sm.families.links.Log())
    assert (
        sae_glmm("y ~ x | area/home", rows[rows.seen], family=family, method="ml").llf == named.llf
    )
    with pytest.raises(InputError, match="family='gamma' has the log link"):
        sae_glmm("y ~ x | area", rows, family=sm.families.Gamma)


@pytest.mark.parametrize(
    ("family", "change", "terms", "message"),
    [
        ("gamma", lambda d: d.y.mask(d.index == 3, 0), "area", "positive values.*in 1 of"),
        ("gamma", lambda d: 2.0, "area", "is constant"),
        ("gamma", lambda d: d.groupby(["area", "home"]).y.transform("max"), "area/home", "never"),
        ("gamma", lambda d: d.y, "area/row", "residual variance"),
        ("negative-binomial", lambda d: d.y + 0.5, "area", "must hold counts"),
        ("negative-binomial", lambda d: d.y, "area/row", "single row.*family='poisson'"),
        ("beta-binomial", lambda d: d.y, "area + row", "single row.*family='binomial'"),
        ("beta-binomial", lambda d: d.n * (d.y > 3), "area", "both successes and failures"),
    ],
)
def test_what_a_family_cannot_fit_is_refused(family, change, terms, message):
    rows = population(family, 1).assign(y=change, row=lambda d: d.index)
    with pytest.raises((InputError, ModelError), match=message):
        fit(family, rows, terms)


def test_a_beta_binomial_needs_trials():
    rows = population("beta-binomial", 1).assign(y=lambda d: d.y > 3)
    with pytest.raises(ModelError, match="trials="):
        sae_glmm("y ~ x | area", rows, family="beta-binomial")


@pytest.mark.parametrize(("plain", "family"), [*zip(["poisson", "binomial"], COUNTS, strict=True)])
def test_a_misfit_names_the_family_that_mends_it(plain, family):
    rows = population(family, 1).query("seen")
    found = sae_glmm("y ~ x | area", rows, family=plain, method="ml", **SIZES[family])
    with pytest.warns(MisfitWarning, match=f"fit with family={family!r}"):
        found.estimate(interval="naive")
    fit(family, rows, method="ml").estimate(interval="naive")


def test_too_long_a_tail_is_a_misfit():
    rows = population("gamma", 1, size=200, seen=200)
    rows["y"] = np.random.default_rng(2).lognormal(0, 1, len(rows))
    assert "transform='ordered'" in fit("gamma", rows, method="ml")._misfit
    rows = population("negative-binomial", 1).query("seen")
    options = {"family": sm.families.NegativeBinomial(alpha=0.05), "exposure": "n", "method": "ml"}
    assert "family='negative-binomial'" in sae_glmm("y ~ x | area", rows, **options)._misfit


def test_census_rows_far_larger_than_the_surveys_are_read_as_sums_and_say_so():
    rows = population("negative-binomial", 1, size=400)
    found = fit("negative-binomial", rows, draws=100)
    with pytest.warns(DataWarning, match="sum over people like the survey's"):
        estimates = found.estimate(rows.assign(n=100 * rows.n))
    assert "each row a sum" in estimates.details["Predictor"]


@pytest.mark.parametrize("family", TRUTH)
def test_a_model_population_has_the_given_dispersion(family):
    rows, own = population(family, 1, size=200).assign(n=8), {NAMES[family]: TRUTH[family]}
    options = {"family": family, "trials": "n" if family == "beta-binomial" else None}
    model = ModelPopulation(rows, "y", {}, {}, hyperparams=own, **options)
    variance = {"negative-binomial": 1 + 1 / 1.5, "beta-binomial": 2 * 2.05, "gamma": 0.5}[family]
    y = model(np.random.default_rng(1)).y
    squares = (y - y.mean()) ** 2
    assert squares.mean() == pytest.approx(variance, abs=4 * squares.sem())
    with pytest.raises(InputError, match=NAMES[family]):
        ModelPopulation(rows, "y", {}, {}, **options)


@pytest.mark.r
@pytest.mark.parametrize(
    "family", [*TRUTH, pytest.param(sm.families.NegativeBinomial(alpha=0.3), id="fixed")]
)
def test_the_comparison_with_r_is_with_glmmtmb(family):
    name = family if isinstance(family, str) else "negative-binomial"
    rows = population(name, 1).query("seen")
    found = quietly(sae_glmm, "y ~ x | area", rows, family=family, method="ml", **SIZES[name])
    comparison = compare_with_r(found)
    assert comparison.agrees
    assert ("dispersion" in comparison.to_frame().index) == (name == family)
    with pytest.raises(InputError, match="Use 'glmmTMB'"):
        compare_with_r(found, "lme4")
