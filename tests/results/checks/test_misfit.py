"""`MisfitWarning`: when it is raised, what it says, and that its remedies work."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import saeglm
from saeglm import Census, datasets, fay_herriot, sae_glmm
from saeglm.errors import MisfitWarning
from saeglm.results.checks.dispersion import dispersion_test
from saeglm.results.checks.fitted_rows import FittedRows
from saeglm.results.checks.misfit import far_areas
from saeglm.results.checks.retransformation import mean_test
from tests.results.checks import misfit_surveys as surveys
from tests.results.surveys import QUICK, area_table, quietly


def rows_of(fit):
    return FittedRows.of(fit._design, fit._record)


def complaint(fit):
    """What `estimate` warns of, by the cheapest interval."""
    is_point = not hasattr(fit, "posterior") and hasattr(fit, "check_population")
    options = {"interval": "naive"} if is_point else {}
    return quietly(fit.estimate, **options).details.get("Misfit", "")


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion_is_reported_and_a_row_effect_mends_it(family):
    fit = surveys.overdispersed(0, family, draws=200)
    with pytest.warns(MisfitWarning, match=r"overdispersed.*'\| area/row'") as caught:
        fit.estimate()
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.posterior_predictive_check().loc[("overall", "dispersion"), "flagged"]
    mended = surveys.overdispersed(0, family, "area/row", draws=200)
    assert not complaint(mended)
    assert not mended.posterior_predictive_check().loc[("overall", "dispersion"), "flagged"]


@pytest.mark.parametrize("kind", [kind for kind in QUICK if kind != "reml"])
def test_every_method_finds_the_same_dispersion(kind):
    fit = surveys.overdispersed(1, "binomial", **{"method": kind, **QUICK[kind]})
    assert "2.8 times" in complaint(fit)


def test_the_dispersion_of_large_counts_is_pearsons_with_fixed_areas():
    data = surveys.overdispersed(0, method="ml")._design.data
    data = data.assign(y=1000 * data.y)
    options = {"family": "poisson", "exposure": "years", "method": "ml"}
    fit = sae_glmm("y ~ x | area", data, **options)
    x = pd.get_dummies(data.area, dtype=float).assign(x=data.x)
    glm = sm.GLM(data.y, x, sm.families.Poisson(), exposure=data.years).fit()
    # The tempering changes a row's weight by one over its count, which is 1,000 or more.
    assert dispersion_test(rows_of(fit))[0] == pytest.approx(glm.pearson_chi2 / 159, rel=1e-3)


def test_a_slight_dispersion_in_a_large_survey_is_not_worth_a_warning():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(50), 200)
    rate = 10 * rng.lognormal(0, 0.3, 50)[area] * rng.gamma(100, 0.01, area.size)
    data = pd.DataFrame({"area": area, "y": rng.poisson(rate)})
    fit = sae_glmm("y ~ 1 | area", data, family="poisson", method="ml")
    assert dispersion_test(rows_of(fit))[1] < 0.001
    assert not complaint(fit)


def test_the_log_of_real_incomes_misses_their_mean():
    fit = surveys.log_income(0, method="reml")
    data = fit._design.data
    line = sm.formula.ols("np.log(weekly_income) ~ educ + exper + I(exper**2)", data).fit()
    expected = np.exp(line.fittedvalues + line.ssr / line.nobs / 2).mean()
    said = complaint(fit)
    assert f"gives {expected:,.5g}, and they have {data.weekly_income.mean():,.5g}" in said
    assert "too low" in said


def test_the_mean_is_checked_with_the_survey_weights():
    data = surveys.log_income(0, method="ml")._design.data
    data = data.assign(w=1.0 + (data.educ > 12))
    options = {"family": "gaussian", "method": "ml"}
    formula = "np.log(weekly_income) ~ exper | state"
    weighted = sae_glmm(formula, data, survey_weights="w", **options)
    repeated = sae_glmm(formula, pd.concat([data, data[data.w == 2]]), **options)
    means = [mean_test(rows_of(fit), np.exp)[:2] for fit in (weighted, repeated)]
    np.testing.assert_allclose(*means)


def test_a_square_root_always_gives_back_the_mean():
    data = surveys.log_income(0, method="ml")._design.data
    fit = sae_glmm("np.sqrt(weekly_income) ~ educ | state", data, family="gaussian", method="ml")
    observed, expected, _, p_value = mean_test(rows_of(fit), np.square)
    assert (observed, p_value) == (pytest.approx(expected), 1)


def test_far_areas_are_named_and_columns_of_their_own_mend_it():
    data = surveys.two_far_areas(0, distance=3.5)
    fit = sae_glmm("y ~ 1 | area", data, draws=200, seed=1)
    with pytest.warns(MisfitWarning, match=r"2 area\(s\) lie far .*\((0, 1|1, 0)\)"):
        fit.estimate()
    assert fit.posterior_predictive_check().loc[("area", "farthest area"), "flagged"]
    data = data.assign(first=data.area == 0, second=data.area == 1)
    mended = sae_glmm("y ~ first + second | area", data, method="ml")
    assert not complaint(mended)
    assert mended.outlying_areas().p_value.isna().tolist() == [True] * 2 + [False] * 58


@pytest.mark.parametrize("method", ["reml", "hb"])
def test_a_far_direct_estimate_is_reported_unless_it_is_precise(method):
    table = area_table(40)[::-1]
    table.loc[7, "y"] += 12
    options = {"vardir": "v", "area": "ward", "method": method, "seed": 1}
    noisy = fay_herriot("y ~ x", table.assign(v=table.v.mask(table.index == 7, 2)), **options)
    with pytest.warns(MisfitWarning, match=r"1 area\(s\) lie far .*'007'"):
        noisy.estimate()
    precise = fay_herriot("y ~ x", table.assign(v=table.v.mask(table.index == 7, 1e-3)), **options)
    assert precise.outlying_areas().flagged["007"]
    assert not complaint(precise)
    if method == "hb":
        assert noisy.posterior_predictive_check().loc[("overall", "farthest area"), "flagged"]
        noisy.prior_sensitivity(priors=[])  # Its refits are silent.


def test_the_fay_herriot_screen_hides_no_far_area():
    warned = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        count = rng.choice([12, 40, 400])
        v = rng.lognormal(0, rng.choice([0.2, 1.5]), count)
        y = rng.normal(0, np.sqrt(v + 0.5))
        y[: 1 + seed % 3] += 5 * np.sqrt(v + 0.5)[: 1 + seed % 3]
        fit = quietly(fay_herriot, "y ~ 1", pd.DataFrame({"y": y, "v": v}), vardir="v")
        assert fit._misfit == far_areas(fit._outliers, pd.RangeIndex(count), fit._design.problem)
        warned += bool(fit._misfit)
    assert warned > 5


def test_the_text_stays_with_the_estimates_and_with_a_saved_fit(tmp_path):
    fit = surveys.overdispersed(0, draws=200)
    with pytest.warns(MisfitWarning) as caught:
        estimates = fit.estimate()
    text = str(caught[0].message)
    assert estimates.details["Misfit"] == text
    for shown in estimates, estimates.summary(), estimates.benchmark(1.0), fit.summary():
        assert "".join(text.split()) in "".join(str(shown).split())
    assert "overdispersed" in estimates.summary()._repr_html_()
    fit.save(tmp_path / "fit.saeglm")
    for copy in saeglm.load(tmp_path / "fit.saeglm"), pickle.loads(pickle.dumps(fit)):
        assert complaint(copy) == text
        pd.testing.assert_frame_equal(copy.outlying_areas(), fit.outlying_areas())
    fit.prior_sensitivity(priors=[])  # Its refits are silent.


def test_the_checks_change_no_estimate():
    fit = surveys.overdispersed(0, draws=200)
    unchecked = fit._estimate(None).to_frame()
    pd.testing.assert_frame_equal(quietly(fit.estimate).to_frame(), unchecked, check_exact=True)


@pytest.mark.parametrize("family", surveys.FAMILIES)
def test_true_models_of_awkward_designs_pass(family):
    assert not any(surveys.true_fit(family, seed)._misfit for seed in range(1, 5))


@pytest.mark.slow
@pytest.mark.parametrize("family", surveys.FAMILIES)
def test_true_models_are_seldom_accused(family):
    fits = (surveys.true_fit(family, seed) for seed in range(200))
    found = [(bool(fit._misfit), fit.outlying_areas().flagged.any()) for fit in fits]
    warned, flagged = np.sum(found, axis=0)
    print(f"\n{family}, 200 true models: {warned} warned, {flagged} with a flagged area")
    assert warned <= 4
    assert flagged <= stats.binom.ppf(0.999, 200, 0.05)


@pytest.mark.slow
def test_wrong_models_are_found_out():
    workers = datasets.load_census2000()
    cases = {
        "overdispersed counts": lambda seed: surveys.overdispersed(seed, method="ml"),
        "overdispersed trials": lambda seed: surveys.overdispersed(seed, "binomial", method="ml"),
        "log income": lambda seed: surveys.log_income(seed, workers, method="ml"),
    }
    for name, fit in cases.items():
        warned = sum(bool(fit(seed)._misfit) for seed in range(200))
        print(f"\n{name}: {warned} of 200 warned")
        assert warned >= 160


@pytest.mark.slow
def test_two_far_areas_are_often_found_out():
    found = []
    for seed in range(200):
        fit = quietly(sae_glmm, "y ~ 1 | area", surveys.two_far_areas(seed), method="ml")
        found.append([bool(fit._misfit), fit.outlying_areas().flagged[:2].any()])
    warned, flagged = np.sum(found, axis=0)
    print(f"\ntwo far areas: {warned} warned, {flagged} flagged")
    assert flagged > 100


@pytest.mark.slow
def test_a_row_effect_restores_the_coverage_of_overdispersed_counts():
    coverage = {"area": [], "area/row": []}
    for seed in range(20):
        rng, area = np.random.default_rng(seed), np.repeat(np.arange(40), 60)
        rows = pd.DataFrame({"area": area, "row": range(2400), "seen": np.arange(2400) % 60 < 5})
        rows["years"] = rng.lognormal(3, 0.8, 2400)
        rate = rng.lognormal(0, 0.4, 40)[area] * rng.gamma(15, 1 / 15, 2400)
        rows["y"] = rng.poisson(rows.years * rate)
        sums = rows.groupby("area")[["y", "years"]].sum()
        options = {"family": "poisson", "exposure": "years", "draws": 400, "seed": seed}
        for groupings, found in coverage.items():
            fit = quietly(sae_glmm, f"y ~ 1 | {groupings}", rows[rows.seen], **options)
            estimates = quietly(fit.estimate, Census(rows, sampled="seen"))
            found.append(estimates.compare(sums.y / sums.years).coverage["estimate"])
    print("\ncoverage by groupings:", {key: f"{np.mean(v):.3f}" for key, v in coverage.items()})
    assert np.mean(coverage["area/row"]) == pytest.approx(0.95, abs=4.5 * np.sqrt(0.0475 / 800))
