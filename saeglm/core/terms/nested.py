"""Independent normal intercepts for groupings that lie each within the one before."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from saeglm.core.priors import Parameter
from saeglm.core.terms.base import Grouping
from saeglm.core.terms.blocks import Block, Loading, Power


@dataclass(frozen=True, eq=False)
class Tree:
    """Nested groups, numbered level by level from the top, and the rows in the last level.

    Within a level, groups are in the order of their parents and then of their own sorted codes;
    rows are in the order of their groups. So every group owns one run of children and of rows,
    and the numbering does not depend on the order of the user's table. In a model of several terms
    the rows follow one tree only, and `members` and `bounds` mean nothing for the others.

    Attributes
    ----------
    names : tuple of str
        The groupings, from the top down.
    level_start : (L + 1,) int
        Level l holds the groups ``level_start[l]:level_start[l + 1]``.
    parent : (G,) int
        Each group's parent, or -1 at the top.
    leaf : (n,) int
        Each row's group in the last level.
    weight : (G,) float
        Each group's survey weight, conditional on its parent; ones without weights.
    """

    names: tuple[str, ...]
    level_start: np.ndarray
    parent: np.ndarray
    leaf: np.ndarray
    weight: np.ndarray

    @property
    def depth(self) -> int:
        """The number of groupings."""
        return len(self.names)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of groups in each level."""
        return np.diff(self.level_start)

    def level(self, level: int) -> slice:
        """The groups of one level."""
        return slice(int(self.level_start[level]), int(self.level_start[level + 1]))

    @cached_property
    def row_groups(self) -> np.ndarray:
        """(L, n): each row's group in every level."""
        groups = [self.leaf]
        for _ in range(self.depth - 1):
            groups.append(self.parent[groups[-1]])
        return np.array(groups[::-1])

    @cached_property
    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """(start, stop), each (G,): a group's run of children, or of rows in the last level."""
        first_leaf = self.level_start[-2]
        upper, leaves = np.arange(first_leaf), np.arange(first_leaf, self.level_start[-1])
        start, stop = (
            np.concatenate([self.parent.searchsorted(upper, s), self.leaf.searchsorted(leaves, s)])
            for s in ("left", "right")
        )
        return start, stop

    @cached_property
    def parents(self) -> list[np.ndarray]:
        """By level, each group's parent counted from the start of the level above."""
        above = [0, *self.level_start]
        return [self.parent[self.level(level)] - above[level] for level in range(self.depth)]

    @cached_property
    def bounds(self) -> list[np.ndarray]:
        """By level: its i-th group has the members ``bounds[i]:bounds[i + 1]`` of the next."""
        owners = [*self.parents[1:], self.leaf - self.level_start[-2]]
        return [
            own.searchsorted(np.arange(n + 1)) for own, n in zip(owners, self.sizes, strict=True)
        ]

    @cached_property
    def reach(self) -> np.ndarray:
        """(G,): the product of a group's weight and those of its ancestors."""
        reach = self.weight.copy()
        for level in range(1, self.depth):
            reach[self.level(level)] *= reach[self.parent[self.level(level)]]
        return reach

    def totals(self, effect: np.ndarray) -> np.ndarray:
        """(G, ...): each group's own `effect` plus those of its ancestors."""
        total = effect.copy()
        for groups in map(self.level, range(1, self.depth)):
            total[groups] += total[self.parent[groups]]
        return total


@dataclass(frozen=True, eq=False)
class Nested:
    """The `Term` ``ward/household``, with one standard deviation for each grouping."""

    tree: Tree

    @property
    def label(self) -> str:
        return "/".join(self.tree.names)

    @cached_property
    def groupings(self) -> list[Grouping]:
        tree, found = self.tree, []
        for level, (name, rows) in enumerate(zip(tree.names, tree.row_groups, strict=True)):
            own = tree.level(level)
            weights = tree.weight[own], tree.reach[own]
            found.append(Grouping(name, own.start, len(weights[0]), rows - own.start, *weights))
        return found

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter(name) for name in self.tree.names]

    @property
    def size(self) -> int:
        return len(self.tree.parent)

    @property
    def row_weight(self) -> np.ndarray:
        return self.tree.weight[self.tree.row_groups].prod(axis=0)

    @property
    def blocks(self) -> list[Block]:
        return chain_blocks(self.tree, 0)

    @property
    def facts(self) -> dict[str, int]:
        return {}

    def ancestors(self, groups: np.ndarray, level: int) -> np.ndarray:
        tree = self.tree
        for _ in range(tree.depth - 1):
            groups = np.where(groups >= tree.level_start[level + 1], tree.parent[groups], groups)
        return np.where(groups >= tree.level_start[level], groups, -1)

    def at_rows(self, effect: np.ndarray) -> np.ndarray:
        return self.tree.totals(effect)[self.tree.leaf]

    def unseen(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, tree=replace(self.tree, leaf=self.tree.leaf[rows]))

    def reweighted(self, weight: np.ndarray) -> Self:
        return replace(self, tree=replace(self.tree, weight=weight))


def chain_blocks(tree: Tree, top_sd: int) -> list[Block]:
    """Independent effects for each level, whose sds are the parameters from `top_sd` on."""
    return [
        Block(size, [Loading(at, (Power(top_sd + at),))], weight=tree.reach[tree.level(at)])
        for at, size in enumerate(tree.sizes.tolist())
    ]
