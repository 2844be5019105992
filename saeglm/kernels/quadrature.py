"""Nested adaptive Gauss-Hermite quadrature over the effects, to any depth.

The symbols are those of `modes`, which centres and scales each group's nodes z. One node at every
level is the Laplace approximation, and is exact for the Gaussian family.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.elementary import exp, log
from saeglm.kernels.jit import bare_kernel, helper, inline
from saeglm.kernels.lanes import Lanes, any_lane, load, maximum, spread, store
from saeglm.kernels.links import LOGIT, log_density
from saeglm.kernels.modes import (
    BEND,
    CENTRE,
    DRAG,
    FIELDS,
    MIDDLE,
    SLOPE,
    SPREAD,
    Y_ETA,
    Area,
    Model,
    open_area,
)
from saeglm.kernels.tables import ENTRIES, ORIGIN, REACH, read_lattice, read_series

# Bernoulli likelihoods are multiplied this many at a time, to share one logarithm.
_RUN = 20
_OVERFLOW, _LARGEST_LOG_ODDS = 1e250, 600.0
_PAIR_FIELDS = 3
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Rule(NamedTuple):
    """Each level's nodes, outermost first, and the room to walk through them."""

    nodes: np.ndarray  # (L,): how many
    z: np.ndarray  # (L, K)
    log_weight: np.ndarray  # (L, K): the weight under a standard normal, times exp(z**2 / 2)
    middle_weight: float  # of the last level's innermost node
    # For `kernels.tables`. The first row of `series` (S + 1, S) has Chebyshev's points, and the
    # others take values there to coefficients. With S or `half` at zero, that table is not made.
    # With neither it is None, and numba does not compile their code.
    series: np.ndarray | None
    half: int
    spacing: float
    at: np.ndarray  # (L,): the node being visited
    above: np.ndarray  # (L, WIDTH): the parent's a
    terms: np.ndarray  # (L, K, WIDTH)

    @property
    def fields(self) -> int:
        """The fields that a group's state needs under this rule."""
        leaf = 2 * self.half + 1 if self.half else _PAIR_FIELDS * (int(self.nodes[-1]) // 2) - 1
        return ENTRIES + max(leaf, 0 if self.series is None else len(self.series))


@bare_kernel
def log_likelihood(
    model: Model,
    tops: np.ndarray,
    theta: np.ndarray,
    rule: Rule,
    eta: np.ndarray,
    state: np.ndarray,
    tolerance: float,
    out: np.ndarray,
    trace: np.ndarray,
) -> None:
    """Add some top groups' log-likelihood to `out` (blocks, WIDTH), for each block of `theta`.

    `trace` is empty, or (G, FIELDS) to receive each group's state in the first lane.
    """
    for top in tops:
        for block in range(len(theta)):
            area = open_area(model, top, theta[block], eta, state, tolerance)
            prepare_households(area, rule)
            value = area.groups[0].weight * log_integral(area, rule, 0, spread(0.0))
            store(out, block, load(out, block) + value)
            for g in range(len(area.groups) if len(trace) else 0):
                for field in range(FIELDS):
                    trace[model.bounds[top, 0] + g, field] = state[g, field, 0]


@helper
def prepare_households(area: Area, rule: Rule) -> None:
    """Work out what a household's nodes have in common under all the nodes of its ancestors."""
    level = len(rule.nodes) - 1
    for g in range(len(area.groups)):
        if not _is_household(area, rule, g):
            continue
        store(area.state, (g, FIELDS), rule.middle_weight)
        for pair in range(rule.nodes[level] // 2):
            field, node = FIELDS + 1 + _PAIR_FIELDS * pair, 2 * pair + 1
            step = load(area.state, (g, SPREAD)) * rule.z[level, node]
            odds = exp(load(area.sd, level) * step)
            store(area.state, (g, field), odds)
            store(area.state, (g, field + 1), 1.0 / odds)
            store(area.state, (g, field + 2), exp(rule.log_weight[level, node] - 0.5 * step * step))
    _make_tables(area, rule, rule.series)


@helper
def _make_tables(area: Area, rule: Rule, series: np.ndarray | None) -> None:
    if series is None:
        return
    size = series.shape[1]
    for g in range(len(area.groups)):
        _place_table(area, rule, g)
    for g in range(len(area.groups) if size else 0):
        if area.groups[g].level != len(rule.nodes) - 2:
            continue
        for field in range(ENTRIES, ENTRIES + size):
            store(area.state, (g, field), 0.0)
        for point in range(size):
            a = load(area.state, (g, ORIGIN)) + load(area.state, (g, REACH)) * series[0, point]
            value = spread(0.0)
            for leaf in range(g + 1, area.groups[g].end):
                value += area.groups[leaf].weight * log_integral(area, rule, leaf, a)
            for term in range(size):
                entry = g, ENTRIES + term
                store(
                    area.state,
                    entry,
                    load(area.state, entry) + series[1 + term, point] * value,
                )


@inline
def _place_table(area: Area, rule: Rule, g: int) -> None:
    """Find the range of an upper group's a over all the nodes, or fill a leaf's lattice."""
    group, state = area.groups[g], area.state
    origin, reach = spread(0.0), spread(0.0)
    if g > 0:
        origin, reach = load(state, (group.parent, ORIGIN)), load(state, (group.parent, REACH))
    s, middle, width = load(area.sd, group.level), centre(area, g, origin), load(state, (g, SPREAD))
    if group.end > g + 1:
        reach *= 1.0 - s * load(state, (g, DRAG))
        store(state, (g, ORIGIN), origin + s * middle)
        store(state, (g, REACH), reach + s * width * abs(rule.z[group.level, 0]) + 1e-3)
    elif rule.half:
        store(state, (g, ORIGIN), origin)
        # The leaf's mode may move a third of the way to the lattice's end.
        store(state, (g, REACH), s / width * (rule.half * rule.spacing / 3))
        _fill_lattice(area, g, rule.half, origin + s * middle, middle, rule.spacing * width)


@inline
def _fill_lattice(area: Area, g: int, half: int, a: Lanes, e: Lanes, step: Lanes) -> None:
    """See `read_lattice`. The middle point has this `a` and `e`."""
    group, at = area.groups[g], ENTRIES + half
    s, peak = load(area.sd, group.level), rows_log_likelihood(area, g, a) - 0.5 * e * e
    store(area.state, (g, at), peak + log(step / _ROOT_TWO_PI))
    for side in range(-1, 2, 2):
        move = step * float(side)
        if area.is_bernoulli:
            # From point to point, the odds and the rest of the density's growth keep their ratios.
            odds, growth = exp(a), exp((group.y * s - e - 0.5 * move) * move)
            rise, fall = exp(s * move), exp(-move * move)
            largest = rest = _product(area, group.first_row, group.end_row, odds)
            for point in range(1, half + 1):
                odds, rest, growth = odds * rise, rest * growth, growth * fall
                product = _product(area, group.first_row, group.end_row, odds)
                largest = maximum(largest, product + rest)
                store(area.state, (g, at + side * point), rest / product)
            if not any_lane(largest > _OVERFLOW):
                continue
        if area.family == LOGIT and _fill_logit(area, g, half, side, a, e, move, peak):
            continue
        for point in range(1, half + 1):
            gap = move * float(point)
            value = rows_log_likelihood(area, g, a + s * gap) - 0.5 * (e + gap) * (e + gap)
            store(area.state, (g, at + side * point), exp(value - peak))


@inline
def _fill_logit(
    area: Area, g: int, half: int, side: int, a: Lanes, e: Lanes, move: Lanes, peak: Lanes
) -> bool:
    """One side of a lattice, with one logarithm for a row and point. False if the odds overflow."""
    group, at, value = area.groups[g], ENTRIES + half, -0.5 * e * e - peak
    stride, events = load(area.sd, group.level) * move, 0.0
    for point in range(1, half + 1):
        store(area.state, (g, at + side * point), 0.0)
    for row in range(group.first_row, group.end_row):
        data, eta = area.rows[row], load(area.eta, row) + a
        if any_lane(abs(eta) + abs(stride) * float(half) > _LARGEST_LOG_ODDS):
            return False
        value, events = value + data.weight * data.y * eta, events + data.weight * data.y
        odds, rise = exp(eta), exp(stride)
        for point in range(1, half + 1):
            odds, entry = odds * rise, (g, at + side * point)
            lost = data.weight * data.trials * log(1.0 + odds)
            store(area.state, entry, load(area.state, entry) - lost)
    for point in range(1, half + 1):
        entry, k = (g, at + side * point), float(point)
        gain = k * (events * stride - move * (e + 0.5 * k * move))
        store(area.state, entry, exp(load(area.state, entry) + value + gain))
    return True


@inline
def _look_up(
    area: Area, rule: Rule, series: np.ndarray | None, g: int, root: int
) -> tuple[int, Lanes]:
    """The last leaf that a table accounts for, from `g` on, and its log integral; or else -1."""
    if series is None:
        return -1, spread(0.0)
    level, up, size = area.groups[g].level, area.groups[g].parent, series.shape[1]
    above = load(rule.above, level)
    if size and g != root and g == up + 1 and _reaches(area, up, above):
        # The parent's series stands for all its leaves, which then add nothing more.
        term, shift = (level - 1, rule.at[level - 1]), above - load(area.state, (up, ORIGIN))
        store(rule.terms, term, load(rule.terms, term) + read_series(area, up, size, shift))
        return area.groups[up].end - 1, spread(0.0)
    if rule.half and _reaches(area, g, above):
        origin = load(area.state, (g, ORIGIN))
        middle = centre(area, g, origin)
        return g, read_lattice(area, g, rule.half, rule.spacing, middle, above - origin)
    return -1, spread(0.0)


@inline
def _reaches(area: Area, g: int, a: Lanes) -> bool:
    """Whether a group's table holds at `a`."""
    return not any_lane(abs(a - load(area.state, (g, ORIGIN))) >= load(area.state, (g, REACH)))


@inline
def _is_household(area: Area, rule: Rule, g: int) -> bool:
    """Whether a group is a short run of Bernoulli rows, with a node in the middle."""
    group = area.groups[g]
    is_short = group.end == g + 1 and group.end_row - group.first_row <= _RUN
    return area.is_bernoulli and is_short and not rule.half and rule.nodes[group.level] % 2 == 1


@helper
def log_integral(area: Area, rule: Rule, root: int, above: Lanes) -> Lanes:
    """The log-likelihood of the rows under `root`, given its parent's a.

    A depth-first walk, which visits a group's children once for each of the group's nodes.
    """
    groups, at, terms = area.groups, rule.at, rule.terms
    g, level = root, groups[root].level
    at[level] = 0
    store(rule.above, level, above)
    while True:
        while groups[g].end > g + 1:
            above = load(rule.above, level)
            e = centre(area, g, above) + load(area.state, (g, SPREAD)) * rule.z[level, at[level]]
            store(terms, (level, at[level]), rule.log_weight[level, at[level]] - 0.5 * e * e)
            store(rule.above, level + 1, above + load(area.sd, level) * e)
            g, level = g + 1, level + 1
            at[level] = 0
        last, value = _look_up(area, rule, rule.series, g, root)
        if last < 0:
            value = _leaf_integral(area, rule, g, load(rule.above, level))
        g = max(g, last)
        while True:
            if g == root:
                return value
            up, term = groups[g].parent, (level - 1, at[level - 1])
            store(terms, term, load(terms, term) + groups[g].weight * value)
            if groups[g].end < groups[up].end:
                g, at[level] = groups[g].end, 0
                break
            g, level = up, level - 1
            at[level] += 1
            if at[level] < rule.nodes[level]:
                break
            if rule.nodes[level] == 3:
                _note_shape(area, rule, g)
            value = _sum_terms(area, rule, g)


@inline
def centre(area: Area, g: int, above: Lanes) -> Lanes:
    """Near the mode of a group's e, given its parent's a."""
    return load(area.state, (g, CENTRE)) - load(area.state, (g, DRAG)) * above


@helper
def rows_log_likelihood(area: Area, g: int, a: Lanes) -> Lanes:
    """The log-likelihood of the rows of a group in the last level, given its a."""
    group = area.groups[g]
    if area.is_bernoulli:
        value, odds = load(area.state, (g, Y_ETA)) + group.y * a, exp(a)
        largest = spread(0.0)
        for first in range(group.first_row, group.end_row, _RUN):
            product = _product(area, first, min(first + _RUN, group.end_row), odds)
            largest = maximum(largest, product)
            value -= log(product)
        if not any_lane(largest > _OVERFLOW):
            return value
    value = spread(0.0)
    for row in range(group.first_row, group.end_row):
        data = area.rows[row]
        value += data.weight * log_density(
            area.family, data.y, data.trials, load(area.eta, row) + a
        )
    return value


@inline
def _leaf_integral(area: Area, rule: Rule, g: int, above: Lanes) -> Lanes:
    group = area.groups[g]
    level, middle = group.level, centre(area, g, above)
    s, width = load(area.sd, level), load(area.state, (g, SPREAD))
    if _is_household(area, rule, g):
        # The terms are small enough to add as they are, with one logarithm in all. Nodes come in
        # pairs, z and -z, which share their exponentials and one division.
        a, pull = above + s * middle, (group.y * s - middle) * width
        odds, pairs = exp(a), rule.nodes[level] // 2
        largest = _product(area, group.first_row, group.end_row, odds)
        mass = load(area.state, (g, FIELDS)) / largest
        for pair in range(pairs):
            field = FIELDS + 1 + _PAIR_FIELDS * pair
            high, low = odds * load(area.state, (g, field)), odds * load(area.state, (g, field + 1))
            upper, lower = spread(1.0), spread(1.0)
            for row in range(group.first_row, group.end_row):
                upper *= 1.0 + load(area.eta, (row, 1)) * high
                lower *= 1.0 + load(area.eta, (row, 1)) * low
            tilt = exp(pull * rule.z[level, 2 * pair + 1])
            over, under = tilt * tilt * lower + upper, tilt * upper * lower
            mass += load(area.state, (g, field + 2)) * over / under
            largest = maximum(largest, over + under)
        if not any_lane(maximum(largest, mass) > _OVERFLOW):
            rest = load(area.state, (g, Y_ETA)) + group.y * a - 0.5 * middle * middle
            return rest + log(mass * width)
    for node in range(rule.nodes[level]):
        e = middle + width * rule.z[level, node]
        prior = rule.log_weight[level, node] - 0.5 * e * e
        store(rule.terms, (level, node), prior + rows_log_likelihood(area, g, above + s * e))
    return _sum_terms(area, rule, g)


@inline
def _product(area: Area, first: int, end: int, odds: Lanes) -> Lanes:
    """The product of 1 + exp(eta + a) over a run of rows, where `odds` is exp(a)."""
    product = spread(1.0)
    for row in range(first, end):
        product *= 1.0 + load(area.eta, (row, 1)) * odds
    return product


@inline
def _sum_terms(area: Area, rule: Rule, g: int) -> Lanes:
    level = area.groups[g].level
    peak, mass = load(rule.terms, level), spread(0.0)
    for node in range(1, rule.nodes[level]):
        peak = maximum(peak, load(rule.terms, (level, node)))
    for node in range(rule.nodes[level]):
        mass += exp(load(rule.terms, (level, node)) - peak)
    return peak + log(mass * load(area.state, (g, SPREAD)))


@inline
def _note_shape(area: Area, rule: Rule, g: int) -> None:
    """Keep the parabola in z through three nodes' log integrand, and the a of the middle one."""
    level = area.groups[g].level
    left = load(rule.terms, (level, 0)) - rule.log_weight[level, 0]
    right = load(rule.terms, (level, 1)) - rule.log_weight[level, 1]
    middle, z = load(rule.terms, (level, 2)) - rule.log_weight[level, 2], rule.z[level, 1]
    store(area.state, (g, MIDDLE), load(rule.above, level + 1))
    store(area.state, (g, SLOPE), (right - left) * (0.5 / z))
    store(area.state, (g, BEND), (2.0 * middle - left - right) * (1.0 / (z * z)))
