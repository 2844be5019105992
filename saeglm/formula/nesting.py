"""Finds whether groupings lie one within another, and numbers their groups."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from saeglm.core.terms.nested import Nested, Tree
from saeglm.tables.keys import number_keys


def nest(groups: Sequence[tuple[str, ...]], frame: pd.DataFrame) -> tuple[str, ...] | None:
    """The columns from the top down, if the groupings form one chain with a column a level.

    `groups` holds, for each random intercept, the columns that identify a group.
    """

    @cache
    def count(columns: tuple[str, ...]) -> int:
        return len(number_keys(frame, columns)[1])

    ordered = sorted({frozenset(group): group for group in groups}.values(), key=len)
    if not all(set(ordered[i]) < set(ordered[i + 1]) for i in range(len(ordered) - 1)):
        ordered.sort(key=count)
    names: list[str] = []
    for group in ordered:
        new = [name for name in group if name not in names]
        if len(new) != 1 or not (set(names) <= set(group) or count(group) == count((*names, *new))):
            return None
        names += new
    return tuple(names)


def tree_of(
    names: tuple[str, ...], levels: np.ndarray, top: int, weight: np.ndarray | None
) -> Tree:
    """The tree with `top` groups in its first level, from (L, n) each row's groups."""
    level_start = np.cumsum([0, top, *(levels[1:].max(axis=1) + 1)])
    parent = np.full(level_start[-1], -1, dtype=np.int64)
    for level in range(1, len(names)):
        parent[level_start[level] + levels[level]] = level_start[level - 1] + levels[level - 1]
    weight = np.ones(len(parent)) if weight is None else weight
    return Tree(names, level_start, parent, level_start[-2] + levels[-1], weight)


def nested_term(names: tuple[str, ...], levels: np.ndarray, weight: np.ndarray | None) -> Nested:
    """The term of independent groups, each of which has rows."""
    return Nested(tree_of(names, levels, levels[0].max() + 1, weight))


def run_starts(groups: np.ndarray) -> np.ndarray:
    """The first row of each group, for rows in the order of their groups."""
    return np.flatnonzero(np.diff(groups, prepend=-1))


def subdivide(parent: np.ndarray, rank: np.ndarray, count: int) -> np.ndarray:
    """Number the (parent, code) pairs that occur, in sorted order."""
    return pd.factorize(parent * count + rank, sort=True)[0].astype(np.int64)


def compact(groups: np.ndarray) -> np.ndarray:
    """Groups numbered in the same order, without those that do not occur."""
    return (np.bincount(groups) > 0).cumsum()[groups] - 1


def count_groups(groups: np.ndarray) -> int:
    """How many of the groups have rows."""
    return int(np.count_nonzero(np.bincount(groups)))


def lie_within(inner: np.ndarray | None, outer: np.ndarray | None) -> bool:
    """Whether both are known, and the rows of each `inner` unit share one `outer` unit."""
    if inner is None or outer is None:
        return False
    last = np.empty(inner.max() + 1, outer.dtype)
    last[inner] = outer
    return bool((last[inner] == outer).all())
