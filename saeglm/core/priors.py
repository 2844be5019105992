"""The prior distributions. `saeglm.priors` is their public home."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from saeglm.errors import InputError

# By the kind of a `Parameter`.
RANGES = {
    "sd": (0.0, math.inf),
    "spatial_share": (0.0, 1.0),
    "rho": (-1.0, 1.0),
    "cor": (-1.0, 1.0),
    "df": (2.0, 100.0),
    "scale_df": (3.0, 1000.0),
    "theta": (0.0, math.inf),
    "overdispersion": (0.0, 1.0),
    "shape": (0.0, math.inf),
    "gap": (0.0, math.inf),
}


class VariancePrior:
    """A prior on a variance. As densities of the standard deviation s, all share one form:

    log p(s) = power * log(s) - rate / s**2 - decay * log(1 + s**2 / knee) + constant.
    """

    @property
    def _form(self) -> tuple[float, float, float, float]:
        """The numbers (power, rate, decay, knee)."""
        return 0.0, 0.0, 0.0, 1.0


def tail_power(prior: VariancePrior) -> float:
    """The density of a standard deviation s behaves as s to this power when s is large."""
    power, _, decay, _ = prior._form
    return power - 2 * decay


@dataclass(frozen=True)
class Shrinkage(VariancePrior):
    """The density ``(1 + v)**-2`` on a variance v, so that ``1 / (1 + v)`` is uniform.

    The default for binomial and Poisson models (Chen and Nandram, 2023).
    """

    @property
    def _form(self) -> tuple[float, float, float, float]:
        return 1.0, 0.0, 2.0, 1.0


@dataclass(frozen=True)
class FlatVariance(VariancePrior):
    """A flat density on the variance (Farrell, MacGibbon and Tomberlin, 2002)."""

    @property
    def _form(self) -> tuple[float, float, float, float]:
        return 1.0, 0.0, 0.0, 1.0


@dataclass(frozen=True)
class FlatSD(VariancePrior):
    """A flat density on the standard deviation. The default for Gaussian and area-level models."""


@dataclass(frozen=True)
class InverseGamma(VariancePrior):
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
class HalfStudentT(VariancePrior):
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


@dataclass(frozen=True)
class Parameter:
    """A parameter of a term or of a family. All kinds but the sd have a uniform prior.

    That of ``scale_df`` is uniform in its logarithm, and that of ``df`` in its reciprocal.

    Attributes
    ----------
    key : str
        What it belongs to: a grouping's name, or "residual". ``prior=`` knows it by this.
    prior : VariancePrior or None
        An sd's default. None leaves it to the family, which knows the scale of the predictor.
        Another kind has one if its working value is like an sd: see `Shaped`.
    kind : str
        A key of `RANGES`.
    unit : float
        The prior is that of the sd divided by this. It is one but for slopes.
    """

    key: str
    prior: VariancePrior | None = None
    kind: str = "sd"
    unit: float = 1.0

    @property
    def name(self) -> str:
        """Its label in the results."""
        return f"{self.kind}({self.key})" if self.key else self.kind

    @property
    def is_like_sd(self) -> bool:
        """Whether the sparse engine's working value runs from zero to infinity."""
        return self.kind == "sd" or self.prior is not None

    @property
    def has_no_mean(self) -> bool:
        """Whether its posterior keeps the prior's long tail, so that quantiles must describe it."""
        return self.kind == "theta"

    @property
    def bounds(self) -> tuple[float, float]:
        """Its range."""
        return RANGES[self.kind]


@dataclass(frozen=True, eq=False)
class Priors:
    """The priors of a `Problem`, on its internal coefficients.

    Attributes
    ----------
    variances : tuple
        One prior for each of the problem's `parameters` that is an sd.
    coef_precision : (p, p) float
    coef_shift : (p,) float
        The log prior of the coefficients b is ``coef_shift @ b - b @ coef_precision @ b / 2``.
        Both are zero for the flat prior.
    """

    variances: tuple[VariancePrior, ...]
    coef_precision: np.ndarray
    coef_shift: np.ndarray

    def coef_log_density(self, coef: np.ndarray) -> np.ndarray:
        """The log prior, up to a constant, of each row of `coef`."""
        return coef @ self.coef_shift - ((coef @ self.coef_precision) * coef).sum(axis=-1) / 2

    def sd_log_density(self, sd: np.ndarray) -> np.ndarray:
        """The log prior, up to a constant, of each row of standard deviations."""
        power, rate, decay, knee = self.forms.T
        return (power * np.log(sd) - rate / sd**2 - decay * np.log1p(sd**2 / knee)).sum(axis=-1)

    @property
    def forms(self) -> np.ndarray:
        """(k, 4): the numbers of each `VariancePrior`."""
        return np.array([prior._form for prior in self.variances])


def _check_positive(prior: object, *names: str, remedy: str) -> None:
    for name in names:
        value = getattr(prior, name)
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(
                f"{type(prior).__name__} needs a positive, finite {name}, not {value!r}. {remedy}"
            )
