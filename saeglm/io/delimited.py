"""Reads CSV and its relatives as people save them, whole or in chunks."""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.io.cells import CellReader, guess_decimal
from saeglm.io.layout import choose_columns, column_names, count_notes, find_header

_SAMPLE_CHARACTERS = 1 << 20
_SAMPLE_ROWS = 1000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class Dialect:
    """How a file is written, as far as its beginning shows.

    Attributes
    ----------
    first_line : int
        The number of lines before the first row of data.
    sample : list of list of str
        The first rows of data.
    """

    path: Path
    encoding: str | None
    separator: str
    names: list[str]
    first_line: int
    sample: list[list[str]]


def sniff(
    path: Path, encoding: str | None = None, separator: str | None = None, skip: int | None = None
) -> Dialect:
    """Find a file's separator and header. The encoding stays None if nothing marks it."""
    with _open(path) as file:
        head = file.read(_SAMPLE_CHARACTERS)
    encoding = encoding or _marked_encoding(head)
    text = _decode_head(head, encoding or _plain_encoding(path, head), path)
    lines = io.StringIO(text, newline=None).readlines()
    if len(head) == _SAMPLE_CHARACTERS:
        lines = lines[:-1]
    start = skip or 0
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's convention
        separator, start = separator or declared[1], max(start, 1)
    separator = separator or max(",;\t|", key=lambda mark: _regularity(lines[start:], mark))
    rows, ends = _split(lines[start:], separator)
    header = find_header(rows[:1] if skip is not None else rows, path.name)
    sample = [row for row in rows[header + 1 :] if any(map(str.strip, row))]
    names = rows[header]
    if sample and min(map(len, sample)) == len(names) + 1:
        # Either every row ends with a separator, or R's write.table left out the row names' own.
        names = ["", *names] if any(row[-1].strip() for row in sample) else [*names, ""]
    names = column_names(names, path.name)
    return Dialect(path, encoding, separator, names, start + ends[header], sample)


def read_chunks(
    dialect: Dialect,
    columns: Sequence[str] | None,
    rows: int | None,
    *,
    decimal: str | None = None,
    na_values: Sequence[object] = (),
    text: Sequence[str] = (),
) -> Iterator[pd.DataFrame]:
    """The file in frames of at most `rows` rows, or in one frame."""
    file = dialect.path.name
    wanted = choose_columns(dialect.names, columns, file)
    reader = CellReader(decimal or _decimal(dialect, text), na_values, text, is_whole=rows is None)
    for chunk, is_last in _raw_chunks(dialect, wanted, rows):
        is_blank = np.ones(len(chunk), dtype=bool)
        for name in chunk.columns:
            cells = (
                chunk[name].iloc[np.flatnonzero(is_blank)] if not is_blank.all() else chunk[name]
            )
            is_blank[is_blank] = _are_blank(cells)
        chunk = chunk[~is_blank] if is_blank.any() else chunk
        if is_last and len(wanted) == len(dialect.names):
            chunk = chunk.iloc[: len(chunk) - count_notes(chunk.tail(20).to_numpy(), file)]
        converted = {name: reader.convert(chunk[name]) for name in wanted}
        yield pd.DataFrame(converted, index=chunk.index, copy=False)
    reader.report(file)


