"""Reads one sheet of a workbook."""

from __future__ import annotations

import datetime
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing, require, suggestion
from saeglm.io import headers
from saeglm.io.archives import DataFile
from saeglm.io.cells import CellReader
from saeglm.io.options import Options
from saeglm.io.xlsx import strip_workbook

# A block of merged cells: its first row, the row after its last, and likewise its columns.
_Block = tuple[int, int, int, int]


class _Book(NamedTuple):
    """A workbook's sheets, and functions of a sheet's name."""

    names: list[str]
    cells: Callable[[str, int | None], pd.DataFrame]  # So many rows, or all; blank cells are "".
    merged: Callable[[str], list[_Block]]


def read_excel(file: DataFile, options: Options) -> pd.DataFrame:
    """The table on a sheet, with the same rules for titles, codes and missing values as in CSV."""
    names, body, reader = _find_table(file, options)
    wanted = options.choose(names, file.name)
    first_rows = body[: headers.FIRST_ROWS].tolist()
    body = body[headers.count_subheadings(first_rows, names, options.missing, file.name) :]
    body = body[: len(body) - headers.count_notes(body[-headers.LAST_ROWS :].tolist(), file.name)]
    cells = {n: pd.Series(body[:, names.index(n)], dtype=object, name=n) for n in wanted}
    table = options.gather(cells, reader.convert, pd.RangeIndex(len(body)))
    reader.report()
    return table


def sheet_columns(file: DataFile) -> list[str]:
    """The names of the columns of a workbook's one table."""
    return _find_table(file, Options(), headers.FIRST_ROWS)[0]


def _find_table(
    file: DataFile, options: Options, rows: int | None = None
) -> tuple[list[str], np.ndarray, CellReader]:
    """The columns' names, the rows below them as text, and a reader that knows the decimal mark."""
    opener = _open_xls if file.ending == ".xls" else _open_xlsx
    with file.on_disk() as path, warnings.catch_warnings():
        # It speaks of the styles that were stripped, and of cells that it reads as errors.
        warnings.filterwarnings("ignore", module="openpyxl")
        with opener(path, options.encoding) as book:
            name = _choose(book, options.sheet, file.name)
            cells, blocks = book.cells(name, rows), book.merged(name)
    reader = CellReader(file.name, options, options.decimal)
    sample = cells.iloc[options.skip or 0 :].head(headers.FIRST_ROWS).to_numpy().ravel()
    reader.settle_decimal(cell for cell in sample if isinstance(cell, str))
    mark = reader.decimal = reader.decimal or "."
    grid = cells.map(lambda cell: _spell(cell, mark)).to_numpy(dtype=object, copy=True)
    grid = _unmerged(grid, blocks)[options.skip or 0 :]
    is_filled = grid != ""
    grid, has_cells = grid[:, is_filled.any(axis=0)], is_filled.any(axis=1)
    start = int(np.argmax(has_cells)) if has_cells.any() else 0
    head = grid[start : start + headers.FIRST_ROWS].tolist()
    names, header = headers.find_header(head, file.name, options.skip is not None)
    has_cells[: start + header.stop] = False
    return headers.column_names(names, file.name, options.may_be_square), grid[has_cells], reader


def _unmerged(grid: np.ndarray, blocks: list[_Block]) -> np.ndarray:
    """The grid with a merged cell's value in each of its rows, and its other columns marked."""
    # A row that only makes the one above it taller is no second record.
    is_own = (grid != "").any(axis=1)
    for top, bottom, left, right in blocks:
        if top < len(grid) and left < grid.shape[1]:
            rows = top + np.flatnonzero(is_own[top:bottom])
            grid[rows, left] = grid[top, left]
            grid[rows, left + 1 : right] = np.array([headers.SPANNED], dtype=object)
    return grid


@contextmanager
def _open_xlsx(path: Path, encoding: str | None) -> Iterator[_Book]:
    bounds = require("openpyxl.utils", "io", "Reading Excel").range_boundaries

    def merged(sheet: str) -> list[_Block]:
        corners = map(bounds, ranges[sheet])
        return [(top - 1, bottom, left - 1, right) for left, top, right, bottom in corners]

    with tempfile.TemporaryFile() as stripped:
        ranges = strip_workbook(path, stripped)
        with pd.ExcelFile(stripped, engine="openpyxl") as book:

            def cells(sheet: str, rows: int | None) -> pd.DataFrame:
                return pd.read_excel(
                    book, sheet, header=None, dtype=object, na_filter=False, nrows=rows
                )

            yield _Book(list(map(str, book.sheet_names)), cells, merged)


@contextmanager
def _open_xls(path: Path, encoding: str | None) -> Iterator[_Book]:
    xlrd = require("xlrd", "io", "Reading Excel")

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_ERROR):
            return ""
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and float(cell.value).is_integer()
        return int(cell.value) if is_whole else cell.value

    def cells(sheet: str, rows: int | None) -> pd.DataFrame:
        found = islice(book.sheet_by_name(sheet).get_rows(), rows)
        return pd.DataFrame([list(map(value, row)) for row in found], dtype=object)

    options = {"encoding_override": encoding, "formatting_info": True, "on_demand": True}
    with xlrd.open_workbook(path, io.StringIO(), **options) as book:
        yield _Book(book.sheet_names(), cells, lambda sheet: book.sheet_by_name(sheet).merged_cells)


def _choose(book: _Book, sheet: str | int | None, file: str) -> str:
    names = book.names
    if sheet is None and len(names) == 1:
        return names[0]
    if sheet is None:
        widths = {name: _width(book, name) for name in names}
        # A sheet of notes has a single column.
        tables = [name for name, width in widths.items() if width > 1]
        tables = tables or [name for name, width in widths.items() if width] or names[:1]
        if len(tables) > 1:
            raise InputError(
                f"{file} has several sheets: {listing(tables, 12)}. Choose one with "
                f"read_table(path, sheet={tables[0]!r})."
            )
        return tables[0]
    if not isinstance(sheet, str) and 0 <= sheet < len(names):
        return names[sheet]
    alike = [name for name in names if isinstance(sheet, str) and name.strip() == sheet.strip()]
    if sheet not in names and len(alike) != 1:
        raise InputError(f"{file} has no sheet {sheet!r}. {suggestion(sheet, names)}")
    return str(sheet) if sheet in names else alike[0]


def _width(book: _Book, sheet: str) -> float:
    """How many columns a sheet's first rows fill. A damaged sheet may hold any number."""
    try:
        return int((book.cells(sheet, 50) != "").any().sum())
    except (SyntaxError, ValueError):
        return np.inf


def _spell(cell: object, decimal: str) -> str:
    """A cell as text that converts back to exactly its value."""
    if isinstance(cell, float):
        return "" if pd.isna(cell) else repr(float(cell)).replace(".", decimal)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell).strip()
