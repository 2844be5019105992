"""Decides what a column of text cells holds: numbers, booleans, codes or labels."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.io.options import Options

# What stands for a byte that is not text in its encoding, and the error handler that puts it there.
STRAY, KEEP_STRAYS = "\ufdd0", "saeglm.stray"
codecs.register_error(KEEP_STRAYS, lambda error: (STRAY, error.end))  # type: ignore[attr-defined]
PADDING = "\x1a"  # Old programs end a file with it, and it stands for the NULs that pad a cell.

# What programs write for a missing number, and what people type for one.
_WRITTEN = frozenset({"na", "nan", "<na>", "null", "#n/a"})
_TYPED = frozenset({".", "..", "n/a", "n.a.", "#div/0!", "#value!", "#ref!", "#num!", "#null!"})
_ALWAYS_MISSING = ("NaN", "<NA>", "NULL", "#N/A")
_ANSWERS = frozenset({"Y", "N", "YES", "NO", "T", "F", "TRUE", "M"})
_TRUTH = {"true": True, "false": False}
_SPACES = " \u00a0\u202f\u2009"
_DOUBTFUL = r"[+-]?[1-9]\d{{0,2}}{}\d\d\d"
_SECTION = r"\d+\.[1-9]\d*"


def clean(cell: str) -> str:
    """A cell without outer spaces, and with accents and spaces in their usual Unicode form."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u00a0", " ").strip("\ufeff\u200b")
    return cell.strip()


def is_absent(cell: str) -> bool:
    """Whether a cell is blank, or has a mark for a missing number."""
    return cell.strip().lower() in {"", *_WRITTEN, *_TYPED}


def _all(pattern: str, cells: str) -> bool:
    """Whether every line of `cells` matches. One pass is far quicker than a match for each."""
    return re.fullmatch(rf"(?:(?:{pattern})\n)*+", cells, re.ASCII) is not None


