"""What a formula can use with no context: formulaic's transforms, and some spellings from R."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import listing
from saeglm.formula.formulaic_adapter import TRANSFORMS, basis, stateful_transform, unwrap
from saeglm.formula.operands import Operand, as_level
from saeglm.tables.columns import rows
from saeglm.tables.spellings import code_text

CATEGORY_MAKERS = ("C", "factor", "relevel")
# R's functions that have no exact counterpart here, and what to write.
R_ADVICE = {
    "as.character": "C(x)",
    "as.integer": "x.astype(int)",
    "as.logical": "I(x != 0)",
    "as.numeric": "x.astype(float)",
    "cut": "pd.cut(x, [0, 18, 65, 120])",
    "interaction": "a:b",
    "is.na": "a column made beforehand, as rows with missing values are dropped",
    "mean": "center(x), or a fixed number",
    "ordered": "C(x, contr.poly)",
    "rcs": "ns(x, df=4)",
    "s": "ns(x, df=4)",
    "sd": "scale(x), or a fixed number",
    "seq": "np.arange(start, stop, step), which leaves out stop",
}


def _category(
    data: Any, contrasts: Any = None, *, levels: Iterable[Any] | None = None, **options: Any
) -> Any:
    """``C``, which refuses to code the rows of an omitted level as if they were the reference.

    A labelled column's reference and levels may be given by code or by label.
    """
    if isinstance(data, Operand) and pd.api.types.is_scalar(getattr(contrasts, "base", ())):
        contrasts = replace(contrasts, base=as_level(data, contrasts.base))
    if levels is not None:
        levels, values = [as_level(data, level) for level in levels], pd.Series(unwrap(data))
        if len(omitted := values[~values.isin(levels) & values.notna()]):
            raise ValueError(
                f"levels= omits {listing(omitted.unique())}, found in {rows(len(omitted))}. List "
                "every level, or remove those rows. To choose only the reference, write "
                "C(x, Treatment(level))."
            )
    return TRANSFORMS["C"](data, contrasts, levels=levels, **options)


@stateful_transform
def _relevel(x: Any, ref: Any, _state: Any = None) -> Any:
    if not isinstance(ref, str):
        raise ValueError(
            f"R would take ref={ref!r} as a position among the levels. Name the level, as in "
            f'ref="{ref}", or write C(x, Treatment({ref!r})).'
        )
    x = unwrap(x)
    if not _state:
        levels = {code_text(level): level for level in pd.Series(x).unique().tolist()}
        _state["base"] = ({"TRUE": True, "FALSE": False} | levels).get(ref, as_level(x, ref))
    return TRANSFORMS["C"](x, TRANSFORMS["Treatment"](_state["base"]))


def _beside_intercept(spline: Callable[..., Any]) -> Callable[..., Any]:
    """A cubic spline that says when its columns sum to one, as those of a category do."""

    @stateful_transform
    def transform(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        columns = spline(x, *arguments, _state=_state, **options).values()
        _state.setdefault("sums_to_one", bool(np.allclose(sum(columns), 1)))
        return basis(columns, _state["sums_to_one"])

    return transform


@stateful_transform
def _natural_spline(x: Any, df: int = 1, knots: Any = None, _state: Any = None) -> Any:
    """The curves of R's ``ns``: zero at the least value, with knots at the quantiles."""
    x = np.asarray(x, dtype=np.float64)
    if not _state and knots is None:
        knots = np.quantile(x, np.linspace(0, 1, df + 1)[1:-1])
    inner = _state.setdefault("inner", knots)
    if not np.size(inner):  # A straight line, which formulaic cannot make.
        low, high = _state.setdefault("ends", (x.min(), x.max()))
        return basis([(x - low) / (high - low)], sums_to_one=False)
    _, *columns = TRANSFORMS["cr"](x, knots=np.atleast_1d(inner), _state=_state).values()
    return basis(columns, sums_to_one=False)


def _combine(*values: Any) -> list[Any]:
    return list(values)


def _exp10(x: Any) -> Any:
    return 10.0**x


FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name != "Q"},
    "numpy": np,
    "pd": pd,
    "C": _category,
    "cc": _beside_intercept(TRANSFORMS["cc"]),
    **dict.fromkeys(["cr", "cs"], _beside_intercept(TRANSFORMS["cr"])),
    "exp10": _exp10,  # formulaic's is the tenth power.
    "c": _combine,
    "factor": _category,
    "ifelse": np.where,
    "log1p": np.log1p,
    "ns": _natural_spline,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "relevel": _relevel,
    "sqrt": np.sqrt,
    "TRUE": True,
    "FALSE": False,
    "Inf": np.inf,
}
# What fits of format 1 used in their place.
LITERAL_FUNCTIONS = {"C": TRANSFORMS["C"], "factor": TRANSFORMS["C"]}
