"""The griddy step (Ritter and Tanner, 1992): invert a density's CDF, as found on a grid.

The grid is even, and is laid afresh for each draw between the two points at which the density has
fallen well below its peak. The log density is interpolated between the grid's points and continued
beyond its ends, so draws are continuous and the tails are not cut off.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from saeglm.kernels.gibbs_pieces import (
    DRAWN,
    FAILED,
    POINTS,
    VALUES,
    LogDensity,
    draw,
    set_piece,
    slope,
)
from saeglm.kernels.jit import helper, inline
from saeglm.kernels.lanes import maximum, minimum
from saeglm.kernels.random import uniform

# The log density at each end of the grid lies between these distances below its peak.
_LEAST_DROP, _MOST_DROP = 7.0, 16.0
_NORMAL_REACH = 4.5  # In standard deviations: a drop of ten.
_MOST_GRIDS, _MOST_PROBES = 50, 200


@helper
def griddy_step(
    log_density: LogDensity,
    target: Any,
    current: float,
    width: float,
    grid: int,
    key: np.uint64,
    work: np.ndarray,
) -> tuple[float, int]:
    """A draw from ``log_density(target, .)`` on `grid` points, and a status.

    The search for the mass starts from `current`, in steps of about `width`; both may be far off.
    """
    mode, peak, width = _guess_mode(log_density, target, current, width)
    last = grid - 1
    for _ in range(_MOST_GRIDS):
        low, work[VALUES, 0] = _edge(log_density, target, mode, peak, -_NORMAL_REACH * width)
        high, work[VALUES, last] = _edge(log_density, target, mode, peak, _NORMAL_REACH * width)
        width, guess = (high - low) / last, peak
        for i in range(grid):
            work[POINTS, i] = low + i * width
            if 0 < i < last:
                work[VALUES, i] = log_density(target, work[POINTS, i])
            if work[VALUES, i] > peak:
                mode, peak = work[POINTS, i], work[VALUES, i]
        # A much higher peak means that the grid was too wide: lay another about it.
        if peak < guess + _LEAST_DROP and slope(work, 0) > 0.0 > slope(work, last - 1):
            _interpolate(work, grid)
            point = draw(work, grid, grid + 1, uniform(key, 0))[0]
            return (point, DRAWN) if math.isfinite(point) else (current, FAILED)
    return current, FAILED


@inline
def _guess_mode(
    log_density: LogDensity, target: Any, centre: float, width: float
) -> tuple[float, float, float]:
    """The top of the parabola through three points, the log density there, and its width."""
    middle = log_density(target, centre)
    below, above = log_density(target, centre - width), log_density(target, centre + width)
    bend = 2.0 * middle - below - above
    if 0.01 < bend < 100.0:
        mode = centre + 0.5 * width * (above - below) / bend
        peak = log_density(target, mode)
        if peak > middle:
            return mode, peak, width / math.sqrt(bend)
    return centre, middle, width


@helper
def _edge(
    log_density: LogDensity, target: Any, mode: float, peak: float, step: float
) -> tuple[float, float]:
    """Step out, or halve back, to where the density has fallen enough. The point and its value."""
    inside, outside, bracketed = 0.0, 0.0, False
    for _ in range(_MOST_PROBES):
        value = log_density(target, mode + step)
        if value > peak - _LEAST_DROP:
            inside, peak = step, maximum(peak, value)
        elif value > peak - _MOST_DROP:
            return mode + step, value
        else:
            outside, bracketed = step, True
        step = 0.5 * (inside + outside) if bracketed else 1.5 * step
    return math.nan, math.nan


@inline
def _interpolate(work: np.ndarray, grid: int) -> None:
    """Join the points by chords, each lifted by the mean gap between a parabola and its chord.

    Bare chords would lose mass wherever the density bends most, and so bias a skewed one.
    """
    for i in range(grid - 1):
        bend = 0.5 * (_bend(work, max(i, 1)) + _bend(work, min(i + 1, grid - 2)))
        lift = minimum(maximum(bend / 12.0, -1.0), 1.0)
        set_piece(work, i + 1, work[POINTS, i], work[VALUES, i] + lift, work[VALUES, i + 1] + lift)


@inline
def _bend(work: np.ndarray, i: int) -> float:
    return 2.0 * work[VALUES, i] - work[VALUES, i - 1] - work[VALUES, i + 1]
