"""Successes out of trials, or a yes or no."""

from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.curves import Chance
from saeglm.core.families.base import Family
from saeglm.core.links import LINKS


class Binomial(Family):
    name, size, telling = "binomial", "trials", " with both outcomes"
    wider = "beta-binomial"
    curves: ClassVar = {
        "logit": Chance(0, "successes", spacing=1.3, takes_odds=True),
        "probit": Chance(1, "successes", spacing=0.9),
        "cloglog": Chance(2, "successes", spacing=0.6),
    }

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        rate = (y.sum() + 0.5) / (trials.sum() + 1)
        return LINKS[self.link].predictor((y + rate) / (trials + 1))

    def variance(self, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        mean = trials * np.maximum(self.mean(eta), np.finfo(float).tiny)
        failures = np.maximum(trials - mean, trials * np.finfo(float).eps)
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(trials - y, failures))

    def log_density(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        mean = self.mean(eta).clip(1e-300, 1 - 1e-16)
        return self.log_constant(y, trials) + y * np.log(mean) + (trials - y) * np.log1p(-mean)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        return rng.binomial(trials.astype(np.int64), self.mean(eta)).astype(float)
