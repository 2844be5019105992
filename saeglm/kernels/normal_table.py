"""Standard normal numbers by group and draw, the same whichever of either are asked for."""

from __future__ import annotations

import numpy as np

from saeglm.kernels.jit import kernel
from saeglm.kernels.lanes import WIDTH, store
from saeglm.kernels.random import mix, normals


def normal_table(key: int, groups: np.ndarray, first: int, count: int) -> np.ndarray:
    """(len(groups), count): the numbers of each group from the draw `first` on."""
    table = np.empty((len(groups), -(-count // WIDTH) * WIDTH))
    _fill(key, groups, first, table)
    return table[:, :count]


@kernel
def _fill(key: int, groups: np.ndarray, first: int, table: np.ndarray) -> None:
    for row in range(len(groups)):
        stream = mix(key, groups[row])
        for column in range(0, table.shape[1], WIDTH):
            store(table, (row, column), normals(stream, first + column))
