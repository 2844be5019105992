"""Reads one sheet of a workbook."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from saeglm.errors import InputError, listing, require, suggestion
from saeglm.io.cells import CellReader, guess_decimal
from saeglm.io.layout import column_names, count_notes, find_header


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
        grid = book.parse(_choose(book, sheet, path), header=None, dtype=object, na_filter=False)
    grid = grid.iloc[skip or 0 :]
    typed = [c for c in grid.head(1000).to_numpy().ravel() if isinstance(c, str)]
    reader = CellReader(decimal or guess_decimal(typed, ",")[0], na_values, text)
    grid = grid.map(lambda cell: _spell(cell, reader.decimal))
    grid = grid[(grid != "").any(axis=1)]
    header = find_header(grid.head(1000 if skip is None else 1).to_numpy().tolist(), path.name)
    body = grid.iloc[header + 1 :].set_axis(column_names(grid.iloc[header], path.name), axis=1)
    body = body.iloc[: len(body) - count_notes(body.tail(20).to_numpy(), path.name)]
    table = pd.DataFrame({name: reader.convert(body[name]) for name in body.columns})
    reader.report(path.name)
    return table


def _choose(book: pd.ExcelFile, sheet: str | int | None, path: Path) -> str:
    names = book.sheet_names
    if sheet is None:
        filled = [n for n in names if len(names) > 1 and len(book.parse(n, header=None, nrows=50))]
        if len(filled) > 1:
            raise InputError(
                f"{path.name} has several sheets: {listing(filled, 12)}. Choose one with "
                f"read_table(path, sheet={filled[0]!r})."
            )
        return (filled or names)[0]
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
