"""The transforms that have a parameter: Box and Cox's (1964), the dual power and the log-shift."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from saeglm.core.priors import Parameter
from saeglm.core.transforms import TRANSFORMS, Transform

_POWER, _SHIFT = Parameter("", kind="lambda"), Parameter("", kind="shift")
PARAMETERS = {"box-cox": _POWER, "dual": _POWER, "log-shift": _SHIFT}
# A negative power has a pole, and so no mean. Outcomes stop at this multiple of the largest seen.
_CEILING = 10.0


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

    def value(self, place: Any) -> Any:
        """The parameter itself."""
        return np.exp(place) - self.least if self.name == "log-shift" else place

    def at(self, value: Any) -> Transform:
        """The transform; with D values, that of each draw along the last axis."""
        if self.name == "log-shift":
            return replace(TRANSFORMS["log"], name=self.name, shift=value)
        functions: Any = _dual, _dual_slope, _undo_dual
        if self.name == "box-cox":
            functions = _box_cox, _box_cox_slope, partial(_undo_box_cox, _CEILING * self.most)
        function, derivative, inverse = (partial(each, value) for each in functions)
        return Transform(self.name, function, derivative, inverse, "positive")


def _box_cox(power: np.ndarray, y: np.ndarray) -> np.ndarray:
    return special.boxcox(y, power)


def _box_cox_slope(power: np.ndarray, y: np.ndarray) -> np.ndarray:
    return y ** (power - 1)


def _undo_box_cox(ceiling: float, power: np.ndarray, z: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):  # Beyond the range it is NaN, which fmin and fmax replace.
        y = np.exp(np.log1p((power + 1e-30) * z) / (power + 1e-30))
    return np.where(power < 0, np.fmin(y, ceiling), np.fmax(y, 0))


def _dual(power: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sinh((power + 1e-30) * np.log(y)) / (power + 1e-30)


def _dual_slope(power: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.cosh(power * np.log(y)) / y


def _undo_dual(power: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.exp(np.arcsinh((power + 1e-30) * z) / (power + 1e-30))
