"""From a fit's record to the areas' estimates, on the scale of the direct estimates. Private.

Shapes use m for areas, n for those with a direct estimate, and D for draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse, special

from saeglm.area_level.inputs import Areas
from saeglm.results.checks.outliers import Evidence

# The rows of the figures that each predictor returns. The last flags a mean that was replaced.
FIGURES = ("estimate", "se", "lower", "upper", "median", "unstable")


class Predictor(Protocol):
    """What a fit says of its areas, on the model's scale and in the order of `Areas`."""

    @property
    def fitted(self) -> np.ndarray:
        """(m,): the EBLUPs, or the posterior means."""

    @property
    def shrinkage(self) -> np.ndarray:
        """(m,): one less the weight of an area's own direct estimate, given the coefficients."""

    @property
    def standardised(self) -> np.ndarray:
        """(m,): each residual over its sd."""

    def random_effects(self) -> dict[str, pd.DataFrame]:
        """As the results give them."""

    def effects_at(self, frame: pd.DataFrame) -> np.ndarray:
        """What the effects that the fit knows add to each row of another table."""

    def mean_squared_error(self, sums: sparse.csr_array | None = None) -> np.ndarray:
        """For a point fit: that of each area, or of each row of `sums` times the areas."""

    def posterior(self, alpha: float, seed: int) -> np.ndarray:
        """For a Bayesian fit: the `FIGURES`, on the scale of the direct estimates."""

    def draws(self, rng: np.random.Generator, numbers: range) -> np.ndarray:
        """(m, D): joint draws, which for a Bayesian fit go with these draws of its parameters."""

    def replicates(self, rng: np.random.Generator, count: int) -> Iterator[np.ndarray]:
        """(2, n) for posterior draws: the standardised residuals of the data and of a replicate."""

    @property
    def evidence(self) -> list[Evidence]:
        """For leaving each area out: one or more readings of the direct estimates."""

    @property
    def may_have_outliers(self) -> bool:
        """A screen that spares a large fit the cost of leaving each area out."""

    @property
    def overdispersion(self) -> str | None:
        """What to say if the terms leave more than sampling error unexplained, or None."""


def from_mse(areas: Areas, eblup: np.ndarray, mse: np.ndarray, alpha: float) -> np.ndarray:
    """The `FIGURES` of an EBLUP, taken to be normal on the model's scale."""
    eblup = areas.transform.within_limits(eblup)
    estimate, variance = areas.transform.moments(eblup, mse)
    scores = special.ndtri([[alpha / 2], [1 - alpha / 2], [0.5]])
    quantiles = areas.transform.back(eblup + scores * np.sqrt(mse))
    return np.vstack([estimate, np.sqrt(variance), quantiles, np.zeros(eblup.size)])


def from_draws(areas: Areas, blocks: Iterable[np.ndarray], alpha: float) -> np.ndarray:
    """The posterior `FIGURES`, from the draws of one run of areas after another."""

    def block(draws: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):  # `figures` replaces what overflows
            values = areas.transform.back(draws)
            moments = values.mean(axis=1), values.var(axis=1)
        return figures(
            areas,
            moments,
            (draws.mean(axis=1), draws.var(axis=1)),
            lambda levels: np.quantile(draws, levels, axis=1),
            alpha,
        )

    return np.hstack([block(draws) for draws in blocks])


def figures(
    areas: Areas,
    moments: tuple[np.ndarray, np.ndarray],
    model_moments: tuple[np.ndarray, np.ndarray],
    model_quantiles: Callable[[list[float]], np.ndarray],
    alpha: float,
) -> np.ndarray:
    """The posterior `FIGURES`, from means and variances on both scales, and quantiles."""
    estimate, se = moments[0], np.sqrt(moments[1])
    lower, upper, median = areas.transform.back(model_quantiles([alpha / 2, 1 - alpha / 2, 0.5]))
    unstable = np.zeros(se.size, dtype=bool)
    if areas.transform.name == "log":
        # The variance's posterior has a polynomial tail, so exp(effect) has strictly no mean in an
        # unsampled area. That matters once the tail dwarfs a log-normal's of the same width.
        unstable = ~(se <= 2 * np.sqrt(areas.transform.moments(*model_moments)[1]))
    if unstable.any():
        below, above = np.exp(model_quantiles(list(special.ndtr([-1.0, 1.0]))))
        estimate = np.where(unstable, median, estimate)
        se = np.where(unstable, (above - below) / 2, se)
    return np.vstack([estimate, se, lower, upper, median, unstable])
