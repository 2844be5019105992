"""A problem cut down to some of its rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.problem import Problem
from saeglm.core.terms.nested import Nested, Tree

_BY_ROW = "y", "trials", "offset", "weight", "x", "counts"


def take(problem: Problem, rows: np.ndarray) -> Problem:
    """These rows, with all the groups."""
    family, terms = problem.family, tuple(term.take(rows) for term in problem.terms)
    if isinstance(family, KnownVariance):
        family = replace(family, sampling_variance=family.sampling_variance[rows])
    own = {k: v[rows] for k, v in vars(problem).items() if k in _BY_ROW and v is not None}
    return replace(problem, family=family, terms=terms, **own)


def pruned(problem: Problem) -> Problem:
    """Without the groups that have no rows, but for those with a place on a map or in time."""

    def prune(term: Any) -> Any:
        tree, kept = term.tree, np.zeros(len(term.tree.parent), bool)
        kept[tree.row_groups] = True
        kept[tree.level(0)] |= not (
            isinstance(term, Nested) or term.structure.has_independent_groups
        )
        before = np.append(0, kept.cumsum())
        parent = np.where(tree.parent < 0, -1, before[tree.parent])[kept]
        own = before[tree.level_start], parent, before[tree.leaf], tree.weight[kept]
        return replace(term, tree=Tree(tree.names, *own))

    return replace(problem, terms=tuple(map(prune, problem.terms)))
