"""What the sparse engine needs from a family that has parameters of its own, and is not normal."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from saeglm.core.families.base import Family
from saeglm.core.priors import VariancePrior

# With no extra variation at all, a size is the inverse of this, and not infinite.
LEAST_SPREAD = 1e-8


class Shaped(Family):
    """Its likelihood is in `kernels.shaped`.

    The engine has a positive working value for each parameter, to which the parameter's `prior`
    applies. Unless a subclass says otherwise, that is the coefficient of variation of a gamma
    distribution, and the parameter is that distribution's shape.
    """

    @property
    @abstractmethod
    def kernel(self) -> int:
        """The number by which `kernels.shaped` knows this family."""

    @property
    def fixed(self) -> np.ndarray:
        """The numbers that the kernel needs beside the working values."""
        return np.array([LEAST_SPREAD])

    @property
    def priors(self) -> tuple[VariancePrior, ...]:
        """Those of the working values."""
        return tuple(each.prior for each in self.parameters if each.prior)

    @abstractmethod
    def tally(
        self, y: np.ndarray, trials: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and their weights, for the part of the likelihood that no predictor enters."""

    def guess(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Working values from which to start."""
        return np.full(len(self.parameters), 0.5)

    def reported(self, point: np.ndarray) -> np.ndarray:
        return 1 / (point**2 + LEAST_SPREAD)

    def working(self, theta: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(1 / theta - LEAST_SPREAD, 0))


def by_value(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `values`, and the total weight of each."""
    distinct, which = np.unique(values, return_inverse=True)
    return distinct, np.bincount(which, weight)
