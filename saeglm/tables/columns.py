"""Finds columns by name, and brings their many dtypes down to numbers and categories."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import InputError, InputTypeError, listing, suggestion
from saeglm.tables.value_labels import code_of, has_labels

# Text that people type for "no value" in a column of numbers.
_PLACEHOLDER = re.compile(r"|\.{1,3}|--?|[?*]|n/?a|n\.a\.|#n/a|nan|null|missing", re.IGNORECASE)
# A number in display format: "$1,200", "12 %", "0,5", "(310.25)".
_FORMATTED = re.compile(r"[(\-+$€£¥₹\s]*\d[\d\s,.']*[)\-%$€£¥₹\s]*")
_LARGEST = 1e100
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")


def require_columns(frame: pd.DataFrame, names: Iterable[str], table: str = "the data") -> None:
    """Refuse a frame that lacks one of `names`, or has it twice."""
    for name in names:
        if name not in frame.columns:
            hint = suggestion(name, frame.columns) if len(frame.columns) else "It has no columns."
            if name in frame.index.names:
                hint = "It is in the index: pass frame.reset_index()."
            raise InputError(f"There is no column {name!r} in {table}. {hint}")
        if not frame.columns.is_unique and (frame.columns == name).sum() > 1:
            raise InputError(f"There are several columns {name!r} in {table}. Rename or drop one.")


def text_names(frame: pd.DataFrame) -> list[str]:
    """The names of the columns that a formula can refer to."""
    if frame.columns.nlevels > 1:
        raise InputError("The columns have several levels of names. Give each column one name.")
    return [name for name in frame.columns if isinstance(name, str)]


def column_name(argument: str, value: object) -> str:
    """The value of an argument that must name a column."""
    if not isinstance(value, str):
        raise InputTypeError(
            f"{argument}= must be the name of a column, not a {type(value).__name__}. Add the "
            "values to the table, and pass their column's name."
        )
    return value


def is_missing(values: pd.Series) -> np.ndarray:
    """Which entries are missing. Blank text is."""
    if types.is_numeric_dtype(values):
        # An Arrow or masked float can hold a NaN that it does not count as missing.
        is_float = types.is_float_dtype(values)
        return np.isnan(_floats(values)) if is_float else values.isna().to_numpy()
    codes, distinct = factorize(values)
    blank = [isinstance(value, str) and not value.strip() for value in distinct]
    return np.array([*blank, True])[codes]


def factorize(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each entry's position among the distinct values (-1 if missing), and those values."""
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"Column {values.name!r} holds lists or other compound values. Keep one number or "
            "label in each cell."
        ) from error
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    return codes, distinct


def all_levels(values: pd.Series, distinct: pd.Index) -> pd.Index:
    """A category's levels, which are the same in every chunk of it; otherwise `distinct`."""
    return values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else distinct


def numeric_column(values: pd.Series, *, allow_missing: bool = False) -> np.ndarray:
    """A column as float64. Text that is no number, infinities and missing values are errors.

    Labelled categories give their codes, unless all their labels are numbers.
    """
    if types.is_complex_dtype(values) or values.dtype.kind in "mM":
        raise InputError(
            f"Column {values.name!r} holds {values.dtype} values. Convert it to plain numbers, "
            "such as a year or a count of days."
        )
    if types.is_numeric_dtype(values):
        numbers = _floats(values)
    else:
        codes, distinct = factorize(values)
        parsed, is_text = _parse_numbers(distinct)
        if has_labels(distinct) and _parse_numbers(all_levels(values, distinct))[1].any():
            parsed, is_text = _parse_numbers(pd.Index(map(code_of, distinct), dtype=object))
        if is_text.any():
            raise _text_among_numbers(values.name, distinct[is_text], is_text[codes[codes >= 0]])
        numbers = np.append(parsed, np.nan)[codes]
    check_finite(numbers, f"Column {values.name!r}", allow_missing=allow_missing)
    return numbers


def check_finite(numbers: np.ndarray, subject: str, *, allow_missing: bool = False) -> None:
    """Refuse infinities, numbers too large to square, and NaN unless missing values are allowed."""
    if numbers.min(initial=0) > -_LARGEST and numbers.max(initial=0) < _LARGEST:
        return
    if infinite := int(np.isinf(numbers).sum()):
        raise InputError(f"{subject} is infinite in {rows(infinite)}. Correct or remove them.")
    if (is_huge := np.abs(numbers) >= _LARGEST).any():
        raise InputError(
            f"{subject} is beyond {_LARGEST:g} in size in {rows(int(is_huge.sum()))}: "
            f"{listing(np.unique(numbers[is_huge]))}. If that is a code for 'no value', set it to "
            "missing; otherwise change the unit."
        )
    if not allow_missing:
        raise missing_error(subject, int(np.isnan(numbers).sum()))


