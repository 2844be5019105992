"""Reads a formula into its response, fixed terms, offsets and groupings. Evaluates nothing."""

from __future__ import annotations

import re
from dataclasses import dataclass

from saeglm.errors import InputError, InputTypeError

_EXAMPLE = "'y ~ age + sex | ward/household'"
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_NAME = re.compile(r"`([^`]+)`|([^\s`'\"()\[\]{}~|+*/:,^=<>-]+)")
_AS_FACTOR = re.compile(rf"({QUOTED.pattern})|\bas\.factor\(")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_LONGEST = 20_000
_DEEPEST = 50


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula, as text.

    Attributes
    ----------
    response : tuple of str
        One expression, or the successes and failures of ``cbind``.
    fixed : str
        The fixed terms, for `read_terms`.
    offsets : tuple of str
        The expressions inside ``offset(...)``.
    groups : tuple of tuple of str
        For each random intercept, the columns whose combination identifies a group.
    """

    response: tuple[str, ...]
    fixed: str
    offsets: tuple[str, ...]
    groups: tuple[tuple[str, ...], ...]

    @property
    def group_columns(self) -> tuple[str, ...]:
        """The grouping columns, in the order written."""
        return tuple(dict.fromkeys(name for group in self.groups for name in group))

    @property
    def trials(self) -> str | None:
        """The expression for the trials of a ``cbind`` response."""
        if len(self.response) == 1:
            return None
        successes, failures = self.response
        *total, last = split(failures, "-")
        # A census has the total of cbind(cases, total - cases), but not the cases.
        if total and total[0] and last == successes:
            return " - ".join(total)
        return f"({successes}) + ({failures})"


def parse_formula(formula: str) -> ParsedFormula:
    """Split a formula in the bar form, or in one of lme4's spellings."""
    if not isinstance(formula, str):
        raise InputTypeError(
            f"The formula must be text, such as {_EXAMPLE}, not a {type(formula).__name__}. "
            "The formula comes first, and then the data."
        )
    if len(formula) > _LONGEST:
        raise InputError(f"The formula has {len(formula):,} characters; the limit is {_LONGEST:,}.")
    sides = split(formula.replace("\n", " "), "~")
    if len(sides) != 2 or not all(sides):
        raise InputError(
            f"The formula {formula!r} needs one '~', with the outcome on its left and the terms "
            f"on its right, as in {_EXAMPLE}."
        )
    terms, *bars = split(sides[1], "|")
    if len(bars) > 1:
        raise InputError(
            f"The formula {formula!r} has more than one bar. Write nested groupings after a "
            f"single bar, as in {_EXAMPLE}, or put each of lme4's terms in brackets: (1 | ward)."
        )
    fixed, offsets, groups = _read_terms(terms)
    if bars and groups:
        raise InputError(
            f"The formula {formula!r} gives groupings both in brackets and after a bar. Use one "
            f"spelling, as in {_EXAMPLE}."
        )
    if bars:
        groups = _read_groups(bars[0])
    distinct = {frozenset(group): group for group in groups}
    return ParsedFormula(_read_response(sides[0]), fixed, offsets, tuple(distinct.values()))


def split(text: str, separator: str) -> list[str]:
    """Split at a character wherever it stands outside brackets, quotes and backticks."""
    cuts = [-1, *(i for i, char in enumerate(outline(text)) if char == separator), len(text)]
    return [text[cuts[i] + 1 : cuts[i + 1]].strip() for i in range(len(cuts) - 1)]


def call_argument(text: str, function: str = "") -> str | None:
    """What stands between the brackets, if all of `text` is ``function(...)``."""
    found = re.fullmatch(rf"{re.escape(function)}\s*\((_*)\)", outline(text))
    return text[found.start(1) : found.end(1)].strip() if found else None


def plain_name(text: str) -> str | None:
    """The column that `text` names, if it is only a name, with or without backticks."""
    found = _NAME.fullmatch(text)
    return (found[1] or found[2]) if found else None


def has_comparison(text: str) -> bool:
    """Whether `text` compares two things, outside any brackets."""
    return re.search(r"[<>]|[=!]=", outline(text)) is not None


