"""Labelled results, against statsmodels, closed forms and the draws themselves."""

import html.parser
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from saeglm import SaeglmError, compare_fits, priors, sae_glmm
from saeglm.errors import InputError, InputTypeError
from saeglm.results import effects
from tests.results.surveys import QUICK, area_fit, fit_by, fitted, survey

NAMES = ["Intercept", "age", "sex[T.m]"]


def test_a_gaussian_fit_has_the_labels_and_values_of_statsmodels():
    data = survey()
    ours = sae_glmm("income ~ age + sex | ward", data, family="gaussian", method="ml")
    theirs = smf.mixedlm("income ~ age + sex", data, groups="ward").fit(reml=False, gtol=1e-9)
    pd.testing.assert_series_equal(ours.fe_params, theirs.fe_params[NAMES], rtol=1e-5)
    assert ours.vcomp["ward"] == pytest.approx(theirs.cov_re.iloc[0, 0], rel=1e-4)
    for name in ("scale", "llf", "aic", "bic", "nobs"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-5)
    modes = pd.Series({ward: value.iloc[0] for ward, value in theirs.random_effects.items()})
    np.testing.assert_allclose(ours.random_effects["ward"].estimate[modes.index], modes, atol=1e-4)
    np.testing.assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-4)
    np.testing.assert_allclose(ours.resid, theirs.resid, atol=1e-4)


def test_wald_inference_follows_from_the_covariance():
    fit = fitted("ml")
    b, cov = fit.params.to_numpy(), fit.cov_params().to_numpy()
    np.testing.assert_allclose(fit.pvalues, 2 * stats.norm.sf(np.abs(b) / np.sqrt(np.diag(cov))))
    np.testing.assert_allclose(fit.conf_int(0.1).T, stats.norm.interval(0.9, b, fit.bse))
    contrast = np.array([0, 10, -1])
    test = fit.t_test("10 * age = sex[T.m]")
    assert test.tvalue.item() == pytest.approx(contrast @ b / np.sqrt(contrast @ cov @ contrast))
    joint = b[1:] @ np.linalg.solve(cov[1:, 1:], b[1:])
    assert fit.wald_test("age, sex[T.m]").pvalue == pytest.approx(stats.chi2.sf(joint, 2))
    with pytest.raises(InputError, match=r"'agee = 0' cannot be read(?s:.*)'age'"):
        fit.t_test("agee = 0")
    with pytest.raises(InputError, match="alpha"):
        fit.conf_int(95)


@pytest.mark.parametrize("kind", ["inna", "gibbs"])
def test_bayesian_results_are_those_of_the_draws(kind):
    fit = fitted(kind)
    draws = fit.posterior
    assert list(draws) == [*NAMES, "sd(ward)", "sd(household)"]
    assert draws.index.names == ["chain", "draw"]
    np.testing.assert_allclose(fit.params, draws[NAMES].mean())
    np.testing.assert_allclose(fit.cov_params(), draws[NAMES].cov())
    np.testing.assert_allclose(fit.conf_int(0.2).T, draws[NAMES].quantile([0.1, 0.9]))
    np.testing.assert_allclose(fit.vcomp, (draws.iloc[:, 3:] ** 2).mean())
    assert fit.pvalues["Intercept"] == pytest.approx(2 * (draws.Intercept > 0).mean())
    assert fit.ngroups.to_dict() == {"ward": 12, "household": 72}
    assert (fit.pareto_k is None) == (kind == "gibbs")
    tree = fit.to_arviz()
    np.testing.assert_array_equal(tree.posterior["sd(ward)"], draws["sd(ward)"].unstack())


def test_what_a_method_does_not_define_is_absent_and_says_why():
    for kind, name in [("inna", "llf"), ("eb", "aic"), ("reml", "bic"), ("ml", "posterior")]:
        assert not hasattr(fitted(kind), name)
        with pytest.raises(SaeglmError, match="Fit with"):
            getattr(fitted(kind), name)
    with pytest.raises(SaeglmError, match=r"fit\.posterior"):
        fitted("inna").t_test("age = 0")
    with pytest.raises(SaeglmError, match="needs posterior draws"):
        fitted("ml").posterior_predictive_check()


@pytest.mark.parametrize("kind", ["inna", "ml"])
def test_results_cannot_be_changed(kind):
    fit = fit_by(kind)
    with pytest.raises(AttributeError, match="read-only"):
        fit.params = 0
    names = ["params", "bse", "vcomp", "ngroups", "fittedvalues", "posterior", "diagnostics"]
    readers = [lambda n=name: getattr(fit, n) for name in names if hasattr(fit, name)]
    for read in [*readers, fit.cov_params, lambda: fit.random_effects["ward"]]:
        before, handed = read().to_numpy().copy(), read()
        handed.iloc[:] = 99
        np.testing.assert_array_equal(read(), before)


def test_a_new_fit_has_computed_nothing_that_was_not_asked_for():
    assert not {"_effect_moments", "_fittedvalues", "_diagnostics"} & set(vars(fit_by("inna")))


