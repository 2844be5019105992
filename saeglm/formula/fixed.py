"""A formula with no groupings, for models with a row per area."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError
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
    """

    response: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    encoder: Encoder
    columns: tuple[str, ...]
    expressions: tuple[Expression, ...]

    def fingerprint(self) -> pd.DataFrame:
        """For each column that the formula computes: its length, and one generic sum of it."""
        columns = np.column_stack([self.x, np.nan_to_num(self.response), self.offset])
        probe = np.cos(np.arange(len(columns))) / np.sqrt(len(columns))
        return pd.DataFrame(
            {"length": np.linalg.norm(columns, axis=0), "sum": probe @ columns},
            index=[*self.encoder.names, "the direct estimates", "the offset"],
        )


def build_fixed(
    formula: str, data: pd.DataFrame, context: Mapping[str, Any] | None = None
) -> FixedDesign:
    """Encode every row. The response may be missing; the covariates may not."""
    parsed = parse_formula(formula)
    if parsed.groups or parsed.trials:
        raise InputError(
            f"An area-level formula has one response and no groupings, as in 'y ~ x', unlike "
            f"{formula!r}. Name the areas with area=."
        )
    available, context = text_names(data), context or {}
    encoder = Encoder(parsed.fixed, parsed.offsets, available, context)
    outcome = Expression(parsed.response[0], available, context)
    columns = tuple(dict.fromkeys([*outcome.columns, *encoder.columns]))
    require_columns(data, columns)
    if not len(data):
        raise InputError("The data have no rows. Check the file, and any filter on the rows.")
    for name in encoder.columns:
        if missing := int(is_missing(data[name]).sum()):
            raise missing_error(f"Column {name!r}", missing)
    inputs = pd.DataFrame(
        {name: numeric_column(data[name], allow_missing=True) for name in outcome.columns},
        index=pd.RangeIndex(len(data)),
    ).dropna()
    response = np.full(len(data), np.nan)
    response[inputs.index] = evaluate_numbers(outcome, dict(inputs.items()), len(inputs), {})
    check_uses([outcome, *encoder.expressions], data)
    x, offset = encoder.learn(data)
    return FixedDesign(response, x, offset, encoder, columns, (outcome, *encoder.expressions))
