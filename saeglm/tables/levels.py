"""Remembers what kind of values a survey's column held, and brings other tables into line."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.tables.codes import distinct_codes
from saeglm.tables.columns import all_levels, numeric_column, rows
from saeglm.tables.spellings import code_text, common_side, loose_text, spell
from saeglm.tables.value_labels import Code, code_of

_TRUTH = {"true": 1, "t": 1, "yes": 1, "y": 1, "1": 1, "false": 0, "f": 0, "no": 0, "n": 0, "0": 0}


def truth(label: object) -> int | None:
    """One or zero for a label that means yes or no, in any case; otherwise None."""
    return _TRUTH.get(loose_text(code_text(label)))


def read_truths(values: pd.Series, fault: str, remedy: str = "") -> np.ndarray:
    """A column of true or false, yes or no, or 1 or 0. An error lists its values after `fault`."""
    positions, distinct = distinct_codes(values)
    meanings = [truth(label) for label in distinct.tolist()]
    if None in meanings:
        meanings = [truth(code_of(label)) for label in distinct.tolist()]
    if None in meanings:
        raise InputError(f"Column {values.name!r} {fault} {listing(distinct)}.{remedy}")
    return np.array(meanings, dtype=bool)[positions]


def warn_of_twins(name: str, levels: Sequence[object]) -> None:
    """Point out levels that differ only in case, outer spaces or Unicode form."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str) and not loose_text(level).isdigit():
            spellings.setdefault(loose_text(level), []).append(level)
    if twins := [level for alike in spellings.values() if len(alike) > 1 for level in alike]:
        warn(
            f"Column {name!r} has levels that differ only in case, spaces or how accents are "
            f"stored: {listing(twins, 8)}. Each gets its own coefficient. If they mean the same, "
            "spell them alike.",
            DataWarning,
        )


def conform(
    values: pd.Series,
    dtype: np.dtype | pd.CategoricalDtype,
    codebook: Mapping[Code, str] | None = None,
) -> pd.Series:
    """A complete column as the type that `normalise` gave to the survey's column.

    `codebook` has the survey's labels for some of its numbers, which this table may use for them.
    """
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(_to_levels(values, dtype), name=values.name)
    if dtype == values.dtype and dtype.kind != "f":
        return values.reset_index(drop=True)
    if codebook and not types.is_numeric_dtype(values):
        values = _to_codes(values, codebook)
    if dtype.kind != "b":
        return pd.Series(numeric_column(values), name=values.name, copy=False)
    fault = "was true or false in the survey, but here has the values"
    return pd.Series(read_truths(values, fault, " Code it as the survey does."), name=values.name)


def _to_codes(values: pd.Series, codebook: Mapping[Code, str]) -> pd.Series:
    positions, distinct = distinct_codes(values)
    counts = Counter(map(loose_text, codebook.values()))
    codes = {loose_text(v): code for code, v in codebook.items() if counts[loose_text(v)] == 1}
    found = [codes.get(loose_text(code_text(value)), value) for value in distinct.tolist()]
    return pd.Series(np.array(found, dtype=object)[positions], dtype=object, name=values.name)


def _to_levels(values: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """Levels match as area codes do: exactly, or loosely where the survey leaves no doubt."""
    positions, distinct = distinct_codes(values)
    side = common_side(values.name, dtype.categories, all_levels(values, distinct))
    known = spell(dtype.categories, side)
    counts = Counter(known)  # A label that two codes share names neither.
    exact = {text: i for i, text in enumerate(known) if side is None or counts[text] == 1}
    sharing = Counter(map(loose_text, exact))
    loose = {loose_text(text): i for text, i in exact.items() if sharing[loose_text(text)] == 1}
    texts = spell(distinct, side)
    found = np.array([exact.get(t, loose.get(loose_text(t), -1)) for t in texts], dtype=np.int32)
    if (found < 0).any():
        sizes = np.bincount(positions)
        unseen = sorted(np.flatnonzero(found < 0), key=lambda i: -sizes[i])
        shown = ", ".join(f"{listing([distinct[i]])} ({rows(sizes[i])})" for i in unseen[:8])
        more = f" and {len(unseen) - 8:,} more" if len(unseen) > 8 else ""
        raise InputError(
            f"Column {values.name!r} has levels that the survey lacks: {shown}{more}. The survey "
            f"has {listing(dtype.categories, 8)}. The model has no coefficient for the others: "
            "recode them, or merge levels in both tables and fit again."
        )
    return pd.Categorical.from_codes(found[positions], dtype=dtype, validate=False)
