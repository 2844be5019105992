"""Finds how many people a respondent stands for within a group, such as a cluster. Private."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from saeglm.errors import DataWarning, warn
from saeglm.formula.weights import UNIT
from saeglm.population.area_rows import AreaRows
from saeglm.population.hidden import HOUSEHOLD, least_usual_size
from saeglm.tables.columns import numeric_column

# Between these factors the weights show that households, or larger groups, were subsampled. Beyond
# the second they are on some other scale than the population's.
_OF_HOUSEHOLDS, _OF_CLUSTERS = (1.5, 10.0), (1.2, 1000.0)
_REMEDY = (
    "Give the average number of people in one, with AreaSizes(data, groups=..., group_size=...)."
)


def expansion(areas: AreaRows, numbers: np.ndarray) -> np.ndarray | None:
    """(n,): each fitted row's weight within its group, if the areas have these `numbers` of groups.

    None if the surveyed groups are to count as complete.
    """
    layout, design = areas.layout, areas.layout.design
    least, name = least_usual_size(layout, -1), layout.area.names[-1]
    low, high = _OF_HOUSEHOLDS if least <= HOUSEHOLD else _OF_CLUSTERS
    weights, factors, is_rough = design.options["survey_weights"], None, False
    if isinstance(weights, Mapping) and UNIT in weights:
        factors = numeric_column(design.data[weights[UNIT]])[design.order]
    elif design.survey_weight is not None and not isinstance(weights, Mapping):
        factors, is_rough = _from_final(areas, numbers, design.survey_weight, least > HOUSEHOLD)

    if factors is not None and low < factors.mean() < high:
        if is_rough:
            warn(
                f"The weights show that about one in {factors.mean():.3g} of a {name!r} group's "
                "people was surveyed, but not how the groups' sizes differ between areas. An "
                f"area's N and total are therefore rough. {_REMEDY}",
                DataWarning,
            )
        return factors.clip(1)
    if least >= 2 * HOUSEHOLD and (factors is None or not 1 / low <= factors.mean() <= low):
        warn(
            f"The surveyed {name!r} groups count as complete, but with {least:.0f} or more "
            "respondents each they look like samples from larger groups. If they are, N, totals "
            f"and errors are too small. {_REMEDY}",
            DataWarning,
        )
    return None


def _from_final(
    areas: AreaRows, numbers: np.ndarray, weight: np.ndarray, are_clusters: bool
) -> tuple[np.ndarray, bool]:
    """What is left of the final weights once groups have theirs, and whether that is rough.

    A group's weight is its area's number of groups over its sample of them, if the areas are
    strata. Otherwise only the sum over all areas is known.
    """
    groups = areas.layout.survey_groups
    rows = np.bincount(groups[-1])[groups[-1]]
    _, first, area = np.unique(groups[-2], return_index=True, return_inverse=True)
    weighted, surveyed = np.bincount(area, weight / rows), np.bincount(area, 1 / rows)
    row = areas.area[first]
    is_listed = row >= 0 if (row >= 0).any() else np.isin(groups[0, first], areas.places.group[0])
    factor = np.full(len(first), weighted[is_listed].sum() / max(numbers.sum(), 1))
    are_strata = are_clusters and (row >= 0).sum() == (numbers > 0).sum()
    if are_strata:
        # An area's number of surveyed groups, if left to chance, would pass into its own factor.
        own, taken = weighted[is_listed] / numbers[row[is_listed]], surveyed[is_listed]
        are_strata = min(np.log(own).var(), np.log(taken).var()) < 0.25 * np.mean(1 / taken)
        factor[is_listed] = own if are_strata else factor[is_listed]
    return weight * (factor * surveyed / weighted)[area], are_clusters and not are_strata
