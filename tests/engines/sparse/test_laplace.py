"""ML and REML from the sparse factor, against dense algebra and the other engines."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.terms.spatial import Sar
from saeglm.engines.area import eblup
from saeglm.engines.nested import ml, reml
from saeglm.engines.registry import choose_method
from saeglm.engines.sparse import laplace
from saeglm.errors import InputError
from tests.engines.sparse import models

ARGUMENTS = None, 0, False


def fit(problem, method):
    record = choose_method(method, problem).fit(problem, *ARGUMENTS)
    assert record.failure is None
    return record


def dense(problem, theta, method):
    z, x, y = models.indicators(problem), problem.x, problem.y
    noise = np.diag(problem.residual_sd(theta) ** 2 + 0 * y)
    spread = z @ models.covariance(problem, theta) @ z.T + noise
    precision = x.T @ np.linalg.solve(spread, x)
    coef = np.linalg.solve(precision, x.T @ np.linalg.solve(spread, y))
    value = stats.multivariate_normal.logpdf(
        y, x @ coef, stats.Covariance.from_cholesky(np.linalg.cholesky(spread))
    )
    if method == "reml":
        value += np.linalg.slogdet(problem.basis)[1]
        value -= np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    return value


def crossed(kind, rng, sd=1.0, rows=60):
    covariates, top = rng.normal(1, [30, 0.1], (rows, 2)), np.arange(rows) % 12
    terms = [
        models.term(models.structure(kind, covariates), 12, g=top),
        models.term(t=rng.integers(5, size=rows)),
    ]
    y = rng.normal(size=rows) + sd * rng.normal(size=12).cumsum()[top] / 2
    return models.problem("gaussian", y, [covariates[:, 0]], terms)


def assert_highest(problem, method):
    record = fit(problem, method)
    assert record.llf == pytest.approx(dense(problem, record.theta, method), abs=1e-6)
    bounds = np.clip([each.bounds for each in problem.parameters], -0.999, None)
    bounds[:, 1] = [20 * p.unit if p.kind == "sd" else 0.999 for p in problem.parameters]
    bounds[-1, 0] += 1e-3 * len(problem.family.parameters)
    start = record.theta.clip(*bounds.T)
    found = optimize.minimize(lambda t: -dense(problem, t, method), start, bounds=bounds)
    assert -found.fun < record.llf + 1e-5


@pytest.mark.parametrize("kind", ["bym2", "sar", "series-rw1", "ar1", "slope"])
@pytest.mark.parametrize(("method", "sd"), [("ml", 0.0), ("reml", 1.0)])
def test_a_gaussian_fit_is_the_maximum_of_the_dense_likelihood(kind, method, sd):
    assert_highest(crossed(kind, np.random.default_rng(1), sd), method)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_known_variances(method):
    rng = np.random.default_rng(2)
    family = KnownVariance("identity", rng.uniform(0.1, 1, 12))
    y, x, areas = rng.normal(size=12).cumsum(), rng.normal(size=12), np.arange(12)
    plain = models.problem(family, y, [x], [models.term(area=areas)])
    ours, closed = laplace._fit(plain, method), eblup.fit(method, plain)
    for name in "theta", "coef", "coef_cov", "effect", "effect_sd", "llf":
        assert_allclose(getattr(ours, name), getattr(closed, name), rtol=1e-5, atol=1e-7)
    spatial = replace(plain, terms=(models.term(Sar(models.MAP), area=areas),))
    assert_highest(spatial, method)


@pytest.mark.parametrize(
    ("family", "link", "is_weighted"),
    [
        ("binomial", "logit", True),
        ("binomial", "probit", False),
        ("binomial", "cloglog", False),
        ("poisson", "log", True),
        ("gaussian", "identity", True),
    ],
)
def test_a_nested_chain_gets_the_nested_engines_fit(family, link, is_weighted):
    rng, rows = np.random.default_rng(3), np.arange(240)
    chain, x = models.term(a=rows // 20, b=rows // 5), rng.integers(2, size=240)
    if is_weighted:
        chain = models.weighted(chain, rng.uniform(0.5, 1.5, chain.size))
    trials, weight = 1 + 2 * (family == "binomial"), rng.uniform(0.5, 1.5, 240) ** is_weighted
    problem = models.problem(family, 0 * x, [x], [chain], link, trials, weight=weight)
    eta = x - 0.5 + chain.at_rows(rng.normal(0, 0.6, chain.size))
    problem = replace(problem, y=problem.family.simulate(rng, eta, problem.trials, np.ones(1)))
    pairs = [(laplace.fit(problem, *ARGUMENTS), ml.fit(problem, *ARGUMENTS, nagq=1))]
    if family == "gaussian":
        pairs.append((laplace.fit_restricted(problem, *ARGUMENTS), reml.fit(problem, *ARGUMENTS)))
    for ours, nested in pairs:
        assert ours.failure is None
        assert ours.llf == pytest.approx(nested.llf, abs=1e-6)
        for name in "theta", "coef", "coef_cov", "effect", "effect_sd":
            assert_allclose(getattr(ours, name), getattr(nested, name), atol=1e-4)


def test_a_variance_on_the_boundary_is_zero_and_leaves_its_rho_at_zero():
    rows = np.arange(48)
    terms = [models.term(models.Autoregression(12), t=rows // 4), models.term(g=rows % 4)]
    y = np.random.default_rng(4).normal(size=(12, 4)) + np.arange(4)
    y = (y - y.mean(axis=1, keepdims=True)).ravel()
    record = fit(models.problem("gaussian", y, [], terms), "reml")
    assert record.theta[:2].tolist() == [0, 0]
    assert record.theta[2] > 0.5
    assert not record.effect[:12].any()


def test_the_origin_of_a_covariate_does_not_change_its_slopes():
    rng, group, x = np.random.default_rng(6), np.arange(120) // 8, np.arange(120) % 8 - 3.5
    y = rng.normal(rng.normal(size=15)[group] + rng.normal(0, 0.3, 15)[group] * x)
    terms = (models.term(models.Slopes(c[:, None], ("x",)), g=group) for c in (x, x + 2000))
    centred, years = (fit(models.problem("gaussian", y, [x], [term]), "ml") for term in terms)
    assert years.llf == pytest.approx(centred.llf, abs=1e-6)
    assert_allclose(years.effect[15:], centred.effect[15:], atol=1e-4)


def test_two_variances_leave_zero_together():
    rng = np.random.default_rng(4)
    problem = crossed("slope", rng, 0.0)
    # With either sd at zero, the likelihood is highest with the other at zero too.
    assert fit(problem, "ml").theta[:2].all()
    assert_highest(problem, "ml")


def test_a_walk_that_is_seen_without_noise():
    steps = np.convolve(np.random.default_rng(7).normal(size=100), [1, 1])
    terms = [models.term(walk := models.RandomWalk(101), t=np.arange(101))]
    record = fit(models.problem("gaussian", steps.cumsum(), [], terms), "reml")
    assert record.theta[1] < 2e-3 * steps.cumsum().std()
    assert record.theta[0] * walk.step_sd == pytest.approx(np.mean(steps[1:] ** 2) ** 0.5, rel=1e-3)


def test_what_needs_one_chain_or_a_gaussian_outcome_is_refused():
    problem = crossed("icar", np.random.default_rng(5))
    with pytest.raises(InputError, match=r"nagq=5 is not possible for icar\(g\) \+ t"):
        laplace.fit(problem, *ARGUMENTS, nagq=5)
    with pytest.raises(InputError, match=r"not the poisson\. Use method='ml'"):
        choose_method("reml", replace(problem, family=models.find_family("poisson")))
