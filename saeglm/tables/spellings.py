"""Spells codes and levels as text, so that two tables can be compared.

A code has an exact spelling, in which ``7``, ``7.0`` and ``"7"`` agree, and a loose one that
also ignores leading zeros, outer spaces, case and Unicode normal form. A labelled column has two
sides, its labels and its codes, and is spelt by the one that the other table has.
"""

from __future__ import annotations

import decimal
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import DataWarning, warn
from saeglm.tables.value_labels import Label, code_of, has_labels, label_of

# What is compared of each value: `label_of`, `code_of`, or None for the value as it shows.
Side = Callable[[Any], Any] | None

_WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:\.0*)?")


def code_text(code: object) -> str:
    """The exact spelling of a code."""
    if isinstance(code, float | np.floating | decimal.Decimal) and float(code).is_integer():
        return str(int(code))
    return code.decode(errors="replace") if isinstance(code, bytes) else str(code)


def loose_text(text: str) -> str:
    """The loose spelling of a code, from its exact one."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    text = text.strip().lower()
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def spell(codes: pd.Index, side: Side = None) -> np.ndarray:
    """The exact spelling of each code."""
    values = codes.tolist() if side is None else map(side, codes.tolist())
    as_text = str if types.is_integer_dtype(codes) else code_text
    return np.array(list(map(as_text, values)), dtype=object)


def common_side(name: object, first: pd.Index, second: pd.Index) -> Side:
    """The side on which to compare the distinct values of a column in two tables."""
    if not (has_labels(first) or has_labels(second)):
        return None
    if has_labels(first) and has_labels(second):
        return _side_of_two_codebooks(name, first, second)
    labelled, plain = (first, second) if has_labels(first) else (second, first)
    sides: list[Side] = [None, label_of, code_of]
    hits = [len(set(_loose(plain, side)) & set(_loose(labelled, side))) for side in sides]
    best = sides[int(np.argmax(hits))]
    if best is code_of and _labels_look_like_codes(labelled):
        warn(
            f"Column {name!r} has labels that are numbers, and they differ from its codes. It was "
            "matched to the other table by its labels, though more of its codes are there. To "
            "match by the codes, read the file with read_table(path, labels=False).",
            DataWarning,
        )
        return None
    return best


def _loose(values: pd.Index, side: Side) -> list[str]:
    return list(map(loose_text, spell(values, side)))


def _labels_look_like_codes(levels: pd.Index) -> bool:
    """Whether one level's label is another's code, as after Stata's ``encode`` of numbers."""
    labels, codes = _loose(levels, label_of), _loose(levels, code_of)
    taken = set(codes)
    return any(label in taken and label != own for label, own in zip(labels, codes, strict=True))


def _side_of_two_codebooks(name: object, first: pd.Index, second: pd.Index) -> Side:
    """The codes, unless some label shows that the two files number their categories differently."""
    pairs = [
        set(zip(_loose(t, label_of), _loose(t, code_of), strict=True)) for t in (first, second)
    ]
    shared = {label for label, _ in pairs[0]} & {label for label, _ in pairs[1]}
    if shared - {label for label, _ in pairs[0] & pairs[1]}:
        return label_of
    known = {v.code: v.label for v in first if isinstance(v, Label) and v.label}
    differing = [
        f"{v.code!r} is {known[v.code]!r} and {v.label!r}"
        for v in second
        if isinstance(v, Label) and v.label and v.code in known
        if loose_text(v.label) != loose_text(known[v.code])
    ]
    if differing:
        warn(
            f"Column {name!r} was matched between the two tables by its codes, but their labels "
            f"differ for {len(differing):,} of them: {'; '.join(differing[:3])}. If those do not "
            "mean the same, recode one of the tables.",
            DataWarning,
        )
    return code_of
