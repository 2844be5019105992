"""Eliminate nested effects from a quadratic log density, from the rows upwards and back down.

All that lies below a group says one thing about ``e = t + centre @ b``, where t is the sum of the
effects from the top down to that group and b the coefficients::

    score * e - information * e**2 / 2

Integrating out the group's own effect, of variance v, multiplies both numbers by
``1 / (1 + v * information)``, which is safe at v = 0. The parent then pools its members: it adds
their weighted scores and information and averages their centres. What the members' deviations from
that average say about b is left in `spread`, for BLAS to square. No information is ever subtracted,
so the coefficients' precision stays positive definite however large the groups or the variances.
"""

from __future__ import annotations

import math

import numpy as np

from saeglm.kernels.jit import helper, kernel
from saeglm.kernels.links import derivatives


@kernel
def expand_rows(
    family: int,
    y: np.ndarray,
    trials: np.ndarray,
    weight: np.ndarray,
    total_weight: np.ndarray,
    eta: np.ndarray,
    information: np.ndarray,
    score: np.ndarray,
) -> float:
    """Fill in each row's weighted information and score at `eta`; return the log-likelihood."""
    total = 0.0
    for i in range(len(y)):
        density, slope, curvature = derivatives(family, y[i], trials[i], eta[i])
        total += total_weight[i] * density
        score[i] = weight[i] * slope
        information[i] = weight[i] * curvature
    return total


@kernel
def pool(
    bounds: np.ndarray,
    reach: np.ndarray,
    member_information: np.ndarray,
    member_score: np.ndarray,
    member_centre: np.ndarray,
    information: np.ndarray,
    score: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    coef_score: np.ndarray,
) -> None:
    """Pool the members ``bounds[g]:bounds[g + 1]``, rows or groups, into each group g.

    `reach` is the product of the weights of a group and its ancestors. The members' deviations
    add ``spread.T @ spread`` to the coefficients' information, and `coef_score` to their score.
    `centre` and `coef_score` must come in as zeros.
    """
    for g in range(len(information)):
        information[g] = score[g] = 0.0
        for i in range(bounds[g], bounds[g + 1]):
            information[g] += member_information[i]
            score[g] += member_score[i]
        for i in range(bounds[g], bounds[g + 1]):
            if member_information[i] > 0:
                _add_row(centre, g, member_information[i] / information[g], member_centre, i)
        for i in range(bounds[g], bounds[g + 1]):
            root, pull = math.sqrt(reach[g] * member_information[i]), reach[g] * member_score[i]
            for j in range(centre.shape[1]):
                deviation = member_centre[i, j] - centre[g, j]
                spread[i, j] = root * deviation
                coef_score[j] += pull * deviation


@helper
def _add_row(target: np.ndarray, g: int, factor: float, source: np.ndarray, i: int) -> None:
    for j in range(target.shape[1]):
        target[g, j] += factor * source[i, j]
