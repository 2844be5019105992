"""Quantiles and measures of inequality of a weighted sample, for all its domains at once.

The definitions are Eurostat's. A row's *influence* is the derivative of its domain's figure with
respect to the row's weight (Deville, 1999). Shapes use n for rows and D for domains.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import xlogy

# A cumulative share this close to a level is that level, whatever the rounding in its sum.
_TIE = 1e-10


class Ranking:
    """Outcomes sorted within `count` domains, once for any number of sets of weights.

    Rows whose `domain` is -1 are left out. `rows` are the others, in their sorted order.
    """

    def __init__(self, y: np.ndarray, domain: np.ndarray, count: int) -> None:
        self.rows = np.lexsort((y, domain))[np.count_nonzero(domain < 0) :]
        self.y, self.domain, self.count = y[self.rows], domain[self.rows], count
        self.edges = np.searchsorted(self.domain, np.arange(count + 1))


class Distribution:
    """A `ranking` with (n,) weights. A figure is NaN in a domain where it is undefined.

    The measures of inequality return their (D,) values and the sorted rows' influences, the latter
    multiplied by the domain's total weight.
    """

    def __init__(self, ranking: Ranking, weight: np.ndarray) -> None:
        self.ranking, self.y, self.domain = ranking, ranking.y, ranking.domain
        weight = weight[ranking.rows]
        self.size = np.bincount(self.domain, weight, ranking.count)
        self.share = weight / np.where(self.size > 0, self.size, np.inf)[self.domain]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(D,): the weighted mean of a value for each sorted row."""
        sums = np.bincount(self.domain, self.share * values, len(self.size))
        return np.where(self.size > 0, sums, np.nan)

    def quantile(self, level: float | np.ndarray) -> np.ndarray:
        """The first outcome whose cumulative share reaches `level`; on a tie, halfway onwards."""
        at = 2 * np.arange(len(self.size)) + level
        last = self.ranking.edges[1:] - 1
        first, second = (
            self.y[np.minimum(np.searchsorted(self._ladder, at + slack), last)]
            for slack in (-_TIE, _TIE)
        )
        return np.where((self.size > 0) & ~np.isnan(at), (first + second) / 2, np.nan)

    def gini(self) -> tuple[np.ndarray, np.ndarray]:
        """Half the mean absolute difference between two people, over the mean."""
        ratio = self._over_mean()
        rank = self._running(self.share) - self.share / 2
        held = self.share * np.nan_to_num(ratio)
        lorenz = self._running(held) - held / 2
        gini = 2 * self.mean(ratio * rank) - 1
        influence = 2 * (ratio * rank + 1 - lorenz) - (gini[self.domain] + 1) * (ratio + 1)
        return self._exact(gini, influence)

    def theil(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of ``r * log(r)``, where r is an outcome over the mean."""
        ratio = self._over_mean()
        terms = xlogy(ratio, ratio)
        theil = self.mean(terms)
        return self._exact(theil, terms - ratio * (theil[self.domain] + 1) + 1)

    def quintile_share(self) -> tuple[np.ndarray, np.ndarray]:
        """The total above the 80% quantile, over the total up to the 20% quantile."""
        y, low, high = self.y, self.quantile(0.2)[self.domain], self.quantile(0.8)[self.domain]
        bottom = self.mean(y * (y <= low))
        bottom[~(bottom > 0)] = np.nan
        ratio = self.mean(y * (y > high)) / bottom
        # Each fifth's total also moves with the quantile that bounds it.
        of_top, of_bottom = np.maximum(y - high, 0), np.minimum(y - low, 0)
        influence = (of_top - ratio[self.domain] * of_bottom) / bottom[self.domain]
        return ratio, influence - self.mean(influence)[self.domain]

    def ratio_of_fifths(self) -> np.ndarray:
        """The quintile share with exact fifths, for which the people at a quantile are split."""
        low, high = self.quantile(0.2), self.quantile(0.8)
        top = 0.2 * high + self.mean(np.maximum(self.y - high[self.domain], 0))
        bottom = 0.2 * low + self.mean(np.minimum(self.y - low[self.domain], 0))
        return top / np.where(bottom > 0, bottom, np.nan)

    def apply(self, function: Callable[[np.ndarray, np.ndarray], float]) -> np.ndarray:
        """(D,): a function of each domain's outcomes and weights, without those of zero."""
        found, edges = np.full(len(self.size), np.nan), self.ranking.edges
        for domain in np.flatnonzero(self.size > 0):
            rows = edges[domain] + np.flatnonzero(self.share[edges[domain] : edges[domain + 1]])
            found[domain] = function(self.y[rows], self.share[rows] * self.size[domain])
        return found

    @cached_property
    def _ladder(self) -> np.ndarray:
        """Cumulative shares that rise through all the domains, even with negative weights."""
        return np.maximum.accumulate(self._running(self.share).clip(0, 1) + 2 * self.domain)

    def _running(self, values: np.ndarray) -> np.ndarray:
        """Cumulative sums that start afresh in each domain."""
        sums = np.concatenate([[0], np.cumsum(values)])
        return sums[1:] - sums[self.ranking.edges[:-1]][self.domain]

    def _over_mean(self) -> np.ndarray:
        mean = self.mean(self.y)
        return self.y / np.where(mean > 0, mean, np.nan)[self.domain]

    def _exact(self, index: np.ndarray, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rounding error must not pass for inequality among equal outcomes."""
        varies = self.mean(self.y != self.y[self.ranking.edges[self.domain]]) != 0
        return index * varies + 0.0, influence * varies[self.domain]
