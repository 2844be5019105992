"""Laird's (1978) normal approximation: the joint mode of the coefficients and the effects."""

from __future__ import annotations

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.nested.elimination import NormalApproximation, WorkingModel, expand
from saeglm.engines.records import PointRecord
from saeglm.errors import ModelError

_MOST_STEPS = 200
_FIRST_RADIUS = 4.0

Start = NormalApproximation | PointRecord


def joint_mode(
    problem: Problem,
    sd: np.ndarray,
    priors: Priors | None = None,
    start: Start | None = None,
    *,
    tol: float = 1e-8,
) -> NormalApproximation:
    """The joint posterior mode, with the inverse information there, by damped Newton steps.

    Parameters
    ----------
    sd : (L,) or (L + 1,) float
        One standard deviation a grouping, which may be zero, and then a Gaussian residual one.
    priors
        Only the coefficients' prior is used. None is flat.
    tol
        The size, on the scale of the linear predictor, of the last Newton step.

    Raises
    ------
    ModelError
        If there is no finite mode.
    """
    tree = problem.tree
    variance = np.asarray(sd[: tree.depth], dtype=float) ** 2
    coef = first_coef(problem) if start is None else start.coef
    effect = np.zeros(len(tree.parent))
    if problem.family.is_normal:
        model = expand(problem, coef, effect).scaled(float(problem.residual_sd(sd)) ** -2.0)
        return model.solve(variance, priors)

    free = variance > 0
    penalty = tree.reach * np.divide(0.5, variance, out=0 * variance, where=free).repeat(tree.sizes)
    if start is not None:
        effect = start.effect * free.repeat(tree.sizes)

    def evaluate(coef: np.ndarray, effect: np.ndarray) -> tuple[WorkingModel, float]:
        model = expand(problem, coef, effect)
        prior = 0.0 if priors is None else float(priors.coef_log_density(coef))
        return model, model.log_likelihood + prior - penalty @ effect**2

    model, value = evaluate(coef, effect)
    if start is not None and not np.isfinite(value):
        return joint_mode(problem, sd, priors, tol=tol)
    radius, mode = _FIRST_RADIUS, None
    for _ in range(_MOST_STEPS):
        try:
            mode = mode or model.solve(variance, priors)
        except np.linalg.LinAlgError:
            break
        change = mode.effect - effect
        # The design is orthonormal, so the step's length is the typical change in the predictor.
        size = np.sqrt(mode.step @ mode.step) + np.abs(change).max()
        if size < tol:
            return mode
        share = min(1.0, radius / size)
        moved = effect + share * change
        trial, trial_value = evaluate(model.coef + share * mode.step, moved)
        # The sum's rounding hides the gain of a short step, which Newton's method cannot get wrong.
        if trial_value >= value or (size < 1e-3 and np.isfinite(trial_value)):
            model, value, effect, mode = trial, trial_value, moved, None
            radius = max(radius, 2 * share * size)
        else:
            radius = share * size / 2
    if start is not None:
        return joint_mode(problem, sd, priors, tol=tol)
    raise ModelError(
        "The coefficients have no finite estimate: some combination of the covariates predicts "
        "the outcome perfectly. Drop or merge rare terms, or give a Bayesian method coef_prior=."
    )


def first_coef(problem: Problem) -> np.ndarray:
    """Least squares on the link of the outcomes, each pulled towards the overall rate."""
    eta = problem.family.start(problem.y, problem.trials, problem.offset)
    return (eta - problem.offset) @ problem.x / len(eta)
