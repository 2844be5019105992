"""Each category's count in each domain, for a categorical outcome. Private.

A family gives the mean and variance of every category's count, and the variance of every tail: a
category and all the later ones. The counts are drawn in turn, each from the people who are left,
with those moments. Shapes use C for categories, K for domains and D for draws.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saeglm.core.families.ordinal import BAND
from saeglm.core.indicators import DomainDraws
from saeglm.engines.records import Draws
from saeglm.population.linking import combine
from saeglm.prediction.aggregation import Aggregator, Block, Population
from saeglm.prediction.choices import choice_simulator
from saeglm.prediction.simulator import Simulator, Sums, check_table_size
from saeglm.prediction.total_noise import draw_totals

_TINY = 1e-300


class Shares(Aggregator):
    """Its draws have the rows of one category after those of another."""

    @property
    def parts(self) -> int:
        return len(self._population.layout.design.problem.family.categories)

    def _sums(self, draws: Draws, key: int, integrate: bool) -> Sums:
        family = self._population.layout.design.problem.family
        return COUNTERS[family.name](self._population, draws, key, integrate)

    def _finish(self, tables: list[np.ndarray], domains: Block) -> list[DomainDraws]:
        mean, variance, tails = np.split(np.array(tables), [self.parts, 2 * self.parts])
        # Approximate sums may miss the size by a little.
        mean = mean.clip(0) * (domains.predicted / mean.clip(0).sum(axis=0).clip(_TINY))
        counts = draw_counts(mean, variance, tails, domains.predicted, domains.keys)
        found, observed = [], domains.people.y.reshape(-1, self.parts).T
        for count, y, *moments in zip(counts, observed, mean, variance, strict=True):
            own: dict[str, Any] = vars(domains) | {"people": domains.people._replace(y=y)}
            found.append(self._indicator.finish(moments, _Drawn(**own, count=count)))
        return found


@dataclass(frozen=True, eq=False)
class _Drawn(Block):
    count: np.ndarray

    def draw(self, mean: np.ndarray, variance: np.ndarray, noise: str | None = None) -> np.ndarray:
        return self.count


def draw_counts(
    mean: np.ndarray, variance: np.ndarray, tails: np.ndarray, size: np.ndarray, keys: np.ndarray
) -> list[np.ndarray]:
    """Counts that add up to `size`. `tails` are those from the third to the last but one, if known.

    A count's mean is linear in the number left, by the slope that the three variances imply.
    """
    expected = mean[::-1].cumsum(axis=0)[::-1]
    if len(tails) < len(mean) - 3:  # With the categories' own excess over a multinomial's.
        plain = mean * (size - mean)
        excess = variance.sum(axis=0) / plain.sum(axis=0).clip(_TINY)
        tails = (excess * expected * (size - expected))[2:-1]
    spread = [0 * mean[0], variance[0], *tails, variance[-1]]
    counts, left = [], np.broadcast_to(size, mean[0].shape)
    for k in range(len(mean) - 1):
        shared = (variance[k] + spread[k] - spread[k + 1]) / 2
        slope = np.divide(shared, spread[k], out=np.zeros_like(shared), where=spread[k] > 0)
        share, gap = mean[k] / expected[k].clip(_TINY), left - expected[k]
        # Where few are left, the line would leave the range.
        bend = (slope - share) * gap
        room = np.minimum(share, 1 - share) * left
        own = (share * left + bend.clip(-room, room)).clip(0, left)
        rest = (variance[k] - slope * shared).clip(1e-9 * variance[k])
        # The variance given the number left goes with that number.
        rest *= left / expected[k].clip(_TINY)
        counts.append(draw_totals("successes", own, rest, left, combine(keys, k)))
        left = left - counts[-1]
    return [*counts, left]


@dataclass(frozen=True, eq=False)
class _Shifted:
    """Draws with other coefficients."""

    coef: np.ndarray
    theta: np.ndarray
    effects: Any


def bands(problem: Any, simulator: Simulator) -> list[Simulator]:
    """For an ordinal outcome: a binomial one's simulator for each category, and then each tail.

    The first is that of not being in the first category.
    """
    draws = simulator.draws
    cuts = problem.family.cuts(problem.split(draws.theta)[1]).T
    intercept = np.linalg.inv(problem.basis)[:, 0]

    def at(level: np.ndarray, **changes: Any) -> Simulator:
        moved = _Shifted(draws.coef - np.outer(level, intercept), draws.theta, draws.effects)
        return replace(simulator, draws=moved, **changes)

    halves = np.diff(cuts, axis=0) / 2
    middle = [
        at(cut + h, curve=BAND, residual=np.exp(h / 2))
        for cut, h in zip(cuts, halves, strict=False)
    ]
    return [at(cuts[0]), *middle, at(cuts[-1]), *map(at, cuts[1:-1])]


def _count_ordered(population: Population, draws: Draws, key: int, integrate: bool) -> Sums:
    problem = population.layout.design.problem
    simulator = Simulator.of(
        problem, problem.family.curve, draws, population.group_sizes, integrate
    )
    count, first = len(problem.family.categories), None
    means: list[np.ndarray] = []
    variances = []
    for each in bands(problem, replace(simulator, key=key)):
        sums = population.sums(replace(each, group_sizes=population.group_sizes))
        first = first or sums
        assert sums.domains is not None
        assert first.domains is not None
        check_table_size(count * len(sums.domains.identity), simulator.count)
        rows = sums.domains.find(first.domains.identity)
        means += [sums.tables[0][rows]] * (len(means) < count)
        variances.append(sums.tables[1][rows])
    assert first is not None
    means[0] = first.predicted - means[0]
    first.tables = [*means, *variances]
    return first


def _count_choices(population: Population, draws: Draws, key: int, integrate: bool) -> Sums:
    problem = population.layout.design.problem
    return population.sums(choice_simulator(problem, draws, population.group_sizes, integrate, key))


# By family: `Sums` whose tables are the C means, the C variances, and those of the tails or none.
COUNTERS: dict[str, Callable[[Population, Draws, int, bool], Sums]] = {
    "ordinal": _count_ordered,
    "multinomial": _count_choices,
}
