"""What the families of an outcome with several categories share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from saeglm.core.families.base import Family


@dataclass(frozen=True)
class Categorical(Family):
    """`counts` are those of the `categories` in the survey. Each row's are `Problem.counts`."""

    categories: tuple[Any, ...] = ()  # type: ignore[misc]
    counts: tuple[float, ...] = ()
    size, telling = "trials", " with more than one category"
    is_ordered: ClassVar[bool] = False

    @abstractmethod
    def chances(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(n, categories): the probability of each."""

    def edge(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.where(y <= 0, -1.0, y >= trials * (len(self.counts) - 1))

    def variance(self, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """That of a binary trial that says as much about a predictor as a typical one does here."""
        return np.full(mean.shape, 1 - np.sum((self.counts / np.sum(self.counts)) ** 3)) / 3

    def log_density(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """`y` has the counts of all the categories."""
        ways = special.gammaln(trials + 1) - special.gammaln(y + 1).sum(axis=-1)
        return ways + (y * np.log(self.chances(eta, theta).clip(1e-300))).sum(axis=-1)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """(n, categories): counts."""
        return rng.multinomial(trials.astype(np.int64), self.chances(eta, theta)).astype(float)
