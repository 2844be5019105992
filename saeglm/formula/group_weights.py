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
from saeglm.core.terms.base import Grouping
from saeglm.formula.checks import constant_directions
from saeglm.formula.design import Design
from saeglm.formula.nesting import compact, lie_within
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
    for grouping, above in _with_above(problem):
        if grouping.covariate or (grouping.weight == 1).all():  # Slopes follow their groups.
            power = 1.0
        elif is_stated:
            power = _largest_power(problem, grouping, above)
        elif lie_within(taken, grouping.rows):
            power = 0.0
        else:
            power = _largest_power(problem, grouping, above)
            # Nothing says whether these groups were drawn, so where it matters the data must.
            is_open = not lie_within(grouping.rows, drawn) and (above is None or power < 1)
            if is_open and not _is_informative(problem, grouping, above):
                power = 0.0
            elif is_open and grouping is problem.groupings[0]:
                presumed = bool(grouping.weight.mean() < _NEARLY_EQUAL)
        powers.append(power)
    return replace(with_weight_powers(design, powers), presumes_drawn=presumed)


def with_weight_powers(design: Design, powers: Sequence[float] | None) -> Design:
    """A newly built design with each grouping's weights raised to its power; None leaves them."""
    if powers is None:
        return design
    problem = design.problem
    if len(powers) != len(problem.groupings) or not all(0 <= power <= 1 for power in powers):
        raise ValueError("each grouping's weights need a power between 0 and 1")
    if min(powers) < 1:
        levels = zip(_with_above(problem), powers, strict=True)
        weight = np.concatenate([_raised(*level, power) for level, power in levels])
        parts = zip(problem.terms, problem.by_term(weight), strict=True)
        problem = replace(problem, terms=tuple(term.reweighted(own) for term, own in parts))
    return replace(design, problem=problem, weight_powers=tuple(powers))


def _with_above(problem: Problem) -> list[tuple[Grouping, Grouping | None]]:
    """Each grouping, and the one above it in its chain."""
    return [
        (grouping, None if grouping.covariate else above)
        for term in problem.terms
        for grouping, above in zip(term.groupings, [None, *term.groupings], strict=False)
    ]


def _parents(grouping: Grouping, above: Grouping | None) -> np.ndarray:
    first = grouping.first_rows()
    return compact(above.rows[first]) if above else 0 * first


def _raised(grouping: Grouping, above: Grouping | None, power: float) -> np.ndarray:
    weight = grouping.weight
    return weight if power == 1 else rescale(weight**power, _parents(grouping, above))


def _largest_power(problem: Problem, grouping: Grouping, above: Grouping | None) -> float:
    """The power, up to 1, at which the weights leave enough groups to estimate their variance."""
    width = problem.x.shape[1]
    parents = int(_parents(grouping, above)[-1]) + 1 if above else 0
    if grouping.weight.sum() >= max(parents, width) + _ENOUGH_FREEDOM:
        return 1.0
    spent = max(parents, constant_directions(problem, grouping, np.eye(width)))
    needed = spent + min(_ENOUGH_FREEDOM, _ENOUGH_SHARE * (grouping.size - spent))

    def excess(power: float) -> float:
        return float(_raised(grouping, above, power).sum() - needed)

    if excess(1) >= 0:
        return 1.0
    from scipy.optimize import brentq  # slow to import

    return float(brentq(excess, 0, 1))


def _is_informative(
    problem: Problem, grouping: Grouping, above: Grouping | None, tests: int = 1
) -> bool:
    """Whether the groups' weights go with their outcomes, beyond what the covariates explain.

    The idea is Pfeffermann and Sverchkov's (1999). The test is on ranks, so that one heavy group
    cannot decide it, and for the same reason a linear regression is good enough for any family.
    """
    if problem.predictors > 1:
        views = problem.binaries().values()
        return any(_is_informative(each, grouping, above, tests=len(views)) for each in views)
    x, y = problem.x, problem.y / problem.trials
    if problem.family.size == "trials":
        x = np.column_stack([x, problem.offset])
    else:
        y = y - problem.offset if problem.family.is_normal else y * np.exp(-problem.offset)
    residual = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y)[0]
    group = grouping.rows
    share, parent = problem.weight * problem.trials, _parents(grouping, above)
    groups = pd.DataFrame(
        {
            "residual": np.bincount(group, share * residual) / np.bincount(group, share),
            "weight": grouping.weight.round(9),
        }
    )
    ranks = groups.groupby(parent).rank()
    first, second = (ranks - ranks.groupby(parent).transform("mean")).to_numpy().T
    freedom, both = len(groups) - parent[-1] - 2, first @ second
    unexplained = (first @ first) * (second @ second) - both**2
    if freedom < 1 or both == 0:
        return False
    statistic = abs(both) * np.sqrt(freedom / max(unexplained, 1e-12))
    return bool(2 * stdtr(freedom, -statistic) < _SIGNIFICANCE / tests)
