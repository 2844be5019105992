"""From bins of the linear predictor to indicators of an outcome: gamma, or normal on some scale.

A person's value on the model's scale is z, and the outcome is y. Shapes use n for bins, R for runs,
D for draws, Q for indicators and K for domains.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from saeglm.kernels.elementary import exp, log, log1p
from saeglm.kernels.jit import bare_kernel, helper, inline, kernel
from saeglm.kernels.lanes import WIDTH, load, spread, sqrt, store, total, where
from saeglm.kernels.log_gamma import density, log_gammas
from saeglm.kernels.random import mix, normal, normals, uniform

# The way back is tabulated at even steps over six sd each way, and at growing ones beyond.
_INNER, _OUTER, _GROWTH, _REACH = 768, 256, 64.0, 6.0

# Expectations are worked out at nodes a quarter of an sd apart, a tile of 16 at a time. Each is a
# sum over points an eighth of an sd apart, weighted by the density and by Hermite polynomials.
_TILE, _HELD, _TILES, _POINTS = 16, 18, 16, 128  # A tile also holds a neighbour on each side.
_SCORES = (np.arange(_POINTS) - (_POINTS - 1) / 2) / 8
_RULES = np.array([_SCORES**0, _SCORES, (_SCORES**2 - 1) / 2**0.5]) * np.exp(-(_SCORES**2) / 2)
_RULES /= _RULES[0].sum()
# A node's lanes have the scores' means, and then their variances.
MOST_SCORES, _LANES = WIDTH // 2, np.arange(float(WIDTH))
MEAN = -1  # In place of the power of a poverty measure.

# A crowded bin is simulated as random weights on this many values.
CROWD_NODES = 512
_CROWD_STEP = 11 / CROWD_NODES
_CROWD_SCORES = np.arange(CROWD_NODES) * _CROWD_STEP - 5.5

QUANTILE, GINI, QUINTILE_SHARE, THEIL = range(4)


class Back(NamedTuple):
    """Each draw's outcomes, (D, knots), at ``knots(centre, sd)``; gamma `shapes`, or zeros."""

    values: np.ndarray
    shapes: np.ndarray
    centre: float
    sd: float


class Block(NamedTuple):
    """Some bins, with their draws.

    Attributes
    ----------
    x : (n, p + 1) float
    variance, people, squares : (n,) float
        See `population.bins`.
    starts : (R + 1,) int
        The first bin of each run.
    effect, sd : (R, D) float
        `sd` is a person's, with the effects of the groupings that the population hides.
    part : (R,) int
        The run's row of `hidden` and `sharers`.
    hidden, sharers : (parts, D) float
        The variance of those effects, and how many rows of a domain share them.
    coef : (D, p + 1) float
    """

    x: np.ndarray
    variance: np.ndarray
    people: np.ndarray
    squares: np.ndarray
    starts: np.ndarray
    effect: np.ndarray
    sd: np.ndarray
    part: np.ndarray
    hidden: np.ndarray
    sharers: np.ndarray
    coef: np.ndarray


def knots(centre: float, sd: float) -> np.ndarray:
    """The values of z at which a `Back` is tabulated."""
    outer = _INNER * np.exp(np.arange(1, _OUTER + 1) / _GROWTH)
    steps = np.concatenate([-outer[::-1], np.arange(-_INNER, _INNER + 1), outer])
    return centre + steps * (_REACH * sd / _INNER)


@inline
def _outcome(values: np.ndarray, steps: float) -> float:
    """The y of a z that is this many `steps` from the centre."""
    if not abs(steps) <= _INNER:
        beyond = _GROWTH * math.log(abs(steps) / _INNER)
        steps = math.copysign(_INNER + (beyond if beyond < _OUTER else _OUTER - 1e-9), steps)
    steps += _INNER + _OUTER
    below = np.floor(steps)
    knot = np.uint64(np.int64(below))
    low = values[knot]
    return low + (steps - below) * (values[knot + np.uint64(1)] - low)


@inline
def _fixed(x: np.ndarray, row: int, coef: np.ndarray, draw: int) -> float:
    eta = 0.0
    for column in range(x.shape[1]):
        eta += x[row, column] * coef[draw, column]
    return eta


