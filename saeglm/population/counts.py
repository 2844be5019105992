"""Judges whether a population's counts can be what they are said to be. Private."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.population.sources import name_rows

# Published shares are rounded, so an area's add up only roughly.
_ROUNDING_IN_AN_AREA, _ROUNDING_IN_ALL = 0.02, 0.005
_PLAUSIBLE = 0.05


def refuse_shares(column: str, total: float, *by_area: np.ndarray) -> None:
    """Refuse fractional counts whose total, or whose sum in every area, is 1 or 100."""
    for whole in 1, 100:
        in_areas = any(
            (sums > 0).sum() > 1 and np.allclose(sums[sums > 0], whole, _ROUNDING_IN_AN_AREA)
            for sums in by_area
        )
        if in_areas or np.isclose(total, whole, _ROUNDING_IN_ALL):
            raise InputError(
                f"Column {column!r} adds up to {whole}{' in every area' if in_areas else ''}, so "
                "it holds shares and not counts. Sizes, totals and intervals need the number of "
                "people: multiply the shares by the size of the population that they divide."
            )


def refuse_shortfall(
    subject: str, keys: pd.DataFrame, sizes: np.ndarray, surveyed: np.ndarray, remedy: str = ""
) -> None:
    """Refuse areas that are smaller than their samples."""
    if len(short := np.flatnonzero(sizes < (1 - 1e-9) * surveyed)):
        raise InputError(
            f"{subject} is below the survey's own count at {name_rows(keys.iloc[short])}: the "
            f"first has {sizes[short[0]]:g}, and the survey {surveyed[short[0]]:g}. An area's "
            f"size must include its sample.{remedy}"
        )


def refuse_small_census(
    keys: pd.DataFrame, people: np.ndarray, surveyed: np.ndarray, has_bulk: bool
) -> None:
    """Refuse a census that cannot hold the sample, in the areas where it has anybody.

    Trials and exposure vary from year to year, so a census that has them is judged as a whole.
    """
    surveyed = surveyed * (people > 0)
    if not has_bulk or people.sum() < surveyed.sum():
        remedy = (
            " If the table is meant to be smaller, as a subgroup or another year is, pass "
            "Census(data, includes_sample=None)."
        )
        refuse_shortfall("The census", keys, people, surveyed, remedy)


def may_be_complete(sample: np.ndarray, rest_per_respondent: np.ndarray) -> np.ndarray:
    """Whether groups with these sample sizes could have nobody else, to judge by other groups.

    Each other group's ratio of unsurveyed to surveyed people gives an expected remainder. A
    geometric count, which assumes nothing but that mean, gives the chance that there is none.
    """
    if not len(rest_per_respondent):
        return np.ones(len(sample), dtype=bool)
    ratios = np.quantile(rest_per_respondent, (np.arange(50) + 0.5) / 50)
    return (1 / (1 + np.outer(sample, ratios))).mean(axis=1) >= _PLAUSIBLE
