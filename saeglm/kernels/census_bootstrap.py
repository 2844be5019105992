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
    loading: np.ndarray,
    shift: np.ndarray,
    trials: np.ndarray,
    donor_start: np.ndarray,
    donor_size: np.ndarray,
    cumulative_weight: np.ndarray,
    pool: np.ndarray,
    bounds: np.ndarray,
    concentration: np.ndarray,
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
    guide: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add new households' means, variances and sizes to `sums`, (3, rows, `WIDTH`).

    `fixed` is (K `WIDTH`, survey rows + `WIDTH`): K terms of the linear predictors, in the draws
    from `first_draw`. Area a weights them by ``loading[a]``, and adds ``shift[a]``, which is
    overwritten. It takes ``households[a]`` donors, as in `areas.donors.Mixture`, and its k-th goes
    to row ``first_row[a] + k * row_step``. `cumulative_weight` is (`WIDTH`, donors + 1), from zero.
    The workspaces are `guide`, as long, and `chosen` and the two rows of `work`, `WIDTH` longer
    than any area.
    """
    for area in range(len(key)):
        effect = group_effect(known, new, area, sd, effects, first_draw)
        store(shift, (area, 0), load(shift, (area, 0)) + effect)
    for lane in range(WIDTH):
        draw = first_draw + lane
        _fill_guide(cumulative_weight, lane, guide)
        for area in range(len(key)):
            stream = mix(key[area], draw)
            for k in range(0, households[area], WIDTH):
                store(work, (0, k), uniforms(mix(stream, 0), k))
                effect = household_sd[draw] * normals(mix(stream, 1), k)
                store(work, (1, k), shift[area, lane] + effect)
            residual = spread(spreads[RESIDUAL, draw])
            for k in range(households[area]):
                ball = work[0, k] * (concentration[area] + k)
                if ball < k:
                    donor = chosen[int(ball)]
                else:
                    share = uniform(mix(stream, 2), k)
                    donor = _fresh_donor(cumulative_weight, lane, guide, pool, bounds, area, share)
                chosen[k] = donor
                mean, variance, stop = spread(0.0), spread(0.0), donor_start[donor + 1]
                for row in range(donor_start[donor], stop, WIDTH):
                    eta = spread(work[1, k])
                    for term in range(loading.shape[1]):
                        eta += loading[area, term] * load(fixed, (term * WIDTH + lane, row))
                    value, within, _ = unit_moments(curve, eta, spread(0.0), residual)
                    units = where(load(_PLACE, 0) < stop - row, load(trials, row), 0.0)
                    mean += units * value
                    variance += units * within
                out = first_row[area] + k * row_step
                sums[0, out, lane] += total(mean)
                sums[1, out, lane] += total(variance) * spreads[WITHIN, draw]
                sums[2, out, lane] += donor_size[donor]


@inline
def _fill_guide(cumulative: np.ndarray, lane: int, guide: np.ndarray) -> None:
    """The donor at each of evenly spaced shares of the weight, from which a search is short."""
    count, donor = len(guide) - 1, 0
    step = cumulative[lane, count] / count
    for place in range(count + 1):
        while donor < count - 1 and cumulative[lane, donor + 1] <= place * step:
            donor += 1
        guide[place] = donor


@inline
def _fresh_donor(
    cumulative: np.ndarray,
    lane: int,
    guide: np.ndarray,
    pool: np.ndarray,
    bounds: np.ndarray,
    area: int,
    share: float,
) -> int:
    """The donor at this share of an area's mixture."""
    source = 0
    for inner in range(1, pool.shape[1]):
        source += share >= bounds[area, inner]
    low, start, stop = bounds[area, source], pool[area, source, 0], pool[area, source, 1]
    share = (share - low) / (bounds[area, source + 1] - low)
    target = cumulative[lane, start] + share * (cumulative[lane, stop] - cumulative[lane, start])
    count = len(guide) - 1
    donor = min(max(guide[int(target / cumulative[lane, count] * count)], start), stop - 1)
    while donor < stop - 1 and cumulative[lane, donor + 1] <= target:
        donor += 1
    return donor
