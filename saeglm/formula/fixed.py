"""The formula of a model with a row per area."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.formula.effects import Effects, lay_out, slope_encoders
from saeglm.formula.encoding import Encoder, evaluate_numbers
from saeglm.formula.expressions import Expression
from saeglm.formula.parser import parse_formula
from saeglm.formula.uses import check_uses
from saeglm.tables.columns import (
    is_missing,
    missing_error,
    numeric_column,
    require_columns,
    text_names,
)


@dataclass(frozen=True, eq=False)
class FixedDesign:
    """The arrays of a formula, in the order of the table's rows and on the user's scale.

    Attributes
    ----------
    response : (n,) float
        NaN where a column that it reads is missing.
    columns : tuple of str
        Every column that the formula reads.
    effects : Effects or None
        The terms right of the bar, if there are any.
    """

    response: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    encoder: Encoder
    columns: tuple[str, ...]
    expressions: tuple[Expression, ...]
    group_columns: tuple[str, ...]
    effects: Effects | None

    def fingerprint(self) -> pd.DataFrame:
        """For each column that the formula computes: its length, and one generic sum of it."""
        chains = self.effects.chains if self.effects else ()
        slopes = [values for chain in chains for values in chain.covariates.T]
        columns = np.column_stack([self.x, np.nan_to_num(self.response), self.offset, *slopes])
        names = [*self.encoder.names, "the direct estimates", "the offset"]
        probe = np.cos(np.arange(len(columns))) / np.sqrt(len(columns))
        return pd.DataFrame(
            {"length": np.linalg.norm(columns, axis=0), "sum": probe @ columns},
            index=names + [f"slope {number + 1}" for number in range(len(slopes))],
        )


def build_fixed(
    formula: str,
    data: pd.DataFrame,
    context: Mapping[str, Any] | None = None,
    neighbours: Any = None,
) -> FixedDesign:
    """Encode every row. The response may be missing; the covariates may not."""
    parsed = parse_formula(formula)
    if parsed.trials:
        raise InputError(f"An area-level formula has one response, unlike {formula!r}.")
    available, context = text_names(data), context or {}
    encoder = Encoder(parsed.fixed, parsed.offsets, available, context)
    outcome = Expression(parsed.response[0], available, context)
    slopes = slope_encoders(parsed.summands, available, context)
    encoders = [encoder, *slopes.values()]
    expressions = (outcome, *(expression for each in encoders for expression in each.expressions))
    covariates = [name for each in encoders for name in each.columns]
    columns = tuple(dict.fromkeys([*outcome.columns, *covariates, *parsed.group_columns]))
    require_columns(data, columns)
    if not len(data):
        raise InputError("The data have no rows. Check the file, and any filter on the rows.")
    for name in covariates:
        if missing := int(is_missing(data[name]).sum()):
            raise missing_error(f"Column {name!r}", missing)
    inputs = pd.DataFrame(
        {name: numeric_column(data[name], allow_missing=True) for name in outcome.columns},
        index=pd.RangeIndex(len(data)),
    ).dropna()
    response = np.full(len(data), np.nan)
    response[inputs.index] = evaluate_numbers(outcome, dict(inputs.items()), len(inputs), {})
    check_uses(expressions, data)
    x, offset = encoder.learn(data)
    effects = None
    if parsed.summands or neighbours is not None:
        effects = lay_out(parsed.summands, data, neighbours, slopes, ~np.isnan(response))
    groups = parsed.group_columns
    return FixedDesign(response, x, offset, encoder, columns, expressions, groups, effects)
