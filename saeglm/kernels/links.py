"""One row's likelihood under each family, for lanes or for a plain float.

`family` is `Family.code`; `eta` is the linear predictor. Terms that no parameter enters are left
out, and the Gaussian has unit variance. `y` and `trials` may be lanes too, if `eta` is.
"""

from __future__ import annotations

import math

from saeglm.kernels.elementary import erfcx, exp, expm1, log, log1p
from saeglm.kernels.jit import helper, inline
from saeglm.kernels.lanes import Lanes, maximum, minimum, where

LOGIT, PROBIT, CLOGLOG, POISSON, GAUSSIAN = range(5)

_ROOT_HALF, _DENSITY_AT_ZERO = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)
# Rates stop growing here, so that their sums and squares stay finite.
_LARGEST_LOG_RATE = 300.0


@inline
def inverse_link(family: int, eta: Lanes) -> Lanes:
    """The mean of one trial."""
    if family == LOGIT:
        return 1.0 / (1.0 + exp(-eta))
    return _other_mean(family, eta)


@inline
def log_density(family: int, y: Lanes, trials: Lanes, eta: Lanes) -> Lanes:
    """The log-likelihood."""
    if family == LOGIT:
        return y * eta - trials * (maximum(eta, 0.0) + log1p(exp(-abs(eta))))
    return _other_derivatives(family, y, trials, eta)[0]


@inline
def derivatives(family: int, y: Lanes, trials: Lanes, eta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The log-likelihood, its slope, and minus its second derivative, which is never negative."""
    if family == LOGIT:
        odds = exp(-abs(eta))
        larger = 1.0 / (1.0 + odds)
        smaller = odds * larger
        value = y * eta - trials * (maximum(eta, 0.0) + log1p(odds))
        score = where(eta > 0.0, y - trials + trials * smaller, y - trials * smaller)
        return value, score, trials * larger * smaller
    return _other_derivatives(family, y, trials, eta)


@helper
def _other_mean(family: int, eta: Lanes) -> Lanes:
    if family == GAUSSIAN:
        return eta
    if family == PROBIT:
        tail = 0.5 * erfcx(abs(eta) * _ROOT_HALF) * exp(-0.5 * eta * eta)
        return where(eta > 0.0, 1.0 - tail, tail)
    rate = exp(minimum(eta, _LARGEST_LOG_RATE))
    return rate if family == POISSON else -expm1(-rate)


@helper
def _other_derivatives(
    family: int, y: Lanes, trials: Lanes, eta: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    if family == GAUSSIAN:
        residual = y - eta
        return -0.5 * residual * residual, residual, 1.0 + 0.0 * residual
    if family == PROBIT:
        # Work in the tail nearer to eta, whose outcome is the rare one.
        size = abs(eta)
        rare = where(eta > 0.0, trials - y, y)
        usual = trials - rare
        scaled, bell = 0.5 * erfcx(size * _ROOT_HALF), exp(-0.5 * size * size)
        rare_hazard = _DENSITY_AT_ZERO / scaled
        usual_hazard = _DENSITY_AT_ZERO * bell / (1.0 - scaled * bell)
        outward = usual * usual_hazard - rare * rare_hazard
        return (
            rare * (log(scaled) - 0.5 * size * size) + usual * log1p(-scaled * bell),
            where(eta > 0.0, outward, -outward),
            rare * rare_hazard * maximum(rare_hazard - size, 0.0)
            + usual * usual_hazard * (usual_hazard + size),
        )
    rate = exp(minimum(eta, _LARGEST_LOG_RATE))
    if family == POISSON:
        return y * minimum(eta, _LARGEST_LOG_RATE) - rate, y - rate, rate
    chance = -expm1(-rate)
    hazard = where(rate < 700.0, rate * exp(-rate) / chance, 0.0)
    failures = (trials - y) * rate
    return (
        y * log(chance) - failures,
        y * hazard - failures,
        y * hazard * maximum(hazard + rate - 1.0, 0.0) + failures,
    )
