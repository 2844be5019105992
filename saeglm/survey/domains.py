"""Direct estimates by domain with their errors, on arrays, for any kind of sampling."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from saeglm.core.measures import Distribution
from saeglm.core.targets import Custom, Measure, Quantile
from saeglm.errors import InputError
from saeglm.survey.calibration import replicate
from saeglm.survey.linearisation import Sampling
from saeglm.survey.replicates import Replicated
from saeglm.survey.statistics import Outcome, Ratio, Statistic, statistic_of

# For a user's own function, if the design has no replicates.
_REPLICATES, _SEED = 200, 0


@dataclass(frozen=True, eq=False)
class DomainEstimates:
    """Direct estimates by domain. Every attribute has the shape (D,), but `limits` (2, D).

    Attributes
    ----------
    estimate : float
        NaN for a domain with no rows, or where the statistic is undefined.
    se : float
        NaN where the design gives no variance, as for a mean within one cluster.
    n, size : float
        The number of rows, and the weighted number of people.
    kish : float
        The effective sample size that the weights alone leave.
    srs_variance : float
        The variance under simple random sampling of the same rows, with replacement.
    df : int
        Degrees of freedom of `se`.
    enumerated : bool
        Whether the figure is exact: every row was certain to be drawn, or calibration fixes it.
    lost : int
        The number of replicates in which the statistic is undefined.
    limits : float, optional
        A quantile's interval, which does not follow from its `se`.
    """

    estimate: np.ndarray
    se: np.ndarray
    n: np.ndarray
    size: np.ndarray
    kish: np.ndarray
    srs_variance: np.ndarray
    df: np.ndarray
    enumerated: np.ndarray
    lost: np.ndarray
    limits: np.ndarray | None = None


def domain_estimates(sampling: Sampling, statistic: Statistic) -> DomainEstimates:
    """The statistic in each domain, with the error that the sampling gives it."""
    outcome, weight, scores = statistic.outcome, sampling.weight, statistic.scores(sampling.weight)
    sums, people = outcome.sums, weight * outcome.members
    n, size = sums(None), sums(people)
    estimate = np.where(n > 0, statistic.value(weight), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = outcome.residuals(scores.own, np.ones(len(weight)), weight)
        srs_variance = sums(weight * centred**2) * sums(weight) / (n - 1)
        kish = size**2 / sums(people**2)

    variance, lost = sampling.variance(statistic, scores)
    squares = sums(scores.own**2)
    variance[(squares == 0) & ~np.isnan(variance)] = 0
    clusters, df = sampling.freedom(outcome.domain, outcome.count)
    is_certain = sums(sampling.fraction.prod(axis=0) < 1) == 0
    is_fixed = (squares > 0) & (clusters > 1) & (sampling.calibration is not None)
    enumerated = (is_certain | is_fixed) & (variance == 0) & ~np.isnan(estimate)
    # What calibration or an estimated line leaves to one cluster's mean is no measure of its error.
    is_void = (variance == 0) | (not statistic.is_total and not sampling.has_later_stages)
    variance[(is_void & (clusters <= 1) & ~is_certain) | np.isnan(estimate)] = np.nan
    se = np.sqrt(variance)
    return DomainEstimates(estimate, se, n, size, kish, srs_variance, df, enumerated, lost)


def measure_estimates(
    sampling: Sampling, measure: Measure, outcome: Outcome, line: np.ndarray | None, alpha: float
) -> DomainEstimates:
    """`domain_estimates` for an indicator of poverty or inequality."""
    if isinstance(measure, Quantile):
        return _quantiles(sampling, measure.level, outcome, alpha)
    if isinstance(measure, Custom) and not isinstance(sampling, Replicated):
        sampling = replicate(sampling, "bootstrap", _REPLICATES, _SEED, mse=False)
    return domain_estimates(sampling, statistic_of(measure, outcome, line))


def direct_columns(
    measure: Measure, sampling: Sampling, outcome: Outcome, line: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The estimates and errors that stand beside a model's. `line` may have missing values."""
    if line is not None:
        outcome = replace(outcome, domain=np.where(np.isnan(line), -1, outcome.domain))
    try:
        found = measure_estimates(sampling, measure, outcome, line, 0.05)
    except InputError:  # Replicates cannot be made. `direct` says why.
        estimate = statistic_of(measure, outcome, line).value(sampling.weight)
        return {"direct": estimate, "direct_se": np.nan * estimate}
    return {"direct": found.estimate, "direct_se": known_errors(found)}


def known_errors(found: DomainEstimates) -> np.ndarray:
    """A sample that happens not to vary, such as one of all zeros, cannot measure its own error."""
    return np.where((found.se > 0) | found.enumerated, found.se, np.nan)


def _quantiles(sampling: Sampling, level: float, outcome: Outcome, alpha: float) -> DomainEstimates:
    """Woodruff's (1952) method: the interval for the share below, mapped to the outcome's scale."""
    ranked = Distribution(outcome.ranking, sampling.weight * outcome.members)
    estimate = ranked.quantile(level)
    cut, is_top = outcome.spread(estimate), outcome.spread(estimate == ranked.quantile(1))
    below = np.where(is_top, outcome.y < cut, outcome.y <= cut).astype(float)
    share = domain_estimates(sampling, Ratio(replace(outcome, y=below)))

    def limits_and_slope(alpha: float) -> tuple[np.ndarray, np.ndarray]:
        margin = np.outer([1, -1], special.stdtrit(share.df, alpha / 2) * share.se)
        # Within one heap of equal outcomes, the slope is taken over a stretch that leaves it.
        stretch = np.ones(outcome.count)
        while True:
            inside = (level + stretch * margin).clip(0, 1)
            ends, width = (
                np.array([ranked.quantile(each) for each in inside]),
                inside[1] - inside[0],
            )
            if not (is_flat := (ends[0] == ends[1]) & (width > 0) & (width < 1)).any():
                break
            stretch[is_flat] *= 2
        slope = (ends[1] - ends[0]) / np.where(width > 0, width, 1)
        # Beyond the sample's extremes, the quantile function goes on in a straight line.
        limits = ends + slope * (level + margin - inside)
        return np.where(stretch > 1, estimate + slope * margin, limits), slope

    slope = limits_and_slope(0.05)[1]
    return replace(
        share,
        estimate=estimate,
        se=slope * share.se,
        srs_variance=slope**2 * share.srs_variance,
        limits=limits_and_slope(alpha)[0],
    )
