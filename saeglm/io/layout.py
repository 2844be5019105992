"""Finds the table within the rows of a file: its header, and where it ends."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, suggestion, warn
from saeglm.io.cells import clean, is_absent

_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*")
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)


LAST_ROWS = 200  # How many rows `count_notes` should be shown.


def find_header(rows: Sequence[Sequence[str]], file: str) -> int:
    """The first row that fills more than half of the table's width; those above are titles."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise InputError(f"{file} is empty.")
    # An overlong row must not set the width, or all the rows above it would pass for titles.
    lengths = Counter(len(row) for row, count in zip(rows, filled, strict=True) if count > 1)
    width = min(max(filled), max(lengths, key=lambda n: (lengths[n], n), default=1))
    for i, (row, count) in enumerate(zip(rows, filled, strict=True)):
        is_comment = bool(row) and row[0].startswith("# ")
        # A frame saved with its index has no name for its first column.
        has_index = count == width - 1 > 0 and not row[0].strip()
        if (count > width / 2 or has_index) and not is_comment:
            return i
    return filled.index(max(filled))


def column_names(header: Sequence[str], file: str) -> list[str]:
    """The header's names without stray spaces. Blank ones are numbered, as pandas numbers them."""
    names = list(map(clean, header))
    given = [name for name in names if name]
    if given and all(_NUMBER.fullmatch(name) for name in given):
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


def count_subheadings(first_rows: Sequence[Sequence[str]], file: str) -> int:
    """One if the row below the header holds units or descriptions; otherwise zero.

    Such a row has no numbers, and has text above at least two columns that hold only numbers.
    """
    if len(first_rows) < 4 or any(_NUMBER.fullmatch(cell.strip()) for cell in first_rows[0]):
        return 0
    headings = []
    for first, *rest in zip(*first_rows, strict=False):
        values = (cell.strip() for cell in rest if not is_absent(cell))
        is_numeric = all(map(_NUMBER.fullmatch, values)) and not all(map(is_absent, rest))
        if is_numeric and not is_absent(first):
            headings.append(first)
    if len(headings) < 2:
        return 0
    warn(
        f"The row below the header of {file} has {listing(headings)} above columns of numbers. It "
        "was taken for units or descriptions, and left out.",
        DataWarning,
    )
    return 1


def count_notes(last_rows: Sequence[Sequence[str]], file: str) -> int:
    """How many of a table's last rows are a row of totals, or notes such as ``Source: ...``."""
    notes: list[str] = []
    for first, *rest in reversed(last_rows):
        is_sentence = len(first.split()) > 2 or ":" in first or first.startswith(("#", "```"))
        is_note = is_sentence and len(rest) > 1 and not any(cell.strip() for cell in rest)
        # Where the word recurs, it is a category of the table.
        is_total = _TOTAL.fullmatch(first.strip()) and sum(r[0] == first for r in last_rows) == 1
        if not (is_note or is_total):
            break
        notes.insert(0, first)
    if notes:
        warn(f"{file} ends with notes or totals, now left out: {listing(notes)}.", DataWarning)
    return len(notes)
