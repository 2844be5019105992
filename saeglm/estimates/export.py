"""Writes tables of estimates for publication, keeping labels from the data as text."""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from saeglm._version import __version__
from saeglm.errors import InputError, require

# The limits that Statistics Canada uses for its household surveys.
CV_THRESHOLDS = (0.166, 0.333)

_FORMULA = re.compile(r"\s*[=@]|[\t\r]|\s*[+-](?!\d+(\.\d*)?\Z)")
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_EXCEL_ROWS, _EXCEL_DIGITS = 2**20 - 1, 15
_FIGURES = ("estimate", "se", "lower", "upper", "median", "direct", "direct_se")


def reliability(table: pd.DataFrame, cv_thresholds: Sequence[float]) -> np.ndarray:
    """Whether each estimate is "reliable", calls for "caution", or is "unreliable"."""
    try:
        reliable, usable = map(float, cv_thresholds)
    except (TypeError, ValueError):
        reliable = usable = np.nan
    if not 0 <= reliable <= usable:
        raise InputError(
            f"cv_thresholds={cv_thresholds!r} must be two increasing CVs, such as {CV_THRESHOLDS}."
        )
    # An se of zero means no error only if the interval agrees. A sample of all zeros has one too.
    exact = np.where(table["lower"] == table["upper"], 0.0, np.nan)
    cv = table["cv"].mask(table["se"] == 0, exact).to_numpy(dtype=float)
    return np.select([cv <= reliable, cv <= usable], ["reliable", "caution"], "unreliable")


def published(table: pd.DataFrame, cv_thresholds: Sequence[float]) -> pd.DataFrame:
    """The table with its keys as columns, and a reliability flag."""
    table = table.assign(reliability=reliability(table, cv_thresholds))
    names = [f"{name}_key" if name in table.columns else name for name in table.index.names]
    return table.rename_axis(names).reset_index()


def write_csv(
    table: pd.DataFrame, path: str | os.PathLike[str] | None, options: Mapping[str, Any]
) -> str | None:
    """Write CSV in which no label reads as a spreadsheet formula."""
    labels = table.columns.difference(table.select_dtypes(["number", "bool"]).columns, sort=False)
    table = table.copy()
    for name in labels:
        table[name] = table[name].astype(object).map(_defuse)
    return table.rename(columns=_defuse).to_csv(path, **{"index": False, **options})


def write_excel(
    table: pd.DataFrame,
    facts: Mapping[str, object],
    cv_thresholds: Sequence[float],
    path: str | os.PathLike[str] | IO[bytes],
) -> None:
    """Write the sheets "Estimates" and "About"."""
    openpyxl = require("openpyxl", "io", "Writing a workbook")
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"{os.fspath(path)!r} must end in .xlsx, or Excel will not open it.")
    if len(table) > _EXCEL_ROWS:
        raise InputError(
            f"The table has {len(table):,} rows, and a sheet holds {_EXCEL_ROWS:,}. Use to_csv."
        )
    about = {
        **facts,
        "Reliable up to a CV of": cv_thresholds[0],
        "Unreliable above a CV of": cv_thresholds[1],
        "saeglm version": __version__,
    }
    book = openpyxl.Workbook(write_only=True)
    estimates = [table.columns, *table.itertuples(index=False, name=None)]
    for title, rows in ("Estimates", estimates), ("About", about.items()):
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2" if rows is estimates else None
        sheet.column_dimensions["A"].width = 16 if rows is estimates else 28
        for row in rows:
            sheet.append([_cell(openpyxl, sheet, value) for value in row])
    content = io.BytesIO()
    book.save(content)  # An earlier file is replaced only once the whole workbook is ready.
    if isinstance(path, str | os.PathLike):
        Path(path).expanduser().write_bytes(content.getvalue())
    else:
        path.write(content.getvalue())


class NotedFrame(pd.DataFrame):
    """A frame that prints with a note below it. Frames computed from it are plain ones."""

    @classmethod
    def of(cls, table: pd.DataFrame, note: str) -> NotedFrame:
        """`table` with `note`."""
        noted = cls(table)
        noted.attrs["note"] = note
        return noted

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs['note']}"

    def _repr_html_(self) -> str:
        return f"{self.to_html()}<p>{escape(self.attrs['note'])}</p>"


def text(table: pd.DataFrame, caption: str, formatters: dict[str, Any]) -> str:
    """The table for a terminal, with every column."""
    rows = {name: pd.get_option(f"display.{name}") for name in ("max_rows", "min_rows")}
    return f"{table.to_string(formatters=formatters, **rows)}\n{caption}"


def html(table: pd.DataFrame, caption: str, formatters: dict[str, Any]) -> str:
    """The table for a notebook."""
    body = table.to_html(max_rows=pd.get_option("display.max_rows"), formatters=formatters)
    return f"{body}<p>{'<br>'.join(map(escape, caption.splitlines()))}</p>"


def formats(table: pd.DataFrame) -> dict[str, Any]:
    """Figures on the estimate's scale share the decimals that give a typical se three digits."""
    sizes = [table[name].abs().to_numpy(dtype=float) for name in ("se", "estimate")]
    sizes = [size[np.isfinite(size) & (size > 0)] for size in sizes]
    typical = next((float(np.median(size)) for size in sizes if len(size)), 1.0)
    decimals = max(0, 2 - math.floor(math.log10(typical)))
    figure = f"{{:.{decimals}f}}" if decimals <= 8 and typical < 1e12 else "{:.4e}"
    known = dict.fromkeys(_FIGURES, figure) | {"cv": "{:.3f}", "N": "{:.0f}"}
    return {name: known.get(name, "{:.4g}").format for name in table.select_dtypes(float)}


def _defuse(label: object) -> object:
    return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label


def _cell(openpyxl: Any, sheet: Any, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value is pd.NA or (isinstance(value, float) and not np.isfinite(value)):
        return None
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**_EXCEL_DIGITS):
        return value
    # The format has its own escape for the characters that XML cannot hold.
    text = _CONTROL_CHARACTERS.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
    cell = openpyxl.cell.WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    return cell
