"""Sum the means and variances of a population's outcomes by domain, for many draws at once.

Draws are the vector dimension. Every table's last axis is the draws, padded to a multiple of
`WIDTH`. A `curve` is a `Family.code`, or says how a transformed response is taken back. A grouping
is hidden if the population does not say who shares its groups; its effects are integrated over.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.elementary import exp
from saeglm.kernels.jit import bare_kernel, helper, inline
from saeglm.kernels.lanes import WIDTH, Lanes, load, maximum, minimum, spread, store
from saeglm.kernels.links import CLOGLOG, GAUSSIAN, LOGIT, POISSON, inverse_link
from saeglm.kernels.random import mirrored_normals

LOGNORMAL, SQUARE = GAUSSIAN + 1, GAUSSIAN + 2
# The chance that a logistic variable is within h of the predictor. Its `residual` is exp(h).
BAND = -1

# The rows of `spreads`: the variance of the hidden effects; the residual variance; the factors by
# which the second and third results of `unit_moments` become variances; that by which the second
# counts again for the trials of one row; and 0 in padding, else 1.
HIDDEN, RESIDUAL, WITHIN, BETWEEN, ALIKE, REAL = range(6)

# Exponents stop here, so that squares stay finite.
LARGEST_EXPONENT = 150.0


@bare_kernel
def add_rows(
    curve: int,
    x: np.ndarray,
    offset: np.ndarray,
    multiplier: np.ndarray,
    run_rows: np.ndarray,
    known: np.ndarray,
    new: np.ndarray,
    domain: np.ndarray,
    coef: np.ndarray,
    sd: np.ndarray,
    effects: np.ndarray,
    spreads: np.ndarray,
    nodes: np.ndarray,
    node_weight: np.ndarray,
    tilts: np.ndarray,
    first_draw: int,
    fold: bool,
    effect: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Add rows to the tables `mean` and `variance`, in ``len(effect)`` draws from `first_draw`.

    The rows ``run_rows[r, 0]:run_rows[r, 1]`` share their groups, given by `known` and `new` as in
    `group_effect`, and the row ``domain[r]`` of the tables. A row of `multiplier` weights the three
    results of `unit_moments`. `nodes` is empty unless a binomial model has a hidden grouping. With
    `fold`, all draws are added into the first `WIDTH` columns. `effect` is a workspace.

    Further columns of `multiplier`, times the rows of `tilts`, add to the first weight in each
    draw, and to the other two in the ratios that its last two columns give.
    """
    for run in range(len(domain)):
        for lane in range(0, len(effect), WIDTH):
            store(effect, lane, group_effect(known, new, run, sd, effects, first_draw + lane))
        for row in range(run_rows[run, 0], run_rows[run, 1]):
            to_alone, to_together = multiplier[row, -2], multiplier[row, -1]
            for lane in range(0, len(effect), WIDTH):
                draw, more = first_draw + lane, spread(0.0)
                for column in range(len(tilts)):
                    more += multiplier[row, 3 + column] * load(tilts, (column, draw))
                units, alone = multiplier[row, 0] + more, multiplier[row, 1] + to_alone * more
                together = multiplier[row, 2] + to_together * more
                eta = load(effect, lane) + offset[row]
                for column in range(len(coef)):
                    eta += x[row, column] * load(coef, (column, draw))
                if len(nodes):
                    value, within, between = _mixed_moments(
                        curve, eta, load(spreads, (RESIDUAL, draw)), nodes, node_weight, draw
                    )
                else:
                    value, within, between = unit_moments(
                        curve, eta, load(spreads, (HIDDEN, draw)), load(spreads, (RESIDUAL, draw))
                    )
                noise = alone * within * load(spreads, (WITHIN, draw))
                noise += together * between * load(spreads, (BETWEEN, draw))
                noise += together * within * load(spreads, (ALIKE, draw))
                cell = (domain[run], 0 if fold else draw)
                store(mean, cell, load(mean, cell) + units * value * load(spreads, (REAL, draw)))
                store(variance, cell, load(variance, cell) + noise)


@inline
def group_effect(
    known: np.ndarray, new: np.ndarray, group: int, sd: np.ndarray, effects: np.ndarray, draw: int
) -> Lanes:
    """The row ``known[group]`` of `effects`, plus a new effect for each key in `new` but zero."""
    effect = load(effects, (known[group], draw))
    for level in range(new.shape[1]):
        if new[group, level]:
            effect += load(sd, (level, draw)) * mirrored_normals(new[group, level], draw)
    return effect


@inline
def unit_moments(
    curve: int, eta: Lanes, hidden: Lanes, residual: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """One unit's mean, and its variance within and between hidden groups, each up to a factor."""
    if curve == BAND:
        sinh, cosh, wave = _band(eta, residual)
        chance = sinh / (cosh + wave)
        return chance, chance * (1.0 - chance), spread(0.0)
    if curve <= CLOGLOG:
        chance = inverse_link(curve, eta)
        return chance, chance * (1.0 - chance), spread(0.0)
    if curve == GAUSSIAN:
        return eta, spread(1.0), spread(1.0)
    if curve == SQUARE:
        square = eta * eta + hidden
        return square + residual, 4.0 * square + 2.0 * residual, 4.0 * square - 2.0 * hidden
    rate = exp(minimum(eta + 0.5 * (hidden + residual), LARGEST_EXPONENT))
    return rate, rate if curve == POISSON else rate * rate, rate * rate


@inline
def _mixed_moments(
    curve: int, eta: Lanes, residual: Lanes, nodes: np.ndarray, weight: np.ndarray, draw: int
) -> tuple[Lanes, Lanes, Lanes]:
    """`unit_moments` of a trial over hidden effects, by a rule whose nodes come in pairs, +-t.

    For the logit link `nodes` holds 2 cosh(t), with which a pair costs one division.
    """
    first, second = spread(0.0), spread(0.0)
    if curve == LOGIT:
        odds = exp(minimum(-eta, LARGEST_EXPONENT))
        ends = 1.0 + odds * odds
        for node in range(len(nodes)):
            middle = odds * load(nodes, (node, draw))
            product = 1.0 / (ends + middle)
            pair = (2.0 + middle) * product
            first += weight[node] * pair
            second += weight[node] * (pair * pair - 2.0 * product)
    elif curve == BAND:
        sinh, cosh, wave = _band(eta, residual)
        for node in range(len(nodes)):
            own = load(nodes, (node, draw))
            product = sinh / (sinh * sinh + wave * wave + own * (own + cosh * wave))
            pair = (2.0 * cosh + wave * own) * product
            first += weight[node] * pair
            second += weight[node] * (pair * pair - 2.0 * sinh * product)
    else:
        for node in range(len(nodes)):
            pair, squares = _pair(curve, eta, load(nodes, (node, draw)))
            first += weight[node] * pair
            second += weight[node] * squares
    return first, maximum(first - second, 0.0), maximum(second - first * first, 0.0)


@inline
def _band(eta: Lanes, residual: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Twice sinh(h), cosh(h) and cosh(eta)."""
    odds = exp(minimum(maximum(eta, -eta), LARGEST_EXPONENT))
    return residual - 1.0 / residual, residual + 1.0 / residual, odds + 1.0 / odds


@helper
def _pair(curve: int, eta: Lanes, shift: Lanes) -> tuple[Lanes, Lanes]:
    low, high = inverse_link(curve, eta - shift), inverse_link(curve, eta + shift)
    return low + high, low * low + high * high
