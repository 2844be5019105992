"""Point estimates of the variance, and the EBLUP with its second-order MSE. Private.

The MSE estimators are those of Prasad and Rao (1990) for their moment estimator, Datta and Lahiri
(2000) for REML and ML, and Datta, Rao and Smith (2005) for Fay and Herriot's (1979) moments.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from saeglm.core.problem import Problem
from saeglm.engines.area.regression import (
    Regression,
    freedom,
    known_variance,
    least_squares,
    quadratic_form,
    regress,
    variance_bound,
)
from saeglm.engines.records import PointRecord

_SCAN = 24


def fit(method: str, problem: Problem, *unused: object) -> PointRecord:
    """Estimate the variance by "reml", "ml", "moments" or "prasad-rao", and the rest given it."""
    if method == "prasad-rao":
        residual, leverage = least_squares(problem)
        excess = residual @ residual - known_variance(problem) @ (1 - leverage)
        variance = max(float(excess) / freedom(problem), 0.0)
    elif method == "moments":
        variance = _solve_moments(problem)
    else:
        variance = _maximise(problem, restricted=method == "reml")
    line = regress(problem, variance)
    kept = variance * line.weight
    leverage = quadratic_form(problem.x, line.coef_cov)
    effect_variance = kept * known_variance(problem) + kept**2 * leverage
    # The restricted likelihood depends on the coefficients' units, so it is put in the user's.
    restricted = line.restricted + np.linalg.slogdet(problem.basis)[1]
    return PointRecord(
        method=method,
        coef=line.coef,
        coef_cov=line.coef_cov,
        theta=np.sqrt([variance]),
        effect=kept * line.residual,
        effect_sd=np.sqrt(effect_variance),
        llf={"ml": line.loglik, "reml": restricted}.get(method),
        nodes=np.ones(1, np.int64),
    )


def mean_squared_error(
    problem: Problem, record: PointRecord, x: np.ndarray, sampling_variance: np.ndarray
) -> np.ndarray:
    """The MSE of the EBLUP. An area with no direct estimate has an infinite sampling variance."""
    variance = float(record.theta[0]) ** 2
    bias, spread = _error_of_variance(problem, regress(problem, variance), record.method)
    shrinkage = 1 / (1 + variance / sampling_variance)
    from_effect = variance * shrinkage
    from_coef = shrinkage**2 * quadratic_form(x, record.coef_cov)
    from_variance = shrinkage**2 * spread / (variance + sampling_variance)
    # Near the boundary the bias correction can overshoot a term that cannot be negative.
    corrected = np.maximum(from_effect + from_variance - bias * shrinkage**2, 0)
    return corrected + from_coef + from_variance


def _error_of_variance(problem: Problem, line: Regression, method: str) -> tuple[float, float]:
    """The bias and the variance of the variance's estimator, to order 1 / m."""
    weight, areas = line.weight, line.weight.size
    total, squares = weight.sum(), weight @ weight
    if method == "reml":
        return 0.0, 2 / squares
    if method == "ml":
        return -_lost_to_coefficients(problem, line) / squares, 2 / squares
    if method == "moments":
        return 2 * (areas * squares - total**2) / total**3, 2 * areas / total**2
    return 0.0, 2 * np.sum(weight**-2) / areas**2


def _lost_to_coefficients(problem: Problem, line: Regression) -> float:
    """Twice the difference between the restricted score and the ordinary one."""
    return float(line.weight**2 @ quadratic_form(problem.x, line.coef_cov))


def _maximise(problem: Problem, restricted: bool) -> float:
    """The highest peak of the likelihood, which has several if sampling variances differ widely."""

    def score(variance: float) -> float:
        line = regress(problem, variance)
        pull = line.weight * line.residual
        slope = float(pull @ pull - line.weight.sum())
        return slope + _lost_to_coefficients(problem, line) if restricted else slope

    def height(variance: float) -> float:
        line = regress(problem, variance)
        return line.restricted if restricted else line.loglik

    # The likelihood varies on the scale of log(variance + the least sampling variance).
    least = known_variance(problem).min()
    scan = least * np.expm1(np.linspace(0, np.log1p(variance_bound(problem) / least), _SCAN))
    rising = np.array([score(variance) > 0 for variance in scan])
    peaks = [_root(score, *scan[i : i + 2]) for i in np.flatnonzero(rising[:-1] & ~rising[1:])]
    return max(peaks if rising[0] else [0.0, *peaks], key=height)


def _solve_moments(problem: Problem) -> float:
    """The variance at which the weighted squared residuals sum to their expectation."""

    def excess(variance: float) -> float:
        line = regress(problem, variance)
        return float(line.weight @ line.residual**2 - freedom(problem))

    return _root(excess, 0.0, variance_bound(problem)) if excess(0.0) > 0 else 0.0


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq  # slow to import

    return float(brentq(function, low, high, xtol=1e-300, rtol=1e-13, maxiter=2000))
