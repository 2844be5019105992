"""Decides how much of each grouping's survey weights the model should use.

A final weight differs between areas if they were drawn with unequal chances, but also if all were
taken and sampled at different rates. Only the first is a reason to weight the areas; in the second
case it discards the small ones. So each level's weights are raised to a power: 1 keeps them, 0
removes them, and a power between evens out weights that leave too few groups to give a variance.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtr

from saeglm.core.problem import Problem
from saeglm.formula.checks import constant_directions
from saeglm.formula.design import Design
from saeglm.formula.weights import rescale

# Weights must leave a variance this many degrees of freedom, or this share of those it has.
_ENOUGH_FREEDOM, _ENOUGH_SHARE = 9.0, 2 / 3
_SIGNIFICANCE = 0.01
# Weights that leave this share of the groups' number are too even to be worth a warning.
_NEARLY_EQUAL = 0.8


def settle_weights(
    design: Design, taken: np.ndarray | None = None, drawn: np.ndarray | None = None
) -> Design:
    """The design with the weights that its groups should have.

    Parameters
    ----------
    taken, drawn : (n,) int, optional
        From a survey design, in the problem's order: each row's smallest unit that was certain to
        be in the sample, such as its stratum, and the unit that was drawn from that one.
    """
    problem = design.problem
    is_stated = isinstance(design.options["survey_weights"], Mapping)
    powers, presumed = [], False
    for level, grouping in enumerate(problem.terms[0].groupings):
        if (grouping.weight == 1).all():
            power = 1.0
        elif is_stated:
            power = _largest_power(problem, level)
        elif _lie_within(taken, grouping.rows):
            power = 0.0
        else:
            power = _largest_power(problem, level)
            # Nothing says whether these groups were drawn, so where it matters the data must.
            is_open = not _lie_within(grouping.rows, drawn) and (level == 0 or power < 1)
            if is_open and not _is_informative(problem, level):
                power = 0.0
            elif is_open and level == 0:
                presumed = bool(_raised(problem, 0, 1).mean() < _NEARLY_EQUAL)
        powers.append(power)
    return replace(with_weight_powers(design, powers), presumes_drawn=presumed)


def with_weight_powers(design: Design, powers: Sequence[float] | None) -> Design:
    """A newly built design with each level's weights raised to its power; None leaves them."""
    if powers is None:
        return design
    problem = design.problem
    if len(powers) != len(design.groupings) or not all(0 <= power <= 1 for power in powers):
        raise ValueError("each grouping's weights need a power between 0 and 1")
    if min(powers) < 1:
        weight = np.concatenate([_raised(problem, *pair) for pair in enumerate(powers)])
        problem = replace(problem, terms=(problem.terms[0].reweighted(weight), *problem.terms[1:]))
    return replace(design, problem=problem, weight_powers=tuple(powers))


def _lie_within(inner: np.ndarray | None, outer: np.ndarray | None) -> bool:
    """Whether both are known, and the rows of each `inner` unit share one `outer` unit."""
    if inner is None or outer is None:
        return False
    last = np.empty(inner.max() + 1, outer.dtype)
    last[inner] = outer
    return bool((last[inner] == outer).all())


def _parents(problem: Problem, level: int) -> np.ndarray:
    first = problem.groupings[level].first_rows()
    return problem.groupings[level - 1].rows[first] if level else 0 * first


def _raised(problem: Problem, level: int, power: float) -> np.ndarray:
    weight = problem.groupings[level].weight
    return weight if power == 1 else rescale(weight**power, _parents(problem, level))


def _largest_power(problem: Problem, level: int) -> float:
    """The power, up to 1, at which the weights leave enough groups to estimate their variance."""
    grouping, width = problem.groupings[level], problem.x.shape[1]
    parents = problem.groupings[level - 1].size if level else 0
    if _raised(problem, level, 1).sum() >= max(parents, width) + _ENOUGH_FREEDOM:
        return 1.0
    spent = max(parents, constant_directions(problem, grouping, np.eye(width)))
    needed = spent + min(_ENOUGH_FREEDOM, _ENOUGH_SHARE * (grouping.size - spent))

    def excess(power: float) -> float:
        return float(_raised(problem, level, power).sum() - needed)

    if excess(1) >= 0:
        return 1.0
    from scipy.optimize import brentq  # slow to import

    return float(brentq(excess, 0, 1))


def _is_informative(problem: Problem, level: int) -> bool:
    """Whether the groups' weights go with their outcomes, beyond what the covariates explain.

    The idea is Pfeffermann and Sverchkov's (1999). The test is on ranks, so that one heavy group
    cannot decide it, and for the same reason a linear regression is good enough for any family.
    """
    x, y = problem.x, problem.y / problem.trials
    if problem.family.size == "trials":
        x = np.column_stack([x, problem.offset])
    else:
        y = y - problem.offset if problem.family.is_normal else y * np.exp(-problem.offset)
    residual = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y)[0]
    group = problem.groupings[level].rows
    share, parent = problem.weight * problem.trials, _parents(problem, level)
    groups = pd.DataFrame(
        {
            "residual": np.bincount(group, share * residual) / np.bincount(group, share),
            "weight": _raised(problem, level, 1).round(9),
        }
    )
    ranks = groups.groupby(parent).rank()
    first, second = (ranks - ranks.groupby(parent).transform("mean")).to_numpy().T
    freedom, both = len(groups) - parent[-1] - 2, first @ second
    unexplained = (first @ first) * (second @ second) - both**2
    if freedom < 1 or both == 0:
        return False
    statistic = abs(both) * np.sqrt(freedom / max(unexplained, 1e-12))
    return bool(2 * stdtr(freedom, -statistic) < _SIGNIFICANCE)
