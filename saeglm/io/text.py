"""Opens a text file in any encoding, so that a bad byte spoils only its own cell."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

from saeglm.errors import DataWarning, InputError, warn
from saeglm.io.archives import DataFile
from saeglm.io.cells import KEEP_STRAYS, PADDING

_HEAD_BYTES = 1 << 20
_CONTROLS = re.compile(rb"[\0-\x08\x0e-\x19\x1b-\x1f]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BYTES = "latin-1"  # A character for each byte, which can be undone.


@dataclass
class TextFile:
    """A file's text. With no `encoding` it arrives undecoded, and each cell is decoded apart.

    Such a cell is UTF-8 if it can be, and otherwise, with a warning, Windows' Western code page.
    """

    file: DataFile
    encoding: str | None
    _utf8_columns: set[str] = field(default_factory=set)
    _guesses: dict[str, str] = field(default_factory=dict)

    @classmethod
    def detect(cls, file: DataFile, encoding: str | None) -> TextFile:
        """The file in the encoding that is given, or else in any that it marks."""
        with file.open() as stream:
            head = stream.read(_HEAD_BYTES)
        encoding = encoding or _marked_encoding(head)
        body = head.rstrip(b"\0")
        if encoding is None and b"\0" in body and len(_CONTROLS.findall(body)) > len(body) / 20:
            raise InputError(
                f"{file.name} holds NUL bytes, so it is not plain text, and it is not in another "
                "known format. Save it as CSV, Excel, Parquet, Stata, SPSS, SAS or RDS."
            )
        try:
            codecs.getincrementaldecoder(encoding or _BYTES)(KEEP_STRAYS).decode(head)
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"{file.name} cannot be read as {encoding} ({error}). Name its encoding, as in "
                "read_table(path, encoding='cp1250'), or save it as UTF-8."
            ) from None
        return cls(file, encoding)

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """The text, with any kind of line end."""
        with (
            self.file.open() as stream,
            _WithoutNul(stream, self.encoding or _BYTES, KEEP_STRAYS) as text,
        ):
            yield text

    def first_lines(self) -> list[str]:
        """The whole lines of the file's beginning."""
        with self.open() as text:
            head = text.read(_HEAD_BYTES)
        lines = io.StringIO(head.lstrip("\ufeff")).readlines()
        return lines[:-1] if len(head) == _HEAD_BYTES else lines

    def glance(self, cell: str) -> str:
        """A cell decoded as well as may be, with no word of any flaw."""
        if self.encoding is None and not cell.isascii():
            cell = _as_utf8(cell) or _as_code_page(cell)
        return cell.strip(PADDING)

    def decode(self, column: str, cells: list[str]) -> list[str]:
        """Cells that will be used. Those of one column must all be in one encoding."""
        if self.encoding is not None or "".join(cells).isascii():
            return cells
        found = list(map(_as_utf8, cells))
        if any(cell and not cell.isascii() for cell in found):
            self._utf8_columns.add(column)
        if None not in found and column not in self._guesses:
            return [cell or "" for cell in found]
        is_first = not self._guesses
        if column not in self._guesses:
            self._guesses[column] = cells[found.index(None)]
        example = self._guesses[column]
        if column in self._utf8_columns:
            raise InputError(
                f"{self.file.name} mixes UTF-8 with another encoding in column {column!r}: see "
                f"{_as_code_page(example)!r} in line {self._line_of(example):,}. Retype that "
                "text, leave the column out with columns=, or name the encoding, as in "
                "read_table(path, encoding='cp1252')."
            )
        if is_first:
            warn(
                f"{self.file.name} is not UTF-8, so it was read as Windows-1252, which gives text "
                f"such as {_as_code_page(example)!r}. If that is wrong, name the code page: "
                "read_table(path, encoding='cp1250').",
                DataWarning,
            )
        return list(map(_as_code_page, cells))

    def _line_of(self, cell: str) -> int:
        piece = next(part for part in re.split('["\n]', cell) if _as_utf8(part) is None)
        with self.open() as text:
            found = (piece in line and _as_utf8(line) is None for line in text)
            return next((number for number, has in enumerate(found, 1) if has), 1)


class _WithoutNul(io.TextIOWrapper):
    """pandas would silently end a cell at a NUL."""

    def read(self, size: int | None = -1, /) -> str:
        return super().read(size).replace("\0", PADDING)


def _as_utf8(cell: str) -> str | None:
    try:
        return cell.encode(_BYTES).decode("utf-8")
    except UnicodeDecodeError:
        return None


def _as_code_page(cell: str) -> str:
    return cell.encode(_BYTES).decode("cp1252", KEEP_STRAYS)


def _marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > 10 * min(even, odd) and max(even, odd) > len(head[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