@dataclass
class CellReader:
    """Converts columns of text, and remembers the choices that the user should hear of.

    Attributes
    ----------
    file : str
        What messages call the source.
    decimal : str or None
        The decimal mark; the other of ``.`` and ``,`` may group thousands. If None, the first cells
        that have either settle it, with the file's `separator` as a hint.
    look_ahead : callable, optional
        Gives all of a column's cells, in batches, where it arrives in chunks and not whole.
    decode : callable
        Turns a column's name and cells, as they come from the file, into the cells' text.
    """

    file: str
    options: Options
    decimal: str | None
    separator: str = ","
    look_ahead: Callable[[str], Iterable[Iterable[str]]] | None = None
    decode: Callable[[str, list[str]], list[str]] = lambda name, cells: cells
    _typed: dict[str, list[str]] = field(default_factory=dict)
    _is_sections: dict[str, bool] = field(default_factory=dict)
    _doubtful_mark: str | None = None

    def settle_decimal(self, cells: Iterable[str]) -> None:
        """Take the decimal mark from `cells`, if it is not yet known and they show it."""
        if self.decimal is None:
            self.decimal, doubtful = _guess_decimal(cells, self.separator)
            self._doubtful_mark = doubtful and doubtful[-4]

    @property
    def sure_decimal(self) -> str | None:
        """The decimal mark, if it is known and leaves no doubt."""
        return None if self._doubtful_mark else self.decimal

    def words_beside_numbers(self, name: str, first_cells: Iterable[str]) -> list[str]:
        """The words for a missing value, if a column begins with plain numbers; otherwise none."""
        missing = self.options.missing
        words = {"", "NA", "nan", *_ALWAYS_MISSING, *missing.words(name)}
        cells = set(map(str.strip, first_cells)) - words - missing.spellings(name)
        point = rf"(?:{re.escape(mark)}\d*)?" if (mark := self.sure_decimal) else ""
        plain = rf"[+-]?(?:0|[1-9]\d{{0,14}}){point}(?:[eE][+-]?\d+)?"
        joined = "\n".join([*cells, ""])
        is_text = name in self.options.text or not _all(plain, joined) or _all(_SECTION, joined)
        # pandas would take the words "007" or "Inf" for the numbers that they spell.
        return [] if is_text or re.search(r"(?i)\d|inf", " ".join(words)) else list(words)

    def convert(self, column: pd.Series) -> pd.Series:
        """A column of strings as the type that they spell. One of numbers stays as it is."""
        if column.dtype.kind in "if":
            return column
        name, missing = str(column.name), self.options.missing
        codes, distinct = pd.factorize(column)
        cells = np.array([*self._tidy(name, distinct.tolist()), ""], dtype=object)
        absent = {"", *missing.spellings(name)}
        is_given = ~pd.Series(cells, dtype=object).isin(absent).to_numpy()
        values = missing.mask(self._parse(name, cells, is_given).rename(name)).take(codes)
        if values.dtype == "Int64":
            values = values.astype(float if values.hasnans else np.int64)
        elif values.dtype == "boolean" and not values.hasnans:
            values = values.astype(bool)
        return values.set_axis(column.index).rename(column.name)

    def report(self) -> None:
        """Say which typed marks were taken for missing numbers."""
        if self._typed:
            marks = sorted({mark for found in self._typed.values() for mark in found})
            warn(
                f"{self.file} has {listing(marks)} among the numbers of {listing(self._typed)}. "
                f"They were read as missing; read_table(path, na_values={marks}) confirms that.",
                DataWarning,
            )

    def _tidy(self, name: str, cells: list[str]) -> Iterable[str]:
        cells = self.decode(name, cells)
        joined = "".join(cells)
        if STRAY in joined or PADDING in joined:
            cells = [cell.strip().strip(PADDING) for cell in cells]
            if spoilt := [cell for cell in cells if STRAY in cell or PADDING in cell]:
                shown = re.sub(f"[{STRAY}{PADDING}]", "\ufffd", spoilt[0])
                raise InputError(
                    f"In {self.file}, column {name!r} has a byte that is not text: see {shown!r}. "
                    "Retype it, leave the column out with columns=, or name a text file's "
                    "encoding, as in read_table(path, encoding='cp1250')."
                )
        return map(str.strip if joined.isascii() else clean, cells)  # The same, but quicker.

    def _parse(self, name: str, cells: np.ndarray, is_given: np.ndarray) -> pd.Series:
        if name in self.options.text or self._is_sections.get(name):
            return _labels(cells, is_given)
        if (numbers := self._numbers(name, cells, is_given)) is not None:
            return numbers
        lower = pd.Series([cell.lower() for cell in cells], dtype=object)
        is_mark = lower.isin(_WRITTEN | _TYPED).to_numpy() & is_given
        is_value = is_given & ~is_mark
        is_whole = self.look_ahead is None  # In a chunk, too little is known to call NA missing.
        if not (is_value.any() or is_whole):
            return _labels(cells, is_given)
        if is_mark.any() and (numbers := self._numbers(name, cells, is_value)) is not None:
            if typed := cells[lower.isin(_TYPED).to_numpy() & is_given].tolist():
                self._typed[name] = typed
            return numbers
        if lower[is_value].isin(_TRUTH).all():
            return lower.where(is_value).map(_TRUTH).astype("boolean")
        if is_whole and not _is_code_list(cells[is_value]):
            is_given = is_given & (cells != "NA")
        is_written = pd.Series(cells, dtype=object).isin(_ALWAYS_MISSING)
        return _labels(cells, is_given & ~is_written.to_numpy())

    def _numbers(self, name: str, cells: np.ndarray, is_given: np.ndarray) -> pd.Series | None:
        """The numbers that the given cells spell; None if one does not, or they look like codes."""
        joined = "\n".join([*cells[is_given].tolist(), ""])
        if not joined.isascii():
            joined = joined.translate(_plain_digits(joined))
        if joined.count("\n") != is_given.sum():
            return None
        if self.decimal is None and _all(rf"[\d.,+\-eE'\u2019{_SPACES}]+", joined):
            self.settle_decimal(joined.splitlines() if "." in joined or "," in joined else ())
        decimal = self.decimal or "."
        point, group = re.escape(decimal), _SPACES + ",."[decimal == ","]
        whole = rf"0|[1-9]\d{{0,14}}|[1-9]\d{{0,2}}(?:[{group}'\u2019]\d\d\d){{1,4}}"
        is_integer = _all(rf"[+-]?(?:{whole})", joined)
        real = rf"(?:{whole})(?:{point}\d*)?(?:[eE][+-]?\d+)?|{point}\d+(?:[eE][+-]?\d+)?"
        if not (is_integer or _all(rf"[+-]?(?:{real}|(?i:inf|infinity))", joined)):
            return None
        if self._doubtful_mark:
            self._refuse_doubt(name, joined, re.escape(self._doubtful_mark))
        if not is_integer and self._holds_sections(name, joined):
            return None
        plain = joined.translate({**dict.fromkeys(map(ord, group + "'\u2019")), ord(decimal): "."})
        numbers = np.full(len(cells), np.nan)
        numbers[is_given] = np.array(plain.split(), dtype=float)
        return pd.Series(numbers, dtype="Int64" if is_integer else float)

    def _refuse_doubt(self, name: str, joined: str, mark: str) -> None:
        if found := re.search(f"^{_DOUBTFUL.format(mark)}$", joined, re.MULTILINE):
            raise InputError(
                f"In column {name!r} of {self.file}, {found[0]!r} could have a decimal mark or a "
                "separator of thousands. Say which is the decimal mark: read_table(path, "
                "decimal='.') or ','."
            )

    def _holds_sections(self, name: str, joined: str) -> bool:
        """Whether the column has codes such as 1.1 and 1.10, which would be one number."""
        # Only a last zero can be lost, so the question waits until one is seen.
        if name not in self._is_sections and "0\n" in joined and _all(_SECTION, joined):
            batches = self.look_ahead(name) if self.look_ahead else [joined.split()]
            self._is_sections[name] = _are_sections(batches)
        return self._is_sections.get(name, False)


