"""The exact posterior of the Fay-Herriot model, by integration over its one variance. Private.

Given the variance everything is normal, so each posterior is a mixture of normals over a grid of
K values of log(sd). On that scale the density is smooth and dies away at both ends, and the
trapezoidal rule converges geometrically.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.area.regression import (
    known_variance,
    regress,
    variance_bound,
)
from saeglm.engines.records import Grid, PosteriorRecord
from saeglm.engines.schedule import Schedule, check_count, room_for_draws
from saeglm.kernels.threads import row_blocks

_NEGLIGIBLE = 22.0  # the fall in log density at which the grid ends
_TOLERANCE = 1e-7
_FIRST_NODES, _MOST_NODES = 33, 2049


def integrate(problem: Problem, priors: Priors) -> Grid:
    """Close in on the posterior's mass, then halve the step until the integrals settle."""
    low = np.log(known_variance(problem).min()) / 2 - _NEGLIGIBLE
    high = np.log(variance_bound(problem)) / 2 + _NEGLIGIBLE
    while True:
        grid = _evaluate(problem, priors, np.linspace(low, high, _FIRST_NODES))
        # The variance's own mean reaches further to the right than the mass does.
        tilted = grid.log_density + 2 * grid.log_sd
        matters = np.flatnonzero(
            (grid.log_density > grid.log_density.max() - _NEGLIGIBLE)
            | (tilted > tilted.max() - _NEGLIGIBLE)
        )
        first, last = matters[0], matters[-1]
        width = high - low
        peak = grid.log_density.argmax()
        if peak in (0, _FIRST_NODES - 1):  # a prior far from the data has drawn the mass outside
            low, high = (
                (low - width, low + width / 2) if peak == 0 else (high - width / 2, high + width)
            )
            continue
        low, high = grid.log_sd[[max(first - 1, 0), min(last + 1, _FIRST_NODES - 1)]]
        if high - low > 0.7 * width:
            break
    while not _has_settled(grid) and grid.log_sd.size < _MOST_NODES:
        finer = np.linspace(grid.log_sd[0], grid.log_sd[-1], 2 * grid.log_sd.size - 1)
        grid = _evaluate(problem, priors, finer)
    return grid


def fit(
    problem: Problem, priors: Priors, seed: int, progress: bool | None, *, draws: int = 4000
) -> PosteriorRecord:
    """Independent draws, from splines through the grid, at a cost free of the number of areas."""
    from scipy.interpolate import CubicSpline  # slow to import

    check_count("draws", draws, 2)
    grid = integrate(problem, priors)
    coef = room_for_draws(Schedule(draws, 0, 1, 1), grid.coef.shape[1])
    rng = np.random.default_rng(seed)
    edges = np.linspace(grid.log_sd[0], grid.log_sd[-1], 200 * grid.log_sd.size)
    # A wall in the density, which some priors have, would make a spline ring.
    floored = np.maximum(grid.log_density, grid.log_density.max() - 3 * _NEGLIGIBLE)
    mass = special.softmax(CubicSpline(grid.log_sd, floored)((edges[1:] + edges[:-1]) / 2))
    log_sd = np.interp(rng.random(draws), np.r_[0, mass.cumsum()], edges)
    coef[0] = CubicSpline(grid.log_sd, grid.coef)(log_sd)
    factor = CubicSpline(grid.log_sd, np.linalg.cholesky(grid.coef_cov))
    for rows in row_blocks((draws, grid.coef_cov[0].size)):
        noise = rng.standard_normal(coef[0, rows].shape)
        coef[0, rows] += np.einsum("dij,dj->di", factor(log_sd[rows]), noise)
    return PosteriorRecord(
        "hb",
        coef,
        np.exp(log_sd)[None, :, None],
        ess=np.full(coef.shape[2] + 1, float(draws)),
        failure=None if _has_settled(grid) else "grid",
        details={"Integration nodes": grid.log_sd.size},
        grid=grid,
    )


def mixture_quantile(
    mass: np.ndarray, mean: np.ndarray, sd: np.ndarray, probability: float
) -> np.ndarray:
    """A quantile of each row's mixture of normals. `mean` and `sd` are (rows, K)."""
    own = mean + sd * special.ndtri(probability)
    # The quantile lies among the components' own, which keeps Newton's steps safe.
    low, high, point = own.min(axis=1), own.max(axis=1), own @ mass
    for _ in range(100):
        z = (point[:, None] - mean) / sd
        excess = special.ndtr(z) @ mass - probability
        unsettled = np.abs(excess) > 1e-9
        if not unsettled.any():
            break
        low, high = np.where(excess < 0, point, low), np.where(excess > 0, point, high)
        density = (np.exp(-(z**2) / 2) / sd) @ mass / np.sqrt(2 * np.pi)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            step = point - excess / density
        step = np.where((step > low) & (step < high), step, (low + high) / 2)
        point = np.where(unsettled, step, point)
    return point


def _evaluate(problem: Problem, priors: Priors, log_sd: np.ndarray) -> Grid:
    lines = (regress(problem, variance, priors) for variance in np.exp(2 * log_sd))
    restricted, coef, coef_cov = map(
        np.array, zip(*((line.restricted, line.coef, line.coef_cov) for line in lines), strict=True)
    )
    log_density = restricted + priors.sd_log_density(np.exp(log_sd)[:, None]) + log_sd
    return Grid(log_sd, log_density, coef, coef_cov)


def _has_settled(grid: Grid) -> bool:
    """Whether the odd and the even nodes agree on the total mass and on the mean variance."""
    sign = (-1.0) ** np.arange(grid.log_sd.size)
    terms = (grid.mass, grid.mass * grid.variance)
    return all(abs(sign @ term) < _TOLERANCE * term.sum() for term in terms)
