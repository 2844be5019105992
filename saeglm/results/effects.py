"""The groups' posterior draws, taken a block at a time so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from saeglm.core.problem import Tree
from saeglm.engines.records import Draws

_VALUES_IN_A_BLOCK = 4_000_000


def leaf_blocks(tree: Tree, draw_count: int) -> Iterator[np.ndarray]:
    """The groups of the last level, in runs whose draws take about 32 MB."""
    leaves = tree.level(tree.depth - 1)
    step = max(_VALUES_IN_A_BLOCK // draw_count, 1)
    for start in range(leaves.start, leaves.stop, step):
        yield np.arange(start, min(start + step, leaves.stop))


def effect_moments(tree: Tree, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and standard deviation of each group's own effect."""
    count = len(draws.coef)
    mean, sd = np.empty(len(tree.parent)), np.empty(len(tree.parent))
    for leaves in leaf_blocks(tree, count):
        levels = [leaves]
        for _ in range(tree.depth - 1):
            levels.insert(0, np.unique(tree.parent[levels[0]]))
        groups = np.concatenate(levels)
        effects, top = draws.effects(groups), len(levels[0])
        effects[top:] -= effects[groups.searchsorted(tree.parent[groups[top:]])]
        mean[groups], sd[groups] = effects.mean(axis=1), effects.std(axis=1, ddof=min(1, count - 1))
    return mean, sd
