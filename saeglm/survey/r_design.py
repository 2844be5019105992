"""Reads the designs of R's survey package."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, InputTypeError
from saeglm.io import as_frame
from saeglm.io.r_session import RCode, fields, interface
from saeglm.survey.design import SurveyDesign

_READER = RCode(Path(__file__).with_suffix(".R"))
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
