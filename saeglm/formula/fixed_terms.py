"""Expands the fixed part of a formula, such as ``(a + b)**2 - 1``, into terms. Evaluates nothing.

The operators are those of Wilkinson and Rogers (1973), ranked and ordered as formulaic has them.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from saeglm.errors import InputError
from saeglm.formula.parser import QUOTED, has_comparison, outline
from saeglm.formula.rules import MOST_COEFFICIENTS, current_rules
from saeglm.formula.syntax import standard_spelling

# A term is the product of its factors, given by name, and of any numbers. The intercept is (1,).
Term = tuple[str | float, ...]
_Terms = dict[frozenset[str | float], Term]

_WORD = r"[\w.\u0300-\u036f]"
_BRACKETS = r"\(_*\)|\[_*\]"
# Matched against an outline, in which whatever is quoted or bracketed is underscores.
_TOKEN = re.compile(
    rf"{_WORD}+(?:(?:{_BRACKETS})(?:{_BRACKETS}|\.{_WORD}+)*)?"
    rf"|{_BRACKETS}|\{{_*\}}|\*\*|%in%|\S"
)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_MOST_PRODUCTS = 200_000


@dataclass(frozen=True)
class FixedTerms:
    """The terms, main effects first.

    Attributes
    ----------
    terms : dict
        Each term by its name.
    factors : dict
        For each factor's name, the text to evaluate.
    """

    terms: dict[str, Term]
    factors: dict[str, str]


def read_terms(fixed: str) -> FixedTerms:
    """Expand the fixed terms of a `ParsedFormula`."""
    reader = _Reader(fixed)
    terms = sorted(reader.sum(fixed, _collect([(1,)])).values(), key=lambda t: len(_names(t)))
    if len({frozenset(_names(term)) for term in terms}) < len(terms):
        raise _calculation(fixed)
    factors = {name: reader.factors[name] for term in terms for name in _names(term)}

    def label(part: str | float) -> str:
        return f"`{part}`" if ":" in str(part) and factors[str(part)] == f"`{part}`" else str(part)

    return FixedTerms({":".join(map(label, term)): term for term in terms}, factors)


class _Part(NamedTuple):
    """A stretch of the formula, and the terms that it stands for."""

    text: str
    terms: _Terms


class _Reader:
    """Recursive descent, with a method for each rank of operator. Each consumes `tokens`."""

    def __init__(self, fixed: str) -> None:
        self.fixed = fixed
        self.factors: dict[str, str] = {}
        self.products = 0

    def sum(self, text: str, terms: _Terms) -> _Terms:
        """`terms`, with those of `text` added or removed in turn."""
        if has_comparison(text):
            raise InputError(
                f"The terms {text!r} have a bare comparison. Put I() round each condition, as in "
                "x + I(age > 20)."
            )
        tokens = [text[slice(*found.span())] for found in _TOKEN.finditer(outline(text))][::-1]
        while True:
            is_added = True
            while tokens and tokens[-1] in ("+", "-"):
                is_added ^= tokens.pop() == "-"
            part = self._crossing(tokens)
            if part.text == "0":
                part, is_added = _Part("1", _collect([(1,)])), not is_added
            if any(not _names(term) and term != (1,) for term in part.terms.values()):
                if is_added:
                    raise _calculation(text)
                current_rules().misread(str(_calculation(text)))
            elif not is_added and part.text != "1" and terms.keys().isdisjoint(part.terms):
                current_rules().misread(
                    f"In a formula, '-' removes a term, and {part.text} is not among those before "
                    "it. For a difference, write I(a - b)."
                )
            if is_added:
                new = {key: term for key, term in part.terms.items() if key not in terms}
                terms = self._limited(terms | new)
            else:
                terms = {key: term for key, term in terms.items() if key not in part.terms}
            if not tokens:
                return terms
            if tokens[-1] not in ("+", "-"):
                raise self._unexpected(tokens[-1])

    def _crossing(self, tokens: list[str]) -> _Part:
        left = self._interaction(tokens)
        while tokens and tokens[-1] in ("*", "/", "%in%"):
            operator, right = tokens.pop(), self._interaction(tokens)
            text = f"{left.text} {operator} {right.text}"
            if operator == "%in%":
                if right.text.startswith("c("):
                    raise InputError(f"Among terms, %in% nests. For a condition, write I({text}).")
                left, right = right, left
            if operator == "*":
                added = [*right.terms.values(), *self._product(left, right, text).values()]
            else:
                whole = _collect([[part for term in left.terms.values() for part in term]])
                added = [*self._product(_Part(left.text, whole), right, text).values()]
            left = _Part(text, self._limited(_collect([*left.terms.values(), *added])))
        return left

    def _interaction(self, tokens: list[str]) -> _Part:
        left = self._power(tokens)
        while tokens and tokens[-1] == ":":
            tokens.pop()
            right = self._power(tokens)
            text = f"{left.text}:{right.text}"
            left = _Part(text, self._product(left, right, text))
        return left

    def _power(self, tokens: list[str]) -> _Part:
        base = self._factor(tokens)
        if not tokens or tokens[-1] not in ("**", "^"):
            return base
        operator, order = tokens.pop(), "".join(tokens[-1:]).strip("() ")
        if not re.fullmatch("[1-9][0-9]{0,8}", order):
            raise InputError(
                f"In a formula, {base.text}{operator} crosses terms, and needs a whole number "
                f"after it. For a power, write I({base.text}**...)."
            )
        text = f"{base.text}{operator}{tokens.pop()}"
        if sum(bool(_names(term)) for term in base.terms.values()) < 2:
            current_rules().misread(
                f"In a formula, {text} means {base.text} crossed with itself, which is only "
                f"{base.text}. For a power, write I({base.text}**{order})."
            )
        terms = base.terms
        for _ in range(min(int(order), len(base.terms)) - 1):
            terms = self._multiply(terms, base.terms)
        return _Part(text, terms)

    def _factor(self, tokens: list[str]) -> _Part:
        if not tokens:
            raise self._unexpected("the end")
        token = text = tokens.pop()
        if token == ".":
            raise InputError(
                "The formula cannot use '.' for all other columns. Name the covariates."
            )
        if _NUMBER.fullmatch(token):
            number = int(token) if token.isdigit() and len(token) < 16 else float(token)
            return _Part(token, _collect([(number,)]))
        if token[0] in "([":
            inside = token[1:-1].strip()
            if not has_comparison(inside) and not re.search(r"%in%\s*c\(", outline(inside)):
                return _Part(token, self.sum(inside, {}))
            text = f"I({inside})"
        if re.fullmatch(rf"`[^`]+`|{_WORD}+", text):
            name = text.strip("`")
            text = f"`{name}`"
        elif len(text) > 2 and text not in ("**", "%in%") and not QUOTED.fullmatch(text):
            name = standard_spelling(text)
        else:
            raise self._unexpected(token)
        self.factors.setdefault(name, text)
        return _Part(token, _collect([(name,)]))

    def _product(self, left: _Part, right: _Part, text: str) -> _Terms:
        if "0" in (left.text, right.text):
            raise _calculation(text)
        if len(left.terms) == 1 and left.terms.keys() == right.terms.keys():
            current_rules().misread(
                f"In a formula, {text} means {left.text} crossed with itself, which is only "
                f"{left.text}. For a power, write I({left.text}**2)."
            )
        return self._multiply(left.terms, right.terms)

    def _multiply(self, left: _Terms, right: _Terms) -> _Terms:
        self.products += len(left) * len(right)
        self._limited(left)
        return self._limited(_collect(a + b for a in left.values() for b in right.values()))

    def _limited(self, terms: _Terms) -> _Terms:
        if len(terms) > MOST_COEFFICIENTS or self.products > _MOST_PRODUCTS:
            raise InputError(
                f"The terms {self.fixed!r} expand into too many interactions. The limit is "
                f"{MOST_COEFFICIENTS:,} coefficients. Cross fewer terms, or to a lower order."
            )
        return terms

    def _unexpected(self, token: str) -> InputError:
        return InputError(
            f"Cannot read the terms {self.fixed!r} at {token}. Join terms with '+', and put "
            "backticks round a column name that has spaces or symbols."
        )


def _collect(terms: Iterable[Iterable[str | float]]) -> _Terms:
    """Each distinct term once, as it was first written."""
    distinct: _Terms = {}
    for term in terms:
        parts = tuple(dict.fromkeys(term))
        distinct.setdefault(frozenset(parts), parts)
    return distinct


def _names(term: Term) -> list[str]:
    return [part for part in term if isinstance(part, str)]


def _calculation(text: str) -> InputError:
    return InputError(
        f"The terms {text!r} have a number, but outside I() the operators join and cross terms. "
        "For a calculation, write it as in I(age - 40) or I(income / 1000)."
    )
