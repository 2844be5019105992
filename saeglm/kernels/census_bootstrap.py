"""Fill areas with new households by a Bayesian bootstrap of the surveyed ones.

Donors are chosen from a Polya urn, which has the distribution of Dirichlet weights followed by
multinomial counts, at a cost that does not grow with the number of donors. Each draw has its own
donors, so here the vector dimension is a household's members.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.census import RESIDUAL, WITHIN, group_effect, unit_moments
from saeglm.kernels.jit import inline, kernel
from saeglm.kernels.lanes import WIDTH, load, spread, store, total, where
from saeglm.kernels.random import mix, normals, uniform, uniforms

_PLACE = np.arange(float(WIDTH))


@kernel
def add_households(
    curve: int,
    fixed: np.ndarray,
    trials: np.ndarray,
    donor_start: np.ndarray,
    donor_size: np.ndarray,
    cumulative_weight: np.ndarray,
    pool: np.ndarray,
    pool_size: np.ndarray,
    households: np.ndarray,
    key: np.ndarray,
    known: np.ndarray,
    new: np.ndarray,
    first_row: np.ndarray,
    row_step: int,
    sd: np.ndarray,
    household_sd: np.ndarray,
    effects: np.ndarray,
    spreads: np.ndarray,
    first_draw: int,
    chosen: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add new households' means, variances and sizes to `sums`, (3, rows, `WIDTH`).

    `fixed` is (`WIDTH`, survey rows + `WIDTH`): the linear predictors without effects, in the draws
    from `first_draw`. Area a takes ``households[a]`` of the donors ``pool[a, 0]:pool[a, 1]``, whose
    effective number is ``pool_size[a]``, and its k-th goes to row ``first_row[a] + k * row_step``.
    `chosen` and the three rows of `work` are workspaces, `WIDTH` longer than any area.
    """
    for area in range(len(key)):
        store(work, (0, 0), group_effect(known, new, area, sd, effects, first_draw))
        for lane in range(WIDTH):
            draw = first_draw + lane
            stream = mix(key[area], draw)
            for k in range(0, households[area], WIDTH):
                store(work, (1, k), uniforms(mix(stream, 0), k))
                store(work, (2, k), work[0, lane] + household_sd[draw] * normals(mix(stream, 1), k))
            residual = spread(spreads[RESIDUAL, draw])
            for k in range(households[area]):
                ball = work[1, k] * (pool_size[area] + k)
                if ball < k:
                    donor = chosen[int(ball)]
                else:
                    share = uniform(mix(stream, 2), k)
                    donor = _weighted_choice(cumulative_weight, pool[area, 0], pool[area, 1], share)
                chosen[k] = donor
                mean, variance, stop = spread(0.0), spread(0.0), donor_start[donor + 1]
                for row in range(donor_start[donor], stop, WIDTH):
                    eta = load(fixed, (lane, row)) + work[2, k]
                    value, within, _ = unit_moments(curve, eta, spread(0.0), residual)
                    units = where(load(_PLACE, 0) < stop - row, load(trials, row), 0.0)
                    mean += units * value
                    variance += units * within
                out = first_row[area] + k * row_step
                sums[0, out, lane] += total(mean)
                sums[1, out, lane] += total(variance) * spreads[WITHIN, draw]
                sums[2, out, lane] += donor_size[donor]


@inline
def _weighted_choice(cumulative: np.ndarray, start: int, stop: int, share: float) -> int:
    """The donor in ``start:stop`` at this share of their weight. `cumulative` begins at zero."""
    target = cumulative[start] + share * (cumulative[stop] - cumulative[start])
    length = stop - start
    while length > 1:
        half = length >> 1
        start += half * (cumulative[start + half] <= target)
        length -= half
    return start
