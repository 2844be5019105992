"""The Fay-Herriot model given its one variance, which is a weighted regression. Private.

Shapes use m for the areas that have a direct estimate and p for coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.priors import Priors
from saeglm.core.problem import Problem


def known_variance(problem: Problem) -> np.ndarray:
    """(m,): the sampling variances."""
    assert isinstance(problem.family, KnownVariance)
    return problem.family.sampling_variance


def freedom(problem: Problem) -> int:
    """The number of areas less that of coefficients."""
    return problem.x.shape[0] - problem.x.shape[1]


def least_squares(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and leverages of the unweighted regression."""
    x, y = problem.x, problem.y - problem.offset
    dual = x @ np.linalg.inv(x.T @ x)
    return y - x @ (y @ dual), np.einsum("ij,ij->i", dual, x)


def variance_bound(problem: Problem) -> float:
    """A variance above which both likelihoods fall and the moment equation has no root."""
    residual, _ = least_squares(problem)
    return float(residual @ residual / freedom(problem) + 2 * known_variance(problem).max())


@dataclass(frozen=True, eq=False)
class Regression:
    """The coefficients' normal distribution at one value of the variance.

    Attributes
    ----------
    weight, residual : (m,) float
        The inverse of each direct estimate's whole variance, and its distance from the regression.
    loglik : float
        The log-likelihood at `coef`.
    restricted : float
        The log-likelihood integrated over the internal coefficients and their prior.
    """

    coef: np.ndarray
    coef_cov: np.ndarray
    weight: np.ndarray
    residual: np.ndarray
    loglik: float
    restricted: float


def regress(problem: Problem, variance: float, priors: Priors | None = None) -> Regression:
    """Fit the coefficients at a given variance of the area effects, in time linear in m."""
    weight = 1 / (variance + known_variance(problem))
    weighted, y = problem.x.T * weight, problem.y - problem.offset
    precision, shift = weighted @ problem.x, weighted @ y
    axes = np.eye(shift.size)
    if priors is not None and priors.coef_precision.any():
        # At a huge variance the data's precision is below the rounding in a prior on some of the
        # coefficients. Along the prior's own axes the two stay apart.
        strength, axes = np.linalg.eigh(priors.coef_precision)
        is_held = strength > strength[-1] * shift.size * np.finfo(float).eps
        precision = axes.T @ precision @ axes + np.diag(is_held * strength)
        shift = shift @ axes + is_held * (priors.coef_shift @ axes)
    inverse = np.linalg.inv(precision)
    coef, coef_cov = axes @ (inverse @ shift), axes @ inverse @ axes.T
    residual = y - problem.x @ coef
    loglik = (np.log(weight / (2 * np.pi)).sum() - weight @ residual**2) / 2
    restricted = loglik - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    if priors is not None:
        restricted += priors.coef_log_density(coef)
    return Regression(coef, coef_cov, weight, residual, float(loglik), float(restricted))


def quadratic_form(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``row @ matrix @ row`` for each row of `x`."""
    return np.einsum("ij,ij->i", x @ matrix, x)