def missing_error(subject: str, count: int) -> InputError:
    """The error for missing values in a table whose rows cannot be dropped."""
    return InputError(
        f"{subject} is missing in {rows(count)}. Dropping them would change the totals, so fill "
        "in the values, or remove those rows yourself."
    )


def rows(count: int) -> str:
    """A count of rows, in words."""
    return f"{count:,} row{'' if count == 1 else 's'}"


def normalise(values: pd.Series) -> pd.Series:
    """A complete column as NumPy floats, booleans or dates, or as a category of the levels in use.

    Integers become floats, because a power of one can overflow without a sign.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return as_category(values)
    kind = types.infer_dtype(values) if values.dtype == object else ""
    if types.is_bool_dtype(values) or kind == "boolean":
        return pd.Series(values.to_numpy(dtype=bool), name=values.name)
    if types.is_numeric_dtype(values) or kind in _NUMBER_KINDS:
        return pd.Series(numeric_column(values), name=values.name, copy=False)
    return values.reset_index(drop=True) if values.dtype.kind in "mM" else as_category(values)


def as_category(values: pd.Series) -> pd.Series:
    """A complete column as a category of the levels in use.

    A categorical keeps its order of levels, as a factor does in R; other values are sorted.
    """
    codes, distinct = factorize(values)
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct.tolist()]
    is_ordered = False
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = np.argsort(values.cat.categories.get_indexer(distinct))
        is_ordered = bool(values.cat.ordered)
    elif types.is_numeric_dtype(distinct):
        order = distinct.argsort()
    else:
        order = np.argsort(np.array([str(level) for level in levels], dtype=object))
    categories = pd.Index([levels[i] for i in order], dtype=object, tupleize_cols=False)
    ranks = np.append(np.argsort(order), -1)[codes]
    return pd.Series(pd.Categorical.from_codes(ranks, categories, is_ordered), name=values.name)


def check_not_numbers(values: pd.Series) -> None:
    """Refuse a text covariate that is really a column of numbers, before it becomes a factor."""
    if types.is_numeric_dtype(values):
        return
    codes, distinct = factorize(values)
    if has_labels(distinct) or not any(isinstance(value, str) for value in distinct):
        return
    _, is_text = _parse_numbers(distinct)
    text, numbers = distinct[is_text], int((~is_text).sum())
    only_placeholders = all(_PLACEHOLDER.fullmatch(str(value).strip()) for value in text)
    as_factor = f" If its values are categories, write C({values.name})."
    # A category is the user's own choice, unless a reader made it of a long list of numbers.
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    enough = 1 if only_placeholders and not is_category else max(10, 2 * len(text))
    if len(text) and numbers > enough and (only_placeholders or not is_category):
        raise InputError(f"{_text_among_numbers(values.name, text, is_text[codes])}{as_factor}")
    formatted = [value for value in text if _FORMATTED.fullmatch(str(value))]
    if formatted and numbers + len(formatted) > max(10, 0.9 * len(distinct)) and not is_category:
        raise InputError(
            f"Column {values.name!r} holds numbers written as text, such as "
            f"{listing(formatted[:3])}. Remove the symbols and convert it with "
            f"pd.to_numeric.{as_factor}"
        )
    if not len(text) and numbers > 10 and not is_category:
        raise InputError(
            f"Column {values.name!r} holds {numbers:,} different numbers stored as text, such as "
            f"{listing(distinct[:3])}. Convert it with pd.to_numeric.{as_factor}"
        )


def _floats(values: pd.Series) -> np.ndarray:
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy(dtype=np.float64)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def _parse_numbers(distinct: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The number that each value spells (NaN if blank), and which values spell none."""
    parsed, is_text = np.full(len(distinct), np.nan), np.zeros(len(distinct), dtype=bool)
    for i, value in enumerate(distinct.tolist()):
        try:
            parsed[i] = float(value)
            is_text[i] = np.isnan(parsed[i])
        except (TypeError, ValueError):
            is_text[i] = bool(str(value).strip())
    return parsed, is_text


def _text_among_numbers(name: object, text: pd.Index, is_text: np.ndarray) -> InputError:
    return InputError(
        f"Column {name!r} should hold numbers, but has the text {listing(text)} in "
        f"{rows(int(is_text.sum()))}. Correct those values, or mark them as missing, with "
        "read_table(path, na_values=[...]) or pd.to_numeric(column, errors='coerce')."
    )
