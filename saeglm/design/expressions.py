"""Evaluates the Python expressions of a formula, and finds the columns that they use."""

from __future__ import annotations

import ast
import builtins
import importlib
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Mapping
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from saeglm.design.formula import QUOTED, plain_name
from saeglm.design.operands import with_levels_named
from saeglm.errors import InputError, suggestion

# What a formula can use with no context: formulaic's transforms, and two spellings from R.
FUNCTIONS = {**TRANSFORMS, "numpy": np, "pd": pd, "sqrt": np.sqrt}
FUNCTIONS["C"] = FUNCTIONS["factor"] = with_levels_named(TRANSFORMS["C"])
_PACKAGE = Path(__file__).parents[1]


def caller_context() -> Mapping[str, Any]:
    """The variables of the nearest caller outside this package."""
    frame: FrameType = sys._getframe()
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Expression:
    """An expression with each name resolved to a column, a function or one of the caller's values.

    Columns get placeholder names, so that one called ``C`` or ``income.net`` is no obstacle.

    Attributes
    ----------
    columns : list of str
        The columns that it reads.
    bare : str or None
        The column, if the expression is only a column.
    as_factor : str or None
        The column, if the expression is only ``C(column, ...)``.
    context : dict
        The caller's values that it uses.
    """

    def __init__(self, text: str, names: Collection[str], context: Mapping[str, Any]) -> None:
        self.text = text
        self.columns: list[str] = []
        self.context: dict[str, Any] = {}
        self._state: dict[str, Any] = {}
        name = plain_name(text)
        is_name = name is not None and (name in names or not _is_number(name))
        tree, quoted = parse(f"`{name}`" if is_name else text)
        self.tree = _Resolver(self, quoted, names, context, tree).visit(tree)
        self.bare = self._column_at(self.tree)
        is_factor = isinstance(self.tree, ast.Call) and dotted(self.tree.func) in ("C", "factor")
        self.as_factor = (
            self._column_at(self.tree.args[0]) if is_factor and self.tree.args else None
        )

    @property
    def numeric_columns(self) -> list[str]:
        """The columns that are meant as numbers: all, unless there is a sign of text or levels."""
        for node in ast.walk(self.tree):
            is_text = isinstance(node, ast.Compare) and any(
                isinstance(part, ast.Constant) and isinstance(part.value, str)
                for part in ast.walk(node)
            )
            is_method = isinstance(node, ast.Attribute) and self._column_at(node.value) is not None
            if is_text or is_method or dotted(node) in ("C", "factor"):
                return []
            if isinstance(node, ast.Call) and dotted(node.func) in self.context:
                return []
        return self.columns

    def evaluate(self, columns: Mapping[str, pd.Series]) -> Any:
        """The value. The first call fixes the constants of ``center()``, splines and their like."""
        if self.bare is not None:
            return columns[self.bare]
        values = {placeholder(i): columns[name] for i, name in enumerate(self.columns)}
        names = {**FUNCTIONS, **self.context, **values}
        try:
            with np.errstate(all="ignore"):  # The callers count and report what is not finite.
                return stateful_eval(ast.unparse(self.tree), names, None, self._state, None)
        except Exception as error:  # The user's own code can raise anything.
            raise InputError(
                f"Cannot evaluate {self.text!r}: {type(error).__name__}: {error}{self._hint(error)}"
            ) from error

    def _hint(self, error: Exception) -> str:
        if any(isinstance(node, ast.BitXor) for node in ast.walk(self.tree)):
            return " For a power, write ** in place of ^."
        if "bounds" in str(error):
            return (
                " To use a spline beyond the survey's range, give it lower_bound= and "
                "upper_bound=, or extrapolation='clip' or 'extend', and fit again."
            )
        return ""

    def _column_at(self, node: ast.AST) -> str | None:
        return {placeholder(i): name for i, name in enumerate(self.columns)}.get(dotted(node))

    def __getstate__(self) -> dict[str, Any]:
        context = {
            k: _Import(v) if isinstance(v, ModuleType) else v for k, v in self.context.items()
        }
        return {**vars(self), "context": context}


class _Import:
    """Stands for a module in a pickle."""

    def __init__(self, module: ModuleType) -> None:
        self.name = module.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


def placeholder(position: int) -> str:
    """The name that stands for one of an expression's columns."""
    return f"_saeglm_column_{position}"


def dotted(node: ast.AST) -> str:
    """``a.b.c`` for a chain of names, and an empty string for anything else."""
    if isinstance(node, ast.Attribute):
        return f"{base}.{node.attr}" if (base := dotted(node.value)) else ""
    return node.id if isinstance(node, ast.Name) else ""


def parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the names in backticks by the identifiers that replace them."""
    quoted: dict[str, str] = {}

    def replace(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        quoted[f"_saeglm_quoted_{len(quoted)}"] = found[0][1:-1]
        return f" {next(reversed(quoted))} "

    source = QUOTED.sub(replace, text).strip()
    if source.startswith("{") and source.endswith("}"):
        source = source[1:-1].strip()
    try:
        return ast.parse(source, mode="eval").body, quoted
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"Cannot read {text!r} in the formula. Put backticks round a column name that has "
            "spaces or symbols, and write calculations as Python, as in I(age**2)."
        ) from error


def _is_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()


class _Resolver(ast.NodeTransformer):
    """Replaces columns by placeholders, and collects the values taken from the context."""

    def __init__(
        self,
        expression: Expression,
        quoted: dict[str, str],
        names: Collection[str],
        context: Mapping[str, Any],
        tree: ast.AST,
    ) -> None:
        self.expression, self.quoted, self.context = expression, quoted, context
        # Python normalises identifiers, and a file may spell an accent either way.
        self.names = {unicodedata.normalize("NFKC", name): name for name in names}
        self.names.update({name: name for name in names})
        self.bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = dotted(node.func)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if callable(self.context.get(name)):
            self.expression.context[name] = self.context[name]
        elif name not in FUNCTIONS and name not in self.bound and not hasattr(builtins, name):
            raise InputError(
                f"The formula calls {name}(), which is not defined. {suggestion(name, FUNCTIONS)}"
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if dotted(node) in self.names:
            return self._column(dotted(node))
        base = dotted(node.value)
        if base in ("np", "pd", "contr") and base in self.names:
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.bound:
            return node
        if name in self.quoted or name in self.names:
            return self._column(self.quoted.get(name, name))
        if name in self.context:
            self.expression.context[name] = self.context[name]
        elif name not in FUNCTIONS and name not in ("int", "float", "str", "bool"):
            return self._column(name)
        return node

    def _column(self, name: str) -> ast.Name:
        column = self.names.get(name, self.names.get(unicodedata.normalize("NFKC", name)))
        if column is None:
            raise InputError(
                f"There is no column {name!r} in the data. {suggestion(name, self.names.values())}"
            )
        if column not in self.expression.columns:
            self.expression.columns.append(column)
        return ast.Name(placeholder(self.expression.columns.index(column)), ast.Load())
