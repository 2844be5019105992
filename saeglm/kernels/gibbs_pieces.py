"""A density whose logarithm is straight between knots, which both sampling steps draw from.

It lives in a `workspace`, whose rows are:

POINTS, VALUES
    Where the true log density was evaluated, in rising order, and what it was there.
BENDS
    Minus its second derivative there, from the points on either side.
KNOTS, LEFT, RIGHT
    Piece k runs from ``KNOTS[k]`` to ``KNOTS[k + 1]``, and its log height from ``LEFT[k]`` to
    ``RIGHT[k]``. Neighbours need not meet.
MASSES
    Each piece's integral, up to a common factor.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from saeglm.kernels.elementary import exp, expm1
from saeglm.kernels.jit import helper, inline
from saeglm.kernels.lanes import WIDTH, load, maximum, store

LogDensity = Callable[[Any, float], float]

POINTS, VALUES, BENDS, KNOTS, LEFT, RIGHT, MASSES = range(7)
# How a step ended: with a new value, turned down by Metropolis's rule, or with no draw found.
DRAWN, REJECTED, FAILED = range(3)

# A tail ends once it has fallen this far, where its mass is below the spacing of uniform numbers.
_TAIL_DROP = 40.0
_NEARLY_FLAT = 1e-12


def workspace(points: int) -> np.ndarray:
    """Room for this many points, with two pieces between each pair."""
    return np.zeros((7, 2 * points + WIDTH + 1))


@inline
def insert(work: np.ndarray, count: int, slot: int, point: float, value: float) -> None:
    """Add a point to the `count` that are there, at position `slot`."""
    for i in range(slot, count + 1):
        work[POINTS, i], point = point, work[POINTS, i]
        work[VALUES, i], value = value, work[VALUES, i]


@inline
def slope(work: np.ndarray, point: int) -> float:
    """The slope of the chord from one point to the next."""
    rise = work[VALUES, point + 1] - work[VALUES, point]
    return rise / (work[POINTS, point + 1] - work[POINTS, point])


@inline
def set_piece(work: np.ndarray, piece: int, knot: float, left: float, right: float) -> None:
    """Record where a piece starts, and its log height at each end."""
    work[KNOTS, piece], work[LEFT, piece], work[RIGHT, piece] = knot, left, right


@helper
def draw(work: np.ndarray, points: int, pieces: int, chance: float) -> tuple[float, float]:
    """The quantile at `chance`, and the log height there.

    The caller sets the pieces between the points, from number 1 on. The first and the last of the
    `pieces` are set here, as tails that continue the outermost chords.
    """
    last = points - 1
    low, high = work[VALUES, 0], work[VALUES, last]
    set_piece(work, 0, work[POINTS, 0] - _TAIL_DROP / slope(work, 0), low - _TAIL_DROP, low)
    set_piece(work, pieces - 1, work[POINTS, last], high, high - _TAIL_DROP)
    work[KNOTS, pieces] = work[POINTS, last] - _TAIL_DROP / slope(work, last - 1)

    top = -math.inf
    for k in range(pieces):
        top = maximum(top, maximum(work[LEFT, k], work[RIGHT, k]))
    for k in range(0, pieces, WIDTH):
        lefts, rights = load(work, (LEFT, k)), load(work, (RIGHT, k))
        lengths = load(work, (KNOTS, k + 1)) - load(work, (KNOTS, k))
        falls = maximum(abs(lefts - rights), _NEARLY_FLAT)
        heights = exp(maximum(lefts, rights) - top)
        store(work, (MASSES, k), lengths * heights * -expm1(-falls) / falls)
    mass = 0.0
    for k in range(pieces):
        mass += work[MASSES, k]

    piece, rest = 0, chance * mass
    while piece < pieces - 1 and rest > work[MASSES, piece]:
        piece, rest = piece + 1, rest - work[MASSES, piece]
    left, right, share = work[LEFT, piece], work[RIGHT, piece], rest / work[MASSES, piece]
    # Measure from the higher end, so that nothing overflows.
    fall = maximum(abs(left - right), _NEARLY_FLAT)
    along = -math.log1p((share if left > right else 1.0 - share) * math.expm1(-fall)) / fall
    along = along if left > right else 1.0 - along
    start, stop = work[KNOTS, piece], work[KNOTS, piece + 1]
    return start + along * (stop - start), left + along * (right - left)


@inline
def height(work: np.ndarray, pieces: int, point: float) -> float:
    """The log height at `point`, after a `draw`."""
    piece = 0
    while piece < pieces - 1 and point > work[KNOTS, piece + 1]:
        piece += 1
    along = (point - work[KNOTS, piece]) / (work[KNOTS, piece + 1] - work[KNOTS, piece])
    return work[LEFT, piece] + along * (work[RIGHT, piece] - work[LEFT, piece])
