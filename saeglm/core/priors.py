"""The prior distributions. `saeglm.priors` is their public home."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from saeglm.errors import InputError


class _VariancePrior:
    """A prior on a variance. As densities of the standard deviation s, all share one form:

    log p(s) = power * log(s) - rate / s**2 - decay * log(1 + s**2 / knee) + constant.
    """

    @property
    def _form(self) -> tuple[float, float, float, float]:
        """The numbers (power, rate, decay, knee)."""
        return 0.0, 0.0, 0.0, 1.0

    @property
    def _tail(self) -> float:
        """The density of s behaves as s to this power when s is large."""
        power, _, decay, _ = self._form
        return power - 2 * decay

    def _log_density(self, sd: np.ndarray) -> np.ndarray:
        """The log density of a positive standard deviation, up to a constant."""
        power, rate, decay, knee = self._form
        return power * np.log(sd) - rate / sd**2 - decay * np.log1p(sd**2 / knee)


@dataclass(frozen=True)
class Shrinkage(_VariancePrior):
    """The density ``(1 + v)**-2`` on a variance v, so that ``1 / (1 + v)`` is uniform.

    The default for binomial and Poisson models (Chen and Nandram, 2023).
    """

    @property
    def _form(self) -> tuple[float, float, float, float]:
        return 1.0, 0.0, 2.0, 1.0


@dataclass(frozen=True)
class FlatVariance(_VariancePrior):
    """A flat density on the variance (Farrell, MacGibbon and Tomberlin, 2002)."""

    @property
    def _form(self) -> tuple[float, float, float, float]:
        return 1.0, 0.0, 0.0, 1.0


@dataclass(frozen=True)
class FlatSD(_VariancePrior):
    """A flat density on the standard deviation. The default for Gaussian and area-level models."""


@dataclass(frozen=True)
class InverseGamma(_VariancePrior):
    """The density ``v**-(shape + 1) * exp(-scale / v)`` on a variance v."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        _check_positive(
            self,
            "shape",
            "scale",
            remedy="At zero the posterior is improper: use small positive values, such as "
            "InverseGamma(0.01, 0.01).",
        )

    @property
    def _form(self) -> tuple[float, float, float, float]:
        return -2.0 * self.shape - 1, float(self.scale), 0.0, 1.0


@dataclass(frozen=True)
class HalfStudentT(_VariancePrior):
    """Half of a Student t density on the standard deviation. ``df=1`` is the half-Cauchy."""

    df: float = 3.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        _check_positive(self, "df", "scale", remedy="For no upper scale at all, use FlatSD().")

    @property
    def _form(self) -> tuple[float, float, float, float]:
        return 0.0, 0.0, (self.df + 1) / 2, float(self.df * self.scale**2)


@dataclass(frozen=True)
class Normal:
    """A normal prior on a coefficient, in the coefficient's own units.

    Given alone as ``coef_prior=``, it applies to every coefficient, the intercept included. In a
    dict by coefficient name, the coefficients that are left out keep a flat prior.
    """

    mean: float = 0.0
    sd: float = 2.5

    def __post_init__(self) -> None:
        if not isinstance(self.mean, Real) or not math.isfinite(self.mean):
            raise InputError(f"Normal needs a finite number as its mean, not {self.mean!r}.")
        _check_positive(self, "sd", remedy="For a flat prior, leave coef_prior out.")


def _check_positive(prior: object, *names: str, remedy: str) -> None:
    for name in names:
        value = getattr(prior, name)
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(
                f"{type(prior).__name__} needs a positive, finite {name}, not {value!r}. {remedy}"
            )
