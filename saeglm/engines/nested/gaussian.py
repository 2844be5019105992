"""The linear mixed model by its variance ratios, with the residual variance profiled out."""

from __future__ import annotations

import numpy as np

from saeglm.core.problem import Problem
from saeglm.engines.nested.elimination import NormalApproximation, expand, leaf_totals
from saeglm.engines.nested.joint_mode import first_coef
from saeglm.errors import ModelError

_LARGE_RATIO = 1e6


class GaussianProfile:
    """A Gaussian problem reduced to sums by last group, so that no later step visits the rows.

    Attributes
    ----------
    model : WorkingModel
        The exact log-likelihood at unit residual variance.
    freedom : float
        The number of rows, as weighted, less the number of coefficients.
    """

    def __init__(self, problem: Problem) -> None:
        tree = problem.tree
        none = np.zeros(len(tree.parent))
        # Sums of squares taken about the within-group regression lose no digits when they are
        # moved to another point, however small the residual variance is beside the others.
        rough = expand(problem, first_coef(problem), none).solve(np.full(tree.depth, _LARGE_RATIO))
        self.model = expand(problem, rough.coef, none)
        self.freedom = float(problem.total_weight.sum()) - len(rough.coef)
        information, score, _ = self.model.leaves
        self._means = score / information
        self._leaf_weight = information * tree.reach[tree.level(tree.depth - 1)]
        outcome = problem.y - problem.offset
        residual = outcome - problem.x @ rough.coef - self._means[tree.leaf - tree.level_start[-2]]
        self._within = float(problem.total_weight @ residual**2)
        pull = self.model.within_score
        explained = pull @ np.linalg.lstsq(self.model.within_information, pull, rcond=1e-12)[0]
        rounding = 1e-26 * (problem.total_weight @ outcome**2) + 1e-6 * self._within
        if self.freedom <= 0 or self._within - explained <= rounding:
            raise ModelError(
                f"No residual variation is left within the groups of {tree.names[-1]!r}, so the "
                "residual variance cannot be estimated. Drop that grouping, or any covariate that "
                "restates the outcome."
            )

    def squares(self, fit: NormalApproximation) -> float:
        """The residual sum of squares, with the effects' penalty, of a solution of `model`."""
        model, step = self.model, fit.step
        gap = self._means - leaf_totals(model.tree, fit.effect) - model.leaves.centre @ step
        within = self._within + step @ (model.within_information @ step - 2 * model.within_score)
        penalty = model.tree.reach @ (fit.effect * fit.effect_score)
        return float(within + self._leaf_weight @ gap**2 + penalty)

    def posterior(self, ratio: np.ndarray, scale: float) -> NormalApproximation:
        """The exact posterior when the residual variance is `scale`."""
        return self.model.scaled(1 / scale).solve(ratio * scale)
