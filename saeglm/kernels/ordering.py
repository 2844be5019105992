"""Order and analyse a sparse symmetric matrix once, so that `kernels.cholesky` can refactor it."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from saeglm.kernels.cholesky import PAIRS, SHORT, Pattern, factorise, invert
from saeglm.kernels.jit import scalar_kernel
from saeglm.kernels.lanes import WIDTH

_MOST_ENTRIES = 10**8


class Analysis:
    """The order of elimination, and the factor's pattern, for entries at (`rows`, `columns`).

    Parameters
    ----------
    is_tie : (n,) bool
        The constraints' multipliers. Two constraints have the same members, or none in common.
    stage : (n,) int
        Lower stages are eliminated first. Stages 0 and 2 are in SuperLU's minimum degree order.

    Attributes
    ----------
    rank : (n,) int
        Each node's place in the factor's order.

    Raises
    ------
    MemoryError
        If the factor would be too large.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, is_tie: np.ndarray, stage: np.ndarray
    ) -> None:
        size = len(is_tie)
        graph = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))
        graph = graph + graph.T
        order = _order(graph, is_tie, stage)
        # Subtrees in one piece put the columns that share their rows side by side.
        order = order[np.argsort(_symbolic(graph, order, False)[0])]
        _, start, row = _symbolic(graph, order, True)
        self.rank = np.argsort(order)
        self._keys = np.repeat(np.arange(size), np.diff(start)) * size + row
        self.pattern = _pattern(start, row, self._keys, is_tie[order])

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries, or their mirror images, stand among the factor's values."""
        i, j = self.rank[rows], self.rank[columns]
        return self._keys.searchsorted(np.minimum(i, j) * len(self.rank) + np.maximum(i, j))

    def inverse(self, values: np.ndarray, middle: np.ndarray) -> np.ndarray:
        """See `cholesky.invert`. The pattern's signs as `middle` give the matrix's inverse."""
        out = np.zeros(len(self._keys))
        _invert(self.pattern, values, middle, np.zeros((2, len(self.rank))), out)
        return out


def constrained_normal(
    precision: sparse.sparray, constraints: sparse.sparray
) -> tuple[np.ndarray, float]:
    """The variances of a normal vector x given ``constraints @ x = 0``, and a log determinant.

    The determinant is that of the precision bordered by the constraints, without its sign.
    """
    size, ties = constraints.shape[::-1]
    whole = sparse.tril(sparse.block_array([[precision, constraints.T], [constraints, None]]))
    nodes = np.arange(size + ties)
    analysis = Analysis(whole.row, whole.col, nodes >= size, 0 * nodes)
    pattern = analysis.pattern
    values = np.bincount(
        analysis.places(whole.row, whole.col), whole.data, len(pattern.row) + WIDTH
    )
    if not _factorise(pattern, values, np.zeros(len(nodes) + WIDTH)):
        raise np.linalg.LinAlgError("The precision is not positive definite.")
    diagonal = pattern.start[analysis.rank]
    variances = analysis.inverse(values, pattern.sign)[diagonal[:size]]
    return variances, -2 * float(np.log(values[diagonal]).sum())


def _order(graph: sparse.csr_array, is_tie: np.ndarray, stage: np.ndarray) -> np.ndarray:
    size = len(stage)
    # Minimum degree is slow on a node that is joined to most others, and would put it last anyway.
    is_dense = np.diff(graph.indptr) > 10 * np.sqrt(size)
    key = np.arange(size) + size * is_dense
    free, early = np.flatnonzero((stage == 0) & ~is_tie & ~is_dense), np.flatnonzero(stage < 0)
    if len(free):
        joined = graph[free][:, free]
        if len(early):  # Eliminating a connected set joins all its neighbours.
            label = csgraph.connected_components(graph[early][:, early])[1]
            sets = sparse.csr_array((np.ones(len(early), bool), (np.arange(len(early)), label)))
            touches = graph[free][:, early] @ sets
            joined = joined + touches @ touches.T
        key[free] = _minimum_degree(joined)
    if len(aside := np.flatnonzero((stage == 2) & ~is_dense)) > 1:
        key[aside] = _minimum_degree(graph[aside][:, aside])
    rank = np.argsort(np.lexsort((key, stage))).astype(float)
    # An intrinsic precision is proper while one member is held for each constraint still to come.
    # So each tie goes just before the last member that a later tie has not claimed.
    claimed = np.zeros(size, bool)
    for tie in np.flatnonzero(is_tie)[::-1]:
        members = graph.indices[graph.indptr[tie] : graph.indptr[tie + 1]]
        members = members[~claimed[members] & ~is_tie[members]]
        last = members[rank[members].argmax()]
        rank[tie], claimed[last] = rank[last] - 0.5, True
    return np.argsort(rank)


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """Each node's rank. SciPy gives the order only with a factor, so ask for the cheapest."""
    size = graph.shape[0]
    matrix = sparse.csc_array(graph.astype(float) + size * sparse.eye_array(size))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.0}
    return linalg.spilu(matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options).perm_c


