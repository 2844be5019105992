"""Gives donors the area-level covariates of the area that they are copied into. Private."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from saeglm.errors import DataWarning, warn
from saeglm.formula.design import Design
from saeglm.population.area_rows import AreaRows
from saeglm.population.linking import Layout
from saeglm.tables.columns import factorize

_PROBES, _NEGLIGIBLE = (16, 128, 1024), 1e-7
# Two tables agree on a covariate if they differ by no more than rounding would, in its sd.
_AGREEMENT = 0.1


@dataclass(frozen=True, eq=False)
class DonorCovariates:
    """The design's columns, and then the offset, of n rows in each of A areas.

    Row i has ``own[a] + loading[a] @ rows[:, i]`` in area a. K is 1 unless an area's covariates
    interact with a person's.

    Attributes
    ----------
    rows : (K, n, p + 1) float
    loading : (A, K) float
    own : (A, p + 1) float
    alike : (n, p + 1) float
        The rows, if all were in one area.
    """

    rows: np.ndarray
    loading: np.ndarray
    own: np.ndarray
    alike: np.ndarray

    @classmethod
    def of(cls, design: Design, table: pd.DataFrame) -> DonorCovariates:
        """For the areas whose covariates are the columns of `table`."""
        fitted = np.column_stack([design.problem.x, design.problem.offset])
        if not len(table.columns) or not len(table):
            own = np.zeros((len(table), fitted.shape[1]))
            return cls(fitted[None], np.ones((len(table), 1)), own, fitted)
        kinds = table.groupby(list(table), sort=False, observed=True, dropna=False).ngroup()
        _, first, kind = np.unique(kinds, return_index=True, return_inverse=True)
        everyone = np.arange(len(fitted))

        # A few rows that span the design show which areas' rows are combinations of others'.
        spanning = linalg.qr(fitted.T, mode="r", pivoting=True)[1][: fitted.shape[1]]
        for count in _PROBES:
            probes = np.append(spanning, np.linspace(0, len(fitted) - 1, count).astype(int))
            pairs = np.tile(probes, len(first)), table.iloc[first.repeat(len(probes))]
            tried = _encode(design, *pairs).reshape(len(first), len(probes), -1)
            own, contrasts = tried[:, 0], (tried - tried[:, :1]).reshape(len(first), -1).T
            triangle, order = linalg.qr(contrasts, mode="r", pivoting=True)
            lengths = np.abs(np.diag(triangle))
            anchors = order[: max(1, (lengths > _NEGLIGIBLE * max(lengths[0], 1)).sum())]
            if len(anchors) <= count / 8:  # Otherwise more rows might show more kinds of area.
                break
        loading = np.linalg.lstsq(contrasts[:, anchors], contrasts, rcond=None)[0].T
        rows = [_encode(design, everyone, table.iloc[0 * everyone + first[a]]) for a in anchors]
        one_area = design.data[list(table)].iloc[design.order[0 * everyone]]
        alike = _encode(design, everyone, one_area)
        return cls(np.array(rows) - own[anchors, None], loading[kind], own[kind], alike)


def constant_columns(layout: Layout, level: int) -> list[str]:
    """The covariates that the survey shows to be the same throughout each group of a level."""
    design = layout.design
    for groups in layout.survey_groups[level::-1]:
        if (same := np.diff(groups) == 0).any():
            codes = {name: factorize(design.data[name])[0] for name in design.covariate_columns}
            return [k for k, code in codes.items() if not np.diff(code[design.order])[same].any()]
    return []


def area_covariates(areas: AreaRows) -> pd.DataFrame:
    """The table's columns that are covariates of whole areas, and agree with the survey's."""
    design, names = areas.layout.design, []
    listed, first = np.unique(areas.area, return_index=True)
    listed, first = listed[listed >= 0], first[listed >= 0]
    fitted = np.column_stack([design.problem.x[first], design.problem.offset[first]])
    for name in constant_columns(areas.layout, areas.layout.depth - 1):
        if name not in areas.frame.columns:
            continue
        gaps = _encode(design, first, areas.frame[[name]].iloc[listed]) - fitted
        if (gaps**2).sum() <= _AGREEMENT**2 * len(first):
            names.append(name)
            continue
        warn(
            f"The table of sizes gives the surveyed areas other values of {name!r} than the survey "
            "does, so that column is not used, and the intervals are wider. Give both tables the "
            "same values, in the same units.",
            DataWarning,
        )
    return areas.frame[names]


def _encode(design: Design, rows: np.ndarray, values: pd.DataFrame) -> np.ndarray:
    """Fitted rows, with the columns of `values` in place of their own."""
    frame = design.data[list(design.population_columns)].iloc[design.order[rows]]
    frame = frame.reset_index(drop=True).assign(**values.reset_index(drop=True))
    encoded = design.encode(frame, "the table of sizes")
    return np.column_stack([encoded.x, encoded.offset])