def outline(text: str) -> str:
    """`text` with everything quoted, or inside brackets, replaced by underscores."""
    bare = QUOTED.sub(lambda found: "_" * len(found[0]), text)
    expected: list[str] = []
    kept = []
    for char in bare:
        if char in "`'\"":
            raise InputError(f"The formula has an unclosed {char} in {text!r}.")
        if char in _CLOSERS.values() and (not expected or expected.pop() != char):
            raise InputError(f"The formula has an unmatched {char!r} in {text!r}.")
        kept.append("_" if expected else char)
        if char in _CLOSERS:
            expected.append(_CLOSERS[char])
        if len(expected) > _DEEPEST:
            raise InputError(f"The formula has brackets over {_DEEPEST} deep. Simplify it.")
    if expected:
        raise InputError(f"The formula lacks a closing {expected[-1]!r} in {text!r}.")
    return "".join(kept)


def _read_response(text: str) -> tuple[str, ...]:
    inside = call_argument(text, "cbind")
    if inside is None:
        if len(split(text, "+")) > 1:
            raise InputError(
                f"A model has one outcome, not {text!r}; multinomial outcomes are not supported "
                f"yet. For a sum, write I({text}); for counts, cbind(successes, failures)."
            )
        return (text,)
    parts = split(inside, ",")
    if len(parts) != 2 or not all(parts):
        raise InputError(
            f"cbind takes two columns, cbind(successes, failures), not {text!r}. Multinomial "
            "outcomes are not supported yet."
        )
    return tuple(parts)


def _read_terms(text: str) -> tuple[str, tuple[str, ...], list[tuple[str, ...]]]:
    fixed: list[str] = []
    offsets: list[str] = []
    groups: list[tuple[str, ...]] = []
    for piece in split(text, "+"):
        if text and not piece:
            raise InputError(f"The formula has a '+' with no term beside it in {text!r}.")
        term, *removed = split(piece, "-")
        bracketed, offset = call_argument(term), call_argument(term, "offset")
        if bracketed and len(split(bracketed, "|")) > 1 and not has_comparison(bracketed):
            groups += _read_random_term(bracketed)
            term = ""
        elif offset:
            offsets.append(offset)
            term = ""
        fixed += [f"+ {term}"] * bool(term) + [f"- {other}" for other in removed]
    terms = _AS_FACTOR.sub(lambda found: found[1] or "factor(", " ".join(fixed))
    terms = terms.removeprefix("+ ") or "1"
    if re.search(r"(?<![\w.])offset\s*\(", QUOTED.sub("", terms)):
        raise InputError(
            f"offset(...) must be a term of its own, added with '+', and hold an expression: "
            f"{text!r}."
        )
    return terms, tuple(offsets), groups


def _read_random_term(text: str) -> list[tuple[str, ...]]:
    effects, *_, grouping = split(text, "|")
    if effects != "1":
        raise InputError(
            f"Random slopes are not supported yet: ({text}). Use a random intercept, "
            f"(1 | {grouping}), and keep the covariate among the fixed terms."
        )
    return _read_groups(grouping)


def _read_groups(text: str) -> list[tuple[str, ...]]:
    if len(split(text, "+")) > 1 or len(split(text, "*")) > 1:
        raise InputError(
            f"Crossed groupings are not supported yet: {text!r}. If one lies within the other, "
            "write them from the top down, as in ward/household; otherwise make one a fixed "
            "term, with C(...)."
        )
    groups: list[tuple[str, ...]] = []
    columns: tuple[str, ...] = ()
    for level in split(text, "/"):
        for part in split(level, ":"):
            name = plain_name(part)
            if name is None:
                raise InputError(
                    f"A grouping must be a column name, and {text!r} has {part!r}. Write them "
                    f"as in {_EXAMPLE}, with backticks round a name that has spaces."
                )
            if name in columns:
                raise InputError(f"The grouping {name!r} appears twice in {text!r}.")
            columns += (name,)
        groups.append(columns)
    return groups
