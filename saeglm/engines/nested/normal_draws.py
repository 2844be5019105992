"""Draws of the effects from a working model: for the point fits and for the published INNA."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from saeglm.core.problem import Problem
from saeglm.core.terms.nested import Tree
from saeglm.engines.nested.elimination import WorkingModel, expand
from saeglm.engines.records import PointRecord
from saeglm.kernels.normal_table import normal_table
from saeglm.kernels.threads import run_tasks

Noise = Callable[[np.ndarray, int, int], np.ndarray]

_ENTRIES_PER_TASK = 1 << 17


@dataclass(frozen=True, eq=False)
class NormalDraws:
    """`Draws` whose effects are normal given each draw's own coefficients and variances.

    Attributes
    ----------
    model : WorkingModel
        At unit residual variance, if the family has one.
    coef : (D, p) float
    theta : (D, k) float
    noise : callable
        ``noise(groups, first, count)`` gives the groups' standardised deviations from their
        conditional means, in `count` draws from the draw `first` on.
    """

    model: WorkingModel
    coef: np.ndarray
    theta: np.ndarray
    noise: Noise

    def effects(self, term: int, groups: np.ndarray) -> np.ndarray:
        """(len(groups), D): each group's own effect plus those of its ancestors."""
        tree, result = self.model.tree, np.empty((len(groups), len(self.coef)))
        if not len(groups):
            return result
        forest = _forest(tree, groups)
        depth = tree.level_start.searchsorted(groups.max(), "right")
        wanted = np.concatenate(forest[:depth]).searchsorted(groups)
        width = 16 * max(1, _ENTRIES_PER_TASK // (16 * len(forest[-1])))

        def fill(first: int) -> None:
            draws = slice(first, first + width)
            result[:, draws] = self._draw(forest, depth, draws)[wanted]

        run_tasks(fill, range(0, len(self.coef), width))
        return result

    def _draw(self, forest: list[np.ndarray], depth: int, draws: slice) -> np.ndarray:
        """The total effects of the first `depth` levels of `forest`."""
        tree, variance = self.model.tree, self.theta[draws].T ** 2
        if (variance == variance[:, :1]).all():
            variance = variance[:, :1]
        parents = [forest[i].searchsorted(tree.parent[below]) for i, below in enumerate(forest[1:])]

        # Given the coefficients the tree has no border, and each message is two numbers a draw.
        leaves = forest[-1] - tree.level_start[-2]
        information, score, centre = (part[leaves] for part in self.model.leaves)
        information, step = information[:, None], self.coef[draws] - self.model.coef
        score = score[:, None] - information * (centre @ step.T)
        if len(variance) > tree.depth:
            information, score = information / variance[tree.depth], score / variance[tree.depth]
        conditionals = []
        for level in reversed(range(tree.depth)):
            retained = 1 / (1 + variance[level] * information)
            conditionals.append((retained, score))
            if level:
                factor = tree.weight[forest[level], None] * retained
                starts = parents[level - 1].searchsorted(np.arange(len(forest[level - 1])))
                information = np.add.reduceat(factor * information, starts)
                score = np.add.reduceat(factor * score, starts)

        totals: list[np.ndarray] = []
        for level in range(depth):
            retained, score = conditionals.pop()
            spread = variance[level] * retained
            noise = self.noise(forest[level], draws.start, len(step))
            total = spread * score + np.sqrt(spread) * noise
            if level:
                total += retained * totals[-1][parents[level - 1]]
            totals.append(total)
        return np.concatenate(totals)


def keyed_noise(rng: np.random.Generator, paired: bool = False) -> Noise:
    """Standard normal `Noise`, with opposite signs in draws 2k and 2k + 1 if `paired`."""
    return partial(_paired_table if paired else normal_table, int(rng.integers(2**63)))


def paired_normals(rng: np.random.Generator, count: int, width: int) -> np.ndarray:
    """(count, width): standard normal rows, each even one followed by its negative."""
    return _antithetic(rng.standard_normal(((count + 1) // 2, width)).T).T[:count].copy()


def _paired_table(key: int, groups: np.ndarray, first: int, count: int) -> np.ndarray:
    return _antithetic(normal_table(key, groups, first // 2, (count + 1) // 2))[:, :count]


def _antithetic(noise: np.ndarray) -> np.ndarray:
    """Each column of `noise` followed by its negative."""
    pairs = np.empty((len(noise), 2 * noise.shape[1]))
    pairs[:, ::2], pairs[:, 1::2] = noise, -noise
    return pairs


def normal_draws(problem: Problem, record: PointRecord, count: int, seed: int) -> NormalDraws:
    """Draws from the normal approximation of a point fit, in pairs that average to its mode."""
    rng = np.random.default_rng(seed)
    noise = paired_normals(rng, count, len(record.coef))
    coef = record.coef + noise @ np.linalg.cholesky(record.coef_cov).T
    model, theta = expand(problem, record.coef, record.effect), np.tile(record.theta, (count, 1))
    return NormalDraws(model, coef, theta, keyed_noise(rng, paired=True))


def _forest(tree: Tree, groups: np.ndarray) -> list[np.ndarray]:
    """By level, in order, all the groups that share a top group with one of `groups`."""
    tops = groups
    for _ in range(tree.depth - 1):
        tops = np.where(tree.parent[tops] < 0, tops, tree.parent[tops])
    forest = [np.unique(tops)]
    for _ in range(tree.depth - 1):
        start, stop = (end[forest[-1]] for end in tree.members)
        counts = stop - start
        forest.append((stop - counts.cumsum()).repeat(counts) + np.arange(counts.sum()))
    return forest
