"""A weighted sample of a large survey's areas, for the work that needs only an estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from saeglm.core.problem import Problem
from saeglm.core.subsets import pruned, take

_FEWEST_AREAS, _ONE_IN = 100, 24


def sample_of_areas(problem: Problem) -> Problem | None:
    """A problem whose log-likelihood estimates this one's. None if it would be little smaller.

    The sample is systematic. Half of an area's chance is equal, and half goes by its size. It is
    doubled until it has its share of every contrast of the covariates.
    """
    tree, areas = problem.tree, problem.tree.sizes[0]
    count, area = max(_FEWEST_AREAS, areas // _ONE_IN), tree.row_groups[0]
    while areas >= 3 * count:
        size = np.bincount(area, problem.total_weight)
        expected = count * (size / size.sum() + 1 / areas) / 2
        factor = np.diff(np.floor(expected.cumsum() + 0.5), prepend=0) / expected
        rows = np.flatnonzero(factor[area])
        x = problem.x[rows]
        shares = np.linalg.eigvalsh(x.T * factor[area[rows]] @ x / len(area))
        if shares[0] > 0.5 and shares[-1] < 2:
            weight = tree.weight.copy()
            weight[:areas] *= factor
            return pruned(
                take(replace(problem, terms=(problem.terms[0].reweighted(weight),)), rows)
            )
        count *= 2
    return None
