"""Counts of events, perhaps over an exposure."""

from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.curves import Exponential
from saeglm.core.families.base import Family


class Poisson(Family):
    name, size, telling = "poisson", "exposure", " with a count above zero"
    wider = "negative-binomial"
    curves: ClassVar = {"log": Exponential(3, "count")}

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        log_expected = offset + np.log(y.sum() + 0.5) - special.logsumexp(offset)
        return np.log((y + np.exp(np.maximum(log_expected, -700))) / 2)

    def variance(self, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return mean

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -special.gammaln(y + 1)

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        return 2 * special.kl_div(y, trials * np.maximum(self.mean(eta), np.finfo(float).tiny))

    def log_density(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        return self.log_constant(y, trials) + y * eta - np.exp(eta)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        # NumPy refuses a Poisson mean beyond the range of int64.
        return rng.poisson(np.exp(np.minimum(eta, 43.0))).astype(float)
