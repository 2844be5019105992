"""Reads CSV and its relatives as people save them, whole or in chunks."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.io.archives import DataFile
from saeglm.io.cells import CellReader, clean
from saeglm.io.headers import column_names, count_subheadings, find_header
from saeglm.io.layout import LAST_ROWS, count_notes
from saeglm.io.options import Options
from saeglm.io.text import TextFile

_SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Dialect:
    """How a file is written, as far as its beginning shows.

    Attributes
    ----------
    header : list of list of str
        The rows that the names come from, as they are in the file.
    first_line : int
        The number of lines before the first row of data.
    sample : list of list of str
        The first rows of data.
    """

    text: TextFile
    separator: str
    names: list[str]
    header: list[list[str]]
    first_line: int
    sample: list[list[str]]


def sniff(file: DataFile, options: Options) -> Dialect:
    """Find a file's encoding, separator and header."""
    separator, start = options.sep, options.skip or 0
    text = TextFile.detect(file, options.encoding)
    if text.encoding is None and separator and not separator.isascii():
        text.encoding = "utf-8"  # Such a separator cannot be found in undecoded text.
    lines = text.first_lines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's convention
        separator, start = separator or declared[1], max(start, 1)
    separator = separator or max(",;\t|", key=lambda mark: _regularity(lines[start:], mark))
    raw, ends = _split(lines[start:], separator)
    rows = [list(map(text.glance, row)) for row in raw]
    names, header = find_header(rows, file.name, options.skip is not None)
    sample = [row for row in rows[header.stop :] if any(map(str.strip, row))]
    if sample and min(map(len, sample)) == len(names) + 1:
        # Either every row ends with a separator, or R's write.table left out the row names' own.
        names = ["", *names] if any(row[-1].strip() for row in sample) else [*names, ""]
    names, first_line = column_names(names, file.name), start + ends[header[-1]]
    return Dialect(text, separator, names, raw[header.start : header.stop], first_line, sample)


def read_chunks(dialect: Dialect, options: Options, rows: int | None) -> Iterator[pd.DataFrame]:
    """The file in frames of at most `rows` rows, or in one frame."""
    file, names, glance = dialect.text.file.name, dialect.names, dialect.text.glance
    places = {name: names.index(name) for name in options.choose(names, file)}
    reader = _cell_reader(dialect, options, rows)
    for cell in itertools.chain.from_iterable(dialect.header):
        # A name that is kept rests on the same guess of the encoding as the cells do.
        if not cell.isascii() and any(clean(glance(cell)) in name for name in places):
            dialect.text.decode(cell, [cell])
    above = count_subheadings(dialect.sample, names, options.missing, file)
    for chunk, is_last in _raw_chunks(dialect, list(places.values()), rows):
        blank = np.arange(len(chunk))
        for place in chunk.columns:
            blank = blank[_are_blank(chunk[place].iloc[blank], glance)]
        chunk = chunk.drop(chunk.index[blank]) if len(blank) else chunk
        chunk, above = chunk.iloc[above:], max(0, above - len(chunk))
        if is_last:
            last = [[glance(first), *rest] for first, *rest in chunk.tail(LAST_ROWS).to_numpy()]
            chunk = chunk.iloc[: len(chunk) - count_notes(last, file)]
        cells = {name: chunk[place].rename(name) for name, place in places.items()}
        yield options.gather(cells, reader.convert, chunk.index)
    reader.report()


def _cell_reader(dialect: Dialect, options: Options, rows: int | None) -> CellReader:
    def look_ahead(name: str) -> Iterator[list[str]]:
        place = dialect.names.index(name)
        for chunk, _ in _raw_chunks(dialect, [place], rows):
            yield list(set(chunk[place].unique().tolist()) - options.missing.spellings(name))

    reader = CellReader(
        dialect.text.file.name,
        options.decimal,
        dialect.separator,
        options.missing,
        options.text,
        is_whole=rows is None,
        look_ahead=None if rows is None else look_ahead,
        decode=dialect.text.decode,
    )
    reader.settle_decimal(
        cell
        for row in dialect.sample
        for name, cell in zip(dialect.names, row, strict=False)
        if name not in options.text
    )
    return reader


def _are_blank(cells: pd.Series, glance: Callable[[str], str]) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    texts = (glance(cell) if isinstance(cell, str) else cell for cell in distinct.tolist())
    return np.array([*(not text.strip() for text in texts), True])[codes]


def _raw_chunks(
    dialect: Dialect, wanted: Sequence[int], rows: int | None
) -> Iterator[tuple[pd.DataFrame, bool]]:
    """Chunks of unconverted text with numbered columns, each with whether it is the last."""
    places = range(len(dialect.names))
    # Unwanted columns are cut to a byte and not skipped, or pandas would let a long row pass.
    dtypes = {place: object if place in (0, *wanted) else "S1" for place in places}
    with dialect.text.open() as file:
        for _ in range(dialect.first_line):
            file.readline()
        try:
            chunks = pd.read_csv(
                file,
                sep=dialect.separator,
                names=list(places),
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
    file = dialect.text.file.name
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
