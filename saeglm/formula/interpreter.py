"""Computes the value of a syntax tree, node by node, with conditions meaning what they do in R."""

from __future__ import annotations

import ast
import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeglm.formula.allow_list import Guard
from saeglm.formula.formulaic_adapter import unwrap, with_state
from saeglm.formula.operands import as_numbers
from saeglm.formula.rules import Rules


def _is_in(value: Any, choices: Any) -> Any:
    if np.ndim(value) == 0:
        return value in choices
    return _series(value).isin([choices] if np.isscalar(choices) else choices)


def _not(value: Any) -> Any:
    return ~_truth(value) if np.ndim(value) else not value


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: operator.pow, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.BitXor: operator.xor, ast.USub: operator.neg, ast.UAdd: operator.pos,
    ast.Invert: operator.invert, ast.Not: _not, ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.In: _is_in, ast.NotIn: lambda value, choices: _not(_is_in(value, choices)),
}  # fmt: skip
# On true and false, NumPy takes these as logic or refuses them. A statistician means 1 and 0.
_COUNTING = (operator.add, operator.sub, operator.neg, operator.truediv, np.add, np.subtract)


@dataclass
class Interpreter:
    """One evaluation of a tree.

    Attributes
    ----------
    names
        The value of every name in the tree.
    state
        What each call of ``center()`` and its like has learnt, by its place in the text.
    guard
        Sees each operation before it is done, and each value after.
    """

    names: Mapping[str, Any]
    state: dict[Any, dict[str, Any]]
    rules: Rules
    guard: Guard

    def value(self, node: ast.expr) -> Any:
        """The value of a node."""
        return self.guard.result(self._compute(node))

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                return self.names[name]
            case ast.List(elts=items) | ast.Tuple(elts=items) if not _unpacks(items):
                values = [self.value(item) for item in items]
                return values if isinstance(node, ast.List) else tuple(values)
            case ast.Dict(keys=keys, values=items) if None not in keys:
                return {self.value(k): self.value(v) for k, v in zip(keys, items, strict=True) if k}
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(end and self.value(end) for end in (lower, upper, step)))
            case ast.Subscript(value=base, slice=index):
                return self.guard.item(self.value(base), self.value(index))
            case ast.Attribute(value=base, attr=name):
                return self.guard.attribute(self.value(base), name)
            case ast.UnaryOp(op=op, operand=operand):
                return self._operate(op, self.value(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._operate(op, self.value(left), self.value(right))
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = [self.value(side) for side in [node.left, *node.comparators]]
                return self._join(ast.And(), list(map(self._operate, ops, sides, sides[1:])))
            case ast.BoolOp(op=op, values=items):
                return self._join(op, [self.value(item) for item in items])
            case ast.Call():
                return self._call(node)
        return self._run(node)

    def _run(self, node: ast.expr) -> Any:
        """Leave the rest of the language, such as a lambda, to Python. Never for a file's tree."""
        self.guard.objects(f"{type(node).__name__} is not on the list.")
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, dict(self.names))

    def _call(self, node: ast.Call) -> Any:
        function = self.value(node.func)
        arguments: list[Any] = []
        for argument in node.args:
            if isinstance(argument, ast.Starred):
                arguments += self._run(ast.List([argument], ast.Load()))
            else:
                arguments.append(self.value(argument))
        options: dict[str, Any] = {}
        for option in node.keywords:
            value = self.value(option.value)
            options |= {option.arg: value} if option.arg else value
        self.guard.call(function, arguments, options)
        place = node.lineno, node.col_offset, node.end_col_offset
        learning = with_state(function, self.state.setdefault(place, {}))
        return learning(*self._as_numbers(function, arguments), **options)

    def _operate(self, op: ast.AST, *operands: Any) -> Any:
        self.guard.operation(op, operands)
        if isinstance(op, ast.BitXor) and not (
            self.rules.is_literal or all(map(_is_condition, operands))
        ):
            raise TypeError("^ is Python's 'exclusive or'. For a power, write ** in place of ^.")
        function = _OPERATORS[type(op)]
        return function(*self._as_numbers(function, list(operands)))

    def _join(self, op: ast.boolop, values: list[Any]) -> Any:
        """``and`` and ``or``, row by row."""
        is_and = isinstance(op, ast.And)
        if len(values) == 1 or not any(map(np.ndim, values)):
            return functools.reduce(lambda a, b: (a and b) if is_and else (a or b), values)
        join = functools.partial(self._operate, ast.BitAnd() if is_and else ast.BitOr())
        return functools.reduce(join, map(_truth, values))

    def _as_numbers(self, function: Any, operands: list[Any]) -> list[Any]:
        if not any(function is f for f in _COUNTING) or not all(map(_is_condition, operands)):
            return operands
        if not self.rules.is_literal:
            return [operand * 1.0 for operand in operands]
        if self.guard.is_first:
            self.rules.misread("It took a sum of conditions as 'or', and a minus sign as 'not'.")
        return operands


def _unpacks(items: list[ast.expr]) -> bool:
    return any(isinstance(item, ast.Starred) for item in items)


def _series(value: Any) -> pd.Series:
    return value if isinstance(value, pd.Series) else pd.Series(unwrap(value))


def _is_condition(value: Any) -> bool:
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def _truth(value: Any) -> Any:
    if _is_condition(value):
        return value
    value = as_numbers(value)
    if np.asarray(value).dtype.kind not in "iuf":
        raise TypeError("text is neither true nor false. Compare it, as in sex == 'male'.")
    return value != 0
