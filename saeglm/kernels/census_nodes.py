"""Share a census's rows among nodes on a grid of the linear predictor.

Positions are in steps of the grid. A smooth function's value at a row is that of the quartic
through the five nearest nodes, so the row adds a weight to each of them. In a draw the row moves by
y'z, where y are its scores and z the draw's. To second order, the weights then change by the
quartic's slopes times y'z, and by half its curvatures times the square of that.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import polynomial

from saeglm.kernels.jit import bare_kernel
from saeglm.kernels.lanes import load, spread, store

STENCIL = np.arange(-2, 3)
_QUARTICS = np.linalg.inv(np.vander(STENCIL, increasing=True))
# By order of the derivative, power and node: the terms of each node's weight in a Taylor series.
TAYLOR = np.array(
    [np.pad(polynomial.polyder(_QUARTICS, k), ((0, k), (0, 0))) / max(k, 1) for k in range(3)]
)
# The rows of `reads`: see `share_rows`.
MOVE, LEFT, RIGHT = range(3)


@bare_kernel
def share_rows(
    position: np.ndarray,
    inputs: np.ndarray,
    multiplier: np.ndarray,
    cell: np.ndarray,
    nodes: np.ndarray,
    used: np.ndarray,
    reads: np.ndarray,
    takes: np.ndarray,
    quartics: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add each row to the five rows ``nodes[cell[row]]`` of `weights`, a weight in each lane.

    `position` is measured from the middle node. `reads`, (used, 3, lanes), turns the `used` rows of
    `inputs` into a move and two factors, and `takes`, (3, lanes), picks one of the multipliers.
    A weight is the product of those three with `quartics`, (power, node, lanes), after the move.
    """
    for row in range(len(cell)):
        at, left, right = spread(position[row]), spread(0.0), spread(0.0)
        for each in range(len(used)):
            value = inputs[used[each], row]
            at += value * load(reads, (each, MOVE))
            left += value * load(reads, (each, LEFT))
            right += value * load(reads, (each, RIGHT))
        units = multiplier[0, row] * load(takes, 0) + multiplier[1, row] * load(takes, 1)
        units = (units + multiplier[2, row] * load(takes, 2)) * left * right
        for near in range(nodes.shape[1]):
            weight = load(quartics, (3, near)) + at * load(quartics, (4, near))
            weight = load(quartics, (1, near)) + at * (load(quartics, (2, near)) + at * weight)
            node, weight = nodes[cell[row], near], load(quartics, (0, near)) + at * weight
            store(weights, node, load(weights, node) + units * weight)
