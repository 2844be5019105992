"""Estimates and intervals for the fits that are not Bayesian. Private.

Everything here goes through `Predict`, and so serves every kind of population.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from saeglm.core.problem import Problem
from saeglm.engines.nested.bootstrap import bootstrap
from saeglm.engines.nested.fit_draws import exact_draws
from saeglm.engines.nested.normal_draws import normal_draws
from saeglm.engines.records import Draws, PointRecord
from saeglm.engines.schedule import check_count
from saeglm.errors import InputError, check_choice
from saeglm.prediction.domain_draws import DomainSummary, Predict, summarise
from saeglm.prediction.intervals.calibrated import calibrate
from saeglm.prediction.intervals.naive import naive_variance, plug_in

INTERVALS = ("calibrated", "bootstrap", "naive")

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
) -> DomainSummary:
    """The method's own estimate of each domain, with the chosen kind of interval about it."""
    interval = INTERVALS[0] if interval is None else interval
    check_choice("interval", interval, INTERVALS)
    if replicates is not None:
        check_count("replicates", replicates, _FEWEST_REPLICATES)
        if replicates > _MOST_REPLICATES:
            raise InputError(
                f"replicates={replicates:,} is over the limit of {_MOST_REPLICATES:,} refits. The "
                f"default is {_REPLICATES}, and more than 1,000 seldom change an interval."
            )
        if interval == "naive":
            raise InputError('interval="naive" makes no refits, so it takes no replicates=.')
    point = plug_in(problem, record, predict, _DRAWS)
    estimate = point.expected
    # Where one node will not do, the effects' posterior is skewed and its mode is a poor summary.
    is_skewed = record.nodes.max() > 1 and not problem.family.is_normal
    if is_skewed:
        coef = np.tile(record.coef, (_DRAWS, 1))
        estimate = predict(exact_draws(problem, record, coef, seed), integrate=True).expected

    if interval == "naive":
        se = np.sqrt(naive_variance(problem, record, predict, point, _DRAWS, seed))
        half = ndtri(1 - alpha / 2) * se
        given: Draws = normal_draws(problem, record, _DRAWS, seed)
        if is_skewed:
            given = exact_draws(problem, record, given.coef, seed)
        draws, details = predict(given).outcome, {"Interval": interval}
        return DomainSummary(
            estimate, se, estimate - half, estimate + half, estimate, draws, details
        )

    replicates = replicates or _REPLICATES
    refits = bootstrap(problem, record, replicates, seed, progress)
    if interval == "bootstrap":
        posterior = predict(refits.posterior(refits.sd, max(_DRAWS, 2 * len(refits.sd)), seed))
    else:
        posterior = predict(refits.posterior(refits.adjusted.theta[None], _DRAWS, seed))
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
