"""Brings the direct estimates and the areas' covariates into one table. Private."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, check_choice, listing
from saeglm.estimates.sets import EstimateSet
from saeglm.estimates.table import AreaEstimates, are_proportions
from saeglm.io import as_frame
from saeglm.survey.direct_estimates import DirectEstimates, sample_of
from saeglm.tables.codes import CodeMatcher
from saeglm.tables.columns import column_name, require_columns
from saeglm.tables.keys import key_index, number_keys

_OWN_SE, _OWN_N, _OWN_FACTOR = "direct se", "direct n", "direct design factor"


@dataclass(frozen=True)
class Columns:
    """The columns that play a part outside the formula's right side, and what the first holds."""

    response: str
    area: tuple[str, ...]
    vardir: str | None
    se: str | None
    sample_size: str | None
    population_size: str | None
    target: str | None
    is_proportion: bool = False
    design_factor: str | None = None
    # How the variances are smoothed. A file of format 1 lacks it, and must keep its own curve.
    resists_outliers: bool = False
    # The key and the poverty line of direct estimates that are not means or totals.
    indicator: str | None = None
    line: str | None = None
    outcome: str | None = None  # What `direct` estimated, however the formula calls it.

    def __post_init__(self) -> None:
        if self.target is not None:
            check_choice("target", self.target, ("mean", "total"))
        for argument in ("vardir", "se", "sample_size", "population_size"):
            if getattr(self, argument) is not None:
                column_name(argument, getattr(self, argument))

    @property
    def from_survey(self) -> list[str]:
        """The columns that an area with no sample lacks."""
        names = (self.response, self.vardir, self.se, self.sample_size, self.design_factor)
        return [name for name in names if name is not None]

    @property
    def names(self) -> list[str]:
        """All of them."""
        size = [] if self.population_size is None else [self.population_size]
        return [*self.area, *self.from_survey, *size]


def area_table(
    formula: str, data: Any, covariates: Any, columns: Columns, transform: str | None
) -> tuple[pd.DataFrame, Columns]:
    """A row for each area, with every one of `columns` as a column; and those columns."""
    if isinstance(data, EstimateSet):
        raise InputError(f"fay_herriot takes one table. Index the set by one of {listing(data)}.")
    if isinstance(data, AreaEstimates):
        data, columns = _from_direct(data, columns, transform)
    if not (columns.vardir or columns.se) and columns.sample_size and columns.target != "total":
        columns = replace(columns, is_proportion=True)
    elif (columns.vardir is None) == (columns.se is None):
        raise InputError(
            "Name the direct estimates' sampling variances with vardir=, or their standard errors "
            "with se=; one of the two, not both. For proportions, sample_size= alone will do."
        )
    frame = as_frame(data)
    others = None if covariates is None else as_frame(covariates, "covariates")
    if not columns.area:
        frame, others = _name_indexes(formula, frame, others)
        columns = replace(columns, area=tuple(frame.index.names))
    frame = _with_keys(frame, columns.area, "the data")
    if others is not None:
        frame = _join(frame, _with_keys(others, columns.area, "covariates"), columns)
    require_columns(frame, columns.names)
    return frame, columns


def _from_direct(
    estimates: AreaEstimates, columns: Columns, transform: str | None
) -> tuple[pd.DataFrame, Columns]:
    if estimates.details.get("Method") != "direct":
        raise InputError(
            "These estimates come from a model, and fay_herriot needs direct ones. Pass the output "
            "of saeglm.direct."
        )
    if columns.vardir or columns.se or columns.sample_size or columns.target:
        raise InputError(
            "The output of direct carries its own errors, sample sizes and target. Leave out "
            "vardir=, se=, sample_size= and target=, or pass its .to_frame()."
        )
    outcome = estimates.details["Outcome"]
    if columns.response not in (outcome, "estimate", estimates.target):
        raise InputError(
            f"These are direct estimates of {outcome!r}, not of {columns.response!r}. Put "
            f"{outcome!r} or 'estimate' on the formula's left."
        )
    names = {"estimate": columns.response, "se": _OWN_SE, "n": _OWN_N}
    frame = estimates.to_frame()[list(names)].rename(columns=names)
    role = "target" if estimates.target in ("mean", "total") else "indicator"
    own: dict[str, Any] = {role: estimates.target, "line": estimates.details.get("Line")}
    columns = replace(columns, se=_OWN_SE, sample_size=_OWN_N, **own)
    if isinstance(estimates, DirectEstimates):
        # A total's error grows with the area's size, but that of its logarithm does not.
        grows = estimates.target == "total" and transform is None
        size = estimates.to_frame()["N"] if grows else 1
        frame[_OWN_FACTOR] = sample_of(estimates).design_factor * size**2
        columns = replace(columns, design_factor=_OWN_FACTOR)
    return frame, replace(columns, is_proportion=are_proportions(estimates), outcome=str(outcome))


def _name_indexes(
    formula: str, frame: pd.DataFrame, others: pd.DataFrame | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Both tables, with names for the areas' index that no covariate, such as ``area``, has."""
    if not all(isinstance(name, str) for name in frame.index.names):
        may_be_codes = (
            "area" in frame.columns
            and not re.search(r"\barea\b", formula)
            and (pd.to_numeric(frame["area"], errors="coerce").fillna(0) % 1 == 0).all()
        )
        if others is not None or may_be_codes or frame.index.nlevels > 1:
            raise InputError("Name the column that identifies the areas, with area=.")
        frame = frame.rename_axis("area")
    taken = {
        name: f"{name}_index"
        for table in ([frame] if others is None else [frame, others])
        for name in table.index.names
        if name in table.columns
        and table[name].tolist() != table.index.get_level_values(name).tolist()
    }
    return frame.rename_axis(index=taken), None if others is None else others.rename_axis(
        index=taken
    )


def _with_keys(frame: pd.DataFrame, area: tuple[str, ...], table: str) -> pd.DataFrame:
    """`frame` with the areas' codes among its columns, once it is clear that none is repeated."""
    in_index = [name for name in area if name not in frame.columns and name in frame.index.names]
    frame = (frame.reset_index(in_index) if in_index else frame).reset_index(drop=True)
    require_columns(frame, area, table)
    number, first = number_keys(frame, area)
    if first.size < len(frame):
        repeated = key_index(frame.iloc[first[np.bincount(number) > 1]][list(area)])
        raise InputError(
            f"There must be one row for each area in {table}, but {'/'.join(area)} repeats "
            f"{listing(repeated)}. If codes restart within a parent, name both: area=[parent, "
            "area]. For a row per person, use direct first, or sae_glmm."
        )
    return frame


def _join(direct: pd.DataFrame, covariates: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """The rows of `covariates`, with the direct estimates of those areas that have one."""
    require_columns(direct, columns.from_survey)
    matcher = CodeMatcher(direct[list(columns.area)], "the direct estimates", "covariates")
    found = matcher.match(covariates)[-1]
    matcher.finish("They have no covariates, so they are left out of the fit and the estimates.")
    own = direct.drop(
        columns=[c for c in covariates.columns if c not in columns.from_survey], errors="ignore"
    )
    rest = covariates.drop(columns=columns.from_survey, errors="ignore")
    return pd.concat([rest, own.reindex(found).reset_index(drop=True)], axis=1)
