"""Reads a formula into its response, fixed terms, offsets and groupings. Evaluates nothing."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from itertools import accumulate

from saeglm.errors import InputError, InputTypeError, suggestion

_EXAMPLE = "'y ~ age + sex | ward/household'"
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_NAME = re.compile(r"`([^`]+)`|([^\s`'\"()\[\]{}~|+*/:,^=<>-]+)")
_AS_FACTOR = re.compile(rf"({QUOTED.pattern})|\bas\.factor\(")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_LONGEST = 20_000
_DEEPEST = 50
SPATIAL, TEMPORAL = ("bym2", "icar", "sar"), ("rw1", "rw2", "ar1")
_DF = re.compile(r"df\s*=\s*(\d{1,6}\.?\d*)")


@dataclass(frozen=True)
class Summand:
    """One term right of the bar, or one of lme4's in brackets, with any chain that it heads.

    Attributes
    ----------
    levels : tuple of tuple of str
        From the top down, the columns that each level adds. A time is the last of the top's.
    structure : str or None
        The function round the top grouping: one of `SPATIAL` or `TEMPORAL`, or "student".
    slopes : str or None
        What stands left of lme4's bar, for `read_terms`, unless that is the intercept alone.
    df : float or None
        That of ``student(ward, df=4)``.
    """

    text: str = field(compare=False)
    levels: tuple[tuple[str, ...], ...]
    structure: str | None = None
    slopes: str | None = None
    is_correlated: bool = True
    df: float | None = None

    @property
    def name(self) -> str:
        """That of its top grouping."""
        return ":".join(self.levels[0])

    @property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        """For each level, the columns whose combination identifies a group."""
        return tuple(accumulate(self.levels))


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula, as text.

    Attributes
    ----------
    response : tuple of str
        One expression, or the columns of ``cbind``.
    fixed : str
        The fixed terms, for `read_terms`.
    offsets : tuple of str
        The expressions inside ``offset(...)``.
    summands : tuple of Summand
        The random effects, in the order written.
    """

    response: tuple[str, ...]
    fixed: str
    offsets: tuple[str, ...]
    summands: tuple[Summand, ...]

    @property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        """For each grouping, the columns whose combination identifies a group."""
        return tuple(group for summand in self.summands for group in summand.groups)

    @property
    def group_columns(self) -> tuple[str, ...]:
        """The grouping columns, in the order written."""
        return tuple(dict.fromkeys(name for group in self.groups for name in group))

    @property
    def trials(self) -> str | None:
        """The expression for the trials of a ``cbind`` response."""
        if len(self.response) == 1:
            return None
        if len(self.response) > 2:
            return " + ".join(f"({each})" for each in self.response)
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
    fixed, offsets, summands = _read_terms(terms)
    for summand in _read_sum(bars[0]) if bars else ():
        if summand in summands:
            raise InputError(f"The term {summand.text} is repeated in {formula!r}. Write it once.")
        summands.append(summand)
    return ParsedFormula(_read_response(sides[0]), fixed, offsets, tuple(summands))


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
                f"A model has one outcome, not {text!r}. For a sum, write I({text}); for counts, "
                "cbind(successes, failures) or a column for each category, cbind(a, b, c)."
            )
        return (text,)
    parts = split(inside, ",")
    if len(parts) < 2 or not all(parts):
        raise InputError(
            f"cbind takes two columns, cbind(successes, failures), or one for each category, not "
            f"{text!r}."
        )
    return tuple(parts)


def _read_terms(text: str) -> tuple[str, tuple[str, ...], list[Summand]]:
    fixed: list[str] = []
    offsets: list[str] = []
    summands: list[Summand] = []
    for piece in split(text, "+"):
        if text and not piece:
            raise InputError(f"The formula has a '+' with no term beside it in {text!r}.")
        term, *removed = split(piece, "-")
        offset = call_argument(term, "offset")
        if _is_bracketed(split(term, "/")[0]):
            summands += _read_summand(term)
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
    return terms, tuple(offsets), summands


def _is_bracketed(text: str) -> bool:
    """Whether `text` is one of lme4's terms, and not a condition with 'or'."""
    inside = call_argument(text) or ""
    return len(split(inside, "|")) > 1 and not has_comparison(inside)


def _read_sum(text: str) -> list[Summand]:
    pieces = split(text, "+")
    if not all(pieces):
        raise InputError(f"The formula lacks a grouping beside a bar or a '+', as in {_EXAMPLE}.")
    return [summand for piece in pieces for summand in _read_summand(piece)]


