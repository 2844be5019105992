"""Reads the files of Stata, SPSS and SAS with pyreadstat, past flaws that would stop it."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import require
from saeglm.io.r_columns import as_times
from saeglm.tables.value_labels import Code

READSTAT = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# A character for each byte: reading in it cannot fail, and can be undone.
_BYTES = "ISO-8859-1"
_TIME_FORMAT = re.compile(r"%t?[dcC]|DATE|TIME|YY|YMD|8601|AMPM|HHMM|TOD|WEEKDAT")
_SAS_SECONDS = re.compile(r"TIME|AMPM|HHMM|TOD|DT|8601(TM|DN)")
_SECONDS_BEFORE_1970 = {"1960": 315_619_200, "1582": 12_219_379_200}


def read_columns(
    path: Path, encoding: str | None
) -> tuple[list[pd.Series], dict[str, dict[Code, str]]]:
    """The named columns of a file, and the value labels of those that have any.

    Bytes that are not valid in the encoding are kept, as Python's surrogate escapes. Whole numbers
    that were too long for the file's 32-bit floats stay 32-bit, which marks them as inexact.
    """
    pyreadstat = require("pyreadstat", "io", "Reading Stata, SPSS and SAS")
    function = READSTAT[path.suffix.lower()]
    read = partial(getattr(pyreadstat, function), str(path))
    is_old = function == "read_dta" and _is_old_stata(path)
    table, decode = None, None
    if function == "read_por":  # It has a character set of its own.
        table, about = _read_with_dates(read, function)
    elif not (encoding or is_old):
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            table, about = _read_with_dates(read, function)
    if table is None:
        table, about = _read_with_dates(partial(read, encoding=_BYTES), function)
        decode = partial(_decode, encoding=encoding, is_old=is_old)

    columns = [_as_stored(values, about) for _, values in table.items()]
    labels = about.variable_value_labels
    if decode is None:
        return columns, labels
    return [_decode_column(values, decode) for values in columns], {
        decode(name): {decode(code): decode(label) for code, label in book.items()}
        for name, book in labels.items()
    }


def _is_old_stata(path: Path) -> bool:
    """Whether the file predates Stata 14, and so does not say what encoding it has."""
    with path.open("rb") as file:
        start = file.read(32)
    return not start.startswith(b"<stata_dta>") or b"<release>117" in start


def _decode(text: Any, encoding: str | None, is_old: bool) -> Any:
    if not isinstance(text, str):
        return text
    content = text.encode(_BYTES)
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        fallback = "cp1252" if is_old else "utf-8"
        return content.decode(encoding or fallback, "surrogateescape")


def _decode_column(values: pd.Series, decode: Callable[[Any], Any]) -> pd.Series:
    if types.is_string_dtype(values.dtype):
        positions, distinct = pd.factorize(values)
        cells = np.array([*map(decode, distinct), None], dtype=object)
        values = pd.Series(cells[positions], dtype=object, name=values.name)
    return values.rename(decode(values.name))


def _read_with_dates(read: Callable[..., Any], function: str) -> tuple[pd.DataFrame, Any]:
    """The table. A column with a date beyond Python's years 1 to 9999 gets NumPy's dates."""
    try:
        return read()
    except (OverflowError, ValueError) as error:
        if isinstance(error, UnicodeError):
            raise
    table, about = read(disable_datetime_conversion=True)
    for name, shown in about.original_variable_types.items():
        if _TIME_FORMAT.search(shown or ""):
            try:
                table[name] = read(usecols=[name])[0][name]
            except (OverflowError, ValueError):
                table[name] = as_times(_seconds(table[name].to_numpy(float), shown, function))
    return table, about


def _seconds(numbers: np.ndarray, shown: str, function: str) -> np.ndarray:
    """A package's count of days or seconds, in the format `shown`, as seconds since 1970."""
    if function in ("read_sav", "read_por"):
        return numbers - _SECONDS_BEFORE_1970["1582"]
    if function == "read_dta":
        unit = 1e-3 if shown.lower().startswith("%tc") else 86_400
    else:
        unit = 1 if _SAS_SECONDS.search(shown) else 86_400
    return numbers * unit - _SECONDS_BEFORE_1970["1960"]


def _as_stored(values: pd.Series, about: Any) -> pd.Series:
    kind = about.readstat_variable_types[values.name]
    # SAS shortens a double by dropping its last bytes.
    is_short = kind == "double" and 0 < about.variable_storage_width[values.name] <= 4
    if (kind == "float" or is_short) and types.is_float_dtype(values):
        numbers = values.dropna()
        if (numbers == np.rint(numbers)).all() and (numbers.abs() >= 2**24).any():
            return values.astype(np.float32)
    return values
