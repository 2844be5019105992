"""The numeric sparse Cholesky factor, its solves, and the selected inverse.

A matrix is L S L', where S is diagonal: 1 for an unknown, and -1 for a tie, which is the Lagrange
multiplier of a linear constraint. So a constraint costs one sparse row, however many there are.
`kernels.ordering` makes the `Pattern`. Vectors here are in the factor's order, and may stop short
of trailing nodes that are joined to none of theirs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.jit import helper
from saeglm.kernels.lanes import WIDTH, load, spread, store

_NEXT = np.uint64(1)  # An unsigned index spares numba's check for a negative one.
# A column with no more entries than this below its diagonal changes later columns at once, in one
# flat loop over the `PAIRS` of its entries. Longer ones wait, and do so in runs.
SHORT = 10
PAIRS = np.column_stack(np.tril_indices(SHORT)).astype(np.uint8)


class Pattern(NamedTuple):
    """Where a factor's numbers stand. An array of `values` has `WIDTH` spare places after them.

    Attributes
    ----------
    start, row
        The columns of L. Each begins with its diagonal, which is stored as its reciprocal.
    sign : (n,) float
        The diagonal of S.
    target_start, targets
        For each short column, the places that the products of its `PAIRS` change.
    update_start, updates
        For each column, the runs of earlier long columns that change it, as (first, stop, length).
        The columns of a run have their last `length` rows in common.
    ties, tie_start, tie_entries
        The ties, and the (column, place in `values`) of the entries in the row of each.
    """

    start: np.ndarray
    row: np.ndarray
    sign: np.ndarray
    target_start: np.ndarray
    targets: np.ndarray
    update_start: np.ndarray
    updates: np.ndarray
    ties: np.ndarray
    tie_start: np.ndarray
    tie_entries: np.ndarray


@helper
def factorise(pattern: Pattern, values: np.ndarray, work: np.ndarray) -> bool:
    """Replace a lower triangle by its factor, if it has one. `work` has n + `WIDTH` places."""
    start, row, sign, updates = pattern.start, pattern.row, pattern.sign, pattern.updates
    size = np.uint64(len(sign))
    for j in range(size):
        top, bottom = np.uint64(start[j]), np.uint64(start[j + _NEXT])
        if pattern.update_start[j] < pattern.update_start[j + _NEXT]:
            for p in range(top, bottom):
                work[row[p]] = values[p]
            for u in range(pattern.update_start[j], pattern.update_start[j + _NEXT]):
                first, stop, length = updates[u, 0], updates[u, 1], np.uint64(updates[u, 2])
                for done in range(np.uint64(0), length, np.uint64(WIDTH)):
                    change = spread(0.0)
                    for k in range(first, stop):
                        at = start[k + _NEXT] - length
                        change += load(values, at + done) * (sign[k] * values[at])
                    store(work, size, change)
                    for i in range(min(np.uint64(WIDTH), length - done)):
                        work[row[start[stop] - length + done + i]] -= work[size + i]
            for p in range(top, bottom):
                values[p] = work[row[p]]
        pivot = sign[j] * values[top]
        if not 0 < pivot < math.inf:
            return False
        values[top] = 1 / math.sqrt(pivot)
        scale, below, own = sign[j] * values[top], top + _NEXT, pattern.target_start[j]
        for p in range(below, bottom):
            values[p] *= scale
        for e in range(np.uint64(pattern.target_start[j + _NEXT] - own)):
            product = values[below + PAIRS[e, 0]] * values[below + PAIRS[e, 1]]
            values[pattern.targets[own + e]] -= sign[j] * product
    return True


@helper
def forward(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """Multiply `x` by the inverse of L."""
    start, row = pattern.start, pattern.row
    for j in range(np.uint64(len(x))):
        x[j] = solved = x[j] * values[start[j]]
        for p in range(start[j] + _NEXT, np.uint64(start[j + _NEXT])):
            x[row[p]] -= values[p] * solved


@helper
def backward(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """Multiply `x` by the inverse of L'."""
    start, row = pattern.start, pattern.row
    for step in range(len(x)):
        j = np.uint64(len(x) - 1 - step)
        # From the far end, and in two sums, so as not to wait for the entry just solved.
        first, p, even, odd = start[j] + _NEXT, np.uint64(start[j + _NEXT]), x[j], 0.0
        while p > first + _NEXT:
            p -= _NEXT + _NEXT
            odd -= values[p + _NEXT] * x[row[p + _NEXT]]
            even -= values[p] * x[row[p]]
        if p > first:
            odd -= values[first] * x[row[first]]
        x[j] = (even + odd) * values[start[j]]


@helper
def tie(pattern: Pattern, values: np.ndarray, z: np.ndarray) -> None:
    """Set the ties' places in noise `z`, so that `backward` makes it a draw that obeys them."""
    for t, j in enumerate(pattern.ties):
        total = 0.0
        for e in range(pattern.tie_start[t], pattern.tie_start[t + 1]):
            k = pattern.tie_entries[e, 0]
            total += values[pattern.tie_entries[e, 1]] * pattern.sign[k] * z[k]
        z[j] = total * values[pattern.start[j]]


@helper
def untie(pattern: Pattern, values: np.ndarray, slope: np.ndarray) -> None:
    """The transpose of `tie`, which carries a gradient back through it."""
    for t in range(len(pattern.ties) - 1, -1, -1):
        j = pattern.ties[t]
        share, slope[j] = slope[j] * values[pattern.start[j]], 0.0
        for e in range(pattern.tie_start[t], pattern.tie_start[t + 1]):
            k = pattern.tie_entries[e, 0]
            slope[k] += values[pattern.tie_entries[e, 1]] * pattern.sign[k] * share


@helper
def invert(
    pattern: Pattern, values: np.ndarray, middle: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """The entries of ``inv(L') diag(middle) inv(L)`` on the pattern, by Takahashi's recurrence.

    `work` is (2, n) and zero.
    """
    start, row = pattern.start, pattern.row
    for step in range(len(middle)):
        j = np.uint64(len(middle) - 1 - step)
        first, end, reciprocal = start[j] + _NEXT, np.uint64(start[j + _NEXT]), values[start[j]]
        for p in range(first, end):
            work[0, row[p]], work[1, row[p]] = values[p] * reciprocal, 0.0
        for p in range(first, end):
            k = row[p]
            own = work[0, k]
            total = out[start[k]] * own
            for q in range(start[k] + _NEXT, np.uint64(start[k + _NEXT])):
                total += out[q] * work[0, row[q]]
                work[1, row[q]] += out[q] * own
            work[1, k] += total
        total = middle[j] * reciprocal**2
        for p in range(first, end):
            out[p] = -work[1, row[p]]
            total -= out[p] * work[0, row[p]]
            work[0, row[p]] = 0.0
        out[start[j]] = total
