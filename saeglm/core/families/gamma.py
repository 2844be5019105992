"""Positive amounts whose sd is in proportion to their mean: the variance is ``mean**2 / shape``."""

from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.curves import Exponential
from saeglm.core.families.shaped import Shaped
from saeglm.core.priors import Parameter, Shrinkage
from saeglm.errors import InputError, listing


class Gamma(Shaped):
    name, kernel, is_continuous = "gamma", 7, True
    # With a residual variance of zero, all of a row's noise is its `dispersion`.
    curves: ClassVar = {"log": Exponential(3, "gamma", has_residual=True)}
    parameters: ClassVar = (Parameter("", Shrinkage(), "shape"),)

    def check(self, y: np.ndarray, trials: np.ndarray, name: str) -> None:
        if len(wrong := y[y <= 0]):
            raise InputError(
                f"The gamma family needs positive values, but {name!r} has "
                f"{listing(np.unique(wrong))} in {len(wrong):,} of its rows. Set any code for 'no "
                "answer' to missing. For real zeros or losses, use family='gaussian' with "
                "transform='ordered'."
            )

    def dispersion(self, theta: np.ndarray) -> np.ndarray:
        return 1 / theta[..., 0]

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

    def log_density(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        shape, gap = theta[..., 0], np.log(y * theta[..., 0]) - eta
        return shape * gap - np.exp(gap) - np.log(y) - special.gammaln(shape)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        amounts = rng.gamma(theta[..., 0], self.mean(eta) / theta[..., 0])
        return np.maximum(amounts, np.finfo(float).tiny)