def _are_blank(cells: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    return np.array([*(not cell.strip() for cell in distinct.tolist()), True])[codes]


def _raw_chunks(
    dialect: Dialect, wanted: Sequence[str], rows: int | None
) -> Iterator[tuple[pd.DataFrame, bool]]:
    """Chunks of unconverted text, each with whether it is the last."""
    names = dialect.names
    # Unwanted columns are cut to a byte and not skipped, or pandas would let a long row pass.
    dtypes = {name: object if name in wanted else "S1" for name in names}
    encoding = dialect.encoding or _checked_encoding(dialect.path)
    with io.TextIOWrapper(_open(dialect.path), encoding=encoding, newline=None) as file:
        for _ in range(dialect.first_line):
            file.readline()
        try:
            chunks = pd.read_csv(
                file,
                sep=dialect.separator,
                names=names,
                dtype=dtypes,
                na_filter=False,
                skipinitialspace=True,
                chunksize=rows or 2**31 - 1,
            )
            for chunk, following in itertools.pairwise(itertools.chain(chunks, [None])):
                if not isinstance(chunk.index, pd.RangeIndex) and len(chunk):
                    raise pd.errors.ParserError("in line 1, saw more")
                yield chunk, following is None
        except pd.errors.ParserError as error:
            raise _ragged(dialect, str(error)) from None


def _ragged(dialect: Dialect, message: str) -> InputError:
    file = dialect.path.name
    found = re.search(r"(line|row) (\d+)", message)
    where = f"near line {int(found[2]) + dialect.first_line:,}" if found else "somewhere"
    if "EOF inside string" in message:
        return InputError(f"{file} has a quotation mark that is never closed, {where}.")
    return InputError(
        f"{file} has a row with more cells than its {len(dialect.names)} column names, {where}. "
        f"Put quotation marks round values that hold {dialect.separator!r}, or give read_table "
        "the file's sep= and skip=."
    )


def _decimal(dialect: Dialect, text: Sequence[str]) -> str:
    cells = [
        cell
        for row in dialect.sample
        for name, cell in zip(dialect.names, row, strict=False)
        if name not in text and ("." in cell or "," in cell)
    ]
    decimal, doubtful = guess_decimal(cells, dialect.separator)
    if doubtful:
        raise InputError(
            f"In {dialect.path.name}, {doubtful!r} could have a decimal mark or a separator of "
            "thousands. Say which is the decimal mark: read_table(path, decimal='.') or ','."
        )
    return decimal


def _split(lines: Sequence[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the number of lines up to the end of each."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in itertools.islice(reader, _SAMPLE_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # An unclosed quotation mark, which the full reading reports.
        pass
    return rows, ends


def _regularity(lines: Sequence[str], separator: str) -> tuple[int, int]:
    """How many rows the separator cuts into the commonest number of cells, and that number."""
    widths = Counter(len(row) for row in _split(lines[:200], separator)[0] if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _open(path: Path) -> IO[bytes]:
    """The file's bytes, decompressed if its first ones say so."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX", n)]
            if len(members) != 1:
                raise InputError(
                    f"{path.name} is an archive of {len(members)} files ({listing(members)}). "
                    "Extract the one that you need."
                )
            return archive.open(members[0])
    opener = next((o for magic, o in _OPENERS.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def _marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > 10 * min(even, odd) and max(even, odd) > len(head[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _plain_encoding(path: Path, head: bytes) -> str:
    if b"\0" in head:
        raise InputError(
            f"{path.name} is not a text file, and its extension is not that of a known format. "
            "Save it as CSV, Excel, Parquet, Stata, SPSS, SAS or RDS."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _decode_head(head: bytes, encoding: str, path: Path) -> str:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(head).lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path.name} cannot be read as {encoding} ({error}). Name its encoding, as in "
            "read_table(path, encoding='cp1250'), or save it as UTF-8."
        ) from None


def _checked_encoding(path: Path) -> str:
    """UTF-8 if all of the file is; otherwise, with a warning, Windows' Western code page."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    with _open(path) as file:
        try:
            while block := file.read(1 << 22):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            before, after = error.object[: error.start][-20:], error.object[error.start :][:20]
            edge = rb"[,;\t|\r\n\"]"
            word = re.split(edge, before)[-1] + re.split(edge, after)[0]
            warn(
                f"{path.name} is not UTF-8, so it was read as Windows-1252, which gives text such "
                f"as {word.decode('cp1252', 'replace')!r}. If that is wrong, name the code page: "
                "read_table(path, encoding='cp1250').",
                DataWarning,
            )
            return "cp1252"
    return "utf-8"
