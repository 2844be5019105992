"""Estimates and intervals for the fits that are not Bayesian. Private.

Everything here goes through `Predict`, and so serves every kind of population.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from saeglm.core.problem import Problem
from saeglm.engines.records import PointRecord
from saeglm.engines.registry import choose_method
from saeglm.engines.schedule import check_count
from saeglm.errors import InputError, check_choice, listing
from saeglm.prediction.domain_draws import DomainSummary, Predict, summarise
from saeglm.prediction.intervals.calibrated import calibrate
from saeglm.prediction.intervals.naive import naive_variance, plug_in

INTERVALS = ("calibrated", "bootstrap", "integrated", "naive")

_DRAWS = 2000
_REPLICATES, _FEWEST_REPLICATES, _MOST_REPLICATES = 200, 20, 100_000


def point_intervals(
    problem: Problem,
    record: PointRecord,
    predict: Predict,
    *,
    interval: str | None,
    replicates: int | None,
    alpha: float,
    seed: int,
    progress: bool | None,
    count: int | None = None,
    is_curved: bool = False,
    has_slopes: bool = True,
) -> DomainSummary:
    """The method's own estimate of each domain, with the chosen kind of interval about it.

    `count` is the number of draws. If a normal model's target `is_curved` in the effects, it is
    averaged over them (Molina and Rao, 2010), since its value at their modes would be biased.
    Unless it `has_slopes`, as a quantile of simulated people has not, a naive error is from draws.
    """
    fit = choose_method(record.method, problem).uncertainty(problem, record)
    interval = fit.intervals[0] if interval is None else interval
    check_choice("interval", interval, INTERVALS)
    if interval not in fit.intervals:
        raise InputError(
            f"interval={interval!r} is not available for "
            f"{' + '.join(term.label for term in problem.terms)}. Use {listing(fit.intervals)}. "
            f"The default, {fit.intervals[0]!r}, allows for the estimated variances too."
        )
    if replicates is not None:
        check_count("replicates", replicates, _FEWEST_REPLICATES)
        if replicates > _MOST_REPLICATES:
            raise InputError(
                f"replicates={replicates:,} is over the limit of {_MOST_REPLICATES:,} refits. The "
                f"default is {_REPLICATES}, and more than 1,000 seldom change an interval."
            )
        if interval in ("naive", "integrated"):
            raise InputError(f'interval="{interval}" makes no refits, so it takes no replicates=.')
    count = count or _DRAWS
    spread = fit.averaged(count, seed) if is_curved else fit.skewed(count, seed)
    if spread is None or (interval == "naive" and has_slopes):
        point = plug_in(fit, predict, _DRAWS)
    estimate = (point if spread is None else predict(spread, integrate=True)).expected

    if interval == "naive":
        variance = naive_variance(fit, predict, point, _DRAWS, seed) if has_slopes else None
        draws, details = predict(fit.naive(count, seed)).outcome, {"Interval": interval}
        se = summarise(estimate, draws, alpha).se if variance is None else np.sqrt(variance)
        half = ndtri(1 - alpha / 2) * se
        return DomainSummary(
            estimate, se, estimate - half, estimate + half, estimate, draws, details
        )

    values = fit.foreseen(seed) if interval == "calibrated" and replicates is None else None
    values = values or fit.plausible(replicates or _REPLICATES, seed, progress)
    if interval == "calibrated":
        posterior = predict(values.posterior(values.centre[None], count, seed))
        calibrate(posterior, values, predict, alpha, seed)
    else:
        count = max(count, 2 * len(values.theta))
        posterior = predict(values.posterior(values.theta, count, seed))
    summary = summarise(estimate, posterior.outcome, alpha)
    # The draws rest on other variances than the estimate does, so they differ in centre.
    return replace(
        summary,
        se=np.hypot(summary.se, np.where(summary.se > 0, posterior.expected - estimate, 0.0)),
        lower=np.minimum(summary.lower, estimate),
        upper=np.maximum(summary.upper, estimate),
        details={"Interval": interval, **values.details},
    )
