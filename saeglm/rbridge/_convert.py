"""R's data frames and survey designs into Python, and our tables into R."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputTypeError
from saeglm.rbridge._code import BRIDGE
from saeglm.results.base import Results
from saeglm.survey.design import SurveyDesign
from saeglm.survey.r_design import read_r_object

_INT32 = np.iinfo(np.int32).max


def from_r(value: Any) -> pd.DataFrame | SurveyDesign:
    """An rpy2 ``data.frame`` as a pandas frame, or a design of survey as a `SurveyDesign`.

    `sae_glmm`, `direct`, `fay_herriot` and `Census` do this by themselves. Factors keep the order
    of their levels, and so their reference level. A design takes its policy for a stratum with
    one cluster from R's option ``survey.lonely.psu``.

    Raises
    ------
    InputError
        For a design that `SurveyDesign` cannot represent, such as a two-phase one.
    """
    return read_r_object(value)


def to_r(value: Any) -> Any:
    """A result as an rpy2 ``data.frame``, with its labels as the first columns.

    Parameters
    ----------
    value
        `AreaEstimates`, a comparison, or any pandas frame or series, such as ``fit.posterior``.
        A fit gives its coefficients with their standard errors and 95% intervals.
    """
    if isinstance(value, Results):
        lower, upper = value.conf_int().T.to_numpy()
        columns = {"estimate": value.params, "se": value.bse, "lower": lower, "upper": upper}
        value = pd.DataFrame(columns)
    elif isinstance(value, pd.Series):
        value = value.to_frame("value" if value.name is None else value.name)
    elif hasattr(value, "to_frame"):
        value = value.to_frame()
    if not isinstance(value, pd.DataFrame):
        raise InputTypeError(
            f"to_r takes a fit, area estimates or a pandas table, not {type(value).__name__}."
        )
    if value.index.names == [None] and not pd.api.types.is_integer_dtype(value.index):
        value = value.rename_axis("term")
    if value.index.names != [None]:
        value = value.reset_index(allow_duplicates=True)
    frame, _ = BRIDGE.call(
        "r_frame",
        names=np.array([str(name) for name in value.columns], dtype=object),
        columns=[_plain_column(column) for _, column in value.items()],
    )
    from rpy2 import robjects

    return robjects.DataFrame(frame)


def _plain_column(column: pd.Series) -> dict[str, Any]:
    plain = {"kind": "plain", "missing": column.isna().to_numpy()}
    if isinstance(column.dtype, pd.CategoricalDtype):
        return plain | {
            "kind": "factor",
            "values": column.cat.codes.to_numpy(np.int64) + 1,
            "levels": np.array([str(level) for level in column.cat.categories], dtype=object),
            "ordered": bool(column.cat.ordered),
        }
    column = column.infer_objects()
    if column.dtype.kind == "M":
        seconds = (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        return plain | {"kind": "time", "values": seconds.to_numpy(float)}
    if column.dtype.kind == "b":
        return plain | {"values": column.to_numpy(bool, na_value=False)}
    # R's integers have 32 bits and its doubles 53. Longer codes stay exact only as text.
    whole = column.dtype.kind in "iu"
    largest = max(map(abs, column.dropna().tolist()), default=0) if whole else 0
    if whole and largest <= _INT32:
        return plain | {"values": column.to_numpy(np.int64, na_value=0)}
    if column.dtype.kind == "f" or (whole and largest <= 2**53):
        return plain | {"values": column.to_numpy(float, na_value=np.nan)}
    return plain | {"values": np.array([str(value) for value in column], dtype=object)}
