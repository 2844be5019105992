"""Unordered categories: each one after the first has a predictor, its log odds against that one."""

from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.families.binomial import Binomial
from saeglm.core.families.categorical import Categorical


class Multinomial(Categorical):
    """Its methods are for a `Problem.joint`, in which `eta` is (J, n) and `y` is (n, J)."""

    name = "multinomial"
    curves: ClassVar = {"logit": Binomial.curves["logit"]}

    @property
    def prefixes(self) -> tuple[str, ...]:
        return tuple(f"{each}: " for each in self.categories[1:])

    def chances(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.moveaxis(special.softmax(np.insert(np.atleast_2d(eta), 0, 0, axis=0), 0), 0, -1)

    def scoring(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the predictor about which the survey says least. `y` has all the categories."""
        chances, k = self.chances(eta, theta), 1 + np.argmin(self.counts[1:])
        return trials * chances[:, k] * (1 - chances[:, k]), y[:, k] - trials * chances[:, k]

    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """`y` has all the categories."""
        return 2 * special.rel_entr(y, trials[:, None] * self.chances(eta, theta)).sum(axis=1)

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        counts = np.column_stack([trials - y.sum(axis=1), y]).clip(min=0)
        logs = np.log(counts + (counts.sum(axis=0) + 0.5) / (trials.sum() + 1)).T
        return (logs[1:] - logs[0]).ravel()

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        ways = special.gammaln(trials + 1) - special.gammaln(trials - y.sum(axis=1) + 1)
        return ways - special.gammaln(y + 1).sum(axis=1)


def expand(
    y: np.ndarray, trials: np.ndarray, weight: np.ndarray, eta: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, with the flat (J, n) score and (J, J, n) information."""
    top = eta.max(axis=0).clip(min=0)
    odds = np.exp(eta - top)
    whole = odds.sum(axis=0) + np.exp(-top)
    chance, value = odds / whole, (y * eta).sum(axis=0) - trials * (top + np.log(whole))
    information = (weight * trials * chance)[:, None] * (np.eye(len(eta))[..., None] - chance)
    return weight @ value, (weight * (y - trials * chance)).ravel(), information.ravel()
