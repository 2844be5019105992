"""The remainder with the effects of a term's last groups, its leaves, integrated out.

That honours survey weights, which act outside the integral. It also rids the sparse sampler of
its slowest part when groups are tiny and their sd is large.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.cholesky import Pattern
from saeglm.kernels.elementary import exp
from saeglm.kernels.jit import helper
from saeglm.kernels.lanes import WIDTH, load, spread, store, total, where
from saeglm.kernels.latent import monomial
from saeglm.kernels.random import uniform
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

# A leaf's grid, in sds of its site. It grows by blocks while an end has more than a slight share.
_SPACING, _SLIGHT, _MOST_BLOCKS = 0.8, 1e-5, 30
_NOTHING = 100.0  # A node this far below in log density has no mass, however steep it is there.
_STEPS = np.arange(WIDTH) - WIDTH / 2
_LOG_CELL = math.log(_SPACING / math.sqrt(2 * math.pi))


class Leaves(NamedTuple):
    """The tree of a term.

    Attributes
    ----------
    start, group
        For each leaf, its run of rows and its number in the tree.
    upper
        The other groups of independent intercepts, from the bottom up.
    parent, weight, node, loading
        By group. A weight is the product of the group's own and its ancestors'.
    """

    start: np.ndarray
    group: np.ndarray
    upper: np.ndarray
    parent: np.ndarray
    weight: np.ndarray
    node: np.ndarray
    loading: np.ndarray


@helper
def integrate_leaves(
    pattern: Pattern,
    rows: Rows,
    leaves: Leaves,
    given: Factored,
    z: np.ndarray,
    room: Room,
    key: np.uint64,
) -> float:
    """Like `remainder`. With a `key`, it also draws the leaves' effects, into `room.latent`.

    The far digits of a leaf's own z shift its grid, uniformly. So the trapezoidal sum is unbiased,
    a chain that keeps z is exact, and a node drawn by its mass is a draw of the effect.
    """
    table, lanes, eta, pull = rows.table, room.lanes, room.eta, room.pull
    scale, result = monomial(rows.powers, leaves.loading[leaves.group[0]], given.point), 0.0
    for g in range(len(room.information)):
        room.information[g] = 0.0
    for leaf, g in enumerate(leaves.group):
        first, stop = leaves.start[leaf], leaves.start[leaf + 1]
        node, power = leaves.node[g], leaves.weight[g]
        width = math.sqrt(power) * given.values[pattern.start[node]]
        shift = 1024 * z[node] - np.floor(1024 * z[node])
        site = slope = information = 0.0
        for i in range(first, stop):
            own = table[SHIFT, i] - table[INFORMATION, i] * eta[i]
            site += 0.5 * (table[SHIFT, i] + own) * eta[i]
            slope, information, pull[i] = slope + own, information + table[INFORMATION, i], 0.0
        block = lowest = highest = 0
        level = mass = moment = mean_score = bend = left = right = drawn = 0.0
        while True:
            grid = _SPACING * (load(_STEPS, 0) + (shift + WIDTH * block))
            step, scores, curvatures = scale * width * grid, spread(0.0), spread(0.0)
            density = (0.5 * information * step - slope) * step - site
            for i in range(first, stop):
                y, trials, at = spread(table[Y, i]), spread(table[TRIALS, i]), eta[i] + step
                value, score, curvature = any_derivatives(
                    rows.shape.family, room.own, y, trials, at + table[OFFSET, i]
                )
                density += table[WEIGHT, i] * value
                scores += table[WEIGHT, i] * score
                curvatures += table[WEIGHT, i] * curvature
                store(lanes, 1 + i - first, score)
            density = density / power - 0.5 * grid * grid
            if block == 0:
                store(lanes, 0, density)
                level = lanes[0, WIDTH // 2]
            density = where(density > level - _NOTHING, exp(density - level), 0.0)
            store(lanes, 0, density)
            mass, moment = mass + total(density), moment + total(density * step)
            bend += total(density * curvatures - density * scores * scores * (1 / power))
            for i in range(first, stop):
                pull[i] += total(density * load(lanes, 1 + i - first))
            if key:  # This block takes over the draw with its share of the mass so far.
                rest = mass * uniform(key, 4 * _MOST_BLOCKS * leaf + highest - lowest)
                for k in range(WIDTH):
                    if 0 <= rest < lanes[0, k]:
                        drawn = _SPACING * (_STEPS[k] + shift + WIDTH * block)
                    rest -= lanes[0, k]
            left = lanes[0, 0] if block == lowest else left
            right = lanes[0, WIDTH - 1] if block == highest else right
            if left > _SLIGHT * mass and lowest > -_MOST_BLOCKS:
                block = lowest = lowest - 1
            elif right > _SLIGHT * mass and highest < _MOST_BLOCKS:
                block = highest = highest + 1
            else:
                break
        result += power * (level + math.log(mass) + _LOG_CELL)
        room.latent[node] += width * drawn
        for i in range(first, stop):
            own = table[SHIFT, i] - table[INFORMATION, i] * (eta[i] + moment / mass)
            score_i = table[WEIGHT, i] * pull[i] / mass
            mean_score, pull[i] = mean_score + score_i, score_i - own
        room.information[leaves.parent[g]] += max(bend / mass + mean_score**2 / power, 0.0)

    # An upper group's weight is a power on its pivot. Give that the true curvature, not the sites'.
    for g in leaves.upper:
        below, power = room.information[g], leaves.weight[g]
        pivot = power + monomial(rows.powers, leaves.loading[g], given.point) ** 2 * below
        room.information[leaves.parent[g]] += below * power / pivot
        result -= (
            0.5 * (power - 1) * math.log(pivot * given.values[pattern.start[leaves.node[g]]] ** 2)
        )
    return result
