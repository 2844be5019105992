"""How a frame remembers the value labels of a Stata, SPSS or R file.

A column of categories is an ordinary pandas category whose levels are `Label`s: text that knows
its code, and so carries it wherever pandas takes the column. A measurement stays a column of
plain numbers, which can carry nothing, so its few labels are kept in the frame's ``attrs``.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

Code = int | float | str

# The labels are held as JSON: pandas copies ``attrs`` at every step, and Parquet stores them.
_ATTRIBUTE = "saeglm.value_labels"
_NO_ANSWER = re.compile(
    r"\b(do(es)? ?n[o'\u2019]?t know|dk|unknown|not (known|stated|applicable|asked|reported|sure"
    r"|ascertained|in universe)|n/a|niu|no (answer|response)|non-?response|refus\w+|missing"
    r"|inapplicable|inconsistent|flagged)\b",
    re.IGNORECASE,
)
_LIMIT = re.compile(
    r"\d ?\+|\b(or|and) (more|over|above|older|higher|less|fewer|under|below)\b|top.?cod",
    re.IGNORECASE,
)
_NINES = re.compile(r"9+[4-9]")
_MOST_FLAGS = 8


class Label(str):
    """A level of a labelled column. As text it is the label, made distinct if the file repeats it.

    Attributes
    ----------
    code : int, float or str
        The value in the file.
    label : str or None
        The file's label for the code, if it has one.
    """

    code: Code
    label: str | None

    def __new__(cls, text: str, code: Code, label: str | None) -> Self:
        self = super().__new__(cls, text)
        self.code, self.label = code, label
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Label, (str(self), self.code, self.label)


def has_labels(levels: pd.Index) -> bool:
    """Whether any of a column's distinct values is a `Label`."""
    return levels.dtype == object and any(isinstance(level, Label) for level in levels.tolist())


def code_of(level: Any) -> Any:
    """The code of a `Label`; 1 or 0 for a boolean; and any other value itself."""
    if isinstance(level, bool | np.bool_):
        return int(level)
    return level.code if isinstance(level, Label) else level


def label_of(level: Any) -> Any:
    """The file's own label for a `Label`, or else the value as it shows."""
    return level.label or level if isinstance(level, Label) else level


class LabelledFrame(pd.DataFrame):
    """A frame that keeps its measurements' labels through a merge, where pandas drops ``attrs``."""

    @property
    def _constructor(self) -> type[LabelledFrame]:
        return LabelledFrame

    def __finalize__(self, other: Any, method: str | None = None, **options: Any) -> Self:
        super().__finalize__(other, method=method, **options)
        if method in ("merge", "concat") and not isinstance(other, pd.DataFrame):
            # pandas 2 and 3 name the operands differently.
            parts = getattr(other, "input_objs", None) or getattr(other, "objs", None)
            books = [codebooks(part) for part in parts or (other.left, other.right)]
            merged = {name: book for found in reversed(books) for name, book in found.items()}
            self.attrs = with_codebooks(self, merged).attrs
        return self


def with_codebooks(frame: pd.DataFrame, books: Mapping[str, Mapping[Code, str]]) -> pd.DataFrame:
    """The frame, remembering the labels of the measurements in `books`."""
    if not books:
        return frame
    labelled = LabelledFrame(frame)
    pairs = {name: list(book.items()) for name, book in books.items()}
    labelled.attrs = {**frame.attrs, _ATTRIBUTE: json.dumps(pairs)}
    return labelled


def codebooks(data: pd.DataFrame | pd.Series) -> dict[str, dict[Code, str]]:
    """The labels by code of each measurement in a frame, or in the frame that a column is from."""
    pairs = json.loads(data.attrs.get(_ATTRIBUTE, "{}"))
    return {name: dict(book) for name, book in pairs.items()}


def find_flags(present: np.ndarray, labels: Mapping[Code, str]) -> list[Code]:
    """Among sorted distinct numbers, the labelled codes that measure nothing, such as 9998.

    Their label says that there is no answer, or they stand apart from the rest. Zero and a top
    code ("95 or more") are measurements.
    """
    named = [v for v in present[np.isin(present, list(labels))].tolist() if v != 0]
    flags = [value for value in named if _NO_ANSWER.search(labels[value])]
    suspects = [v for v in named if v not in flags and not _LIMIT.search(labels[v])]
    suspects = [v for v in suspects if labels[v].lstrip("0") != str(plain_code(v))]
    rest = present[~np.isin(present, [*flags, *suspects])]
    if not len(rest):
        return flags
    span = max(rest[-1] - rest[0], 3)
    far = [
        value
        for value in suspects
        if max(value - rest[-1], rest[0] - value) > span
        or (value < 0 <= rest[0] and value - rest[0] < -1)
        or (value > rest[-1] + 3 and _NINES.fullmatch(str(plain_code(value))))
    ]
    is_few = len(far) <= _MOST_FLAGS and len(present) - len(far) - len(flags) > 2
    return sorted([*flags, *far]) if is_few else flags


def plain_code(code: Any) -> Code:
    """A code as text, as an integer if it is a whole number, and otherwise as a float."""
    if isinstance(code, str):
        return code
    return int(code) if float(code).is_integer() else float(code)
