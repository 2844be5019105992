"""What each indicator demands of the model, the population and its line. Private."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.indicators import Sum
from saeglm.core.targets import HeadCount, Measure, Poverty, Quantile, Relative, Target, check_units
from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.formula.design import Design
from saeglm.population.kinds import AreaMoments, AreaSizes

_FEW_LINES, _MOST_LINES = 100, 10_000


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


def check_lines(
    targets: Sequence[Target], y: np.ndarray, predicted: Sequence[Any], observed: np.ndarray
) -> None:
    """Compare each line with the survey's outcomes `y`.

    The columns' values are the traits of the `predicted` people, in parts, and of the `observed`.
    """
    poverty = [target for target in targets if isinstance(target, Poverty)]
    for line in dict.fromkeys(t.line for t in poverty if not isinstance(t.line, Relative)):
        if not isinstance(line, str):
            check_units(line, line, y)
            continue
        at, what = line_columns(targets).index(line), f"The poverty line {line!r}"
        census = np.concatenate([np.empty(0), *(part[at] for part in predicted)])
        survey = observed[:, at] if len(observed) else np.empty(0)
        values = np.append(census, survey)
        if values.min() <= 0 and any(t.power for t in poverty if t.line == line):
            raise InputError(f"{what} must be positive for a gap, but has {values.min():g}.")
        if (distinct := len(pd.unique(values))) > _MOST_LINES:
            raise InputError(
                f"{what} has {distinct:,} different values, and the limit is {_MOST_LINES:,}. "
                "Round it, or model the outcome divided by its line, with a line of 1."
            )
        check_units(line, values, y)
        # A few lines are regional ones, which both tables should share. Files may round them.
        known = np.unique(census)
        if 0 < len(known) <= min(_FEW_LINES, len(survey) / 10):
            is_shared = np.isclose(survey[:, None], known, rtol=1e-3).any(axis=1)
            if is_shared.mean() < 0.5:
                warn(
                    f"{what} is {listing(known)} in the population, and "
                    f"{listing(np.unique(survey))} in the survey. Observed outcomes and direct "
                    "estimates use the survey's. Give both tables the same lines, and fit again.",
                    DataWarning,
                )
