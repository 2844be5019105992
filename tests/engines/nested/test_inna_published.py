"""The published INNA, against a dense transcription of its steps and its known bias."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.workloads import HOUSEHOLD_FORMULA, make
from saeglm import priors, sae_glmm
from saeglm.core.priors import Priors
from saeglm.engines.nested import inna_published
from saeglm.errors import ApproximationWarning, InputError
from tests.engines.nested import dense


def dense_posterior(problem, prior):
    """The mean and sd of (coefficients, effects, sds), summed over the grid."""
    tree, y, trials = problem.tree, problem.y, problem.trials
    z = dense.indicators(tree)
    member = z[:, tree.level(tree.depth - 1)]
    x = (problem.x @ np.linalg.inv(problem.basis))[:, 1:]
    failures = (trials - y) @ member + 0.5
    logit = member @ np.log((y @ member + 0.5) / failures)
    slopes = np.linalg.solve((x.T * trials) @ x, x.T @ (y - trials * (logit + problem.offset)))
    fixed = x @ slopes + problem.offset
    eta = fixed + member @ np.log((trials * np.exp(-fixed)) @ member / failures)
    information, design = trials * expit(eta) * expit(-eta), np.hstack([problem.x, z])
    shift = design.T @ (y - trials * expit(eta) + information * (eta - problem.offset))
    shift[:3] += prior.coef_shift

    axis = 1 / np.linspace(0.005, 0.995, 100) - 1
    grid = np.array(np.meshgrid(*[axis] * tree.depth)).reshape(tree.depth, -1).T
    diagonal = np.hstack([np.zeros((len(grid), 3)), 1 / grid.repeat(tree.sizes, axis=1)])
    precision = (design.T * information) @ design + diagonal[:, None] * np.eye(len(shift))
    precision[:, :3, :3] += prior.coef_precision
    cov = np.linalg.inv(precision)
    log_mass = (cov @ shift @ shift + np.linalg.slogdet(cov)[1] - np.log(grid) @ tree.sizes) / 2
    if prior.variances[0] == priors.FlatVariance():
        log_mass += 2 * np.log1p(grid).sum(axis=1)
    mass = np.exp(log_mass - log_mass.max())
    mass /= mass.sum()
    means = np.hstack([cov @ shift, np.sqrt(grid)])
    squares = means**2 + np.hstack([cov.diagonal(axis1=1, axis2=2), 0 * grid])
    return mass @ means, np.sqrt(mass @ squares - (mass @ means) ** 2)


@pytest.mark.parametrize(
    ("sd", "top", "prior", "precision"),
    [((1.0, 1.0), 6, priors.Shrinkage(), 0.0), ((1.0,), 15, priors.FlatVariance(), 20.0)],
)
def test_draws_follow_the_dense_grid_posterior(sd, top, prior, precision):
    problem, count = dense.simulate(sd=sd, top=top), 20_000
    prior = Priors((prior,) * len(sd), precision * np.eye(3), np.full(3, precision / 2))
    record = inna_published.fit(problem, prior, 1, False, draws=count)
    draws, parent = inna_published.draws(problem, record, 2), problem.tree.parent
    total = draws.effects(0, np.arange(len(parent)))
    own = total - np.where(parent[:, None] < 0, 0, total[parent])
    joint = np.vstack([draws.coef.T, own, draws.theta.T])
    mean, spread = dense_posterior(problem, prior)
    squares = (joint - mean[:, None]) ** 2
    assert not record.exact
    assert (np.abs(joint.mean(axis=1) - mean) < 4.5 * spread / count**0.5).all()
    assert (np.abs(squares.mean(axis=1) - spread**2) < 4.5 * squares.std(axis=1) / count**0.5).all()


def test_it_underestimates_the_national_workloads_variances_and_says_so():
    with pytest.warns(ApproximationWarning):
        fit = sae_glmm(HOUSEHOLD_FORMULA, make("national")[0], method="inna", correct=False, seed=1)
    # The reference is a separate implementation, to two decimals. The data have 0.6 and 1.0.
    assert_allclose(fit.posterior[["sd(ward)", "sd(household)"]].mean(), [0.48, 0.68], atol=0.007)
    assert "approximat" in str(fit.summary())


@pytest.mark.parametrize(("family", "depth"), [("probit", 1), ("poisson", 2), ("logit", 3)])
def test_other_models_are_refused(family, depth):
    with pytest.raises(InputError, match="Leave correct=True"):
        inna_published.fit(dense.simulate(family, (0.5,) * depth), None, 1, False)
