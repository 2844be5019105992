"""From a fit's record to the areas' estimates, on the scale of the direct estimates. Private.

Shapes use m for areas, K for the components of a `Mixture` and D for draws.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from saeglm.area_level.inputs import Areas
from saeglm.engines.area.regression import quadratic_form
from saeglm.engines.area.variance_grid import mixture_quantile
from saeglm.kernels.threads import row_blocks

# The rows of the figures that each predictor returns. The last flags a mean that was replaced.
FIGURES = ("estimate", "se", "lower", "upper", "median", "unstable")

_POINT_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Mixture:
    """What a fit knows of the parameters: one point, the nodes of a grid, or posterior draws.

    Attributes
    ----------
    mass, variance : (K,) float
    coef : (K, p) float
    coef_cov : (K, p, p) float, or None for draws
    """

    mass: np.ndarray
    variance: np.ndarray
    coef: np.ndarray
    coef_cov: np.ndarray | None

    def blocks(self, areas: Areas) -> list[slice]:
        """Runs of areas whose components fit in the cache, more or less."""
        return row_blocks((len(areas.x), self.mass.size))

    def shrinkage(self, areas: Areas, rows: slice) -> np.ndarray:
        """(rows, K): the weight of the regression against the direct estimate."""
        return 1 / (1 + self.variance / areas.sampling_variance[rows, None])

    def normals(
        self, areas: Areas, rows: slice, effect: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """(rows, K) each: the mean and variance of the areas' values, or of their effects."""
        x, shrinkage = areas.x[rows], self.shrinkage(areas, rows)
        synthetic = x @ self.coef.T + areas.offset[rows, None]
        mean = (1 - shrinkage) * (np.nan_to_num(areas.y[rows, None]) - synthetic)
        variance = shrinkage * self.variance
        if self.coef_cov is not None:
            leverage = np.column_stack([quadratic_form(x, cov) for cov in self.coef_cov])
            variance = variance + leverage * (1 - shrinkage if effect else shrinkage) ** 2
        if effect:
            return mean, variance
        mean += synthetic
        centre = mean @ self.mass
        return mean + (areas.transform.within_limits(centre) - centre)[:, None], variance

    def pool(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rows,) each: the mean and variance of the mixture, from those of its components."""
        centre = mean @ self.mass
        return centre, (variance + (mean - centre[:, None]) ** 2) @ self.mass

    def moments(self, areas: Areas, effect: bool = False) -> np.ndarray:
        """(2, m): the mean and variance of the areas' values, or effects, on the model's scale."""
        parts = [self.pool(*self.normals(areas, rows, effect)) for rows in self.blocks(areas)]
        return np.concatenate(parts, axis=1)


def from_mse(areas: Areas, eblup: np.ndarray, mse: np.ndarray, alpha: float) -> np.ndarray:
    """The `FIGURES` of an EBLUP, taken to be normal on the model's scale."""
    eblup = areas.transform.within_limits(eblup)
    estimate, variance = areas.transform.moments(eblup, mse)
    scores = special.ndtri([[alpha / 2], [1 - alpha / 2], [0.5]])
    quantiles = areas.transform.back(eblup + scores * np.sqrt(mse))
    return np.vstack([estimate, np.sqrt(variance), quantiles, np.zeros(eblup.size)])


def eblup_draws(areas: Areas, point: Mixture, mse: np.ndarray, seed: int) -> np.ndarray:
    """(m, D): draws with the variance `mse`, correlated through the coefficients."""
    assert point.coef_cov is not None
    rng = np.random.default_rng(seed)
    everywhere = slice(None)
    shared = point.shrinkage(areas, everywhere) * (areas.x @ np.linalg.cholesky(point.coef_cov[0]))
    draws = rng.standard_normal((mse.size, _POINT_DRAWS))
    draws *= np.sqrt(np.maximum(mse - (shared**2).sum(axis=1), 0))[:, None]
    draws += shared @ rng.standard_normal((shared.shape[1], _POINT_DRAWS))
    draws += point.normals(areas, everywhere)[0]
    return areas.transform.back(draws)


def from_grid(areas: Areas, grid: Mixture, alpha: float) -> np.ndarray:
    """The exact posterior `FIGURES`."""

    def block(rows: slice) -> np.ndarray:
        mean, variance = grid.normals(areas, rows)
        with np.errstate(over="ignore", invalid="ignore"):  # `_figures` replaces what overflows
            moments = grid.pool(*areas.transform.moments(mean, variance))
        sd = np.sqrt(variance)
        return _figures(
            areas,
            moments,
            grid.pool(mean, variance),
            lambda levels: np.array([mixture_quantile(grid.mass, mean, sd, p) for p in levels]),
            alpha,
        )

    return np.hstack([block(rows) for rows in grid.blocks(areas)])


def posterior_draws(areas: Areas, sample: Mixture, seed: int) -> np.ndarray:
    """(m, D): a draw of the areas' values for each posterior draw of the parameters."""
    rng = np.random.default_rng(seed)
    draws = np.empty((len(areas.x), sample.mass.size))
    for rows in sample.blocks(areas):
        draws[rows] = _draw(rng, *sample.normals(areas, rows))
    with np.errstate(over="ignore"):
        return areas.transform.back(draws)


def from_draws(areas: Areas, sample: Mixture, alpha: float, seed: int) -> np.ndarray:
    """The `FIGURES` of the `posterior_draws` with the same seed, which are never all in memory."""
    rng = np.random.default_rng(seed)

    def block(rows: slice) -> np.ndarray:
        draws = _draw(rng, *sample.normals(areas, rows))
        with np.errstate(over="ignore", invalid="ignore"):  # `_figures` replaces what overflows
            values = areas.transform.back(draws)
            moments = values.mean(axis=1), values.var(axis=1)
        return _figures(
            areas,
            moments,
            (draws.mean(axis=1), draws.var(axis=1)),
            lambda levels: np.quantile(draws, levels, axis=1),
            alpha,
        )

    return np.hstack([block(rows) for rows in sample.blocks(areas)])


def _draw(rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)


def _figures(
    areas: Areas,
    moments: tuple[np.ndarray, np.ndarray],
    model_moments: tuple[np.ndarray, np.ndarray],
    model_quantiles: Callable[[list[float]], np.ndarray],
    alpha: float,
) -> np.ndarray:
    estimate, se = moments[0], np.sqrt(moments[1])
    lower, upper, median = areas.transform.back(model_quantiles([alpha / 2, 1 - alpha / 2, 0.5]))
    unstable = np.zeros(se.size, dtype=bool)
    if areas.transform.name == "log":
        # The variance's posterior has a polynomial tail, so exp(effect) has strictly no mean in an
        # unsampled area. That matters once the tail dwarfs a log-normal's of the same width.
        unstable = ~(se <= 2 * np.sqrt(areas.transform.moments(*model_moments)[1]))
    if unstable.any():
        below, above = np.exp(model_quantiles(list(special.ndtr([-1.0, 1.0]))))
        estimate = np.where(unstable, median, estimate)
        se = np.where(unstable, (above - below) / 2, se)
    return np.vstack([estimate, se, lower, upper, median, unstable])
