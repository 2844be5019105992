"""Simulates a survey's own rows in each draw, and keeps the histogram of their outcomes."""

from __future__ import annotations

import numpy as np

from saeglm.kernels.jit import kernel
from saeglm.kernels.lanes import WIDTH, load, maximum, minimum, spread, store
from saeglm.kernels.random import mix, normals


@kernel
def tally(
    key: int,
    rows: np.ndarray,
    weight: np.ndarray,
    entry: np.ndarray,
    factor: np.ndarray,
    table: np.ndarray,
    first: int,
    histogram: np.ndarray,
) -> None:
    """Add the `rows` to the (padded D, bins) `histogram`, in `WIDTH` draws from `first` on.

    Row i's predictor, in bins, is the sum over j of ``factor[i, j] * table[entry[i, j]]``. The last
    j is not part of that sum, and gives the sd of its noise.
    """
    own, last = np.ascontiguousarray(table[:, first : first + WIDTH]), entry.shape[1] - 1
    place, top = np.empty(WIDTH), spread(histogram.shape[1] - 1.0)
    for i in range(len(rows)):
        z = factor[i, last] * load(own, (entry[i, last], 0)) * normals(mix(key, rows[i]), first)
        for j in range(last):
            z += factor[i, j] * load(own, (entry[i, j], 0))
        store(place, 0, minimum(maximum(z, spread(0.0)), top))
        for lane in range(WIDTH):
            histogram[first + lane, int(place[lane])] += weight[i]
