"""Turns survey weights into one conditional weight for each group and row.

Each set is rescaled within its parent to its effective size, ``sum(w)**2 / sum(w**2)``
(Pfeffermann and others, 1998), so a constant factor changes nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, suggestion, warn
from saeglm.formula.effects import Chain
from saeglm.formula.nesting import compact, run_starts
from saeglm.formula.parser import Summand
from saeglm.formula.rules import current_rules
from saeglm.tables.columns import column_name, numeric_column, rows

# The key, in a dict of weights by grouping, of the weights of rows within their last group.
UNIT = "unit"


def weight_columns(survey_weights: object, summands: Sequence[Summand]) -> list[str]:
    """The columns that ``survey_weights=`` names."""
    if survey_weights is None:
        return []
    if not isinstance(survey_weights, Mapping):
        return [column_name("survey_weights", survey_weights)]
    levels = [columns for summand in summands for columns in summand.levels]
    groupings = [name for columns in levels for name in (*columns, ":".join(columns))]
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


def level_of(key: str, chain: Chain) -> int | None:
    """The level that a key of ``survey_weights=`` names: by its name, or by its last column."""
    for level, (name, keys) in enumerate(zip(chain.names, chain.keys, strict=True)):
        if key in (name, keys.columns[-1]):
            return level
    return None


def split_weights(
    weights: np.ndarray | Mapping[str, np.ndarray], chain: Chain, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The conditional weights of all the groups of `chain`, and of the rows.

    `weights` are the final weights, or conditional weights by grouping, of the rows in `order`.
    """
    by_group = np.argsort(chain.levels[-1, order], kind="stable")
    levels, names = chain.levels[:, order[by_group]], chain.names
    top, levels[0] = levels[0, run_starts(levels[0])], compact(levels[0])
    starts = [run_starts(groups) for groups in levels]
    parents = [np.zeros_like(starts[0])]
    parents += [levels[level - 1, starts[level]] for level in range(1, len(names))] + [levels[-1]]
    if isinstance(weights, Mapping):
        ones, weights = np.ones(levels.shape[1]), _by_name(weights, chain)
        sets = [
            _by_group(weights.get(name, ones)[by_group], name, groups, first)
            for name, groups, first in zip(names, levels, starts, strict=True)
        ]
        sets.append(ones if UNIT in names else weights.get(UNIT, ones)[by_group])
    else:
        weights = weights[by_group]
        # Dividing by the parent's mean is left to the rescaling, which removes any such factor.
        sets = [np.bincount(groups, weights) / np.bincount(groups) for groups in levels] + [weights]
    of_sampled, *of_lower, of_rows = map(rescale, sets, parents)
    of_top = np.ones(len(chain.keys[0]))
    of_top[top] = of_sampled
    return np.concatenate([of_top, *of_lower]), of_rows[np.argsort(by_group)]


def _by_name(weights: Mapping[str, np.ndarray], chain: Chain) -> dict[str, np.ndarray]:
    """Conditional weights by the names of the chain's levels."""
    named: dict[str, np.ndarray] = {}
    for key, values in weights.items():
        level = level_of(key, chain)
        name = key if level is None else chain.names[level]
        if (level is None and key != UNIT) or name in named:
            raise InputError(
                f"survey_weights has the key {key!r}, but weights go down one chain, with one set "
                f"for each level: here {'/'.join(chain.names)}. Write the stages of sampling as "
                "one chain, as in ward/household, or pass the final weight alone."
            )
        if (
            level == 0
            and chain.structure
            and not chain.structure.has_independent_groups
            and np.ptp(values) > 0
            and not current_rules().is_stored
        ):
            warn(
                f"The weights given for {key!r} count in direct estimates, but not in the "
                f"model: the groups of {chain.structure.label(name)} are not independent "
                "draws, and so count equally. If they were drawn with chances related to the "
                "outcome, add the logarithm of their weight as a covariate.",
                DataWarning,
            )
        named[name] = values
    return named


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
