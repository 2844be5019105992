"""Evaluates the Python expressions of a formula, and finds the columns that they use."""

from __future__ import annotations

import ast
import builtins
import importlib
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Mapping
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, SaeglmWarning, suggestion
from saeglm.formula.allow_list import Guard, first_fault
from saeglm.formula.formulaic_adapter import check_formulaic
from saeglm.formula.functions import CATEGORY_MAKERS, FUNCTIONS, LITERAL_FUNCTIONS, R_ADVICE
from saeglm.formula.interpreter import Interpreter
from saeglm.formula.parser import SPATIAL, TEMPORAL, plain_name
from saeglm.formula.rules import current_rules
from saeglm.formula.syntax import dotted, parse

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
    objection : str or None
        Why a saved file may not hold it. One that comes from a file raises instead.
    """

    def __init__(self, text: str, names: Collection[str], context: Mapping[str, Any]) -> None:
        check_formulaic()
        self.text = text
        self.columns: list[str] = []
        self.context: dict[str, Any] = {}
        self.rules = current_rules()
        self.objection: str | None = None
        self._state: dict[Any, dict[str, Any]] = {}
        self._is_first = True
        try:
            self.tree = self._resolve(names, context)
            own = {*self.context, *map(placeholder, range(len(self.columns)))}
            fault = first_fault(self.tree, self._names({}), own)
        except RecursionError:
            raise InputError(
                f"The term {text[:40]!r}... is too long. Compute it as a column."
            ) from None
        except InputError as error:
            if not self.rules.is_stored:
                raise
            fault = str(error)
        if fault:
            self._object(fault)
        self.bare = self._column_at(self.tree)
        inner = self.tree
        while isinstance(inner, ast.Call) and dotted(inner.func) in CATEGORY_MAKERS and inner.args:
            inner = inner.args[0]
        self.as_factor = None if inner is self.tree else self._column_at(inner)

    @property
    def numeric_columns(self) -> list[str]:
        """The columns that are meant as numbers: all, unless there is a sign of text or levels."""
        for node in ast.walk(self.tree):
            is_text = isinstance(node, ast.Compare) and any(
                isinstance(part, ast.Constant) and isinstance(part.value, str)
                for part in ast.walk(node)
            )
            is_method = isinstance(node, ast.Attribute) and self._column_at(node.value) is not None
            if is_text or is_method or dotted(node) in CATEGORY_MAKERS:
                return []
            if isinstance(node, ast.Call) and dotted(node.func) in self.context:
                return []
        return self.columns

    def evaluate(self, columns: Mapping[str, pd.Series]) -> Any:
        """The value. The first call fixes the constants of ``center()``, splines and their like."""
        is_watched = self.rules.is_stored or (self._is_first and not self.objection)
        count = max((len(columns[name]) for name in self.columns), default=0)
        report = self._object if is_watched else None
        guard = Guard(report, self.context.values(), count, self._is_first)
        names = self._names({placeholder(i): columns[c] for i, c in enumerate(self.columns)})
        try:
            with np.errstate(all="ignore"):  # The callers count and report what is not finite.
                value = Interpreter(names, self._state, self.rules, guard).value(self.tree)
        except (InputError, SaeglmWarning):
            raise
        except Exception as error:  # The user's own code can raise anything.
            raise InputError(
                f"Cannot evaluate {self.text!r}: {type(error).__name__}: {error}{self._hint()}"
            ) from error
        self._is_first = False
        return value

    def _names(self, operands: Mapping[str, Any]) -> dict[str, Any]:
        earlier = LITERAL_FUNCTIONS if self.rules.is_literal else {}
        return {**vars(builtins), **FUNCTIONS, **earlier, **self.context, **operands}

    def _resolve(self, names: Collection[str], context: Mapping[str, Any]) -> ast.expr:
        name = plain_name(self.text)
        is_name = name is not None and (name in names or not _is_number(name))
        tree, quoted = parse(f"`{name}`" if is_name else self.text)
        return _Resolver(self, quoted, names, context, tree).visit(tree)

    def _object(self, reason: str) -> None:
        if self.rules.is_stored:
            raise InputError(
                f"The stored formula has the term {self.text!r}, which goes beyond columns and the "
                f"standard transforms, and loading runs no other code. {reason} If it needs a "
                "function or value of your own, pass it by name: "
                "saeglm.load(path, context={'name': value})."
            ) from None
        self.objection = self.objection or reason

    def _hint(self) -> str:
        calls = {dotted(n.func): n for n in ast.walk(self.tree) if isinstance(n, ast.Call)}
        if "log" in calls and (calls["log"].args[1:] or calls["log"].keywords):
            return " For another base, write log2(x), log10(x) or I(log(x) / log(5))."
        if "factor" in calls and {k.arg for k in calls["factor"].keywords} & {"labels", "ordered"}:
            return " Write C(x, levels=[...]), and rename the levels with x.map({...})."
        if calls.keys() & {"bs", "cc", "cr", "cs"} and not self._is_first:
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
        variables = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        self.bound = {node.id for node in variables if isinstance(node.ctx, ast.Store)}
        self.bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = dotted(node.func)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if name in R_ADVICE and name.split(".")[0] not in {*self.context, *self.bound}:
            raise InputError(f"R's {name}() is not defined here. Use {R_ADVICE[name]}.")
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if callable(self.context.get(name)):
            self.expression.context[name] = self.context[name]
        elif name in (*SPATIAL, *TEMPORAL):
            raise InputError(
                f"{name}() is a random effect. Write it after the bar, as in 'y ~ x | {name}(...)'."
            )
        elif name not in FUNCTIONS and name not in self.bound and not hasattr(builtins, name):
            raise InputError(
                f"The formula calls {name}(), which is not defined. {suggestion(name, FUNCTIONS)}"
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        # R's T and F, only as the value of an option: elsewhere they are likelier a lost column.
        name = dotted(node.value)
        if name in ("T", "F") and name not in self.names and name not in self.context:
            return ast.keyword(node.arg, ast.Constant(name == "T"))
        return self.generic_visit(node)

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
