"""What each indicator demands of the model, the population and its line. Private."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.indicators import Sum
from saeglm.core.targets import HeadCount, Measure, Poverty, Quantile, Relative, Target
from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.formula.design import Design
from saeglm.population.kinds import AreaMoments, AreaSizes

_MOST_LINES = 10_000
_FEW_POOR, _FEW_OTHERS = 0.001, 0.01


def is_smooth(target: Target) -> bool:
    """Whether it is a sum over people, which needs no simulated outcomes."""
    return isinstance(target, Sum | Poverty)


def line_columns(targets: Sequence[Target]) -> list[str]:
    """The columns that hold the targets' lines."""
    lines = [target.line for target in targets if isinstance(target, Poverty)]
    return list(dict.fromkeys(line for line in lines if isinstance(line, str)))


def binned_targets(targets: Sequence[Target], design: Design, population: Any) -> list[Any]:
    """Those that come from the population's bins: all, unless sums alone will do."""
    measures = [target for target in targets if isinstance(target, Measure)]
    if design.problem.family.categories and not all(isinstance(each, Sum) for each in targets):
        raise InputError(
            f"The target {listing(each.key for each in targets)} does not suit the "
            f'{design.problem.family.name} family. Use "mean" for shares, or "total".'
        )
    if design.has_curve and not measures:
        return []
    keys, family = listing(target.key for target in measures or targets), design.problem.family
    if not family.is_continuous:
        raise InputError(
            f"The target {keys} needs a continuous outcome, and this model's family is "
            f'{family.name}. Fit the incomes with family="gaussian" and transform="ordered". If '
            'the outcome already says who is poor, its head count is target="mean".'
        )
    if isinstance(population, AreaMoments | AreaSizes):
        why, other = "", ""
        if not measures:
            why = f" under transform={design.response.undone.name!r}"
            other = ' A mean can also be had from this table under transform="log".'
        raise InputError(
            f"The target {keys}{why} depends on each person's covariates, which "
            f"{type(population).__name__} does not give. Pass a Census, of people or of cells."
            + other
        )
    if population is None and (rough := [each.key for each in measures if not is_smooth(each)]):
        raise InputError(
            f"The target {listing(rough)} describes all the people of an area, so it needs a "
            "population. Pass a census, or use saeglm.direct for the survey's own figure."
        )
    return [target for target in targets if isinstance(target, Sum | Measure)]


def bounds_of(target: Target, design: Design) -> tuple[float, float]:
    """The range of a target under this model. That of a total is the range of a mean."""
    undone = design.response.undone
    if design.has_curve:
        low, high = design.curve.bounds[0] - undone.shift, design.curve.bounds[1]
    else:
        low, high = map(float, undone.back(np.array([-np.inf, np.inf])))
    if isinstance(target, Sum | Quantile):
        return low, high
    if not isinstance(target, Measure):
        return -np.inf, np.inf
    # Negative outcomes can take a gap or a Gini coefficient past 1.
    return (
        target.bounds if low >= 0 or isinstance(target, HeadCount) else (target.bounds[0], np.inf)
    )


def check_lines(targets: Sequence[Target], y: np.ndarray, traits: Sequence[Any]) -> None:
    """Compare each line with the survey's outcomes. `traits` has the population's, in parts."""
    poverty = [target for target in targets if isinstance(target, Poverty)]
    for line in dict.fromkeys(t.line for t in poverty if not isinstance(t.line, Relative)):
        what = f"The poverty line {listing([line])}"
        if isinstance(line, str):
            values = np.concatenate([own[line_columns(targets).index(line)] for own in traits])
            if values.min() <= 0 and any(t.power for t in poverty if t.line == line):
                raise InputError(f"{what} must be positive for a gap, but has {values.min():g}.")
            if (distinct := len(pd.unique(values))) > _MOST_LINES:
                raise InputError(
                    f"{what} has {distinct:,} different values, and the limit is {_MOST_LINES:,}. "
                    "Round it, or model the outcome divided by its line, with a line of 1."
                )
            line = float(np.median(values))
            what += f", whose median is {line:g},"
        # Those with nothing are under any positive line, however wrong its units.
        some = y[y > 0] if line > 0 and (y > 0).any() else y
        if (is_low := np.mean(some < line) < _FEW_POOR) or np.mean(y >= line) < _FEW_OTHERS:
            warn(
                f"{what} is {'below' if is_low else 'above'} nearly all of the survey's outcomes, "
                f"which run from {some.min():g} to {y.max():g} with a median of {np.median(y):g}. "
                "Check its units: it must be on the outcome's own scale, before any transform, "
                "and for the same period and number of people.",
                DataWarning,
            )
