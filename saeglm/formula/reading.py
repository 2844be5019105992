"""Reads one checked value a row: an expression, the trials, the exposure."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing
from saeglm.formula.encoding import as_series
from saeglm.formula.expressions import Expression
from saeglm.formula.outcome import whole_numbers
from saeglm.formula.uses import evaluate
from saeglm.tables.columns import (
    check_finite,
    check_not_numbers,
    is_missing,
    normalise,
    numeric_column,
    rows,
)
from saeglm.tables.value_labels import codebooks


def read_expression(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    """The values of an expression that has no constants to learn, such as the response."""
    if expression.bare is not None:
        return frame[expression.bare]
    for name in expression.numeric_columns:
        check_not_numbers(frame[name])
    columns = {name: normalise(frame[name]) for name in expression.columns}
    values = as_series(evaluate(expression, columns, codebooks(frame)), expression, len(frame))
    if values.dtype == np.float64:
        check_finite(values.to_numpy(), repr(expression.text), allow_missing=True)
    if undefined := int(is_missing(values).sum()):
        raise InputError(
            f"{expression.text!r} is undefined in {rows(undefined)}, as the logarithm or root of "
            "a negative value is. Correct those rows, or change the expression."
        )
    return values


def read_trials(expression: Expression, frame: pd.DataFrame) -> np.ndarray:
    """Binomial trials, which must be counts."""
    values = read_expression(expression, frame)
    remedy = "For survey weights, use survey_weights=."
    return whole_numbers(numeric_column(values), f"The trials {values.name!r}", remedy)


def read_exposure(values: pd.Series) -> np.ndarray:
    """A Poisson exposure, which may be zero but not negative."""
    exposure = numeric_column(values)
    if (negative := exposure < 0).any():
        raise InputError(
            f"The exposure {values.name!r} is negative in {rows(int(negative.sum()))}: "
            f"{listing(exposure[negative])}. It must be the amount itself, not its logarithm."
        )
    return exposure
