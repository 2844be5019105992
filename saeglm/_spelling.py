"""Tells a slip in typing a name from another word that merely looks like it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from difflib import SequenceMatcher

# Words of the trade that are a letter or two from one with another meaning. Whoever types one of
# them means it.
_WORDS = re.compile(
    "count|county|country|median|medium|mode|model|rate|race|ratio|ration|sex|sector|min|sin|"
    "sinh|cosh|tanh|sign|state|status|word|work|hour|house|percent|percentile|quantile|quintile|"
    "quartile|variable|variance|employed|employer|employee|interval|internal"
)


def misspelt(name: str, choices: Sequence[str]) -> str | None:
    """The choice that `name` was meant to be, if a slip explains the difference."""
    typed = _letters(name)
    same = (choice for choice in choices if typed and _letters(choice) == typed)
    near = [choice for choice in choices if _is_slip(typed, _letters(choice))]
    return next(iter(ranked(name, list(same) or near)), None)


def ranked(name: str, choices: Sequence[str]) -> list[str]:
    """The choices, those most like `name` first."""
    return sorted(choices, key=lambda c: -SequenceMatcher(None, name.lower(), c.lower()).ratio())


def _letters(name: str) -> str:
    """The name without case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name.casefold())))


def _is_slip(typed: str, meant: str) -> bool:
    shorter = min(len(typed), len(meant))
    if not shorter or re.findall(r"\d+", typed) != re.findall(r"\d+", meant):
        return False  # log2 is not log10, nor is one year another.
    if meant == f"{typed}s" or typed == f"{meant}s":
        return shorter > 2
    if re.sub(r"(.)\1", r"\1", typed) == re.sub(r"(.)\1", r"\1", meant):
        return True
    if _WORDS.fullmatch(typed):
        return False
    if shorter < 3:  # Of so few letters, only one left out of the middle is a slip.
        return len(meant) == 3 and typed == meant[::2]
    if typed[0] != meant[0]:  # That mostly makes another word: height, wage, unemployed.
        return typed == meant[1::-1] + meant[2:] or (shorter > 4 and typed == meant[1:])
    has_stem = typed[:5] == meant[:5] and shorter >= 5
    return _is_within(typed, meant, 2 if has_stem or shorter > 7 else 1)


def _is_within(a: str, b: str, edits: int) -> bool:
    """Whether so many letters added, dropped, changed or swapped turn `a` into `b`."""
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    if a == b or not edits:
        return a == b
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:]), (a[1::-1] + a[2:], b)]
    return any(_is_within(*rest, edits - 1) for rest in rests)
