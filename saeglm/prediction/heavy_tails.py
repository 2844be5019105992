"""Tells when draws have too heavy a tail for their mean to be reported. Private."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from saeglm.estimates.table import sorted_quantile
from saeglm.kernels.threads import row_blocks

# Beyond this tail index an average of draws converges too slowly to use (Vehtari et al., 2024).
_HEAVY_TAIL = 0.7
# Nor should the largest draw make up this share of the sum, and be this many times the mean.
_LARGE_SHARE, _LARGE_MULTIPLE = 0.05, 25


def is_unstable(draws: np.ndarray) -> np.ndarray:
    """For each row of positive draws, whether a few of them decide the mean."""
    count = draws.shape[1]
    tail = min(count // 5, math.ceil(3 * math.sqrt(count)))
    unstable = np.zeros(len(draws), dtype=bool)
    for rows in row_blocks(draws.shape) if tail >= 5 else ():
        top = np.partition(draws[rows], -tail - 1, axis=1)[:, -tail - 1 :].clip(1e-300)
        hill = (np.log(top[:, 1:]) - np.log(top[:, :1])).mean(axis=1)
        limit = max(_LARGE_SHARE * count, _LARGE_MULTIPLE) * draws[rows].mean(axis=1)
        unstable[rows] = (hill > _HEAVY_TAIL) | (top.max(axis=1) > limit.clip(1e-299))
    return unstable


def quantile_error(draws: np.ndarray) -> np.ndarray:
    """Half the width of each row's central 68% interval: its sd, if it were normal."""
    ordered = np.sort(draws, axis=1)
    return (sorted_quantile(ordered, ndtr(1)) - sorted_quantile(ordered, ndtr(-1))) / 2
