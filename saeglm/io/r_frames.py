"""Converts rpy2's data frames, through their own methods and so without importing rpy2."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError

_NA_INTEGER, _NA_INTEGER64 = np.iinfo(np.int32).min, np.iinfo(np.int64).min


def is_r_frame(value: Any) -> bool:
    """Whether `value` is an R ``data.frame``."""
    return type(value).__module__.startswith("rpy2") and "data.frame" in getattr(
        value, "rclass", ()
    )


def from_r_frame(frame: Any) -> pd.DataFrame:
    """The columns with their missing values; a factor keeps the order of its levels."""
    names = list(frame.do_slot("names"))
    # The low-level iterator hands over R's own vectors, whichever converter is active.
    base: Any = next(c for c in type(frame).__mro__ if c.__name__ == "ListSexpVector")
    columns = [pd.Series(_column(name, base.__getitem__(frame, i))) for i, name in enumerate(names)]
    return pd.concat(columns, axis=1, keys=names) if columns else pd.DataFrame()


def _column(name: str, vector: Any) -> Any:
    classes, kind = set(vector.rclass), vector.typeof.name
    # scale() leaves a matrix of one column.
    is_wide = "matrix" in classes and vector.do_slot("dim")[1] != 1
    if is_wide or kind not in ("STRSXP", "REALSXP", "INTSXP", "LGLSXP"):
        raise InputError(
            f"Column {name!r} of the R data.frame is a {vector.rclass[0]}. Keep one number or "
            "label in each cell."
        )
    if kind == "STRSXP":
        return [cell if isinstance(cell, str) else None for cell in vector]
    values = np.array(vector.memoryview()).ravel() if len(vector) else np.empty(0, np.int32)
    if "factor" in classes:
        codes = np.where(values == _NA_INTEGER, 0, values) - 1
        levels = list(map(str, vector.do_slot("levels")))
        return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
    if "integer64" in classes:
        return pd.arrays.IntegerArray(values.view(np.int64), values.view(np.int64) == _NA_INTEGER64)
    is_missing = np.isnan(values) if kind == "REALSXP" else values == _NA_INTEGER
    if classes & {"Date", "POSIXct"}:
        unit = "D" if "Date" in classes else "s"
        return pd.to_datetime(np.where(is_missing, np.nan, values), unit=unit)
    if kind == "REALSXP":
        return np.where(is_missing, np.nan, values)
    if kind == "LGLSXP":
        return pd.arrays.BooleanArray(values != 0, is_missing) if is_missing.any() else values != 0
    values = values.astype(np.int64)
    return pd.arrays.IntegerArray(values, is_missing) if is_missing.any() else values
