"""Each area against what the others predict for it (Marshall and Spiegelhalter, 2007).

An area's replicate has a new effect as well as new data, and the coefficients and the variance
between areas come from the other areas alone. Given that variance, leaving an area out has a closed
form. The variance is integrated over on a grid, with a flat prior on its root.

Shapes use m for areas, p for coefficients and K for the points of the grid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from saeglm.kernels.blas import single_threaded_blas

FLAG_LEVEL = 0.05  # The chance that a sound model has any area flagged.
MOST_SET_ASIDE = 10

_POINTS = 32
NEGLIGIBLE = 12.0  # A fall in the log posterior beyond which the grid need not reach.
_MOST_ZOOMS = 6


@dataclass(frozen=True, eq=False)
class Evidence:
    """``value ~ N(x @ coef + the area's effect, variance)``, on the scale of the model.

    Attributes
    ----------
    value, variance : (m,) float
    tested : (m,) float
        The value whose normal tail area is that of the area's data. It differs for few events.
    x : (m, p) float
    within_information, within_score : (p, p) and (p,) float
        What is known of the coefficients from differences within the areas.
    regress : (used, checked, variances) -> Regressions, or None
        For effects that are not independent: the fits at K values of their overall variance.
    """

    value: np.ndarray
    tested: np.ndarray
    variance: np.ndarray
    x: np.ndarray
    within_information: np.ndarray | float = 0.0
    within_score: np.ndarray | float = 0.0
    regress: Callable[[np.ndarray, np.ndarray, np.ndarray], Regressions] | None = None


@dataclass(frozen=True, eq=False)
class Outliers:
    """The verdict on each area; NaN where the other areas cannot predict it.

    Attributes
    ----------
    distance : (m,) float
        The area's value less the others' prediction, on the scale of the model.
    z : (m,) float
        The normal score of its mixed predictive p-value.
    pull : (m,) float
        How far the fit draws the area towards the rest, in standard errors of its own data.
    """

    distance: np.ndarray
    z: np.ndarray
    pull: np.ndarray

    @cached_property
    def p_value(self) -> np.ndarray:
        """(m,): two-sided."""
        return 2 * special.ndtr(-np.abs(self.z))

    @cached_property
    def count(self) -> int:
        """The number of areas that could be checked."""
        return int(np.isfinite(self.z).sum())

    def beyond(self, level: float) -> np.ndarray:
        """(m,): the areas that stand out, by Bonferroni's rule at the overall `level`."""
        return self.p_value * self.count < level

    def table(self) -> pd.DataFrame:
        """The columns of ``fit.outlying_areas()``."""
        columns = {"distance": self.distance, "z": self.z, "p_value": self.p_value}
        return pd.DataFrame(columns | {"flagged": self.beyond(FLAG_LEVEL)})


@single_threaded_blas
def find_outliers(readings: Sequence[Evidence]) -> Outliers:
    """The verdicts. Of several `readings` of an area's data, the least surprising one counts."""
    return mildest([unmasked(partial(_predict, e), np.isfinite(e.variance)) for e in readings])


def mildest(verdicts: Sequence[Verdict]) -> Outliers:
    """For each area, the verdict that is the least surprising."""
    found = np.array(verdicts)
    least = np.abs(found[:, 1]).argmin(axis=0)
    return Outliers(*np.take_along_axis(found, least[None, None], axis=0)[0])


def mixed_score(mass: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(m,): the normal score of the tail area of (K, m) `scores`, mixed by `mass`."""
    side = np.sign((mass * scores).sum(axis=0))
    tail = (mass * special.ndtr(-side * scores)).sum(axis=0)
    return -side * special.ndtri(np.maximum(tail, np.finfo(float).tiny))


def unmasked(predict: Callable[[np.ndarray], Verdict], used: np.ndarray) -> Verdict:
    """What `predict` says given the `used` areas, once the outlying ones are no longer used.

    Two far areas hide one another by inflating the variance. So, as in Rosner's (1983) test, the
    farthest are set aside one by one, and all those up to the last that stands out stay aside.
    """
    latest = verdict = predict(used)
    pull = verdict.pull
    for _ in range(min(1 + used.sum() // 10, MOST_SET_ASIDE)):
        size = np.where(used, np.nan_to_num(np.abs(latest.z)), 0)
        chance = 2 * special.ndtr(-size.max()) * max(used.sum(), 1)
        if chance > 0.5:
            break
        used[size.argmax()] = False
        latest = predict(used)
        if chance < FLAG_LEVEL:
            # With one area fewer, too few may be left to judge the others by.
            verdict = Verdict(*np.where(np.isnan(latest.z), verdict, latest))
    return verdict._replace(pull=pull)


class Verdict(NamedTuple):
    """The fields of `Outliers`."""

    distance: np.ndarray
    z: np.ndarray
    pull: np.ndarray


class Regressions(NamedTuple):
    """At each variance: the log likelihood (K,), and (K, m) figures with each area left out."""

    whole: np.ndarray
    others: np.ndarray
    distance: np.ndarray
    sd: np.ndarray

    @classmethod
    def left_out(
        cls,
        whole: np.ndarray,
        residual: np.ndarray,
        spread: np.ndarray,
        noise: np.ndarray,
        used: np.ndarray,
    ) -> Regressions:
        """From fits to all `used` areas: the variances are `spread` of them, `noise` about them."""
        kept = np.maximum(1 - used * spread / noise, 1e-12)
        distance, variance = residual / kept, noise + spread / kept
        others = whole[:, None] + used * (distance**2 / variance + np.log(variance)) / 2
        return cls(whole, others, distance, np.sqrt(variance))


def _predict(evidence: Evidence, used: np.ndarray) -> Verdict:
    """Every area against the `used` ones besides itself."""
    unknown = np.full(len(used), np.nan)
    if not used.any():
        return Verdict(unknown, unknown, unknown)
    # The standard deviation is unit * sinh(t). Even steps in t are even near zero, and then grow.
    unit = np.sqrt(np.quantile(evidence.variance[used], 0.1))
    low, high = 0.0, np.arcsinh(1e3 * (1 + np.ptp(evidence.value[used]) / unit))
    checked = _is_predictable(evidence, used)
    if not checked.any():
        return Verdict(unknown, unknown, unknown)
    regress = evidence.regress or partial(_regress, evidence)
    for _ in range(_MOST_ZOOMS):
        step = (high - low) / _POINTS
        t = low + step * (np.arange(_POINTS) + 0.5)
        fits = regress(used, checked, (unit * np.sinh(t)) ** 2)
        log_mass = fits.others + np.log(np.cosh(t))[:, None]
        log_mass -= log_mass.max(axis=0)
        first, last = np.flatnonzero(log_mass.max(axis=1) > -NEGLIGIBLE)[[0, -1]]
        if last - first > _POINTS // 2:
            break
        low, high = max(t[first] - step, 0), t[last] + step
    mass = np.exp(log_mass)
    mass /= mass.sum(axis=0)

    distance = (mass * fits.distance).sum(axis=0)
    scores = (fits.distance + (evidence.tested - evidence.value)[checked]) / fits.sd
    z = mixed_score(mass, scores)
    pull = special.softmax(fits.whole + np.log(np.cosh(t))) @ (fits.distance / fits.sd**2)
    figures = np.tile(unknown, (3, 1))
    figures[:, checked] = distance, z, np.abs(pull) * np.sqrt(evidence.variance[checked])
    return Verdict(*figures)


def _is_predictable(evidence: Evidence, used: np.ndarray) -> np.ndarray:
    """(m,): whether the other areas determine both an area's regression and the variance."""
    x, typical = evidence.x, np.median(evidence.variance[used])
    precision = x[used].T @ x[used] + evidence.within_information * typical
    leverage = used * np.einsum("ij,ij->i", x @ np.linalg.pinv(precision, hermitian=True), x)
    # Under the flat prior, the posterior is proper once the others leave two degrees of freedom.
    has_spare = used.sum() - leverage.sum() - used > 1.5
    return has_spare & (leverage < 1 - 1e-6) & np.isfinite(evidence.variance)


def _regress(
    evidence: Evidence, used: np.ndarray, checked: np.ndarray, variances: np.ndarray
) -> Regressions:
    """The regression on the `used` areas at each of K `variances`, for the `checked` areas."""
    x, value = evidence.x, evidence.value
    total = evidence.variance + variances[:, None]
    weight = used / total
    precision = np.array([(x.T * w) @ x for w in weight]) + evidence.within_information
    shift = (weight * value) @ x + evidence.within_score
    # A coefficient that nothing here determines changes no prediction that is checked.
    precision += 1e-13 * np.einsum("kjj->k", precision)[:, None, None] * np.eye(x.shape[1])
    cov = np.linalg.inv(precision)
    coef = np.einsum("kij,kj->ki", cov, shift)
    residual = value - coef @ x.T
    within = np.dot(coef, evidence.within_information) - 2 * evidence.within_score
    squares = (weight * residual**2).sum(axis=1) + (within * coef).sum(axis=1)
    whole = -(squares + np.log(total[:, used]).sum(axis=1) + np.linalg.slogdet(precision)[1]) / 2

    x, total, used = x[checked], total[:, checked], used[checked]
    spread = np.array([np.einsum("ij,ij->i", x @ each, x) for each in cov])
    return Regressions.left_out(whole, residual[:, checked], spread, total, used)
