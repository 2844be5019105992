"""Carlin and Gelfand's calibration of a posterior that takes the variances as known. Private.

In the bootstrap's world the adjusted fit is the truth, so its posterior is the right one, and each
refit gives the limit that a statistician would have published in its place. The nominal level of
each limit is moved until, on average over the refits, it leaves the stated share of that right
posterior outside. All posteriors are those of the observed data, so the calibration is conditional
on them: an outlying area, whose limits depend most on the variances, gets the most allowance.

A limit is only ever moved outwards. Near a variance of zero the adjusted refits overshoot, as they
are meant to, and moving the limits inwards would take that protection away where it is needed.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from saeglm.core.indicators import DomainDraws
from saeglm.engines.uncertainty import Plausible
from saeglm.kernels.threads import row_blocks, run_tasks
from saeglm.prediction.domain_draws import Predict

# Each standard deviation is moved both ways, by this many of the refits' root mean square errors,
# and the domains' posteriors under the refits are interpolated from those at these points.
_REACH = 1.5
_PROBE_DRAWS = 256
_WIDEST_SCORE, _HALVINGS = 5.0, 12


def calibrate(
    posterior: DomainDraws, refits: Plausible, predict: Predict, alpha: float, seed: int
) -> None:
    """Stretch ``posterior.outcome`` in place, so that its quantiles are the calibrated limits."""
    errors = np.log(refits.theta / refits.centre)
    reach = _REACH * np.sqrt((errors**2).mean(axis=0))
    moves = np.vstack([np.diag(reach), -np.diag(reach)])
    shares = np.hstack([errors / reach, -errors / reach]).clip(min=0)
    count = min(_PROBE_DRAWS, posterior.mean.shape[1])
    probes = [
        predict(refits.posterior(sd[None], count, seed)) for sd in refits.centre * np.exp(moves)
    ]

    def work(rows: slice) -> None:
        passes = [posterior, *probes]
        centre, scale = _shapes(
            np.array([each.mean[rows, :count] for each in passes]),
            np.array([each.variance[rows, :count] for each in passes]),
        )
        shift = shares @ ((centre[1:] - centre[0]) / scale[0])
        stretch = np.exp(shares @ np.log(scale[1:] / scale[0]))
        tails = nominal_tail(-shift, stretch, alpha / 2), nominal_tail(shift, stretch, alpha / 2)
        _move_quantiles(posterior.outcome[rows], alpha / 2, *tails)

    run_tasks(work, row_blocks(posterior.outcome.shape))


def nominal_tail(shift: np.ndarray, stretch: np.ndarray, tail: float) -> np.ndarray:
    """(K,): the nominal upper tail at which the refits' limits leave a true one of `tail`.

    `shift` and `stretch`, each (B, K), are the mean and standard deviation of a refit's normal
    posterior, in units in which the right one is standard. The result is at most `tail`.
    """
    score, step = np.full(shift.shape[1], _WIDEST_SCORE / 2), _WIDEST_SCORE / 4
    for _ in range(_HALVINGS):
        outside = ndtr(-shift - score * stretch).mean(axis=0)
        score, step = score + np.where(outside > tail, step, -step), step / 2
    return np.minimum(ndtr(-score), tail)


def _shapes(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and scales from (passes, K, D) draws: of their logs, where those are more normal."""
    positive = mean.min(axis=(0, 2)) > 0
    safe = np.where(positive[:, None], mean, 1.0)
    logs = np.log(safe)
    logged = (positive & (_skewness(logs[0]) < _skewness(mean[0]) / 2))[:, None]
    with np.errstate(divide="ignore"):
        log_variance = np.logaddexp(0, np.log(variance) - 2 * logs)
    mean, variance = np.where(logged, logs, mean), np.where(logged, log_variance, variance)
    mean = mean - mean[0, :, :1]
    scale = np.sqrt(mean.var(axis=2) + variance.mean(axis=2))
    return mean.mean(axis=2), np.where(scale.all(axis=0), scale, 1.0)


def _skewness(draws: np.ndarray) -> np.ndarray:
    """How far each row's mean is from its median, in mean absolute deviations."""
    deviation = draws - np.median(draws, axis=1, keepdims=True)
    return np.abs(deviation.mean(axis=1)) / np.maximum(np.abs(deviation).mean(axis=1), 1e-300)


def _move_quantiles(draws: np.ndarray, tail: float, below: np.ndarray, above: np.ndarray) -> None:
    """Give each row the quantiles at `tail` from its ends that it had at `below` and `above`.

    Every draw takes the value of another, in the same order. So ranges, whole numbers and the
    dependence between domains are kept.
    """
    count = draws.shape[1]
    level, knots = np.arange(1, count + 1) / (count + 1), [0, tail, 1 - tail, 1]
    tents = np.array([np.interp(level, knots, corner) for corner in np.eye(4)[1:]])
    moved = np.column_stack([below, 1 - above, np.ones_like(below)]) @ tents
    ranks = np.rint(moved * (count + 1) - 1).clip(0, count - 1).astype(np.intp)
    order = draws.argsort(axis=1)
    values = np.take_along_axis(draws, np.take_along_axis(order, ranks, axis=1), axis=1)
    np.put_along_axis(draws, order, values, axis=1)
