"""Reads the columns and expressions that `direct` is asked about."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.formula.expressions import Expression, caller_context
from saeglm.formula.outcome import read_measured
from saeglm.formula.reading import read_expression
from saeglm.formula.uses import check_uses
from saeglm.survey.statistics import Outcome
from saeglm.tables.columns import column_name, is_missing, require_columns, rows, text_names
from saeglm.tables.keys import key_index, number_keys


class Answers(NamedTuple):
    """An `outcome` in the domains of `index`, with each row's denominator and poverty line."""

    index: pd.Index
    outcome: Outcome
    denominator: np.ndarray | None
    line: np.ndarray | None
    details: dict[str, str]


def read_answers(
    frame: pd.DataFrame, y: str, keys: Sequence[str], everyone: bool, **roles: str | None
) -> Answers:
    """`roles` name any size, denominator and line. A row that lacks a value is in no domain.

    One that lacks only a key is still read if `everyone` counts, as for the population's median.
    """
    texts = {role: column_name(role, text) for role, text in roles.items() if text is not None}
    texts = {"outcome": y} | texts
    expressions = {
        text: Expression(text, text_names(frame), caller_context())
        for text in texts.values()
        if text not in frame.columns and not text.isidentifier()
    }
    used = [
        c for t in texts.values() for c in (expressions[t].columns if t in expressions else [t])
    ]
    require_columns(frame, [*used, *keys], "the survey")
    missing = {name: is_missing(frame[name]) for name in [*used, *keys]}
    known, placed = np.ones((2, len(frame)), dtype=bool)
    for flags, names in ((known, used), (placed, keys)):
        for name in names:
            flags &= ~missing[name]
    if not (usable := known & placed).any():
        raise InputError(f"Every row has a missing value in {listing(missing)}.")
    if not usable.all():
        counts = [f"{name!r} {gaps.sum():,}" for name, gaps in missing.items() if gaps.any()]
        warn(
            f"Left out {rows(int((~usable).sum()))} of {len(frame):,} for missing values "
            f"({', '.join(counts)}). Totals and N do not count them.",
            DataWarning,
        )

    known = known if everyone else usable
    answered, values = frame.loc[known, list(dict.fromkeys(used))], {}
    details = {role.capitalize(): text for role, text in texts.items() if role != "line"}
    check_uses(expressions.values(), answered)
    for role, text in texts.items():
        read = (
            read_expression(expressions[text], answered) if text in expressions else answered[text]
        )
        values[role] = np.zeros(len(frame))
        values[role][known], success = read_measured(read.rename(read.name or text))
        details |= {"Success": success} if success and role == "outcome" else {}
        if role in ("size", "line") and (wrong := int((values[role][known] <= 0).sum())):
            raise InputError(f"The {role} {text!r} must be positive, and is not in {rows(wrong)}.")
    located, domain = frame.loc[placed, list(keys)], np.full(len(frame), -1)
    domain[placed], first = number_keys(located, keys)
    domain[~usable] = -1
    outcome = Outcome(values["outcome"], values.get("size", 1.0 * known), domain, len(first))
    index = key_index(located.iloc[first])
    return Answers(index, outcome, values.get("denominator"), values.get("line"), details)
