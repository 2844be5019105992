"""The draws through which a nested engine's record is used for prediction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from saeglm.core.problem import Problem
from saeglm.engines.nested import inna_published
from saeglm.engines.nested.elimination import expand
from saeglm.engines.nested.exact_effects import posterior_draws
from saeglm.engines.nested.normal_draws import NormalDraws
from saeglm.engines.records import Draws, PointRecord, PosteriorRecord, Record


def record_draws(problem: Problem, record: Record, seed: int) -> Draws:
    """See `Method.draws`."""
    if isinstance(record, PointRecord):
        return AtMode.of(problem, record, 1)
    return (posterior_draws if record.exact else inna_published.draws)(problem, record, seed)


@dataclass(frozen=True, eq=False)
class AtMode:
    """`Draws` that all stand at a record's estimates, or as far from them as `offsets` say."""

    coef: np.ndarray
    theta: np.ndarray
    total: np.ndarray
    offsets: Draws | None = None

    @classmethod
    def of(cls, problem: Problem, record: PointRecord, count: int) -> AtMode:
        coef, theta = (np.tile(part, (count, 1)) for part in (record.coef, record.theta))
        return cls(coef, theta, problem.tree.totals(record.effect))

    def effects(self, term: int, groups: np.ndarray) -> np.ndarray:
        if self.offsets is None:
            return self.total[groups, None].repeat(len(self.coef), axis=1)
        return self.total[groups, None] + self.offsets.effects(term, groups)


def exact_draws(problem: Problem, record: PointRecord, coef: np.ndarray, seed: int) -> Draws:
    """The effects' true posterior at the record's variances and at each row of `coef`."""
    theta = np.tile(record.theta, (1, len(coef), 1))
    return posterior_draws(problem, PosteriorRecord(record.method, coef[None], theta), seed)


def step_draws(
    problem: Problem, record: PointRecord, column: np.ndarray, step: float, seed: int
) -> Draws:
    """Draw d stands `step` from the estimates, along ``column[d]`` of a root of their covariance.

    There is a column for each coefficient and each group. If `column` has fewer, distant groups
    share one, with random signs.
    """
    width, top = len(record.coef), problem.terms[0].ancestors(np.arange(len(record.effect)), 0)
    steps = step * (column[:, None] == np.arange(width)) @ np.linalg.cholesky(record.coef_cov).T
    own_column = width + top.argsort(kind="stable").argsort() % (column.max() + 1 - width)
    size = step * np.random.default_rng(seed).choice([-1.0, 1.0], len(top))
    # With no score, the working model's draws are the deviations from its mode.
    model = expand(problem, record.coef, record.effect)
    model = replace(model, leaves=model.leaves._replace(score=0 * model.leaves.score))
    mode = AtMode.of(problem, record, len(column))
    noise = partial(_unit_steps, own_column, size, column)
    offsets = NormalDraws(replace(model, coef=0 * record.coef), steps, mode.theta, noise)
    return replace(mode, coef=mode.coef + steps, offsets=offsets)


def _unit_steps(
    own_column: np.ndarray,
    size: np.ndarray,
    column: np.ndarray,
    groups: np.ndarray,
    first: int,
    count: int,
) -> np.ndarray:
    return size[groups, None] * (own_column[groups, None] == column[first : first + count])
