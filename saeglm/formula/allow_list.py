"""What an expression from a file may do: the allow-list, and the limits on time and memory.

`first_fault` reads a tree before any of it is evaluated. A `Guard` then watches the interpreter
walk that same tree, for what only the values can show.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from saeglm.formula import allowed
from saeglm.formula.formulaic_adapter import unwrap
from saeglm.formula.operands import Operand
from saeglm.formula.rules import MOST_CELLS, MOST_COEFFICIENTS
from saeglm.formula.syntax import dotted

_NODES = (
    ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice, ast.UnaryOp, ast.BinOp,
    ast.BoolOp, ast.Compare, ast.Load, ast.unaryop, ast.boolop, ast.Add, ast.Sub, ast.Mult, ast.Div,
    ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Eq, ast.NotEq, ast.Lt,
    ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn,
)  # fmt: skip
_LONGEST_TEXT = 1_000
_MOST_BITS = 1_024
_DTYPE = re.compile(r"(u?int|float)(8|16|32|64)?|bool|boolean|str|string|category|object", re.I)


def first_fault(node: ast.AST, names: Mapping[str, Any], own: Collection[str]) -> str | None:
    """Why a tree is not allowed, if it is not. `own` names its columns and its context."""
    parts = list(ast.iter_child_nodes(node))
    match node:
        case ast.Name(id=name):
            is_allowed = name in allowed.NAMES or (name in own and not name.startswith("__"))
        case ast.Attribute(value=base, attr=name):
            is_allowed = name in allowed.members(names.get(dotted(base)), allowed.ATTRIBUTES)
        case ast.Call(func=ast.Attribute(value=base, attr=name)):
            if name not in allowed.members(names.get(dotted(base)), allowed.METHODS):
                return f"{dotted(node.func) or name} is not on the list."
            is_allowed, parts[0] = True, base
        case ast.Call(func=function):
            is_allowed = isinstance(function, ast.Name)
        case ast.keyword(arg=name):
            is_allowed = name is not None and not name.startswith("_")
        case ast.Dict(keys=keys):
            is_allowed = None not in keys
        case _:
            is_allowed = isinstance(node, _NODES)
    if not is_allowed:
        name = getattr(node, "attr", None) or dotted(node) or type(node).__name__
        return f"{name} is not on the list."
    return next(filter(None, (first_fault(part, names, own) for part in parts)), None)


class Guard:
    """Checks each step of one evaluation.

    Parameters
    ----------
    report : callable or None
        Takes the reason why a file may not do a step. It raises, or notes it and lets the step go
        ahead. After that, or with None, nothing is checked.
    own : collection
        The values of the caller's context.
    rows : int
    is_first : bool
        Whether the table is the survey. A census may be larger than any limit on a survey.
    """

    def __init__(
        self, report: Callable[[str], None] | None, own: Collection[Any], rows: int, is_first: bool
    ) -> None:
        self._report, self._own, self._rows = report, own, rows
        self.is_first = is_first
        cells = MOST_COEFFICIENTS * max(rows, 100)
        self._cells_left = min(cells, MOST_CELLS) if is_first else cells
        self._methods: list[tuple[Any, Any]] = []

    def objects(self, reason: str | None) -> None:
        """Report a fault, if there is one."""
        if self._report and reason:
            self._report(reason)
            self._report = None

    def result(self, value: Any) -> Any:
        """Pass on a node's value, if it is of a modest size."""
        if not self._report:
            return value
        plain = unwrap(value)
        if isinstance(plain, str | bytes) and len(plain) > _LONGEST_TEXT:
            self.objects(f"It has a text of over {_LONGEST_TEXT:,} characters.")
        if isinstance(plain, int) and plain.bit_length() > _MOST_BITS:
            self.objects("It has a number too large to compute with.")
        parts = plain.values() if isinstance(plain, dict) else [plain]
        arrays = [part for part in parts if isinstance(part, np.ndarray | pd.Series)]
        self._cells_left -= sum(array.nbytes for array in arrays) // 8
        if self._cells_left < 0:
            self.objects("Its steps take more memory than the largest design matrix.")
        return value

    def attribute(self, owner: Any, name: str) -> Any:
        """An attribute of a column, or a listed member of NumPy, pandas or ``contr``."""
        if not self._report:
            return getattr(owner, name)
        is_column = isinstance(unwrap(owner), allowed.COLUMN_TYPES)
        if name not in allowed.members(owner, allowed.column_members(owner) if is_column else ()):
            self.objects(f"{name} of a {type(owner).__name__} is not on the list.")
        value = getattr(owner, name)
        if is_column and name in allowed.METHODS:
            self._methods.append((value, (owner, name)))
        return value

    def item(self, owner: Any, index: Any) -> Any:
        """``owner[index]``, which must be data."""
        if self._report:
            indices = index if isinstance(index, tuple) else [index]
            if any(map(_depth, indices)):
                self.objects(_shape_fault([owner, *indices]))
        value = owner[index]
        if callable(unwrap(value)) or isinstance(value, ModuleType):
            self.objects("It takes a function out of a collection.")
        return value

    def operation(self, op: ast.AST, operands: Sequence[Any]) -> None:
        """Check an operator's operands."""
        if not self._report:
            return
        self.objects(_shape_fault(operands))
        if not isinstance(op, ast.operator):
            return
        depths = {isinstance(value, list | tuple): _depth(value) for value in operands}
        if True in depths and not depths.get(False):
            self.objects("It does arithmetic on a list.")
        elif isinstance(op, ast.Pow):
            self.objects(_power_fault(*operands))
        elif isinstance(op, ast.Add):
            if sum(map(_longest_text, operands)) > _LONGEST_TEXT:
                self.objects(f"It makes a text of over {_LONGEST_TEXT:,} characters.")
        elif not all(isinstance(value, int) or _is_numbers(value) for value in operands):
            self.objects("It does arithmetic on something other than numbers.")

    def call(self, function: Any, arguments: Sequence[Any], options: Mapping[str, Any]) -> None:
        """Check a function and its arguments."""
        if self._report:
            self.objects(self._call_fault(function, arguments, options))

    def _call_fault(
        self, function: Any, arguments: Sequence[Any], options: Mapping[str, Any]
    ) -> str | None:
        if isinstance(function, np.ufunc):
            if options or len(arguments) != function.nin:
                return f"{function.__name__} may be given only its {function.nin} input(s)."
            if not all(map(_is_numbers, arguments)):
                return f"{function.__name__} may be given only numbers."
            return _shape_fault(arguments)
        owner, name = next((of for method, of in self._methods if method is function), (None, ""))
        parameters = allowed.METHODS[name] if name else allowed.parameters(function)
        if parameters is None:
            kind = type(function).__name__
            return None if self._is_own(function) else f"A {kind} may not be called."
        given = parameters.bind(arguments, options)
        if given is None:
            return f"Only these arguments may be given: {parameters}."
        for key, value in given.items():
            if fault := self._argument_fault(key, value):
                return fault
        if "stop" in parameters.names:
            return "The ends of a range may not be named." if options else _range_fault(*arguments)
        if parameters.makes_columns and (_depth(x := given.get("x")) > 1 or not _is_numbers(x)):
            return "A polynomial or spline must be of one column of numbers."
        data = [value for key, value in given.items() if key not in allowed.TABLES]
        if any(_depth(value) > 2 for value in given.values()):
            return "It has an array of over two dimensions."
        return _shape_fault([owner, *data])

    def _is_own(self, function: Any) -> bool:
        return any(function is value for value in self._own)

    def _argument_fault(self, key: str, value: Any) -> str | None:
        # A function that another one calls, as map does, would be out of our sight.
        is_called = callable(unwrap(value)) and key not in ("contrasts", "dtype")
        if is_called and not (self._is_own(value) or value in (bool, float, int, str)):
            return "It passes one function to another."
        if key in allowed.SIZES and value is not None:
            size = len(value) if _depth(value) else abs(value) if _is_numbers(value) else math.inf
            is_wide = key in ("df", "degree", "knots") and size * self._rows > self._cells_left
            if not size <= allowed.SIZES[key] or is_wide:
                return f"Its {key} is too large. The limit is {allowed.SIZES[key]:,}."
        if key == "dtype" and not (
            isinstance(value, type) or (isinstance(value, str) and _DTYPE.fullmatch(value))
        ):
            return f"The type {value!r} is not on the list."
        if key == "pat" and not (isinstance(value, str) and re.fullmatch(r"[\w |^$'-]*", value)):
            return "Its pattern is more than a choice of words."
        return None


