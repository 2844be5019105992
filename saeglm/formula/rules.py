"""The rules under which formulas are being read: a caller's own, or those of a saved file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from saeglm.errors import InputError, warn

MOST_COEFFICIENTS = 2_000
MOST_CELLS = 500_000_000


@dataclass(frozen=True)
class Rules:
    """How to read a formula.

    Attributes
    ----------
    is_stored : bool
        It comes from a file, so it may use only what `allow_list` allows.
    is_literal : bool
        It was fitted by a release that wrote format 1. Those took some terms literally, where the
        writer meant something else, and the stored coefficients belong to that reading.
    """

    is_stored: bool = False
    is_literal: bool = False

    def misread(self, message: str) -> None:
        """Refuse a term that does not mean what it seems to, or warn if it is already fitted."""
        if not self.is_literal:
            raise InputError(message)
        warn(f"This fit keeps the meaning that it was saved with, so fit it again. {message}")


# Not an argument, so that no route from a file to an expression can forget to pass it on.
_RULES: ContextVar[Rules] = ContextVar("rules")


def current_rules() -> Rules:
    """The rules in force."""
    return _RULES.get(Rules())


@contextmanager
def reading_stored(is_literal: bool = False) -> Iterator[None]:
    """Treat every formula that is read inside the block as one from a file."""
    token = _RULES.set(Rules(is_stored=True, is_literal=is_literal))
    try:
        yield
    finally:
        _RULES.reset(token)
