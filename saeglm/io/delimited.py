"""Reads CSV and its relatives as people save them, whole or in chunks."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.io import headers
from saeglm.io.archives import DataFile
from saeglm.io.cells import CellReader, clean
from saeglm.io.options import Options
from saeglm.io.plain import NotPlain, PlainReader
from saeglm.io.text import TextFile

_SEPARATORS = ",;\t|"


class DelimitedFile:
    """A file whose encoding, separator and column `names` are found from its beginning."""

    def __init__(self, file: DataFile, options: Options) -> None:
        separator, start = options.sep, options.skip or 0
        text = TextFile.detect(file, options.encoding)
        if text.encoding is None and separator and not separator.isascii():
            text.encoding = "utf-8"  # Such a separator cannot be found in undecoded text.
        lines = text.first_lines()
        if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's convention
            separator, start = separator or declared[1], max(start, 1)
        separator = separator or max(_SEPARATORS, key=lambda mark: _regularity(lines[start:], mark))
        raw, ends = _split(lines[start:], separator)
        rows = [list(map(text.glance, row)) for row in raw]
        names, header = headers.find_header(rows, file.name, options.skip is not None)
        sample = [row for row in rows[header.stop :] if any(map(str.strip, row))]
        if sample and min(map(len, sample)) == len(names) + 1:
            # Either every row ends with a separator, or R's write.table gave the row names no name.
            names = ["", *names] if any(row[-1].strip() for row in sample) else [*names, ""]
        self.names = headers.column_names(names, file.name, options.may_be_square)
        self._name, self._options, self._text, self._separator = file.name, options, text, separator
        self._raw_header, self._first_rows = raw[header.start : header.stop], sample
        self._lines_above = start + ends[header[-1]]

    def chunks(self, rows: int | None) -> Iterator[pd.DataFrame]:
        """The file in frames of at most `rows` rows, or in one frame."""
        options, names, glance = self._options, self.names, self._text.glance
        places = {name: names.index(name) for name in options.choose(names, self._name)}
        reader = self._cell_reader(rows)
        for cell in itertools.chain.from_iterable(self._raw_header):
            # A name that is kept rests on the same guess of the encoding as the cells do.
            if not cell.isascii() and any(clean(glance(cell)) in name for name in places):
                self._text.decode(cell, [cell])
        above = headers.count_subheadings(self._first_rows, names, options.missing, self._name)
        for chunk in self._data_chunks(list(places.values()), rows, above, reader):
            cells = {name: chunk[place].rename(name) for name, place in places.items()}
            yield options.gather(cells, reader.convert, chunk.index)
        reader.report()

    def _data_chunks(
        self, keep: list[int], rows: int | None, above: int, reader: CellReader
    ) -> Iterator[pd.DataFrame]:
        """The rows of data, with numbered columns: the quick way for as long as that will do."""
        done = 0
        if self._first_rows and not above and self._separator in _SEPARATORS:
            with suppress(NotPlain):
                for chunk in self._plain_chunks(keep, rows, reader):
                    yield chunk
                    done += 1
                return
        for chunk, is_last in itertools.islice(self._raw_chunks(keep, rows), done, None):
            chunk = self._without_blank_rows(chunk)
            chunk, above = chunk.iloc[above:], max(0, above - len(chunk))
            notes = headers.count_notes(self._last_rows(chunk), self._name) if is_last else 0
            yield chunk.iloc[: len(chunk) - notes]

    def _plain_chunks(
        self, keep: list[int], rows: int | None, reader: CellReader
    ) -> Iterator[pd.DataFrame]:
        """Chunks in which the columns that begin with plain numbers are converted already."""
        numbers, texts = {}, dict.fromkeys(range(len(self.names)), "S1")
        columns = itertools.zip_longest(*self._first_rows, fillvalue="")
        for place, (name, cells) in enumerate(zip(self.names, columns, strict=False)):
            if place in (0, *keep):
                texts[place] = "category" if len(set(cells)) < 0.9 * len(cells) else "object"
                if words := reader.words_beside_numbers(name, set(cells)):
                    numbers[place] = words
                    del texts[place]
        quick = PlainReader(self._separator, reader.sure_decimal, numbers, texts)
        with self._body() as file:
            for chunk in quick.chunks(file, rows):
                for place in numbers:
                    column = self._options.missing.mask(chunk[place].rename(self.names[place]))
                    if column.dtype.kind == "f":
                        chunk[place] = column
                        if column.isna().all():
                            raise NotPlain
                # NaN counts as blank here, though it may have been a word.
                has_blanks = self._without_blank_rows(chunk) is not chunk
                if has_blanks or headers.find_notes(self._last_rows(chunk)):
                    raise NotPlain
                yield chunk

    def _last_rows(self, chunk: pd.DataFrame) -> list[list[str]]:
        tail = chunk.tail(headers.LAST_ROWS).to_numpy(object)
        tail = np.where(pd.isna(tail), "", tail)
        rows = ([c.decode("latin-1") if isinstance(c, bytes) else str(c) for c in r] for r in tail)
        return [[self._text.glance(first), *rest] for first, *rest in rows]

    def _cell_reader(self, rows: int | None) -> CellReader:
        def look_ahead(name: str) -> Iterator[list[str]]:
            place = self.names.index(name)
            for chunk, _ in self._raw_chunks([place], rows):
                yield list(set(chunk[place].unique().tolist()) - options.missing.spellings(name))

        options, decode = self._options, self._text.decode
        ahead = None if rows is None else look_ahead
        reader = CellReader(self._name, options, options.decimal, self._separator, ahead, decode)
        cells = (pair for row in self._first_rows for pair in zip(self.names, row, strict=False))
        reader.settle_decimal(cell for name, cell in cells if name not in options.text)
        return reader

    def _without_blank_rows(self, chunk: pd.DataFrame) -> pd.DataFrame:
        numbers = [place for place, kind in chunk.dtypes.items() if kind.kind in "if"]
        blank = np.flatnonzero(chunk[numbers].isna().to_numpy().all(axis=1))
        for place in chunk.columns.drop(numbers):
            codes, distinct = pd.factorize(chunk[place].iloc[blank])
            texts = (self._text.glance(c) if isinstance(c, str) else c for c in distinct.tolist())
            blank = blank[np.array([*(not text.strip() for text in texts), True])[codes]]
        return chunk.drop(chunk.index[blank]) if len(blank) else chunk

    def _raw_chunks(self, keep: list[int], rows: int | None) -> Iterator[tuple[pd.DataFrame, bool]]:
        """Chunks of unconverted text with numbered columns, each with whether it is the last."""
        places = range(len(self.names))
        # Unwanted columns are cut to a byte and not skipped, or pandas would let a long row pass.
        dtypes = {place: object if place in (0, *keep) else "S1" for place in places}
        with self._body() as file:
            try:
                chunks = pd.read_csv(
                    file,
                    sep=self._separator,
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
                raise self._ragged(str(error)) from None

    @contextmanager
    def _body(self) -> Iterator[IO[str]]:
        with self._text.open() as file:
            for _ in range(self._lines_above):
                file.readline()
            yield file

    def _ragged(self, message: str) -> InputError:
        found = re.search(r"(line|row) (\d+)", message)
        where = f"near line {int(found[2]) + self._lines_above:,}" if found else "somewhere"
        if "EOF inside string" in message:
            return InputError(f"{self._name} has a quotation mark that is never closed, {where}.")
        return InputError(
            f"{self._name} has a row with more cells than its {len(self.names)} column names, "
            f"{where}. Put quotation marks round values that hold {self._separator!r}, or give "
            "read_table the file's sep= and skip=."
        )


def _split(lines: Sequence[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the number of lines up to the end of each."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in itertools.islice(reader, headers.FIRST_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # An unclosed quotation mark, which the full reading reports.
        pass
    return rows, ends


def _regularity(lines: Sequence[str], separator: str) -> tuple[int, int]:
    """How many rows the separator cuts into the commonest number of cells, and that number."""
    widths = Counter(len(row) for row in _split(lines[:200], separator)[0] if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))
