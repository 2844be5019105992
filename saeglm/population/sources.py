"""Reads a population of any origin as a stream of frames of bounded size. Private."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from saeglm import io
from saeglm.errors import InputError, InputTypeError, listing
from saeglm.io import as_frame
from saeglm.tables.columns import numeric_column, require_columns, rows
from saeglm.tables.spellings import code_text
from saeglm.tables.value_labels import code_of

CHUNK_ROWS = 1 << 19
_CHUNK_CELLS = 1 << 24
# What later passes need stays in memory up to this size, and then goes to a file.
_SPOOL_BYTES = 1 << 28
_POPULATION = "the population"

# Iterators that a failed call left part read. Going on with one would silently lose its first rows.
_part_read: list[Iterator[Any]] = []


def check_table(data: object, subject: str) -> None:
    """Refuse what is neither a table, a path nor a stream of tables."""
    is_series = type(data).__name__ == "Series"
    if is_series or isinstance(data, Mapping | np.ndarray | bytes) or not _is_readable(data):
        remedy = " Make a frame of it, with the area codes as a column."
        raise InputTypeError(
            f"{subject} must be a data frame, a path or an iterator of frames, not a "
            f"{type(data).__name__}.{remedy if is_series or isinstance(data, Mapping) else ''}"
        )


def is_dask(data: object) -> bool:
    """Whether `data` is a Dask DataFrame, without importing Dask."""
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


class Spool:
    """Keeps objects for later passes, until `files` closes."""

    def __init__(self, files: ExitStack, in_memory: bool = True) -> None:
        size = _SPOOL_BYTES if in_memory else 1
        self._file = files.enter_context(tempfile.SpooledTemporaryFile(size))  # noqa: SIM115
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        self._file.seek(0)
        for _ in range(self._count):
            yield pickle.load(self._file)  # From the unnamed file that this object wrote.

    def keep(self, items: Iterable[Any]) -> Iterator[Any]:
        """The items, each kept as it passes."""
        for item in items:
            pickle.dump(item, self._file)
            self._count += 1
            yield item

    def cleared(self) -> Spool:
        """This spool, emptied."""
        self._file.seek(0)
        self._count = 0
        return self


class Source:
    """A population's rows.

    Attributes
    ----------
    header : DataFrame
        Its columns, with no rows.
    frame : DataFrame or None
        The whole of it, if it is in memory.
    """

    def __init__(self, data: Any) -> None:
        self.data = data
        self.frame: pd.DataFrame | None = None
        self._stream: Iterator[Any] | None = None
        self._spool: Spool | None = None
        if is_dask(data):
            columns = data.columns
        elif isinstance(data, str | os.PathLike):
            columns = io.table_columns(data)
        elif _is_stream(data):
            columns = self._open_stream()
        else:
            self.frame = as_frame(data, "population")
            columns = self.frame.columns
        self.header = pd.DataFrame(columns=columns) if self.frame is None else self.frame.iloc[:0]

    def allow_rereading(self, files: ExitStack) -> None:
        """Let `chunks` be called again for the same columns, even if the rows are a stream."""
        if self._stream and self._spool is None and not isinstance(self.data, Sequence):
            self._spool = Spool(files, in_memory=False)

    def chunks(self, columns: Sequence[str], width: int) -> Iterator[pd.DataFrame]:
        """The `columns`, in chunks that can be encoded into `width` numbers a row."""
        require_columns(self.header, columns, _POPULATION)
        columns, limit = list(dict.fromkeys(columns)), chunk_rows(width)
        if self._spool:
            yield from self._spool
            return
        if self.frame is not None:
            frames: Iterable[pd.DataFrame] = [self.frame]
        elif self._stream is not None:
            stream = self.data if isinstance(self.data, Sequence) else self._stream
            frames = (as_frame(frame, "Each chunk of the population") for frame in stream)
        elif is_dask(self.data):
            frames = (part.compute() for part in self.data[columns].to_delayed())
        else:
            frames = io.iter_chunks(self.data, columns=columns, rows=limit)
        chunks = resized(frames, columns, limit)
        yield from chunks if self._spool is None else self._spool.keep(chunks)
        _part_read[:] = [stream for stream in _part_read if stream is not self.data]

    def _open_stream(self) -> pd.Index:
        stream = iter(self.data)
        first = None if any(stream is other for other in _part_read) else next(stream, None)
        if first is None:
            raise InputError(
                "The population has no rows left to read. An iterator of frames can be read only "
                "once, even by a call that fails: make a new one."
            )
        if stream is self.data:
            _part_read.append(stream)
        first = as_frame(first, "Each chunk of the population")
        self._stream = chain([first], stream)
        return first.columns


def chunk_rows(width: int) -> int:
    """The rows in a chunk, for a design matrix with `width` columns."""
    return min(CHUNK_ROWS, _CHUNK_CELLS // width)


def resized(
    frames: Iterable[pd.DataFrame], columns: list[str], limit: int
) -> Iterator[pd.DataFrame]:
    """Split long frames, and join short ones: each chunk has a cost of its own."""
    waiting: list[pd.DataFrame] = []
    count = 0
    for frame in frames:
        require_columns(frame, columns, _POPULATION)
        frame = frame[columns]
        for start in range(0, len(frame), limit):
            part = frame.iloc[start : start + limit]
            # Joining unlike types could turn long codes into floats.
            if waiting and (count + len(part) > limit or not part.dtypes.equals(waiting[0].dtypes)):
                yield _joined(waiting)
                count = 0
            waiting.append(part)
            count += len(part)
    if waiting:
        yield _joined(waiting)


def uniform_codes(keys: pd.DataFrame) -> pd.DataFrame:
    """Codes gathered from chunks, as text in any column that some chunk held as text.

    A file's types are found chunk by chunk, so "099" may be followed by 100. Labels that
    stand beside numbers, from a survey and a census that differ so, give way to their codes.
    """
    keys = keys.copy()
    for name, codes in keys.items():
        if codes.dtype == object and len({isinstance(code, str) for code in codes}) > 1:
            plain = [code_of(code) for code in codes]
            is_text = any(isinstance(code, str) for code in plain)
            keys[name] = pd.Series(list(map(code_text, plain)) if is_text else plain, keys.index)
    return keys


def area_table(data: Any) -> pd.DataFrame:
    """A table with a row for each area, whose codes may be in its index."""
    frame = data.compute() if is_dask(data) else as_frame(data, "population")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if not len(frame):
        raise InputError("The population has no rows.")
    return frame.reset_index(named) if named else frame


def read_amounts(frame: pd.DataFrame, column: str | None, keys: Sequence[str]) -> np.ndarray:
    """A column of counts or sizes, or ones if there is none. `keys` name a row in an error."""
    if column is None:
        return np.ones(len(frame))
    require_columns(frame, [column], _POPULATION)
    amounts = numeric_column(frame[column])
    if (negative := amounts < 0).any():
        raise InputError(
            f"Column {column!r} is negative in {rows(int(negative.sum()))}: "
            f"{listing(amounts[negative])}, at {name_rows(frame.loc[negative, list(keys)])}. "
            "Correct them: a count cannot be negative."
        )
    return amounts


def name_rows(keys: pd.DataFrame, most: int = 5) -> str:
    """The first few of some keys, for a message: ``ward/household 3/1, 3/2 and 7 more``."""
    if not keys.shape[1]:
        return "the whole population"
    paths = ["/".join(listing([code]) for code in row) for row in keys[:most].to_numpy(object)]
    more = f" and {len(keys) - most:,} more" if len(keys) > most else ""
    return f"{'/'.join(name or 'domain' for name in keys.columns)} {', '.join(paths)}{more}"


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The parts as one frame. The list is emptied, so that they can be freed."""
    frame = parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
    parts.clear()
    return frame


def _is_table(data: object) -> bool:
    marks = ("columns", "to_pandas", "__dataframe__", "colnames", "collect")
    return any(hasattr(type(data), mark) for mark in marks)


def _is_stream(data: object) -> bool:
    return isinstance(data, Iterable) and not _is_table(data)


def _is_readable(data: object) -> bool:
    return isinstance(data, os.PathLike | Iterable) or _is_table(data)
