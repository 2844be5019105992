"""The noise of a gamma outcome on the log scale: the logarithm of a gamma number of mean one."""

from __future__ import annotations

import math

import numpy as np

from saeglm.kernels.elementary import exp, log
from saeglm.kernels.jit import helper
from saeglm.kernels.lanes import Lanes, any_lane, maximum, minimum, spread, where
from saeglm.kernels.random import mix, normals, uniforms


@helper
def density(z: Lanes, shape: float, variance: float) -> Lanes:
    """Up to a factor, that of the noise plus a normal of this `variance`, by the midpoint rule."""
    sd, found = math.sqrt(variance), spread(1e-100)
    step = min(max(min(1 / math.sqrt(shape), 0.7) / (sd + 1e-9), 0.005), 1.2)
    for node in range(-math.ceil(6 / step), math.ceil(6 / step)):
        score = (node + 0.5) * step
        own = minimum(z - sd * score, 100.0)
        found += exp(shape * (1.0 + own - exp(own)) - score * score / 2)
    return found


@helper
def log_gammas(key: np.uint64, counter: int, shape: float) -> Lanes:
    """Lanes of draws, by Marsaglia and Tsang's (2000) rejection for a shape that is one larger."""
    centre, found, left, turn = shape + 2 / 3, spread(0.0), spread(1.0), 1
    while any_lane(left > 0.0):
        score = normals(mix(key, turn), counter)
        own = 3.0 * log(maximum(1.0 + score / math.sqrt(9 * centre), 1e-30))
        room = 0.5 * score * score + centre * (1.0 + own - exp(own))
        is_taken = minimum(room - log(uniforms(mix(key, turn + 1), counter)), left) > 0.0
        found, left = where(is_taken, own, found), where(is_taken, spread(0.0), left)
        turn += 2
    return found + math.log(centre / shape) + log(uniforms(mix(key, 0), counter)) / shape
