"""Unordered categories: each one after the first has a predictor, its log odds against that one."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from saeglm.core.families.binomial import Binomial


@dataclass(frozen=True)
class Multinomial(Binomial):
    """Its methods are for a `Problem.joint`, whose `y` has a count for each of the J predictors."""

    categories: tuple[str, ...] = ()
    counts: tuple[float, ...] = ()
    name = "multinomial"
    curves: ClassVar = {"logit": Binomial.curves["logit"]}

    @property
    def prefixes(self) -> tuple[str, ...]:
        return tuple(f"{each}: " for each in self.categories[1:])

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
