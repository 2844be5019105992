"""Metropolis moves of each standard deviation that carry all the effects along.

Under the guiding normal approximation, each effect is its conditional mean plus its conditional
standard deviation times a standard value. Those values are held fixed, so a standard deviation
moves almost as freely as if the effects were integrated out. That lets two levels trade variance,
which interweaving does slowly. The exact posterior decides whether a move is accepted.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from saeglm.kernels.elementary import log
from saeglm.kernels.gibbs_line import DIRECTION, Line, log_likelihood, log_prior, sd_form, travel
from saeglm.kernels.gibbs_state import (
    BELOW,
    EFFECT,
    LEAF_SCORE,
    OWN,
    SCORE,
    SPARE,
    TOTAL,
    Chain,
    Model,
    gather,
    row_precision,
)
from saeglm.kernels.jit import helper
from saeglm.kernels.random import normal, uniform

_STANDARD, _ACCEPTED_TOTAL, _SCORE_AT_COEF = range(SPARE, SPARE + 3)

_TRIES = 3
_LONGER, _SHORTER = 1.06, 0.955  # These balance when 44% of the moves are accepted.


@helper
def carry(model: Model, chain: Chain, key: np.uint64, tunes: bool) -> None:
    """Try a few moves of each standard deviation. Attempt -1 only measures the current state."""
    groups, rows = chain.groups, len(model.leaf)
    for g in range(len(model.parent)):
        groups[_SCORE_AT_COEF, g] = model.leaf_sums[LEAF_SCORE, g]
        for j in range(len(chain.coef)):
            groups[_SCORE_AT_COEF, g] -= model.leaf_sums[j, g] * chain.coef[j]
    current = 0.0
    zero: Any = np.int64(0)  # For a literal, numba would compile the helpers once more.
    for attempt in range(-1, _TRIES * len(chain.sd)):
        level = attempt % len(chain.sd)
        before = chain.sd[level]
        if attempt >= 0:
            chain.sd[level] *= math.exp(chain.jump[level] * normal(key, 2 * attempt))
        gather(model, chain, zero, groups[_SCORE_AT_COEF], 1.0)
        value = _place_effects(model, chain, attempt < 0)
        for i in range(rows):
            leaf = np.uint64(model.leaf[i])
            chain.rows[DIRECTION, i] = groups[TOTAL, leaf] - groups[_ACCEPTED_TOTAL, leaf]
        precision = row_precision(model.family, chain.sd)
        line = Line(model.family, chain.rows, zero, rows, precision)
        value += log_likelihood(line, 1.0) + 0.5 * rows * math.log(precision)
        accepted = attempt < 0 or uniform(key, 2 * attempt + 1) < math.exp(value - current)
        if accepted:
            current = value
            travel(line, 1.0)
            for g in range(len(model.parent)):
                groups[EFFECT, g], groups[_ACCEPTED_TOTAL, g] = groups[OWN, g], groups[TOTAL, g]
        else:
            chain.sd[level] = before
        if tunes and attempt >= 0:
            chain.jump[level] *= _LONGER if accepted else _SHORTER


@helper
def _place_effects(model: Model, chain: Chain, measures: bool) -> float:
    """Turn standard values into effects, after first doing the reverse if it `measures`.

    Returns the log prior of the standard values and the log standard deviations.
    """
    groups, value = chain.groups, 0.0
    for level in range(len(chain.sd)):
        value += log_prior(sd_form(model.forms, level, chain.sd[level], 0.0, 0.0), 0.0)
        value += (model.forms[level, 0] + 1.0) * math.log(chain.sd[level])
    for level in range(len(chain.anchor)):
        inverse = 1.0 / (chain.sd[level] * chain.sd[level])
        for g in range(model.level_start[level], model.level_start[level + 1]):
            above = groups[TOTAL, model.parent[g]] if level else 0.0
            variance = 1.0 / (inverse + groups[BELOW, g])
            mean = variance * (groups[SCORE, g] - groups[BELOW, g] * above)
            if measures:
                groups[_STANDARD, g] = (groups[EFFECT, g] - mean) / math.sqrt(variance)
                groups[_ACCEPTED_TOTAL, g] = above + groups[EFFECT, g]
            effect = mean + math.sqrt(variance) * groups[_STANDARD, g]
            groups[OWN, g], groups[TOTAL, g] = effect, above + effect
            value += 0.5 * (log(variance * inverse) - effect * effect * inverse)
    return value
