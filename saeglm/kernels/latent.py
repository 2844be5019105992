"""The normal distribution of a latent vector, given the parameters and Gaussian sites."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.cholesky import Pattern, backward, factorise, forward, tie
from saeglm.kernels.elementary import log
from saeglm.kernels.jit import helper, scalar_kernel


class System(NamedTuple):
    """A log density ``c + b @ x - x @ P @ x / 2``, as sums of numbers times monomials.

    One array of `values` holds P in the pattern of its factor, spare places, and then b and c.

    Attributes
    ----------
    powers : (monomials, k, 3) float
        Those of v, 1 - v and 1 + v, for each parameter v.
    run_start, place, amount
        Monomial m adds a multiple of its run of `amount` to its run of `place` in `values`.
    pivot_power : (nodes,) float
        How often each pivot counts in the determinant. Nodes beyond the latent vector are there
        for their determinant alone.
    """

    powers: np.ndarray
    run_start: np.ndarray
    place: np.ndarray
    amount: np.ndarray
    pivot_power: np.ndarray


@scalar_kernel
def integrate(
    pattern: Pattern,
    system: System,
    point: np.ndarray,
    values: np.ndarray,
    centre: np.ndarray,
    work: np.ndarray,
) -> float:
    """The log integral of the density, less its constants; minus infinity if it has none.

    Leaves the factor L in `values`, and L' times the mean in `centre`.
    """
    for p in range(len(values)):
        values[p] = 0.0
    for m in range(len(system.run_start) - 1):
        scale = monomial(system.powers, m, point)
        for e in range(system.run_start[m], system.run_start[m + 1]):
            values[system.place[e]] += scale * system.amount[e]
    if not factorise(pattern, values, work):
        return -math.inf
    for j in range(len(centre)):
        centre[j] = values[len(values) - 1 - len(centre) + j]
    forward(pattern, values, centre)
    total = values[len(values) - 1]
    for j in range(len(centre)):
        total += 0.5 * pattern.sign[j] * centre[j] ** 2
        centre[j] *= pattern.sign[j]
    for j in range(len(pattern.sign)):
        total += system.pivot_power[j] * log(values[pattern.start[j]])
    return total


@helper
def monomial(powers: np.ndarray, m: int, point: np.ndarray) -> float:
    """The value of monomial `m`."""
    product = 1.0
    for i, value in enumerate(point):
        for kind, base in enumerate((value, 1 - value, 1 + value)):
            if powers[m, i, kind] != 0:
                product *= base ** powers[m, i, kind]
    return product


@scalar_kernel
def whiten(pattern: Pattern, values: np.ndarray, vectors: np.ndarray) -> None:
    """Multiply each row by the inverse of L."""
    for i in range(len(vectors)):
        forward(pattern, values, vectors[i])


@scalar_kernel
def colour(pattern: Pattern, values: np.ndarray, vectors: np.ndarray, is_noise: bool) -> None:
    """Multiply each row by the inverse of L'. Noise is first made to obey the constraints."""
    for i in range(len(vectors)):
        if is_noise:
            tie(pattern, values, vectors[i])
        backward(pattern, values, vectors[i])
