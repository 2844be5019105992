"""The scales on which direct estimates can be modelled, and the way back from each. Private."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

_Curve = Callable[[np.ndarray], np.ndarray]

_REACH = 8.0  # standard deviations, beyond which a normal has no mass to speak of
_NODES = 64


@dataclass(frozen=True)
class Transform:
    """A map from the direct estimates' scale to the model's.

    Attributes
    ----------
    slope
        The derivative of `forward`, for the delta method.
    needs
        The estimates that it accepts, in words.
    limits
        On the model's scale, the range outside which `back` is constant.
    """

    name: str | None
    forward: _Curve
    slope: _Curve
    back: _Curve
    needs: str
    limits: tuple[float, float] = (-np.inf, np.inf)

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
                return centre, centre**2 * np.expm1(variance)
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


TRANSFORMS = {
    transform.name: transform
    for transform in (
        Transform(None, np.asarray, np.ones_like, np.asarray, "finite"),
        Transform("log", np.log, np.reciprocal, np.exp, "positive"),
        Transform(
            "logit",
            special.logit,
            lambda p: 1 / (p * (1 - p)),
            special.expit,
            "strictly between 0 and 1",
        ),
        Transform(
            "arcsine",
            lambda p: np.arcsin(np.sqrt(p)),
            lambda p: 1 / (2 * np.sqrt(p * (1 - p))),
            lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2,
            "between 0 and 1",
            (0, np.pi / 2),
        ),
    )
}