def test_posterior_effects_match_the_gaussian_closed_form_in_any_blocks(monkeypatch):
    data = survey(wards=8, households=3)
    fit = fit_by("inna", data, family="gaussian", draws=600)
    found = pd.concat(fit.random_effects.values(), ignore_index=True)
    assert fit.random_effects["household"].index.names == ["ward", "household"]

    x = np.column_stack([np.ones(len(data)), data.age, data.sex == "m"])
    z = np.column_stack([np.eye(8).repeat(15, axis=0), np.eye(24).repeat(5, axis=0)])
    means, variances = [], []
    for draw in fit.posterior.to_numpy():
        cov = np.linalg.inv(z.T @ z / draw[5] ** 2 + np.diag(draw[3:5].repeat([8, 24]) ** -2))
        means.append(cov @ z.T @ (data.income - x @ draw[:3]) / draw[5] ** 2)
        variances.append(np.diag(cov))
    error = np.sqrt(np.mean(variances, axis=0) / 600)
    assert (np.abs(found.estimate - np.mean(means, axis=0)) < 4.5 * error).all()
    se = np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
    np.testing.assert_allclose(found.se, se, rtol=4.5 / np.sqrt(600))  # Allows a kurtosis of 5.

    monkeypatch.setattr(effects, "_VALUES_IN_A_BLOCK", 5 * 600)
    np.testing.assert_allclose(
        np.transpose(effects.drawn_moments(fit._design.problem, fit._draws())), found
    )


def test_fitted_values_keep_the_users_rows_and_labels():
    data = survey().sample(frac=1, random_state=1)
    fit = fit_by("inna", data)
    assert fit.fittedvalues.index.equals(data.index)
    np.testing.assert_allclose(fit.fittedvalues + fit.resid, data.y, atol=1e-12)
    np.testing.assert_allclose(fit.predict(data, linked="household"), fit.fittedvalues)
    assert fit.fittedvalues.corr(data.y) > fit.predict(data, linked="ward").corr(data.y)


def words(fit):
    return " ".join(fit.summary().as_text().split())


@pytest.mark.parametrize("kind", QUICK)
def test_every_summary_has_the_essentials_within_a_terminal(kind):
    fit = fitted(kind)
    assert isinstance(fit.summary(), Summary)
    assert max(map(len, repr(fit).splitlines())) <= 80
    for fact in ["ward 12, household 72", "Observations: 360", f"age {fit.params['age']:.4f}"]:
        assert fact in words(fit)
    assert "nan" not in words(fit).split()


def test_a_summary_says_what_a_reader_must_know():
    assert "correction is saeglm's own" in words(fitted("inna"))
    assert "variances Shrinkage(); coefficients flat" in words(fitted("inna"))
    assert "as published, an approximation" in words(fitted("published"))
    assert "saeglm's own" not in words(fitted("published"))
    assert "rhat geweke_p" in words(fitted("gibbs"))
    assert "(restricted)" in words(fitted("reml"))
    labelled = survey().assign(y=lambda d: d.y.map({0: "No", 1: "Yes"}))
    chosen = {"prior": {"ward": priors.FlatSD()}, "coef_prior": {"age": priors.Normal(0, 1)}}
    text = words(fit_by("inna", labelled, **chosen))
    assert "Success: y is Yes" in text
    assert "ward FlatSD(), household Shrinkage(); age Normal(mean=0, sd=1)" in text


def test_a_variance_of_zero_is_singular_but_converged():
    data = pd.DataFrame({"ward": np.arange(400) // 40, "y": np.arange(400) % 2})
    fit = sae_glmm("y ~ 1 | ward", data, method="ml")
    assert fit.is_singular
    assert fit.converged
    assert "Singular fit: the variance for ward" in words(fit)
    assert not fitted("ml").is_singular


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e9])
def test_a_summary_keeps_its_digits_in_any_units(unit):
    fit = fit_by("reml", survey().assign(income=lambda d: d.income * unit))
    coef, se = map(float, re.search(r"\nage +(\S+) +(\S+)", str(fit)).groups())
    assert abs(coef - fit.params["age"]) < 0.01 * fit.bse["age"]
    assert se == pytest.approx(fit.bse["age"], rel=0.01)


def test_a_posterior_in_large_units_has_no_long_numbers():
    data = survey().assign(income=lambda d: d.income * 1e14)
    assert not re.search(r"\d{9}", str(fit_by("inna", data, family="gaussian")))


def test_labels_stay_text_in_html_latex_and_csv():
    data = survey().assign(sex=lambda d: d.sex.map({"f": "0", "m": r"<b>&_%$\x{"}))
    fit = fit_by("ml", data.rename(columns={"age": "=1+1"}), "`=1+1` + C(sex) | ward")

    class Reader(html.parser.HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag in {"table", "caption", "tr", "th", "td", "p"}

        def handle_data(self, text):
            cells.append(text)

    cells = []
    Reader().feed(fit._repr_html_())
    assert set(fit.params.index) <= set(cells)
    expected = r"\textless{}b\textgreater{}\&\_\%\$\textbackslash{}x\{"
    assert expected in fit.summary().as_latex()
    assert not re.search(r'(^|,)"?=', fit.summary().as_csv(), re.MULTILINE)


def test_fits_stand_side_by_side():
    fits = [fitted("inna"), fitted("ml"), fitted("reml"), area_fit("reml")]
    text = str(summary_col(fits, stars=True))
    table = compare_fits(dict(zip("abcd", fits, strict=True)))
    for label, fit in zip("abcd", fits, strict=True):
        assert f"({fit.bse.iloc[1]:.4f})" in text
        np.testing.assert_array_equal(table[label].loc[fit.params.index].T, [fit.params, fit.bse])
    assert table.loc["sd(ward)", ("b", "estimate")] == np.sqrt(fits[1].vcomp["ward"])
    assert table.loc["aic"].dropna().to_dict() == {("b", "estimate"): fits[1].aic}
    assert list(compare_fits(fits[1:]).columns.unique(0)) == ["ml (1)", "reml (2)", "reml (3)"]
    with pytest.raises(InputTypeError, match="list of fits"):
        compare_fits(fits[0])
