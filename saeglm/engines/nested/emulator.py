"""A polynomial that stands in for the log posterior where it is shown to be as good.

With much data the log posterior is a quadratic plus small cubic terms, so a few hundred of its
values fix all the rest. The polynomial is used only if it predicts values that it was not fitted
to within the quadrature's own tolerance, and only among the points that it was fitted to.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy import linalg

# The share of the fitted points that lie within the polynomial's reach.
_TRUSTED = 0.97
_BATCH = 1024


@dataclass(frozen=True, eq=False)
class Emulator:
    """A polynomial in standardised coordinates z, whose last `scales` columns are the sds'.

    Attributes
    ----------
    reach : (2,) float
        The squared distances, of all coordinates and of the sds' alone, within which it holds.
    error : float
        The root mean square of its leave-one-out errors there.
    """

    scales: int
    coefficients: np.ndarray
    reach: np.ndarray
    error: float

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The log density, or NaN out of reach."""
        far = np.any(_distances(z, self.scales) > self.reach, axis=1)
        batches = np.split(z, range(_BATCH, len(z), _BATCH))
        values = [_terms(batch, self.scales) @ self.coefficients for batch in batches]
        return np.where(far, np.nan, np.concatenate(values))


def points_needed(size: int, scales: int) -> int:
    """How many exact values an emulator in `size` dimensions is fitted to."""
    return 2 * (comb(size + 3, 3) + comb(scales + 3, 4))


def emulate(z: np.ndarray, log_density: np.ndarray, scales: int) -> Emulator | None:
    """Fit by least squares. None if the points meet an edge of the parameter space."""
    distances = _distances(z, scales)
    reach = np.quantile(distances, _TRUSTED, axis=0)
    near, used = (np.all(distances <= times * reach, axis=1) for times in (1, 1.5))
    if not np.isfinite(log_density[used]).all():
        return None
    terms, level = _terms(z[used], scales), np.median(log_density[used])
    root = np.linalg.cholesky(terms.T @ terms)
    basis = linalg.solve_triangular(root, terms.T, lower=True)
    projection = basis @ (log_density[used] - level)
    left_out = (log_density[used] - level - projection @ basis) / (1 - (basis**2).sum(axis=0))
    coefficients = linalg.solve_triangular(root.T, projection)
    coefficients[0] += level
    return Emulator(scales, coefficients, reach, float(np.sqrt(np.mean(left_out[near[used]] ** 2))))


def _distances(z: np.ndarray, scales: int) -> np.ndarray:
    return np.column_stack([(z**2).sum(axis=1), (z[:, -scales:] ** 2).sum(axis=1)])


def _terms(z: np.ndarray, scales: int) -> np.ndarray:
    """All products of up to three coordinates, the constant first, and of four of the sds'."""
    columns = np.vstack([np.ones(len(z)), z.T])
    cubic = np.array(list(combinations_with_replacement(range(len(columns)), 3)))
    quartic = np.array(list(combinations_with_replacement(range(-scales, 0), 4)))
    return np.vstack([columns[cubic].prod(axis=1), columns[quartic].prod(axis=1)]).T
