"""A polynomial that stands in for the log posterior where it is shown to be as good.

With much data the log posterior is a quadratic plus small higher terms, of which those with a
standard deviation are much the largest. A ridge regression that knows this needs fewer exact values
than it has terms. It is used only if it predicts values that it was not fitted to within the
quadrature's own tolerance, and only among the points that it was fitted to.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import linalg, special

from saeglm.kernels.lanes import WIDTH

# The share of the fitted points that lie within the polynomial's reach.
_TRUSTED = 0.98
_BATCH, _MOST_POINTS, _RIDGE = 128, 1200, 1e-3


@dataclass(frozen=True, eq=False)
class Emulator:
    """A polynomial in standardised coordinates z, whose last `scales` columns are the sds'.

    Attributes
    ----------
    reach : (2,) float
        The squared distances, of all coordinates and of the sds' alone, within which it holds.
    error : float
        The root mean square over the posterior of its leave-one-out errors there. The mean is
        raised by its own standard error, since sampling stops as soon as it looks small.
    """

    scales: int
    design: np.ndarray
    coefficients: np.ndarray
    level: float
    reach: np.ndarray
    error: float

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density, and whether each point is out of reach. There it is a normal's."""
        distances, batches = _distances(z, self.scales), np.split(z, range(_BATCH, len(z), _BATCH))
        far = np.any(distances > self.reach, axis=1)
        rest = [_products(each, self.design, self.scales) @ self.coefficients for each in batches]
        return self.level - distances[:, 0] / 2 + np.where(far, 0, np.concatenate(rest)), far


def emulate(
    log_density: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, int],
    scales: int,
    tolerance: float,
    rng: np.random.Generator,
) -> Emulator | None:
    """Take exact values of a nearly standard normal density until the rest can be predicted.

    `shape` is the most values to take, and the dimension. None if so many are unlikely to do.
    """
    size, count = shape[1], 1.7 * comb(shape[1] + 2, 2)
    most = min(shape[0], _MOST_POINTS, 3 * comb(size + 3, 3) + 4 * WIDTH)
    if 2 * count > most:
        return None
    # The points spread wider than the posterior, so that its tails are within reach.
    variance, values = 1 + 1.7 / np.sqrt(size), np.empty(0)
    z = np.sqrt(variance) * rng.standard_normal((most + WIDTH, size))
    while count <= most:
        count = WIDTH * int(np.ceil(count / WIDTH))
        values = np.append(values, log_density(z[len(values) : count]))
        if not np.isfinite(values).all():
            break
        fitted = _fit(z[:count], values, scales, variance)
        if fitted.error <= tolerance:
            return fitted
        count *= 1 + np.log2(fitted.error / tolerance) / 4  # A quarter more halves the error.
    return None


def _fit(z: np.ndarray, values: np.ndarray, scales: int, variance: float) -> Emulator:
    distances = _distances(z, scales)
    reach, rest = np.quantile(distances, _TRUSTED, axis=0), values + distances[:, 0] / 2
    root = linalg.cho_factor(_products(z, z, scales) + _RIDGE * np.eye(len(z)))
    level = float(np.median(rest))
    coefficients = linalg.cho_solve(root, rest - level)
    left_out = coefficients / linalg.cho_solve(root, np.eye(len(z))).diagonal()
    near = np.all(distances <= reach, axis=1)
    weight = special.softmax((values + distances[:, 0] / (2 * variance))[near])
    # Weights that rest on a few points say that the posterior is not where the points are.
    is_covered = weight @ weight < 8 / len(z)
    squares = left_out[near] ** 2
    doubt = np.linalg.norm(weight * (squares - weight @ squares))
    error = np.sqrt(weight @ squares + doubt) if is_covered else np.inf
    return Emulator(scales, z, coefficients, level, reach, float(error))


def _distances(z: np.ndarray, scales: int) -> np.ndarray:
    return np.column_stack([(z**2).sum(axis=1), (z[:, -scales:] ** 2).sum(axis=1)])


def _products(z: np.ndarray, other: np.ndarray, scales: int) -> np.ndarray:
    """Inner products of the points' terms up to the fourth degree, each at its likely size."""
    every = z @ other.T
    quadratic, third = (1 + every) ** 2, z[:, -scales:] @ other[:, -scales:].T + 0.01 * every
    return 1e3 * quadratic + (0.1 * quadratic + third * third) * third * (1 + 0.003 * third)
