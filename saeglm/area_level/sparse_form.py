"""Prediction with any terms, from the sparse factor. Private."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from saeglm.area_level import prediction
from saeglm.area_level.inputs import Areas
from saeglm.core.terms.student import student_of
from saeglm.engines.area.regression import least_squares
from saeglm.engines.area.second_order import SecondOrder
from saeglm.engines.area.smoother import Smoother
from saeglm.engines.records import PointRecord
from saeglm.engines.sparse.latent import Conditional
from saeglm.errors import InputError, listing
from saeglm.kernels.threads import row_blocks
from saeglm.results.checks.misfit import unexplained_variation
from saeglm.results.checks.outliers import FLAG_LEVEL, Evidence, Regressions
from saeglm.results.effects import effect_moments, effect_tables
from saeglm.results.request import Fit
from saeglm.tables.codes import CodeMatcher
from saeglm.tables.keys import key_index

_VALUES_AT_ONCE = 2_000_000
# The posterior draws of the parameters, each of which costs a factorisation, that are averaged.
_POINTS = 200
# Among more areas, those that lie far out cannot hide by raising the variances.
_FEW_AREAS = 300


class SparseForm:
    """A `Predictor`."""

    def __init__(self, fit: Fit) -> None:
        self._areas: Areas = fit.design
        self._record, self._smoother = fit.record, Smoother(fit.design.whole)
        theta = fit.record.theta
        self._points = self._smoother.model.working(theta.reshape(-1, theta.shape[-1]))
        self._point = np.median(self._points, axis=0)
        self._coef = fit.record.coef.reshape(len(self._points), -1)
        self._variance = self._smoother.floored(1e-4)  # For the checks

    @cached_property
    def fitted(self) -> np.ndarray:
        return self._areas.whole.predictor(self._coef.mean(axis=0), self._effects[0])

    @property
    def shrinkage(self) -> np.ndarray:
        some, count = self._some_draws(_POINTS), min(_POINTS, len(self._points))
        g1 = sum(own.given(point, with_coef=True).predictor_variances() for own, point in some)
        return (1 - g1 / count / self._smoother.variance).clip(0, 1)

    @cached_property
    def standardised(self) -> np.ndarray:
        found, sd = self._residual_scale(self._smoother, self._point)
        return (self._areas.y - found.predictor(found.mean)) / sd

    def random_effects(self) -> dict[str, pd.DataFrame]:
        keys = self._areas.effects.keys
        return effect_tables(self._areas.problem, self._effects, lambda at: key_index(keys[at]))

    def effects_at(self, frame: pd.DataFrame) -> np.ndarray:
        effects, problem = self._areas.effects, self._areas.problem
        for name, timeline in effects.timelines.items():
            steps = timeline.steps(frame[name]) if name in frame else np.empty(0)
            if (beyond := (steps < 0) | (steps >= timeline.count)).any():
                raise InputError(
                    f"exog has times that the fit lacks: {listing(frame[name][beyond].unique())}. "
                    "To forecast them, add their rows to the data with no direct estimate."
                )
        total, keys = np.zeros(len(frame)), iter(effects.keys)
        parts = effects.chains, problem.terms, problem.by_term(self._effects[0])
        for chain, term, effect in zip(*parts, strict=True):
            for grouping, codes in zip(term.groupings, keys, strict=False):
                if set(codes.columns) <= set(frame.columns):
                    own = np.append(effect[grouping.groups], 0)[CodeMatcher(codes).match(frame)[-1]]
                    for encoder in chain.encoders:
                        if grouping.covariate in encoder.names:
                            at = encoder.names.index(grouping.covariate)
                            own *= encoder.encode(frame, "exog")[0][:, at]
                    total += own
        return total

    def mean_squared_error(self, sums: sparse.csr_array | None = None) -> np.ndarray:
        return self._mse if sums is None else self._second_order.mean_squared_error(sums)

    def posterior(self, alpha: float, seed: int) -> np.ndarray:
        runs = row_blocks((len(self.fitted), len(self._points)))
        blocks = (self._stored(rows, slice(None)) for rows in runs)
        return prediction.from_draws(self._areas, blocks, alpha)

    def draws(self, rng: np.random.Generator, numbers: range) -> np.ndarray:
        """An EBLUP's errors are correlated as at known parameters, but for what its MSE adds."""
        if not isinstance(self._record, PointRecord):
            return self._stored(slice(None), slice(numbers.start, numbers.stop))
        found, size = self._smoother.given(self._point), self._smoother.model.size
        loadings, known = self._smoother.loadings(found), found.predictor_variances()
        scale = np.sqrt(self._mse / np.maximum(known, self._mse))
        draws = rng.standard_normal((len(known), len(numbers)))
        draws *= np.sqrt(np.maximum(self._mse - known, 0))[:, None]
        for run in np.array_split(draws, size * len(numbers) // _VALUES_AT_ONCE + 1, axis=1):
            noise = rng.standard_normal((run.shape[1], size))
            run += scale[:, None] * (loadings @ found.deviations(noise).T)
        draws += self._areas.transform.within_limits(self.fitted)[:, None]
        return draws

    def replicates(self, rng: np.random.Generator, count: int) -> Iterator[np.ndarray]:
        sampled, variance = self._areas.sampled, self._variance[:, None]
        repeats = -(-count // min(_POINTS, len(self._points)))
        for smoother, point in self._some_draws(_POINTS):
            found, sd = self._residual_scale(smoother, point)
            observed = (self._areas.y - found.predictor(found.mean)) / sd
            y = smoother.effects(point, rng.standard_normal((repeats, smoother.model.size)))
            y[sampled] += np.sqrt(variance[sampled]) * rng.standard_normal(y[sampled].shape)
            for residual in (y - smoother.smooth(found, y / variance)).T:
                yield np.array([observed, residual / sd])[:, sampled]

    @property
    def evidence(self) -> list[Evidence]:
        problem, own = self._areas.problem, self._variance[self._areas.sampled]
        residual, widest = least_squares(problem)[0], np.maximum(own, self._areas.widest_variance)
        return [
            Evidence(residual, residual, each, problem.x, regress=partial(self._regress, each))
            for each in ([own] if np.allclose(widest, own, atol=0) else [own, widest])
        ]

    @property
    def may_have_outliers(self) -> bool:
        z = self.standardised[self._areas.sampled]
        return len(z) <= _FEW_AREAS or np.abs(z).max() > -special.ndtri(FLAG_LEVEL / 2 / len(z))

    @property
    def overdispersion(self) -> str | None:
        areas, given = self._areas, (self._smoother, self._point)
        found = self._residual_scale(
            *next(self._some_draws(1)) if areas.problem.has_tails else given
        )[0]
        # y'Py, with the regression taken off y to spare rounding
        problem, sampled = areas.problem, areas.sampled
        gap = ((areas.y - found.predictor(found.mean)) / self._variance)[sampled]
        squares, freedom = gap @ least_squares(problem)[0], len(gap) - problem.x.shape[1]
        return unexplained_variation(squares, freedom, problem, areas.columns.area)

    @cached_property
    def _effects(self) -> np.ndarray:
        return effect_moments(self._areas.problem, self._record, 0)

    @cached_property
    def _second_order(self) -> SecondOrder:
        assert isinstance(self._record, PointRecord)
        return SecondOrder(self._smoother, self._record)

    @cached_property
    def _mse(self) -> np.ndarray:
        return self._second_order.mean_squared_error()

    def _stored(self, rows: slice, numbers: slice) -> np.ndarray:
        """Some posterior draws of some areas."""
        areas, effect = self._areas, self._record.effect
        assert effect is not None
        incidence = self._smoother.incidence[rows]
        groups = np.unique(incidence.indices)
        draws = incidence[:, groups] @ effect.reshape(len(self._coef), -1)[numbers].T[groups]
        draws += areas.x[rows] @ self._coef[numbers].T
        centre = self.fitted[rows]
        draws += (areas.offset[rows] + areas.transform.within_limits(centre) - centre)[:, None]
        return draws

    def _some_draws(self, count: int) -> Iterator[tuple[Smoother, np.ndarray]]:
        """Evenly spaced points, each with the model that is normal given a draw of any tails."""
        whole, count = self._smoother.problem, min(count, len(self._points))
        rng = np.random.default_rng(0)
        for at in np.arange(count) * len(self._points) // count:
            smoother, point = self._smoother, self._points[at]
            terms: list[Any] = list(whole.terms)
            for number, theta in enumerate(whole.split(point)[0]):
                if student := student_of(term := terms[number]):
                    effect = np.asarray(self._record.effect).reshape(len(self._points), -1)[at]
                    own = whole.by_term(effect)[number][term.groupings[0].groups]
                    terms[number] = replace(term, structure=student.given(own, theta, rng))
            yield (
                Smoother(replace(whole, terms=tuple(terms))) if whole.has_tails else smoother,
                point,
            )

    def _residual_scale(
        self, smoother: Smoother, point: np.ndarray
    ) -> tuple[Conditional, np.ndarray]:
        """The fit at a point, and the sd of each residual; infinity for one that must be zero."""
        found = smoother.model.given(point, smoother.sites(self._variance))
        kept = 1 - found.predictor_variances() / self._variance
        return found, np.sqrt(self._variance * np.where(kept > 1e-10, kept, np.inf))

    def _regress(
        self, noise: np.ndarray, used: np.ndarray, checked: np.ndarray, variances: np.ndarray
    ) -> Regressions:
        """See `Evidence`. The sds keep their proportions, and other parameters their values."""
        smoother, rows = self._smoother, np.flatnonzero(self._areas.sampled)
        variance, point = self._variance.copy(), smoother.off_boundary(self._point)
        variance[rows] = np.where(used, noise, np.inf)
        sites, rows = smoother.sites(variance), rows[checked]
        whole, (residual, spread) = (
            np.empty(len(variances)),
            np.ones((2, len(variances), len(rows))),
        )
        for at, ratio in enumerate(variances / np.sum(point[smoother.is_sd] ** 2)):
            found = smoother.model.given(point * np.where(smoother.is_sd, np.sqrt(ratio), 1), sites)
            whole[at] = found.log_integral
            if np.isfinite(whole[at]):
                residual[at] = (self._areas.y - found.predictor(found.mean))[rows]
                spread[at] = found.predictor_variances()[rows].clip(min=0)
        return Regressions.left_out(whole, residual, spread, noise[checked], used[checked])
