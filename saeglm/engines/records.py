"""What the engines return, and the draws through which every record is used for prediction.

Coefficients are internal ones (see `Problem.basis`). The last axis of `sd` has one standard
deviation a grouping, and then the residual one if the family has it. Records hold only arrays,
numbers and text, so that they can be stored as they are.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

Details = Mapping[str, bool | int | float | str]


@dataclass(frozen=True, eq=False)
class PointRecord:
    """A fit by "ml", "reml", "eb" or "eb-stochastic".

    Attributes
    ----------
    coef : (p,) float
    coef_cov : (p, p) float
    sd : (L,) or (L + 1,) float
        Exactly zero on the boundary.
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
    sd: np.ndarray
    effect: np.ndarray
    effect_sd: np.ndarray
    llf: float | None
    nodes: np.ndarray
    converged: bool
    details: Details = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class PosteriorRecord:
    """A fit by "inna", "gibbs", "griddy" or "metropolis". Effects are drawn on demand.

    Attributes
    ----------
    coef : (chains, draws, p) float
    sd : (chains, draws, L or L + 1) float
    exact : bool
        False for the published INNA, whose draws come from a normal approximation.
    ess : (p + L [+ 1],) float or None
        For "inna", the effective size of the user's coefficients and of the standard deviations,
        allowing for the weights. None for Markov chains, which are judged from their draws.
    pareto_k : float or None
        The tail index of the importance weights.
    converged : bool
        The engine's own verdict. Markov chains leave it True, for the diagnostics to judge.
    """

    method: str
    coef: np.ndarray
    sd: np.ndarray
    exact: bool = True
    ess: np.ndarray | None = None
    pareto_k: float | None = None
    converged: bool = True
    details: Details = field(default_factory=dict)


Record = PointRecord | PosteriorRecord


class Draws(Protocol):
    """D joint draws of the coefficients, the standard deviations and the surveyed groups' effects.

    Implementations pickle, and may be used from several threads.
    """

    @property
    def coef(self) -> np.ndarray:
        """(D, p): internal coefficients."""

    @property
    def sd(self) -> np.ndarray:
        """(D, L or L + 1): standard deviations."""

    def effects(self, groups: np.ndarray) -> np.ndarray:
        """(len(groups), D): each group's own effect plus those of its ancestors.

        `groups` are distinct numbers of the `Tree`, from any levels and in any order. A group's
        draws are the same whatever else is asked for. A call costs about five likelihood
        evaluations a draw of the top groups that it touches, so ask for a top group's
        descendants together, and for no more groups than fit in memory.
        """
