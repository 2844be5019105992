"""Gibbs sweeps for the Fay-Herriot model, in the three forms of Wieczorek (2013).

The direct estimates are y ~ N(x b + u, v), with area effects u ~ N(0, s^2). The log prior of s is
power * log(s) - rate / s^2 - decay * log(1 + s^2 / knee). The columns of x are chosen so that the
coefficients are independent given the rest: their prior precision is diagonal, and x'x is the
identity in the centred form, x' diag(1 / v) x in the other two.
"""

from __future__ import annotations

import math

import numpy as np

from saeglm.kernels.jit import inline, kernel

CENTRED, NON_CENTRED, EXPANDED = range(3)


@inline
def _log_prior(s: float, prior: np.ndarray) -> float:
    power, rate, decay, knee = prior[0], prior[1], prior[2], prior[3]
    return power * math.log(s) - rate / s**2 - decay * math.log1p(s**2 / knee)


@kernel
def sweep(
    form: int,
    y: np.ndarray,
    v: np.ndarray,
    x: np.ndarray,
    coef_precision: np.ndarray,
    coef_shift: np.ndarray,
    prior: np.ndarray,
    rng: np.random.Generator,
    path: np.ndarray,
) -> None:
    """Fill each later row of `path`, which holds (b, s), by one sweep from the row before it."""
    m, p = x.shape
    power, rate, decay, knee = prior[0], prior[1], prior[2], prior[3]
    u, fitted, evidence = np.empty(m), np.empty(m), np.empty(p)
    for step in range(1, path.shape[0]):
        s = path[step - 1, p]
        for j in range(p):
            evidence[j] = 0.0
        for i in range(m):
            fitted[i] = 0.0
            for j in range(p):
                fitted[i] += x[i, j] * path[step - 1, j]
            kept = s**2 / (s**2 + v[i])
            u[i] = kept * (y[i] - fitted[i]) + math.sqrt(kept * v[i]) * rng.standard_normal()
            # The centred form holds the area means fixed while b moves; the others, the effects.
            pull = (fitted[i] + u[i]) / s**2 if form == CENTRED else (y[i] - u[i]) / v[i]
            for j in range(p):
                evidence[j] += x[i, j] * pull
        for j in range(p):
            precision = coef_precision[j] + (1 / s**2 if form == CENTRED else 1.0)
            mean = (evidence[j] + coef_shift[j]) / precision
            path[step, j] = mean + rng.standard_normal() / math.sqrt(precision)

        squares = stretch_precision = stretch_shift = 0.0
        for i in range(m):
            moved = 0.0
            for j in range(p):
                moved += x[i, j] * path[step, j]
            effect = u[i] + fitted[i] - moved if form == CENTRED else u[i]
            squares += effect**2
            stretch_precision += effect**2 / v[i]
            stretch_shift += effect * (y[i] - moved) / v[i]
        # The prior's last factor is a gamma mixture of inverse gammas, which are conjugate.
        mixing = rng.standard_gamma(decay) / (1 / s**2 + 1 / knee)
        shape = (m - power + 2 * decay - 1) / 2
        s = math.sqrt((squares / 2 + rate + mixing) / rng.standard_gamma(shape))

        if form == EXPANDED:
            # Gelman's (2006) multiplier of u and s together. Its conditional is this normal times
            # the prior of s, so under a flat prior it is always accepted.
            noise = rng.standard_normal() / math.sqrt(stretch_precision)
            stretched = s * abs(stretch_shift / stretch_precision + noise)
            if math.log(rng.random()) < _log_prior(stretched, prior) - _log_prior(s, prior):
                s = stretched
        path[step, p] = s
