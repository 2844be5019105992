"""Tells a table's data from the titles, headings and units above it, and the notes below it."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.io.cells import STRAY, clean, is_absent
from saeglm.io.missing import MissingValues

Row = Sequence[str]

_NUMBER = re.compile(r"[+\-\u2212]?[\d.,]*\d[\d.,\s'\u2019]*([eE][+-]?\d+)?")
_YEAR = re.compile(r"(19|20)\d\d")
_DASHES = re.compile(r"[\-=\u2013\u2014]+")
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
_NOTE = re.compile(r"(source|note)s? ?:|```", re.IGNORECASE)
_MOST_ROWS = 3

# How many of a table's first and last rows the functions here should be shown.
FIRST_ROWS, LAST_ROWS = 1000, 200


class _Spanned(str):
    """Blank text that is known by its identity."""


SPANNED = _Spanned()  # A sheet's cell that is merged with the one on its left.


def find_header(rows: Sequence[Row], file: str, is_first: bool) -> tuple[list[str], range]:
    """The header's names, some perhaps blank, and its rows. It may be known to come first.

    Where titles span several columns, as Water does over Value and Error, a name joins the title
    and the heading: ``Water Value``.
    """
    top = _first_full_row(rows[:1] if is_first else rows, file)
    end = top + 1
    names = _joined(rows[top:end])
    while top and end - top < _MOST_ROWS and any(map(str.strip, rows[top - 1][1:])):
        longer = _joined(rows[top - 1 : end])
        if not _repeated(names) or len(set(longer)) <= len(set(names)):
            # A first column's name may stand alone in the row of titles.
            is_beside = len(names) > 1 and not names[0] and names[1] and rows[top - 1][1].strip()
            names[0] = clean(rows[top - 1][0]) if is_beside else names[0]
            break
        names, top = longer, top - 1
    while end - top < _MOST_ROWS and _continues(names, rows[end:], end - top):
        end += 1
        names = _joined(rows[top:end])
    return names, range(top, end)


def column_names(header: Row, file: str, may_be_square: bool) -> list[str]:
    """The header's names, with blank ones numbered as pandas numbers them."""
    given = [name for name in header if name]
    if given and all(map(_is_number, given)) and not (may_be_square and not header[0]):
        raise InputError(
            f"{file} seems to have no header: its first row is {listing(given)}. Add a first row "
            "with the columns' names."
        )
    return [name.replace(STRAY, "\ufffd") or f"Unnamed: {i}" for i, name in enumerate(header)]


def count_subheadings(
    first_rows: Sequence[Row], names: Sequence[str], missing: MissingValues, file: str
) -> int:
    """How many rows below the header hold units or descriptions.

    Such a row has no numbers and nothing that recurs below. It has words above two columns of
    numbers, or above one if it also repeats a column's name or has nothing else. A row of
    nothing but dashes counts too.
    """
    leading = first_rows[: max(0, min(_MOST_ROWS, len(first_rows) - 2))]
    worded = len(list(itertools.takewhile(lambda row: not any(map(_is_number, row)), leading)))
    if not worded:
        return 0
    columns = []
    for name, cells in zip(names, itertools.zip_longest(*first_rows, fillvalue=""), strict=False):
        absent = missing.spellings(name)
        columns.append(["" if is_absent(c) or c.strip() in absent else c.strip() for c in cells])
    found: list[list[str]] = []
    for i in range(worded):
        filled = [(name, cells) for name, cells in zip(names, columns, strict=False) if cells[i]]
        headings = [cells[i] for _, cells in filled if _heads_numbers(cells[i], cells[worded:])]
        is_telling = len(headings) > 1 or sum(bool(cell.strip()) for cell in first_rows[i]) == 1
        is_telling |= any(_describes(cells[i], name, cells[worded:]) for name, cells in filled)
        if filled and all(_DASHES.fullmatch(cells[i]) for _, cells in filled):
            headings, is_telling = [cells[i] for _, cells in filled], True
        if not (headings and is_telling) or any(c.count(c[i]) > 1 for _, c in filled):
            break
        found.append(headings)
    if found:
        warn(
            f"{'The row' if len(found) == 1 else f'Each of {len(found)} rows'} below the header of "
            f"{file} has {listing(found[0])} above columns of numbers. It was taken "
            "for units or descriptions, and left out. If they mean missing, name them in "
            "na_values=.",
            DataWarning,
        )
    return len(found)


