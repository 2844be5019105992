"""What a direct estimate computes, as a function of the weights, and that function's derivative.

Replicate weights need only the first, and linearisation the second. Shapes use n for rows and D
for domains.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saeglm.core.measures import Distribution, Ranking
from saeglm.core.targets import Custom, Measure, Poverty, QuintileShare, Relative


@dataclass(frozen=True, eq=False)
class Outcome:
    """The (n,) outcomes `y` of rows of `members` people each, in `count` domains.

    A row whose `domain` is -1 is in none. It still counts in the population's median, unless its
    outcome is unknown, for which it has no members.
    """

    y: np.ndarray
    members: np.ndarray
    domain: np.ndarray
    count: int

    @cached_property
    def ranking(self) -> Ranking:
        """The outcomes, sorted within the domains."""
        return Ranking(self.y, self.domain, self.count)

    @cached_property
    def overall(self) -> Ranking:
        """The outcomes, sorted as one domain."""
        return Ranking(self.y, np.where(self.members > 0, 0, -1), 1)

    @cached_property
    def _bins(self) -> np.ndarray:
        return self.domain + 1

    def sums(self, values: np.ndarray | None) -> np.ndarray:
        """(D,): the domains' sums of (n,) values, or their numbers of rows."""
        return np.bincount(self._bins, values, self.count + 1)[1:]

    def spread(self, figures: np.ndarray) -> np.ndarray:
        """(n,): the figure of each row's domain, and zero if it has none."""
        return np.append(0, figures)[self._bins]

    def residuals(self, y: np.ndarray, size: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """(n,): `y`, less `size` times the ratio of their totals in the domain."""
        with np.errstate(divide="ignore", invalid="ignore"):
            residual = y - self.spread(self.sums(weight * y) / self.sums(weight * size)) * size
        # Rounding in the ratio must not pass for variation in a constant outcome.
        return np.where(self.spread(self.sums(residual**2) > 1e-28 * self.sums(y**2)), residual, 0)


class Scores(NamedTuple):
    """A statistic's derivatives with respect to the weights.

    A row moves its own domain by `own` (n,). It also moves a figure of the whole population by
    `shared` (n,), and each domain follows that with its `slope` (D,).
    """

    own: np.ndarray
    shared: np.ndarray
    slope: np.ndarray

    def matrices(
        self, weight: np.ndarray, statistic: Statistic
    ) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        """The three, times the weights, in the shapes (n, D), (n, 1) and (1, D)."""
        rows = np.flatnonzero(statistic.domain >= 0)
        entries = (weight * self.own)[rows], (rows, statistic.domain[rows])
        own = sparse.csr_array(entries, shape=(len(weight), statistic.count))
        return own, sparse.csr_array((weight * self.shared)[:, None]), self.slope[None, :]


class Statistic(ABC):
    """A figure for each domain of an `outcome`, NaN where it is undefined.

    One that `is_smooth` has no jumps as the weights change.
    """

    is_smooth, is_total = True, False

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.domain, self.count = outcome, outcome.domain, outcome.count

    @abstractmethod
    def value(self, weight: np.ndarray) -> np.ndarray:
        """(D,): the figures under these weights."""

    def influence(self, weight: np.ndarray) -> np.ndarray:
        """(n,): each row's effect on its own domain; NaN if that is not known."""
        return np.full(len(weight), np.nan)

    def scores(self, weight: np.ndarray) -> Scores:
        """All the derivatives."""
        return Scores(self.influence(weight), np.zeros(len(weight)), np.zeros(self.count))


class Ratio(Statistic):
    """The total of the outcome over that of `size`, by default the number of people."""

    def __init__(self, outcome: Outcome, size: np.ndarray | float = 1.0) -> None:
        super().__init__(outcome)
        self.y, self.size = outcome.members * outcome.y, outcome.members * size

    def value(self, weight: np.ndarray) -> np.ndarray:
        return self.outcome.sums(weight * self.y) / self._divisor(weight)

    def influence(self, weight: np.ndarray) -> np.ndarray:
        inverse = self.outcome.spread(np.nan_to_num(1 / self._divisor(weight)))
        return self.outcome.residuals(self.y, self.size, weight) * inverse

    def _divisor(self, weight: np.ndarray) -> np.ndarray:
        total = self.outcome.sums(weight * self.size)
        return np.where(total == 0, np.nan, total)


class Total(Ratio):
    """The total of the outcome."""

    is_total = True

    def value(self, weight: np.ndarray) -> np.ndarray:
        return self.outcome.sums(weight * self.y)

    def influence(self, weight: np.ndarray) -> np.ndarray:
        return self.y * (self.domain >= 0)


class RelativePoverty(Statistic):
    """A measure of poverty whose line is a `share` of the sample's median."""

    def __init__(self, outcome: Outcome, measure: Poverty, share: float) -> None:
        super().__init__(outcome)
        self.measure, self.share, self.is_smooth = measure, share, False

    def line(self, weight: np.ndarray) -> float:
        """The line under these weights."""
        return self.share * self._overall(weight).quantile(0.5)[0]

    def at(self, line: float) -> Ratio:
        """The measure if this line were known."""
        return Ratio(replace(self.outcome, y=self.measure.score(self.outcome.y, line)))

    def value(self, weight: np.ndarray) -> np.ndarray:
        return self.at(self.line(weight)).value(weight)

    def scores(self, weight: np.ndarray) -> Scores:
        """The densities at the median and at the line come from a normal kernel (Osier, 2009)."""
        y, overall, line = self.outcome.y, self._overall(weight), self.line(weight)
        median, power = line / self.share, self.measure.power
        sd = np.sqrt(max(overall.mean((overall.y - overall.mean(overall.y)) ** 2)[0], 0))
        spread = min((overall.quantile(0.75) - overall.quantile(0.25))[0] / 1.34, sd) or sd or 1.0
        width = 0.9 * spread * (overall.share**2).sum() ** 0.2  # Silverman's rule

        def kernel(distance: np.ndarray) -> np.ndarray:
            return np.exp(-0.5 * (distance / width) ** 2) / (width * np.sqrt(2 * np.pi))

        below = (y <= median) - overall.mean(overall.y <= median)
        density = max(overall.mean(kernel(overall.y - median))[0], kernel(np.array(3 * width)))
        shared = -self.share * self.outcome.members * below / (overall.size * density)
        rise = kernel(y - line)
        if power:
            rise = (y < line) * power * (1 - y / line) ** (power - 1) * y / line**2
        slope = Ratio(replace(self.outcome, y=rise)).value(weight)
        return Scores(self.at(line).influence(weight), shared, np.nan_to_num(slope))

    def _overall(self, weight: np.ndarray) -> Distribution:
        return Distribution(self.outcome.overall, weight * self.outcome.members)


class Ranked(Statistic):
    """A measure of inequality, or a user's own function, which has no known derivative."""

    def __init__(self, outcome: Outcome, measure: Measure) -> None:
        super().__init__(outcome)
        self.measure, self.is_smooth = measure, not isinstance(measure, QuintileShare)

    def value(self, weight: np.ndarray) -> np.ndarray:
        found = Distribution(self.outcome.ranking, weight * self.outcome.members)
        if isinstance(self.measure, Custom):
            return found.apply(self.measure.function)
        return getattr(found, self.measure.label)()[0]

    def influence(self, weight: np.ndarray) -> np.ndarray:
        if isinstance(self.measure, Custom):
            return super().influence(weight)
        found = Distribution(self.outcome.ranking, weight * self.outcome.members)
        in_order = getattr(found, self.measure.label)()[1] / found.size[found.domain]
        influence = np.zeros(len(weight))
        influence[found.ranking.rows] = np.nan_to_num(in_order)
        return influence * self.outcome.members


def statistic_of(measure: Measure, outcome: Outcome, line: np.ndarray | None) -> Statistic:
    """The statistic for any measure but a quantile. `line` is the column that a measure names."""
    if not isinstance(measure, Poverty):
        return Ranked(outcome, measure)
    if isinstance(measure.line, Relative):
        return RelativePoverty(outcome, measure, measure.line.share)
    lines = np.asarray(line if isinstance(measure.line, str) else measure.line, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.where(outcome.domain >= 0, measure.score(outcome.y, lines), 0)
    return Ratio(replace(outcome, y=score))
