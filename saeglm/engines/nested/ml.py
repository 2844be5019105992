"""Maximum likelihood by nested adaptive quadrature. One node is the Laplace approximation."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.nested.joint_mode import joint_mode
from saeglm.engines.nested.likelihood import MOST_NODES, Likelihood, describe_nodes
from saeglm.engines.nested.newton import Peak, Surface, first_sd
from saeglm.engines.records import PointRecord
from saeglm.errors import InputError

# In standard errors: the last step of the search, and the size below which an sd is zero.
_TOLERANCE, _ZERO = 1e-4, 3e-3
# The quadrature error allowed in the log-likelihood, for each 1,000 top groups or fewer.
_QUADRATURE_ERROR = 2e-4


class _Scales:
    """Group sds as ``unit * sinh(t)``, and the residual one as ``unit * exp(t)``.

    The likelihood is even in t, so a zero variance is an ordinary stationary point.
    """

    def __init__(self, problem: Problem, sd: np.ndarray) -> None:
        self.unit = problem.residual_sd(sd)
        self.is_group = np.arange(len(sd)) < problem.tree.depth
        self.start = np.where(self.is_group, np.arcsinh(sd / self.unit), 0.0)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return self.unit * np.where(self.is_group, np.sinh(t), np.exp(t))


def fit(
    problem: Problem,
    priors: Priors | None,
    seed: int,
    progress: bool | None,
    *,
    nagq: int | str = "auto",
) -> PointRecord:
    """Maximise the likelihood with `nagq` nodes a level, or with as many as it needs."""
    depth, p = problem.tree.depth, problem.x.shape[1]
    likelihood = Likelihood(problem, _fixed_nodes(nagq, depth))
    scales = _Scales(problem, first_sd(problem))
    surface = Surface(likelihood, scales)
    peak, accurate = surface.start(scales.start), True
    if nagq == "auto":
        peak, accurate = _settle_nodes(surface, peak)
    peak = _to_boundary(surface.climb(peak, _TOLERANCE), slice(p, p + depth))
    coef, sd = surface.split(peak.point)
    sd = np.abs(sd)
    # The Gaussian information has no expected cross term between coefficients and variances.
    exact = problem.family.is_normal
    coef_cov = joint_mode(problem, sd).coef_cov if exact else surface.covariance(peak)[:p, :p]
    integration = describe_nodes(likelihood, accurate)
    return PointRecord(
        "ml",
        coef,
        coef_cov,
        sd,
        *likelihood.conditional_modes(coef, sd),
        llf=float(likelihood(coef[None], sd[None])[0]),
        nodes=np.array(likelihood.nodes),
        failure="quadrature" if not accurate else None if peak.converged else "search",
        details={"Iterations": peak.iterations, "Integration": integration},
    )


def refit(problem: Problem, start: PointRecord) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and sds for data like those of `start`, with its nodes.

    The restricted likelihood times the groups' sds is maximised, which keeps them positive.
    Raises `numpy.linalg.LinAlgError` if the search fails.
    """
    likelihood = Likelihood(problem, tuple(start.nodes.tolist()))
    power = 1.0 * (np.arange(len(start.theta)) < problem.tree.depth)
    sd = np.where(start.theta > 0, start.theta, 0.3 * first_sd(problem))
    surface = Surface(likelihood, np.exp, lambda coef, sd: np.log(sd) @ power)
    peak = surface.climb(surface.start(np.log(sd)), 0.1)
    restricted = power + restriction(problem, surface.split(peak.point)[1])
    surface = replace(surface, penalty=lambda coef, sd: np.log(sd) @ restricted)
    peak = surface.climb(peak, 0.05)
    if not peak.converged:
        raise np.linalg.LinAlgError("The likelihood's maximum was not found.")
    return surface.split(peak.point)


def restriction(problem: Problem, sd: np.ndarray) -> np.ndarray:
    """The powers of the sds that integrating over the coefficients adds, near these sds."""
    mode = joint_mode(problem, sd, tol=1e-3)
    step = 0.1
    larger = sd * np.exp(step * np.eye(len(sd)))
    moved = [joint_mode(problem, each, start=mode, tol=1e-3) for each in larger]
    sizes = [np.linalg.slogdet(each.coef_cov)[1] for each in (mode, *moved)]
    return (np.array(sizes[1:]) - sizes[0]) / (2 * step)


def _fixed_nodes(nagq: object, depth: int) -> tuple[int, ...] | None:
    if isinstance(nagq, str) and nagq == "auto":
        return None
    if isinstance(nagq, bool) or not isinstance(nagq, Integral) or not 1 <= int(nagq) <= MOST_NODES:
        raise InputError(
            f"nagq={nagq!r} is not a number of quadrature nodes. Use 'auto', 1 for the Laplace "
            f"approximation, or a whole number up to {MOST_NODES}."
        )
    return (int(nagq),) * depth


def _settle_nodes(surface: Surface, peak: Peak) -> tuple[Peak, bool]:
    """Climb and add nodes in turn, until the nodes suffice where the climb ends."""
    likelihood = surface.likelihood
    allowed = _QUADRATURE_ERROR * max(1, likelihood.problem.tree.sizes[0] / 1000)
    while True:
        peak, nodes = surface.climb(peak, 0.3), likelihood.nodes
        likelihood.anchor(*surface.split(peak.point))
        # Errors of either sign can cancel at one point, so look on both sides of it too.
        around = peak.point + np.outer([0, -1, 1], peak.axes[:, -len(nodes) :].sum(axis=1) / 2)
        accurate = likelihood.refine(*surface.split(around), lambda e: np.abs(e).max() / allowed)
        if likelihood.nodes == nodes:
            return peak, accurate


def _to_boundary(peak: Peak, groups: slice) -> Peak:
    point = peak.point.copy()
    point[groups] *= np.abs(point[groups]) > _ZERO * peak.axes.diagonal()[groups]
    return replace(peak, point=point)
