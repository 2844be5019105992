"""The sweep that the "gibbs" and "griddy" engines share. They differ only in the sampling step.

The kinds of move, all but the last a draw from the posterior along a line (see `gibbs_line`):

COEF
    Shift one coefficient.
EFFECTS
    Shift each effect of one level.
SD
    Draw a standard deviation given its effects, or the residual one given the residuals.
STRETCH
    Draw it again, with the effects stretched in proportion: Yu and Meng's (2011) interweaving.
CARRY
    See `gibbs_carry`.

Moves are recentred: the effects below whatever moves follow it, by the change in their conditional
mean under a fixed normal approximation. That only chooses the line, so it cannot bias the draws.
"""

from __future__ import annotations

import math

import numpy as np

from saeglm.kernels.arms import arms_step
from saeglm.kernels.gibbs_carry import carry
from saeglm.kernels.gibbs_line import (
    DIRECTION,
    ETA,
    Conditional,
    Line,
    Y,
    information,
    log_conditional,
    sd_form,
    travel,
)
from saeglm.kernels.gibbs_state import (
    BELOW,
    EFFECT,
    OWN,
    SCORE,
    SPARE,
    TOTAL,
    Chain,
    Model,
    gather,
    row_precision,
)
from saeglm.kernels.griddy import griddy_step
from saeglm.kernels.jit import bare_kernel, helper, inline
from saeglm.kernels.random import mix

COEF, EFFECTS, SD, STRETCH, CARRY = range(5)

# OWN and TOTAL hold each group's change for one unit of distance. These rows are kept by line, and
# a line has the number of its first group.
_LINEAR, _QUADRATIC, _DISTANCE = range(SPARE, SPARE + 3)

_ANCHOR_RATE = 0.1


def plan(coefs: int, depth: int, sds: int) -> np.ndarray:
    """The moves of one sweep, for `Model.moves`."""
    moves = [(COEF, j) for j in range(coefs)] + [(EFFECTS, level) for level in range(depth)]
    moves += [(kind, level) for level in range(depth) for kind in (SD, STRETCH)]
    return np.array(moves + [(SD, depth)] * (sds - depth) + [(CARRY, 0)], dtype=np.int64)


