"""Orders the groupings from the top down, and numbers their groups."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from saeglm.core.terms.nested import Nested, Tree
from saeglm.errors import InputError
from saeglm.tables.codes import rank_codes


def nest(
    groups: tuple[tuple[str, ...], ...], frame: pd.DataFrame
) -> tuple[tuple[str, ...], np.ndarray]:
    """The groupings from the top down, and (L, n) each row's group, numbered within its level.

    `groups` holds, for each random intercept, the columns that identify a group.
    """
    ranks = {name: rank_codes(frame[name]) for name in {n for group in groups for n in group}}

    def number(columns: Iterable[str]) -> np.ndarray:
        numbers = np.zeros(len(frame), dtype=np.int64)
        for name in columns:
            numbers = _subdivide(numbers, *ranks[name])
        return numbers

    ordered = sorted(groups, key=len)
    if not all(set(ordered[i]) < set(ordered[i + 1]) for i in range(len(ordered) - 1)):
        ordered.sort(key=lambda group: number(group).max())
    names: list[str] = []
    levels = [np.zeros(len(frame), dtype=np.int64)]
    for group in ordered:
        new = [name for name in group if name not in names]
        if len(new) > 1:
            raise InputError(
                f"The grouping {':'.join(group)} combines columns that are not groupings "
                f"themselves. For an effect of each, write {'/'.join(group)}; for one effect, "
                "add a column that joins their codes, and group by that."
            )
        if not new:
            raise _crossed(names[-1], ":".join(group))
        levels.append(_subdivide(levels[-1], *ranks[new[0]]))
        if not set(names) <= set(group) and number(group).max() != levels[-1].max():
            raise _crossed(names[-1], new[0])
        names += new
    return tuple(names), np.array(levels[1:])


def nested_term(names: tuple[str, ...], levels: np.ndarray, weight: np.ndarray | None) -> Nested:
    """The term of rows that are in the order of their groups, numbered as `nest` does."""
    level_start = np.concatenate([[0], np.cumsum(levels[:, -1] + 1)])
    parent = np.full(level_start[-1], -1, dtype=np.int64)
    for level in range(1, len(names)):
        parent[level_start[level] + levels[level]] = level_start[level - 1] + levels[level - 1]
    weight = np.ones(len(parent)) if weight is None else weight
    return Nested(Tree(names, level_start, parent, level_start[-2] + levels[-1], weight))


def run_starts(groups: np.ndarray) -> np.ndarray:
    """The first row of each group, for rows in the order of their groups."""
    return np.flatnonzero(np.diff(groups, prepend=-1))


def _subdivide(parent: np.ndarray, rank: np.ndarray, count: int) -> np.ndarray:
    """Number the (parent, code) pairs that occur, in sorted order."""
    return pd.factorize(parent * count + rank, sort=True)[0].astype(np.int64)


def _crossed(upper: str, lower: str) -> InputError:
    return InputError(
        f"The groupings {upper!r} and {lower!r} are crossed in these data: some codes of one "
        "occur under several codes of the other. Crossed groupings are not supported yet. If the "
        "codes only restart within each parent, name the parent first, as in (1 | ward/household)."
    )