def _symbolic(
    graph: sparse.csr_array, order: np.ndarray, with_rows: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's rank in a postorder of the elimination tree, and the factor's columns."""
    lower = sparse.tril(graph[order][:, order], -1, format="csr")
    matrix = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    work, count = np.zeros((4, len(order) + 1), np.int64), np.zeros(len(order), np.int64)
    row = np.empty(0, np.uint32)
    _walk(*matrix, work, count, row)
    start = np.append(0, count.cumsum())
    if start[-1] > _MOST_ENTRIES:
        raise MemoryError(f"The sparse factor would have {start[-1]:,} entries.")
    if with_rows:
        row = np.empty(start[-1], np.uint32)
        _walk(*matrix, work, start[:-1].copy(), row)
    return work[3, :-1], start, row


@scalar_kernel
def _walk(
    indptr: np.ndarray, indices: np.ndarray, work: np.ndarray, cursor: np.ndarray, row: np.ndarray
) -> None:
    """Advance each column's `cursor` over its entries, and write their rows if there is room."""
    size = len(cursor)
    parent, seen, below, rank = work[0], work[1], work[2], work[3]
    for i in range(size):
        parent[i], seen[i], below[i] = size, i, 1
        if len(row):
            row[cursor[i]] = i
        cursor[i] += 1
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            while seen[j] != i:
                if len(row):
                    row[cursor[j]] = i
                cursor[j] += 1
                seen[j], parent[j] = i, min(parent[j], i)
                j = parent[j]
    for j in range(size):
        below[parent[j]] += below[j]
    seen[size] = size  # From here on: the end of the room that is left for a node's children.
    for j in range(size - 1, -1, -1):
        rank[j] = seen[j] = seen[parent[j]] - 1
        seen[parent[j]] -= below[j]


def _pattern(start: np.ndarray, row: np.ndarray, keys: np.ndarray, is_tie: np.ndarray) -> Pattern:
    size, count = len(is_tie), np.diff(start)
    nodes, column, is_long = np.arange(size), keys // size, count > 1 + SHORT
    target_start = np.append(0, np.where(is_long, 0, count * (count - 1) // 2).cumsum())
    owner = nodes.repeat(np.diff(target_start))
    pairs = row[start[owner, None] + 1 + PAIRS[np.arange(len(owner)) - target_start[owner]]]
    goes_on = np.append((count[:-1] == count[1:] + 1) & (row[start[:-2] + 1] == nodes[1:]), False)
    goes_on &= np.roll(is_long, -1)
    first = np.maximum.accumulate(np.where(np.roll(goes_on, 1), 0, nodes))

    def by_row(chosen: np.ndarray) -> np.ndarray:
        places = np.flatnonzero(chosen & (row > column))
        return places[np.argsort(row[places], kind="stable")]

    at = by_row(is_long[column] & (~goes_on[column] | (row == column + 1)))
    updates = np.column_stack([first[column[at]], column[at] + 1, start[column[at] + 1] - at])
    ties, tied = np.flatnonzero(is_tie), by_row(is_tie[row])
    return Pattern(
        start=start.astype(np.uint32),
        row=row,
        sign=np.where(is_tie, -1.0, 1.0),
        target_start=target_start.astype(np.uint32),
        targets=keys.searchsorted(pairs @ [1, size]).astype(np.uint32),
        update_start=row[at].searchsorted(np.arange(size + 1)).astype(np.uint32),
        updates=updates.astype(np.uint32),
        ties=ties.astype(np.uint32),
        tie_start=row[tied].searchsorted(np.append(ties, size)).astype(np.uint32),
        tie_entries=np.column_stack([column[tied], tied]).astype(np.uint32),
    )


@scalar_kernel
def _factorise(pattern: Pattern, values: np.ndarray, work: np.ndarray) -> bool:
    return factorise(pattern, values, work)


@scalar_kernel
def _invert(
    pattern: Pattern, values: np.ndarray, middle: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    invert(pattern, values, middle, work, out)
