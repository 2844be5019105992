"""`census.add_rows` for a logit model whose covariates take few distinct values, as in a census.

The odds against are exp(-x'b) times exp(-effect). The first factor is tabled for each pattern of
covariates and the second is shared by a run of rows, so a row costs one division.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.elementary import exp
from saeglm.kernels.jit import bare_kernel, inline
from saeglm.kernels.lanes import WIDTH, load, spread, store
from saeglm.kernels.random import normals

_ONE, _TWO = np.uint64(1), np.uint64(2)


@bare_kernel
def table_odds(
    x: np.ndarray, offset: np.ndarray, coef: np.ndarray, first_draw: int, odds: np.ndarray
) -> None:
    """Fill `odds`, (patterns, draws from `first_draw`), with the odds against at no effect."""
    for row in range(len(x)):
        for lane in range(0, odds.shape[1], WIDTH):
            eta = spread(offset[row])
            for column in range(len(coef)):
                eta += x[row, column] * load(coef, (column, first_draw + lane))
            store(odds, (row, lane), exp(-eta))


@bare_kernel
def add_patterns(
    odds: np.ndarray,
    pattern: np.ndarray,
    multiplier: np.ndarray,
    run_rows: np.ndarray,
    known: np.ndarray,
    new: np.ndarray,
    domain: np.ndarray,
    sd: np.ndarray,
    effects: np.ndarray,
    first_draw: int,
    effect: np.ndarray,
    halves: np.ndarray,
    pairs: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Add rows, each of which is the row `pattern` of `odds`, to `mean` and `variance`.

    `effect`, `halves` and `pairs` are workspaces as long as a row of `odds`. The other arguments
    are those of `census.add_rows`.
    """
    for run in range(len(domain)):
        for lane in range(0, len(effect), WIDTH):
            store(effect, lane, load(effects, (known[run], first_draw + lane)))
        for level in range(new.shape[1]):
            if new[run, level]:
                _mirror(new[run, level], first_draw, halves, pairs)
                for lane in range(0, len(effect), WIDTH):
                    own = load(sd, (level, first_draw + lane)) * load(pairs, lane)
                    store(effect, lane, load(effect, lane) + own)
        for lane in range(0, len(effect), WIDTH):
            store(effect, lane, exp(-load(effect, lane)))
        for lane in range(0, len(effect), WIDTH):
            shared, cell = load(effect, lane), (domain[run], first_draw + lane)
            total, noise = load(mean, cell), load(variance, cell)
            for row in range(run_rows[run, 0], run_rows[run, 1]):
                chance = 1.0 / (1.0 + shared * load(odds, (pattern[row], lane)))
                total += multiplier[row, 0] * chance
                noise += multiplier[row, 1] * (chance - chance * chance)
            store(mean, cell, total)
            store(variance, cell, noise)


@inline
def _mirror(key: np.uint64, first_draw: int, halves: np.ndarray, pairs: np.ndarray) -> None:
    """Fill `pairs` with the numbers of `random.mirrored_normals`, making each of them once."""
    for lane in range(0, len(pairs) // 2, WIDTH):
        store(halves, lane, normals(key, first_draw // 2 + lane))
    for pair in range(np.uint64(len(pairs) // 2)):  # Unsigned, or LLVM would not vectorise it.
        value = halves[pair]
        pairs[_TWO * pair], pairs[_TWO * pair + _ONE] = value, -value
