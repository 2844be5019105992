"""Remembers what kind of values a survey's column held, and brings other tables into line."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from saeglm.design.codes import code_text, distinct_codes, loose_text
from saeglm.design.columns import numeric_column, rows
from saeglm.errors import DataWarning, InputError, listing, warn

_TRUTH = {"true": 1, "t": 1, "yes": 1, "y": 1, "1": 1, "false": 0, "f": 0, "no": 0, "n": 0, "0": 0}


def truth(label: object) -> int | None:
    """One or zero for a label that means yes or no, in any case; otherwise None."""
    return _TRUTH.get(loose_text(code_text(label)))


def read_truths(values: pd.Series, fault: str, remedy: str = "") -> np.ndarray:
    """A column of true or false, yes or no, or 1 or 0. An error lists its values after `fault`."""
    positions, distinct = distinct_codes(values)
    meanings = [truth(label) for label in distinct.tolist()]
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


def conform(values: pd.Series, dtype: np.dtype | pd.CategoricalDtype) -> pd.Series:
    """A complete column as the type that `normalise` gave to the survey's column."""
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(_to_levels(values, dtype), name=values.name)
    if dtype == values.dtype and dtype.kind != "f":
        return values.reset_index(drop=True)
    if dtype.kind != "b":
        return pd.Series(numeric_column(values), name=values.name, copy=False)
    fault = "was true or false in the survey, but here has the values"
    return pd.Series(read_truths(values, fault, " Code it as the survey does."), name=values.name)


def _to_levels(values: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """Levels match as area codes do: exactly, or loosely where the survey leaves no doubt."""
    positions, distinct = distinct_codes(values)
    exact = {code_text(level): i for i, level in enumerate(dtype.categories.tolist())}
    sharing = Counter(map(loose_text, exact))
    loose = {loose_text(text): i for text, i in exact.items() if sharing[loose_text(text)] == 1}
    texts = map(code_text, distinct.tolist())
    found = np.array([exact.get(t, loose.get(loose_text(t), -1)) for t in texts], dtype=np.int32)
    if (found < 0).any():
        counts = np.bincount(positions)
        unseen = sorted(np.flatnonzero(found < 0), key=lambda i: -counts[i])
        shown = ", ".join(f"{listing([distinct[i]])} ({rows(counts[i])})" for i in unseen[:8])
        more = f" and {len(unseen) - 8:,} more" if len(unseen) > 8 else ""
        raise InputError(
            f"Column {values.name!r} has levels that the survey lacks: {shown}{more}. The survey "
            f"has {listing(dtype.categories, 8)}. The model has no coefficient for the others: "
            "recode them, or merge levels in both tables and fit again."
        )
    return pd.Categorical.from_codes(found[positions], dtype=dtype, validate=False)
