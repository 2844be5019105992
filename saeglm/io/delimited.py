"""Reads CSV and its relatives as people save them, whole or in chunks."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.io.cells import CellReader
from saeglm.io.layout import (
    LAST_ROWS,
    choose_columns,
    column_names,
    count_notes,
    count_subheadings,
    find_header,
)
from saeglm.io.text import first_lines, open_text

_SAMPLE_ROWS = 1000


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
    lines, encoding = first_lines(path, encoding)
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
    reader = CellReader(file, decimal, dialect.separator, na_values, text, is_whole=rows is None)
    reader.settle_decimal(
        cell
        for row in dialect.sample
        for name, cell in zip(dialect.names, row, strict=False)
        if name not in text
    )
    above = count_subheadings(dialect.sample, file)
    for chunk, is_last in _raw_chunks(dialect, wanted, rows):
        blank = np.arange(len(chunk))
        for name in chunk.columns:
            blank = blank[_are_blank(chunk[name].iloc[blank])]
        chunk = chunk.drop(chunk.index[blank]) if len(blank) else chunk
        chunk, above = chunk.iloc[above:], 0 if len(chunk) else above
        if is_last:
            chunk = chunk.iloc[: len(chunk) - count_notes(chunk.tail(LAST_ROWS).to_numpy(), file)]
        converted = {name: reader.convert(chunk[name]) for name in wanted}
        yield pd.DataFrame(converted, index=chunk.index, copy=False)
    reader.report()


def _are_blank(cells: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    return np.array([*(not cell.strip() for cell in distinct.tolist()), True])[codes]


def _raw_chunks(
    dialect: Dialect, wanted: Sequence[str], rows: int | None
) -> Iterator[tuple[pd.DataFrame, bool]]:
    """Chunks of unconverted text, each with whether it is the last."""
    names = dialect.names
    # Unwanted columns are cut to a byte and not skipped, or pandas would let a long row pass.
    dtypes = {name: object if name in (*wanted, names[0]) else "S1" for name in names}
    with open_text(dialect.path, dialect.encoding) as file:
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
                assert chunk is not None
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
