"""The latent Gaussian model of every kind of term, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.terms.temporal import RandomWalk
from saeglm.engines.nested.likelihood import Likelihood
from saeglm.engines.sparse.latent import LatentModel
from tests.engines.sparse import models


def gaussian(kind, rng, rows=90):
    """`kind` over households, crossed with a second term. Groups 2 and 11 have no rows."""
    covariates = rng.normal(1, [30, 0.1], (rows, 2))
    top = rng.choice(np.setdiff1d(np.arange(11), 2), rows)
    terms = [
        models.term(models.structure(kind, covariates), 12, g=top, h=rng.integers(2, size=rows)),
        models.term(RandomWalk(5), t=np.arange(rows) % 5),
    ]
    return models.problem("gaussian", rng.normal(3, 2, rows), [covariates[:, 0]], terms)


def random_point(problem, rng):
    return np.array([rng.uniform(0.2, 0.9) * (p.bounds[0] or 1) for p in problem.parameters])


def flat_trend(problem, kind):
    trend = np.zeros((sum(term.size for term in problem.terms), int(kind == "rw2")))
    trend[:12] = np.linspace(-1, 1, 12)[:, None]
    return trend


@pytest.mark.parametrize("kind", models.KINDS)
def test_the_conditional_is_that_of_dense_algebra(kind):
    rng = np.random.default_rng(1)
    problem = gaussian(kind, rng)
    model, point = LatentModel(problem), random_point(problem, rng)
    theta, found = model.reported(point), model.given(point, model.expand())
    assert_allclose(model.working(theta), point)

    z, prior, trend = (
        models.indicators(problem),
        models.covariance(problem, theta),
        flat_trend(problem, kind),
    )
    x, spread = np.hstack([problem.x, z @ trend]), z @ prior @ z.T + theta[-1] ** 2 * np.eye(90)
    coef_cov = np.linalg.inv(x.T @ np.linalg.solve(spread, x))
    coef = coef_cov @ x.T @ np.linalg.solve(spread, problem.y)
    gain = np.linalg.solve(spread, z @ prior).T
    effect = gain @ (problem.y - x @ coef) + trend @ coef[2:]
    through = np.vstack([np.eye(2, len(coef)), np.pad(trend, [(0, 0), (2, 0)]) - gain @ x])
    joint = through @ coef_cov @ through.T + linalg.block_diag(0, 0, prior - gain @ z @ prior)
    restricted = stats.multivariate_normal.logpdf(problem.y, x @ coef, spread)
    restricted += np.linalg.slogdet(2 * np.pi * coef_cov)[1] / 2

    assert found.log_integral == pytest.approx(restricted, abs=1e-8)
    assert_allclose(found.coef(found.mean), coef[:2])
    assert_allclose(found.effects(found.mean), effect, atol=1e-9)
    assert_allclose(found.predictor(found.mean), problem.predictor(coef[:2], effect))
    assert_allclose(found.effect_variances(), joint.diagonal()[2:], atol=1e-9)
    rows = np.hstack([problem.x, z])
    assert_allclose(found.predictor_variances(), (rows @ joint @ rows.T).diagonal())
    root = found.effects(found.deviations(np.eye(model.size)))
    assert_allclose(root.T @ root, joint[2:, 2:], atol=1e-9)
    pushed = found.effects(found.solve(found.pull(problem.y)))
    assert_allclose(pushed, (joint @ rows.T @ problem.y)[2:], atol=1e-8)


def test_given_coefficients_and_known_variances():
    rng = np.random.default_rng(2)
    variance = rng.uniform(1, 3, 90)
    problem = replace(gaussian("sar", rng), family=KnownVariance("identity", variance))
    model, point, coef = LatentModel(problem), random_point(problem, rng), np.array([2.0, 0.3])
    found = model.given(point, model.expand(), coef)
    z, prior = models.indicators(problem), models.covariance(problem, point)
    spread = z @ prior @ z.T + np.diag(variance)
    gain = np.linalg.solve(spread, z @ prior).T
    expected = stats.multivariate_normal.logpdf(problem.y, problem.x @ coef, spread)
    assert found.log_integral == pytest.approx(expected, abs=1e-8)
    assert_allclose(found.effects(found.mean), gain @ (problem.y - problem.x @ coef), atol=1e-9)
    assert_allclose(found.effect_variances(), (prior - gain @ z @ prior).diagonal())


@pytest.mark.parametrize("times", [3, 4, 5, 40])
def test_a_trend_among_the_covariates_is_not_fitted_twice(times):
    time = np.arange(3 * times) % times
    y, walk = np.random.default_rng(3).normal(size=len(time)), RandomWalk(times, order=2)
    plain, trended = (
        LatentModel(models.problem("gaussian", y, x, [models.term(walk, t=time)]))
        for x in ([], [2000 + time])
    )
    first, second = (m.given(np.array([0.7, 1.0]), m.expand()) for m in (plain, trended))
    assert_allclose(first.predictor(first.mean), second.predictor(second.mean), atol=1e-8)


def test_survey_weights_give_the_nested_pseudo_likelihood():
    rng = np.random.default_rng(4)
    chain = models.term(a=np.arange(120) // 20, b=np.arange(120) // 10, c=np.arange(120) // 3)
    chain = models.weighted(chain, rng.uniform(0.3, 2, chain.size))
    y, x, weight = rng.normal(size=120), rng.normal(size=120), rng.uniform(0.3, 2, 120)
    problem = models.problem("gaussian", y, [x], [chain], weight=weight)
    model, sd, coef = LatentModel(problem), np.array([0.5, 0.7, 0.9, 1.2]), np.array([0.2, -0.4])
    found, nested = model.given(sd, model.expand(), coef), Likelihood(problem)
    effect, effect_sd = nested.conditional_modes(coef, sd)
    assert found.log_integral == pytest.approx(nested(coef[None], sd[None])[0], abs=1e-8)
    assert_allclose(found.effects(found.mean), effect)
    assert_allclose(found.effect_variances(), effect_sd**2)


def test_thousands_of_constraints_keep_the_factor_sparse():
    groups = np.arange(3000 * 6)
    terms = [models.term(RandomWalk(6, 3000), gt=groups), models.term(t=groups % 6)]
    model = LatentModel(models.problem("gaussian", np.sin(groups), [], terms))
    found = model.given(np.ones(3), model.expand())
    draw = found.effects(found.mean + found.deviations(np.cos(np.arange(model.size))))
    assert len(model.pattern.row) < 10 * model.size
    assert_allclose(draw[:-6].reshape(-1, 6).sum(axis=1), 0, atol=1e-10)
