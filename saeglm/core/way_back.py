"""From the model's scale to the outcome's own, in each of D draws along the last axis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saeglm.core.transforms import Transform
from saeglm.core.tunable import Tunable


@dataclass(frozen=True, eq=False)
class WayBack:
    """A map that never falls. This one is the same in every draw, and the others vary it.

    Attributes
    ----------
    count : int
        D.
    """

    transform: Transform
    count: int

    def back(self, z: np.ndarray) -> np.ndarray:
        """(..., D): the outcomes."""
        return self._undo(self._inwards(self._by_draw(z)))

    def forward(self, y: np.ndarray | float) -> np.ndarray:
        """(..., D): the largest z whose outcome is below `y`, which may be infinite."""
        y = np.asarray(y, float)
        with np.errstate(all="ignore"):
            least, most = self._undo(np.array([[-np.inf], [np.inf]]))
            z = self._outwards(self._by_draw(self.transform.forward(y)))
        return np.where(y <= least, -np.inf, np.where(y > most, np.inf, z))

    def take(self, draws: slice | np.ndarray) -> Self:
        """The map of some of the draws."""
        return replace(self, count=len(np.arange(self.count)[draws]))

    def _by_draw(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*np.shape(values)[:-1], self.count))

    def _undo(self, z: np.ndarray) -> np.ndarray:
        is_limited = np.isfinite(self.transform.limits).any()
        return self.transform.back(self.transform.within_limits(z) if is_limited else z)

    def _inwards(self, z: np.ndarray) -> np.ndarray:
        """From the model's scale to that of `transform`."""
        return z

    def _outwards(self, z: np.ndarray) -> np.ndarray:
        return z


@dataclass(frozen=True, eq=False)
class Tuned(WayBack):
    """Each draw has its own `value` of the parameter, and takes ``origin + stretch * z`` back."""

    tunable: Tunable
    value: np.ndarray
    origin: np.ndarray
    stretch: np.ndarray

    def take(self, draws: slice | np.ndarray) -> Self:
        value, origin, stretch = self.value[draws], self.origin[draws], self.stretch[draws]
        return type(self)(self.tunable.at(value), len(value), self.tunable, value, origin, stretch)

    def _inwards(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.stretch * z

    def _outwards(self, z: np.ndarray) -> np.ndarray:
        return (z - self.origin) / self.stretch


@dataclass(frozen=True, eq=False)
class Ranked(WayBack):
    """In draw d, ``knots[d, m]`` on the model's scale has the normal score ``scores[m]``."""

    scores: np.ndarray
    knots: np.ndarray

    def take(self, draws: slice | np.ndarray) -> Self:
        return replace(self, count=len(self.knots[draws]), knots=self.knots[draws])

    def _inwards(self, z: np.ndarray) -> np.ndarray:
        scores = [np.interp(z[..., d], own, self.scores) for d, own in enumerate(self.knots)]
        return np.moveaxis(np.array(scores), 0, -1)

    def _outwards(self, z: np.ndarray) -> np.ndarray:
        place = np.interp(z, self.scores, np.arange(len(self.scores)))
        below, draw = np.fmin(place, len(self.scores) - 2).astype(int), np.arange(self.count)
        low, high = self.knots[draw, below], self.knots[draw, below + 1]
        return low + (place - below) * (high - low)
