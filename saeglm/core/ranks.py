"""The ordered transform, which takes nothing from the outcome but its ranks and its quantiles."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from saeglm.core.transforms import Transform

# The tail is shaped on the scores below that of the tenth largest value, so no outlier bends it.
_TAIL_ROWS, _STEEPEST_TAIL, _TAIL = 10, 1.5, np.arange(1, 61) / 10
_ROUNDS, _NODES = 5, 512


def ordered(y: np.ndarray, weight: np.ndarray, x: np.ndarray) -> tuple[Transform, np.ndarray]:
    """The map between `y` and its normal scores, by weighted rank; and `y` on the model's scale.

    A value's score is the normal's mean over the ranks that it holds, so ties share one. The way
    back is flat over those ranks, and `forward` gives the start of that stretch. Ranks have no
    derivative, so `slope` is that from the scores to the model's scale.
    """
    values, which, count = np.unique(y, return_inverse=True, return_counts=True)
    share = np.bincount(which, weight := weight / weight.sum())
    edges = np.append(0, share.cumsum()).clip(max=1)
    ends = np.column_stack([edges[:-1] + share / count / 2, edges[1:] - share / count / 2])
    knots = np.maximum.accumulate(special.ndtri(ends.clip(1e-12, 1 - 1e-12)).ravel())
    density = np.exp(-(special.ndtri(edges) ** 2) / 2) / np.sqrt(2 * np.pi)
    scores = np.where(share > 1e-8, -np.diff(density) / np.maximum(share, 1e-8), knots[::2])
    z = _matched(scores[which], weight, x, np.append(scores, scores + 1e-4)).reshape(2, -1)

    outcomes = values.repeat(2)
    if count[-1] == 1:  # A largest value that is shared is a top code, which nobody exceeds.
        tail = values[-1] + _tail(knots, outcomes, len(y))
        knots, outcomes = np.append(knots, knots[-1] + _TAIL), np.append(outcomes, tail)
    slope: Any = partial(np.interp, xp=values, fp=(z[1] - z[0]) / 1e-4)
    inverse: Any = partial(np.interp, xp=knots, fp=outcomes)
    function = partial(_first_knot, knots, outcomes)
    return Transform("ordered", function, slope, inverse, "finite"), z[0, which]


def _matched(scores: np.ndarray, weight: np.ndarray, x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """At the scores `at`, the quantiles of a regression on `x` with normal residuals.

    Skewed covariates make a skewed outcome, which normal scores would squeeze until it is no longer
    linear in them. So the scale and the regression are fitted in turn.
    """
    solve, z = np.linalg.pinv((x.T * weight) @ x, hermitian=True), scores
    for _ in range(_ROUNDS):
        z = (z - weight @ z) / np.sqrt(np.cov(z, aweights=weight, ddof=0))
        mean = x @ (solve @ ((weight * z) @ x))
        sd = max(np.sqrt(weight @ (z - mean) ** 2), np.ptp(mean) / _NODES)
        grid, step = np.linspace(mean.min() - 7.5 * sd, mean.max() + 7.5 * sd, _NODES, retstep=True)
        part, below = np.modf((mean - grid[0]) / step)
        nodes = np.append(below, below + 1).astype(int)
        mass = np.bincount(nodes, np.append(weight * (1 - part), weight * part), _NODES)
        share = np.convolve(mass, special.ndtr(np.arange(1 - _NODES, _NODES) * step / sd), "valid")
        levels = np.maximum.accumulate(special.ndtri(share.clip(1e-15, 1 - 1e-15)))
        z = np.interp(scores, levels, grid)
    return np.interp(at, levels, grid)


def _tail(knots: np.ndarray, outcomes: np.ndarray, rows: int) -> np.ndarray:
    """The rise beyond the last knot, of a shifted lognormal through three upper quantiles."""
    top = special.ndtri(1 - min(_TAIL_ROWS / rows, 0.1))
    lower, upper = np.diff(np.interp(top - np.array([2, 1, 0]), knots, outcomes))
    bend = np.clip(np.log(upper / lower), 1e-6, _STEEPEST_TAIL) if lower * upper > 0 else 1e-6
    return upper * np.exp(bend * (knots[-1] - top)) * np.expm1(bend * _TAIL) / -np.expm1(-bend)


def _first_knot(knots: np.ndarray, outcomes: np.ndarray, y: np.ndarray) -> np.ndarray:
    # Of equal outcomes np.interp takes the last, so it is run backwards.
    return np.interp(-y, -outcomes[::-1], knots[::-1])
