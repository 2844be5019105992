"""Finds the table within the rows of a file: its header, and where it ends."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, suggestion, warn


def find_header(rows: Sequence[Sequence[str]], file: str) -> int:
    """The first row that fills more than half of the table's width; those above are titles."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise InputError(f"{file} is empty.")
    width = max(filled)
    for i, (row, count) in enumerate(zip(rows, filled, strict=True)):
        is_comment = bool(row) and row[0].startswith("# ")
        # A frame saved with its index has no name for its first column.
        has_index = count == width - 1 > 0 and not row[0].strip()
        if (count > width / 2 or has_index) and not is_comment:
            return i
    return filled.index(width)


def column_names(header: Sequence[str], file: str) -> list[str]:
    """The header's names without stray spaces. Blank ones are numbered, as pandas numbers them."""
    names = [cell.strip().strip("\ufeff\u200b") for cell in header]
    given = [name for name in names if name]
    if given and all(re.fullmatch(r"[+-]?[\d.,]+", name) for name in given):
        raise InputError(
            f"{file} seems to have no header: its first row is {listing(given)}. Add a first row "
            "with the columns' names."
        )
    if repeated := [name for name, count in Counter(given).items() if count > 1]:
        raise InputError(f"{file} has several columns named {listing(repeated)}. Rename them.")
    return [name or f"Unnamed: {i}" for i, name in enumerate(names)]


def choose_columns(names: Sequence[str], wanted: Sequence[str] | None, file: str) -> list[str]:
    """The wanted columns, or all of them."""
    for name in wanted or ():
        if name not in names:
            raise InputError(f"There is no column {name!r} in {file}. {suggestion(name, names)}")
    return list(names if wanted is None else dict.fromkeys(wanted))


def drop_margins(table: pd.DataFrame) -> pd.DataFrame:
    """The table without blank columns that have no name."""
    blank = [n for n in table.columns if str(n).startswith("Unnamed: ") and table[n].isna().all()]
    return table.drop(columns=blank).reset_index(drop=True)


def count_notes(last_rows: Sequence[Sequence[str]], file: str) -> int:
    """How many of a table's last rows are notes below it, such as ``Source: ...``."""
    notes: list[str] = []
    for first, *rest in reversed(last_rows):
        is_sentence = len(first.split()) > 2 or ":" in first or first.startswith("#")
        if len(rest) < 2 or any(cell.strip() for cell in rest) or not is_sentence:
            break
        notes.insert(0, first)
    if notes:
        warn(f"{file} ends with a note, which was left out: {listing(notes)}.", DataWarning)
    return len(notes)
