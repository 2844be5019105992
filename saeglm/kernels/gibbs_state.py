"""The arrays that the Gibbs sweep works on, and the pass up the tree that its moves share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from saeglm.kernels.jit import helper, inline
from saeglm.kernels.links import GAUSSIAN

# The rows of `Chain.groups`. Only EFFECT outlasts a move. Under the guiding normal approximation,
# the rows below a group give the information BELOW and the score SCORE about its TOTAL, which is
# its OWN value plus those of its ancestors. Each kind of move names the rows from SPARE on.
EFFECT, BELOW, SCORE, OWN, TOTAL, SPARE = range(6)
GROUP_ROWS = SPARE + 3

# The last rows of `Model.leaf_sums`.
LEAF_SCORE, LEAF_INFORMATION = -2, -1


class Model(NamedTuple):
    """What all chains share. Groups are numbered as in `Tree`.

    Attributes
    ----------
    moves : (M, 2) int
        A sweep: each move's kind, and the coefficient or level that it is for.
    spans : (G, 2) int
        Each group's run of rows.
    columns : (p, n) float
        The design, in a basis in which the coefficients are nearly independent.
    leaf_sums : (p + 2, G) float
        The guide, summed over the rows of each group in the last level: the information times each
        column, the score where coefficients and effects are zero, and the information itself.
    forms : (L or L + 1, 4) float
        Each standard deviation's prior, as (power, rate, decay, knee).
    """

    family: int
    moves: np.ndarray
    level_start: np.ndarray
    parent: np.ndarray
    leaf: np.ndarray
    spans: np.ndarray
    columns: np.ndarray
    leaf_sums: np.ndarray
    coef_precision: np.ndarray
    coef_shift: np.ndarray
    forms: np.ndarray


class Chain(NamedTuple):
    """One chain's state and working arrays. `anchor` and `jump` are tuned in the warm-up only.

    Attributes
    ----------
    anchor : (L,) float
        Typical log standard deviations. The conditional of a stretch of the effects is not
        log-concave, so ARMS may not start it from the current value.
    jump : (L or L + 1,) float
        The size of a proposed change in each log standard deviation.
    line_of : (G,) int
        The line that each group moves with.
    tally : (3,) int
        How many ARMS or griddy steps ended with each status.
    """

    key: np.uint64
    coef: np.ndarray
    sd: np.ndarray
    anchor: np.ndarray
    jump: np.ndarray
    rows: np.ndarray
    groups: np.ndarray
    line_of: np.ndarray
    work: np.ndarray
    tally: np.ndarray


@inline
def row_precision(family: int, sd: np.ndarray) -> float:
    """One over the Gaussian residual variance; one in the other families."""
    return 1.0 / (sd[-1] * sd[-1]) if family == GAUSSIAN else 1.0


@helper
def gather(model: Model, chain: Chain, top: int, scores: np.ndarray, factor: float) -> None:
    """Fill in BELOW and SCORE from level `top` down, for leaves with ``factor * scores``."""
    groups, level_start, parent = chain.groups, model.level_start, model.parent
    precision = row_precision(model.family, chain.sd)
    for g in range(level_start[top], len(parent)):
        groups[BELOW, g] = precision * model.leaf_sums[LEAF_INFORMATION, g]
        groups[SCORE, g] = precision * factor * scores[g]
    for level in range(len(chain.anchor) - 1, top, -1):
        variance = chain.sd[level] * chain.sd[level]
        for g in range(level_start[level], level_start[level + 1]):
            retained = 1.0 / (1.0 + variance * groups[BELOW, g])
            groups[BELOW, parent[g]] += retained * groups[BELOW, g]
            groups[SCORE, parent[g]] += retained * groups[SCORE, g]
