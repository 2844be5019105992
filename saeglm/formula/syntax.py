"""Reads the text of one expression into a syntax tree, with backticks and R's operators."""

from __future__ import annotations

import ast
import keyword
import re

from saeglm.errors import InputError
from saeglm.formula.functions import R_ADVICE
from saeglm.formula.parser import QUOTED
from saeglm.formula.rules import current_rules

_BACKTICKED = re.compile(r"_saeglm_quoted_\d+")
# With Python's words for them, R's operators bind as loosely as they do in R.
_R_WORDS = {"&&": "and", "&": "and", "||": "or", "|": "or", "!": "not", "%in%": "in"}
_R_OPERATOR = re.compile(rf"{QUOTED.pattern}|&&?|\|\|?|!(?!=)|%in%")


def parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the names in backticks by the identifiers that replace them."""
    source, quoted = _without_backticks(text)
    if "#" in QUOTED.sub("", source):
        raise InputError(f"A formula cannot hold a comment, and {text!r} has a '#'. Remove it.")
    as_python = _tree(source)
    in_words = _R_OPERATOR.sub(_r_word, source).strip()
    as_r = _tree(in_words) if in_words != source else None
    if as_python is None:
        if as_r is None or ("%in%" in source and _has_loose_membership(as_r)):
            raise _unreadable(text)
        return as_r, quoted
    if as_r is None or _bracketed(as_r) == _bracketed(as_python) or _has_constant_condition(as_r):
        return as_python, quoted
    # Python reads a > 1 & b < 2 as the chain a > (1 & b) < 2, which nobody means.
    if any(isinstance(node, ast.Compare) and len(node.ops) > 1 for node in ast.walk(as_python)):
        return as_r, quoted
    current_rules().misread(
        f"In {text!r}, Python would apply & or | before the comparison, and R after it. Put "
        f"brackets round each condition, as in {_with_backticks(_bracketed(as_r), quoted)}."
    )
    return as_python, quoted


def standard_spelling(text: str) -> str:
    """An expression as it appears in the names of coefficients, with Python's usual spacing."""
    source, quoted = _without_backticks(text)
    try:
        tree = _tree(source)
        return text if tree is None else _with_backticks(ast.unparse(tree), quoted)
    except RecursionError:  # The term is refused when it is parsed for use.
        return text


def dotted(node: ast.AST) -> str:
    """``a.b.c`` for a chain of names, and an empty string for anything else."""
    if isinstance(node, ast.Attribute):
        return f"{base}.{node.attr}" if (base := dotted(node.value)) else ""
    return node.id if isinstance(node, ast.Name) else ""


def _without_backticks(text: str) -> tuple[str, dict[str, str]]:
    quoted: dict[str, str] = {}

    def replace(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        quoted[f"_saeglm_quoted_{len(quoted)}"] = found[0][1:-1]
        return f" {next(reversed(quoted))} "

    source = QUOTED.sub(replace, text).strip()
    is_braced = source.startswith("{") and source.endswith("}")
    return source[1:-1].strip() if is_braced else source, quoted


def _with_backticks(source: str, quoted: dict[str, str]) -> str:
    def replace(found: re.Match[str]) -> str:
        name = quoted.get(found[0], found[0])
        return f"Q({name!r})" if keyword.iskeyword(name) else f"`{name}`"

    return _BACKTICKED.sub(replace, source)


def _r_word(found: re.Match[str]) -> str:
    return f" {_R_WORDS[found[0]]} " if found[0] in _R_WORDS else found[0]


def _tree(source: str) -> ast.expr | None:
    try:
        return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        return None


def _bracketed(tree: ast.expr) -> str:
    """The text of a tree with & and | for ``and`` and ``or``, and so with the brackets needed."""
    return ast.unparse(_Bitwise().visit(ast.parse(ast.unparse(tree), mode="eval")))


class _Bitwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        joined, *others = map(self.visit, node.values)
        for other in others:
            operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            joined = ast.BinOp(joined, operator, other)
        return joined


def _has_constant_condition(tree: ast.expr) -> bool:
    """Whether a side of ``and`` or ``or`` has no name, as in the test of a bit, flags & 4 > 0."""
    joins = [node for node in ast.walk(tree) if isinstance(node, ast.BoolOp)]
    return any(not any(map(dotted, ast.walk(side))) for node in joins for side in node.values)


def _has_loose_membership(tree: ast.expr) -> bool:
    """Whether ``in`` stands beside arithmetic, which R's %in% would come before."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and any(isinstance(op, ast.In) for op in node.ops):
            sides = [node.left, *node.comparators]
            if len(sides) > 2 or any(isinstance(side, ast.BinOp) for side in sides):
                return True
    return False


def _unreadable(text: str) -> InputError:
    advice = (
        "Put backticks round a column name that has spaces or symbols, and write calculations as "
        "Python, as in I(age**2)."
    )
    called = [name for name in re.findall(r"(?<![\w.])([\w.]+)\(", text) if name in R_ADVICE]
    if called:
        advice = f"For R's {called[0]}(), use {R_ADVICE[called[0]]}."
    elif "%in%" in text:
        advice = "For R's %in%, list the values, as in x.isin([1, 2, 3])."
    return InputError(f"Cannot read {text!r} in the formula. {advice}")
