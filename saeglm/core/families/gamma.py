"""Positive amounts whose sd is in proportion to their mean: the variance is ``mean**2 / shape``."""

from typing import ClassVar

import numpy as np

from saeglm.core.curves import Exponential
from saeglm.core.families.shaped import Shaped
from saeglm.core.priors import Parameter, Shrinkage


class Gamma(Shaped):
    name, kernel = "gamma", 7
    curves: ClassVar = {"log": Exponential(3, "gamma")}
    parameters: ClassVar = (Parameter("", Shrinkage(), "shape"),)

    def tally(
        self, y: np.ndarray, trials: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.array([np.average(np.log(y), weights=weight)]), np.array([weight.sum()])

    def guess(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.array([min(0.8 * np.log(y).std(), 2.0)])

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        scale = np.exp(offset - offset.mean())
        return np.log((y + scale * np.mean(y / scale)) / 2)

    def variance(self, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return mean**2 / theta[..., 0]

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -np.log(y)

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        gap = np.log(y) - eta
        return 2 * theta[..., 0] * (np.expm1(gap) - gap)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        amounts = rng.gamma(theta[..., 0], self.mean(eta) / theta[..., 0])
        return np.maximum(amounts, np.finfo(float).tiny)
