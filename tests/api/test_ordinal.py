"""The ordinal family: reading its outcome, and its fits against R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from saeglm import Census, compare_with_r, load, priors, read_table, sae_glmm
from saeglm.errors import DataWarning, InputError, MisfitWarning, ModelError
from tests.api.ordinal_people import LABELS
from tests.results.surveys import quietly

HERE = Path(__file__).with_name("ordinal")
SURVEY = pd.read_csv(HERE / "survey.csv", dtype={"y": pd.CategoricalDtype(LABELS, ordered=True)})
REFERENCE = json.loads((HERE / "reference.json").read_text())
COUNTS = f"cbind({', '.join(LABELS)})"
CUTS = ["cut(bad|poor)", "cut(poor|fair)", "cut(fair|good)", "cut(good|top)"]


def ml(formula="y ~ x | ward", data=SURVEY, **options):
    return sae_glmm(formula, data, family="ordinal", method="ml", seed=1, **options)


def both_layouts():
    rows = SURVEY.assign(x=SURVEY.x.round())
    cells = pd.crosstab([rows.ward, rows.x], rows.y.astype(str)).rename_axis(columns=None)
    return rows, cells.reset_index()


def test_the_likelihood_and_its_peak_are_those_of_clmm():
    fit, theirs = quietly(ml, "y ~ x | ward/household"), REFERENCE["clmm"]
    assert [*fit.params.index, *fit.hyperparams.index] == ["x", "sd(ward)", "sd(household)", *CUTS]
    assert fit.model.exog_names == ["x"]
    np.testing.assert_allclose([*fit.params, *fit.hyperparams], theirs["estimate"], atol=1e-3)
    assert [fit.llf, *fit.bse] == pytest.approx([theirs["llf"], theirs["se"]], abs=1e-3)
    assert (fit.aic, fit.scale) == (pytest.approx(14 - 2 * fit.llf), 1)


def test_the_posterior_is_that_of_jags():
    fit = sae_glmm("y ~ x | ward/household", SURVEY, family="ordinal", seed=1)
    mean, sd, ess = (np.array(REFERENCE["jags"][name]) for name in ("mean", "sd", "ess"))
    error = np.sqrt(1 / ess + 1 / fit.diagnostics.ess.min())
    wards = fit.random_effects["ward"]
    assert (np.abs(np.r_[fit.posterior.mean(), wards.estimate] - mean) < 4 * error * sd).all()
    assert (np.abs(np.r_[fit.posterior.std(), wards.se] / sd - 1) < 4 * error).all()
    assert "Intercept" not in str(fit.summary())
    assert "gap" not in str(fit.summary())


@pytest.mark.r
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + I(x**2) | ward/household",
        "y ~ offset(x) | ward + household",
        pytest.param("y ~ x + (1 + x | ward)", marks=pytest.mark.slow),
        f"{COUNTS} ~ x | ward",
    ],
)
def test_live_clmm_agrees(formula):
    fit = quietly(ml, formula, both_layouts()[1] if "cbind" in formula else SURVEY)
    comparison = quietly(compare_with_r, fit)
    table = comparison.to_frame()
    assert (comparison.package, comparison.agrees) == ("ordinal", True), comparison
    assert (table.saeglm - table.R).sort_index().drop("cor", errors="ignore").abs().max() < 1e-3
    with pytest.raises(InputError, match=r"lme4 is not given the ordinal family\. Use 'ordinal'"):
        compare_with_r(fit, "lme4")


def test_two_categories_are_a_binomial_outcome():
    data = SURVEY.assign(y=SURVEY.y > "fair")
    fit, plain = ml(data=data), sae_glmm("y ~ x | ward", data, method="ml", nagq=1)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-5)
    assert fit.hyperparams["cut(False|True)"] == pytest.approx(-plain.params.iloc[0], abs=1e-3)
    np.testing.assert_allclose(fit.fittedvalues[True], plain.fittedvalues, atol=1e-3)


@pytest.mark.parametrize("term", ["(1 | ward)", "(1 + x || ward)"])
def test_counts_are_their_people_one_by_one(term, tmp_path):
    rows, cells = both_layouts()
    one, fit = ml(f"y ~ x + {term}", rows), ml(f"{COUNTS} ~ x + {term}", cells)
    assert (fit.llf, fit.nobs) == (pytest.approx(one.llf, abs=1e-5), len(cells))
    np.testing.assert_allclose(fit.hyperparams, one.hyperparams, atol=2e-3)
    fit.save(tmp_path / "fit")
    census = Census(rows[["ward", "x"]], includes_sample=False)
    ours, theirs = (
        quietly(each.estimate, census, interval="naive").to_frame()
        for each in (load(tmp_path / "fit"), one)
    )
    assert ours.index.names == ["ward", "category"]
    for name in "estimate", "n", "N", "direct":
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-3)
    np.testing.assert_allclose(fit.outlying_areas().z, one.outlying_areas().z, atol=0.01)


def test_every_kind_of_column_gives_the_same_fit(tmp_path):
    codes, expected = 5 * SURVEY.y.cat.codes + 5, ml().llf
    labels = {"y": dict(zip(range(5, 30, 5), LABELS, strict=True))}
    SURVEY.assign(y=codes).to_stata(tmp_path / "survey.dta", value_labels=labels)
    labelled = ml(data=read_table(tmp_path / "survey.dta"))
    labelled.save(tmp_path / "fit")
    assert list(load(tmp_path / "fit").hyperparams.index[1:]) == CUTS
    for fit in labelled, *(ml(data=SURVEY.assign(y=y)) for y in (codes, codes.astype(str))):
        assert fit.llf == pytest.approx(expected, abs=1e-6)

    labels["y"][25] = "Don't know"
    SURVEY.assign(y=codes).to_stata(tmp_path / "survey.dta", value_labels=labels)
    with pytest.warns(DataWarning, match="Don't know"):
        ml(data=read_table(tmp_path / "survey.dta"))


def test_a_category_with_no_one_is_named():
    with pytest.warns(DataWarning, match="is in 'fair'"):
        assert "cut(poor|good)" in ml(data=SURVEY[SURVEY.y != "fair"]).hyperparams
    with pytest.warns(DataWarning, match="is in 'bad'"):
        ml(f"{COUNTS} ~ x | ward", both_layouts()[1].assign(bad=0))


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("text ~ x | ward", {}, InputError, r"no order.*pd\.Categorical\(.*ordered=True"),
        ("x ~ 1 | ward", {}, InputError, "limit for categories"),
        ("one ~ x | ward", {}, ModelError, "constant"),
        ("y ~ 0 + x | ward", {}, InputError, "cuts stand for the intercept"),
        ("y ~ x | ward", {"trials": "one"}, InputError, r"cbind\(a, b, c\)"),
        ("cbind(one, code, one) ~ x | ward", {}, InputError, "each category once"),
        ("cbind(one, code, x**2) ~ 1 | ward", {}, InputError, "counts"),
        ("cbind(one, code, ward) ~ 1 | ward", {"family": "binomial"}, InputError, "'ordinal'"),
        ("y ~ code | ward", {}, ModelError, "Separation: the covariates put the rows in"),
        ("y ~ I(code * (x > 1) == 4) | ward", {}, ModelError, "Separation"),
        ("y ~ x | ward/text", {}, ModelError, "never varies within a 'text'"),
        ("y ~ x | ward", {"coef_prior": {"Intercept": priors.Normal(0, 1)}}, InputError, "cuts"),
    ],
)
def test_refusals(formula, options, error, message):
    data = SURVEY.assign(text=SURVEY.y.astype(str), code=SURVEY.y.cat.codes, one=1)
    with pytest.raises(error, match=message):
        sae_glmm(formula, data, **{"family": "ordinal", **options})


def test_a_flat_prior_needs_more_areas_for_more_cuts():
    few = SURVEY[SURVEY.ward < 5]
    with pytest.raises(ModelError, match="improper"):
        sae_glmm("y ~ x | ward", few, family="ordinal", prior=priors.FlatSD())


def test_predictions_are_the_models_chances():
    fit, new = ml(), pd.DataFrame({"x": [1.0, -1.0], "ward": [3, 99]})
    cuts, (slope,) = fit.hyperparams[CUTS].to_numpy(), fit.params
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    unknown = expit(cuts + slope - fit.hyperparams["sd(ward)"] * nodes[:, None])
    below = expit(cuts - slope - fit.random_effects["ward"].estimate[3]), weights @ unknown
    found = fit.predict(new)
    assert list(found.columns) == LABELS
    expected = np.diff([below[0], below[1] / weights.sum()], prepend=0, append=1)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    np.testing.assert_allclose(fit.resid + fit.fittedvalues, pd.get_dummies(SURVEY.y), atol=1e-12)


def test_the_checks_see_areas_that_favour_the_middle():
    def flags(data):
        fit = quietly(sae_glmm, "y ~ x | ward/household", data, family="ordinal", draws=75, seed=1)
        return fit.posterior_predictive_check("ward").flagged

    y = SURVEY.y.mask((SURVEY.ward < 5) & (SURVEY.index % 3 > 0), "fair")
    assert flags(SURVEY.assign(y=y))["ward", "dispersion: fair"]
    assert not flags(SURVEY).any()
    with pytest.warns(MisfitWarning, match="share of 'fair'.*family='multinomial'"):
        ml(data=SURVEY.assign(y=y)).estimate(interval="naive")
