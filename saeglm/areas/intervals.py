"""Estimates and intervals for the fits that are not Bayesian. Private.

Everything here goes through `Predict`, and so serves every kind of population.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from saeglm.areas.domain_draws import DomainSummary, Predict, summarise
from saeglm.areas.intervals_calibration import calibrate
from saeglm.areas.intervals_naive import naive_variance, plug_in
from saeglm.engines.bootstrap import bootstrap
from saeglm.engines.normal_draws import normal_draws
from saeglm.engines.records import PointRecord
from saeglm.engines.schedule import check_count
from saeglm.errors import InputError, check_choice
from saeglm.problem import Problem

INTERVALS = ("calibrated", "bootstrap", "naive")

_DRAWS = 2000
_REPLICATES, _FEWEST_REPLICATES = 200, 20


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
) -> DomainSummary:
    """The method's own estimate of each domain, with the chosen kind of interval about it."""
    interval = INTERVALS[0] if interval is None else interval
    check_choice("interval", interval, INTERVALS)
    if replicates is not None:
        check_count("replicates", replicates, _FEWEST_REPLICATES)
        if interval == "naive":
            raise InputError('interval="naive" makes no refits, so it takes no replicates=.')
    point = plug_in(problem, record, predict, _DRAWS)
    estimate = point.expected

    if interval == "naive":
        se = np.sqrt(naive_variance(problem, record, predict, point, _DRAWS, seed))
        half = ndtri(1 - alpha / 2) * se
        draws = predict(normal_draws(problem, record, _DRAWS, seed)).outcome
        details = {"Interval": interval}
        return DomainSummary(
            estimate, se, estimate - half, estimate + half, estimate, draws, details
        )

    replicates = replicates or _REPLICATES
    refits = bootstrap(problem, record, replicates, seed, progress)
    if interval == "bootstrap":
        posterior = predict(refits.posterior(refits.sd, max(_DRAWS, 2 * len(refits.sd)), seed))
    else:
        posterior = predict(refits.posterior(refits.adjusted.sd[None], _DRAWS, seed))
        calibrate(posterior, refits, predict, alpha, seed)
    summary = summarise(estimate, posterior.outcome, alpha)
    # The draws rest on the adjusted variances and the estimate does not, so they differ in centre.
    return replace(
        summary,
        se=np.hypot(summary.se, np.where(summary.se > 0, posterior.expected - estimate, 0.0)),
        lower=np.minimum(summary.lower, estimate),
        upper=np.maximum(summary.upper, estimate),
        details={"Interval": interval, "Refits": replicates, "Failed refits": refits.failed},
    )
