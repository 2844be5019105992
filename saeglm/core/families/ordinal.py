"""Ordered categories: the log odds of a category or a lower one are its cut less the predictor."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.families.binomial import Binomial
from saeglm.core.families.categorical import Categorical
from saeglm.core.families.shaped import Shaped
from saeglm.core.priors import FlatSD, Parameter

# The chance of a category that is neither the first nor the last.
BAND = replace(Binomial.curves["logit"], kernel=-1)


@dataclass(frozen=True)
class Ordinal(Categorical, Shaped):
    """The engine's `y` is a category's position. `scoring` and `deviance` take `Problem.counts`.

    Internally there is an intercept, and the parameters are the gaps between the cuts. Those are
    placed so that widening a gap hardly moves the best intercept, which lets the chains mix.
    """

    name, kernel, is_ordered = "ordinal", 8, True
    curves: ClassVar = {"logit": Binomial.curves["logit"]}

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return tuple(Parameter(str(each), FlatSD(), "gap") for each in self.categories[1:-1])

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

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        level = self.cuts(self.guess(y, trials))[0] - special.logit(self._below[0])
        return level + offset - offset.mean()

    def chances(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.diff(special.expit(self.cuts(theta) - eta[..., None]), prepend=0, append=1)

    def scoring(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        chances = self.chances(eta, theta)
        scores = 2 * chances.cumsum(axis=1) - chances - 1
        return trials * (chances * scores**2).sum(axis=1), (y * scores).sum(axis=1)

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.zeros_like(y)

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        return -2 * (y * np.log(self.chances(eta, theta).clip(np.finfo(float).tiny))).sum(axis=1)

    @property
    def _below(self) -> np.ndarray:
        return np.cumsum(self.counts[:-1]) / np.sum(self.counts)
