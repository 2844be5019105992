"""A formula on its way into a saved file, and out of one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing
from saeglm.formula.expressions import Expression
from saeglm.formula.fixed_terms import read_terms
from saeglm.formula.parser import parse_formula
from saeglm.formula.rules import current_rules, reading_stored


def formula_state(expressions: Sequence[Expression]) -> dict[str, Any]:
    """What a file needs besides the formula's text. Refuses a formula that `load` would refuse."""
    for expression in expressions:
        if expression.objection:
            raise InputError(
                f"The fit is not saved, because saeglm.load would refuse its term "
                f"{expression.text!r}: loading runs only the standard transforms. "
                f"{expression.objection} Compute the term as a column, or in a function of your "
                "own that you pass to load in context=, and fit again."
            )
    return {"literal_formula": expressions[0].rules.is_literal}


def check_stored_formula(
    formula: str, columns: Iterable[str], context: Mapping[str, Any] | None = None
) -> None:
    """Refuse, from its text alone, a formula that goes beyond the allow-list and the `context`.

    This only makes the refusal come before any work on the data. What keeps loading safe is that
    each `Expression` made while `reading_stored` checks the tree that it will evaluate.
    """
    names = [name for name in columns if isinstance(name, str)]
    with reading_stored(current_rules().is_literal):
        parsed = parse_formula(formula)
        terms = [parsed.fixed, *(each.slopes for each in parsed.summands if each.slopes)]
        factors = [text for each in terms for text in read_terms(each).factors.values()]
        for text in [*parsed.response, *parsed.offsets, *factors]:
            Expression(text, names, context or {})


def check_fingerprint(formula: str, found: pd.DataFrame, stored: pd.DataFrame) -> None:
    """Refuse a design that differs from the fitted one, in a column's ``length`` or ``sum``."""
    if list(found.index) == list(stored.index):
        gaps = np.abs(found.to_numpy() - stored.to_numpy()).max(axis=1)
        changed = list(found.index[~(gaps <= 1e-7 * stored["length"].to_numpy())])
    else:
        changed = list(found.index.symmetric_difference(stored.index)) or list(found.index)
    if changed:
        raise InputError(
            f"The formula {formula!r} no longer gives the values that were fitted, for "
            f"{listing(changed)}. Pass context= the very functions and values that it used then, "
            "or fit again."
        )