def _read_summand(text: str) -> list[Summand]:
    """One term, or several where lme4's brackets give slopes to several groupings."""
    top, *lower = split(text, "/")
    *others, last = _read_bracketed(top) if _is_bracketed(top) else [_read_level(top, text)]
    for level in (_read_level(each, text) for each in lower):
        if level.structure:
            apart = level.text.replace("student(", f"student({':'.join(last.groups[-1])}:")
            raise InputError(
                f"{level.text} can head a nested chain, but cannot lie within one, as in {text!r}. "
                f"Write {top} + {apart}"
                + (
                    f", or {last.name}:{level.text} for a series in each."
                    if level.structure in TEMPORAL
                    else "."
                )
            )
        last = replace(last, text=text, levels=last.levels + level.levels)
    columns = last.groups[-1]
    for name in (name for name in columns if columns.count(name) > 1):
        raise InputError(f"The grouping {name!r} appears twice in {text!r}.")
    return [*others, last]


def _read_bracketed(text: str) -> list[Summand]:
    effects, *between, grouping = split(call_argument(text) or "", "|")
    if not effects or between not in ([], [""]):
        raise InputError(f"Cannot read {text}. Write it as in (1 | ward) or (1 + age | ward).")
    summands = _read_sum(grouping)
    if effects == "1":
        return summands
    slopes, offsets, inner = _read_terms(effects)
    if offsets or inner or any(each.structure or each.slopes for each in summands):
        raise InputError(
            f"Slopes are on covariates, and vary between independent groups, unlike those of "
            f"{text}. Give them a term of their own, as in bym2(ward) + (0 + age | ward)."
        )
    groups = [group for each in summands for group in each.groups]
    return [Summand(text, (group,), None, slopes, not between) for group in groups]


def _read_student(level: str, inside: str) -> Summand:
    grouping, *rest = split(inside, ",")
    columns = tuple(plain_name(part) or "" for part in split(grouping, ":"))
    df = float(found[1]) if (found := _DF.fullmatch(",".join(rest))) else None
    if call_argument(level, "student") is None or not all(columns) or (rest and (df or 0) < 1):
        raise InputError(
            f"Cannot read {level}. Write student(ward), student(ward:year), "
            "student(ward)/household or student(ward, df=4), where df is a number of at least 1."
        )
    return Summand(level, (columns,), "student", df=df)


def _read_level(level: str, text: str) -> Summand:
    """Columns joined by colons, of which one may stand in the function of a structure."""
    if len(crossed := split(level, "*")) > 1:
        a, b = crossed[:2]
        raise InputError(f"Groupings are not joined by '*'. Write {a} + {b} + {a}:{b}.")
    plain, structured = [], []
    for part in split(level, ":"):
        function = part.partition("(")[0].strip()
        inside = call_argument(part, function) if function else None
        if function == "student" and inside is not None:
            return _read_student(level, inside)
        is_known = function in (*SPATIAL, *TEMPORAL) and inside is not None
        name = plain_name(inside or "" if is_known else part)
        if name is None:
            hint = suggestion(function, (*SPATIAL, *TEMPORAL, "student"))
            hint = f" {function}() is no kind of effect. {hint}" * bool(inside and not is_known)
            raise InputError(
                f"A grouping must be a column name, and {text!r} has {part!r}. Write them "
                f"as in {_EXAMPLE}, with backticks round a name that has spaces.{hint}"
            )
        if is_known:
            structured.append((function, name))
        else:
            plain.append(name)
    if not structured:
        return Summand(level, (tuple(plain),))
    function, name = structured[-1]
    owners = ":".join([*plain, *(each for _, each in structured[:-1])])
    if len(structured) > 1 or (plain and function in SPATIAL):
        raise InputError(
            f"{level} is not supported: only rw1() and ar1() can be repeated for each group, and "
            f"those groups are independent. Use a sum, such as {' + '.join(split(level, ':'))} + "
            f"{owners}:{name}, or area:ar1(time)."
        )
    if plain and function == "rw2":
        raise InputError(
            f"{level} is not supported, since every series would have a free trend. Use "
            f"{owners}:rw1({name}) or {owners}:ar1({name}), beside a common rw2({name})."
        )
    return Summand(level, ((*plain, name),), function)
