"""The functions, methods and attributes that a formula from a file may use, with their arguments.

Nothing here reads or writes a file, changes its input, or looks up a function by name. An
argument that could, such as NumPy's ``out``, is left off.
"""

from __future__ import annotations

import builtins
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from saeglm.formula.functions import FUNCTIONS, LITERAL_FUNCTIONS
from saeglm.formula.rules import MOST_COEFFICIENTS

# The largest number, or the longest list, that an argument of each name may be.
SIZES = {"degree": 30, "df": 200, "knots": 200, "decimals": 300, "precision": 300}
SIZES |= dict.fromkeys(["bins", "levels", "num", "q"], MOST_COEFFICIENTS)
# Arguments that may be a table, as they are never broadcast against a column.
TABLES = ("contrasts", "constraints", "condlist", "choicelist", "names")


@dataclass(frozen=True)
class Parameters:
    """The arguments that may be given, in order. Those after "*" must be named."""

    names: tuple[str, ...]

    def __str__(self) -> str:
        return ", ".join(self.names) or "none"

    @property
    def makes_columns(self) -> bool:
        """Whether the function makes several columns of one."""
        return "df" in self.names or "degree" in self.names

    def bind(self, arguments: Sequence[Any], options: Mapping[str, Any]) -> dict[str, Any] | None:
        """The arguments by name, or None if one is not allowed."""
        if self.names == ("...",):
            return {"values": list(arguments)}
        positional = self.names[: (*self.names, "*").index("*")]
        remaining = set(self.names[len(arguments) :])
        if len(arguments) > len(positional) or not set(options) <= remaining:
            return None
        return {**dict(zip(positional, arguments, strict=False)), **options}


def _table(rows: Mapping[str, str]) -> dict[str, Parameters]:
    return {
        name: Parameters(tuple(parameters.split()))
        for names, parameters in rows.items()
        for name in names.split()
    }


_CONTRASTS = _table({
    "treatment SAS": "base", "sum": "", "poly": "scores", "helmert": "reverse scale",
    "diff": "backward", "custom": "contrasts names",
})  # fmt: skip
_TRANSFORMS = _table({
    "C factor": "data contrasts * levels spans_intercept",
    "I center exp10": "data",
    "Treatment": "reference",
    "bs": "x df knots degree include_intercept lower_bound upper_bound extrapolation",
    "c": "...",
    "cc cr cs": "x df knots lower_bound upper_bound constraints * extrapolation",
    "ns": "x df knots",
    "poly": "x degree raw",
    "relevel": "x ref",
    "scale": "data center scale ddof",
    "standardize": "x center rescale ddof",
})  # fmt: skip
_BUILTINS = _table({
    "abs bool float int len list str sum": "x", "max min": "x y", "range": "start stop step",
    "round": "x decimals",
})  # fmt: skip
_NUMPY = _table({
    "arange": "start stop step",
    "array asarray": "object dtype",
    "around round": "a decimals",
    "clip": "a a_min a_max * min max",
    "digitize": "x bins right",
    "float32 float64 int32 int64 sinc": "x",
    "interp": "x xp fp left right",
    "isclose": "a b rtol atol",
    "isin": "element test_elements assume_unique invert",
    "linspace": "first last num endpoint",
    "max mean median min sum": "a axis",
    "nan_to_num": "x * nan posinf neginf",
    "percentile quantile": "a q",
    "select": "condlist choicelist default",
    "std var": "a axis * ddof",
    "where": "condition x y",
})  # fmt: skip
_PANDAS = _table({
    "Categorical": "values categories ordered",
    "Timestamp isna notna": "value",
    "cut": "x bins right labels retbins precision include_lowest duplicates ordered",
    "qcut": "x q labels retbins precision duplicates",
    "to_numeric": "arg errors",
})  # fmt: skip
_COLUMN_METHODS = _table({
    "abs isna isnull max mean median min notna notnull rank sum to_numpy": "",
    "astype": "dtype",
    "between": "left right inclusive",
    "clip": "lower upper * min max",
    "eq ge gt le lt ne": "other",
    "fillna": "value",
    "isin": "values",
    "map": "arg",
    "mask where": "cond other",
    "quantile": "q",
    "replace": "to_replace value",
    "round": "decimals",
    "std var": "* ddof",
})  # fmt: skip
_TEXT_METHODS = _table({
    "casefold len lower title upper": "", "contains": "pat case * regex",
    "endswith startswith": "text", "lstrip rstrip strip": "to_strip", "slice": "first last",
})  # fmt: skip
_DATE_PARTS = ["day", "dayofweek", "dayofyear", "days", "hour", "month", "quarter", "year"]

_UFUNCS = [n for n, f in vars(np).items() if isinstance(f, np.ufunc) and f.signature is None]
_MEMBERS = [
    (np, {*_NUMPY, *_UFUNCS, "e", "inf", "nan", "pi"}),
    (pd, set(_PANDAS)),
    (FUNCTIONS["contr"], set(_CONTRASTS)),
]
_COLUMN_MEMBERS: dict[type, Collection[str]] = {
    pd.Series: {*_COLUMN_METHODS, "cat", "dt", "str", "values"},
    np.ndarray: _COLUMN_METHODS,
    np.generic: _COLUMN_METHODS,
    pd.Categorical: {"astype", "codes", "isin"},
    pd.Series.str: _TEXT_METHODS,
    pd.Series.cat: {"codes"},
    type(pd.Series([], dtype="M8[s]").dt): _DATE_PARTS,
    type(pd.Series([], dtype="m8[s]").dt): _DATE_PARTS,
}
_LISTED = [
    *((FUNCTIONS[name], listed) for name, listed in _TRANSFORMS.items()),
    *((function, _TRANSFORMS[name]) for name, function in LITERAL_FUNCTIONS.items()),
    *(
        (getattr(owner, name), listed)
        for owner, table in [
            (builtins, _BUILTINS), (np, _NUMPY), (pd, _PANDAS), (FUNCTIONS["contr"], _CONTRASTS),
        ]
        for name, listed in table.items()
    ),
]  # fmt: skip

NAMES = frozenset({*FUNCTIONS, *_BUILTINS} - {"hashed", "lag"})
METHODS = _COLUMN_METHODS | _TEXT_METHODS
ATTRIBUTES = frozenset({"cat", "codes", "dt", "str", "values", *_DATE_PARTS})
COLUMN_TYPES = tuple(_COLUMN_MEMBERS)


def members(owner: Any, otherwise: Collection[str]) -> Collection[str]:
    """What may be taken from a module or from ``contr``, and `otherwise` from anything else."""
    unlisted = () if isinstance(owner, ModuleType) else otherwise
    return next((names for known, names in _MEMBERS if owner is known), unlisted)


def column_members(column: Any) -> Collection[str]:
    """What may be taken from a value of one of the `COLUMN_TYPES`."""
    return next(names for kind, names in _COLUMN_MEMBERS.items() if isinstance(column, kind))


def parameters(function: Any) -> Parameters | None:
    """The arguments that a listed function may be given, and None for any other function."""
    return next((listed for known, listed in _LISTED if function is known), None)
