"""Draw effects from their true conditionals, down the tree. The symbols are those of `modes`.

Given its parent, a group's e has a skewed, log-concave density, in which its descendants are
integrated out. Joining its logarithm's values on a grid by straight lines gives a proposal that is
within a few percent of it, and each independence Metropolis step cuts what is left about tenfold.

An upper group whose integral needs only three nodes is nearly normal. There the quartic through the
grid stands in for the log density, which would cost a pass over all the group's rows.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.elementary import exp, expm1, log, log1p
from saeglm.kernels.jit import bare_kernel, helper, inline
from saeglm.kernels.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    load,
    maximum,
    minimum,
    spread,
    store,
    where,
)
from saeglm.kernels.links import GAUSSIAN
from saeglm.kernels.modes import SPREAD, STEP, Area, Model, open_area
from saeglm.kernels.quadrature import (
    Rule,
    centre,
    log_integral,
    prepare_households,
    rows_log_likelihood,
)
from saeglm.kernels.random import mix, normals, uniforms

_METROPOLIS_STEPS = 2
# The proposal's tails fall at least this fast, even where the grid has missed the mode.
_LEAST_FALL = 0.2
# The quartic is not trusted at a z beyond this.
_REACH = 4.0

# A piece of the proposal starts at ORIGIN with the log density HEIGHT, which changes at RATE over
# the signed LENGTH. MASS is the mass of this piece and those before it.
PIECE_FIELDS = 5
_ORIGIN, _HEIGHT, _RATE, _LENGTH, _MASS = range(PIECE_FIELDS)


@bare_kernel
def draw_effects(
    model: Model,
    tops: np.ndarray,
    theta: np.ndarray,
    rule: Rule,
    eta: np.ndarray,
    state: np.ndarray,
    tolerance: float,
    grids: np.ndarray,
    points: np.ndarray,
    pieces: np.ndarray,
    seed: int,
    first_draw: int,
    slot: np.ndarray,
    is_drawn: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each group's summed effect to ``out[slot[group], first_draw:]``, unless it `is_drawn`.

    `slot` is -1 for a group that is not needed, and a needed one's ancestors are needed too. A
    level's row of `grids` (L, K) starts with ``points[level]`` rising values of z, and `pieces`
    is (K + 1, PIECE_FIELDS, WIDTH).
    """
    for top in tops:
        for block in range(len(theta)):
            area = open_area(model, top, theta[block], eta, state, tolerance)
            if len(rule.nodes) > 1:
                prepare_households(area, rule)
            draw, unit = first_draw + block * WIDTH, load(theta, (block, model.x.shape[1]))
            for g in range(len(area.groups)):
                number = model.bounds[top, 0] + g
                if slot[number] < 0:
                    continue
                if is_drawn[slot[number]]:
                    store(state, (g, STEP), load(out, (slot[number], draw)) * unit)
                    continue
                above = load(state, (area.groups[g].parent, STEP)) if g > 0 else spread(0.0)
                key, level = mix(seed, number), area.groups[g].level
                if model.family == GAUSSIAN:
                    z = normals(key, draw)
                else:
                    grid, room = grids[level, : points[level]], pieces[: points[level] + 1]
                    z = _draw(area, rule, g, above, grid, room, key, draw)
                e = centre(area, g, above) + load(state, (g, SPREAD)) * z
                a = above + load(area.sd, level) * e
                store(state, (g, STEP), a)
                store(out, (slot[number], draw), a / unit)


@inline
def _draw(
    area: Area,
    rule: Rule,
    g: int,
    above: Lanes,
    grid: np.ndarray,
    pieces: np.ndarray,
    key: np.uint64,
    draw: int,
) -> Lanes:
    """One draw of z."""
    for node in range(len(grid)):
        height = conditional_log_density(area, rule, g, above, spread(grid[node]))
        store(pieces, (node + 1, _HEIGHT), height)
    is_smooth = rule.nodes[area.groups[g].level] == 3 and area.groups[g].end > g + 1
    c0, c1, c2, c3, c4 = _quartic(grid, pieces)
    _join(grid, pieces)
    z, excess = spread(0.0), spread(-np.inf)
    for step in range(_METROPOLIS_STEPS + 1):
        candidate, height = _invert(pieces, uniforms(mix(key, 2 * step), draw))
        value = c0 + candidate * (c1 + candidate * (c2 + candidate * (c3 + candidate * c4)))
        is_far = abs(candidate) > (_REACH if is_smooth else -1.0)
        if any_lane(is_far):
            value = where(is_far, conditional_log_density(area, rule, g, above, candidate), value)
        candidate_excess = value - height
        accept = log(uniforms(mix(key, 2 * step + 1), draw)) < candidate_excess - excess
        z, excess = where(accept, candidate, z), where(accept, candidate_excess, excess)
    return z


