"""Newton's method on the integrated likelihood, with derivatives by finite differences.

The kernels evaluate 16 parameter vectors for the price of one, so a whole stencil is cheap. Its
steps are a small share of a standard error along nearly uncorrelated axes, which keeps it accurate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.nested.joint_mode import first_coef, joint_mode
from saeglm.engines.nested.likelihood import Likelihood
from saeglm.errors import ModelError

_STEP = 0.005
_MOST_ITERATIONS = 100
# With more coefficients, the search takes their correlations from the normal approximation.
_FEW_COEFFICIENTS = 8
# A sample of the areas shows the curvature only with few coefficients, and scales known this well.
_MOST_SAMPLED, _SHARP = 16, 0.12
_LENGTHS = 2.0 ** np.array([1, 0.6, 0.3, 0, -0.3, -0.6, -1, -1.5, -2, -3, -4, -5, -6, -8, -11, -14])


@dataclass(frozen=True, eq=False)
class Peak:
    """Where a search ended. `point` holds the coefficients and then the scale parameters.

    `axes` has a column for each parameter, about one standard error long. `covariance` is the
    inverse of minus the last Hessian, if the search computed all of it.
    """

    point: np.ndarray
    axes: np.ndarray
    iterations: int = 0
    converged: bool = False
    covariance: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Surface:
    """A log-likelihood plus a penalty, over the coefficients and a transform of the sds.

    Attributes
    ----------
    to_sd
        From the scale parameters to standard deviations. A change of one should be a large one.
    penalty
        Of rows of coefficients and of standard deviations.
    priors
        For the normal approximation that shapes the stencil.
    """

    likelihood: Likelihood
    to_sd: Callable[[np.ndarray], np.ndarray]
    penalty: Callable[[np.ndarray, np.ndarray], np.ndarray | float] = lambda coef, sd: 0.0
    priors: Priors | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        coef, sd = self.split(points)
        return self.likelihood(coef, sd) + self.penalty(coef, sd)

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the standard deviations."""
        p = self.likelihood.problem.x.shape[1]
        return points[..., :p], self.to_sd(points[..., p:])

    def start(self, scales: np.ndarray) -> Peak:
        """The joint mode's coefficients for these scale parameters."""
        problem = self.likelihood.problem
        mode = joint_mode(problem, np.abs(self.to_sd(scales)), self.priors, tol=0.2)
        counts = np.append(problem.tree.sizes, len(problem.y))[: len(scales)]
        axes = linalg.block_diag(mode.coef_factor, np.diag(counts**-0.5))
        return Peak(np.append(mode.coef, scales), axes)

    def climb(self, start: Peak, tolerance: float) -> Peak:
        """Maximise, until a step is shorter than `tolerance` standard errors."""
        point, axes, p = start.point, start.axes, self.likelihood.problem.x.shape[1]
        dense, length, shaped_at = p <= _FEW_COEFFICIENTS, np.inf, start.point[p:]
        for iteration in range(1, _MOST_ITERATIONS + 1):
            if length > 0.3 or iteration % 5 == 0:
                self.likelihood.anchor(*self.split(point))
                if not dense and np.abs(point[p:] - shaped_at).max() > 0.15:
                    shaped_at = point[p:]
                    axes = linalg.block_diag(self.start(shaped_at).axes[:p, :p], axes[p:, p:])
                slope, bend = self._differentiate(point, axes, 0 if dense else p, central=False)
                if not np.isfinite(bend).all():
                    break
                unit = np.clip(np.abs(bend.diagonal()), 1e-2, None) ** -0.5
                unit[p:] = np.minimum(unit[p:], 1 / axes.diagonal()[p:])
                axes, slope, bend = axes * unit, slope * unit, bend * np.outer(unit, unit)
                values, vectors = np.linalg.eigh(bend)
                inverse = vectors / np.maximum(np.abs(values), 1e-4) @ vectors.T
            else:
                slope = self._differentiate(point, axes, len(point), central=False)[0]
            step = axes @ inverse @ slope
            length = float(np.sqrt(slope @ inverse @ slope))
            if values[0] < -1e-3 and length < 0.5:  # A saddle, as at a zero sd that should grow.
                away = vectors[:, 0] * np.copysign(0.5, vectors[:, 0] @ slope)
                step, length = step + axes @ away, 1.0
            reach = np.abs(step[p:]).max()
            if reach > 0.3 or (length > 0.5 and np.abs(step).max() > 0.15) or values[0] < 0.05:
                trials = point + np.outer(_LENGTHS, step / max(reach, 1.0))
                point, length = trials[np.argmax(self(trials))], max(length, reach)
            else:
                point = point + step
            if length < tolerance:
                covariance = axes @ inverse @ axes.T if dense else None
                return Peak(point, axes, start.iterations + iteration, True, covariance)
        return Peak(point, axes, start.iterations + iteration)

    def from_sample(self, scales: np.ndarray) -> Peak | None:
        """The peak, found from that of a sample of the areas. None if that is no help."""
        p = self.likelihood.problem.x.shape[1]
        if p > _MOST_SAMPLED or self.likelihood.sample is None:
            return None
        part = replace(self, likelihood=self.likelihood.sample)
        try:
            near = part.climb(part.start(scales), 2.0)
        except ModelError:  # The covariates separate the sample's outcomes.
            return None
        covariance = part.covariance(near) if near.covariance is None else near.covariance
        is_sharp = near.converged and covariance.diagonal()[p:].max() < _SHARP**2
        return self._polish(near, np.linalg.cholesky(covariance)) if is_sharp else None

    def _polish(self, near: Peak, axes: np.ndarray) -> Peak | None:
        """Step to the peak along uncorrelated `axes`. None if they are not about one se long."""
        point, last = near.point, 0.0
        for iteration in range(5):
            if iteration == 1:  # The first step is a rough one in any case.
                self.likelihood.anchor(*self.split(point))
            slope, bend = self._differentiate(point, axes, len(point), central=False)
            if not np.all((bend.diagonal() > 0.25) & (bend.diagonal() < 4)):
                break
            axes, slope = axes / np.sqrt(bend.diagonal()), slope / np.sqrt(bend.diagonal())
            point, length = point + axes @ slope, float(np.linalg.norm(slope))
            # The next step would be shorter by as much again.
            if iteration and length**2 < 0.4 * max(last, 0.4):
                return replace(near, point=point, covariance=axes @ axes.T)
            last = length
        return None

    def covariance(self, peak: Peak, most_coefficients: float = np.inf) -> np.ndarray:
        """The inverse of minus the Hessian, simplified beyond `most_coefficients`."""
        p = self.likelihood.problem.x.shape[1]
        skipped = p if p > most_coefficients else 0
        bend = self._differentiate(peak.point, peak.axes, skipped, central=True)[1]
        values, vectors = np.linalg.eigh(bend if np.isfinite(bend).all() else np.eye(len(bend)))
        root = peak.axes @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
        return root @ root.T

    def _differentiate(
        self, point: np.ndarray, axes: np.ndarray, skipped: int, central: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and minus the Hessian, with no cross terms among the first `skipped`."""
        size, steps = len(point), _STEP * axes.T
        i, j = np.triu_indices(size, 1)
        i, j = i[j >= skipped], j[j >= skipped]
        pairs = steps[i] + steps[j]
        moves = [np.zeros((1, size)), steps, -steps, pairs, *([-pairs] if central else [])]
        values = self(point + np.concatenate(moves))
        with np.errstate(invalid="ignore"):
            gains = (values[1:] - values[0]) / _STEP**2
            up, down, both, neither = np.split(gains, np.cumsum([size, size, len(i)]))
            bend, cross = np.diag(-up - down), up[i] + up[j] - both
            if central:
                cross = (cross + down[i] + down[j] - neither) / 2
            bend[i, j] = bend[j, i] = cross
            return (up - down) * _STEP / 2, bend


def first_sd(problem: Problem) -> np.ndarray:
    """Positive standard deviations of the right size, to start from."""
    tree = problem.tree
    if not problem.family.is_normal:
        return np.full(tree.depth, 0.7)
    left, sd = problem.y - problem.offset - problem.x @ first_coef(problem), []
    overall = np.sqrt(np.mean(left**2))
    for groups in tree.row_groups - tree.level_start[:-1, None]:
        means = np.bincount(groups, left) / np.bincount(groups)
        left = left - means[groups]
        sd.append(np.sqrt(np.mean(means**2)))
    residual = max(np.sqrt(np.mean(left**2)), 1e-6 * overall)
    return np.append(np.maximum(sd, 0.1 * residual), residual)
