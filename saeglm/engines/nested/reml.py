"""Restricted maximum likelihood for the Gaussian family."""

from __future__ import annotations

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.nested.gaussian import GaussianProfile
from saeglm.engines.records import PointRecord

_LARGEST_LOG_RATIO = 60.0
# The estimate has converged once it is this many standard errors from the maximum, or fewer.
_CLOSE = 1e-4


def objection(problem: Problem) -> str | None:
    """See `Method.objection`."""
    if problem.family.is_normal:
        return None
    return (
        f"is for the Gaussian family, not the {problem.family.name}. Its counterpart for other "
        'families is method="eb".'
    )


def fit(problem: Problem, priors: Priors | None, seed: int, progress: bool | None) -> PointRecord:
    """Maximise the restricted likelihood over the variance ratios, which may reach zero."""
    from scipy.optimize import minimize

    tree, profile = problem.tree, GaussianProfile(problem)
    groups = np.add.reduceat(tree.reach, tree.level_start[:-1])
    rows_each, stretch = problem.total_weight.sum() / groups, np.sqrt(groups)

    # The search is over sqrt(groups) * log(1 + rows * ratio). In a balanced design the deviance
    # has unit curvature in these terms, and unlike a standard deviation they keep a slope at zero.
    def ratios(point: np.ndarray) -> np.ndarray:
        return np.expm1(point / stretch) / rows_each

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        ratio = ratios(point)
        value, slope, _ = deviance(profile, ratio)
        return value, slope * (ratio + 1 / rows_each) / stretch

    bounds = [(0.0, _LARGEST_LOG_RATIO * each) for each in stretch]
    options = {"ftol": 0.0, "gtol": 1e-9, "maxiter": 500}
    found = minimize(
        objective, stretch, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    ratio = ratios(found.x)
    value, _, scale = deviance(profile, ratio)
    posterior = profile.posterior(ratio, scale)
    unsettled = np.where(ratio > 0, np.abs(found.jac), -found.jac)
    return PointRecord(
        method="reml",
        coef=posterior.coef,
        coef_cov=posterior.coef_cov,
        theta=np.sqrt(np.append(ratio, 1.0) * scale),
        effect=posterior.effect,
        effect_sd=posterior.effect_sd_given_coef,
        # The restricted likelihood depends on the coefficients' units, so it is put in the user's.
        llf=float(np.log(np.abs(problem.basis.diagonal())).sum() - value / 2),
        nodes=np.ones(tree.depth, dtype=np.int64),
        failure=None if unsettled.max() < _CLOSE else "search",
        details={"Iterations": int(found.nit)},
    )


def deviance(profile: GaussianProfile, ratio: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Minus twice the restricted log-likelihood, its gradient, and the best residual variance."""
    tree, solution = profile.model.tree, profile.model.solve(ratio)
    scale = profile.squares(solution) / profile.freedom
    determinants = solution.log_det + solution.coef_log_det
    slopes = tree.reach * (solution.effect_information - solution.effect_score**2 / scale)
    return (
        determinants + profile.freedom * (1 + np.log(2 * np.pi * scale)),
        np.add.reduceat(slopes, tree.level_start[:-1]),
        scale,
    )
