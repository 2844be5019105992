"""Prediction with one independent effect an area, where all has a closed form. Private."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from saeglm.area_level import prediction
from saeglm.area_level.inputs import Areas
from saeglm.engines.area import eblup
from saeglm.engines.area.regression import known_variance, least_squares, quadratic_form, regress
from saeglm.engines.area.variance_grid import mixture_quantile
from saeglm.engines.records import PointRecord
from saeglm.kernels.threads import row_blocks
from saeglm.results.checks.outliers import FLAG_LEVEL, MOST_SET_ASIDE, Evidence
from saeglm.results.parameters import Parameters
from saeglm.results.request import Fit
from saeglm.tables.codes import CodeMatcher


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


class ClosedForm:
    """A `Predictor`."""

    overdispersion = None

    def __init__(self, fit: Fit, parameters: Parameters) -> None:
        self._areas: Areas = fit.design
        self._record, self._parameters = fit.record, parameters
        record = fit.record
        variance = record.theta.ravel() ** 2
        mass = np.full(variance.size, 1 / variance.size)
        coef_cov = record.coef_cov[None] if isinstance(record, PointRecord) else None
        self._sample = Mixture(mass, variance, record.coef.reshape(variance.size, -1), coef_cov)
        # The most exact account of the parameters is the grid, if there is one.
        self._mixture = self._sample
        if not isinstance(record, PointRecord) and (grid := record.grid):
            self._mixture = Mixture(grid.mass, grid.variance, grid.coef, grid.coef_cov)

    @property
    def fitted(self) -> np.ndarray:
        return self._synthetic + self._effects[0]

    @property
    def shrinkage(self) -> np.ndarray:
        areas, mixture = self._areas, self._mixture
        parts = [mixture.shrinkage(areas, rows) @ mixture.mass for rows in mixture.blocks(areas)]
        return np.concatenate(parts)

    @property
    def standardised(self) -> np.ndarray:
        areas = self._areas
        whole = self._parameters.variances[0] + areas.sampling_variance
        variance = whole - quadratic_form(areas.fixed.x, self._parameters.coef_cov)
        # An area with a coefficient to itself lies on the regression, and has no such variance.
        sd = np.sqrt(np.where(variance > 1e-8 * whole, variance, np.inf))
        return (areas.y - self._synthetic) / sd

    def random_effects(self) -> dict[str, pd.DataFrame]:
        areas, (mean, variance) = self._areas, self._effects
        columns = [areas.label(mean, "estimate"), areas.label(np.sqrt(variance), "se")]
        return {areas.problem.groupings[0].name: pd.concat(columns, axis=1)}

    def effects_at(self, frame: pd.DataFrame) -> np.ndarray:
        areas, keys = self._areas, list(self._areas.columns.area)
        if not set(keys) <= set(frame.columns):
            return np.zeros(len(frame))
        found = CodeMatcher(areas.model.data[keys]).match(frame)[-1]
        return np.append(self._effects[0][areas.rank], 0.0)[found]

    def mean_squared_error(self, sums: sparse.csr_array | None = None) -> np.ndarray:
        if sums is None:
            return self._mse
        shared, own = self._errors()
        return sums.power(2) @ own + np.square(sums @ shared).sum(axis=1)

    def posterior(self, alpha: float, seed: int) -> np.ndarray:
        areas, mixture = self._areas, self._mixture
        if mixture is self._sample:
            blocks = self._draw_blocks(np.random.default_rng(seed), mixture)
            return prediction.from_draws(areas, blocks, alpha)

        def block(rows: slice) -> np.ndarray:
            mean, variance = mixture.normals(areas, rows)
            with np.errstate(over="ignore", invalid="ignore"):  # `figures` replaces what overflows
                moments = mixture.pool(*areas.transform.moments(mean, variance))
            sd, mass = np.sqrt(variance), mixture.mass
            return prediction.figures(
                areas,
                moments,
                mixture.pool(mean, variance),
                lambda levels: np.array([mixture_quantile(mass, mean, sd, p) for p in levels]),
                alpha,
            )

        return np.hstack([block(rows) for rows in mixture.blocks(areas)])

    def draws(self, rng: np.random.Generator, numbers: range) -> np.ndarray:
        areas, sample, count = self._areas, self._sample, len(numbers)
        if isinstance(self._record, PointRecord):
            shared, own = self._errors()
            draws = rng.standard_normal((len(own), count))
            draws *= np.sqrt(own)[:, None]
            draws += shared @ rng.standard_normal((shared.shape[1], count))
            draws += sample.normals(areas, slice(None))[0]
            return draws
        mass = np.full(count, 1 / count)
        part = Mixture(mass, sample.variance[numbers], sample.coef[numbers], None)
        return np.concatenate(list(self._draw_blocks(rng, part)))

    def replicates(self, rng: np.random.Generator, count: int) -> Iterator[np.ndarray]:
        problem, sample = self._areas.problem, self._sample
        for draw in np.arange(count) * sample.mass.size // count:
            sd = np.sqrt(sample.variance[draw] + known_variance(problem))
            residual = problem.y - problem.offset - problem.x @ sample.coef[draw]
            yield np.array([residual / sd, rng.standard_normal(sd.size)])

    @property
    def evidence(self) -> list[Evidence]:
        problem = self._areas.problem
        residual = least_squares(problem)[0]  # Taking a regression off first spares rounding.
        variances, widest = [known_variance(problem)], self._areas.widest_variance
        variances += [] if np.allclose(widest, variances[0], atol=0) else [widest]
        return [Evidence(residual, residual, each, problem.x) for each in variances]

    @property
    def may_have_outliers(self) -> bool:
        """Each area is judged as if setting the farthest ones aside lowered the variance by twice
        what one scoring step says, and at a level far looser than that of the warning.
        """
        problem, variance = self._areas.problem, float(self._parameters.variances[0])
        fit = regress(problem, variance)
        falls = (fit.weight * fit.residual) ** 2 / (fit.weight @ fit.weight)
        least = max(variance - 2 * np.sort(falls)[-MOST_SET_ASIDE:].sum(), 0)
        kept = 1 - fit.weight * quadratic_form(problem.x, fit.coef_cov)
        limit = special.ndtri(FLAG_LEVEL / 2 / len(falls))
        return bool(
            (fit.residual**2 > limit**2 * kept * (least + self._areas.widest_variance)).any()
        )

    @cached_property
    def _effects(self) -> np.ndarray:
        return self._mixture.moments(self._areas, effect=True)

    @property
    def _synthetic(self) -> np.ndarray:
        return self._areas.fixed.x @ self._parameters.coef + self._areas.offset

    @cached_property
    def _mse(self) -> np.ndarray:
        areas, record = self._areas, self._record
        assert isinstance(record, PointRecord)
        return eblup.mean_squared_error(areas.problem, record, areas.x, areas.sampling_variance)

    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        """A root (m, p) of the covariance that the coefficients bring, and the rest of the MSE."""
        areas, point = self._areas, self._sample
        assert point.coef_cov is not None
        root = np.linalg.cholesky(point.coef_cov[0])
        shared = point.shrinkage(areas, slice(None)) * (areas.x @ root)
        return shared, np.maximum(self._mse - (shared**2).sum(axis=1), 0)

    def _draw_blocks(self, rng: np.random.Generator, sample: Mixture) -> Iterator[np.ndarray]:
        for rows in sample.blocks(self._areas):
            mean, variance = sample.normals(self._areas, rows)
            yield mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
