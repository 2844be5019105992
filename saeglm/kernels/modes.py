"""The joint mode of one top group's effects, for `WIDTH` parameter vectors at once.

Symbols: s is a level's standard deviation; e = effect / s is a group's standardised effect, so
that nothing divides by s; a is the sum of a group's effect and those of its ancestors. A group
hears from the rows below it a score G and an information P about a. With k = 1 / (1 + s**2 P) it
passes k P on to its parent. This is the tree elimination with the coefficients held fixed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from saeglm.kernels.elementary import exp, log1p
from saeglm.kernels.jit import helper, inline
from saeglm.kernels.lanes import WIDTH, Lanes, any_lane, load, maximum, spread, sqrt, store
from saeglm.kernels.links import GAUSSIAN, derivatives

ROW = np.dtype([(name, "f8") for name in ("y", "trials", "weight", "offset")])
# Groups come in depth-first order. These numbers count from the top group and from its first row;
# `end` is one past a group's last descendant, which is its next sibling if it has one.
_PLACE = ("level", "parent", "end", "first_row", "end_row")
# What is known from the anchor, a nearby parameter vector. `anchor` is a plus the mean predictor of
# the group's rows, and `score` and `information` are G and P there. Integrating over the
# descendants, as against maximising, adds `tilt` to G and multiplies P by `gain`.
_ANCHOR = ("anchor", "score", "information", "tilt", "gain")
GROUP = np.dtype(
    [(name, "i8") for name in _PLACE] + [(name, "f8") for name in ("weight", "y", *_ANCHOR)]
)

# The lanes kept for each group. Given its parent's a, a group's e is about normal, with the mean
# CENTRE - DRAG * a and the standard deviation SPREAD. The last three describe the latest integral.
FIELDS = 13
EFFECT, SUM, SCORE, INFORMATION, MEAN_ETA, Y_ETA, CENTRE, DRAG, SPREAD, STEP = range(10)
MIDDLE, SLOPE, BEND = range(10, FIELDS)

_MOST_STEPS = 200
# The fast path multiplies exponentials. Beyond this predictor or sd, one that is held at its upper
# limit could meet one that is held at its lower limit, and give a plausible but wrong product.
_TAME = 100.0


class Model(NamedTuple):
    """The data, with the groups in depth-first order."""

    family: int
    is_bernoulli: bool  # Logit, with one trial and unit weight in every row: the fast path.
    x: np.ndarray  # (n, p)
    rows: np.ndarray  # (n,) ROW
    groups: np.ndarray  # (G,) GROUP
    bounds: np.ndarray  # (top groups + 1, 2): each top group's place in `groups` and in `rows`


class Area(NamedTuple):
    """One top group, and the room to work on it."""

    family: int
    is_bernoulli: bool
    rows: np.ndarray
    groups: np.ndarray
    sd: np.ndarray  # (L, WIDTH)
    eta: np.ndarray  # (rows, 2, WIDTH): the predictor without effects, and its exponential
    state: np.ndarray  # (groups, FIELDS or more, WIDTH)


def workspace(model: Model, tops: np.ndarray, fields: int) -> tuple[np.ndarray, np.ndarray]:
    """`Area.eta` and `Area.state`, large enough for any of these top groups."""
    groups, rows = (model.bounds[tops + 1] - model.bounds[tops]).max(axis=0)
    return _aligned(rows, 2), _aligned(groups, fields)


def _aligned(count: int, fields: int) -> np.ndarray:
    """Room that starts on a cache line: a vector load that straddles two is twice as slow."""
    room = np.zeros(count * fields * WIDTH + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip - 8].reshape(count, fields, WIDTH)


@helper
def open_area(
    model: Model, top: int, theta: np.ndarray, eta: np.ndarray, state: np.ndarray, tolerance: float
) -> Area:
    """Find the mode, and from it each group's normal approximation given its parent.

    `theta` is (p + 1 + L, WIDTH): the coefficients, the offset's multiplier, and each level's s.
    Newton's method stops after a step that moves no predictor by more than `tolerance`.
    """
    first, last, p = model.bounds[top, 1], model.bounds[top + 1, 1], model.x.shape[1]
    groups = model.groups[model.bounds[top, 0] : model.bounds[top + 1, 0]]
    rows = model.rows[first:last]
    largest = spread(0.0)
    for level in range(p + 1, len(theta)):
        largest = maximum(largest, load(theta, level))
    for row in range(last - first):
        value = rows[row].offset * load(theta, p)
        for column in range(p):
            value += model.x[first + row, column] * load(theta, column)
        store(eta, (row, 0), value)
        if model.is_bernoulli:
            store(eta, (row, 1), exp(value))
            largest = maximum(largest, abs(value))
    is_bernoulli = model.is_bernoulli and not any_lane(largest > _TAME)
    area = Area(model.family, is_bernoulli, rows, groups, theta[p + 1 :], eta, state)
    _find_mode(area, tolerance)
    for g in range(len(groups)):
        s = load(area.sd, groups[g].level)
        information = groups[g].gain * load(state, (g, INFORMATION))
        score = load(state, (g, SCORE)) + groups[g].tilt + information * load(state, (g, SUM))
        k = 1.0 / (1.0 + s * s * information)
        store(state, (g, CENTRE), k * s * score)
        store(state, (g, DRAG), k * s * information)
        store(state, (g, SPREAD), sqrt(k))
    return area


@inline
def _find_mode(area: Area, tolerance: float) -> None:
    groups, state = area.groups, area.state
    for step in range(_MOST_STEPS):
        for g in range(len(groups)):
            score, information = spread(0.0), spread(0.0)
            if step == 0:
                store(state, (g, EFFECT), 0.0)
                store(state, (g, SUM), 0.0)
            if groups[g].end == g + 1:
                score, information = _guess(area, g) if step == 0 else _listen(area, g)
            store(state, (g, SCORE), score)
            store(state, (g, INFORMATION), information)
        reach = _newton_step(area)
        # Curvature changes by at most exp(reach) along the step, which makes this length safe.
        length = spread(1.0)
        if step > 0 and area.family != GAUSSIAN:
            length = log1p(reach) / reach
        for g in range(len(groups)):
            move = length * load(state, (g, STEP))
            effect = load(state, (g, EFFECT)) + length * load(state, (g, CENTRE))
            score = load(state, (g, SCORE)) - load(state, (g, INFORMATION)) * move
            store(state, (g, EFFECT), effect)
            store(state, (g, SUM), load(state, (g, SUM)) + move)
            store(state, (g, SCORE), score)
        if step > 0 and (area.family == GAUSSIAN or not any_lane(reach > tolerance)):
            break


@inline
def _newton_step(area: Area) -> Lanes:
    """Put the step in e in CENTRE and the step in a in STEP. Returns the largest of the latter."""
    groups, state = area.groups, area.state
    for g in range(len(groups) - 1, -1, -1):
        s, up, weight = load(area.sd, groups[g].level), groups[g].parent, groups[g].weight
        score, information = load(state, (g, SCORE)), load(state, (g, INFORMATION))
        k = 1.0 / (1.0 + s * s * information)
        effect = load(state, (g, EFFECT))
        store(state, (g, CENTRE), k * (s * score - effect))
        store(state, (g, DRAG), k * s * information)
        if g > 0:
            passed = weight * k * (score + s * information * effect)
            store(state, (up, SCORE), load(state, (up, SCORE)) + passed)
            passed = weight * k * information
            store(state, (up, INFORMATION), load(state, (up, INFORMATION)) + passed)
    reach = spread(1e-300)
    for g in range(len(groups)):
        above = load(state, (groups[g].parent, STEP)) if g > 0 else spread(0.0)
        own = load(state, (g, CENTRE)) - load(state, (g, DRAG)) * above
        move = above + load(area.sd, groups[g].level) * own
        store(state, (g, CENTRE), own)
        store(state, (g, STEP), move)
        reach = maximum(abs(move), reach)
    return reach


@inline
def _guess(area: Area, g: int) -> tuple[Lanes, Lanes]:
    """G and P of a group of rows at a = 0, extrapolated from the anchor. Also sums its rows."""
    group = area.groups[g]
    mean, y_eta = spread(0.0), spread(0.0)
    for row in range(group.first_row, group.end_row):
        mean += load(area.eta, row)
        y_eta += area.rows[row].y * load(area.eta, row)
    mean *= 1.0 / (group.end_row - group.first_row)
    store(area.state, (g, MEAN_ETA), mean)
    store(area.state, (g, Y_ETA), y_eta)
    return group.score - group.information * (mean - group.anchor), spread(group.information)


@inline
def _listen(area: Area, g: int) -> tuple[Lanes, Lanes]:
    """G and P of a group of rows at its current a."""
    group, a = area.groups[g], load(area.state, (g, SUM))
    score, information = spread(0.0), spread(0.0)
    if area.is_bernoulli:
        odds = exp(a)
        for row in range(group.first_row, group.end_row):
            chance = 1.0 - 1.0 / (1.0 + load(area.eta, (row, 1)) * odds)
            score -= chance
            information += chance - chance * chance
        return score + group.y, information
    for row in range(group.first_row, group.end_row):
        data = area.rows[row]
        _, slope, bend = derivatives(area.family, data.y, data.trials, load(area.eta, row) + a)
        score += data.weight * slope
        information += data.weight * bend
    return score, information
