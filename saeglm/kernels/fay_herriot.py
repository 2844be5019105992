"""Gibbs sweeps for the Fay-Herriot model, in the three forms of Wieczorek (2013).

The direct estimates are y ~ N(x b + u, v), with area effects u ~ N(0, s^2). The log prior of s is
power * log(s) - rate / s^2 - decay * log(1 + s^2 / knee).

The centred form moves b with the area means x b + u held fixed, which mixes well when v is small
beside s^2. The non-centred form holds u fixed, which mixes well when v is large. The expanded form
makes both moves, and then rescales u and s together.

``bases[form]`` makes the coefficients independent in that form's move: in it, their prior precision
is the diagonal ``precisions[form]``, and x'x (centred) or x' diag(1 / v) x is the identity.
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


@inline
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for j in range(first.size):
        total += first[j] * second[j]
    return total


@kernel
def sweep(
    form: int,
    y: np.ndarray,
    v: np.ndarray,
    x: np.ndarray,
    bases: np.ndarray,
    precisions: np.ndarray,
    coef_shift: np.ndarray,
    prior: np.ndarray,
    rng: np.random.Generator,
    path: np.ndarray,
) -> None:
    """Fill each later row of `path`, which holds (b, s), by one sweep from the row before it."""
    m, p = x.shape
    power, rate, decay, knee = prior[0], prior[1], prior[2], prior[3]
    u, fitted, evidence, white = np.empty(m), np.empty(m), np.empty(p), np.empty(p)
    for step in range(1, path.shape[0]):
        s, b = path[step - 1, p], path[step]
        for i in range(m):
            fitted[i] = _dot(x[i], path[step - 1])
            kept = s**2 / (s**2 + v[i])
            u[i] = kept * (y[i] - fitted[i]) + math.sqrt(kept * v[i]) * rng.standard_normal()

        for move in range(EXPANDED):
            if form != move and form != EXPANDED:
                continue
            for j in range(p):
                evidence[j] = coef_shift[j]
            for i in range(m):
                pull = (fitted[i] + u[i]) / s**2 if move == CENTRED else (y[i] - u[i]) / v[i]
                for j in range(p):
                    evidence[j] += x[i, j] * pull
            for j in range(p):
                precision = precisions[move, j] + (1 / s**2 if move == CENTRED else 1.0)
                mean = _dot(evidence, bases[move, :, j]) / precision
                white[j] = mean + rng.standard_normal() / math.sqrt(precision)
            for j in range(p):
                b[j] = _dot(white, bases[move, j])
            for i in range(m):
                before, fitted[i] = fitted[i], _dot(x[i], b)
                if move == CENTRED:
                    u[i] += before - fitted[i]

        # The prior's last factor is a gamma mixture of inverse gammas, which are conjugate.
        mixing = rng.standard_gamma(decay) / (1 / s**2 + 1 / knee)
        shape = (m - power + 2 * decay - 1) / 2
        s = math.sqrt((_dot(u, u) / 2 + rate + mixing) / rng.standard_gamma(shape))

        if form == EXPANDED:
            # Gelman's (2006) multiplier of u and s. Its conditional is this normal times the prior
            # of s, so under a flat prior it is always accepted.
            precision = shift = 0.0
            for i in range(m):
                precision += u[i] ** 2 / v[i]
                shift += u[i] * (y[i] - fitted[i]) / v[i]
            stretched = s * abs(shift / precision + rng.standard_normal() / math.sqrt(precision))
            if math.log(rng.random()) < _log_prior(stretched, prior) - _log_prior(s, prior):
                s = stretched
        path[step, p] = s
