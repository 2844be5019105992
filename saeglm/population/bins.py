"""A population's rows in narrow bins of the linear predictor, with nothing yet drawn. Private.

People who share their groups and domain, and nearly share a predictor, have nearly one
distribution of outcomes in every draw. A bin keeps their mean covariates and the variance of their
predictors. It holds only sums, so the bins of different chunks or workers merge by adding.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from saeglm.population.cells import Cells, cell_identity
from saeglm.population.linking import Places, combine, distinct

# The columns of `Bins.sums`: people; each row's people squared; and over people, the predictor's
# expected square, then each covariate and the offset.
PEOPLE, SQUARES, _SECOND, _X = range(4)

# In residual standard deviations: a bin's width, and the error of a row's predictor beyond which
# it is merged only with rows that are the same.
_WIDTH, _LARGEST_ERROR = 0.5, 0.3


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
        """(n, p + 1): the mean covariates, and then the offset."""
        return self.sums[:, _X:] / self.sums[:, [PEOPLE]]

    def merged(self) -> Bins:
        """Each bin once, in an order of domains, runs and bins that is free of the rows' order."""
        number, first = distinct(self.identity)
        order = np.lexsort((self.identity[first], self.domain[first]))
        first, run = first[order], order.argsort()[number][self.run]
        key = combine(combine(self.identity[self.run], self.level), self.size.view(np.uint64))
        number, rows = distinct(key)
        order = np.lexsort((key[rows], run[rows]))
        adder = sparse.csc_array((np.ones(len(key)), number, np.arange(len(key) + 1)))
        rows, sums = rows[order], (adder @ self.sums)[order]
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
    coef : (p + 1,) float
        The coefficients' mean, and then 1 for the offset.
    root : (p + 1, q) float
        A root of their covariance.
    centre : (p + 1,) float
        The survey's mean covariates and offset.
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

    def bins(self, cells: Cells, domains: np.ndarray) -> Bins:
        """The bins of `cells`, whose domains have these identities."""
        places, domain = cells.places, domains[cells.domain]
        traits = np.empty((0, len(domain))) if places.traits is None else places.traits
        places = replace(places, traits=traits[: self.lines])
        identity = cell_identity(np.empty((len(domain), 0)), np.zeros(len(domain)), places, domain)
        run = np.arange(len(domain)).repeat(cells.run_rows[:, 1] - cells.run_rows[:, 0])
        size = traits[self.lines, run] if len(traits) > self.lines else np.zeros(len(run))

        x = np.column_stack([cells.x, cells.offset])
        eta, error = self._predictors(x)
        level = np.floor(eta / (_WIDTH * self.sd))
        alone = error > (_LARGEST_ERROR * self.sd) ** 2
        level[alone] = np.rint((eta[alone] + np.sqrt(error[alone])) * 2**20 / self.sd) + 0.5
        people = cells.multiplier[:, :1]
        sums = np.hstack([cells.multiplier[:, :2], people * (eta**2 + error)[:, None], people * x])
        level = (level + 0.0).view(np.uint64)
        return Bins(places, identity[1], domain, run, level, size, sums).merged()

    def variance(self, bins: Bins) -> np.ndarray:
        """(n,): that of the predictor within each bin, on average over the draws."""
        eta, error = self._predictors(bins.x)
        return (bins.sums[:, _SECOND] / bins.sums[:, PEOPLE] - eta**2 - error).clip(0)

    def _predictors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance over the draws of each row's distance from the centre."""
        x = x - self.centre
        errors = x @ self.root
        return x @ self.coef, np.einsum("ij,ij->i", errors, errors)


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
    parts = [
        replace(part, run=part.run + start, sums=part.sums.T)
        for part, start in zip(parts, starts, strict=False)
    ]
    whole = _joined(parts)
    return replace(whole, sums=whole.sums.T).merged()


def _joined(values: Sequence[Any]) -> Any:
    """Like objects as one, whose arrays are joined along their last axis."""
    first = values[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(values, axis=-1)
    if isinstance(first, Bins | Places):
        names = [each.name for each in fields(first)]
        return type(first)(**{k: _joined([getattr(each, k) for each in values]) for k in names})
    if isinstance(first, Mapping):
        return {name: _joined([each[name] for each in values]) for name in first}
    return tuple(map(_joined, zip(*values, strict=True))) if isinstance(first, tuple) else first
