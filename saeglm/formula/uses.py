"""Looks at how an expression uses each column: as numbers, or as categories."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import DataWarning, listing, warn
from saeglm.formula.expressions import Expression, placeholder
from saeglm.formula.operands import Operand, as_numbers, is_labelled
from saeglm.formula.syntax import dotted
from saeglm.tables.columns import factorize, rows
from saeglm.tables.value_labels import Code, code_of, codebooks, find_flags, label_of, plain_code

Codebooks = Mapping[str, Mapping[Code, str]]

# These take the bare values out of a column, so an `Operand` has no say.
_TAKE_NUMBERS = {"center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs", "ns", "pd.cut"}
_TAKE_CATEGORIES = {"C", "factor", "relevel", "np.isin", "numpy.isin"}
_CATEGORY_METHODS = {"cat", "eq", "isin", "map", "ne", "replace", "str"}


def evaluate(expression: Expression, columns: Mapping[str, pd.Series], books: Codebooks) -> Any:
    """The value of an expression, in which labelled columns answer to labels and to codes."""
    if expression.bare is not None:
        return columns[expression.bare]
    operands = dict(columns)
    for name in expression.columns:
        if name in books or is_labelled(columns[name]):
            operand = Operand.of(columns[name], books.get(name, {}))
            calls = (getattr(use, "func", use) for use in _uses(expression, name))
            takes_numbers = any(dotted(call) in _TAKE_NUMBERS for call in calls)
            operands[name] = as_numbers(operand) if takes_numbers else operand
    return expression.evaluate(operands)


def check_uses(expressions: Collection[Expression], frame: pd.DataFrame) -> None:
    """Warn of flags that would count as measurements, and of comparisons that can never hold."""
    for expression in expressions:
        for name in expression.columns:
            _check_comparisons(expression, frame[name])
    check_flags(expressions, frame)


def check_flags(expressions: Iterable[Expression], frame: pd.DataFrame) -> None:
    """Warn of the flags in each column that some expression uses as numbers."""
    books = codebooks(frame)
    measured: dict[str, list[object]] = {}
    for expression in expressions:
        for name in expression.columns:
            uses = _uses(expression, name)
            if (name in books and not uses) or not all(map(_is_categorical, uses)):
                measured.setdefault(name, []).extend(_constants(expression.tree))
    for name, mentioned in measured.items():
        warn_of_flags(frame[name], mentioned)


def warn_of_flags(values: pd.Series, mentioned: Collection[object] = ()) -> None:
    """Point out labelled codes such as 9998 in a column that is about to be used as numbers.

    An expression that has a flag's code or label among its `mentioned` constants deals with them.
    """
    book = codebooks(values).get(str(values.name), {})
    if not (bool(book) if types.is_numeric_dtype(values) else is_labelled(values)):
        return
    positions, distinct = factorize(values)
    if not types.is_numeric_dtype(distinct):
        book = {code_of(level): label_of(level) for level in distinct}
    codes = np.array([code_of(level) for level in distinct.tolist()])
    flags = find_flags(np.sort(codes), book) if codes.dtype.kind in "iuf" else []
    if not flags or any(flag in mentioned or book[flag] in mentioned for flag in flags):
        return
    flags = [plain_code(flag) for flag in flags]
    count = int(np.isin(positions, np.flatnonzero(np.isin(codes, flags))).sum())
    shown = ", ".join(f"{flag} ({str(book[flag])!r})" for flag in flags)
    warn(
        f"Column {values.name!r} is used as numbers, but in {rows(count)} it has a code that its "
        f"file labels: {shown}. Those count as real values. If they mean 'no value', set them to "
        f"missing, as with read_table(path, na_values={{{values.name!r}: {flags}}}).",
        DataWarning,
    )


def _uses(expression: Expression, column: str) -> list[ast.AST]:
    """The nodes that take the column as an operand. A method stands for its call."""
    name, nodes = placeholder(expression.columns.index(column)), list(ast.walk(expression.tree))
    parents = [n for n in nodes if any(dotted(c) == name for c in ast.iter_child_nodes(n))]
    calls = {id(node.func): node for node in nodes if isinstance(node, ast.Call)}
    return [calls.get(id(parent), parent) for parent in parents]


def _is_equality(use: ast.AST) -> bool:
    if isinstance(use, ast.Compare):
        return all(isinstance(op, ast.Eq | ast.NotEq | ast.In | ast.NotIn) for op in use.ops)
    return getattr(getattr(use, "func", None), "attr", "") in ("eq", "isin", "ne")


def _is_categorical(use: ast.AST) -> bool:
    target = getattr(use, "func", use)
    is_method = getattr(target, "attr", "") in _CATEGORY_METHODS
    return _is_equality(use) or is_method or dotted(target) in _TAKE_CATEGORIES


def _constants(node: ast.AST) -> list[Any]:
    """The constants in an expression, and the negatives of those after a minus."""
    found = []
    for part in ast.walk(node):
        if isinstance(part, ast.Constant):
            found.append(part.value)
        elif isinstance(part, ast.UnaryOp) and isinstance(part.op, ast.USub):
            found += [-v for v in _constants(part.operand) if isinstance(v, int | float)]
    return found


def _check_comparisons(expression: Expression, values: pd.Series) -> None:
    uses = list(filter(_is_equality, _uses(expression, str(values.name))))
    if not uses or is_labelled(values):
        return
    book, distinct = codebooks(values).get(str(values.name), {}), factorize(values)[1]
    strange: list[object]
    for use in uses:
        parts = use.args if isinstance(use, ast.Call) else ast.iter_child_nodes(use)
        cells = [cell for part in parts for cell in getattr(part, "elts", [part])]
        given = [cell.value for cell in cells if isinstance(cell, ast.Constant)]
        if types.is_numeric_dtype(distinct):
            holds = "numbers"
            strange = [v for v in given if isinstance(v, str) and v not in book.values()]
        else:
            holds, is_text = "text", types.infer_dtype(distinct) == "string"
            strange = [v for v in given if is_text and isinstance(v, int | float)]
        if strange:
            warn(
                f"In {expression.text!r}, column {values.name!r} holds {holds}, such as "
                f"{listing(distinct[:3])}, and so never equals {listing(strange)}. Compare it "
                "with values of its own kind.",
                DataWarning,
            )
