"""Makes a frame of columns that come with value labels, telling categories from measurements."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.tables.value_labels import Code, Label, find_flags, plain_code, with_codebooks

_LEADING_NUMBER = re.compile(r"\s*(-?\d+(?:\.\d+)?)(?![\d.,])\s*(.*)", re.DOTALL)
_OPEN_END = re.compile(r"\+|\b(or|and) (more|over|above|older|less|fewer|under)\b", re.IGNORECASE)


def labelled_frame(
    columns: Sequence[pd.Series], labels: Mapping[str, Mapping[Code, str]]
) -> pd.DataFrame:
    """The columns as a frame, with those whose `labels` name categories as categories."""
    columns, books = list(columns), {}
    for position, values in enumerate(columns):
        name = str(values.name)
        if not (given := labels.get(name)):
            continue
        is_text = types.infer_dtype(values) == "string"
        # A file may also label its kinds of missing value, such as Stata's .a.
        book = {
            plain_code(code): label
            for code, label in given.items()
            if isinstance(code, str) == is_text and not pd.isna(code) and label and label.strip()
        }
        if not book or not (is_text or values.dtype.kind in "iuf") or values.dtype == np.float32:
            continue
        present = np.sort(np.asarray(values.dropna().unique().tolist()))
        if len(present) and _names_categories(present, book):
            columns[position] = _as_category(values, present.tolist(), book)
        else:
            books[name] = book
    return with_codebooks(pd.concat(columns, axis=1) if columns else pd.DataFrame(), books)


def _names_categories(present: np.ndarray, labels: Mapping[Code, str]) -> bool:
    """Whether at least half of the values, flags apart, have labels that are not their numbers."""
    worded = labels.keys() - _own_numbers(labels)
    is_worded = np.array([value in worded for value in present.tolist()])
    if is_worded.all() or present.dtype.kind == "U":
        return bool(is_worded.mean() >= 0.5)
    if (present != np.rint(present)).any():
        return False
    is_worded = is_worded[~np.isin(present, find_flags(present, labels))]
    # A list of names that was begun and never finished.
    was_begun = is_worded[:3].all() and present[0] >= 0
    return bool(is_worded.mean() >= (0.25 if was_begun else 0.5))


def _own_numbers(labels: Mapping[Code, str]) -> set[Code]:
    """The codes whose labels only spell them: "3", "3 years" or "3 or more", but not "3 Well"."""
    units = {
        code: found[2].casefold()
        for code, label in labels.items()
        if (found := _LEADING_NUMBER.fullmatch(label)) and float(found[1]) == code
    }
    # A unit follows most of the numbers, if not always in the plural.
    common = {unit for unit, count in Counter(units.values()).items() if 2 * count >= len(units)}
    common = common if len(set(units.values())) < len(units) else set()
    stems = tuple(unit[:3] for unit in common if unit)
    return {
        code
        for code, unit in units.items()
        if not unit or unit.startswith(stems) or _OPEN_END.search(unit)
    }


def _as_category(values: pd.Series, present: list[Code], labels: Mapping[Code, str]) -> pd.Series:
    """A level for each code, in their order. One with no label shows its code."""
    texts = {code: labels.get(code, str(code)) for code in map(plain_code, present)}
    counts = Counter(texts.values())
    levels = [
        Label(text if counts[text] == 1 else f"{text} ({code})", code, labels.get(code))
        for code, text in texts.items()
    ]
    positions = pd.Index(present).get_indexer(values)
    # As dtype str, the levels would be copied into plain text.
    category = pd.Categorical.from_codes(positions, pd.Index(levels, dtype=object))
    return pd.Series(category, index=values.index, name=values.name)
