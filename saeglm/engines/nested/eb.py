"""Empirical Bayes: EM on Laird's normal approximation (Farrell, MacGibbon and Tomberlin, 2002).

Their equation 13 replaces a variance v by the mean, over its level, of ``effect**2 + Var(effect)``.
With ``effect = v * z`` and ``Var(effect) = v - q * v**2``, that is a step of
``v**2 * mean(z**2 - q)``, which vanishes near zero wherever the answer lies. Taking
``mean(z**2 - q) / mean(q**2)`` for the step keeps every positive fixed point, and stops at zero
only if EM tends to it. Anderson extrapolation then allows for the levels' coupling.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.nested.elimination import NormalApproximation
from saeglm.engines.nested.gaussian import GaussianProfile
from saeglm.engines.nested.joint_mode import Start, joint_mode
from saeglm.engines.records import PointRecord
from saeglm.engines.schedule import check_count
from saeglm.errors import InputError

# No step adds more than this many of `update`'s units to a variance.
_MOST_GROWTH = 4.0


def fit(
    problem: Problem,
    priors: Priors | None,
    seed: int,
    progress: bool | None,
    *,
    tol: float = 1e-7,
    maxiter: int = 200,
) -> PointRecord:
    """Find the fixed point of equation 13.

    Parameters
    ----------
    tol
        Stop when no variance would move by more than this share of itself plus the sampling
        variance of one of its groups.
    maxiter
        The most updates of the variances.
    """
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 1e-12 <= float(tol) < 1:
        raise InputError(f"tol must be a number from 1e-12 up to 1, such as 1e-7, not {tol!r}.")
    check_count("maxiter", maxiter, 1)
    state = fixed_point(problem, tol=tol, maxiter=maxiter, progress=progress)
    mode = state.posterior
    return PointRecord(
        method="eb",
        coef=mode.coef,
        coef_cov=mode.coef_cov,
        theta=state.sd,
        effect=mode.effect,
        effect_sd=mode.effect_sd,
        llf=None,
        nodes=np.ones(problem.tree.depth, dtype=np.int64),
        failure=None if state.converged else "search",
        details={"Iterations": state.iterations},
    )


class Expectation:
    """The E step: the normal approximation at given variances, each call starting from the last.

    Gaussian variances are given as ratios to the residual one, which is set to its own fixed point.

    Attributes
    ----------
    scale : float
        That residual variance, or one.
    """

    def __init__(
        self,
        problem: Problem,
        start: Start | None = None,
        adjusted: bool = False,
        priors: Priors | None = None,
    ) -> None:
        self._problem, self._priors, self._last, self.scale = problem, priors, start, 1.0
        self._profile = GaussianProfile(problem) if problem.family.is_normal else None
        self._adjustment = problem.tree.depth * adjusted

    def __call__(self, ratio: np.ndarray, tol: float = 1e-8) -> NormalApproximation:
        if profile := self._profile:
            squares = profile.squares(profile.model.solve(ratio))
            self.scale = squares / max(profile.freedom - self._adjustment, 1.0)
            return profile.posterior(ratio, self.scale)
        self._last = joint_mode(self._problem, np.sqrt(ratio), self._priors, self._last, tol=tol)
        return self._last

    def first_ratio(self) -> np.ndarray:
        """Where to start when nothing better is known."""
        return np.full(self._problem.tree.depth, 0.25)

    def sd(self, ratio: np.ndarray) -> np.ndarray:
        """The standard deviations as a record holds them."""
        return np.sqrt(np.append(ratio, 1.0) * self.scale if self._profile else ratio)


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """Where the iteration stopped, and the normal approximation there."""

    sd: np.ndarray
    posterior: NormalApproximation
    iterations: int
    converged: bool


def fixed_point(
    problem: Problem,
    start: PointRecord | None = None,
    *,
    tol: float,
    maxiter: int,
    adjusted: bool = False,
    priors: Priors | None = None,
    progress: bool | None = False,
) -> FixedPoint:
    """Iterate equation 13.

    With `adjusted`, the likelihood is multiplied by each grouping's standard deviation, so that no
    variance is estimated as zero. `priors` keeps binomial and Poisson coefficients finite.
    """
    depth, expect = problem.tree.depth, Expectation(problem, start, adjusted, priors)
    ratio = expect.first_ratio()
    if start is not None:
        ratio = (start.theta[:depth] / problem.residual_sd(start.theta)) ** 2
    history: list[tuple[np.ndarray, np.ndarray]] = []
    distance = 1.0
    with progress_bar(None, "EM", progress) as bar:
        for iteration in range(1, maxiter + 1):
            # The mode need only be as precise as the variances are so far.
            precision = max(tol, 0.03 * min(distance, 1.0) ** 2)
            posterior = expect(ratio, precision)
            target, unit = update(posterior, adjusted)
            step, unit = target / expect.scale - ratio, unit / expect.scale
            distance = np.abs(step / unit).max()
            converged = distance < tol and precision == tol and not ratio[target == 0].any()
            if converged or iteration == maxiter:
                break
            history = [*history[-depth:], (ratio, step)]
            ratio = _extrapolate(history, unit, adjusted)
            bar.update()
    return FixedPoint(expect.sd(ratio), posterior, iteration, bool(converged))


def update(posterior: NormalApproximation, adjusted: bool) -> tuple[np.ndarray, np.ndarray]:
    """The variances after a lengthened EM step, and the unit in which to judge that step."""
    tree, z, q = posterior.model.tree, posterior.effect_score, posterior.effect_information
    groups, slope, curvature = np.add.reduceat(
        tree.reach * np.array([np.ones_like(q), z**2 - q, q**2]), tree.level_start[:-1], axis=1
    )
    target = posterior.variance + slope / curvature
    if adjusted:  # The adjustment adds 1 / v to the slope, here at the new v.
        target = (target + np.sqrt(target**2 + 4 / curvature)) / 2
    return np.maximum(target, 0.0), np.sqrt(groups / curvature)


def _extrapolate(
    history: list[tuple[np.ndarray, np.ndarray]], unit: np.ndarray, adjusted: bool
) -> np.ndarray:
    """The point at which the recent steps, as a linear function of the point, would vanish."""
    ratio, step = history[-1]
    move = step
    if len(history) > 1:
        points, steps = (np.diff(part, axis=0) / unit for part in zip(*history, strict=True))
        mixture = np.linalg.lstsq(steps.T, step / unit, rcond=1e-6)[0]
        leap = np.where(ratio + step > 0, step - mixture @ (points + steps) * unit, step)
        # A leap against the step leads to a fixed point that EM would move away from.
        if (leap / unit) @ (step / unit) > 0:
            move = leap
    floor = (ratio + step) / _MOST_GROWTH if adjusted else 0.0
    return np.maximum(ratio + move / max(1.0, (move / unit).max() / _MOST_GROWTH), floor)
