"""Finds a binary survey so small that flat priors leave its posterior improper.

Suppose that some coefficients put every success above every failure within each group. If they and
the groups' sd grow together, the effects can place each group's threshold, and the likelihood tends
to a constant. The posterior along p such coefficients is then ``t**p`` times the sd's prior.
"""

from __future__ import annotations

import numpy as np

from saeglm.core.priors import Priors, tail_power
from saeglm.core.problem import Problem
from saeglm.core.terms.base import Grouping
from saeglm.formula.checks import _separating_direction

# With more groups that have both outcomes, that constant is too small for any draw to find it.
_MOST_MIXED = 100


def runaway_grouping(problem: Problem, priors: Priors) -> Grouping | None:
    """The grouping whose sd can grow without end along with the coefficients, if there is one."""
    if problem.family.name != "binomial" or problem.trials.max() > 1 or priors.coef_precision.any():
        return None
    sds = [each.key for each in problem.parameters if each.kind == "sd"]
    tails = dict(zip(sds, map(tail_power, priors.variances), strict=True))
    for grouping in problem.groupings:
        can_grow = problem.x.shape[1] + tails.get(grouping.name, -np.inf) >= -1
        if can_grow and not grouping.covariate and _are_ordered(problem, grouping):
            return grouping
    return None


def _are_ordered(problem: Problem, grouping: Grouping) -> bool:
    won, lost = (np.bincount(grouping.rows, y, grouping.size) for y in (problem.y, 1 - problem.y))
    mixed = np.flatnonzero(won * lost)
    if not 0 < len(mixed) <= _MOST_MIXED or won @ lost > 20 * _MOST_MIXED:
        return False
    rows = np.flatnonzero(np.isin(grouping.rows, mixed))
    group, y = grouping.rows[rows], problem.y[rows]
    success, failure = np.nonzero((group[:, None] == group) & (y[:, None] > y))
    gaps = problem.x[rows[success]] - problem.x[rows[failure]]
    if not gaps.any(axis=1).all() or _separating_direction(gaps, np.ones(len(gaps))) is None:
        return False
    from scipy.optimize import nnls  # slow to import

    # Some direction makes every gap positive unless an average of the gaps is zero.
    system = np.vstack([gaps.T, np.ones(len(gaps))])
    return bool(nnls(system, np.eye(len(system))[-1])[1] > 1e-7)
