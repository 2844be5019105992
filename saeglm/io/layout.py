"""Chooses a table's columns, and finds where its rows end."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, suggestion, warn

_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
_NOTE = re.compile(r"(source|note)s? ?:|```", re.IGNORECASE)

LAST_ROWS = 200  # How many rows `count_notes` should be shown.


def choose_columns(names: Sequence[str], wanted: Sequence[str] | None, file: str) -> list[str]:
    """The wanted columns, or all of them."""
    for name in wanted or ():
        if name not in names:
            raise InputError(f"There is no column {name!r} in {file}. {suggestion(name, names)}")
    return list(dict.fromkeys(names if wanted is None else wanted))


def drop_margins(table: pd.DataFrame) -> pd.DataFrame:
    """The table without blank columns that have no name."""
    blank = [n for n in table.columns if str(n).startswith("Unnamed: ") and table[n].isna().all()]
    return table.drop(columns=blank).reset_index(drop=True)


def count_notes(last_rows: Sequence[Sequence[str]], file: str) -> int:
    """How many of a table's last rows are a row of totals, or notes such as ``Source: ...``."""
    notes: list[str] = []
    for first, *rest in reversed(last_rows):
        is_sentence = len(first.split()) > 2 or ":" in first or first.startswith(("#", "```"))
        # Beside one other column, a long name with no value is as likely as a note.
        is_apart = len(rest) > 1 or _NOTE.match(first) is not None
        is_note = is_sentence and is_apart and not any(cell.strip() for cell in rest)
        # Where the word recurs, it is a category of the table.
        is_total = _TOTAL.fullmatch(first.strip()) and sum(r[0] == first for r in last_rows) == 1
        if not (is_note or is_total):
            break
        notes.insert(0, first)
    if notes:
        warn(f"{file} ends with notes or totals, now left out: {listing(notes)}.", DataWarning)
    return len(notes)
