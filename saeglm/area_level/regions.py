"""Adds the areas' estimates up to regions, with the covariance of their errors. Private.

Shapes use R for regions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from saeglm.area_level.inputs import Areas
from saeglm.area_level.prediction import Predictor
from saeglm.errors import InputError, listing
from saeglm.estimates.align import align
from saeglm.estimates.benchmarking import ADDITIVE
from saeglm.tables.columns import numeric_column, require_columns
from saeglm.tables.keys import key_index, number_keys

_VALUES_AT_ONCE = 40_000_000


@dataclass(frozen=True, eq=False)
class Regions:
    """Sums of areas: `members` (R, m) holds ones, and `sums` what each area is multiplied by."""

    areas: Areas
    index: pd.Index
    members: sparse.csr_array
    sums: sparse.csr_array

    def draws(self, predictor: Predictor, count: int, seed: int) -> np.ndarray:
        """(R, D). Those of all the areas are never in memory together."""
        rng, step = np.random.default_rng(seed), max(_VALUES_AT_ONCE // len(self.areas.x), 1)
        runs = (range(count)[first : first + step] for first in range(0, count, step))
        with np.errstate(over="ignore"):
            back = self.areas.transform.back
            return np.hstack([self.sums @ back(predictor.draws(rng, run)) for run in runs])

    def from_mse(
        self, figures: np.ndarray, predictor: Predictor, draws: np.ndarray, alpha: float
    ) -> np.ndarray:
        """The `FIGURES`, from the areas' EBLUPs. The `draws` are given their mean and variance.

        After a transform, the areas' errors are taken to be correlated as on the model's scale.
        """
        slope = figures[1] / np.sqrt(predictor.mean_squared_error())
        se = np.sqrt(predictor.mean_squared_error(self.sums @ sparse.diags_array(slope)))
        estimate, transform = self.sums @ figures[0], self.areas.transform
        levels = np.array([alpha / 2, 1 - alpha / 2, 0.5])
        draws -= draws.mean(axis=1, keepdims=True)
        spread = draws.std(axis=1)
        draws *= (se / np.where(spread > 0, spread, 1))[:, None]
        draws += estimate[:, None]
        if transform.name is None:
            quantiles = estimate + special.ndtri(levels)[:, None] * se
        else:
            ends = np.outer(transform.back(np.array([-np.inf, np.inf])), self.sums.sum(axis=1))
            draws.clip(*ends[..., None], out=draws)
            quantiles = np.quantile(draws, levels, axis=1)
        return np.vstack([estimate, se, quantiles, np.zeros(len(se))])

    def from_draws(self, figures: np.ndarray, draws: np.ndarray, alpha: float) -> np.ndarray:
        """The posterior `FIGURES`, from those of the areas."""
        levels = [alpha / 2, 1 - alpha / 2, 0.5, *special.ndtr([-1.0, 1.0])]
        lower, upper, median, below, above = np.quantile(draws, levels, axis=1)
        unstable = self.sums @ figures[-1] > 0
        estimate = np.where(unstable, median, self.sums @ figures[0])
        with np.errstate(over="ignore", invalid="ignore"):
            se = np.where(unstable, (above - below) / 2, draws.std(axis=1))
        return np.vstack([estimate, se, lower, upper, median, unstable])

    def reported(self) -> pd.DataFrame:
        """The sizes of the sample and of the population, and whether there is a sample."""
        areas = self.areas.reported
        sizes = {
            name: self.members @ areas[name].to_numpy() for name in ("n", "N") if name in areas
        }
        return pd.DataFrame(sizes | {"sampled": self.members @ self.areas.sampled > 0})


def read_regions(areas: Areas, by: Sequence[str], weights: Any) -> Regions:
    """The regions that the columns `by` of the areas' table form."""
    if (key := areas.columns.indicator or "mean") not in ADDITIVE:
        raise InputError(
            f"A region's {key} is not an average of its areas', so by= cannot give it. Fit the "
            "regions' own direct estimates."
        )
    data = areas.model.data
    require_columns(data, by, "the table of areas")
    region, first = number_keys(data, by)
    index = key_index(data[list(by)].iloc[first])
    weight = _weights(areas, weights)
    if areas.columns.target != "total":
        total = np.bincount(region, weight)
        if (total == 0).any():
            raise InputError(
                f"The weights are all zero in {listing(index[total == 0])}, so there is no mean. "
                "Give an area there a positive weight."
            )
        weight = weight / total[region]
    members, sums = (
        sparse.csr_array((values, (region, areas.rank))) for values in (0 * region + 1, weight)
    )
    sums.eliminate_zeros()
    return Regions(areas, index, members, sums)


def _weights(areas: Areas, weights: Any) -> np.ndarray:
    """In the user's order."""
    if areas.columns.target == "total":
        if weights is not None:
            raise InputError("These estimates are totals, which are summed. Leave out weights=.")
        return np.ones(len(areas.x))
    if weights is None and (weights := areas.columns.population_size) is None:
        raise InputError(
            "A region's mean weights its areas by their sizes. Name their column with weights=, or "
            "fit with population_size=. If the direct estimates are totals, fit with "
            "target='total'."
        )
    if isinstance(weights, str):
        require_columns(areas.model.data, [weights], "the table of areas")
        values = numeric_column(areas.model.data[weights])
    else:
        values = align(weights, areas.index, "weights")
    if (values < 0).any():
        raise InputError(f"The weights are negative in {listing(areas.index[values < 0])}.")
    return values
