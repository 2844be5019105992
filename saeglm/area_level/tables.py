"""Brings the direct estimates and the areas' covariates into one table. Private."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.areas import AreaEstimates
from saeglm.design import CodeMatcher, require_columns
from saeglm.design.columns import column_name
from saeglm.design.keys import key_index, number_keys
from saeglm.errors import InputError, check_choice, listing
from saeglm.io import as_frame

_OWN_SE, _OWN_N = "direct se", "direct n"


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

    def __post_init__(self) -> None:
        if self.target is not None:
            check_choice("target", self.target, ("mean", "total"))
        for argument in ("vardir", "se", "sample_size", "population_size"):
            if getattr(self, argument) is not None:
                column_name(argument, getattr(self, argument))

    @property
    def from_survey(self) -> list[str]:
        """The columns that an area with no sample lacks."""
        names = (self.response, self.vardir, self.se, self.sample_size)
        return [name for name in names if name is not None]

    @property
    def names(self) -> list[str]:
        """All of them."""
        size = [] if self.population_size is None else [self.population_size]
        return [*self.area, *self.from_survey, *size]


def area_table(data: Any, covariates: Any, columns: Columns) -> tuple[pd.DataFrame, Columns]:
    """A row for each area, with every one of `columns` as a column; and those columns."""
    if isinstance(data, AreaEstimates):
        data, columns = _from_direct(data, columns)
    if (columns.vardir is None) == (columns.se is None):
        raise InputError(
            "Name the direct estimates' sampling variances with vardir=, or their standard errors "
            "with se=; one of the two, not both."
        )
    frame = as_frame(data)
    if not columns.area:
        frame, columns = _areas_from_index(frame, columns, is_joined=covariates is not None)
    frame = _with_keys(frame, columns.area, "the data")
    if covariates is not None:
        others = _with_keys(as_frame(covariates, "covariates"), columns.area, "covariates")
        frame = _join(frame, others, columns)
    require_columns(frame, columns.names)
    return frame, columns


def _from_direct(estimates: AreaEstimates, columns: Columns) -> tuple[pd.DataFrame, Columns]:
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
    if columns.response not in (outcome, "estimate"):
        raise InputError(
            f"These are direct estimates of {outcome!r}, not of {columns.response!r}. Put "
            f"{outcome!r} or 'estimate' on the formula's left."
        )
    names = {"estimate": columns.response, "se": _OWN_SE, "n": _OWN_N}
    frame = estimates.to_frame()[list(names)].rename(columns=names)
    columns = replace(columns, se=_OWN_SE, sample_size=_OWN_N, target=estimates.target)
    return frame, replace(columns, is_proportion=estimates._bounds == (0, 1))


def _areas_from_index(
    frame: pd.DataFrame, columns: Columns, is_joined: bool
) -> tuple[pd.DataFrame, Columns]:
    if all(isinstance(name, str) for name in frame.index.names):
        return frame, replace(columns, area=tuple(frame.index.names))
    if is_joined or "area" in frame.columns or frame.index.nlevels > 1:
        raise InputError("Name the column that identifies the areas, with area=.")
    return frame.rename_axis("area"), replace(columns, area=("area",))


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
