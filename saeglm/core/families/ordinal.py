"""Ordered categories: the log odds of a category or a lower one are its cut less the predictor."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.curves import Chance
from saeglm.core.families.shaped import Shaped
from saeglm.core.priors import FlatSD, Parameter


@dataclass(frozen=True)
class Ordinal(Shaped):
    """`y` is a category's position. `counts` are those of the `categories` in the survey.

    Internally there is an intercept, and the parameters are the gaps between the cuts. Those are
    placed so that widening a gap hardly moves the best intercept, which lets the chains mix.
    """

    categories: tuple[str, ...] = ()
    counts: tuple[float, ...] = ()
    name, kernel = "ordinal", 8
    curves: ClassVar = {"logit": Chance(0, "successes", spacing=1.3, takes_odds=True)}

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return tuple(Parameter(each, FlatSD(), "gap") for each in self.categories[1:-1])

    @property
    def fixed(self) -> np.ndarray:
        """The share of each gap that lies below zero."""
        counts, below = np.array(self.counts), self._below
        information = (counts[1:] + counts[:-1]) * below * (1 - below)
        return 1 - information.cumsum()[:-1] / information.sum()

    def cuts(self, theta: np.ndarray) -> np.ndarray:
        """(..., categories - 1): the cuts, on the scale of a predictor that has its intercept."""
        return np.insert(theta.cumsum(axis=-1), 0, 0, axis=-1) - (theta @ self.fixed)[..., None]

    def tally(
        self, y: np.ndarray, trials: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.counts)), np.bincount(y.astype(int), weight, len(self.counts))

    def guess(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.diff(special.logit(self._below))

    def reported(self, point: np.ndarray) -> np.ndarray:
        return np.abs(point)

    def working(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def edge(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.where(y <= 0, -1.0, y >= trials * (len(self.counts) - 1))

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        level = self.cuts(self.guess(y, trials))[0] - special.logit(self._below[0])
        return level + offset - offset.mean()

    def chances(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(..., categories): the probability of each."""
        return np.diff(special.expit(self.cuts(theta) - eta[..., None]), prepend=0, append=1)

    def variance(self, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
        chances, position = self.chances(special.logit(mean), theta), np.arange(len(self.counts))
        return chances @ position**2 - (chances @ position) ** 2

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.zeros_like(y)

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        own = self.chances(eta, theta)[np.arange(len(y)), y.astype(int)]
        return -2 * np.log(np.maximum(own, np.finfo(float).tiny))

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        return (rng.logistic(eta)[..., None] > self.cuts(theta)).sum(axis=-1).astype(float)

    @property
    def _below(self) -> np.ndarray:
        return np.cumsum(self.counts[:-1]) / np.sum(self.counts)
