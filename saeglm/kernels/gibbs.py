"""The sweep that the "gibbs" and "griddy" engines share. They differ only in the sampling step.

A sweep has these moves, each a draw from the exact posterior along a line (see `gibbs_line`):

1. Shift each coefficient.
2. Level by level from the top, shift each group's effect.
3. Level by level, draw the standard deviation with its effects held fixed, and then again with
   the effects stretched in proportion: the interweaving of Yu and Meng (2011).
4. Draw the Gaussian residual standard deviation.

Moves are recentred: the effects below whatever moves follow it, by the change in their conditional
mean under a fixed normal approximation. That only chooses the line, so it cannot bias the draws.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.arms import arms_step
from saeglm.kernels.gibbs_line import DIRECTION, ETA, Line, Y, curvature, log_conditional, travel
from saeglm.kernels.gibbs_pieces import DRAWN
from saeglm.kernels.griddy import griddy_step
from saeglm.kernels.jit import helper, inline, kernel
from saeglm.kernels.links import GAUSSIAN
from saeglm.kernels.random import mix

# The rows of `Chain.groups`. OWN and TOTAL are a group's change for one unit of distance, without
# and with its ancestors'. The last three are kept by line.
EFFECT, _BELOW, _PULL, _OWN, _TOTAL, _LINEAR, _QUADRATIC, _DISTANCE = range(8)
GROUP_ROWS = 8

_ANCHOR_RATE = 0.1


class Model(NamedTuple):
    """What all chains share. Groups are numbered as in `Tree`.

    Attributes
    ----------
    grid
        The points of the griddy step, or zero for ARMS.
    spans : (G, 2) int
        Each group's run of rows.
    columns : (p, n) float
        The design, in a basis in which the coefficients are nearly independent.
    leaf_sums : (p + 1, G) float
        For groups of the last level, the sum of the rows' information times each column, and then
        of the information alone. Zero for the other groups.
    forms : (L or L + 1, 4) float
        Each standard deviation's prior, as (power, rate, decay, knee).
    """

    family: int
    grid: int
    level_start: np.ndarray
    parent: np.ndarray
    leaf: np.ndarray
    spans: np.ndarray
    columns: np.ndarray
    leaf_sums: np.ndarray
    coef_precision: np.ndarray
    coef_shift: np.ndarray
    forms: np.ndarray


class Chain(NamedTuple):
    """One chain's state and working arrays.

    Attributes
    ----------
    anchor : (L,) float
        Typical log standard deviations, fixed once the warm-up ends. The conditional of a stretch
        of the effects is not log-concave, so ARMS may not start it from the current value.
    line_of : (G,) int
        The line that each group moves with.
    tally : (3,) int
        How many steps ended with each status.
    """

    key: np.uint64
    coef: np.ndarray
    sd: np.ndarray
    anchor: np.ndarray
    rows: np.ndarray
    groups: np.ndarray
    line_of: np.ndarray
    work: np.ndarray
    tally: np.ndarray


@kernel
def advance(
    model: Model, chain: Chain, first: int, last: int, warmup: int, thin: int, kept: np.ndarray
) -> None:
    """Make the moves numbered ``first:last``, and write coefficients and sds to rows of `kept`."""
    width, depth, sds = len(chain.coef), len(chain.anchor), len(chain.sd)
    moves = width + 2 * depth + sds
    for number in range(first, last):
        sweep, move = number // moves, number % moves
        key = mix(chain.key, number)
        turn = move - width - depth
        if turn >= 0 and turn % 2 == 0:
            _draw_sd(model, chain, turn // 2, key)
        else:
            level = turn // 2 if turn >= 0 else max(move - width, -1)
            _move(model, chain, level, move, turn >= 0, key)
        if move < moves - 1:
            continue
        if sweep < warmup:
            for level in range(depth):
                gap = math.log(chain.sd[level]) - chain.anchor[level]
                chain.anchor[level] += _ANCHOR_RATE * gap
        elif (sweep - warmup) % thin == thin - 1:
            for j in range(width + sds):
                value = chain.coef[j] if j < width else chain.sd[j - width]
                kept[(sweep - warmup) // thin, j] = value


@inline
def _draw_sd(model: Model, chain: Chain, level: int, key: np.uint64) -> None:
    """Draw a standard deviation given its effects, or the residual one given the residuals."""
    squares = 0.0
    if level < len(chain.anchor):
        count = model.level_start[level + 1] - model.level_start[level]
        for g in range(model.level_start[level], model.level_start[level + 1]):
            squares += chain.groups[EFFECT, g] * chain.groups[EFFECT, g]
    else:
        count = len(model.leaf)
        for i in range(count):
            residual = chain.rows[Y, i] - chain.rows[ETA, i]
            squares += residual * residual
    form = _form(model.forms, chain.sd[level], level, count, squares)
    line = Line(model.family, chain.rows, count, count, 1.0, 0.0, 0.0, level >= 0, form)
    t, status = _step(line, 0.0, 1.0 / math.sqrt(2.0 * count), model.grid, key, chain.work)
    chain.sd[level] *= math.exp(t)
    chain.tally[status] += 1


@inline
def _move(
    model: Model, chain: Chain, level: int, column: int, stretches: bool, key: np.uint64
) -> None:
    """Shift or stretch the effects of `level`. Level -1 shifts the coefficient of `column`."""
    groups, level_start = chain.groups, model.level_start
    precision = 1.0 / (chain.sd[-1] * chain.sd[-1]) if model.family == GAUSSIAN else 1.0
    _aim(model, chain, level, column, stretches, precision)
    together = stretches or level < 0
    first = level_start[max(level, 0)]
    for g in range(first, first + 1 if together else level_start[level + 1]):
        start, stop = (0, len(model.leaf)) if together else (model.spans[g, 0], model.spans[g, 1])
        linear, quadratic = groups[_LINEAR, g], groups[_QUADRATIC, g]
        form = _form(model.forms, chain.sd[level], level, 0, 0.0) if stretches else (0.0,) * 4
        line = Line(
            model.family, chain.rows, start, stop, precision, linear, quadratic, stretches, form
        )
        centre, bend = 0.0, curvature(line)
        if stretches:
            centre = chain.anchor[level] - math.log(chain.sd[level])
            bend = 1.0 + bend * math.exp(2.0 * centre)
        t, status = _step(line, centre, 1.0 / math.sqrt(bend), model.grid, mix(key, g), chain.work)
        chain.tally[status] += 1
        groups[_DISTANCE, g] = math.expm1(t) if stretches else t
        if status == DRAWN:
            travel(line, groups[_DISTANCE, g])
        if stretches:
            chain.sd[level] *= math.exp(t)
        elif level < 0:
            chain.coef[column] += t
    for g in range(first, level_start[-1]):
        groups[EFFECT, g] += groups[_DISTANCE, chain.line_of[g]] * groups[_OWN, g]


@inline
def _aim(
    model: Model, chain: Chain, level: int, column: int, stretches: bool, precision: float
) -> None:
    """Set a move's direction for every group and row, and its normal priors' terms by line."""
    groups, level_start, parent = chain.groups, model.level_start, model.parent
    depth, first = len(chain.anchor), level_start[max(level, 0)]
    for g in range(first, level_start[-1]):
        groups[_BELOW, g] = precision * model.leaf_sums[-1, g]
        groups[_PULL, g] = precision * model.leaf_sums[column, g] if level < 0 else 0.0
        groups[_LINEAR, g] = groups[_QUADRATIC, g] = 0.0
    # Upwards: the information below each group, and how hard the column pulls on its effect.
    for lower in range(depth - 1, max(level, 0), -1):
        variance = chain.sd[lower] * chain.sd[lower]
        for g in range(level_start[lower], level_start[lower + 1]):
            retained = 1.0 / (1.0 + variance * groups[_BELOW, g])
            groups[_BELOW, parent[g]] += retained * groups[_BELOW, g]
            groups[_PULL, parent[g]] += retained * groups[_PULL, g]
    # Downwards: each effect takes back the share of the change above it that its prior allows.
    for lower in range(max(level, 0), depth):
        inverse = 1.0 / (chain.sd[lower] * chain.sd[lower])
        for g in range(level_start[lower], level_start[lower + 1]):
            effect, below = groups[EFFECT, g], groups[_BELOW, g]
            above = groups[_TOTAL, parent[g]] if lower > max(level, 0) else 0.0
            if lower == level:
                own, line = (effect, first) if stretches else (1.0, g)
            else:
                own = -(groups[_PULL, g] + below * above) / (below + inverse)
                line = chain.line_of[parent[g]] if lower > 0 else first
            groups[_OWN, g], groups[_TOTAL, g], chain.line_of[g] = own, above + own, line
            if lower > level or not stretches:  # A stretch keeps effect / sd, and so its prior.
                groups[_LINEAR, line] -= inverse * own * effect
                groups[_QUADRATIC, line] += inverse * own * own
    for i in range(len(model.leaf)):
        slope = model.columns[column, i] if level < 0 else 0.0
        chain.rows[DIRECTION, i] = slope + groups[_TOTAL, np.uint64(model.leaf[i])]
    if level < 0:
        groups[_LINEAR, first] += model.coef_shift[column]
        groups[_QUADRATIC, first] += model.coef_precision[column, column]
        for j in range(len(chain.coef)):
            groups[_LINEAR, first] -= model.coef_precision[column, j] * chain.coef[j]


@inline
def _form(
    forms: np.ndarray, sd: float, level: int, count: int, squares: float
) -> tuple[float, float, float, float]:
    """`Line.form` for a standard deviation, given `count` normal values with these squares."""
    power, rate, decay, knee = forms[level, 0], forms[level, 1], forms[level, 2], forms[level, 3]
    return power + 1.0 - count, (rate + 0.5 * squares) / (sd * sd), decay, sd * sd / knee


@helper
def _step(
    line: Line, centre: float, width: float, grid: int, key: np.uint64, work: np.ndarray
) -> tuple[float, int]:
    if grid:
        return griddy_step(log_conditional, line, 0.0, width, grid, key, work)
    concave = not line.stretches or line.start == line.stop
    return arms_step(log_conditional, line, 0.0, centre, width, concave, key, work)
