"""Sum a multinomial's counts by domain, for many draws at once. See `kernels.census`.

There are J predictors and K = J + 1 categories. Sums have K means, and then K variances.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.census import LARGEST_EXPONENT
from saeglm.kernels.elementary import exp
from saeglm.kernels.jit import kernel
from saeglm.kernels.lanes import WIDTH, any_lane, load, minimum, spread, store


@kernel
def add_choices(
    x: np.ndarray,
    offset: np.ndarray,
    multiplier: np.ndarray,
    run_rows: np.ndarray,
    domain: np.ndarray,
    coef: np.ndarray,
    effect: np.ndarray,
    sd: np.ndarray,
    scores: np.ndarray,
    weight: np.ndarray,
    shared: np.ndarray,
    sums: np.ndarray,
    draw: int,
) -> None:
    """Add runs of rows to `sums`, (2 K, domains, draws), in `WIDTH` draws from `draw`.

    `coef` is (J, p, draws). `effect` is (J, runs, draws), and so is the `sd` of the hidden effects.
    They are integrated over at the (nodes, J) `scores`, and their groups have the size `shared`.
    """
    count = len(coef)
    factor = np.ones((len(weight), 1 + count, WIDTH))
    work = np.ones((3, 1 + count, WIDTH))
    odds, first, second = work[0], work[1], work[2]
    for run in range(len(domain)):
        for j in range(count):
            own = load(sd, (j, run, draw))
            if run == 0 or any_lane(abs(own - load(sd, (j, run - 1, draw))) > 0.0):
                for node in range(len(weight)):
                    step = minimum(own * scores[node, j], LARGEST_EXPONENT)
                    store(factor, (node, 1 + j, 0), exp(step))
        for row in range(run_rows[run, 0], run_rows[run, 1]):
            for j in range(count):
                eta = load(effect, (j, run, draw)) + offset[row]
                for column in range(x.shape[1]):
                    eta += x[row, column] * load(coef, (j, column, draw))
                store(odds, (1 + j, 0), exp(minimum(eta, LARGEST_EXPONENT)))
            for k in range(1 + count):
                store(first, (k, 0), spread(0.0))
                store(second, (k, 0), spread(0.0))
            for node in range(len(weight)):
                whole = spread(1.0)
                for k in range(1, 1 + count):
                    whole += load(odds, (k, 0)) * load(factor, (node, k, 0))
                inverse = 1.0 / whole
                for k in range(1 + count):
                    chance = load(odds, (k, 0)) * load(factor, (node, k, 0)) * inverse
                    store(first, (k, 0), load(first, (k, 0)) + weight[node] * chance)
                    store(second, (k, 0), load(second, (k, 0)) + weight[node] * chance * chance)
            for k in range(1 + count):
                mean, square = load(first, (k, 0)), load(second, (k, 0))
                noise = multiplier[row, 1] * abs(mean - square)
                noise += multiplier[row, 2] * abs(square - mean * mean) * load(shared, draw)
                at, below = (k, domain[run], draw), (1 + count + k, domain[run], draw)
                store(sums, at, load(sums, at) + multiplier[row, 0] * mean)
                store(sums, below, load(sums, below) + noise)
