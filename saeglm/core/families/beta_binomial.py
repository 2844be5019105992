"""Successes out of trials that are alike within a row: `overdispersion` is their correlation."""

from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.families.binomial import Binomial
from saeglm.core.families.shaped import Shaped, by_value
from saeglm.core.priors import Parameter, Shrinkage
from saeglm.errors import ModelError


class BetaBinomial(Shaped, Binomial):
    """The working value is one over the root of the beta's size. The prior is then uniform."""

    name, kernel, wider, plainer = "beta-binomial", 6, "", "binomial"
    curves: ClassVar = {"logit": Binomial.curves["logit"]}
    parameters: ClassVar = (Parameter("", Shrinkage(), "overdispersion"),)

    def check(self, y: np.ndarray, trials: np.ndarray, name: str) -> None:
        if self.edge(y, trials).all():
            raise ModelError(
                f"The beta-binomial family needs rows with both successes and failures, and "
                f"{name!r} has none. Count the successes in each cluster and name its size with "
                "trials=, or give each row one trial and use family='binomial'."
            )

    def dispersion(self, theta: np.ndarray) -> np.ndarray:
        return theta[..., 0]

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """That of the quasi-likelihood, whose score is the one that the checks take."""
        return super().deviance(y, trials, eta, theta) / self.inflation(trials, theta)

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

    def log_density(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        # Beyond this size the row is binomial, and the differences would be lost in rounding.
        a, b = np.minimum(1 / theta[..., 0] - 1, 1e5 * trials) * special.expit([eta, -eta])
        ratio = special.betaln(a + y, b + trials - y) - special.betaln(a, b)
        return self.log_constant(y, trials) + ratio

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        shapes = (1 / theta[..., 0] - 1) * special.expit([eta, -eta])
        chance = rng.beta(*np.maximum(shapes, np.finfo(float).tiny))
        return rng.binomial(trials.astype(np.int64), chance).astype(float)
