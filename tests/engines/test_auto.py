"""When the default hands a nested model to the sparse sampler, and what the user then has."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import saeglm
from benchmarks.cliffs import nested
from saeglm import priors, sae_glmm
from saeglm.engines import auto
from saeglm.errors import ApproximationWarning, ConvergenceWarning, InputError
from saeglm.formula.prior_setup import resolve_priors
from tests.engines.nested.test_posterior import assert_exact, survey


@pytest.fixture
def costly(monkeypatch):
    """Quadrature that is priced beyond any budget."""
    monkeypatch.setattr(auto.Likelihood, "nanoseconds", lambda self: 1e12)


def test_a_deep_model_goes_to_the_chains_and_a_shallow_one_does_not(monkeypatch):
    monkeypatch.setattr(auto, "_by_chains", lambda *arguments: None)
    for levels, expected in ([4, 2, 2, 2, 3, 3, 3, 3], True), ([20, 4, 4], False):
        formula, data = nested(levels, [0.3] * (len(levels) - 1))
        design = saeglm.SAEGLMM.from_formula(formula, data)._design
        chosen = resolve_priors(design, None, None)
        assert (auto.fit(design.problem, chosen, 1, False) is None) == expected


@pytest.mark.usefixtures("costly")
def test_the_chains_give_the_exact_posterior():
    data = survey(15, 1.0)
    fit = sae_glmm("y ~ 1 | area", data, trials="n", draws=8000, seed=1)
    assert fit.method == "sparse"
    assert fit.diagnostics["ess"].min() >= 0.55 * 8000
    assert_exact(fit, data, priors.Shrinkage())


@pytest.mark.usefixtures("costly")
@pytest.mark.parametrize("draws", [10, 1001])
def test_the_fit_has_the_form_of_innas(draws, tmp_path):
    model = saeglm.SAEGLMM.from_formula("y ~ 1 | area", survey(15, 1.0), trials="n")
    fit, other = (model.fit(method, draws=draws, seed=1) for method in ("auto", "inna"))
    assert fit.converged
    assert fit.pareto_k < 0.7
    assert fit.posterior.index.equals(other.posterior.index)
    assert list(fit.diagnostics) == list(other.diagnostics)
    assert "sparse (Markov chains" in str(fit)
    assert "Pareto" not in str(fit)
    fit.save(tmp_path / "fit")
    again = saeglm.load(tmp_path / "fit")
    assert (again.method, again.pareto_k) == ("sparse", fit.pareto_k)
    assert_frame_equal(*(each.estimate(alpha=0.2).to_frame() for each in (fit, again)))
    assert not fit.prior_sensitivity(priors=priors.FlatSD(), alpha=0.2)["note"].any()
    with pytest.raises(InputError, match="at least 10"):
        model.fit(draws=9)


@pytest.mark.usefixtures("costly")
@pytest.mark.parametrize(("weighted", "method"), [("g1", "sparse"), ("g0", "inna")])
def test_weights_go_to_the_chains_only_where_they_mean_the_same(weighted, method):
    formula, data = nested([12, 4, 3], [0.5, 1])
    data["w"] = 1 + 2 * (data[weighted] % 2)
    model = saeglm.SAEGLMM.from_formula(formula, data, survey_weights={weighted: "w"})
    fit, other = model.fit(seed=1), model.fit("inna", seed=2)
    error = np.hypot(fit.diagnostics["mcse"], other.diagnostics["mcse"])
    assert fit.method == method
    assert ((fit.posterior.mean() - other.posterior.mean()).abs() < 4 * error).all()


@pytest.mark.usefixtures("costly")
def test_a_posterior_that_runs_away_is_soon_given_up():
    # Within each household the covariate orders the outcomes, so slope and sd can grow together.
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 3)), columns=[*"abc"]).assign(g=np.arange(40) // 2)
    data["y"] = data["a"] + 2 * rng.normal(size=20)[data["g"]] > 0
    with (
        pytest.warns(ApproximationWarning, match="improper"),
        pytest.warns(ConvergenceWarning, match="'sparse' has not converged.*firmer priors"),
    ):
        fit = sae_glmm("y ~ a + b + c | g", data, seed=1)
    assert not fit.converged
    assert "thinning 32" not in " ".join(str(fit).split())


def test_the_chains_take_over_from_quadrature_that_falls_short(monkeypatch):
    monkeypatch.setattr(auto.Likelihood, "refine", lambda *arguments: False)
    fit = sae_glmm("y ~ 1 | area", survey(15, 1.0), trials="n", seed=1)
    assert (fit.method, fit.converged) == ("sparse", True)
