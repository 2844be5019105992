"""What the engines return, and the draws through which every record is used for prediction.

Coefficients are internal ones (see `Problem.basis`). The last axis of `theta` holds the other
parameters (see `Problem.parameters`). Records hold only arrays, numbers and text, so that they can
be stored as they are.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np
from scipy import special

Details = Mapping[str, bool | int | float | str]
# What did not settle, if anything. Markov chains with no `ess` are judged later, from their draws.
Failure = Literal["search", "quadrature", "weights", "grid", "chains"] | None
# In place of a term's number, this asks `Draws.effects` for the `relative_sd` of a record.
RELATIVE_SD = -1


@dataclass(frozen=True, eq=False)
class PointRecord:
    """A fit by a method that is not Bayesian.

    Attributes
    ----------
    coef : (p,) float
    coef_cov : (p, p) float
    theta : (k,) float
        A standard deviation is exactly zero on the boundary.
    effect, effect_sd : (G,) float
        Each group's own effect: its conditional mode and standard deviation.
    llf : float or None
        The log-likelihood with all constants, where the method has one.
    nodes : (L,) int
        Quadrature nodes by level; ones for a normal approximation.
    details
        Facts about the run for the summary, such as ``{"Iterations": 6}``.
    """

    method: str
    coef: np.ndarray
    coef_cov: np.ndarray
    theta: np.ndarray
    effect: np.ndarray
    effect_sd: np.ndarray
    llf: float | None
    nodes: np.ndarray
    failure: Failure = None
    details: Details = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Grid:
    """K evenly spaced values of one log(sd), with the coefficients' distribution at each.

    Attributes
    ----------
    log_sd, log_density : (K,) float
    coef : (K, p) float
    coef_cov : (K, p, p) float
    """

    log_sd: np.ndarray
    log_density: np.ndarray
    coef: np.ndarray
    coef_cov: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        """(K,): the nodes' posterior probabilities."""
        return special.softmax(self.log_density)

    @property
    def variance(self) -> np.ndarray:
        """(K,): the variance of the area effects."""
        return np.exp(2 * self.log_sd)

    def coef_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and covariance of the coefficients."""
        mean = self.mass @ self.coef
        gap = self.coef - mean
        return mean, np.tensordot(self.mass, self.coef_cov, 1) + (gap.T * self.mass) @ gap


@dataclass(frozen=True, eq=False)
class PosteriorRecord:
    """A fit by a Bayesian method.

    Attributes
    ----------
    coef : (chains, draws, p) float
    theta : (chains, draws, k) float
    exact : bool
        False for the published INNA, whose draws come from a normal approximation.
    ess : (p + k,) float or None
        For "inna", the effective size of the user's coefficients and of the standard deviations,
        allowing for the weights; so too for chains that stand in for it (see `engines.auto`). None
        for other Markov chains, which are judged from their draws.
    pareto_k : float or None
        The tail index of the importance weights.
    grid : Grid or None
        The posterior itself, where it is known more exactly than the draws tell it.
    effect : (chains, draws, G) float32 or None
        Each group's own effect. None if the method draws them on demand.
    relative_sd : (chains, draws, groups) float32 or None
        With ``scale_by=``, each of those groups' residual sd over the common one.
    """

    method: str
    coef: np.ndarray
    theta: np.ndarray
    exact: bool = True
    ess: np.ndarray | None = None
    pareto_k: float | None = None
    failure: Failure = None
    details: Details = field(default_factory=dict)
    grid: Grid | None = None
    effect: np.ndarray | None = None
    relative_sd: np.ndarray | None = None

    def thinned(self, count: int) -> PosteriorRecord:
        """With `count` of its draws, evenly spaced, as one chain."""
        shape = self.coef.shape[:2]
        kept = np.unravel_index(np.arange(count) * np.prod(shape) // count, shape)
        own = {name: getattr(self, name) for name in ("coef", "theta", "effect", "relative_sd")}
        return replace(self, **{k: v[kept][None] for k, v in own.items() if v is not None})


Record = PointRecord | PosteriorRecord


class Draws(Protocol):
    """D joint draws of the coefficients, the other parameters and the surveyed groups' effects.

    Implementations pickle, and may be used from several threads.
    """

    @property
    def coef(self) -> np.ndarray:
        """(D, p): internal coefficients."""

    @property
    def theta(self) -> np.ndarray:
        """(D, k): see `Problem.split`."""

    def effects(self, term: int, groups: np.ndarray) -> np.ndarray:
        """(len(groups), D): each group's own effect plus those of its ancestors.

        `groups` are distinct groups of ``problem.terms[term]``, in any order. A group's
        draws are the same whatever else is asked for. A call passes several times over
        the rows of the top groups that it touches, at worst for each draw. So ask for a top group's
        descendants together, and for no more groups than fit in memory.
        """
