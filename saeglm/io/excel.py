"""Reads one sheet of a workbook."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from saeglm.errors import InputError, listing, require, suggestion
from saeglm.io.cells import CellReader
from saeglm.io.layout import (
    LAST_ROWS,
    choose_columns,
    column_names,
    count_notes,
    count_subheadings,
    find_header,
)


def read_excel(
    path: Path,
    sheet: str | int | None,
    skip: int | None,
    decimal: str | None,
    na_values: Sequence[object],
    text: Sequence[str],
) -> pd.DataFrame:
    """The table on a sheet, with the same rules for titles, codes and missing values as in CSV."""
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "io", "Reading Excel")
    with pd.ExcelFile(path) as book:
        name = _choose(book, sheet, path)
        grid = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
    grid = grid.iloc[skip or 0 :]
    reader = CellReader(path.name, decimal, ",", na_values, text)
    reader.settle_decimal(c for c in grid.head(1000).to_numpy().ravel() if isinstance(c, str))
    mark = reader.decimal = reader.decimal or "."
    grid = grid.map(lambda cell: _spell(cell, mark))
    is_filled = grid != ""
    grid = grid.loc[is_filled.any(axis=1), is_filled.any(axis=0)]
    header = find_header(grid.head(1000 if skip is None else 1).to_numpy().tolist(), path.name)
    body = grid.iloc[header + 1 :].set_axis(column_names(grid.iloc[header], path.name), axis=1)
    choose_columns(list(body.columns), text, path.name)
    body = body.iloc[count_subheadings(body.head(1000).to_numpy().tolist(), path.name) :]
    body = body.iloc[: len(body) - count_notes(body.tail(LAST_ROWS).to_numpy(), path.name)]
    table = pd.DataFrame({name: reader.convert(body[name]) for name in body.columns})
    reader.report()
    return table


def _choose(book: pd.ExcelFile, sheet: str | int | None, path: Path) -> str:
    names = book.sheet_names
    if sheet is None and len(names) == 1:
        return names[0]
    if sheet is None:
        starts = {name: pd.read_excel(book, name, header=None, nrows=50) for name in names}
        # A sheet of notes has a single column.
        tables = [name for name, start in starts.items() if start.notna().any().sum() > 1]
        tables = tables or [name for name, start in starts.items() if len(start)] or names[:1]
        if len(tables) > 1:
            raise InputError(
                f"{path.name} has several sheets: {listing(tables, 12)}. Choose one with "
                f"read_table(path, sheet={tables[0]!r})."
            )
        return tables[0]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if sheet not in names:
        raise InputError(f"{path.name} has no sheet {sheet!r}. {suggestion(sheet, names)}")
    return str(sheet)


def _spell(cell: object, decimal: str) -> str:
    """A cell as text that converts back to exactly its value."""
    if isinstance(cell, float):
        return "" if pd.isna(cell) else repr(float(cell)).replace(".", decimal)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell).strip()
