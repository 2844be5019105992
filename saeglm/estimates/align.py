"""Lines up a user's figures or shapes with the rows of a table of estimates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, InputTypeError, listing
from saeglm.tables.codes import CodeMatcher
from saeglm.tables.columns import is_missing, numeric_column


def positions(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each of `wanted` is among the distinct keys `known`, or -1, matched as codes are."""
    names = [str(name or f"level {i}") for i, name in enumerate(wanted.names)]
    first, second = (keys.to_frame(index=False).set_axis(names, axis=1) for keys in (known, wanted))
    return CodeMatcher(first).match(second)[-1]


def take(values: Any, index: pd.Index, argument: str) -> pd.Series:
    """The entry of a Series or dict for each key of `index`. All must have one."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not isinstance(values, pd.Series):
        raise InputTypeError(
            f"{argument} must be a Series indexed by {listing(index.names)}, not a "
            f"{type(values).__name__}."
        )
    if values.index.nlevels != index.nlevels:
        raise InputError(
            f"{argument} must be indexed by {listing(index.names)}, but its index has "
            f"{values.index.nlevels} level(s): {listing(values.index.names)}."
        )
    if index.nlevels > 1 and set(values.index.names) == set(index.names):
        values = values.reorder_levels(index.names)
    if values.index.has_duplicates:
        repeated = values.index[values.index.duplicated()].unique()
        raise InputError(f"{argument} repeats {listing(repeated)}. Give one value for each.")
    found = positions(values.index, index)
    if (found < 0).any():
        raise InputError(
            f"{argument} has no value for {listing(index[found < 0].unique())}. Its index has "
            f"{listing(values.index)}."
        )
    return values.iloc[found].rename(argument)


def align(values: Any, index: pd.Index, argument: str) -> np.ndarray:
    """`take`, for numbers."""
    return numeric_column(take(values, index, argument))


def recode(frame: Any, on: Hashable | list[Hashable] | None, index: pd.Index) -> Any:
    """`frame` with the codes in its columns `on` spelt as in `index`, where they match.

    What is not a frame with such columns comes back as it is, for the map to say what is wrong.
    """
    columns = list(index.names) if on is None else on if isinstance(on, list) else [on]
    fits = isinstance(frame, pd.DataFrame) and len(columns) == index.nlevels
    if not (fits and all(name in frame.columns for name in columns)):
        return frame
    coded = np.flatnonzero(~np.any([is_missing(frame[name]) for name in columns], axis=0))
    found = positions(index, pd.MultiIndex.from_frame(frame[columns].iloc[coded]))
    frame = frame.copy()
    for level, name in enumerate(columns):
        codes = frame[name].to_numpy(dtype=object, copy=True)
        codes[coded[found >= 0]] = index.get_level_values(level)[found[found >= 0]]
        frame[name] = codes
    return frame