def count_notes(last_rows: Sequence[Sequence[str]], file: str) -> int:
    """How many of a table's last rows are a row of totals, or notes such as ``Source: ...``."""
    if notes := find_notes(last_rows):
        warn(f"{file} ends with notes or totals, now left out: {listing(notes)}.", DataWarning)
    return len(notes)


def find_notes(last_rows: Sequence[Sequence[str]]) -> list[str]:
    """The first cells of the rows that `count_notes` counts."""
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
    return notes


def _first_full_row(rows: Sequence[Row], file: str) -> int:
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


def _continues(names: Sequence[str], below: Sequence[Row], depth: int) -> bool:
    """Whether the first row `below` is more of a header that has `depth` rows so far."""
    if len(below) < 2:
        return False
    # A name that is merged down both rows appears in both.
    cells = ["" if clean(c) == name else clean(c) for name, c in zip(names, below[0], strict=False)]
    filled = [j for j, cell in enumerate(cells) if cell]
    numbers = [cell for cell in cells if _is_number(cell)]
    if not filled or not all(map(_YEAR.fullmatch, numbers)):
        return False
    if depth > 1 and not numbers and not any(names[j] for j in filled):
        return True  # pandas gives the name of the index a row of its own.
    repeated = _repeated(names)
    if not any(names[j] in repeated or (not names[j] and any(names[:j])) for j in filled):
        return False
    body = [row for row in below[1:] if any(map(str.strip, row))]
    if not cells[0] and body and body[0][0].strip():
        return True
    return not numbers and any(
        _heads_numbers(cells[j], [row[j] for row in body if j < len(row)]) for j in filled
    )


def _joined(rows: Sequence[Row]) -> list[str]:
    """A name for each column, from the headings in the last row and the titles above them."""
    width = max(map(len, rows))
    names = [""] * width
    for row in reversed(rows):
        titles = _spread([*row, *[""] * (width - len(row))], names)
        names = [
            f"{title} {name}".strip() if title != name else name
            for title, name in zip(titles, names, strict=True)
        ]
    return names


def _spread(row: Row, below: Sequence[str]) -> list[str]:
    """A row of titles, with each repeated over the headings that it spans."""
    has_merges, repeated = any(cell is SPANNED for cell in row), _repeated(below)
    titles = list(map(clean, row))
    for j in range(1, len(row)):
        # In a text file the span is not marked. It ends where the headings stop repeating.
        is_likely = not repeated or below[j] in repeated or bool(row[j - 1].strip())
        if not titles[j] and below[j] and (row[j] is SPANNED if has_merges else is_likely):
            titles[j] = titles[j - 1]
    return titles


def _repeated(names: Sequence[str]) -> set[str]:
    return {name for name, count in Counter(names).items() if name and count > 1}


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def _heads_numbers(cell: str, below: Row) -> bool:
    """Whether a cell has words, and nearly all below it is numbers."""
    values = [value for value in below if not is_absent(value)]
    has_words = re.search(r"[^\s\d.*:\-\u2013\u2014\u2026]", cell) and not is_absent(cell)
    return bool(has_words and values) and sum(map(_is_number, values)) > 0.8 * len(values)


def _describes(cell: str, name: str, below: Row) -> bool:
    """Whether a cell, unlike the values below it, has a word that begins as the column's name."""
    stem = re.compile(rf"\b{re.escape(name[:4])}", re.IGNORECASE)
    return len(name) > 2 and bool(stem.search(cell)) and not any(map(stem.search, below))
