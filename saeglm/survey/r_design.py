"""Reads the designs of R's survey package."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeglm.errors import InputError, InputTypeError
from saeglm.io import as_frame
from saeglm.io.r_session import RCode, fields, interface
from saeglm.survey.calibration import Calibrated, Regression
from saeglm.survey.design import SurveyDesign, reweighted, sampling_of
from saeglm.survey.replicates import stages_of

_READER = RCode(Path(__file__).with_suffix(".R"))
_OBSTACLES = {
    "two-phase": "is a two-phase design. Compute its direct estimates in R",
    "database": "keeps its data in a database. Build it from a data frame",
    "imputed": "holds multiple imputations. Pass one of its $designs at a time",
    "calibrated": "was calibrated with stage= or sparse=. Calibrate it without them",
    "pps": "was drawn with unequal probabilities without replacement (pps=). Leave out pps= and "
    "fpc= for the with-replacement variance",
    "old": "is of the kind that survey made before version 2.9. Convert it with as.svydesign2()",
    "subset": "is a subset of a larger design. Pass the whole design, and use its subset() or by=",
    "later strata": "is stratified below the first stage. Keep only the first stage's strata",
}
_TYPES = {"JK1": "jk1", "JKn": "jkn", "JK2": "jkn", "BRR": "brr", "Fay": "fay", "ACS": "sdr"}
_TYPES |= dict.fromkeys(("bootstrap", "subbootstrap", "mrbbootstrap"), "bootstrap")
_TYPES["successive-difference"] = "sdr"
_DESIGNS = {"survey.design", "svyrep.design", "svyimputationList"}


def unwrap_r(data: Any) -> Any:
    """An rpy2 object as a frame or a `SurveyDesign`, and anything else as it is."""
    return read_r_object(data) if type(data).__module__.startswith("rpy2") else data


def read_r_object(value: Any) -> pd.DataFrame | SurveyDesign:
    """An rpy2 ``data.frame`` or ``survey.design`` as ours. Anything else is an error."""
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


def _design(design: Any) -> SurveyDesign:
    obstacle, _ = _READER.call("design_obstacle", design=design)
    if obstacle is not None:
        raise InputError(
            f"A SurveyDesign cannot represent this R design, which {_OBSTACLES[obstacle[0]]}."
        )
    if "svyrep.design" in design.rclass:
        return _with_replicates(fields(_READER.call("plain_replicates", design=design)[0]))
    steps = fields(_READER.call("regressions", design=design)[0])
    plain = fields(_READER.call("plain_design", design=design)[0])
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
    # A calibrated design needs all its rows, also those that subset() has given a weight of zero.
    weight, is_calibrated = np.array(plain["weight"]), len(steps["order"]) > 0
    ours = SurveyDesign(
        data,
        weights=_add_column(data, "design weight", 1.0 if is_calibrated else weight),
        strata=units[0] if strata else None,
        cluster=units[len(strata) :] or None,
        fpc=corrections or None,
        single_cluster=plain["single_cluster"][0],
    )
    return _calibrated(ours, weight, steps) if is_calibrated else ours


def _with_replicates(plain: dict[str, Any]) -> SurveyDesign:
    data = as_frame(plain["variables"])
    table = pd.DataFrame(np.reshape(plain["table"], (-1, len(data))).T, data.index)
    prefix = "replicate "
    while any(str(name).startswith(prefix) for name in data.columns):
        prefix += "_"
    table.columns = [f"{prefix}{number + 1}" for number in table.columns]
    weights = _add_column(data, "design weight", np.array(plain["weight"]))
    joined = pd.concat([data, table], axis=1)
    joined.attrs = data.attrs
    return SurveyDesign(
        joined,
        weights=weights,
        replicates=table.columns,
        replicate_type=_TYPES.get(plain["type"][0], "other"),
        scale=plain["scale"][0],
        rscales=np.array(plain["rscales"]),
        mse=plain["mse"][0],
    )


def _calibrated(design: SurveyDesign, weight: np.ndarray, steps: dict[str, Any]) -> SurveyDesign:
    rows, regressions = np.arange(len(weight)), []
    for step in map(fields, steps["regressions"]):
        if "x" in step:
            x, cell = sparse.csr_array(np.reshape(step["x"], (-1, len(rows))).T), rows
        else:
            x, cell = sparse.eye_array(max(step["cell"]), format="csr"), np.array(step["cell"]) - 1
        ratio = np.nan_to_num(np.array(step["ratio"]), posinf=0)
        regressions.append(Regression(x, cell, np.array(step["weight"]), ratio))
    whole, order = sampling_of(design), tuple(number - 1 for number in steps["order"])
    own: dict[str, Any] = {"weight": weight, "calibration": "R", "whole": whole, "rows": rows}
    sampling = Calibrated(
        **stages_of(whole) | own, regressions=tuple(regressions), order=order, names=[]
    )
    del design.data[design.weights]
    design = reweighted(design, sampling)
    return design if weight.all() else design.subset(weight != 0)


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
