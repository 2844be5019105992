"""Reads a Parquet file or a folder of them, whole or in chunks, and converts Arrow tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from saeglm.errors import InputError, require
from saeglm.io.cells import CellReader
from saeglm.io.layout import choose_columns


class ParquetSource:
    """A file, or a folder whose subfolders may be named as ``province=03``."""

    def __init__(self, path: Path) -> None:
        self._arrow = require("pyarrow", "io", "Reading Parquet")
        datasets = require("pyarrow.dataset", "io", "Reading Parquet")
        self._name = path.name
        found = datasets.dataset(path, format="parquet")
        if not found.files:
            raise InputError(f"The folder {path.name} holds no Parquet files.")
        folders = Path(found.files[0]).parent.relative_to(path).parts if path.is_dir() else ()
        keys = [part.partition("=")[0] for part in folders if "=" in part]
        # Arrow would read a folder's name as an integer, and lose a code's leading zeros.
        self._keys = [key for key in keys if key not in found.schema.names]
        schema = self._arrow.schema([(key, self._arrow.string()) for key in self._keys])
        partitioning = datasets.partitioning(schema, flavor="hive") if self._keys else None
        self._dataset = datasets.dataset(path, format="parquet", partitioning=partitioning)
        self.names = [name for name in self._dataset.schema.names if not name.startswith("__")]

    def read(self, columns: Sequence[str] | None) -> pd.DataFrame:
        """All the rows."""
        wanted = choose_columns(self.names, columns, self._name)
        return self._frame(self._dataset.to_table(columns=wanted), ())

    def chunks(
        self, columns: Sequence[str] | None, rows: int, text: Sequence[str]
    ) -> Iterator[pd.DataFrame]:
        """Frames of at most `rows` rows. Small files and row groups are joined."""
        wanted = choose_columns(self.names, columns, self._name)
        batches = self._dataset.to_batches(
            columns=wanted,
            batch_size=rows,
            batch_readahead=0,
            fragment_readahead=0,
            use_threads=False,
        )
        waiting: list[Any] = []
        count = 0
        for batch in batches:
            if count + len(batch) > rows:
                yield self._frame(self._arrow.Table.from_batches(waiting), text)
                waiting, count = [], 0
            waiting.append(batch)
            count += len(batch)
        if waiting:
            yield self._frame(self._arrow.Table.from_batches(waiting), text)

    def _frame(self, table: Any, text: Sequence[str]) -> pd.DataFrame:
        frame = from_arrow(table)
        for key in set(self._keys) & set(frame.columns):
            frame[key] = CellReader(self._name, ".", text=text, is_whole=False).convert(frame[key])
        return frame


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table as a frame. Integers with gaps stay integers, so long codes stay exact."""
    frame = table.to_pandas(ignore_metadata=True)
    for i, column in enumerate(table.columns):
        if column.null_count and str(column.type) in ("int64", "uint64"):
            dtype = pd.Int64Dtype() if str(column.type) == "int64" else pd.UInt64Dtype()
            frame.isetitem(i, column.to_pandas(types_mapper={column.type: dtype}.get).array)
    return frame
