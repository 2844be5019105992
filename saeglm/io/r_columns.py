"""What the columns of an R data frame mean, whether they come from a file or from a running R."""

from __future__ import annotations

import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeglm.tables.value_labels import Code

# The attributes that bear on what a vector means.
ATTRIBUTES = "class dim labels levels na_range na_values names row.names tzone value.labels".split()  # noqa: SIM905
KINDS = {"LGL": "logical", "INT": "integer", "REAL": "double", "STR": "character", "VEC": "list"}
NA_INTEGER, _NA_INTEGER64 = np.iinfo(np.int32).min, np.iinfo(np.int64).min


@dataclass(frozen=True)
class RVector:
    """An R vector, as R stores it.

    Attributes
    ----------
    kind : str
        R's ``typeof``: "logical", "integer", "double", "character" or "list". Any other is empty.
    values : array or list
        Logicals and integers have `NA_INTEGER` for a missing value, and text has None.
    """

    kind: str
    values: Any
    attributes: Mapping[str, RVector]

    def get(self, attribute: str) -> list[Any]:
        """The values of an attribute; none if it is absent."""
        return list(self.attributes[attribute].values) if attribute in self.attributes else []


def read_columns(frame: RVector) -> tuple[list[pd.Series], dict[str, dict[Code, str]]]:
    """The named columns of a data frame, and the value labels of those that have any."""
    names, count = [str(name) for name in frame.get("names")], _count_rows(frame)
    vectors = list(zip(names, frame.values, strict=True))
    labels = {name: found for name, vector in vectors if (found := _labels(vector))}
    return [pd.Series(_column(vector, count), name=name) for name, vector in vectors], labels


def _count_rows(frame: RVector) -> int:
    names = frame.get("row.names")
    # R abbreviates the names 1, ..., n to NA and -n.
    return abs(int(names[1])) if len(names) == 2 and names[0] == NA_INTEGER else len(names)


def _column(vector: RVector, count: int) -> Any:
    classes = vector.get("class")
    if "data.frame" in classes and len(vector.values) == 1:
        return _column(vector.values[0], count)
    if vector.kind == "list" or len(vector.values) != count:
        return _compound(vector, count)
    is_missing = _is_declared_missing(vector)
    if vector.kind == "character":
        cells = zip(vector.values, is_missing, strict=True)
        return _as_text([None if gap else cell for cell, gap in cells])
    values = np.asarray(vector.values)
    if "integer64" in classes:
        return pd.arrays.IntegerArray(values.view(np.int64), values.view(np.int64) == _NA_INTEGER64)
    is_missing |= np.isnan(values) if vector.kind == "double" else values == NA_INTEGER
    if "factor" in classes:
        positions = np.where(is_missing, 0, values) - 1
        return pd.Categorical.from_codes(positions, _levels(vector), ordered="ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        seconds = np.where(is_missing, np.nan, values) * (86_400 if "Date" in classes else 1)
        return _on_the_clock(as_times(seconds), next(iter(vector.get("tzone")), None))
    if vector.kind == "double":
        return np.where(is_missing, np.nan, values)
    if vector.kind == "logical":
        return pd.arrays.BooleanArray(values != 0, is_missing) if is_missing.any() else values != 0
    values = values.astype(np.int64)
    return pd.arrays.IntegerArray(values, is_missing) if is_missing.any() else values


def _as_text(cells: Sequence[str | None]) -> pd.Index:
    try:
        return pd.Index(cells)
    except UnicodeError:  # Arrow, in which pandas keeps text, takes no stray bytes.
        return pd.Index(cells, dtype=object)


def as_times(seconds: np.ndarray) -> np.ndarray:
    """Seconds since 1970 as times. One that is infinite, or beyond any calendar, is missing."""
    is_time = np.abs(seconds) < 9e12
    micro = np.rint(np.where(is_time, seconds, 0) * 1e6).astype(np.int64)
    return np.where(is_time, micro.view("datetime64[us]"), np.datetime64("NaT"))


def _on_the_clock(times: np.ndarray, zone: str | None) -> Any:
    """The times as R prints them: in the column's own zone, if it names one."""
    try:
        return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone or "UTC").tz_localize(None)
    except (zoneinfo.ZoneInfoNotFoundError, KeyError, ValueError, OverflowError):
        return times  # R too falls back on UTC.


def _levels(vector: RVector) -> pd.Index:
    """A factor's levels. R does not count the rows of a level NA as missing."""
    levels = vector.get("levels")
    absent = "<NA>" if "NA" in levels else "NA"
    return _as_text([absent if level is None else str(level) for level in levels])


def _is_declared_missing(vector: RVector) -> np.ndarray:
    """Which values haven marks as missing, as SPSS did."""
    if not vector.get("na_values") and not vector.get("na_range"):
        return np.zeros(len(vector.values), dtype=bool)
    values = pd.Series(vector.values)
    is_missing = values.isin(vector.get("na_values"))
    if ends := vector.get("na_range"):
        is_missing |= values.between(*ends)
    return is_missing.to_numpy(copy=True)


def _labels(vector: RVector) -> dict[Code, str]:
    """The value labels that the packages haven and foreign attach."""
    labels = vector.attributes.get("labels") or vector.attributes.get("value.labels")
    if labels is None or labels.kind == "list" or not labels.get("names"):
        return {}
    codes = pd.Series(_column(labels, len(labels.values)))
    if vector.kind != "character":
        codes = pd.to_numeric(codes, errors="coerce")
    pairs = zip(codes.tolist(), labels.get("names"), strict=True)
    return {code: label for code, label in pairs if not pd.isna(code)}


def _compound(vector: RVector, count: int) -> np.ndarray:
    """A list or a matrix, with a list in each cell: it is refused only if a model uses it."""
    cells: list[list[Any]] = [[] for _ in range(count)]
    if vector.kind != "list":
        cells = [list(vector.values[row::count]) for row in range(count)]
    elif {"data.frame", "POSIXlt"}.intersection(vector.get("class")):
        parts = [part.values for part in vector.values if len(part.values) == count]
        cells = [[part[row] for part in parts] for row in range(count)]
    elif len(vector.values) == count:
        cells = [_as_list(cell) for cell in vector.values]
    return np.fromiter(cells, dtype=object, count=count)


def _as_list(vector: RVector) -> list[Any]:
    if vector.kind == "list":
        return [_as_list(part) for part in vector.values]
    return pd.Series(_column(vector, len(vector.values))).tolist()
