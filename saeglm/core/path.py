"""How a fit changes with its transform's parameter, as polynomials through a few fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from saeglm.core.tunable import Tunable

FINE = np.linspace(-1, 1, 2001)


@dataclass(frozen=True, eq=False)
class Path:
    """The fits at K `nodes`, which stand for places (see `Tunable`) from `low` to `high`.

    Attributes
    ----------
    height : (K,) float
        The profile log-likelihood.
    coef, theta, effect : (K, p), (K, k) and (K, G) float
        The estimates for ``(T(y) - T(anchor)) / T'(anchor)``.
    seed : int
        Decides the parameter's draws.
    """

    tunable: Tunable
    anchor: float
    low: float
    high: float
    height: np.ndarray
    coef: np.ndarray
    theta: np.ndarray
    effect: np.ndarray
    seed: int

    @property
    def estimate(self) -> float:
        """The parameter's best value."""
        return float(self._value(self._peak))

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """D values under a uniform prior; the fits' (D, K) weights there, and at the `estimate`."""
        mass = special.softmax(chebyshev.chebval(FINE, series(self.height)))
        below = np.append(0, np.cumsum((mass[1:] + mass[:-1]) * np.diff(self._value(FINE))))
        at = np.interp(np.random.default_rng(self.seed).random(count) * below[-1], below, FINE)
        basis = series(np.eye(len(self.height)))
        return self._value(at), chebyshev.chebval(at, basis).T, chebyshev.chebval(self._peak, basis)

    @property
    def _peak(self) -> np.ndarray:
        curve = chebyshev.Chebyshev(series(self.height))
        places = np.append(curve.deriv().roots().real.clip(-1, 1), [-1, 1])
        return places[np.argmax(curve(places))]

    def _value(self, at: np.ndarray) -> np.ndarray:
        return self.tunable.value(between(self.low, self.high, at))


def between(low: float, high: float, at: np.ndarray) -> np.ndarray:
    """From the range of -1 to 1, to that of `low` to `high`."""
    return low + (high - low) * (1 + at) / 2


def nodes(count: int) -> np.ndarray:
    """Chebyshev's, from -1 to 1. They are among those of ``2 * count - 1``."""
    return -np.cos(np.pi * np.arange(count) / (count - 1))


def series(values: np.ndarray) -> np.ndarray:
    """The Chebyshev coefficients of the polynomial through `values` at the `nodes`."""
    return np.linalg.solve(chebyshev.chebvander(nodes(len(values)), len(values) - 1), values)
