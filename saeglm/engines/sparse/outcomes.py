"""The likelihood of some rows of an outcome that is not normal, given their predictors."""

from __future__ import annotations

import numpy as np

from saeglm.core.families.multinomial import expand
from saeglm.core.families.shaped import Shaped
from saeglm.core.problem import Problem
from saeglm.kernels.elimination import expand_rows
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.shaped import Shape, expand_shaped


class Outcomes:
    """Survey weights are included, and `Family.log_constant` is not.

    Attributes
    ----------
    varies : bool
        Whether it depends on parameters as well: the last ``shape.width`` of a point.
    """

    def __init__(self, problem: Problem, rows: np.ndarray) -> None:
        family = problem.family
        self._rows = problem.y[rows], problem.trials[rows], problem.total_weight[rows]
        self.shape = Shape(family.kernel, 0, *np.empty((3, 0)))
        if isinstance(family, Shaped):
            tally = padded(np.array(family.tally(*self._rows), float))
            self.shape = Shape(family.kernel, len(family.parameters), family.fixed, *tally)
        self.varies = self.shape.width > 0

    def room(self) -> np.ndarray:
        """For the numbers that the kernels derive from the family's parameters."""
        return np.empty(self.shape.width + 2)

    def at(self, eta: np.ndarray, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, and each row's score and information."""
        (y, trials, weight), family = self._rows, self.shape.family
        if y.ndim == 2:
            return expand(y.T, trials, weight, eta.reshape(-1, len(y)))
        if len(self.shape.values):
            table = padded(np.array([y, trials, weight, eta, eta, eta]))
            value = expand_shaped(self.shape, np.ascontiguousarray(point), self.room(), table)
            return value, table[4, : len(y)], table[5, : len(y)]
        information, score = np.empty((2, len(eta)))
        value = expand_rows(family, y, trials, weight, weight, eta, information, score)
        return value, score, information


def padded(table: np.ndarray) -> np.ndarray:
    """With zeros, to whole lanes."""
    return np.ascontiguousarray(np.pad(table, ((0, 0), (0, -table.shape[1] % WIDTH))))
