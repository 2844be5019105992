"""Means and poverty measures: sums over people of a smooth function of the predictor. Private.

No outcome is simulated, so the cost is that of the bins and not of the people.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saeglm.errors import InputError
from saeglm.kernels import outcomes
from saeglm.kernels.outcomes import MOST_SCORES, Block
from saeglm.kernels.threads import run_tasks
from saeglm.population.bins import PEOPLE, Bins
from saeglm.population.cells import Observed
from saeglm.prediction.outcomes.blocks import BLOCK_CELLS, Drawn

_DRAWS_AT_ONCE, _BLOCKS_AT_ONCE = 16, 16
_MOST_SEARCHES, _CUTS = 40, 16


class Score(NamedTuple):
    """A poverty measure's power, or `outcomes.MEAN`; and its line.

    The line is a row of the population's traits, or else (D,) values. `cut` is those on the
    model's scale, if it is known.
    """

    power: int
    line: int | np.ndarray
    cut: np.ndarray | None = None


def expectations(
    drawn: Drawn, parts: Sequence[Bins], scores: Sequence[Score], domains: np.ndarray | None
) -> np.ndarray:
    """(2, Q, K, D): the mean and variance of each score's total, in the `domains` or in all."""
    count = drawn.simulator.count
    sums = np.zeros((2, len(scores), 1 if domains is None else len(domains), count))
    step = max(1, BLOCK_CELLS // count)
    sorter = np.zeros(1, int) if domains is None else domains.argsort()
    blocks = [(part, at) for part in parts for at in range(0, len(part.domain), step)]

    def work(task: tuple[Bins, int]) -> tuple[np.ndarray, np.ndarray]:
        bins = task[0].of_runs(task[1], task[1] + step)
        at = (
            0 * bins.domain if domains is None else domains.searchsorted(bins.domain, sorter=sorter)
        )
        rows, domain = np.unique(sorter[at], return_inverse=True)
        return rows, _block_sums(drawn, bins, scores, domain)

    # Blocks may share a domain, so they are added in order, and a few at a time.
    for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
        for rows, own in run_tasks(work, blocks[first : first + _BLOCKS_AT_ONCE]):
            sums[:, :, rows] += own
    return sums


def _block_sums(
    drawn: Drawn, bins: Bins, scores: Sequence[Score], domain: np.ndarray
) -> np.ndarray:
    block, count, sums = drawn.block([bins]), drawn.simulator.count, []
    # Bins that have one sd and one set of lines share their nodes, so they are taken together.
    assert bins.places.traits is not None
    keys = np.vstack([domain, bins.places.traits, block.sd.sum(axis=1)])[:, bins.run]
    order = np.lexsort(keys)
    changes = np.diff(keys[:, order], prepend=np.nan) != 0
    starts, run = np.flatnonzero(changes.any(axis=0)), bins.run[order]
    ends, is_new = np.append(starts[1:], len(run)), changes[1:, starts].any(axis=0)
    stretches = np.column_stack([starts, ends, domain[run[starts]], is_new])
    block = Block._make([*(values[order] for values in block[:4]), *block[4:]])
    for start in range(0, len(scores), MOST_SCORES):
        some = scores[start : start + MOST_SCORES]
        line, power = _lines(drawn, bins, some), np.array([score.power for score in some])
        inputs = block, drawn.back, run, stretches, power, line
        sums.append(np.zeros((2, len(some), domain.max() + 1, count)))
        for first in range(0, count, _DRAWS_AT_ONCE):
            eta = block.coef[first : first + _DRAWS_AT_ONCE] @ block.x.T
            outcomes.add_expectations(*inputs, first, eta, sums[-1])
    return np.concatenate(sums, axis=1)


def _lines(
    drawn: Drawn, bins: Bins, scores: Sequence[Score]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel's `line`."""
    lines: list[np.ndarray] = []
    which, cuts = np.zeros((len(bins.domain), len(scores)), np.int64), []
    for at, (power, line, cut) in enumerate(scores):
        if isinstance(line, int):
            assert bins.places.traits is not None
            values, which[:, at] = np.unique(bins.places.traits[line], return_inverse=True)
            line = values[:, None].repeat(drawn.simulator.count, axis=1)
        which[:, at] += sum(map(len, lines))
        lines.append(np.atleast_2d(line))
        cuts.append(line if power else drawn.way.forward(line) if cut is None else cut)
    return which, np.vstack(lines), np.vstack(cuts)


def medians(drawn: Drawn, parts: Sequence[Bins], seen: Observed) -> np.ndarray:
    """(D,): where each draw's expected distribution of the whole population reaches a half."""
    order, count = seen.y.argsort(), drawn.simulator.count
    y, below = seen.y[order], np.append(0, seen.members[order].cumsum())
    size = below[-1] + sum(part.sums[:, PEOPLE].sum() for part in parts)
    # What is predicted is smooth enough to interpolate. What was observed has steps.
    enough = drawn.back.sd * (1e-9 + 0.04 * (1 - below[-1] / size))
    centre, reach = np.full(count, drawn.back.centre), np.full(count, 2 * drawn.back.sd)
    for _ in range(_MOST_SEARCHES):
        cuts, step = centre + np.linspace(-1, 1, _CUTS)[:, None] * reach, 2 * reach / (_CUTS - 1)
        scores = [Score(0, cut, cut) for cut in cuts]
        excess = expectations(drawn, parts, scores, None)[0, :, 0] - size / 2
        excess += below[y.searchsorted(drawn.way.back(cuts))]
        short = (excess < 0).sum(axis=0)
        inside, left = (short > 0) & (short < _CUTS), (short - 1).clip(0, _CUTS - 2)
        low, high = (excess[left + side, np.arange(count)] for side in (0, 1))
        root = cuts[left, np.arange(count)] - step * low / np.where(inside, high - low, 1)
        centre, reach = np.where(inside, root, centre), np.where(inside, step, 4 * reach)
        if inside.all() and step.max() <= enough:
            break
    if (found := drawn.way.back(centre)).min() <= 0:
        raise InputError(
            f"A Relative line needs a positive median, and the population's may be "
            f"{found.min():g}. Give the line as a number."
        )
    return found
