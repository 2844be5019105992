"""Reads a Parquet file or a folder of them, whole or in chunks, and converts Arrow tables."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from saeglm.errors import InputError, require
from saeglm.io.archives import is_document
from saeglm.io.cells import CellReader
from saeglm.io.options import Options

_DAYS = (-719_162, 2_932_896)  # The first and last of Python's dates, from 1970.
_DAMAGE = (ValueError, OSError, OverflowError, KeyError, NotImplementedError)


class ParquetSource:
    """A file, or a folder whose subfolders may be named as ``province=03``."""

    def __init__(self, path: Path, name: str) -> None:
        self._arrow = require("pyarrow", "io", "Reading Parquet")
        datasets = require("pyarrow.dataset", "io", "Reading Parquet")
        self._name = name
        files = _parts(path) if path.is_dir() else [path]
        if not files:
            raise InputError(f"The folder {name} holds no Parquet files.")
        self._folders = {part for file in files for part in file.relative_to(path).parts[:-1]}
        keys = [p.partition("=")[0] for p in files[0].relative_to(path).parts[:-1] if "=" in p]
        stored = datasets.dataset(files[0], format="parquet").schema.names
        # Arrow would read a folder's name as an integer, and lose a code's leading zeros.
        self._keys = [key for key in keys if key not in stored]
        schema = self._arrow.schema([(key, self._arrow.string()) for key in self._keys])
        self._dataset = datasets.dataset(
            list(map(str, files)),
            format="parquet",
            partitioning=datasets.partitioning(schema, flavor="hive") if self._keys else None,
            partition_base_dir=str(path),
        )
        self.names = [name for name in self._dataset.schema.names if not name.startswith("__")]

    def read(self, options: Options) -> pd.DataFrame:
        """All the rows. A damaged column is left out, with a warning, unless it is asked for."""
        wanted = options.choose(self.names, self._name)
        reader = self._key_reader(options)
        try:
            return self._frame(self._dataset.to_table(columns=wanted), reader)
        except _DAMAGE:
            pass

        def read_one(name: str) -> pd.Series:
            try:
                return self._frame(self._dataset.to_table(columns=[name]), reader)[name]
            except _DAMAGE as error:
                raise InputError(
                    f"Column {name!r} of {self._name} cannot be read as Parquet ({error})."
                ) from error

        if options.columns is None:
            options = replace(options, is_spare=lambda name: True)
        index = pd.RangeIndex(self._dataset.count_rows())
        return options.gather({name: name for name in wanted}, read_one, index)

    def chunks(self, options: Options, rows: int) -> Iterator[pd.DataFrame]:
        """Frames of at most `rows` rows. Small files and row groups are joined."""
        reader = self._key_reader(options)
        batches = self._dataset.to_batches(
            columns=options.choose(self.names, self._name),
            batch_size=rows,
            batch_readahead=0,
            fragment_readahead=0,
            use_threads=False,
        )
        waiting: list[Any] = []
        count = 0
        for batch in batches:
            if count + len(batch) > rows:
                yield self._frame(self._arrow.Table.from_batches(waiting), reader)
                waiting, count = [], 0
            waiting.append(batch)
            count += len(batch)
        if waiting:
            yield self._frame(self._arrow.Table.from_batches(waiting), reader)

    def _key_reader(self, options: Options) -> CellReader:
        """A reader for the columns that come from the folders' names."""

        def look_ahead(key: str) -> list[list[str]]:
            pairs = (folder.partition("=") for folder in self._folders)
            return [[value for name, _, value in pairs if name == key]]

        return CellReader(self._name, options, ".", look_ahead=look_ahead)

    def _frame(self, table: Any, reader: CellReader) -> pd.DataFrame:
        table = table.replace_schema_metadata()  # What pandas noted there is not used.
        for i, column in enumerate(table.columns):
            if self._arrow.types.is_date(column.type) and not self._are_dates(column):
                table = table.set_column(i, table.column_names[i], column.cast("string"))
            elif str(column.type) in ("string", "large_string"):
                column.validate(full=True)  # Or a stray byte would fail in the midst of a fit.
        frame = from_arrow(table)
        for name in frame.columns:
            if name in self._keys:
                frame[name] = reader.convert(frame[name])
            elif reader.options.missing.of(name):
                frame[name] = reader.options.missing.mask(frame[name])
        return frame

    def _are_dates(self, column: Any) -> bool:
        """Whether Python has all of a column's dates. If not, they are kept as text."""
        days = column.cast("date32", safe=False).cast("int32").drop_null().to_numpy()
        return bool(((_DAYS[0] <= days) & (days <= _DAYS[1])).all())


def _parts(folder: Path) -> list[Path]:
    """The files of data in a folder, without their documents and Spark's or Arrow's own notes."""
    files = []
    for root, _, names in os.walk(folder, followlinks=True):
        for file in (Path(root, name) for name in names):
            is_note = any(part.startswith(("_", ".")) for part in file.relative_to(folder).parts)
            if not (is_note or is_document(file.name) or file.suffix.lower() == ".txt"):
                files.append(file)
    return sorted(files, key=str)


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table as a frame. Integers with gaps stay integers, so long codes stay exact."""
    frame = table.to_pandas(ignore_metadata=True)
    for i, column in enumerate(table.columns):
        if column.null_count and str(column.type) in ("int64", "uint64"):
            dtype = pd.Int64Dtype() if str(column.type) == "int64" else pd.UInt64Dtype()
            frame.isetitem(i, column.to_pandas(types_mapper={column.type: dtype}.get).array)
    return frame
