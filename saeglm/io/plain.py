"""The quick way through a text file: pandas converts the columns of numbers, on all cores.

It gives what `CellReader` would make of those columns, or raises `NotPlain`.
"""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pandas as pd

from saeglm.io.cells import PADDING
from saeglm.kernels.threads import run_tasks, thread_count

_BLOCK = 1 << 22
_ZERO = "\x01"  # Stands for a leading zero, so that pandas cannot take 007 for a number.
_NO_MARK = "\x02"  # The decimal mark of a file that has shown none
_CODE = 1e15  # A number of more than 15 digits is kept as text.
_IS_OLD = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) < (3, 1)


class NotPlain(Exception):
    """Something in the file needs a look at each cell."""


@dataclass(frozen=True)
class PlainReader:
    """Reads the columns in `numbers`, each with its words for a missing one, as numbers.

    Those in `texts` stay as they are typed, in the type given. Both are keyed by position. With no
    `decimal` mark, a number must do without one.
    """

    separator: str
    decimal: str | None
    numbers: Mapping[int, list[str]]
    texts: Mapping[int, Any]

    def chunks(self, file: IO[str], rows: int | None) -> Iterator[pd.DataFrame]:
        """The rest of the file, in frames of `rows` rows or in one."""
        for start, blocks in itertools.groupby(_blocks(file, rows), lambda block: block[0]):
            parts: list[list[Any]] = []
            while batch := list(itertools.islice(blocks, 4 * thread_count())):
                parts += run_tasks(lambda block: self._parse(*block[1:]), batch)
            columns = list(map(_join, zip(*parts, strict=True)))
            index = pd.RangeIndex(start, start + len(columns[0]))
            yield pd.DataFrame(dict(enumerate(columns)), index, copy=False)

    def _parse(self, block: bytes, lines: int | None) -> list[Any]:
        places = list(range(len(self.numbers) + len(self.texts)))
        # pandas lets a first row be too long, so the first is ours. Its words keep labels text.
        first = self.separator.join("x" if place in self.texts else "0" for place in places)
        content = f"{first}\n".encode() + block
        try:
            table = pd.read_csv(
                io.BytesIO(self._without_leading_zeros(content)),
                sep=self.separator,
                decimal=self.decimal or _NO_MARK,
                names=places,
                dtype=self.texts,
                na_values=self.numbers,
                keep_default_na=False,
                skipinitialspace=self._has_initial_spaces(content),  # It slows pandas by a third.
                low_memory=False,
                **self._exactly(content),
            )
        except (ValueError, OverflowError):
            raise NotPlain from None
        columns = [column.values for _, column in table.items()]
        for values in map(columns.__getitem__, self.numbers):
            if values.dtype.kind not in "if":
                raise NotPlain
            if not -_CODE < np.fmin.reduce(values) <= np.fmax.reduce(values) < _CODE:
                raise NotPlain
        if lines not in (None, len(table) - 1):  # A line was blank, or part of a cell.
            raise NotPlain
        return [values[1:] for values in columns]

    def _exactly(self, content: bytes) -> dict[str, Any]:
        """Before pandas 3.1, only a slow option is exact beyond 15 digits or with an exponent."""
        if not _IS_OLD:
            return {}
        codes = np.frombuffer(content, np.uint8)
        run = (codes - np.uint8(ord("0")) < 10) | (codes == ord(self.decimal or _NO_MARK))
        has_exponent = (run[:-1] & (codes[1:] | 32 == ord("e"))).any()
        for step in 1, 2, 4, 8:
            run = run[:-step] & run[step:]
        return {"float_precision": "round_trip"} if has_exponent or run.any() else {}

    def _has_initial_spaces(self, content: bytes) -> bool:
        codes = np.frombuffer(content if b" " in content else b"", np.uint8)
        is_end = (codes == ord(self.separator)) | (codes == ord("\n"))
        return bool((is_end[:-1] & (codes[1:] == ord(" "))).any())

    def _without_leading_zeros(self, content: bytes) -> bytes:
        codes, separator = np.frombuffer(content, np.uint8), ord(self.separator)
        before, after = codes[:-3], codes[2:-1]
        is_found = after - np.uint8(ord("0")) < 10
        if b'"' in content:  # "0"7 is 07.
            is_found |= (after == ord('"')) & (codes[3:] - np.uint8(ord("0")) < 10)
        is_found &= codes[1:-2] == ord("0")
        may_lead = before <= ord("-")  # Line ends, spaces, quotation marks, signs and commas
        if self.separator != ",":
            may_lead = may_lead & (before != ord(",")) | (before == separator)
        found = 1 + np.flatnonzero(is_found & may_lead)
        is_exponent = (codes[found - 2] | 32 == ord("e")) & np.isin(codes[found - 1], list(b"+-"))
        if is_exponent.all():
            return content
        codes = codes.copy()
        codes[found[~is_exponent]] = ord(_ZERO)
        return codes.tobytes()


def _blocks(file: IO[str], rows: int | None) -> Iterator[tuple[int, bytes, int | None]]:
    """Runs of lines, none in two chunks: the chunk's first row, the run, and its count of lines."""
    done = 0
    while text := file.read(_BLOCK):
        end = file.readline()
        text = text + end if end.endswith("\n") else (text + end).rstrip("\n") + "\n"
        if "\0" in end or any(mark in text for mark in (_ZERO, _NO_MARK, PADDING)):
            raise NotPlain
        block = text.encode()
        if rows is None:
            yield 0, block, None
            continue
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
        start = 0
        for run in filter(len, np.split(ends, range(-done % rows, len(ends), rows))):
            yield done - done % rows, block[start : run[-1]], len(run)
            start, done = run[-1], done + len(run)


def _join(parts: tuple[Any, ...]) -> Any:
    """One column from its parts, with its leading zeros back."""
    if isinstance(parts[0], pd.Categorical):
        found = _join(tuple(part.categories.to_numpy(object) for part in parts))
        places, cells = pd.factorize(found)
        each = np.split(places.astype(np.int32), np.cumsum([len(p.categories) for p in parts]))
        codes = np.concatenate([own.take(p.codes) for own, p in zip(each, parts, strict=False)])
        return pd.Categorical.from_codes(codes, cells, validate=False)
    values = np.concatenate(parts)
    if len(values) and isinstance(values[0], str) and _ZERO in "".join(values):
        return np.array([cell.replace(_ZERO, "0") for cell in values], object)
    return values