@kernel
def add_expectations(
    block: Block,
    back: Back,
    run: np.ndarray,
    stretches: np.ndarray,
    power: np.ndarray,
    line: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    eta: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the mean and variance of up to `MOST_SCORES` totals to `sums`, (2, Q, K, D).

    Each bin has a `run`, and in `eta` its predictor less the effects, for the draws from `first`.
    A row of `stretches` has the start, stop and domain of bins that share their sd and lines, and
    whether those differ from the last stretch's. `line` is ``which, lines, cuts``: run r has the
    line ``lines[which[r, q], draw]``, which is `cuts` on the model's scale.
    """
    held, found, rules = np.empty(_TILES, np.int64), np.empty(WIDTH), _RULES.copy()
    work, room = np.empty((2, _POINTS + 2 * _HELD - 2)), np.zeros((_TILES * _HELD + 1) * WIDTH)
    nodes = room[(64 - room.ctypes.data % 64) // 8 :]  # So that no load straddles cache lines.
    for row in range(len(run)):
        for own in range(len(eta)):
            eta[own, row] += block.effect[run[row], first + own]
    for draw in range(first, first + len(eta)):
        # The nodes shift from draw to draw, so that the rule's error at a kink averages out.
        shift = draw * 0.6180339887 % 1.0
        for at in range(len(stretches)):
            row, stop, domain = stretches[at, 0], stretches[at, 1], stretches[at, 2]
            if stretches[at, 3]:
                held[:] = 2**62
            found[:], rate = 0, 4 / block.sd[run[row], draw]
            while row < stop:
                row, tile = _add(
                    block, eta[draw - first], row, stop, rate, shift, held, nodes, found
                )
                if row < stop:
                    slot, start = tile & _TILES - 1, (tile * _TILE - 1 + shift) / rate
                    _fill(nodes, slot, start, block, run[row], back, draw, power, line, work, rules)
                    held[slot] = tile
            for q in range(len(power)):
                sums[0, q, domain, draw] += found[q]
                sums[1, q, domain, draw] += found[MOST_SCORES + q]


@inline
def _add(
    block: Block,
    eta: np.ndarray,
    start: int,
    stop: int,
    rate: float,
    shift: float,
    held: np.ndarray,
    nodes: np.ndarray,
    found: np.ndarray,
) -> tuple[Any, Any]:
    """Add bins to `found`, up to one whose tile is not `held`. Give that bin and its tile."""
    moments, row, tile = load(found, 0), np.uint64(start), np.int64(0)
    while row < np.uint64(stop):
        place = eta[row] * rate - shift
        nearest = np.rint(place)
        tile, own = np.int64(nearest) >> 4, np.int64(nearest) & _TILE - 1
        if held[tile & _TILES - 1] != tile:
            break
        # Three nodes take the bin's people, with their mean and variance.
        gap, node = place - nearest, ((tile & _TILES - 1) * _HELD + own) * WIDTH
        second = gap * gap + block.variance[row] * rate * rate
        mixed = (second - gap) / 2 * load(nodes, node) + (1 - second) * load(nodes, node + WIDTH)
        mixed += (second + gap) / 2 * load(nodes, node + 2 * WIDTH)
        moments += mixed * where(
            load(_LANES, 0) < MOST_SCORES, block.people[row], block.squares[row]
        )
        row += np.uint64(1)
    store(found, 0, moments)
    return np.int64(row), tile


@helper
def _fill(
    nodes: np.ndarray,
    slot: int,
    start: float,
    block: Block,
    run: int,
    back: Back,
    draw: int,
    power: np.ndarray,
    line: tuple[np.ndarray, np.ndarray, np.ndarray],
    work: np.ndarray,
    rules: np.ndarray,
) -> None:
    """A person's mean score, and its part in the variance of a total, at the nodes from `start`.

    If z has the correlation `rho` with the `others` of its hidden group, the scores' covariance is
    a series in `rho` (Mehler's formula).
    """
    which, lines, cuts = line[0][run], line[1], line[2]
    sd, part, rate = block.sd[run, draw], block.part[run], _INNER / (_REACH * back.sd)
    rho, others = block.hidden[part, draw] / sd**2, block.sharers[part, draw] - 1
    shape = back.shapes[draw]
    if shape > 0:
        _gamma_rules(rules, sd, shape, block.hidden[part, draw])
    for point in range(work.shape[1] if power.any() else 0):
        z = start + sd * (_SCORES[0] + point / 8)
        work[0, point] = _outcome(back.values[draw], (z - back.centre) * rate)
    for q in range(len(power)):
        inverse = 1 / lines[which[q], draw]
        for point in range(work.shape[1] if power[q] else 0):
            y = work[0, point]
            gap = max(1 - y * inverse, 0.0)
            work[1, point] = y if power[q] == MEAN else gap if power[q] == 1 else gap * gap
        for point in range(work.shape[1] if shape > 0 and power[q] == 0 else 0):
            below = 8 * ((cuts[which[q], draw] - start) / sd - _SCORES[0]) - point
            work[1, point] = min(max(below + 0.5, 0.0), 1.0)  # The share of its cell under the line
        for node in range(_HELD):
            if power[q] or shape > 0:
                mean, variance, first, second = _integrals(work, 2 * node, rules)
                variance = variance if power[q] else mean * (1 - mean)
            else:
                score = min(max((cuts[which[q], draw] - start) / sd - node / 4, -30.0), 30.0)
                mean = 0.5 * math.erfc(-score / math.sqrt(2))
                variance, first = mean * (1 - mean), exp(-score * score) / (2 * math.pi)
                second = first * score * score / 2
            covariance = rho * (first + rho * (second + rho * max(variance - first - second, 0.0)))
            at = (slot * _HELD + node) * WIDTH + q
            nodes[at], nodes[at + MOST_SCORES] = mean, variance + others * covariance


@helper
def _gamma_rules(rules: np.ndarray, sd: float, shape: float, hidden: float) -> None:
    """`_RULES` for a gamma outcome. They are the density and its derivatives, as for a normal."""
    for point in range(0, _POINTS, WIDTH):
        store(rules, (0, point), density(sd * load(_SCORES, point), shape, hidden))
    whole = rules[0].sum()
    for point in range(1, _POINTS - 1):
        low, middle, high = rules[0, point - 1], rules[0, point], rules[0, point + 1]
        rules[1, point] = 4 * (low - high) / whole
        rules[2, point] = 64 * (low - 2 * middle + high) / (whole * math.sqrt(2))
    for point in range(_POINTS):
        rules[0, point] /= whole


@inline
def _integrals(
    work: np.ndarray, start: int, rules: np.ndarray
) -> tuple[float, float, float, float]:
    """A score's mean and variance, and the squares of its first two Hermite coefficients."""
    plain, square, first, second = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
    middle = work[1, start + _POINTS // 2]
    for point in range(0, _POINTS, WIDTH):
        score = load(work, (1, start + point)) - middle
        weighted = score * load(rules, (0, point))
        plain += weighted
        square += score * weighted
        first += score * load(rules, (1, point))
        second += score * load(rules, (2, point))
    mean = total(plain)
    return middle + mean, total(square) - mean * mean, total(first) ** 2, total(second) ** 2


@bare_kernel
def simulate(
    block: Block,
    back: Back,
    runs: np.ndarray,
    units: np.ndarray,
    most: int,
    key: np.uint64,
    first: int,
    count: int,
    y: np.ndarray,
    weight: np.ndarray,
    work: np.ndarray,
) -> None:
    """Draw one domain's outcomes and weights in `count` columns, for the draws from `first`.

    `units` is the number of rows in each bin. Each has a column, but a bin of over `most` has
    `CROWD_NODES`. `work` is (5, count + WIDTH).
    """
    rate = _INNER / (_REACH * back.sd)
    noise, common, steps, weights = work[0], work[1], work[2], work[3]
    for own in range(len(y)):
        draw, at, shape = first + own, 0, back.shapes[first + own]
        stream = mix(key, draw)
        own_stream, shared_stream = mix(stream, 0), mix(stream, 1)
        for column in range(0, count, WIDTH):
            store(noise, column, normals(own_stream, column))
            if shape:
                store(work, (4, column), log_gammas(mix(stream, count + 2), column, shape))
        for column in range(0, count if block.hidden[:, draw].any() else 0, WIDTH):
            store(common, column, normals(shared_stream, column))
        for run in runs:
            hidden, sharers = (
                block.hidden[block.part[run], draw],
                block.sharers[block.part[run], draw],
            )
            groups, lift = max(1, round(count / max(sharers, 1.0))), math.sqrt(hidden) * rate
            for row in range(block.starts[run], block.starts[run + 1]):
                eta = block.effect[run, draw] + _fixed(block.x, row, block.coef, draw)
                eta, variance = (eta - back.centre) * rate, block.sd[run, draw] ** 2
                variance, rows = variance + block.variance[row], units[row]
                if rows > most:
                    sd, crowd = math.sqrt(variance) * rate, mix(stream, 2 + at)
                    eta += lift * math.sqrt(max(sharers - 1, 0.0) / rows) * normal(crowd, 0)
                    shift, stop = _CROWD_STEP * uniform(crowd, 1), at + CROWD_NODES
                    sd *= 1.5 if shape else 1.0  # Its lower tail is long.
                    for node in range(0, CROWD_NODES, WIDTH):
                        score = load(_CROWD_SCORES, node) + shift
                        if shape:
                            height = density(sd / rate * score, shape, hidden + block.variance[row])
                        else:
                            height = exp(-0.5 * score * score)
                        store(weights, at + node, height)
                    scale = block.people[row] / _crowd(noise, weights, at, rows)
                    for node in range(CROWD_NODES):
                        steps[at + node] = eta + sd * (_CROWD_SCORES[node] + shift)
                        weights[at + node] = scale * noise[at + node]
                else:
                    sd = math.sqrt(block.variance[row] if shape else variance - hidden) * rate
                    stop, each = at + rows, block.people[row] / rows
                    for unit in range(at, stop, WIDTH):  # The next bin overwrites any excess.
                        store(
                            steps, unit, eta + sd * load(noise, unit) + rate * load(work, (4, unit))
                        )
                        store(weights, unit, each)
                    # Dealt out in turn, so that a hidden group has people from many bins.
                    for unit in range(at, stop if hidden else at):
                        steps[unit] += lift * common[unit % groups]
                at = stop
        values = back.values[draw]
        for unit in range(count):
            y[own, unit], weight[own, unit] = _outcome(values, steps[unit]), weights[unit]


@helper
def _crowd(noise: np.ndarray, heights: np.ndarray, at: int, rows: int) -> float:
    """Turn normal `noise` into numbers at the nodes, with a Poisson's two moments; sum them."""
    found, each = spread(0.0), rows / heights[at : at + CROWD_NODES].sum()
    for node in range(0, CROWD_NODES, WIDTH):
        expected = each * load(heights, at + node)
        variance = log1p(1.0 / expected)
        number = expected * exp(sqrt(variance) * load(noise, at + node) - 0.5 * variance)
        store(noise, at + node, number)
        found += number
    return total(found)


@kernel
def label(bits: np.ndarray, mask: np.uint64, labelled: np.ndarray) -> None:
    """Copy floats, with each one's column in place of its last bits, those under `mask`."""
    for row in range(len(bits)):
        for column in range(bits.shape[1]):
            labelled[row, column] = bits[row, column] & ~mask | np.uint64(column)


@kernel
def measure(
    ranked: np.ndarray,
    mask: np.uint64,
    y: np.ndarray,
    weight: np.ndarray,
    kind: np.ndarray,
    level: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `found`, (Q, draws). Under `mask`, `ranked` has each row's columns in the order of y.

    The definitions are those of `core.measures`. What is undefined is NaN.
    """
    count = y.shape[1]
    ordered, people, income = np.empty(count), np.empty(count), np.empty(count)
    for row in range(len(y)):
        size, whole, area, entropy = 0.0, 0.0, 0.0, 0.0
        for rank in range(count):
            unit = ranked[row, rank] & mask
            value, each = y[row, unit], weight[row, unit]
            size, whole = size + each, whole + each * value
            area += each * value * (2 * size - each)
            ordered[rank], people[rank], income[rank] = value, size, whole
        for q in range(len(kind)):
            result = np.nan
            if kind[q] == QUANTILE:
                result = _quantile(ordered, people, level[q])
            elif kind[q] == GINI and whole > 0:
                result = area / (size * whole) - 1
            elif kind[q] == QUINTILE_SHARE:
                low = np.searchsorted(ordered, _quantile(ordered, people, 0.2), "right")
                high = np.searchsorted(ordered, _quantile(ordered, people, 0.8), "right")
                if income[low - 1] > 0:
                    result = (whole - income[high - 1]) / income[low - 1]
            elif kind[q] == THEIL and whole > 0 and ordered[0] >= 0:
                for unit in range(count):
                    entropy += weight[row, unit] * y[row, unit] * log(y[row, unit] + 1e-300)
                result, entropy = entropy / whole - math.log(whole / size), 0.0
            found[q, row] = result


@helper
def _quantile(ordered: np.ndarray, people: np.ndarray, level: float) -> float:
    wanted, low, high = level * people[-1], 0, len(people) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if people[middle] < wanted * (1 - 1e-12) else (low, middle)
    if low + 1 < len(people) and people[low] <= wanted * (1 + 1e-12):
        return (ordered[low] + ordered[low + 1]) / 2
    return ordered[low]
