"""Fill areas with new households by a Bayesian bootstrap of the surveyed ones.

Donors are chosen from a Polya urn, which has the distribution of Dirichlet weights followed by
multinomial counts, at a cost that does not grow with the number of donors. Each draw has its own
donors, so here the vector dimension is a household's members.
"""

from __future__ import annotations

import numpy as np

from saeglm.kernels.census import (
    ALIKE,
    BETWEEN,
    LARGEST_EXPONENT,
    RESIDUAL,
    WITHIN,
    group_effect,
    unit_moments,
)
from saeglm.kernels.elementary import exp
from saeglm.kernels.jit import inline, kernel
from saeglm.kernels.lanes import WIDTH, load, minimum, spread, store, total, where
from saeglm.kernels.random import mix, normals, uniform, uniforms

_PLACE = np.arange(float(WIDTH))


@kernel
def add_households(
    curve: int,
    fixed: np.ndarray,
    loading: np.ndarray,
    shift: np.ndarray,
    trials: np.ndarray,
    row_trials: np.ndarray,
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
    than any area. A donor's row stands for `trials`, in rows of `row_trials` each.

    `fixed`, `shift`, `new`, both sds and `effects` have a first axis for the predictors. Each of
    those has a row of `work`, and a multinomial's `sums` begin as in `kernels.choices`.
    """
    count, categories = len(shift), len(sums) // 2
    odds = np.ones((categories, WIDTH))
    for j in range(count):
        for area in range(len(key)):
            effect = group_effect(known, new[j], area, sd[j], effects[j], first_draw)
            store(shift, (j, area, 0), load(shift, (j, area, 0)) + effect)
    for lane in range(WIDTH):
        draw = first_draw + lane
        _fill_guide(cumulative_weight, lane, guide)
        for area in range(len(key)):
            stream = mix(key[area], draw)
            for k in range(0, households[area], WIDTH):
                store(work, (0, k), uniforms(mix(stream, 0), k))
                for j in range(count):
                    effect = household_sd[j, draw] * normals(mix(stream, 1 + 2 * j), k)
                    store(work, (1 + j, k), shift[j, area, lane] + effect)
            residual = spread(spreads[RESIDUAL, draw])
            for k in range(households[area]):
                ball = work[0, k] * (concentration[area] + k)
                if ball < k:
                    donor = chosen[int(ball)]
                else:
                    share = uniform(mix(stream, 2), k)
                    donor = _fresh_donor(cumulative_weight, lane, guide, pool, bounds, area, share)
                chosen[k], out = donor, first_row[area] + k * row_step
                mean, variance, stop = spread(0.0), spread(0.0), donor_start[donor + 1]
                for row in range(donor_start[donor], stop, WIDTH):
                    units = where(load(_PLACE, 0) < stop - row, load(trials, row), 0.0)
                    whole = spread(1.0)
                    for j in range(count):
                        eta = spread(work[1 + j, k])
                        for term in range(loading.shape[1]):
                            eta += loading[area, term] * load(fixed, (j, term * WIDTH + lane, row))
                        if categories > 1:
                            store(odds, (1 + j, 0), exp(minimum(eta, LARGEST_EXPONENT)))
                            whole += load(odds, (1 + j, 0))
                        else:
                            value, within, between = unit_moments(curve, eta, spread(0.0), residual)
                            own = between * spreads[BETWEEN, draw] + within * spreads[ALIKE, draw]
                            own = within * spreads[WITHIN, draw] + load(row_trials, row) * own
                            mean, variance = mean + units * value, variance + units * own
                    for j in range(categories if categories > 1 else 0):
                        chance = load(odds, (j, 0)) / whole
                        sums[j, out, lane] += total(units * chance)
                        sums[categories + j, out, lane] += total(units * chance * (1.0 - chance))
                sums[0, out, lane] += total(mean)
                sums[1, out, lane] += total(variance)
                sums[len(sums) - 1, out, lane] += donor_size[donor]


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
