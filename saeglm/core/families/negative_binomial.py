"""Counts that vary more than Poisson ones: the variance is ``mean + mean**2 / theta``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from saeglm.core.families.poisson import Poisson
from saeglm.core.families.shaped import Shaped, by_value
from saeglm.core.priors import Parameter, Shrinkage
from saeglm.errors import InputError


@dataclass(frozen=True)
class NegativeBinomial(Shaped, Poisson):
    """`alpha`, if it is given, fixes ``1 / theta``."""

    alpha: float | None = None
    name, kernel, wider, plainer = "negative-binomial", 5, "", "poisson"

    def __post_init__(self) -> None:
        if self.alpha is not None and not 0 < self.alpha < np.inf:
            raise InputError(
                f"alpha={self.alpha:g} must be positive. To estimate it, use family={self.name!r}."
            )

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return (Parameter("", Shrinkage(), "theta"),) * (self.alpha is None)

    @property
    def fixed(self) -> np.ndarray:
        return super().fixed if self.alpha is None else np.array([self.alpha], float)

    def tally(
        self, y: np.ndarray, trials: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return by_value(y, weight)

    def dispersion(self, theta: np.ndarray) -> np.ndarray:
        return 1 / theta[..., 0] if self.alpha is None else np.full(theta.shape[:-1], self.alpha)

    def variance(self, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return mean + mean**2 * self.dispersion(theta)

    def log_density(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        size = 1 / self.dispersion(theta)
        ways, odds = -np.log(size + y) - special.betaln(size, y + 1), eta - np.log(size)
        return ways + y * odds - (y + size) * np.logaddexp(0, odds)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        size = 1 / self.dispersion(theta)
        factor = np.maximum(rng.gamma(size, 1 / size, eta.shape), np.finfo(float).tiny)
        return super().simulate(rng, eta + np.log(factor), trials, theta)

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        mean, size = np.maximum(self.mean(eta), np.finfo(float).tiny), 1 / self.dispersion(theta)
        return 2 * (special.rel_entr(y, mean) - (y + size) * np.log1p((y - mean) / (mean + size)))
