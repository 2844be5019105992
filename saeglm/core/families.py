"""The outcome distributions and their links, for NumPy arrays. Private.

The compiled counterparts are in `kernels.links`, which knows a family by its `code`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from saeglm.errors import InputError, InputTypeError, check_choice, listing

_Curve = Callable[[np.ndarray], np.ndarray]

# link: (the link, its inverse, the inverse's slope)
_LINKS: dict[str, tuple[_Curve, _Curve, _Curve]] = {
    "logit": (special.logit, special.expit, lambda eta: special.expit(eta) * special.expit(-eta)),
    "probit": (special.ndtri, special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)),
    "cloglog": (
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(np.minimum(eta, 30))),
        lambda eta: np.exp(np.minimum(eta, 30) - np.exp(np.minimum(eta, 30))),
    ),
    "log": (np.log, np.exp, np.exp),
    "identity": (np.asarray, np.asarray, np.ones_like),
}
_LINKS_OF = {
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "gaussian": ("identity",),
}


@dataclass(frozen=True)
class Family:
    """An outcome distribution with its link. Means are per trial."""

    name: str
    link: str

    def __post_init__(self) -> None:
        check_choice("family", self.name, _LINKS_OF)
        if self.link not in _LINKS_OF[self.name]:
            raise InputError(
                f"The {self.name} family has no {self.link!r} link here. Use "
                f"{listing(_LINKS_OF[self.name])}."
            )

    @property
    def code(self) -> int:
        """The number by which the kernels know this family."""
        return list(_LINKS).index(self.link)

    @property
    def has_scale(self) -> bool:
        """Whether there is a residual variance to estimate."""
        return self.name == "gaussian"

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        """The link: from a mean to a linear predictor."""
        return _LINKS[self.link][0](mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link."""
        return _LINKS[self.link][1](eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """The derivative of the inverse link."""
        return _LINKS[self.link][2](eta)

    def variance(self, mean: np.ndarray, residual_sd: float = 1.0) -> np.ndarray:
        """The variance of one trial."""
        if self.name == "binomial":
            return mean * (1 - mean)
        return mean if self.name == "poisson" else np.full_like(mean, residual_sd**2)

    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The part of each row's log-likelihood that no parameter enters."""
        if self.name == "binomial":
            return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)
        if self.name == "poisson":
            return -special.gammaln(y + 1)
        return np.full_like(y, -np.log(2 * np.pi) / 2)

    def deviance(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Twice each row's log-likelihood short of a perfect fit; Gaussian at unit variance."""
        if self.has_scale:
            return (y - eta) ** 2
        mean = trials * np.maximum(self.mean(eta), np.finfo(float).tiny)
        if self.name == "poisson":
            return 2 * special.kl_div(y, mean)
        failures = np.maximum(trials - mean, trials * np.finfo(float).eps)
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(trials - y, failures))

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, residual_sd: float
    ) -> np.ndarray:
        """Draw outcomes at the linear predictors `eta`."""
        if self.name == "binomial":
            return rng.binomial(trials.astype(np.int64), self.mean(eta)).astype(float)
        if self.name == "poisson":
            # NumPy refuses a Poisson mean beyond the range of int64.
            return rng.poisson(np.exp(np.minimum(eta, 43.0))).astype(float)
        return rng.normal(eta, residual_sd)


def resolve_family(family: object) -> Family:
    """The `Family` for a name, or for a statsmodels family with its link."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        check_choice("family", family.lower(), _LINKS_OF)
        return Family(family.lower(), _LINKS_OF[family.lower()][0])
    if isinstance(family, type) and family.__module__.startswith("statsmodels"):
        family = family()
    if not hasattr(family, "link"):
        raise InputTypeError(
            f"family must be one of {listing(_LINKS_OF)}, or a statsmodels family, not {family!r}."
        )
    name, link = type(family).__name__.lower(), type(family.link).__name__.lower()
    return Family(name, link)
