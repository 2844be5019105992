"""A population's rows in narrow bins of the linear predictor, with nothing yet drawn. Private.

People who share their groups and domain, and nearly share a predictor, have nearly one
distribution of outcomes in every draw. A bin keeps their mean covariates and the variance of their
predictors. It holds only sums, so the bins of different chunks or workers merge by adding.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse

from saeglm.population.cells import Unsorted, run_identity
from saeglm.population.linking import Places, combine, distinct

# The columns of `Bins.sums`: people; each row's people squared; and over people, the predictor's
# expected square, its offset and each covariate.
PEOPLE, SQUARES, _SECOND, _X = range(4)

# In residual standard deviations: a bin's width, and the error of a row's predictor beyond which
# it is merged only with rows that are the same.
_WIDTH, _LARGEST_ERROR = 0.5, 0.3
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Bins:
    """n bins, in R runs that share their groups, domain and poverty lines.

    Attributes
    ----------
    places : Places
        Those of the runs. Their traits are the lines.
    identity, domain : (R,) uint64
    run : (n,) int
    level : (n,) uint64
        Tells the bins of a run apart, with `size`.
    size : (n,) float
        The people in each of its rows, or zero if rows of any size were merged.
    sums : (n, p + 4) float
    """

    places: Places
    identity: np.ndarray
    domain: np.ndarray
    run: np.ndarray
    level: np.ndarray
    size: np.ndarray
    sums: np.ndarray

    @property
    def x(self) -> np.ndarray:
        """(n, p + 1): the mean offset, and then the mean covariates."""
        return self.sums[:, _X:] / self.sums[:, [PEOPLE]]

    def merged(self) -> Bins:
        """Each bin once, in an order of domains, runs and bins that is free of the rows' order."""
        number, first = distinct(self.identity)
        order = np.lexsort((self.identity[first], self.domain[first]))
        first, run = first[order], order.argsort()[number][self.run]
        key = _keys(self.identity[self.run], self.level, self.size)
        number, rows = distinct(key)
        order = np.lexsort((key[rows], run[rows]))
        rows, sums = rows[order], (_adder(number, np.ones(len(key))) @ self.sums)[order]
        runs = self.places.take(first), self.identity[first], self.domain[first]
        return Bins(*runs, run[rows], self.level[rows], self.size[rows], sums)

    def of_runs(self, start: int, stop: int) -> Bins:
        """A stretch of the runs, once `merged`."""
        runs, rows = slice(start, stop), slice(*self.run.searchsorted([start, stop]))
        own = self.run[rows] - start, self.level[rows], self.size[rows], self.sums[rows]
        return Bins(self.places.take(runs), self.identity[runs], self.domain[runs], *own)


@dataclass(frozen=True, eq=False)
class Binning:
    """How rows are put in bins.

    Attributes
    ----------
    coef : (p,) float
        The coefficients' mean.
    root : (q, p) float
        A root of their covariance.
    centre : (p + 1,) float
        The survey's mean offset and covariates.
    sd : float
        The residual one.
    lines : int
        How many of the rows' traits are lines. One more is their size.
    """

    coef: np.ndarray
    root: np.ndarray
    centre: np.ndarray
    sd: float
    lines: int

    def bins(self, rows: Unsorted, domains: np.ndarray) -> Bins:
        """The bins of some rows, whose domains have these identities."""
        x, offset, (people, squares, _), places, domain = rows
        traits = np.empty((0, len(x))) if places.traits is None else places.traits
        size = traits[self.lines] if len(traits) > self.lines else np.zeros(len(x))
        places = replace(places, traits=traits[: self.lines])
        identity = run_identity(places, domains[domain])

        eta, error = self._predictors(x, offset)
        level = np.floor(eta / (_WIDTH * self.sd))
        alone = error > (_LARGEST_ERROR * self.sd) ** 2
        level[alone] = np.rint((eta[alone] + np.sqrt(error[alone])) * 2**20 / self.sd) + 0.5
        level = (level + 0.0).view(np.uint64)
        number, first = distinct(_keys(identity, level, size))
        terms = people, squares, people * (eta**2 + error), people * offset
        sums = np.column_stack([np.bincount(number, term) for term in terms])
        sums = np.hstack([sums, _adder(number, people) @ x])
        runs = places.take(first), identity[first], domains[domain[first]]
        return Bins(*runs, np.arange(len(first)), level[first], size[first], sums).merged()

    def variance(self, bins: Bins) -> np.ndarray:
        """(n,): that of the predictor within each bin, on average over the draws."""
        eta, error = self._predictors(bins.x[:, 1:], bins.x[:, 0])
        return (bins.sums[:, _SECOND] / bins.sums[:, PEOPLE] - eta**2 - error).clip(0)

    def _predictors(self, x: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance over the draws of each row's distance from the centre."""
        eta, error = np.empty((2, len(x)))
        for first in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            own = (x[rows] - self.centre[1:]).T
            eta[rows], error[rows] = self.coef @ own, np.square(self.root @ own).sum(axis=0)
        return eta + (offset - self.centre[0]), error


class Gathered:
    """The bins of a population, as it is read."""

    def __init__(self) -> None:
        self.parts: list[Bins] = []
        self._room = 0

    @property
    def nbytes(self) -> int:
        """Roughly, their memory."""
        return sum(part.sums.nbytes for part in self.parts)

    def add(self, parts: Iterable[Bins]) -> None:
        """Take in more bins. They are merged whenever they have doubled."""
        self.parts += parts
        if self.nbytes > self._room:
            self.parts = self.merged()
            self._room = 2 * self.nbytes

    def merged(self) -> list[Bins]:
        """One `Bins` for each depth to which the rows' groups are identified."""
        depths = sorted({len(part.places.group) for part in self.parts})
        return [_stacked([p for p in self.parts if len(p.places.group) == d]) for d in depths]


def _stacked(parts: Sequence[Bins]) -> Bins:
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(len(part.identity) for part in parts)])
    runs = [part.run + start for part, start in zip(parts, starts, strict=False)]
    names = "identity", "domain", "level", "size", "sums"
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    places = reduce(Places.joined, (part.places for part in parts))
    return Bins(places=places, run=np.concatenate(runs), **arrays).merged()


def _keys(run: np.ndarray, level: np.ndarray, size: np.ndarray) -> np.ndarray:
    return combine(combine(run, level), size.view(np.uint64))


def _adder(number: np.ndarray, weight: np.ndarray) -> sparse.csc_array:
    """The matrix that adds up the weighted rows with each `number`."""
    return sparse.csc_array((weight, number, np.arange(len(number) + 1)))