@helper
def conditional_log_density(area: Area, rule: Rule, g: int, above: Lanes, z: Lanes) -> Lanes:
    """The log density of a group's z, given its parent's a, up to a constant."""
    groups = area.groups
    e = centre(area, g, above) + load(area.state, (g, SPREAD)) * z
    a, value = above + load(area.sd, groups[g].level) * e, -0.5 * e * e
    if groups[g].end == g + 1:
        return value + rows_log_likelihood(area, g, a)
    child = g + 1
    while child < groups[g].end:
        value += groups[child].weight * log_integral(area, rule, child, a)
        child = groups[child].end
    return value


@inline
def _quartic(grid: np.ndarray, pieces: np.ndarray) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The coefficients of the polynomial through the log densities at five symmetric points."""
    inner, outer, middle = grid[3], grid[4], load(pieces, (3, _HEIGHT))
    low, high = load(pieces, (2, _HEIGHT)), load(pieces, (4, _HEIGHT))
    slope, bend = (high - low) * (0.5 / inner), (high + low - 2.0 * middle) * (0.5 / inner**2)
    low, high = load(pieces, (1, _HEIGHT)), load(pieces, (5, _HEIGHT))
    across = 1.0 / (outer**2 - inner**2)
    cubic = ((high - low) * (0.5 / outer) - slope) * across
    quartic = ((high + low - 2.0 * middle) * (0.5 / outer**2) - bend) * across
    return middle, slope - cubic * inner**2, bend - quartic * inner**2, cubic, quartic


@inline
def _join(grid: np.ndarray, pieces: np.ndarray) -> None:
    """Turn the grid's log densities into pieces that each fall away from their higher end."""
    count, peak, mass = len(grid), load(pieces, (1, _HEIGHT)), spread(0.0)
    for node in range(1, count):
        peak = maximum(peak, load(pieces, (node + 1, _HEIGHT)))
    for piece in range(count + 1):
        node = min(max(piece - 1, 0), count - 2)
        gap = grid[node + 1] - grid[node]
        if piece < count:  # The right tail takes over the ends of the piece before it.
            left, right = load(pieces, (node + 1, _HEIGHT)), load(pieces, (node + 2, _HEIGHT))
        rise = (right - left) * (1.0 / gap)
        if piece == 0:
            origin, height, length = spread(grid[0]), left, spread(-1e4)
            rate = maximum(rise, _LEAST_FALL)
        elif piece == count:
            origin, height, length = spread(grid[count - 1]), right, spread(1e4)
            rate = minimum(rise, -_LEAST_FALL)
        else:
            origin, height = where(rise > 0.0, grid[node + 1], grid[node]), maximum(left, right)
            length = where(rise > 0.0, -gap, gap)
            rate = where(rise > 0.0, rise, minimum(rise, -1e-12))
        mass += exp(height - peak) * abs(expm1(rate * length) / rate)
        store(pieces, (piece, _ORIGIN), origin)
        store(pieces, (piece, _HEIGHT), height)
        store(pieces, (piece, _RATE), rate)
        store(pieces, (piece, _LENGTH), length)
        store(pieces, (piece, _MASS), mass)


@inline
def _invert(pieces: np.ndarray, uniform: Lanes) -> tuple[Lanes, Lanes]:
    """The proposal's z for a uniform number, and its log density there."""
    target = uniform * load(pieces, (len(pieces) - 1, _MASS))
    origin, height = load(pieces, (0, _ORIGIN)), load(pieces, (0, _HEIGHT))
    rate, length = load(pieces, (0, _RATE)), load(pieces, (0, _LENGTH))
    before, after = spread(0.0), load(pieces, (0, _MASS))
    for piece in range(1, len(pieces)):
        past = target > after
        origin = where(past, load(pieces, (piece, _ORIGIN)), origin)
        height = where(past, load(pieces, (piece, _HEIGHT)), height)
        rate = where(past, load(pieces, (piece, _RATE)), rate)
        length = where(past, load(pieces, (piece, _LENGTH)), length)
        before, after = where(past, after, before), where(past, load(pieces, (piece, _MASS)), after)
    share = minimum((target - before) / (after - before), 1 - 1e-15)
    fall = log1p(share * expm1(rate * length))
    return origin + fall / rate, height + fall
