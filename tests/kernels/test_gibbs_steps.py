"""The ARMS and griddy steps, on densities whose distribution functions are known."""

import math

import numba
import numpy as np
import pytest
from scipy import stats

from saeglm.kernels.arms import MOST_POINTS, arms_step
from saeglm.kernels.gibbs_pieces import DRAWN, FAILED, REJECTED, workspace
from saeglm.kernels.griddy import griddy_step
from saeglm.kernels.jit import helper
from saeglm.kernels.random import mix

NORMAL, LOGISTIC, LOG_GAMMA, LAPLACE, GAMMA, STUDENT, TWO_HUMPS, FLAT = range(8)
COUNT = 40_000
LEVEL = 1e-4  # Of each distribution test.


class TwoHumps:
    @staticmethod
    def cdf(x):
        return 0.3 * stats.norm.cdf(x, -2.5, 0.5) + 0.7 * stats.norm.cdf(x, 1.5, 1)

    @staticmethod
    def rvs(size, random_state):
        left = random_state.random(size) < 0.3
        return random_state.normal(np.where(left, -2.5, 1.5), np.where(left, 0.5, 1))


KNOWN = {
    NORMAL: stats.norm(),
    LOGISTIC: stats.logistic(),
    LOG_GAMMA: stats.loggamma(0.5),
    LAPLACE: stats.laplace(),
    GAMMA: stats.gamma(3),
    STUDENT: stats.t(5),
    TWO_HUMPS: TwoHumps,
}


@helper
def log_density(kind, x):
    if kind == NORMAL:
        return 1e4 - x * x / 2  # The density itself would overflow.
    if kind == LOGISTIC:
        return -abs(x) - 2 * math.log1p(math.exp(-abs(x)))
    if kind == LOG_GAMMA:
        return x / 2 - math.exp(x)
    if kind == LAPLACE:
        return -abs(x)
    if kind == GAMMA:
        return 2 * math.log(x) - x if x > 0 else -math.inf
    if kind == STUDENT:
        return -3 * math.log1p(x * x / 5)
    if kind == TWO_HUMPS:
        return math.log(0.6 * math.exp(-2 * (x + 2.5) ** 2) + 0.7 * math.exp(-((x - 1.5) ** 2) / 2))
    return 0.0


@numba.njit
def _step_each(kind, values, centres, width, concave, grid, seed, work, status):
    for i in range(len(values)):
        key = mix(seed, i)
        if grid:
            values[i], status[i] = griddy_step(log_density, kind, values[i], width, grid, key, work)
        else:
            values[i], status[i] = arms_step(
                log_density, kind, values[i], centres[i], width, concave, key, work
            )


def step(kind, values, *, centre=None, width=1.0, concave=True, grid=0, seed=0):
    """One independent step from each of `values`, and how each ended."""
    values, status = np.array(values, dtype=float), np.empty(len(values), dtype=np.int64)
    centres = values.copy() if centre is None else np.full(len(values), centre)
    work = workspace(grid or MOST_POINTS)
    _step_each(kind, values, centres, width, concave, grid, seed, work, status)
    return values, status


def exact_draws(kind):
    return KNOWN[kind].rvs(size=COUNT, random_state=np.random.default_rng(kind))


def fits(values, kind):
    return stats.kstest(values, KNOWN[kind].cdf).pvalue > LEVEL


@pytest.mark.parametrize("kind", [NORMAL, LOGISTIC, LOG_GAMMA, LAPLACE, GAMMA])
@pytest.mark.parametrize(("start", "width"), [(0.7, 1.0), (12.0, 1e-3), (3.0, 1e4)])
@pytest.mark.parametrize("grid", [0, 20], ids=["arms", "griddy"])
def test_one_step_from_anywhere_draws_a_log_concave_density(kind, start, width, grid):
    values, status = step(kind, np.full(COUNT, start), width=width, grid=grid)
    assert (status == DRAWN).all()
    assert fits(values, kind)


def test_metropolis_never_rejects_under_a_log_concave_density():
    values, status = step(LOG_GAMMA, exact_draws(LOG_GAMMA), centre=0.0, concave=False)
    assert (status == DRAWN).all()
    assert fits(values, LOG_GAMMA)


@pytest.mark.parametrize("kind", [TWO_HUMPS, STUDENT])
def test_arms_leaves_other_densities_unchanged_by_rejecting(kind):
    before = exact_draws(kind)
    after, status = step(kind, before, centre=0.0, concave=False)
    assert 0.001 < np.mean(status == REJECTED) < 0.5
    np.testing.assert_array_equal(after == before, status == REJECTED)
    assert fits(after, kind)


def test_two_humps_come_out_wrong_without_the_metropolis_step():
    assert not fits(step(TWO_HUMPS, exact_draws(TWO_HUMPS), centre=0.0)[0], TWO_HUMPS)


def test_arms_chains_started_in_one_hump_reach_both():
    values = np.full(COUNT // 4, 1.5)
    for seed in range(60):
        values, _ = step(TWO_HUMPS, values, centre=0.0, concave=False, seed=seed)
    assert fits(values, TWO_HUMPS)


@pytest.mark.parametrize("kind", [TWO_HUMPS, STUDENT])
def test_griddy_draws_other_densities(kind):
    values, status = step(kind, exact_draws(kind), grid=64)
    assert (status == DRAWN).all()
    assert fits(values, kind)


@pytest.mark.parametrize("kind", [NORMAL, LOG_GAMMA])
def test_griddy_error_falls_with_the_grid(kind):
    # A draw is the approximate quantile at a uniform number that depends on the key alone.
    chances = KNOWN[kind].cdf(step(kind, np.zeros(2000), grid=1000)[0])
    errors = [
        np.abs(KNOWN[kind].cdf(step(kind, exact_draws(kind)[:2000], grid=grid)[0]) - chances).max()
        for grid in (12, 24, 48)
    ]
    assert errors[0] > 4 * errors[1] > 16 * errors[2]  # Interpolation is at least second order.


@pytest.mark.parametrize("grid", [0, 20], ids=["arms", "griddy"])
def test_an_improper_density_is_reported(grid):
    values, status = step(FLAT, [0.3], grid=grid)
    assert (values[0], status[0]) == (0.3, FAILED)
