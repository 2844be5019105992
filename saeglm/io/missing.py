"""The values that the user declares missing, in every column or column by column."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import InputTypeError


@dataclass(frozen=True)
class MissingValues:
    """``na_values``. As in pandas, 998 and "998" each stand for the number and for the text."""

    everywhere: tuple[Any, ...] = ()
    by_column: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)

    @classmethod
    def given(cls, na_values: object) -> MissingValues:
        """From a value, a list of them, or a dict from columns to either."""
        if isinstance(na_values, Mapping):
            return cls(by_column={name: _values(found) for name, found in na_values.items()})
        return cls(_values(na_values))

    def of(self, name: str) -> tuple[Any, ...]:
        """The values for one column."""
        return self.by_column.get(name, self.everywhere)

    def spellings(self, name: str) -> set[str]:
        """The values for one column, as text."""
        return {spelling for v in self.of(name) for spelling in (str(v).strip(), spell(v))}

    def words(self, name: str) -> set[str]:
        """The `spellings` of the values that are not plain numbers."""
        words = tuple(value for value in self.of(name) if _number(value) is None)
        return MissingValues(words).spellings(name)

    def mask(self, values: pd.Series, labels: Mapping[Any, str] | None = None) -> pd.Series:
        """A named column of any type without its missing values, given as codes or as `labels`."""
        name = str(values.name)
        if not self.of(name):
            return values
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = values.cat.categories
            return values.cat.set_categories(levels[~self._are_missing(levels, name)])
        found = self._are_missing(pd.Index(values), name)
        if labels:
            spellings = self.spellings(name)
            codes = [code for code, label in labels.items() if str(label).strip() in spellings]
            found = found | values.isin(codes).to_numpy(bool)
        if not found.any():
            return values
        is_long = types.is_integer_dtype(values) and values[~found].abs().gt(2**53).any()
        if is_long or types.is_bool_dtype(values):
            values = values.convert_dtypes()  # NumPy's own would become floats or objects.
        return values.mask(found)

    def _are_missing(self, values: pd.Index, name: str) -> np.ndarray:
        given = self.of(name)
        amounts = [amount for amount in map(_number, given) if amount is not None]
        if values.dtype.kind == "f":
            # 99.9 in a file of 32-bit floats is 99.90000153.
            short = [float(np.float32(a)) for a in amounts if a % 1 and abs(a) < 2**24]
            return np.isin(values.to_numpy(float, na_value=np.nan), [*amounts, *short])
        if values.dtype.kind in "iu":
            return np.asarray(values.isin([int(a) for a in amounts if a % 1 == 0]), bool)
        spellings = self.spellings(name)
        positions, distinct = pd.factorize(values)
        found = [
            spell(cell) in spellings or (not isinstance(cell, str) and _number(cell) in amounts)
            for cell in distinct.tolist()
        ]
        return np.array([*found, False])[positions]


def spell(value: Any) -> str:
    """A value as it would be typed: 7 and not 7.0, and a date without its midnight."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.strip() if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def _number(value: Any) -> Any:
    """The number that a value is, or plainly spells. "007" and "1.000" may be something else."""
    if isinstance(value, bool | np.bool_):
        return None
    if isinstance(value, numbers.Integral):
        return int(value)
    with suppress(TypeError, ValueError):
        number = float(value)
        if not isinstance(value, str) or value.strip() in (repr(number), spell(number)):
            return number
    return None


def _values(given: Any) -> tuple[Any, ...]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    values = tuple(given) if is_many else (given,)
    if isinstance(given, Mapping) or not all(map(types.is_scalar, values)):
        raise InputTypeError(
            "na_values must be a list of values, or a dict from columns to lists, such as "
            f"{{'age': [98, 99]}}. It cannot hold {given!r}."
        )
    return tuple(value for value in values if not pd.isna(value))
