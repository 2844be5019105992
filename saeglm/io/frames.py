"""Any table as a pandas frame, whole or in chunks, and safe from later edits."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, InputTypeError, require
from saeglm.io.files import read_in_chunks, read_names, read_whole
from saeglm.io.options import Options, choose_columns
from saeglm.io.parquet import from_arrow
from saeglm.io.r_frames import from_r_frame, is_r_frame


def as_frame(data: Any, argument: str = "data", formula: object = "") -> pd.DataFrame:
    """A path, a dict of columns, or a pandas, Polars, Arrow, Dask or R table, as a pandas frame.

    A pandas frame is returned as it is, and not copied. A file's column that cannot be read is
    left out with a warning, unless the `formula` names it.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):

        def is_spare(name: str) -> bool:
            return not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(formula))

        return read_whole(data, Options(is_spare=is_spare))
    if is_r_frame(data):
        return from_r_frame(data)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{argument} does not make a table: {error}.") from error
    library = type(data).__module__.partition(".")[0]
    if library.startswith("dask") and hasattr(data, "columns"):
        return data.compute()
    if library == "polars" and hasattr(data, "lazy"):
        require("pyarrow", "io", "Reading a Polars frame")
        return from_arrow(data.lazy().collect().to_arrow())
    if hasattr(data, "__arrow_c_stream__") and getattr(data, "ndim", 2) == 2:
        arrow = require("pyarrow", "io", "Reading an Arrow table")
        try:
            return from_arrow(arrow.table(data))
        except (TypeError, ValueError):  # A single column, which has the same interface.
            pass
    raise InputTypeError(
        f"{argument} must be a table (pandas, Polars, Arrow or R) or the path of a file, not a "
        f"{type(data).__name__}."
    )


def table_columns(source: Any) -> list[str]:
    """The names of a table's columns, without reading all of a CSV or Parquet file."""
    if isinstance(source, str | os.PathLike):
        return read_names(source)
    return list(as_frame(source).columns)


def iter_chunks(
    source: Any,
    columns: Sequence[str] | None = None,
    *,
    rows: int = 250_000,
    text: Sequence[str] = (),
) -> Iterator[pd.DataFrame]:
    """A table in frames of at most `rows` rows. CSV and Parquet are never all in memory.

    A CSV's types are found chunk by chunk, so name the columns of codes in `text`.
    """
    if isinstance(source, str | os.PathLike):
        yield from read_in_chunks(source, Options(columns, text), rows)
        return
    frame = as_frame(source)
    frame = frame[choose_columns(list(frame.columns), columns, "the table")]
    for start in range(0, len(frame), rows):
        yield frame.iloc[start : start + rows]


def detached(data: Any) -> Any:
    """A table, or a list or dict of them, as it is now. Paths and iterators stay what they are.

    Only NumPy and pandas 2 have to copy the values. The others share them until one side writes.
    """
    if isinstance(data, pd.DataFrame | pd.Series):
        must_copy = pd.__version__.startswith("2.") and pd.options.mode.copy_on_write is not True
        return data.copy(deep=must_copy)
    if isinstance(data, Mapping):
        return {key: detached(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [detached(item) for item in data]
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "clone"):
        return data.clone()
    if isinstance(data, np.ndarray) or (library.startswith("dask") and hasattr(data, "columns")):
        return data.copy()
    return data