def _depth(value: Any) -> int:
    """The dimensions that a value would have as an array."""
    value = unwrap(value)
    if isinstance(value, list | tuple | range):
        return 1 + max(map(_depth, value), default=0)
    return value.ndim if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index) else 0


def _shape_fault(values: Sequence[Any]) -> str | None:
    """Broadcasting a matrix against a column could make a table of every row by every row."""
    depths = sorted(map(_depth, values))
    if len(depths) > 1 and depths[-1] > 1 and depths[-2] > 0:
        return "It combines a matrix with another array."
    return None


def _is_numbers(value: Any) -> bool:
    """Whether a value is held as machine numbers or dates, on which no operation is endless."""
    if isinstance(value, int):
        return value.bit_length() < 64
    if isinstance(value, list | tuple):
        return all(isinstance(item, int | float) and _is_numbers(item) for item in value)
    dtype = getattr(value, "dtype", None)
    if dtype == np.dtype(object) and _depth(value) == 1 and not isinstance(value, Operand):
        return pd.api.types.infer_dtype(unwrap(value)) in ("floating", "boolean")
    return isinstance(value, float | Operand | pd.Timestamp | pd.Timedelta) or (
        getattr(dtype, "kind", "O") in "biufmM"
    )


def _power_fault(base: Any, exponent: Any) -> str | None:
    if not (_is_numbers(base) and _is_numbers(exponent)):
        return "It has a power of something other than ordinary numbers."
    are_whole = isinstance(base, int) and isinstance(exponent, int)
    if are_whole and exponent * math.log2(max(abs(base), 1)) > _MOST_BITS:
        return "It has a number too large to compute with."
    return None


def _range_fault(*ends: Any) -> str | None:
    if ends and all(isinstance(end, int | float | np.number) for end in ends):
        start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
        if abs(float(stop) - float(start)) <= MOST_COEFFICIENTS * abs(float(step)):
            return None
    return f"It has a range of over {MOST_COEFFICIENTS:,} numbers."


def _longest_text(value: Any) -> int:
    if isinstance(value, int) or _is_numbers(value):
        return 0
    cells = np.ravel(np.asarray(unwrap(value), dtype=object))
    return max((len(cell) for cell in cells if isinstance(cell, Collection)), default=0)
