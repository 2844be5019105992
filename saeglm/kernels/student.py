"""The sparse sampler's step for Student t effects, which are normal given a precision each.

Given all else, a term's top effects are independent. Each is confined to a grid through its present
value, over which it is summed out while the scale and df move: given the effects themselves
those could barely move. Then the effects are drawn from their grids, and then their precisions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.cholesky import Pattern, tie, untie
from saeglm.kernels.elementary import exp, log
from saeglm.kernels.jit import helper
from saeglm.kernels.lanes import WIDTH, Lanes, load, spread, store, total, where
from saeglm.kernels.latent import System
from saeglm.kernels.random import mix, normal, uniform
from saeglm.kernels.remainder import (
    INFORMATION,
    OFFSET,
    SHIFT,
    TRIALS,
    WEIGHT,
    Factored,
    Room,
    Rows,
    Y,
)
from saeglm.kernels.shaped import any_derivatives

FARTHEST = 5.0  # A coordinate beyond this is within 3e-7 of its parameter's bound.
# A grid's step, in sds of the effect, and its widest multiple. The box's width in s is `_BOX` over
# the root of the number of groups.
_SPACING, _WIDEST, _BOX, _STEPS = 0.75, 16.0, 12.0, np.arange(float(WIDTH))


class Tails(NamedTuple):
    """One chain's B terms with Student t effects. All but the first five are by latent node.

    Attributes
    ----------
    loading, scale : (B,) int
        Its number in `Rows`, and the place of its scale in a point.
    limits : (B, 2) float
        Those of `df`, whose reciprocal is uniform between them. They are equal if it is given.
    df, start
        Term b has the nodes ``nodes[start[b]:start[b + 1]]``.
    place, precision
        The prior precision of a standardised effect, and where `System.amount` has it.
    grid, height : (size, WIDTH) float
        Room for the values that it may take, and for their log-likelihoods.
    """

    loading: np.ndarray
    scale: np.ndarray
    limits: np.ndarray
    df: np.ndarray
    start: np.ndarray
    nodes: np.ndarray
    place: np.ndarray
    precision: np.ndarray
    grid: np.ndarray
    height: np.ndarray


@helper
def lay_grids(
    pattern: Pattern,
    system: System,
    rows: Rows,
    tails: Tails,
    term: int,
    now: Factored,
    room: Room,
    work: np.ndarray,
    key: np.uint64,
) -> None:
    """Fill in the grids about `room.latent` and `room.eta`. `work` has two rows like the first."""
    latent, slope, bend, values = room.latent, work[0], work[1], now.values
    for j in range(len(latent)):
        slope[j] = bend[j] = 0.0
    for j in range(len(latent)):  # Of the sites and the priors together, from their factor
        noise, first = _noise(pattern, now, latent, j), pattern.start[j]
        for p in range(first, pattern.start[j + 1]):
            entry = 1 / values[p] if p == first else values[p]
            slope[pattern.row[p]] -= pattern.sign[j] * entry * noise
            bend[pattern.row[p]] += pattern.sign[j] * entry**2
    nodes, table = tails.nodes[tails.start[term] : tails.start[term + 1]], rows.table
    # One time in four the grids are wider, to reach the long tail of a group with no events.
    spacing = _SPACING * max(_WIDEST ** (4 * uniform(key, 0) - 3), 1.0)
    for j in nodes:
        power, own = system.pivot_power[j], tails.precision[j]
        rise, information = slope[j] / power + own * latent[j], max(bend[j] / power - own, 0.0)
        # Grids tile the line in a way that depends on neither the effect nor its precision.
        variance = 1 / (information + math.exp(-2 / tails.df[term]))
        step = spacing * math.sqrt(variance)
        from_centre = latent[j] - (rise + information * latent[j]) * variance
        here = math.floor(from_centre / step + WIDTH / 2) % WIDTH
        gap = (load(_STEPS, 0) - here) * (step * (rows.predictors == 1))
        store(tails.grid, (j, 0), latent[j] + gap)
        store(tails.height, (j, 0), (rise - 0.5 * information * gap) * gap)
        slope[j] = here
    for i, j in enumerate(rows.node[tails.loading[term]] if rows.predictors == 1 else nodes[:0]):
        eta = room.eta[i] + now.point[tails.scale[term]] * (load(tails.grid, (j, 0)) - latent[j])
        y, trials = spread(table[Y, i]), spread(table[TRIALS, i])
        value = any_derivatives(rows.shape.family, room.own, y, trials, eta + table[OFFSET, i])[0]
        missed = (
            table[WEIGHT, i] * value - (table[SHIFT, i] - table[INFORMATION, i] * eta / 2) * eta
        )
        store(
            tails.height, (j, 0), load(tails.height, (j, 0)) + missed * (1 / system.pivot_power[j])
        )
    for j in nodes:
        height = load(tails.height, (j, 0)) - tails.height[j, int(slope[j])]
        store(tails.height, (j, 0), where(height > -1e4, height, -1e4))  # Also if it is no number


@helper
def draw_tails(
    system: System,
    tails: Tails,
    term: int,
    s: np.ndarray,
    anchor: np.ndarray,
    prior: np.ndarray,
    latent: np.ndarray,
    key: np.uint64,
) -> None:
    """Draw 1 / df and the scale's `s` by Neal's (2003) slice sampler in a box, and then the rest.

    The data tell ``scale * exp(1 / df)`` nearly apart from df, so the `anchor` moves with df.
    """
    nodes, at = tails.nodes[tails.start[term] : tails.start[term + 1]], tails.scale[term]
    old, width = 1 / tails.df[term], _BOX / math.sqrt(len(nodes))
    low, high = 1 / tails.limits[term, 1], 1 / tails.limits[term, 0]
    left = s[at] - width * uniform(key, 0)
    right, tail, place, tries, level, before = left + width, old, s[at], 0, 0.0, 0.0
    while True:
        df, above = 1 / tail, 0.5 * math.erfc(place / math.sqrt(2))
        scale = anchor[at] * math.exp(old - tail) * (1 - above) / above
        before = before if tries else scale
        ratio, value = scale / before, -0.5 * place**2 - math.log(above * (1 - above))
        value += (prior[0] + 1) * math.log(scale) - prior[1] / scale**2
        value -= prior[2] * math.log1p(scale**2 / prior[3])
        each = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * ratio**2) / 2
        for j in nodes:
            value += system.pivot_power[j] * (each + log(total(_masses(tails, j, df, ratio))))
        if tries == 0:
            level = value + math.log(uniform(key, 1))
        elif abs(place) < FARTHEST and not value < level:
            break
        else:
            low, high = (tail, high) if tail < old else (low, tail)
            left, right = (place, right) if place < s[at] else (left, place)
        tries += 1
        tail = low + (high - low) * uniform(key, 2 * tries)
        place = left + (right - left) * uniform(key, 2 * tries + 1)
    tails.df[term], s[at], anchor[at] = df, place, anchor[at] * math.exp(old - tail)
    for j in nodes:
        own, masses = mix(mix(key, 1 << 30), j), _masses(tails, j, df, ratio)
        store(tails.height, (j, 0), masses)
        rest = total(masses) * uniform(own, 0)
        for k in range(WIDTH):
            if rest >= 0:
                latent[j] = tails.grid[j, k] / ratio
            rest -= tails.height[j, k]
        tails.precision[j] = 2 * _gamma((df + 1) / 2, own) / (df + latent[j] ** 2)
        system.amount[tails.place[j]] = system.pivot_power[j] * tails.precision[j]


@helper
def refold(
    pattern: Pattern,
    system: System,
    rows: Rows,
    now: Factored,
    latent: np.ndarray,
    z: np.ndarray,
    work: np.ndarray,
    key: np.uint64,
) -> None:
    """Set `z` to noise that gives `latent`. What the constraints would take from it is new."""
    for j in range(len(latent)):
        work[j] = _noise(pattern, now, latent, j) / math.sqrt(system.pivot_power[j])
    for j in rows.held:
        work[j] = z[j]
    tie(pattern, now.values, work)
    for j in pattern.ties:
        work[j] = normal(key, j) - work[j]
    untie(pattern, now.values, work)
    for j in range(len(latent)):
        z[j] = work[j]


@helper
def _noise(pattern: Pattern, now: Factored, latent: np.ndarray, j: int) -> float:
    result = latent[j] / now.values[pattern.start[j]] - now.centre[j]
    for p in range(pattern.start[j] + 1, pattern.start[j + 1]):
        result += now.values[p] * latent[pattern.row[p]]
    return result


@helper
def _masses(tails: Tails, j: int, df: float, ratio: float) -> Lanes:
    effect = load(tails.grid, (j, 0))
    tail = log(1.0 + effect * effect * (1 / (df * ratio**2)))
    return exp(load(tails.height, (j, 0)) - (df + 1) / 2 * tail)


@helper
def _gamma(shape: float, key: np.uint64) -> float:
    """By Marsaglia and Tsang's (2000) method, for a shape of at least one."""
    d, counter = shape - 1 / 3, 1
    while True:
        score = normal(key, counter)
        cube = (1 + score / math.sqrt(9 * d)) ** 3
        if cube > 0 and log(uniform(key, counter + 1)) < score**2 / 2 + d * (1 - cube + log(cube)):
            return d * cube
        counter += 2
