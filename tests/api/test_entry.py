"""The call: its arguments, seeds, context and warnings."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import saeglm
from saeglm import SAEGLMM, SurveyDesign, direct, priors, sae_glmm
from saeglm.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    InputTypeError,
)
from tests.results.surveys import QUICK, estimates, fit_by, fitted, survey

FORMULA = "y ~ age + sex | ward/household"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "gibs"}, InputError, "Did you mean 'gibbs'"),
        ({"method": None}, InputError, "method=None"),
        ({"method": "gibbs", "chain": 2}, InputTypeError, "Did you mean 'chains'"),
        ({"famly": "poisson"}, InputTypeError, "Did you mean 'family'"),
        ({"method": "ml", "draws": 10}, InputTypeError, "belongs to .*'inna'.* takes 'nagq'"),
        ({"correct": False}, InputTypeError, "'auto' has no option 'correct'.*method='inna'"),
        ({"weights": "w"}, InputTypeError, "survey_weights=.*trials="),
        ({"method": "ml", "prior": priors.FlatSD()}, InputTypeError, "uses no priors"),
        ({"method": "eb", "coef_prior": priors.Normal()}, InputTypeError, "out coef_prior="),
        ({"seed": 1.5}, InputTypeError, "whole number"),
        ({"seed": np.random.default_rng(0)}, InputTypeError, "rng.integers"),
        ({"seed": -1}, InputError, "at least 0"),
        ({"progress": "yes"}, InputTypeError, "True, False or None"),
    ],
)
def test_a_slip_in_the_call_is_refused_before_the_data_are_read(arguments, error, message):
    with pytest.raises(error, match=message):
        sae_glmm(FORMULA, "no such file.csv", **arguments)


def test_arguments_given_to_the_wrong_step_are_redirected():
    with pytest.raises(InputTypeError, match=r"give it to fit\(\)"):
        SAEGLMM.from_formula(FORMULA, survey(), prior=priors.FlatSD())
    with pytest.raises(InputTypeError, match="survey_weights="):
        SAEGLMM.from_formula(FORMULA, survey(), weights="w")
    with pytest.raises(InputTypeError, match="Did you mean 'trials'"):
        SAEGLMM.from_formula(FORMULA, survey(), trails="n")
    with pytest.raises(InputTypeError, match=r"give it to from_formula\(\)"):
        fitted("ml").model.fit(family="poisson")
    with pytest.raises(InputTypeError, match="from_formula"):
        SAEGLMM(FORMULA, survey())


def test_both_entry_points_give_one_fit_and_leave_the_data_alone():
    data = survey()
    first = sae_glmm(FORMULA, data, seed=3)
    second = SAEGLMM.from_formula(FORMULA, data).fit(seed=np.int64(3))
    assert first.method == "inna"
    pd.testing.assert_frame_equal(first.posterior, second.posterior, check_exact=True)
    pd.testing.assert_frame_equal(data, survey())


def test_a_drawn_seed_is_kept_and_repeats_the_fit():
    model = fitted("inna").model
    first, second = model.fit(), model.fit()
    assert first.seed != second.seed
    assert not first.params.equals(second.params)
    assert model.fit(seed=first.seed).posterior.equals(first.posterior)


def test_a_formula_sees_the_callers_local_functions_and_values():
    unit = 10  # noqa: F841

    def halve(values):
        return values / 2

    fit = sae_glmm("y ~ halve(age / unit) + sex | ward/household", survey(), method="ml")
    assert fit.params["halve(age / unit)"] == pytest.approx(20 * fitted("ml").params["age"], 1e-5)


APPROXIMATE = [
    {"method": "eb"},
    {"method": "eb-stochastic"},
    {"method": "ml", "nagq": 1},
]


@pytest.mark.parametrize("options", APPROXIMATE, ids=str)
def test_approximate_methods_warn_of_small_groups_only(options):
    with pytest.warns(ApproximationWarning, match="'household' has 5 obs.*default method") as seen:
        fit = sae_glmm(FORMULA, survey(), seed=1, **options)
    assert [warning.filename for warning in seen] == [__file__]
    assert "too small" in " ".join(str(fit).split())
    large = sae_glmm("y ~ age + sex | ward", survey(), seed=1, **options)
    assert "approximation" in str(large)


def test_large_groups_that_are_nearly_all_one_way_say_little_too():
    counts = pd.DataFrame({"ward": range(40), "y": [0, 20, 1, 19, 10] * 8, "n": 20})
    with pytest.warns(ApproximationWarning, match="'ward' has 20 observations"):
        sae_glmm("y ~ 1 | ward", counts, trials="n", method="eb")


def test_inna_as_published_warns_even_of_large_groups():
    with pytest.warns(ApproximationWarning, match="Leave out correct=False"):
        sae_glmm("y ~ age + sex | ward", survey(), method="inna", correct=False, seed=1)


@pytest.mark.parametrize("options", [{"method": "eb"}, {"method": "ml", "nagq": 1}], ids=str)
def test_a_normal_approximation_to_a_gaussian_model_is_exact(options):
    fit = sae_glmm("income ~ age | ward/household", survey(), family="gaussian", **options)
    assert "These figures are an approximation" not in str(fit)


def test_an_unfinished_fit_says_what_to_change():
    with pytest.warns(ConvergenceWarning, match=r"effective sample size is \d+ for .*draws=\d+"):
        chains = sae_glmm(FORMULA, survey(), method="gibbs", draws=30, warmup=5, seed=1)
    with pytest.warns(ConvergenceWarning, match="larger maxiter"):
        em = sae_glmm("y ~ age | ward", survey(), method="eb", maxiter=1)
    for fit in (chains, em):
        assert not fit.converged
        assert "NO" in str(fit)


@pytest.mark.parametrize("method", ["inna", "ml"])
def test_a_quadrature_that_falls_short_is_named_as_the_cause(method, monkeypatch):
    monkeypatch.setattr("saeglm.engines.nested.likelihood._MOST_VISITS", 15)
    with pytest.warns(ConvergenceWarning, match="quadrature cannot reach.*method='gibbs'"):
        fit = sae_glmm(FORMULA, survey(household_sd=3), method=method, seed=1)
    assert not fit.converged
    assert "too few" in str(fit)


def test_a_survey_design_supplies_the_weights_and_the_direct_errors():
    data = survey().sample(frac=1, random_state=0)
    data.loc[data.index[:7], "age"] = np.nan
    data.index = [0] * len(data)
    design = SurveyDesign(data, weights="w", strata="ward", cluster="household")
    fit, plain = fit_by("ml", design), fit_by("ml", data, survey_weights="w")
    pd.testing.assert_series_equal(fit.params, plain.params)
    assert "pseudo-likelihood" in str(fit)
    assert "7 more dropped" in str(fit)

    complete = SurveyDesign(data.dropna(), weights="w", strata="ward", cluster="household")
    expected = direct("y", complete, by="ward").to_frame()
    table = estimates(fit_by("ml", complete, "age | ward"))
    np.testing.assert_allclose(table[["direct", "direct_se"]], expected[["estimate", "se"]])


def test_dropped_rows_do_not_shift_the_design_against_the_outcomes():
    data = survey().sample(frac=1, random_state=0)
    data.loc[data.index[:7], ["age", "y"]] = np.nan
    fit = fit_by("ml", SurveyDesign(data, weights="w", strata="ward", cluster="household"))
    np.testing.assert_array_equal(fit.model._sampling.weight, fit._design.survey_weight)


def test_clusters_outside_the_model_are_warned_of_but_not_under_another_name():
    data = survey().assign(psu=lambda d: d.ward + "x", person=lambda d: d.index)
    with pytest.warns(DataWarning, match="clusters of 'household'.*ward/household"):
        SAEGLMM.from_formula("y ~ age | ward", SurveyDesign(data, cluster=["ward", "household"]))
    SAEGLMM.from_formula("y ~ age | ward", SurveyDesign(data, cluster=["psu", "person"]))


def test_every_method_names_itself():
    for kind in QUICK:
        assert fitted(kind).method == QUICK[kind].get("method", kind)


def test_every_public_name_resolves():
    assert all(getattr(saeglm, name) is not None for name in saeglm.__all__)
    assert set(saeglm._HOMES) <= set(saeglm.__all__)
    assert not hasattr(saeglm, "sae_glm")


def test_the_main_job_loads_no_heavy_package():
    script = (
        "import sys; from tests.results.surveys import *; fit = fitted('inna');"
        "fit.estimate(survey(), linked='ward'); fit.diagnostics;"
        "print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    heavy = {"statsmodels", "matplotlib", "scipy.stats", "scipy.optimize", "arviz_stats", "rpy2"}
    assert not heavy & set(done.stdout.split())
