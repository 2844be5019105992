"""Lets a labelled column stand in a formula for both its labels and its codes."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import InputError, listing
from saeglm.tables.columns import factorize, numeric_column
from saeglm.tables.spellings import code_text, common_side, spell
from saeglm.tables.value_labels import Code, code_of, has_labels, label_of

_ORDERINGS = ("lt", "le", "gt", "ge")
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or")


def is_labelled(values: pd.Series) -> bool:
    """Whether a column holds labelled categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return has_labels(values.cat.categories)
    return values.dtype == object and has_labels(factorize(values)[1])


def as_numbers(values: Any) -> Any:
    """A labelled column as its codes. Anything else is returned as it is."""
    if not isinstance(values, Operand):
        return values
    return pd.Series(numeric_column(values.plain), values.index, name=values.name)


def as_level(values: Any, given: Any) -> Any:
    """The level of a labelled column that a code or a label names; failing that, `given`."""
    found = values.named(given) if isinstance(values, Operand) else []
    if len(found) > 1:
        raise InputError(f"{given!r} is the label of several levels: {listing(found)}. Name one.")
    return found[0] if found else given


def _on_codes(operation: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: Operand, *others: Any) -> Any:
        operands = [as_numbers(value) for value in (self, *others)]
        if operation in (operator.and_, operator.or_):
            operands = [np.not_equal(value, 0) for value in operands]
        return operation(*(reversed(operands) if reflected else operands))

    return method


def _ordering(operation: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Operand, other: Any) -> Any:
        if not isinstance(other, str):
            return operation(as_numbers(self), as_numbers(other))
        if getattr(self.dtype, "ordered", False):
            return operation(self.plain, other)
        codes = pd.Series([code_of(level) for level in self.plain], self.index)
        return operation(codes, code_of(as_level(self, other)))

    return method


class Operand(pd.Series):
    """A complete labelled column inside an expression.

    It equals its labels and its codes, and in arithmetic it is its codes. In all else it is the
    column as pandas has it: categories of labels, or a measurement's numbers.
    """

    _metadata: ClassVar = ["_name", "_codebook"]
    _codebook: Mapping[Code, str]

    @classmethod
    def of(cls, values: pd.Series, codebook: Mapping[Code, str]) -> Operand:
        """`values`, with the labels that a measurement has for some of its numbers."""
        operand = cls(values, copy=False)
        operand._codebook = codebook
        return operand

    @property
    def plain(self) -> pd.Series:
        """The column without this class's behaviour."""
        return pd.Series(self.array, self.index, self.dtype, self.name, copy=False)

    def named(self, given: Any) -> list[Any]:
        """The values that `given` names. Text is first tried as a label, and a number as a code."""
        if types.is_numeric_dtype(self):
            return [code for code, label in self._codebook.items() if label == given] or [given]
        is_category = isinstance(self.dtype, pd.CategoricalDtype)
        levels = self.dtype.categories if is_category else factorize(self.plain)[1]
        sides = [None, label_of, code_of] if isinstance(given, str) else [code_of, None]
        text = code_text(given if isinstance(given, str) else code_of(given))
        found = (levels[spell(levels, side) == text].tolist() for side in sides)
        return next(filter(None, found), [])

    def isin(self, values: Iterable[Any]) -> pd.Series:
        """Which rows have one of these codes or labels."""
        if not types.is_list_like(values):
            return self.plain.isin(values)  # pandas words the error.
        return self.plain.isin([level for given in values for level in self.named(given)])

    def __eq__(self, other: Any) -> pd.Series:  # type: ignore[override]
        if types.is_scalar(other):
            return self.isin([other])
        other = other.plain if isinstance(other, Operand) else pd.Series(other, self.index)
        if types.is_numeric_dtype(other):
            return as_numbers(self) == other
        (rows, own), (other_rows, others) = factorize(self.plain), factorize(other)
        is_number = types.is_numeric_dtype(own)
        side = code_of if is_number else common_side(self.name, own, others)
        return pd.Series(spell(own, side)[rows] == spell(others, side)[other_rows], self.index)

    def __ne__(self, other: Any) -> pd.Series:  # type: ignore[override]
        return ~(self == other)

    eq, ne = __eq__, __ne__
    __neg__, __abs__ = _on_codes(operator.neg), _on_codes(operator.abs)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> pd.Series:
        """As numbers the codes, and as text the labels."""
        values = as_numbers(self) if types.is_numeric_dtype(dtype) else self.plain
        return values.astype(dtype, *args, **options)

    def clip(self, *args: Any, **options: Any) -> pd.Series:
        """The codes, within limits."""
        return as_numbers(self).clip(*args, **options)

    def map(self, func: Any, *args: Any, **options: Any) -> pd.Series:
        """As pandas' own, but a dict's keys may be codes or labels."""
        return self.plain.map(self._by_level(func), *args, **options)

    def replace(self, to_replace: Any, *args: Any, **options: Any) -> pd.Series:
        """As pandas' own, on the labels if it names any and otherwise on the codes."""
        named = to_replace if types.is_list_like(to_replace) else [to_replace]
        by_label = any(isinstance(given, str) for given in named)
        values = self.plain.astype(object) if by_label else as_numbers(self)
        return values.replace(to_replace, *args, **options)

    def _by_level(self, mapping: Any) -> Any:
        if not isinstance(mapping, Mapping):
            return mapping
        return {level: new for given, new in mapping.items() for level in self.named(given)}

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.equal, np.not_equal) and method == "__call__":
            other = inputs[inputs[0] is self]
            return self == other if ufunc is np.equal else self != other
        return getattr(ufunc, method)(*map(as_numbers, inputs), **options)

    def __array_function__(self, function: Any, kinds: Any, args: Any, options: Any) -> Any:
        if function is np.isin and args[0] is self and len(args) > 1:
            found = self.isin(np.ravel(np.array(args[1], dtype=object))).to_numpy()
            return ~found if options.get("invert") else found
        # A choice between this column and text is one among labels.
        of_text = function is np.where and any(map(_is_text, args[1:]))
        args = _converted(args, lambda operand: operand.plain if of_text else as_numbers(operand))
        return function(*args, **{k: _converted(v, as_numbers) for k, v in options.items()})


for _name in _ORDERINGS:
    setattr(Operand, _name, _ordering(getattr(operator, _name)))
    setattr(Operand, f"__{_name}__", getattr(Operand, _name))
for _name in _ARITHMETIC:
    setattr(Operand, f"__{_name}__", _on_codes(getattr(operator, f"__{_name}__")))
    setattr(Operand, f"__r{_name}__", _on_codes(getattr(operator, f"__{_name}__"), reflected=True))


def _is_text(value: Any) -> bool:
    is_column = isinstance(value, pd.Series) and not isinstance(value, Operand)
    return isinstance(value, str) or (is_column and not types.is_numeric_dtype(value))


def _converted(value: Any, convert: Callable[[Operand], pd.Series]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_converted(part, convert) for part in value)
    return convert(value) if isinstance(value, Operand) else value
