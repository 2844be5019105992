"""The transforms that are fitted to a survey: those with a parameter, and its normal scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from saeglm.core.priors import Parameter
from saeglm.core.transforms import TRANSFORMS, Transform

_POWER, _SHIFT = Parameter("", kind="lambda"), Parameter("", kind="shift")
PARAMETERS = {"box-cox": _POWER, "dual": _POWER, "log-shift": _SHIFT}
# A negative power has a pole, and so no mean. Outcomes stop at this multiple of the largest seen.
_CEILING = 10.0
# The tail is shaped on the scores below that of the tenth largest value, so no outlier bends it.
_TAIL_ROWS, _STEEPEST_TAIL, _TAIL = 10, 1.5, np.arange(1, 61) / 10


@dataclass(frozen=True)
class Tunable:
    """Transforms with one parameter, for outcomes from `least` to `most`.

    Searches run over a `place`: a power itself, or the log of the least shifted outcome.
    """

    name: str
    least: float
    most: float

    @property
    def places(self) -> tuple[float, float]:
        """The range that is searched. It is emdi's, bar a margin that follows small units."""
        if self.name != "log-shift":
            return (-1.0 if self.name == "box-cox" else 0.0), 2.0
        width = self.most - self.least
        low = self.least if self.least > 0 else min(1.0, width / 1e4)
        return np.log(low), np.log(max(self.least, 2 * low) + width / 2)

    def value(self, place: np.ndarray) -> np.ndarray:
        """The parameter itself."""
        return np.exp(place) - self.least if self.name == "log-shift" else place

    def at(self, value: np.ndarray | float) -> Transform:
        """The transform; with D values, that of each draw along the last axis."""
        if self.name == "log-shift":
            return replace(TRANSFORMS["log"], name=self.name, shift=value)  # type: ignore[arg-type]
        functions = _dual, _dual_slope, _undo_dual
        if self.name == "box-cox":
            functions = _box_cox, _box_cox_slope, partial(_undo_box_cox, _CEILING * self.most)  # type: ignore[assignment]
        function, derivative, inverse = (partial(each, value) for each in functions)
        return Transform(self.name, function, derivative, inverse, "positive")


def _box_cox(power: np.ndarray, y: np.ndarray) -> np.ndarray:
    return special.boxcox(y, power)


def _box_cox_slope(power: np.ndarray, y: np.ndarray) -> np.ndarray:
    return y ** (power - 1)


def _undo_box_cox(ceiling: float, power: np.ndarray, z: np.ndarray) -> np.ndarray:
    y = special.inv_boxcox(z, power)  # It is NaN beyond the range, which these two replace.
    return np.where(power < 0, np.fmin(y, ceiling), np.fmax(y, 0))


def _dual(power: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sinh((power + 1e-30) * np.log(y)) / (power + 1e-30)


def _dual_slope(power: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.cosh(power * np.log(y)) / y


def _undo_dual(power: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.exp(np.arcsinh((power + 1e-30) * z) / (power + 1e-30))


def ordered(y: np.ndarray, weight: np.ndarray) -> tuple[Transform, np.ndarray]:
    """The map between `y` and the standard normal, by weighted rank, and the scores of `y`.

    A value's score is the normal's mean over the ranks that it holds, so ties share one. The way
    back is flat over those ranks, and `forward` gives the start of that stretch.
    """
    values, which, count = np.unique(y, return_inverse=True, return_counts=True)
    share = np.bincount(which, weight) / weight.sum()
    edges = np.append(0, share.cumsum()).clip(max=1)
    ends = np.column_stack([edges[:-1] + share / count / 2, edges[1:] - share / count / 2])
    knots = np.maximum.accumulate(special.ndtri(ends.clip(1e-12, 1 - 1e-12)).ravel())
    density = np.exp(-(special.ndtri(edges) ** 2) / 2) / np.sqrt(2 * np.pi)
    scores = np.where(share > 1e-8, -np.diff(density) / np.maximum(share, 1e-8), knots[::2])

    outcomes = values.repeat(2)
    if count[-1] == 1:  # A largest value that many share is a top code, which nobody exceeds.
        tail = values[-1] + _tail(knots, outcomes, len(y))
        knots, outcomes = np.append(knots, knots[-1] + _TAIL), np.append(outcomes, tail)
    function, inverse = partial(_first_knot, knots, outcomes), partial(_quantile, knots, outcomes)
    return Transform("ordered", function, _no_slope, inverse, "finite"), scores[which]


def _tail(knots: np.ndarray, outcomes: np.ndarray, rows: int) -> np.ndarray:
    """The rise beyond the last knot, of a shifted lognormal through three upper quantiles."""
    top = special.ndtri(1 - min(_TAIL_ROWS / rows, 0.1))
    lower, upper = np.diff(np.interp(top - np.array([2, 1, 0]), knots, outcomes))
    bend = np.clip(np.log(upper / lower), 1e-6, _STEEPEST_TAIL) if lower * upper > 0 else 1e-6
    return upper * np.exp(bend * (knots[-1] - top)) * np.expm1(bend * _TAIL) / -np.expm1(-bend)


def _quantile(knots: np.ndarray, outcomes: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.interp(z, knots, outcomes)


def _first_knot(knots: np.ndarray, outcomes: np.ndarray, y: np.ndarray) -> np.ndarray:
    # Of equal outcomes np.interp takes the last, so it is run backwards.
    return np.interp(-y, -outcomes[::-1], knots[::-1])


def _no_slope(y: np.ndarray) -> np.ndarray:
    raise NotImplementedError("Ranks have no derivative.")
