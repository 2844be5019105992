"""Draw the number of successes in small domains, given its mean and variance.

The distribution is Prentice's (1986) extension of the beta-binomial. With mean share p, each trial
succeeds with chance (p + theta * successes so far) / (1 + theta * trials so far). Shared effects
make theta positive, and unlike chances make it negative.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.jit import bare_kernel
from saeglm.kernels.lanes import WIDTH, any_lane, load, maximum, minimum, spread, store, where
from saeglm.kernels.random import uniforms


@bare_kernel
def draw_counts(
    mean: np.ndarray, variance: np.ndarray, trials: np.ndarray, key: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` by inversion. All but `key` are (domains, draws), padded to `WIDTH` draws."""
    for domain in range(len(key)):
        for draw in range(0, mean.shape[1], WIDTH):
            cell = (domain, draw)
            n, expected = load(trials, cell), load(mean, cell)
            # Counting the rarer outcome keeps the first probability far from underflow.
            p = maximum(minimum(expected, n - expected) / maximum(n, 1.0), 1e-100)
            q, others = 1.0 - p, maximum(n - 1.0, 1.0)
            correlation = (load(variance, cell) / (maximum(n, 1.0) * p * q) - 1.0) / others
            theta = correlation / maximum(1.0 - correlation, 1e-9)
            theta = maximum(minimum(theta, 1e9), -0.999 * p / others)

            chance, k = spread(1.0), 0.0
            while any_lane(k < n):
                chance *= where(k < n, (q + k * theta) / (1.0 + k * theta), 1.0)
                k += 1.0
            left, count, k = uniforms(key[domain], draw) - chance, spread(0.0), 0.0
            while any_lane(minimum(left, n - k) > 0.0):
                count += where(minimum(left, n - k) > 0.0, 1.0, 0.0)
                step = (n - k) * (p + k * theta) / ((k + 1.0) * (q + (n - k - 1.0) * theta))
                chance *= where(k < n, step, 0.0)
                left -= chance
                k += 1.0
            store(out, cell, where(2.0 * expected <= n, count, n - count))
