"""Share a census's rows among nodes on a grid of the linear predictor.

Positions are in steps of the grid. A smooth function's value at a row is that of the quartic
through the five nearest nodes, so the row adds a weight to each of them. In a draw the row moves by
y'z, where y are its scores and z the draw's. To second order, the weights then change by the
quartic's slopes times y'z, and by half its curvatures times the square of that.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.jit import bare_kernel
from saeglm.kernels.lanes import WIDTH, load, spread, store

STENCIL = np.arange(-2, 3)
# Row j has the coefficients of the quartic that is one at node j, and zero at the others.
_QUARTICS = np.ascontiguousarray(np.linalg.inv(np.vander(STENCIL, increasing=True)).T)
_FIRST_THREE = np.eye(3, WIDTH)


@bare_kernel
def share_rows(
    position: np.ndarray,
    scores: np.ndarray,
    multiplier: np.ndarray,
    cell: np.ndarray,
    nodes: np.ndarray,
    pairs: np.ndarray,
    probes: np.ndarray,
    work: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add each row to the five rows ``nodes[cell[row]]`` of `weights`.

    `position` is measured from the middle one. The columns of `weights` take: the row's three
    multipliers; its r `scores`; for each (a, b, c) in `pairs`, the product of scores a and b, in
    column c; and in the last `WIDTH`, its whole weight in the draws whose scores are `probes`,
    (r, `WIDTH`). `work` is two rows of zeros, as long as the other columns.
    """
    for row in range(len(cell)):
        at, units = position[row], multiplier[0, row]
        moved = spread(at)
        for score in range(len(probes)):
            work[0, 3 + score] = scores[score, row]
            moved += scores[score, row] * load(probes, (score, 0))
        for lane in range(0, work.shape[1], WIDTH):
            store(work, (1, lane), 0.0)
        for pair in range(len(pairs)):
            work[1, pairs[pair, 2]] += scores[pairs[pair, 0], row] * scores[pairs[pair, 1], row]
        for near in range(nodes.shape[1]):
            node = nodes[cell[row], near]
            a, b, c = _QUARTICS[near, 0], _QUARTICS[near, 1], _QUARTICS[near, 2]
            d, e = _QUARTICS[near, 3], _QUARTICS[near, 4]
            value = a + at * (b + at * (c + at * (d + at * e)))
            slope = units * (b + at * (2 * c + at * (3 * d + at * 4 * e)))
            bend = units * (c + at * (3 * d + at * 6 * e))
            own = value * (
                multiplier[0, row] * load(_FIRST_THREE, (0, 0))
                + multiplier[1, row] * load(_FIRST_THREE, (1, 0))
                + multiplier[2, row] * load(_FIRST_THREE, (2, 0))
            )
            for lane in range(0, work.shape[1], WIDTH):
                own += slope * load(work, (0, lane)) + bend * load(work, (1, lane))
                store(weights, (node, lane), load(weights, (node, lane)) + own)
                own = spread(0.0)
            whole, last = a + moved * (b + moved * (c + moved * (d + moved * e))), work.shape[1]
            store(weights, (node, last), load(weights, (node, last)) + units * whole)
