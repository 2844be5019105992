"""Gives each of a fit's draws its way back to the outcome's own scale.

Under "ordered" that way is unknown. Each draw simulates the survey's own rows, with their
covariates, effects and weights, and sends each quantile of that replicate to the same quantile of
the observed outcomes. For independent rows this is the Bayesian bootstrap of the quantile function.
A draw whose level is too high has a replicate that is as much too high, so the level's uncertainty
counts once. Clusters enter through their effects, and a census may differ from the survey in its
covariates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from saeglm.core.way_back import Ranked, WayBack
from saeglm.engines.records import Draws, PointRecord, Record
from saeglm.engines.registry import choose_method
from saeglm.engines.transform_path import move
from saeglm.formula.design import Design
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.replicates import tally
from saeglm.kernels.threads import run_tasks
from saeglm.prediction.residual_scales import group_sds

_BINS, _KNOTS, _ROWS_AT_ONCE = 1024, 129, 8192
# On the model's scale, this many of the survey's sds hold everyone to speak of.
_REACH = 10.0
# The map at the estimates averages this many simulated rows, or all these draws.
_POOLED_ROWS, _MOST_POOLED = 4_000_000, 4000


@dataclass(frozen=True, eq=False)
class Retransformer:
    """The maps of one fit."""

    design: Design
    record: Record

    def __call__(self, draws: Draws, key: int, fixed: bool = False) -> tuple[Draws, WayBack]:
        """The draws to predict with, and their map. `key` decides its noise.

        With `fixed`, all the draws of a point fit share the map at its estimates.
        """
        design, count = self.design, len(draws.coef)
        if design.path is not None and not fixed:
            return move(design.path, design.problem, draws)
        if design.response.undone.name != "ordered":
            return draws, WayBack(design.response.undone, count)
        if fixed:
            return draws, self._at_estimates.take(np.zeros(count, int))
        return draws, self._ranked(self._histograms(draws, key))

    @cached_property
    def _span(self) -> tuple[float, float]:
        z = self.design.problem.y
        return z.mean() - _REACH * z.std(), z.mean() + _REACH * z.std()

    @cached_property
    def _at_estimates(self) -> Ranked:
        problem, record = self.design.problem, self.record
        assert isinstance(record, PointRecord)
        count = 2 * int(np.clip(_POOLED_ROWS // len(problem.y), WIDTH, _MOST_POOLED) // 2)
        draws = choose_method(record.method, problem).uncertainty(problem, record).naive(count, 0)
        each = self._ranked(self._histograms(draws, 0))
        return replace(each, count=1, knots=each.knots.mean(axis=0, keepdims=True))

    @cached_property
    def _weight(self) -> np.ndarray:
        weight = self.design.survey_weight
        weight = np.ones_like(self.design.outcomes) if weight is None else weight
        return weight / weight.sum()

    def _histograms(self, draws: Draws, key: int) -> np.ndarray:
        """(D, bins): the weighted distribution of each draw's replicate over the span."""
        problem, count, (low, high) = self.design.problem, len(draws.coef), self._span
        padded = np.arange(count + -count % WIDTH).clip(max=count - 1)
        histograms = np.zeros((len(padded), _BINS))
        sds, scaled = group_sds(problem, draws), problem.scale_groups
        sd_row = scaled.rows if scaled else np.zeros(len(problem.y), int)
        for start in range(0, len(problem.y), _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(problem.y)))
            # Each part has a table by draw, each row's place in it, and what multiplies that.
            parts: list[tuple] = [(np.full((1, count), -low), 0, 1.0)]
            parts += [(c[None], 0, x) for c, x in zip(draws.coef.T, problem.x[rows].T, strict=True)]
            for term, grouping in problem.last_groupings:
                groups, at = np.unique(grouping.first + grouping.rows[rows], return_inverse=True)
                values = np.broadcast_to(grouping.values, problem.y.shape)[rows]
                parts.append((draws.effects(term, groups), at, values))
            tables, places, factors = zip(*parts, (sds, sd_row[rows], 1.0), strict=True)
            entry = np.column_stack(np.broadcast_arrays(*places))
            entry += np.cumsum([0, *map(len, tables[:-1])])
            factor = np.column_stack(np.broadcast_arrays(*factors)) * (_BINS / (high - low))
            table = np.vstack(tables).take(padded, axis=1)
            work = partial(tally, key, rows, self._weight[rows], entry, factor, table)
            run_tasks(partial(work, histogram=histograms), range(0, len(padded), WIDTH))
        return histograms[:count]

    def _ranked(self, histograms: np.ndarray) -> Ranked:
        rows, edges = len(self._weight), np.linspace(*self._span, _BINS + 1)[1:]
        shares = special.ndtr(special.ndtri(0.5 / rows) * np.linspace(1, -1, _KNOTS))
        knots = np.array([np.interp(shares, row.cumsum(), edges) for row in histograms])
        # The k-th of n values has k / (n + 1) of its distribution below it. Without this, the
        # survey's largest outcome would count half as much again, and raise every mean.
        size = 1 / (self._weight @ self._weight)
        scores = special.ndtri((shares * size + 0.5) / (size + 1))
        # Beyond the replicate's ends, the line through the outer eighth of its knots goes on.
        ends, inner = np.array([0, -1]), np.array([_KNOTS // 8, -1 - _KNOTS // 8])
        slopes = (knots[:, ends] - knots[:, inner]).mean(axis=0) / (scores[ends] - scores[inner])
        wider = np.r_[0, np.arange(_KNOTS), -1]
        beyond = 2 * _REACH * np.r_[-1, np.zeros(_KNOTS), 1]
        own = scores[wider] + beyond, knots[:, wider] + beyond * slopes[1 * (beyond > 0)]
        return Ranked(self.design.response.undone, len(knots), *own)
