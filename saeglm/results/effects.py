"""The groups' posterior draws, taken a block at a time so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from saeglm.core.problem import Problem
from saeglm.core.terms.base import Term
from saeglm.engines.records import Draws

_VALUES_IN_A_BLOCK = 4_000_000


def leaf_blocks(term: Term, draw_count: int) -> Iterator[np.ndarray]:
    """The groups of a term's last grouping, in runs whose draws take about 32 MB."""
    step = max(_VALUES_IN_A_BLOCK // draw_count, 1)
    for start in range(term.groupings[-1].first, term.size, step):
        yield np.arange(start, min(start + step, term.size))


def effect_moments(problem: Problem, draws: Draws) -> np.ndarray:
    """(2, G): the posterior mean and standard deviation of each group's own effect."""
    count, parts = len(draws.coef), [np.empty((2, term.size)) for term in problem.terms]
    for number, (term, moments) in enumerate(zip(problem.terms, parts, strict=True)):
        for leaves in leaf_blocks(term, count):
            levels = [np.unique(term.ancestors(leaves, i)) for i in range(len(term.groupings))]
            groups = np.concatenate(levels)
            effects = draws.effects(number, groups)
            above = [term.ancestors(own, i) for i, own in enumerate(levels[1:])]
            effects[len(levels[0]) :] -= effects[groups.searchsorted(np.concatenate([[], *above]))]
            moments[:, groups] = effects.mean(axis=1), effects.std(axis=1, ddof=min(1, count - 1))
    return np.hstack(parts)
