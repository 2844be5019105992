"""The `Uncertainty` of a nested engine's point fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeglm.core.problem import Problem
from saeglm.engines.nested.bootstrap import Bootstrap, bootstrap, by_quadrature, foreseen
from saeglm.engines.nested.fit_draws import AtMode, exact_draws, step_draws
from saeglm.engines.nested.normal_draws import normal_draws
from saeglm.engines.records import Draws, PointRecord


@dataclass(frozen=True, eq=False)
class NestedUncertainty:
    """Its plausible variances are those of a parametric bootstrap."""

    problem: Problem
    record: PointRecord
    intervals = ("calibrated", "bootstrap", "naive")

    @property
    def columns(self) -> int:
        return len(self.record.coef) + len(self.record.effect)

    def at_estimates(self, count: int) -> Draws:
        return AtMode.of(self.problem, self.record, count)

    def skewed(self, count: int, seed: int) -> Draws | None:
        return self._exact(np.tile(self.record.coef, (count, 1)), seed)

    def averaged(self, count: int, seed: int) -> Draws:
        normal = normal_draws(self.problem, self.record, count, seed)
        return replace(normal, coef=np.tile(self.record.coef, (count, 1)))

    def steps(self, column: np.ndarray, step: float, seed: int) -> Draws:
        return step_draws(self.problem, self.record, column, step, seed)

    def naive(self, count: int, seed: int) -> Draws:
        normal = normal_draws(self.problem, self.record, count, seed)
        return self._exact(normal.coef, seed) or normal

    def foreseen(self, seed: int) -> Bootstrap | None:
        is_costly = by_quadrature(self.problem, self.record)
        return foreseen(self.problem, self.record, seed) if is_costly else None

    def plausible(self, replicates: int, seed: int, progress: bool | None) -> Bootstrap:
        return bootstrap(self.problem, self.record, replicates, seed, progress)

    def _exact(self, coef: np.ndarray, seed: int) -> Draws | None:
        # Where one node will not do, the posterior is skewed and its mode is a poor summary.
        if self.record.nodes.max() == 1 or self.problem.family.is_normal:
            return None
        return exact_draws(self.problem, self.record, coef, seed)
