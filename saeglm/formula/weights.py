"""Turns survey weights into one conditional weight for each group and row.

Each set is rescaled within its parent to its effective size, ``sum(w)**2 / sum(w**2)``
(Pfeffermann and others, 1998), so a constant factor changes nothing.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing, suggestion
from saeglm.formula.nesting import run_starts
from saeglm.tables.columns import column_name, numeric_column, rows

# The key, in a dict of weights by grouping, of the weights of rows within their last group.
UNIT = "unit"


def weight_columns(survey_weights: object, groupings: tuple[str, ...]) -> list[str]:
    """The columns that ``survey_weights=`` names."""
    if survey_weights is None:
        return []
    if not isinstance(survey_weights, Mapping):
        return [column_name("survey_weights", survey_weights)]
    for key in survey_weights:
        if key not in (*groupings, UNIT):
            raise InputError(
                f"survey_weights has the key {key!r}, which is neither a grouping nor {UNIT!r} "
                f"(the rows). {suggestion(key, (*groupings, UNIT))}"
            )
    return [column_name("survey_weights", name) for name in survey_weights.values()]


def read_weights(values: pd.Series) -> np.ndarray:
    """A column of weights, none of them missing or negative."""
    weights = numeric_column(values, allow_missing=True)
    if missing := int(np.isnan(weights).sum()):
        raise InputError(
            f"The weights {values.name!r} are missing in {rows(missing)}. Fill them in, or set "
            "them to zero to leave those rows out."
        )
    if (negative := weights < 0).any():
        raise InputError(
            f"The weights {values.name!r} are negative in {rows(int(negative.sum()))}: "
            f"{listing(np.unique(weights[negative]))}. Correct them, or set them to zero to leave "
            "those rows out."
        )
    return weights


def split_weights(
    weights: np.ndarray | Mapping[str, np.ndarray], names: tuple[str, ...], levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The conditional weights of all groups, and of the rows.

    Parameters
    ----------
    weights : (n,) array, or a dict of them
        The final weights, or conditional weights by grouping.
    levels : (L, n) int
        Each row's group in every level, with the rows in the order of their groups.
    """
    starts = [run_starts(groups) for groups in levels]
    parents = [np.zeros_like(starts[0])]
    parents += [levels[level - 1, starts[level]] for level in range(1, len(names))] + [levels[-1]]
    if isinstance(weights, Mapping):
        ones = np.ones(levels.shape[1])
        sets = [
            _by_group(weights.get(name, ones), name, groups, first)
            for name, groups, first in zip(names, levels, starts, strict=True)
        ]
        sets.append(ones if UNIT in names else weights.get(UNIT, ones))
    else:
        # Dividing by the parent's mean is left to the rescaling, which removes any such factor.
        sets = [np.bincount(groups, weights) / np.bincount(groups) for groups in levels] + [weights]
    *of_groups, of_rows = map(rescale, sets, parents)
    return np.concatenate(of_groups), of_rows


def _by_group(weights: np.ndarray, name: str, groups: np.ndarray, first: np.ndarray) -> np.ndarray:
    varies = ~np.isclose(weights, weights[first][groups], rtol=1e-6, atol=0)
    if varies.any():
        raise InputError(
            f"The weights given for {name!r} vary within {len(np.unique(groups[varies])):,} of "
            "its groups. Give each group one weight, conditional on its parent, or pass the "
            "final weight alone: survey_weights='column'."
        )
    return weights[first]


def rescale(weights: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Weights that add up, within each run of `parent`, to their effective number."""
    weights = weights / np.maximum.reduceat(weights, run_starts(parent))[parent]
    scaled = weights * (np.bincount(parent, weights) / np.bincount(parent, weights**2))[parent]
    # Equal weights must give exactly the unweighted problem, whatever the rounding in a mean.
    return np.where(np.abs(scaled - 1) < 1e-10, 1.0, scaled)
