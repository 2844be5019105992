"""What every outcome distribution offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from saeglm.core.curves import Curve
from saeglm.core.links import LINKS
from saeglm.core.priors import Parameter, Shrinkage, VariancePrior


@dataclass(frozen=True)
class Family(ABC):
    """An outcome distribution with its link. Means are per trial.

    The last axis of `theta` holds the family's own `parameters`.

    Attributes
    ----------
    curves : mapping
        Its links, the default first. A curve's `kernel` also picks the likelihood in the kernels.
    effect_prior : VariancePrior
        The default for the terms' standard deviations.
    is_normal : bool
        Whether the outcome is the predictor plus normal noise. Its likelihood then needs no
        approximation, its units are the user's, and it may be transformed.
    is_continuous : bool
        Whether the outcome is an amount, and so has quantiles and inequality.
    wider, plainer : str
        The family that is this one with a `dispersion`, or this one without; if there is one.
    size : {"trials", "exposure", None}
        The argument by which a row can stand for more than one unit.
    telling : str
        For messages: the groups whose likelihood falls towards both ends of their effect's range.
    """

    link: str
    name: ClassVar[str]
    curves: ClassVar[Mapping[str, Curve]]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    effect_prior: ClassVar[VariancePrior] = Shrinkage()
    is_normal: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = False
    wider: ClassVar[str] = ""
    plainer: ClassVar[str] = ""
    size: ClassVar[str | None] = None
    telling: ClassVar[str] = ""
    categories: ClassVar[tuple[Any, ...]] = ()

    @property
    def curve(self) -> Curve:
        """The way from the predictor to the mean."""
        return self.curves[self.link]

    @property
    def kernel(self) -> int:
        """The number by which `kernels.links` knows this family."""
        return self.curve.kernel

    @property
    def prefixes(self) -> tuple[str, ...]:
        """For each of a row's linear predictors, what the labels of its parameters begin with."""
        return ("",)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link."""
        return LINKS[self.link].mean(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """The derivative of the inverse link."""
        return LINKS[self.link].slope(eta)

    def unit(self, theta: np.ndarray) -> np.ndarray:
        """The standard deviation of a normal outcome's noise; one in the other families."""
        return np.ones(theta.shape[:-1])

    def dispersion(self, theta: np.ndarray) -> np.ndarray:
        """A row's own noise: its squared coefficient of variation, or its trials' correlation."""
        return np.zeros(theta.shape[:-1])

    def inflation(self, trials: np.ndarray, theta: np.ndarray) -> np.ndarray | float:
        """A row's variance, over what it would be if its trials were independent."""
        return 1 + (trials - 1) * self.dispersion(theta)

    def check(self, y: np.ndarray, trials: np.ndarray, name: str) -> None:  # noqa: B027
        """Refuse a survey's outcomes that this family alone cannot take."""

    def reported(self, point: np.ndarray) -> np.ndarray:
        """`theta`, from the sparse engine's working values."""
        return point

    def working(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `reported`."""
        return theta

    def edge(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """-1 where `y` is the least that it can be, 1 where it is the most, and 0 between."""
        low, high = self.curve.bounds
        return np.where(y <= low, -1.0, y / np.maximum(trials, 1) >= high)

    def scoring(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's expected information about its linear predictor `eta`, and its score."""
        mean, slope = self.mean(eta), self.slope(eta)
        variance = self.variance(mean, theta) * self.inflation(trials, theta)
        ratio = np.divide(slope, variance, out=np.zeros_like(slope), where=variance > 0)
        return trials * slope * ratio, (y - trials * mean) * ratio

    @abstractmethod
    def log_density(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """Each row's, with all constants. `eta` may have further axes in front."""

    @abstractmethod
    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """A finite linear predictor for each row, from its own outcome and the overall rate."""

    @abstractmethod
    def variance(self, mean: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The variance of one trial."""

    @abstractmethod
    def log_constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The part of each row's log-likelihood that no parameter enters."""

    @abstractmethod
    def deviance(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """Twice each row's log-likelihood short of a perfect fit, with a `unit` of one."""

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, trials: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """Draw outcomes at the linear predictors `eta`."""
