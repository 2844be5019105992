"""Checks a formula from a file against an allow-list, before any of it is evaluated."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from typing import Any

from saeglm.design.encoding import read_terms, term_expressions
from saeglm.design.expressions import Expression, dotted, placeholder
from saeglm.design.formula import parse_formula
from saeglm.errors import InputError

_NUMPY = (
    "abs absolute arcsin arcsinh arctan cbrt ceil clip cos digitize exp expm1 floor isin log log10 "
    "log1p log2 logical_and logical_not logical_or maximum minimum power round sign sin sqrt "
    "square tanh where pi e inf"
)
_TRANSFORMS = (
    "C I factor bs cc cr cs center poly scale standardize exp log log10 log2 sqrt abs int float "
    "str bool Treatment Sum Poly Helmert Diff contr.treatment contr.sum contr.poly contr.helmert "
    "contr.diff contr.SAS contr.custom pd.cut"
)
_ALLOWED = frozenset(
    [*_TRANSFORMS.split(), *(f"{np}.{name}" for np in ("np", "numpy") for name in _NUMPY.split())]
)
_METHODS = frozenset({"abs", "astype", "between", "clip", "eq", "isin", "ne", "round"})
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.keyword, ast.List, ast.Tuple, ast.Dict)
_LEAVES = (ast.Constant, ast.operator, ast.unaryop, ast.cmpop, ast.Load)


def check_stored_formula(
    formula: str, columns: Iterable[str], context: Mapping[str, Any] | None = None
) -> None:
    """Refuse a formula that uses anything but columns, known transforms and the `context`."""
    parsed = parse_formula(formula)
    names, context = [name for name in columns if isinstance(name, str)], context or {}
    texts = [
        *parsed.response,
        *parsed.offsets,
        *term_expressions(read_terms(parsed.fixed)).values(),
    ]
    for text in [*texts, *filter(None, [parsed.trials])]:
        try:
            expression = Expression(text, names, context)
        except InputError as error:
            raise _refusal(text, str(error)) from None
        known = {*_ALLOWED, *context, *map(placeholder, range(len(expression.columns)))}
        if (fault := _first_fault(expression.tree, known)) is not None:
            raise _refusal(text, f"{dotted(fault) or type(fault).__name__} is not on the list.")


def _first_fault(node: ast.AST, known: set[str]) -> ast.AST | None:
    """The first part of an expression that is not allowed."""
    if isinstance(node, _LEAVES) or dotted(node) in known:
        return None
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        if isinstance(node.func, ast.Attribute) and node.func.attr in _METHODS:
            children[0] = node.func if dotted(node.func) in known else node.func.value
    elif not isinstance(node, _OPERATIONS):
        return node
    return next(filter(None, (_first_fault(child, known) for child in children)), None)


def _refusal(text: str, reason: str) -> InputError:
    return InputError(
        f"The stored formula has the term {text!r}, which goes beyond columns and the standard "
        f"transforms, and loading runs no other code. {reason} If it needs a function or value of "
        "your own, pass it by name: saeglm.load(path, context={'name': value})."
    )
