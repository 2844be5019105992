"""Builds the design matrix with formulaic, and replays the same encoding on other tables."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, ModelError, listing
from saeglm.formula.expressions import Expression
from saeglm.formula.fixed_terms import read_terms
from saeglm.formula.formulaic_adapter import (
    MatrixBuilder,
    count_columns,
    is_marked_category,
    marked_like,
    unwrap,
)
from saeglm.formula.rules import MOST_CELLS, MOST_COEFFICIENTS
from saeglm.formula.uses import Codebooks, check_flags, evaluate
from saeglm.tables.columns import (
    as_category,
    check_finite,
    check_not_numbers,
    is_missing,
    missing_error,
    normalise,
    numeric_column,
    require_columns,
    rows,
)
from saeglm.tables.levels import conform, warn_of_twins
from saeglm.tables.value_labels import codebooks

# The time that formulaic takes to keep a term's columns independent quadruples with each one.
_MOST_CROSSED = 8

_Columns = Mapping[str, pd.Series]


def evaluate_numbers(
    expression: Expression, columns: _Columns, count: int, books: Codebooks
) -> np.ndarray:
    """An expression that must give one finite number for each of `count` rows."""
    return numeric_column(as_series(evaluate(expression, columns, books), expression, count))


def as_series(value: Any, expression: Expression, count: int) -> pd.Series:
    """The value of an expression, which must be a single column."""
    value = unwrap(value)
    if np.shape(value) != (count,):
        raise InputError(
            f"{expression.text!r} must give one value for each of the {rows(count)}, but its "
            f"shape is {np.shape(value)}. Build it from the table's own columns."
        )
    name = expression.bare or expression.as_factor or expression.text
    return pd.Series(value, copy=False).reset_index(drop=True).rename(name)


class Encoder:
    """The fixed terms and offsets of a formula. `learn` it on the survey, then `encode` any table.

    Attributes
    ----------
    columns : tuple of str
        The columns that the terms and offsets read.
    names : tuple of str
        The columns of the design matrix, once learnt.
    term_columns : dict
        For each term, the positions of its columns.
    """

    def __init__(
        self,
        fixed: str,
        offsets: Sequence[str],
        available: Collection[str],
        context: Mapping[str, Any],
    ) -> None:
        expanded = read_terms(fixed)
        self._terms = expanded.terms
        self._builder = MatrixBuilder(self._terms.values())
        self._factors = {
            name: Expression(text, available, context) for name, text in expanded.factors.items()
        }
        self._offsets = [Expression(text, available, context) for text in offsets]
        self.expressions = [*self._factors.values(), *self._offsets]
        self.columns = tuple(dict.fromkeys(c for e in self.expressions for c in e.columns))
        self.names: tuple[str, ...] = ()
        self.term_columns: dict[str, list[int]] = {}
        self._dtypes: dict[str, Any] = {}
        self._text: set[str] = set()
        self._books: Codebooks = {}
        self._levels: dict[str, pd.CategoricalDtype] = {}
        self._probe: tuple[pd.DataFrame, np.ndarray, np.ndarray] | None = None

    @property
    def levels(self) -> dict[str, list[object]]:
        """The survey's levels of each column that enters the model as a category."""
        found = {
            column: dtype
            for name, dtype in self._levels.items()
            if (column := self._factors[name].as_factor) is not None
        }
        found |= self._dtypes_of_categories()
        return {name: dtype.categories.tolist() for name, dtype in found.items()}

    def learn(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Fix the levels and constants on a table with no missing values, and encode it."""
        for name in dict.fromkeys(c for e in self.expressions for c in e.numeric_columns):
            check_not_numbers(frame[name])
        columns = {name: normalise(frame[name]) for name in self.columns}
        self._dtypes = {name: values.dtype for name, values in columns.items()}
        self._books = codebooks(frame)
        computed = {c for e in self.expressions if not (e.bare or e.as_factor) for c in e.columns}
        self._text = {
            name
            for name in computed & set(self._dtypes_of_categories())
            if not isinstance(frame[name].dtype, pd.CategoricalDtype)
        }
        x, offset = self._encode(columns, len(frame))
        for name, dtype in self._levels.items():
            warn_of_twins(self._factors[name].as_factor or name, dtype.categories.tolist())
        if computed:
            chosen = np.unique(np.linspace(0, len(frame) - 1, min(len(frame) // 2, 7)).astype(int))
            both = np.column_stack([x, offset])
            self._probe = frame.iloc[chosen][list(self.columns)], both[chosen], both.std(axis=0)
        return x, offset

    def encode(
        self, frame: pd.DataFrame, table: str = "the population"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The design matrix, on the user's scale, and the sum of the offsets."""
        require_columns(frame, self.columns, table)
        self._check_row_by_row()
        if not len(frame):
            return np.empty((0, len(self.names))), np.empty(0)
        check_flags(self.expressions, frame)
        return self._encode(self._conform(frame), len(frame))

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The design matrix alone."""
        return self.encode(frame)[0]

    def _conform(self, frame: pd.DataFrame) -> _Columns:
        return {k: conform(frame[k], self._dtypes[k], self._books.get(k)) for k in self.columns}

    def _dtypes_of_categories(self) -> dict[str, pd.CategoricalDtype]:
        return {k: v for k, v in self._dtypes.items() if isinstance(v, pd.CategoricalDtype)}

    def _encode(self, columns: _Columns, count: int) -> tuple[np.ndarray, np.ndarray]:
        # Text that enters a calculation must behave as text, which a category does not.
        columns = {k: v.astype(object) if k in self._text else v for k, v in columns.items()}
        if self.names:
            values = {name: self._evaluate(name, columns, count) for name in self._factors}
        else:
            values = self._learn_factors(columns, count)
        x = self._builder.build(values, count)
        if not self.names:
            self.names = self._builder.names
            self.term_columns = dict(zip(self._terms, self._builder.positions, strict=True))
        if not np.isfinite(x).all():
            _refuse_undefined(x, self.names)
        offsets = [evaluate_numbers(each, columns, count, self._books) for each in self._offsets]
        return x, sum(offsets, np.zeros(count))

    def _evaluate(self, name: str, columns: _Columns, count: int) -> Any:
        """One factor: numbers, or a category with exactly the survey's levels."""
        expression = self._factors[name]
        value = evaluate(expression, columns, self._books)
        if isinstance(value, dict | pd.DataFrame) or getattr(value, "ndim", 1) == 2:
            return value
        series = as_series(value, expression, count)
        is_marked = is_marked_category(value)
        if series.dtype == np.float64 and not is_marked:
            return series.to_numpy()
        if not (expression.bare or expression.as_factor) and (missing := is_missing(series)).any():
            raise missing_error(repr(name), int(missing.sum()))
        if name in self._levels:
            if series.dtype is not self._levels[name]:
                series = conform(series, self._levels[name])
        elif is_marked or isinstance(normalise(series).dtype, pd.CategoricalDtype):
            series = as_category(series)
            self._levels[name] = series.dtype
        else:
            return numeric_column(series)
        return marked_like(series, value) if is_marked else series

    def _learn_factors(self, columns: _Columns, count: int) -> dict[str, Any]:
        """Every factor's first value, unless the design matrix would be too large."""
        values, sizes = {}, {}
        for name in self._factors:
            values[name] = self._evaluate(name, columns, count)
            if name in self._levels and len(levels := self._levels[name].categories) == 1:
                raise ModelError(
                    f"{name!r} is constant (always {listing(levels)}), so it is redundant. Remove "
                    "it from the formula."
                )
            sizes[name] = max(count_columns(name, values[name]), 1)
            if sum(sizes.values()) > min(MOST_COEFFICIENTS, MOST_CELLS / count):
                break  # The check below will fail, so take no more memory.
        self._check_size(sizes, count)
        several = {k for k, v in values.items() if k in self._levels or isinstance(v, dict)}
        for name, term in self._terms.items():
            if len(several.intersection(term)) > _MOST_CROSSED:
                raise InputError(
                    f"The term {name!r} crosses over {_MOST_CROSSED} categories or splines. "
                    "Combine some of them into one column."
                )
        return values

    def _check_size(self, sizes: Mapping[str, int], count: int) -> None:
        widths = {
            name: math.prod(sizes.get(part, 1) for part in term if isinstance(part, str))
            for name, term in self._terms.items()
        }
        if not widths:
            raise InputError("The model has no coefficients. Keep the intercept, or add a term.")
        widest = max(widths, key=widths.__getitem__)
        width = max(sum(widths.values()), sum(sizes.values()))
        is_identifier = count > 20 and widths[widest] > count / 2
        if width > MOST_COEFFICIENTS or width * count > MOST_CELLS or is_identifier:
            raise InputError(
                f"The term {widest!r} makes {widths[widest]:,} columns, for {rows(count)}: a "
                f"design matrix of {8e-9 * width * count:.2g} GB. The limits are "
                f"{MOST_COEFFICIENTS:,} coefficients, {8e-9 * MOST_CELLS:g} GB, and two rows for "
                "each level. If it is an identifier, drop it or use it as a grouping; otherwise "
                "merge its levels."
            )

    def _check_row_by_row(self) -> None:
        """Refuse a term such as ``I(age - age.mean())``, whose meaning changes with the table."""
        if self._probe is None:
            return
        frame, expected, spread = self._probe
        columns = self._conform(frame)
        remedy = (
            "so it would mean something else in another table. Use center(), scale() or a fixed "
            "number, or compute it as a column of both tables."
        )
        try:
            found = np.column_stack(self._encode(columns, len(frame)))
        except InputError as error:
            raise InputError(
                f"A term depends on the table's other rows, {remedy} {error}"
            ) from None
        differs = (np.abs(found - expected) > 1e-7 * (spread + np.abs(expected))).any(axis=0)
        if differs.any():
            names = np.array([*self.names, "offset"])[differs]
            raise InputError(f"The term {listing(names)} depends on the other rows, {remedy}")
        self._probe = None


def _refuse_undefined(x: np.ndarray, names: Sequence[str]) -> None:
    for column, name in zip(x.T, names, strict=True):
        check_finite(column, repr(name), allow_missing=True)
        if undefined := int(np.isnan(column).sum()):
            raise InputError(
                f"{name!r} is not a number in {rows(undefined)}, as the logarithm of a negative "
                "value is not. Correct those rows, or change the term."
            )
