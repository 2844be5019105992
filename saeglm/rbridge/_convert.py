"""R's data frames and survey designs into Python, and our tables into R."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, InputTypeError
from saeglm.io import as_frame
from saeglm.rbridge._session import call, fields, interface
from saeglm.results.base import Results
from saeglm.survey import SurveyDesign

_OBSTACLES = {
    "replicate": "has replicate weights. Pass the svydesign() with its strata and clusters",
    "two-phase": "is a two-phase design. Compute its direct estimates in R",
    "database": "keeps its data in a database. Build it from a data frame",
    "imputed": "holds multiple imputations. Pass one of its $designs at a time",
    "calibrated": "is calibrated, raked or post-stratified. To ignore what that gains in "
    "precision, build a new svydesign() with weights(design) as its weights",
    "pps": "was drawn with unequal probabilities without replacement (pps=). Leave out pps= and "
    "fpc= for the with-replacement variance",
    "old": "is of the kind that survey made before version 2.9. Convert it with as.svydesign2()",
    "subset": "is a subset of a larger design. Pass the whole design, and choose domains with by=",
    "later strata": "is stratified below the first stage. Keep only the first stage's strata",
}
_DESIGNS = {"survey.design", "svyrep.design", "svyimputationList"}
_INT32 = np.iinfo(np.int32).max


def from_r(value: Any) -> pd.DataFrame | SurveyDesign:
    """An rpy2 ``data.frame`` as a pandas frame, or a ``survey.design`` as a `SurveyDesign`.

    `sae_glmm`, `direct`, `fay_herriot` and `Census` do this by themselves. Factors keep the order
    of their levels, and so their reference level. A design takes its policy for a stratum with
    one cluster from R's option ``survey.lonely.psu``.

    Raises
    ------
    InputError
        For a design that `SurveyDesign` cannot represent, such as a calibrated one.
    """
    is_r = isinstance(value, interface().Sexp)
    classes = list(value.rclass) if is_r else [type(value).__name__]
    if is_r and "data.frame" in classes:
        return as_frame(value)
    if is_r and _DESIGNS.intersection(classes):
        return _design(value)
    raise InputTypeError(
        f"An R data.frame or survey.design is needed, not {classes[0]!r}. In R, as.data.frame() "
        "makes a data.frame."
    )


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
    frame, _ = call(
        "r_frame",
        names=np.array([str(name) for name in value.columns], dtype=object),
        columns=[_plain_column(column) for _, column in value.items()],
    )
    return importlib.import_module("rpy2.robjects").DataFrame(frame)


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


def _design(design: Any) -> SurveyDesign:
    obstacle, _ = call("design_obstacle", design=design)
    if obstacle is not None:
        raise InputError(
            f"A SurveyDesign cannot represent this R design, which {_OBSTACLES[obstacle[0]]}."
        )
    plain = fields(call("plain_design", design=design)[0])
    data, clusters = as_frame(plain["variables"]), as_frame(plain["cluster"])
    if clusters.shape[1] == 1 and clusters.iloc[:, 0].is_unique:
        clusters = clusters.iloc[:, :0]  # ids = ~1
    strata = [] if plain["strata"] is None else list(as_frame(plain["strata"]).items())
    units: list[str] = []
    for name, codes in [*strata, *clusters.items()]:
        units.append(_unit_column(data, units, name, codes))
    fractions = [np.array(stage) for stage in plain["fraction"] or ()]
    # An infinite population gives a fraction of zero, which fpc= refuses as a likely mistake.
    corrections = [
        _add_column(data, f"fraction {stage}", np.maximum(fraction, np.finfo(float).tiny))
        for stage, fraction in enumerate(fractions, 1)
    ]
    return SurveyDesign(
        data,
        weights=_add_column(data, "design weight", np.array(plain["weight"])),
        strata=units[0] if strata else None,
        cluster=units[len(strata) :] or None,
        fpc=corrections or None,
        single_cluster=plain["single_cluster"][0],
    )


def _unit_column(data: pd.DataFrame, parents: list[str], name: str, codes: pd.Series) -> str:
    """The data's own column for a stage's units if it still marks them, or else a new one."""

    def units(column: pd.Series) -> np.ndarray:
        keys = [pd.factorize(key)[0] for key in (*(data[parent] for parent in parents), column)]
        return data.groupby(keys, sort=False).ngroup().to_numpy()

    if name in data and name not in parents and np.array_equal(units(data[name]), units(codes)):
        return name
    return _add_column(data, f"design {name}", codes.array)


def _add_column(data: pd.DataFrame, name: str, values: Any) -> str:
    while name in data:
        name += "_"
    data[name] = values
    return name
