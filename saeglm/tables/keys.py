"""Numbers the combinations of codes that label the rows of a table of estimates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.tables.codes import rank_codes
from saeglm.tables.columns import column_name, factorize, is_missing


def column_names(argument: str, value: object) -> tuple[str, ...]:
    """The value of an argument that names no column, one, or several."""
    if value is None:
        return ()
    given = value if isinstance(value, list | tuple) else [value]
    names = tuple(column_name(argument, name) for name in given)
    if len(set(names)) < len(names):
        raise InputError(f"{argument}={value!r} names a column twice. Name each once.")
    return names


def number_keys(frame: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rank among the distinct keys that the columns `names` form, and a row of each."""
    numbers = np.zeros(len(frame), dtype=np.int64)
    for name in names:
        rank, count = rank_codes(frame[name])
        numbers = pd.factorize(numbers * count + rank, sort=True)[0].astype(np.int64)
    return numbers, first_rows(numbers)


def first_rows(numbers: np.ndarray) -> np.ndarray:
    """The first row of each number, where all from zero up occur."""
    first = np.empty(numbers.max(initial=-1) + 1, dtype=np.int64)
    first[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return first


def run_starts(frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """The rows that differ from the one before in these columns, or have a gap in one of them."""
    differs = np.arange(len(frame)) == 0
    for name in names:
        values = frame[name]
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            codes = values.to_numpy()
        else:
            codes, distinct = factorize(values)
            differs |= np.append(is_missing(pd.Series(distinct)), True)[codes]
        differs[1:] |= codes[1:] != codes[:-1]
    return np.flatnonzero(differs)


def key_index(keys: pd.DataFrame) -> pd.Index:
    """The index whose levels are the columns of `keys`."""
    if keys.shape[1] > 1:
        return pd.MultiIndex.from_frame(keys)
    return pd.Index(keys.iloc[:, 0]) if keys.shape[1] else pd.Index(["all"])
