"""Equations 4, 15 and 16 of Farrell, MacGibbon and Tomberlin (2002), for any domains. Private."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from saeglm.core.problem import Problem, Tree
from saeglm.engines.nested.elimination import expand, total_effects
from saeglm.engines.nested.normal_draws import NormalDraws
from saeglm.engines.records import Draws, PointRecord
from saeglm.population.cells import ancestors
from saeglm.prediction.domain_draws import DomainDraws, Predict

_TRIAL_DRAWS = 4
# The step of a difference quotient, in posterior standard deviations.
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class AtMode:
    """`Draws` that all stand at a record's estimates, or as far from them as `offsets` say."""

    coef: np.ndarray
    sd: np.ndarray
    total: np.ndarray
    offsets: Draws | None = None

    @classmethod
    def of(cls, tree: Tree, record: PointRecord, count: int) -> AtMode:
        coef, sd = (np.tile(part, (count, 1)) for part in (record.coef, record.sd))
        return cls(coef, sd, total_effects(tree, record.effect))

    def effects(self, groups: np.ndarray) -> np.ndarray:
        if self.offsets is None:
            return self.total[groups, None].repeat(len(self.coef), axis=1)
        return self.total[groups, None] + self.offsets.effects(groups)


def plug_in(problem: Problem, record: PointRecord, predict: Predict, most: int) -> DomainDraws:
    """Predict at the estimates, with the effects of unsampled groups integrated over.

    That is exact, unless the population is itself simulated. Then it takes `most` draws.
    """
    point = predict(AtMode.of(problem.tree, record, _TRIAL_DRAWS), integrate=True)
    if np.allclose(point.mean, point.mean[:, :1], rtol=1e-13, atol=0):
        return point
    return predict(AtMode.of(problem.tree, record, most), integrate=True)


def naive_variance(
    problem: Problem,
    record: PointRecord,
    predict: Predict,
    point: DomainDraws,
    count: int,
    seed: int,
) -> np.ndarray:
    """(K,): the delta method's variance, plus that of the unobserved outcomes and new effects."""
    known = predict(AtMode.of(problem.tree, record, count))
    unobserved = (known.mean - known.mean[:, :1]).var(axis=1) + known.variance.mean(axis=1)
    del known
    return unobserved + _delta_variance(problem, record, predict, point, count, seed)


def _delta_variance(
    problem: Problem,
    record: PointRecord,
    predict: Predict,
    point: DomainDraws,
    most: int,
    seed: int,
) -> np.ndarray:
    """Equation 16: the estimate's squared slopes along the columns of a root of the covariance.

    There is a column for each coefficient and each group, and a draw steps along each. Past `most`
    draws, distant groups share a draw, with random signs. That is still exact for a domain whose
    top groups hold fewer groups than there are draws, and unbiased for any other.
    """
    tree, width = problem.tree, len(record.coef)
    columns = min(width + len(tree.parent), most)
    is_simulated = point.mean.shape[1] == most
    column = np.arange(most if is_simulated else columns) % columns
    steps = _STEP * (column[:, None] == np.arange(width)) @ np.linalg.cholesky(record.coef_cov).T

    top = ancestors(tree, np.arange(len(tree.parent)), 0)
    own_column = width + top.argsort(kind="stable").argsort() % (columns - width)
    size = _STEP * np.random.default_rng(seed).choice([-1.0, 1.0], len(top))

    # With no score, the working model's draws are the deviations from its mode.
    model, mode = expand(problem, record.coef, record.effect), AtMode.of(tree, record, len(column))
    model = replace(model, leaves=model.leaves._replace(score=0 * model.leaves.score))
    noise = partial(_unit_steps, own_column, size, column)
    offsets = NormalDraws(replace(model, coef=0 * record.coef), steps, mode.sd, noise)
    moved = predict(replace(mode, coef=mode.coef + steps, offsets=offsets), integrate=True).mean
    moved -= point.mean if is_simulated else point.mean[:, :1]
    return moved**2 @ (1 / np.bincount(column)[column]) / _STEP**2


def _unit_steps(
    own_column: np.ndarray,
    size: np.ndarray,
    column: np.ndarray,
    groups: np.ndarray,
    first: int,
    count: int,
) -> np.ndarray:
    return size[groups, None] * (own_column[groups, None] == column[first : first + count])
