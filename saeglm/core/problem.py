"""The arrays that `design` builds and the engines consume. Private.

Shapes use n for rows, p for coefficients, L for groupings and G for the groups of all levels.
Every array is C-contiguous float64 or int64.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saeglm.core.families import Family
from saeglm.core.priors import _VariancePrior


@dataclass(frozen=True, eq=False)
class Tree:
    """Nested groups, numbered level by level from the top, and the rows in the last level.

    Within a level, groups are in the order of their parents and then of their own sorted codes;
    rows are in the order of their groups. So every group owns one run of children and of rows,
    and the numbering does not depend on the order of the user's table.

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


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked model: ``link(mean) = x @ coef + offset + the effects of the row's groups``.

    Attributes
    ----------
    y : (n,) float
        Successes, counts, or the response as the formula writes it.
    trials : (n,) float
        Binomial trials; ones in the other families.
    offset : (n,) float
        The sum of all offsets and the log of the exposure.
    weight : (n,) float
        Each row's survey weight, conditional on its group; ones without weights.
    x : (n, p) float
        The user's design matrix times `basis`, so that ``x.T @ x / n`` is the identity.
    basis : (p, p) float
        Upper triangular. The user's coefficients are ``basis @ coef``.
    """

    family: Family
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    weight: np.ndarray
    x: np.ndarray
    basis: np.ndarray
    tree: Tree

    @cached_property
    def is_weighted(self) -> bool:
        """Whether any survey weight differs from one."""
        return bool(np.any(self.weight != 1) or np.any(self.tree.weight != 1))

    @cached_property
    def total_weight(self) -> np.ndarray:
        """(n,): the product of a row's weight and those of its groups."""
        return self.weight * self.tree.weight[self.tree.row_groups].prod(axis=0)


@dataclass(frozen=True, eq=False)
class Priors:
    """The priors of a `Problem`, on its internal coefficients.

    Attributes
    ----------
    variances : tuple
        One prior a grouping, and then one for the residual variance if the family has it.
    coef_precision : (p, p) float
    coef_shift : (p,) float
        The log prior of the coefficients b is ``coef_shift @ b - b @ coef_precision @ b / 2``.
        Both are zero for the flat prior.
    """

    variances: tuple[_VariancePrior, ...]
    coef_precision: np.ndarray
    coef_shift: np.ndarray

    def coef_log_density(self, coef: np.ndarray) -> np.ndarray:
        """The log prior, up to a constant, of each row of `coef`."""
        return coef @ self.coef_shift - ((coef @ self.coef_precision) * coef).sum(axis=-1) / 2

    def sd_log_density(self, sd: np.ndarray) -> np.ndarray:
        """The log prior, up to a constant, of each row of standard deviations."""
        return np.sum([p._log_density(sd[..., i]) for i, p in enumerate(self.variances)], axis=0)
