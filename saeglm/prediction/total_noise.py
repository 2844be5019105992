"""Draws a domain's total outcome from its mean and variance. Private.

The total of many unlike outcomes has no simple distribution, so each `Curve` names one that has the
right range and the same two moments. Every domain has its own random stream.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.census_counts import draw_counts
from saeglm.kernels.lanes import WIDTH

# Up to here a count of successes is drawn by walking along its probabilities.
_FEW_TRIALS, _TOO_WIDE = 64, 1.02
# A count is taken as normal from this variance on, if it is also this many sd from its limits.
_WIDE_VARIANCE, _WIDE_DISTANCE = 50.0, 8.0
_TINY = 1e-300


def draw_totals(
    noise: str, mean: np.ndarray, variance: np.ndarray, size: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """(domains, draws): totals over `size` units, with a stream for each of the uint64 `keys`."""
    totals = mean.copy()
    size = np.broadcast_to(size, mean.shape)
    noisy = (variance > 0).any(axis=1)
    if noise == "successes":
        few = noisy & (size.max(axis=1) <= _FEW_TRIALS)
        few[few] = (size[few] == np.rint(size[few])).all(axis=1)
        # That walk cannot be narrower than this, as it must be where chances differ widely.
        rare = np.minimum(mean[few], size[few] - mean[few])
        narrowest = np.maximum(variance[few], rare * (1 - rare / np.maximum(size[few], 1)) ** 2)
        few[few] = narrowest.sum(axis=1) <= _TOO_WIDE * variance[few].sum(axis=1)
        if few.any():
            totals[few] = _few_successes(mean[few], variance[few], size[few], keys[few])
        noisy &= ~few
    for row in np.flatnonzero(noisy):
        rng = np.random.default_rng(keys[row])
        moments = rng, mean[row], variance[row]
        if noise in _UNBOUNDED:
            totals[row] = _UNBOUNDED[noise](*moments)
        else:  # Each unit adds a success or none, or else "shares": anything from 0 to 1.
            totals[row] = _successes(*moments, size[row], noise == "successes")
    return totals


def _count(rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    rate = _gamma(rng, mean, variance - mean)
    # NumPy refuses a mean beyond the range of int64, where the noise is negligible anyway.
    return np.where(rate < 1e18, rng.poisson(np.minimum(rate, 1e18)), rate)


def _normal(rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return mean + np.sqrt(variance) * rng.standard_normal(len(mean))


def _lognormal(rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    log_variance = np.log1p(variance / np.maximum(mean**2, _TINY))
    return mean * np.exp(_normal(rng, -log_variance / 2, log_variance))


def _gamma(rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    varies = variance > 1e-9 * mean
    scale = np.where(varies, variance, 1.0) / np.maximum(mean, 1e-150)
    return np.where(varies, rng.gamma(mean / scale, scale), mean) if varies.any() else mean


_UNBOUNDED = {"count": _count, "normal": _normal, "lognormal": _lognormal, "gamma": _gamma}


def _few_successes(
    mean: np.ndarray, variance: np.ndarray, size: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    draws = mean.shape[1]
    padded = [np.pad(a, ((0, 0), (0, -draws % WIDTH)), "edge") for a in (mean, variance, size)]
    counts = np.empty_like(padded[0])
    draw_counts(padded[0], padded[1], padded[2], keys, counts)
    return counts[:, :draws]


def _successes(
    rng: np.random.Generator, mean: np.ndarray, variance: np.ndarray, size: np.ndarray, counts: bool
) -> np.ndarray:
    is_whole = counts and (size == np.rint(size)).all()
    rare = np.minimum(mean, size - mean).clip(0)
    if variance.min() >= _WIDE_VARIANCE and (rare**2 >= _WIDE_DISTANCE**2 * variance).all():
        total = mean + np.sqrt(variance) * rng.standard_normal(len(mean))
        return (np.rint(total) if is_whole else total).clip(0, size)
    share = (rare / np.maximum(size, _TINY)).clip(1e-100)
    inflation = variance / np.maximum(size * share * (1 - share), _TINY)
    if not is_whole:  # Fractional counts are weights, and their total is continuous.
        count = size * _beta(rng, share, inflation / np.maximum(size, _TINY))
    else:
        # Unlike chances narrow the binomial, as fewer trials would. Shared effects widen it.
        narrow = np.ceil(rare**2 / np.maximum(rare - variance, 1e-100) - 1e-6)
        trials = np.where(inflation < 1, narrow.clip(np.maximum(np.ceil(rare), 1), size), size)
        # Rounding the trials up widens it again. Where that matters, some draws take one fewer.
        excess = (rare - rare**2 / np.maximum(trials, 1) - variance).clip(0)
        if excess.sum() > (_TOO_WIDE - 1) * variance.sum():
            step = rare**2 / np.maximum(trials * (trials - 1), 1)
            trials = trials - ((rng.random(len(rare)) * step < excess) & (trials - 1 >= rare))
        chance = _beta(rng, rare / np.maximum(trials, 1), (inflation - 1) / np.maximum(size - 1, 1))
        count = rng.binomial(trials.astype(np.int64), chance)
    return np.where(2 * mean <= size, count, size - count)


def _beta(rng: np.random.Generator, mean: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Beta draws of variance ``correlation * mean * (1 - mean)``; the mean if that is zero."""
    varies = (correlation > 1e-12) & (mean > 1e-50) & (mean < 1)
    concentration = 1 / correlation[varies].clip(max=1 - 1e-6) - 1
    draws = mean.copy()
    draws[varies] = rng.beta(mean[varies] * concentration, (1 - mean[varies]) * concentration)
    return draws
