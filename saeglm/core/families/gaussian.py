"""Measurements, and direct estimates whose sampling variances are known."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from saeglm.core.curves import Curve
from saeglm.core.families.base import Family
from saeglm.core.priors import FlatSD, Parameter


class Gaussian(Family):
    name, is_normal, is_continuous, effect_prior = "gaussian", True, True, FlatSD()
    curves: ClassVar = {"identity": Curve(4, "normal", degree=1, bounds=(-np.inf, np.inf))}
    parameters: ClassVar[tuple[Parameter, ...]] = (Parameter("residual", FlatSD()),)

    def unit(self, theta: np.ndarray) -> np.ndarray:
        return theta[..., 0]

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return y

    def variance(self, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.full_like(mean, self.unit(theta) ** 2)

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.full_like(y, -np.log(2 * np.pi) / 2)

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        return (y - eta) ** 2

    def log_density(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        return (
            -(((y - eta) / self.unit(theta)) ** 2 + np.log(2 * np.pi * self.unit(theta) ** 2)) / 2
        )

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        return rng.normal(eta, self.unit(theta))


@dataclass(frozen=True, eq=False)
class KnownVariance(Gaussian):
    """Each row has a given variance, as in the Fay-Herriot model, where it is an area."""

    sampling_variance: np.ndarray
    parameters: ClassVar[tuple[Parameter, ...]] = ()

    def unit(self, theta: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sampling_variance)


@dataclass(frozen=True, eq=False)
class GroupVariance(Gaussian):
    """Each group of the problem's `grouping` has a residual variance of its own.

    Those are scaled inverse chi-squared about the square of `unit`, and a record holds their draws.
    """

    grouping: int
    parameters: ClassVar = (*Gaussian.parameters, Parameter("", kind="scale_df"))
