"""The scales on which an outcome or a direct estimate can be modelled, and the way back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from saeglm.core.curves import Curve, Exponential

_Function = Callable[[np.ndarray], np.ndarray]

_REACH = 8.0  # standard deviations, beyond which a normal has no mass to speak of
_NODES = 64


@dataclass(frozen=True)
class Transform:
    """The map ``function(y + shift)`` from an outcome's own scale to the model's.

    Attributes
    ----------
    needs
        The values that it accepts, in words.
    limits
        On the model's scale, the range outside which `back` is constant.
    curve
        The mean of ``y + shift``, for a normal outcome; None if no census can be summed on it.
    """

    name: str | None
    function: _Function
    derivative: _Function
    inverse: _Function
    needs: str
    limits: tuple[float, float] = (-np.inf, np.inf)
    curve: Curve | None = None
    shift: float = 0.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        """To the model's scale."""
        return self.function(y + self.shift)

    def slope(self, y: np.ndarray) -> np.ndarray:
        """The derivative of `forward`, for the delta method."""
        return self.derivative(y + self.shift)

    def back(self, values: np.ndarray) -> np.ndarray:
        """From the model's scale."""
        return self.inverse(values) - self.shift

    def within_limits(self, predicted: np.ndarray) -> np.ndarray:
        """Predictions beyond a limit, moved to it.

        The truth lies within the limits, so this only shortens the error, and the MSE still
        serves. Left outside, a prediction's whole interval could map to the single point 0 or 1.
        """
        return np.clip(predicted, *self.limits)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of ``back(z)`` for normal z.

        ``back(mean)`` alone is the median, which is biased for the mean.
        """
        if self.name is None:
            return mean, variance
        if self.name == "log":
            with np.errstate(over="ignore"):
                centre = np.exp(mean + variance / 2)
                return centre - self.shift, centre**2 * np.expm1(variance)
        # The curve has a corner at each limit, so integrate between them and add the tails.
        sd, median = np.sqrt(variance), self.back(mean)
        low, high = (np.clip((limit - mean) / sd, -_REACH, _REACH) for limit in self.limits)
        first, second = np.zeros((2, *mean.shape))

        def add(z: np.ndarray, mass: np.ndarray) -> None:
            gap = self.back(mean + sd * z) - median
            first[...] += mass * gap
            second[...] += mass * gap**2

        add(low, special.ndtr(low))
        add(high, special.ndtr(-high))
        half = (high - low) / 2
        for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
            z = low + half * (1 + node)
            add(z, weight * half * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        return median + first, np.maximum(second - first**2, 0)


def _logit_slope(p: np.ndarray) -> np.ndarray:
    return 1 / (p * (1 - p))


def _root_slope(y: np.ndarray) -> np.ndarray:
    return 0.5 / np.sqrt(y)


def _arcsine(p: np.ndarray) -> np.ndarray:
    return np.arcsin(np.sqrt(p))


def _arcsine_slope(p: np.ndarray) -> np.ndarray:
    return _root_slope(p * (1 - p))


def _squared_sine(z: np.ndarray) -> np.ndarray:
    return np.sin(np.clip(z, 0, np.pi / 2)) ** 2


_LOGNORMAL, _SQUARE = Exponential(5, "lognormal", has_residual=True), Curve(6, "gamma", degree=2)
# Their functions have names, so that a fit can be pickled.
TRANSFORMS = {
    transform.name: transform
    for transform in (
        Transform(None, np.asarray, np.ones_like, np.asarray, "finite"),
        Transform("log", np.log, np.reciprocal, np.exp, "positive", curve=_LOGNORMAL),
        Transform("sqrt", np.sqrt, _root_slope, np.square, "not negative", (0, np.inf), _SQUARE),
        Transform("logit", special.logit, _logit_slope, special.expit, "strictly between 0 and 1"),
        Transform(
            "arcsine", _arcsine, _arcsine_slope, _squared_sine, "between 0 and 1", (0, np.pi / 2)
        ),
    )
}