def _plain_digits(text: str) -> dict[int, str]:
    """A translation of other scripts' digits, and of full-width signs, into ASCII."""
    digits = {ord(c): str(unicodedata.decimal(c)) for c in set(text) if c.isdecimal()}
    return digits | {0x2212: "-", 0xFF0D: "-", 0xFF0B: "+", 0xFF0E: ".", 0xFF0C: ","}


def _are_sections(batches: Iterable[Iterable[str]]) -> bool:
    """Whether the numbers all look like sections, and some run from x.1 through x.9 to x.10."""
    seen: set[str] = set()
    for batch in batches:
        numbers = [cell for cell in map(str.strip, batch) if cell.lstrip("+-")[:1].isdigit()]
        if not _all(_SECTION, "\n".join([*numbers, ""])):
            return False
        seen.update(cell for cell in numbers if cell.endswith((".1", ".9", ".10")))
    return any(cell.endswith(".10") and {cell[:-1], cell[:-2] + "9"} <= seen for cell in seen)


def _labels(cells: np.ndarray, is_given: np.ndarray) -> pd.Series:
    return pd.Series(np.where(is_given, cells, np.array(None)))


def _is_code_list(labels: np.ndarray) -> bool:
    """Whether the labels are short capitals, among which ``NA`` is Namibia or North America."""
    are_codes = all(len(label) <= 4 and label.isupper() for label in labels)
    return are_codes and not _ANSWERS.issuperset(labels)


def _guess_decimal(cells: Iterable[str], separator: str) -> tuple[str | None, str | None]:
    """The decimal mark if the cells show one, and a cell that leaves it in doubt if any does."""
    number = re.compile(rf"[+-]?[\d.,{_SPACES}]*[.,]\d+(?:[eE][+-]?\d+)?")
    doubtful: dict[str, str] = {}
    clear = {".": 0, ",": 0}
    for cell in filter(number.fullmatch, dict.fromkeys(map(str.strip, cells))):
        mark = max(".,", key=cell.rfind)
        if re.fullmatch(_DOUBTFUL.format("[.,]"), cell):
            doubtful.setdefault(mark, cell)
        else:
            clear[mark] += cell.count(mark) == 1
    if separator == "," and clear[","] and not clear["."]:
        # Between commas, "1,2" is as often a list of answers as a number.
        return ",", doubtful.get(".")
    if any(clear.values()):
        return "." if separator == "," else max(clear, key=clear.__getitem__), None
    if not doubtful:
        return None, None
    if separator == ";":
        return ",", doubtful.get(".")
    return ".", None if separator == "," else doubtful.get(",")
