"""The griddy step (Ritter and Tanner, 1992): invert a density's CDF, as found on a grid.

The grid is laid afresh for each draw. A third of its points are spread evenly between the two
places at which the density has fallen well below its peak. Each of the rest halves the cell in
which interpolation misplaces the most mass. The log density is interpolated within the cells and
continued beyond the ends, so draws are continuous and the tails are not cut off.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from saeglm.kernels.elementary import exp
from saeglm.kernels.gibbs_pieces import (
    BENDS,
    DRAWN,
    FAILED,
    KNOTS,
    LEFT,
    MASSES,
    POINTS,
    RIGHT,
    VALUES,
    LogDensity,
    draw,
    insert,
    slope,
)
from saeglm.kernels.jit import helper, inline
from saeglm.kernels.lanes import WIDTH, load, maximum, minimum, sqrt, store
from saeglm.kernels.random import uniform

# The log density at each end of the grid lies between these distances below its peak.
_LEAST_DROP, _MOST_DROP = 7.0, 20.0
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
    even = grid // 3 + 1
    for _ in range(_MOST_GRIDS):
        low, work[VALUES, 0] = _edge(log_density, target, mode, peak, -_NORMAL_REACH * width)
        high, high_value = _edge(log_density, target, mode, peak, _NORMAL_REACH * width)
        work[POINTS, 0], work[POINTS, 1], work[VALUES, 1] = low, high, high_value
        guess = peak
        for count in range(2, grid):
            if count < even:
                cell, point = count - 2, low + (high - low) * (count - 1) / (even - 1)
            else:
                cell = _worst_cell(work, count, peak)
                point = 0.5 * (work[POINTS, cell] + work[POINTS, cell + 1])
            value = log_density(target, point)
            insert(work, count, cell + 1, point, value)
            if value > peak:
                mode, peak, width = point, value, work[POINTS, cell + 2] - point
        # A much higher peak means that the grid was too wide: lay another about it.
        if peak < guess + _LEAST_DROP and slope(work, 0) > 0.0 > slope(work, grid - 2):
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
def _worst_cell(work: np.ndarray, count: int, peak: float) -> int:
    """The cell with the largest product of its mass and its chord's error."""
    _find_bends(work, count)
    for k in range(0, count - 1, WIDTH):
        lengths = load(work, (POINTS, k + 1)) - load(work, (POINTS, k))
        heights = exp(maximum(load(work, (VALUES, k)), load(work, (VALUES, k + 1))) - peak)
        bends = abs(load(work, (BENDS, k))) + abs(load(work, (BENDS, k + 1)))
        store(work, (MASSES, k), heights * lengths * lengths * lengths * bends)
    worst, most = 0, 0.0
    for cell in range(count - 1):
        if work[MASSES, cell] > most:
            worst, most = cell, work[MASSES, cell]
    return worst


@inline
def _interpolate(work: np.ndarray, count: int) -> None:
    """Join the points by chords, each lifted by its mean gap from a parabola.

    Bare chords would lose mass wherever the density bends most, and so bias a skewed one.
    """
    _find_bends(work, count)
    for k in range(0, count - 1, WIDTH):
        lengths = load(work, (POINTS, k + 1)) - load(work, (POINTS, k))
        lefts, rights = load(work, (VALUES, k)), load(work, (VALUES, k + 1))
        rises, bends = rights - lefts, load(work, (BENDS, k + 1))
        bends += (load(work, (BENDS, k)) - bends) / (1.0 + exp(rises))  # Nearer the higher end's.
        # The mean of u (1 - u) under the chord's density is near 1 / sqrt(36 + rise**2).
        lifts = 0.5 * bends * lengths * lengths / sqrt(36.0 + rises * rises)
        lifts = minimum(maximum(lifts, -1.0), 1.0)
        store(work, (KNOTS, k + 1), load(work, (POINTS, k)))
        store(work, (LEFT, k + 1), lefts + lifts)
        store(work, (RIGHT, k + 1), rights + lifts)


@inline
def _find_bends(work: np.ndarray, count: int) -> None:
    for k in range(0, count - 2, WIDTH):
        middle, value = load(work, (POINTS, k + 1)), load(work, (VALUES, k + 1))
        before, after = middle - load(work, (POINTS, k)), load(work, (POINTS, k + 2)) - middle
        turn = (value - load(work, (VALUES, k))) * after
        turn += (value - load(work, (VALUES, k + 2))) * before
        store(work, (BENDS, k + 1), 2.0 * turn / (before * after * (before + after)))
    work[BENDS, 0], work[BENDS, count - 1] = work[BENDS, 1], work[BENDS, count - 2]
