"""The groups' posterior draws, taken a block at a time so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from saeglm.core.problem import Problem
from saeglm.core.terms.base import Grouping
from saeglm.engines.records import Draws, PointRecord, Record
from saeglm.engines.registry import record_draws

_VALUES_IN_A_BLOCK = 4_000_000


def group_blocks(grouping: Grouping, draw_count: int) -> Iterator[np.ndarray]:
    """A grouping's groups, in runs whose draws take about 32 MB."""
    step = max(_VALUES_IN_A_BLOCK // draw_count, 1)
    for start in range(grouping.first, grouping.groups.stop, step):
        yield np.arange(start, min(start + step, grouping.groups.stop))


def effect_moments(problem: Problem, record: Record, seed: int) -> np.ndarray:
    """(2, G): each group's own effect and its error, or their posterior mean and sd."""
    if isinstance(record, PointRecord):
        return np.array([record.effect, record.effect_sd])
    if record.effect is None:
        return drawn_moments(problem, record_draws(problem, record, seed))
    stored = record.effect.reshape(-1, record.effect.shape[-1])
    runs = np.array_split(stored, stored.size // _VALUES_IN_A_BLOCK + 1, axis=1)
    ddof = min(1, len(stored) - 1)
    return np.hstack([[run.mean(0, float), run.std(0, float, ddof=ddof)] for run in runs])


def effect_tables(
    problem: Problem, moments: np.ndarray, index: Callable[[int], pd.Index]
) -> dict[str, pd.DataFrame]:
    """``fit.random_effects``. `index` labels the groups of each of the problem's groupings."""
    parts = np.split(
        moments.T, np.cumsum([each.size for each in problem.groupings[:-1]], dtype=int)
    )
    return {
        grouping.name: pd.DataFrame(part, index(number).copy(), ["estimate", "se"], copy=True)
        for number, (grouping, part) in enumerate(zip(problem.groupings, parts, strict=True))
        if grouping.has_effect
    }


def drawn_moments(problem: Problem, draws: Draws) -> np.ndarray:
    """`effect_moments` of nested terms, from draws that are made on demand."""
    count, parts = len(draws.coef), [np.empty((2, term.size)) for term in problem.terms]
    for number, (term, moments) in enumerate(zip(problem.terms, parts, strict=True)):
        for leaves in group_blocks(term.groupings[-1], count):
            levels = [np.unique(term.ancestors(leaves, i)) for i in range(len(term.groupings))]
            groups = np.concatenate(levels)
            effects = draws.effects(number, groups)
            above = [term.ancestors(own, i) for i, own in enumerate(levels[1:])]
            effects[len(levels[0]) :] -= effects[groups.searchsorted(np.concatenate([[], *above]))]
            moments[:, groups] = effects.mean(axis=1), effects.std(axis=1, ddof=min(1, count - 1))
    return np.hstack(parts)
