"""Adaptive rejection Metropolis sampling (Gilks, Best and Tan, 1995), in log space.

Chords through the points evaluated so far give an envelope. Candidates come from the envelope,
and each one that is rejected tightens it. A log-concave density lies wholly under the envelope, so
the first candidate accepted is an exact draw. Any other needs a last Metropolis-Hastings step.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from saeglm.kernels.gibbs_pieces import (
    DRAWN,
    FAILED,
    POINTS,
    REJECTED,
    VALUES,
    LogDensity,
    draw,
    height,
    insert,
    set_piece,
    slope,
)
from saeglm.kernels.jit import helper, inline
from saeglm.kernels.lanes import maximum, minimum
from saeglm.kernels.random import uniform

MOST_POINTS = 100

_FIRST_REACH = 1.8
_LEAST_END_DROP = 0.5  # A flatter tail would hold most of the envelope's mass.
_STEEPEST_DROP = 1e6  # Chords to a lower point would lose the precision of those near the mode.
_MARGIN = 0.02


@helper
def arms_step(
    log_density: LogDensity,
    target: Any,
    current: float,
    centre: float,
    width: float,
    concave: bool,
    key: np.uint64,
    work: np.ndarray,
) -> tuple[float, int]:
    """The next value of a chain that leaves ``log_density(target, .)`` unchanged, and a status.

    The envelope starts from `centre`, in steps of about `width`; both may be far off. Unless the
    log density is `concave`, they must not depend on `current`.
    """
    count = 0
    while True:
        if count < 3:
            point = centre + _FIRST_REACH * width * (0.0, -1.0, 1.0)[count]
        elif work[VALUES, 0] > work[VALUES, 1] - _LEAST_END_DROP:
            point = 1.5 * work[POINTS, 0] - 0.5 * work[POINTS, count - 1]
        elif work[VALUES, count - 1] > work[VALUES, count - 2] - _LEAST_END_DROP:
            point = 1.5 * work[POINTS, count - 1] - 0.5 * work[POINTS, 0]
        else:
            break
        if count == MOST_POINTS:
            return current, FAILED
        _add(log_density, target, work, count, point, log_density(target, point))
        count += 1

    while count < MOST_POINTS and slope(work, 0) > 0.0 > slope(work, count - 2):
        pieces = _envelope(work, count)
        point, bound = draw(work, count, pieces, uniform(key, 2 * count))
        value = log_density(target, point)
        if uniform(key, 2 * count + 1) < math.exp(value - bound):
            if concave:
                return point, DRAWN
            excess = log_density(target, current) - height(work, pieces, current)
            if uniform(key, 0) < math.exp(maximum(value - bound, 0.0) - maximum(excess, 0.0)):
                return point, DRAWN
            return current, REJECTED
        useful = _useful_point(work, count, point)
        if useful != point:
            value = log_density(target, useful)
        _add(log_density, target, work, count, useful, value)
        count += 1
    return current, FAILED


@inline
def _envelope(work: np.ndarray, count: int) -> int:
    """Between two points, the higher of their chord and of the lower of the adjoining chords."""
    piece, before, chord = 1, 0.0, slope(work, 0)
    for i in range(count - 1):
        first, last = i == 0, i == count - 2
        after = 0.0 if last else slope(work, i + 1)
        start, gap = work[POINTS, i], work[POINTS, i + 1] - work[POINTS, i]
        left, right = work[VALUES, i], work[VALUES, i + 1]
        if first:
            left = maximum(left, right - after * gap)
        elif last:
            right = maximum(right, left + before * gap)
        elif before > chord > after:
            run = gap * (chord - after) / (before - after)
            set_piece(work, piece, start, left, left + before * run)
            piece, start, left = piece + 1, start + run, left + before * run
        set_piece(work, piece, start, left, right)
        piece, before, chord = piece + 1, chord, after
    return piece + 1


@inline
def _useful_point(work: np.ndarray, count: int, point: float) -> float:
    """A rejected candidate, kept clear of the known points, where it would teach nothing."""
    slot = _slot(work, count, point)
    span = work[POINTS, count - 1] - work[POINTS, 0]
    low = work[POINTS, slot - 1] if slot > 0 else work[POINTS, 0] - span
    high = work[POINTS, slot] if slot < count else work[POINTS, count - 1] + span
    margin = _MARGIN * (high - low)
    return minimum(maximum(point, low + margin), high - margin)


@helper
def _add(
    log_density: LogDensity, target: Any, work: np.ndarray, count: int, point: float, value: float
) -> None:
    """Add a point. One that lies over a cliff is first drawn back towards its higher neighbour."""
    slot = _slot(work, count, point)
    if count > 0:
        rises = slot == 0 or (slot < count and work[VALUES, slot] > work[VALUES, slot - 1])
        neighbour = slot if rises else slot - 1
        for _ in range(MOST_POINTS):
            if value > work[VALUES, neighbour] - _STEEPEST_DROP:
                break
            point = 0.25 * point + 0.75 * work[POINTS, neighbour]
            value = log_density(target, point)
    insert(work, count, slot, point, value)


@inline
def _slot(work: np.ndarray, count: int, point: float) -> int:
    slot = 0
    while slot < count and work[POINTS, slot] < point:
        slot += 1
    return slot
