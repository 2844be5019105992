"""Every use of formulaic: its transforms, and its contrasts and interactions.

formulaic is given values and never text, so it parses and evaluates nothing. Three conventions
that it does not promise to keep are used: the marks ``__formulaic_metadata__`` and
``__is_stateful_transform__``, and the ``_state`` argument. `check_formulaic` tests them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, stateful_transform

from saeglm.errors import InputError, MissingDependencyError
from saeglm.formula.rules import MOST_COEFFICIENTS

__all__ = ["TRANSFORMS", "stateful_transform"]


def with_state(function: Callable[..., Any], state: dict[str, Any]) -> Callable[..., Any]:
    """A transform such as ``center`` bound to the constants that it learns; others unchanged."""
    is_stateful = getattr(function, "__is_stateful_transform__", False)
    return functools.partial(function, _state=state) if is_stateful else function


def unwrap(value: Any) -> Any:
    """What a transform returned, without formulaic's notes on it."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def is_marked_category(value: Any) -> bool:
    """Whether a value comes from ``C(...)``."""
    return isinstance(value, FactorValues) and (
        value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    )


def marked_like(values: pd.Series, model: Any) -> Any:
    """`values` with the contrasts that ``C(...)`` gave to `model`."""
    return FactorValues(values, metadata=model.__formulaic_metadata__)


def basis(columns: Iterable[np.ndarray], sums_to_one: bool) -> Any:
    """Columns numbered from 1. If they sum to one, the first gives way to an intercept."""
    numbered = dict(enumerate(columns, 1))
    return FactorValues(numbered, kind="numerical", spans_intercept=sums_to_one, drop_field=1)


class MatrixBuilder:
    """Expands evaluated factors into columns. The first call fixes the columns and their names.

    Parameters
    ----------
    terms
        For each term, the names of its factors, and any numbers that scale it.

    Attributes
    ----------
    names : tuple of str
    positions : list of list of int
        The columns of each term.
    """

    def __init__(self, terms: Iterable[Sequence[str | float]]) -> None:
        formula = SimpleFormula([Term(map(_factor, term)) for term in terms], _ordering="none")
        self._spec = ModelSpec(formula, output="pandas", na_action="ignore")
        self.names: tuple[str, ...] = ()
        self.positions: list[list[int]] = []

    def build(self, values: Mapping[str, Any], count: int) -> np.ndarray:
        """The matrix of `count` rows, stored column by column."""
        rows = pd.DataFrame(index=pd.RangeIndex(count))
        try:
            matrix = self._spec.get_model_matrix(rows, context=values)
            x = np.asfortranarray(matrix.to_numpy(dtype=np.float64, copy=True))
        except Exception as error:  # A contrast that does not suit the levels, for example.
            raise InputError(f"Cannot encode the terms {self._spec.formula}: {error}") from error
        if not self.names:
            self._spec = matrix.model_spec
            self.names = tuple(self._spec.column_names)
            self.positions = [list(columns) for columns in self._spec.term_indices.values()]
        if matrix.shape[1] < len(self.names):
            twice = next(name for name in self.names if self.names.count(name) > 1)
            raise InputError(f"Two coefficients would be called {twice!r}. Rename or drop one.")
        return x


def count_columns(name: str, value: Any) -> int:
    """At most how many columns an evaluated factor makes, without making them."""
    plain = unwrap(value)
    if isinstance(plain, dict):
        return sum(count_columns(name, part) for part in plain.values())
    if not isinstance(getattr(plain, "dtype", None), pd.CategoricalDtype):
        return math.prod(getattr(plain, "shape", ())[1:])
    levels = len(plain.dtype.categories)
    if not is_marked_category(value) or levels > MOST_COEFFICIENTS:
        return levels
    # C(...) may name further levels, or hold contrasts of any width.
    one_row = {name: marked_like(plain[:1], value)}
    return max(levels, MatrixBuilder([[name]]).build(one_row, 1).shape[1])


def _factor(part: str | float) -> Factor:
    if isinstance(part, str):
        return Factor(part, eval_method="lookup")
    return Factor(repr(part), eval_method="literal")


@functools.cache
def check_formulaic() -> None:
    """Refuse a release of formulaic that would encode a census differently from its survey."""
    cause = None
    try:
        center = with_state(TRANSFORMS["center"], {})
        center(np.array([1.0, 3.0]))
        marked = TRANSFORMS["C"](np.array([0, 1]), TRANSFORMS["Sum"])
        values = {
            "x": center(np.array([5.0, 6.0])),
            "g": marked_like(pd.Series([0, 1], dtype="category"), marked),
            "s": basis(np.eye(2), sums_to_one=True),
        }
        found = MatrixBuilder([[1], ["x"], ["g"], ["s"]]).build(values, 2)
        if is_marked_category(marked) and found.tolist() == [[1, 3, 1, 0], [1, 4, -1, 1]]:
            return
    except Exception as error:
        cause = error
    raise MissingDependencyError(
        f"formulaic {formulaic.__version__} does not encode terms as saeglm expects. Install a "
        "release that does, with: pip install 'formulaic==1.2.*'"
    ) from cause