@bare_kernel
def advance(
    model: Model,
    chain: Chain,
    grid: int | None,
    begin: int,
    end: int,
    warmup: int,
    thin: int,
    kept: np.ndarray,
) -> None:
    """Make the moves numbered ``begin:end``, and write coefficients and sds to rows of `kept`.

    The step is griddy on `grid` points, or ARMS if that is None. Only the one in use is compiled.
    """
    groups, work = chain.groups, chain.work
    for number in range(begin, end):
        sweep, move = divmod(number, len(model.moves))
        kind, index = model.moves[move, 0], model.moves[move, 1]
        key = mix(chain.key, number)
        if kind == CARRY:
            carry(model, chain, key, sweep < warmup)
            if sweep >= warmup and (sweep - warmup) % thin == thin - 1:
                _record(chain, kept[(sweep - warmup) // thin])
            continue
        first = model.level_start[0 if kind == COEF else index]
        if kind != SD:
            _aim(model, chain, kind, index)
        for g in range(first, model.level_start[index + 1] if kind == EFFECTS else first + 1):
            target, centre, width = _conditional(model, chain, kind, index, g)
            if grid is None:
                t, status = arms_step(
                    log_conditional, target, 0.0, centre, width, kind != STRETCH, mix(key, g), work
                )
            else:
                t, status = griddy_step(
                    log_conditional, target, 0.0, width, grid, mix(key, g), work
                )
            chain.tally[status] += 1
            if kind == COEF:
                chain.coef[index] += t
            elif target.stretches:
                chain.sd[index] *= math.exp(t)
            if kind != SD:
                groups[_DISTANCE, g] = math.expm1(t) if target.stretches else t
                travel(target.line, groups[_DISTANCE, g])
        if kind != SD:
            for g in range(first, len(model.parent)):
                groups[EFFECT, g] += groups[_DISTANCE, chain.line_of[g]] * groups[OWN, g]
        if kind == STRETCH and sweep < warmup:
            chain.anchor[index] += _ANCHOR_RATE * (math.log(chain.sd[index]) - chain.anchor[index])


@helper
def _aim(model: Model, chain: Chain, kind: int, index: int) -> None:
    """Set a move's direction for every group and row, and its normal priors' terms by line."""
    groups, level_start, parent = chain.groups, model.level_start, model.parent
    top, column, pull = (0, index, -1.0) if kind == COEF else (index, 0, 0.0)
    first = level_start[top]
    gather(model, chain, top, model.leaf_sums[column], pull)
    for g in range(first, level_start[top + 1]):
        groups[_LINEAR, g] = groups[_QUADRATIC, g] = 0.0
    for level in range(top, len(chain.anchor)):
        inverse = 1.0 / (chain.sd[level] * chain.sd[level])
        for g in range(level_start[level], level_start[level + 1]):
            above, line = 0.0, g if kind == EFFECTS else first
            if level > top:
                above, line = groups[TOTAL, parent[g]], chain.line_of[parent[g]]
            effect, below = groups[EFFECT, g], groups[BELOW, g]
            if level > top or kind == COEF:
                own = (groups[SCORE, g] - below * above) / (below + inverse)
            else:
                own = effect if kind == STRETCH else 1.0
            groups[OWN, g], groups[TOTAL, g], chain.line_of[g] = own, above + own, line
            if level > top or kind != STRETCH:  # A stretch keeps effect / sd, and so its prior.
                groups[_LINEAR, line] -= inverse * own * effect
                groups[_QUADRATIC, line] += inverse * own * own
    for i in range(len(model.leaf)):
        slope = model.columns[column, i] if kind == COEF else 0.0
        chain.rows[DIRECTION, i] = slope + groups[TOTAL, np.uint64(model.leaf[i])]
    if kind == COEF:
        groups[_LINEAR, first] += model.coef_shift[column]
        groups[_QUADRATIC, first] += model.coef_precision[column, column]
        for j in range(len(chain.coef)):
            groups[_LINEAR, first] -= model.coef_precision[column, j] * chain.coef[j]


@inline
def _conditional(
    model: Model, chain: Chain, kind: int, index: int, g: int
) -> tuple[Conditional, float, float]:
    """The density along line `g`, and guesses at its centre and width."""
    start, stop = (
        (model.spans[g, 0], model.spans[g, 1]) if kind == EFFECTS else (0, len(model.leaf))
    )
    linear, quadratic, count, squares = 0.0, 0.0, 0.0, 0.0
    if kind == SD:
        stop = start
        count, squares = _squares(model, chain, index)
    else:
        linear, quadratic = chain.groups[_LINEAR, g], chain.groups[_QUADRATIC, g]
    line = Line(model.family, chain.rows, start, stop, row_precision(model.family, chain.sd))
    stretches = kind in (SD, STRETCH)
    form = sd_form(model.forms, index, chain.sd[index], count, squares) if stretches else (0.0,) * 4
    centre, bend = 0.0, information(line) + quadratic + 2.0 * count
    if kind == STRETCH:
        centre = chain.anchor[index] - math.log(chain.sd[index])
        bend = 1.0 + bend * math.exp(2.0 * centre)
    return Conditional(line, linear, quadratic, stretches, form), centre, 1.0 / math.sqrt(bend)


@inline
def _squares(model: Model, chain: Chain, level: int) -> tuple[float, float]:
    """The number and the sum of squares of a level's effects; past the last, of the residuals."""
    squares = 0.0
    if level == len(chain.anchor):
        for i in range(len(model.leaf)):
            residual = chain.rows[Y, i] - chain.rows[ETA, i]
            squares += residual * residual
        return float(len(model.leaf)), squares
    for g in range(model.level_start[level], model.level_start[level + 1]):
        squares += chain.groups[EFFECT, g] * chain.groups[EFFECT, g]
    return float(model.level_start[level + 1] - model.level_start[level]), squares


@inline
def _record(chain: Chain, row: np.ndarray) -> None:
    for j in range(len(row)):
        row[j] = chain.coef[j] if j < len(chain.coef) else chain.sd[j - len(chain.coef)]
