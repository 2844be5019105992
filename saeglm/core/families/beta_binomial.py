"""Successes out of trials that are alike within a row: `overdispersion` is their correlation."""

from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.families.binomial import Binomial
from saeglm.core.families.shaped import Shaped, by_value
from saeglm.core.priors import Parameter, Shrinkage


class BetaBinomial(Shaped, Binomial):
    """The working value is one over the root of the beta's size. The prior is then uniform."""

    name, kernel = "beta-binomial", 6
    curves: ClassVar = {"logit": Binomial.curves["logit"]}
    parameters: ClassVar = (Parameter("", Shrinkage(), "overdispersion"),)

    def tally(
        self, y: np.ndarray, trials: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return by_value(trials, weight)

    def guess(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.array([0.25])

    def reported(self, point: np.ndarray) -> np.ndarray:
        return 1 / (1 + super().reported(point))

    def working(self, theta: np.ndarray) -> np.ndarray:
        return super().working(1 / theta - 1)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        shapes = (1 / theta[..., 0] - 1) * special.expit([eta, -eta])
        chance = rng.beta(*np.maximum(shapes, np.finfo(float).tiny))
        return rng.binomial(trials.astype(np.int64), chance).astype(float)
