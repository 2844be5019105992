"""The ways from a linear predictor to an outcome on its own scale, as the census kernels know them.

A grouping is hidden if the population does not say who shares its groups. In each draw, `hidden`
is the variance of such effects, `residual` that of a row, and `shared` is the first with each
grouping's part multiplied by the size of its groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

_LARGEST_EXPONENT = 150.0
_MOST_NODES = 256

_Pair = tuple[np.ndarray | float, np.ndarray]


@dataclass(frozen=True)
class Curve:
    """A mean that is a polynomial in the predictor. The other curves vary this one.

    Attributes
    ----------
    kernel : int
        Its number in `kernels.census`.
    noise : str
        The distribution of a domain's total, in `prediction.total_noise`.
    degree : float
        Infinite for a curve that is no polynomial.
    bounds : tuple of float
        The range of a mean.
    takes_odds : bool
        Whether the kernels work on the odds, as they do for the logit link.
    spacing : float
        The distance along the predictor over which it bends: the widest step between nodes. Zero
        for a polynomial.
    """

    kernel: int
    noise: str
    degree: float = np.inf
    bounds: tuple[float, float] = (0, np.inf)
    takes_odds: bool = False
    spacing: float = 0.0
    has_heavy_tail = False

    def factors(self, hidden: np.ndarray, residual: np.ndarray, shared: np.ndarray) -> _Pair:
        """What turns the kernel's spreads within and between hidden groups into variances."""
        return residual, shared

    def dispersed(self, hidden: np.ndarray, own: np.ndarray, size: float) -> tuple:
        """What `Family.dispersion` adds to the `factors`, and the factor for trials that are alike.

        A census row stands for rows of this `size`, in units of its multiplier for shared effects.
        """
        return 0.0, 0.0, 0.0

    def rule(self, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, (count, D), and their weights; none if the kernel has a closed form."""
        return np.empty((0, len(hidden))), np.empty(0)


@dataclass(frozen=True)
class Exponential(Curve):
    """The mean is the exponential of the predictor, plus a residual one if `has_residual`."""

    spacing: float = 1.3
    has_residual: bool = False
    has_heavy_tail = True

    def factors(self, hidden: np.ndarray, residual: np.ndarray, shared: np.ndarray) -> _Pair:
        size = shared / np.maximum(hidden, 1e-300)
        hidden, residual = np.minimum([hidden, residual], _LARGEST_EXPONENT)
        within = np.exp(hidden) * np.expm1(residual) if self.has_residual else 1.0
        return within, size * np.expm1(hidden)

    def dispersed(self, hidden: np.ndarray, own: np.ndarray, size: float) -> tuple:
        return 0.0, size * own * np.exp(np.minimum(hidden, _LARGEST_EXPONENT)), 0.0


@dataclass(frozen=True)
class Chance(Curve):
    """The mean is a probability."""

    bounds: tuple[float, float] = (0, 1)

    def factors(self, hidden: np.ndarray, residual: np.ndarray, shared: np.ndarray) -> _Pair:
        return 1.0, shared / np.maximum(hidden, 1e-300)

    def dispersed(self, hidden: np.ndarray, own: np.ndarray, size: float) -> tuple:
        return -own, 0.0, size * own

    def rule(self, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positive half of a midpoint rule for a normal effect, good to about six digits.

        The rule converges geometrically, and needs fewer nodes than Gauss-Hermite for a large sd.
        """
        if not (largest := np.sqrt(hidden.max())):
            return super().rule(hidden)
        reach, step = 5 + min(largest, 3) / 2, min(1.1, self.spacing / largest)
        count = min(math.ceil(reach / step), _MOST_NODES)
        scores = (np.arange(count) + 0.5) * max(step, reach / count)
        weight = np.exp(-(scores**2) / 2)
        nodes = np.minimum(np.outer(scores, np.sqrt(hidden)), _LARGEST_EXPONENT)
        return 2 * np.cosh(nodes) if self.takes_odds else nodes, weight / (2 * weight.sum())
