"""Reads the files of Stata, SPSS, SAS and R."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.io import r_columns, readstat
from saeglm.io.labelled import labelled_frame
from saeglm.io.options import Options
from saeglm.io.r_files import read_r_frame
from saeglm.tables.value_labels import Code

_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def read_package(path: Path, options: Options) -> pd.DataFrame:
    """A file of Stata, SPSS, SAS or R. The columns that are not wanted are left empty."""
    wanted, encoding = options.columns, options.encoding
    if path.suffix.lower() in (".rds", ".rda"):
        found, books = r_columns.read_columns(read_r_frame(path, encoding))
    else:
        found, books = readstat.read_columns(path, encoding)
    columns, kept, guessed = [], {}, {}
    for values in found:
        name = _mend(values.name)
        if wanted is not None and name not in wanted:
            columns.append(pd.Series(np.nan, values.index, name=name))
            continue
        book = books.get(values.name, {}) if options.labels and name not in options.text else {}
        if stray := _stray_text(values, book):
            guessed[name] = _mend(stray)
            values = _mend_column(values)
        kept[name] = {_mend(code): _mend(label) for code, label in book.items()}
        values = options.missing.mask(values.rename(name), books.get(values.name, {}))
        columns.append(_tidy(values).rename(name))
    _report_guesses(path, encoding, guessed)
    return labelled_frame(columns, kept)


def _tidy(values: pd.Series) -> pd.Series:
    """Whole numbers as integers, and empty text as missing, as they would come from CSV."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype == np.float32:
        return values
    values = values.infer_objects()
    if types.is_bool_dtype(values):
        return values if values.hasnans else values.astype(bool)
    if types.is_numeric_dtype(values):
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        if types.is_integer_dtype(values) and (np.abs(numbers) >= 2**53).any():
            return values if values.hasnans else values.astype(np.int64)
        is_whole = (np.abs(numbers) < 2**53).all() and (numbers == np.rint(numbers)).all()
        return pd.Series(numbers.astype(np.int64) if is_whole else numbers, index=values.index)
    if not _is_text(values):
        return values
    text = values.mask(values.isin([""])).to_numpy(dtype=object, na_value=None)
    return pd.Series(text, index=values.index)


def _is_text(values: pd.Series) -> bool:
    return types.is_string_dtype(values.dtype) and types.infer_dtype(values) == "string"


def _stray_text(values: pd.Series, labels: Mapping[Code, str]) -> str | None:
    """A value, or the label of one, with a byte that does not belong to the file's encoding."""
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    if not (labels or is_category or _is_text(values)):
        return None
    distinct = (values.cat.categories if is_category else values.dropna().unique()).tolist()
    texts = [*distinct, *map(labels.get, distinct)]
    return next((t for t in texts if isinstance(t, str) and _STRAY_BYTE.search(t)), None)


def _mend(text: Any) -> Any:
    """Text with its stray bytes read as Windows-1252."""
    if not isinstance(text, str):
        return text
    return _STRAY_BYTE.sub(lambda b: bytes([ord(b[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _mend_column(values: pd.Series) -> pd.Series:
    mended = values.map(_mend, na_action="ignore")
    return mended.astype("category") if isinstance(values.dtype, pd.CategoricalDtype) else mended


def _report_guesses(path: Path, encoding: str | None, guessed: Mapping[str, str]) -> None:
    if not guessed:
        return
    found = f"In {path.name}, the columns {listing(guessed)} have text that is not in"
    if encoding:
        raise InputError(
            f"{found} the encoding {encoding!r}. Name the right encoding, or "
            "leave those columns out with columns=."
        )
    warn(
        f"{found} the file's encoding. It was read as Windows-1252: "
        f"{listing(guessed.values(), 3)}. If that is wrong, name the encoding, as in "
        "read_table(path, encoding='cp1250').",
        DataWarning,
    )
