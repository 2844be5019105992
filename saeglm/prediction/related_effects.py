"""The effects that are no normal intercepts: slopes, Student's t, times beyond a series. Private.

The census kernels add a new group's intercept themselves. These are worked out beforehand, from
noise that is keyed by the groups' identities, and so is the same in every chunk.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from saeglm.core.terms.base import Term
from saeglm.core.terms.slopes import Slopes
from saeglm.core.terms.student import Student
from saeglm.core.terms.temporal import Temporal
from saeglm.kernels.threads import row_blocks
from saeglm.population.linking import Places, combine, distinct
from saeglm.population.reach import structure_of

# From an array of groups, or of identities, to one more axis for the D draws.
Source = Callable[[np.ndarray], np.ndarray]
# A new group's t effect stops at this many scales, or at the survey's farthest if that is beyond.
_FARTHEST = 5.0


class Part(NamedTuple):
    """Each of `rows` gains its `factor` times the row `place` of the (m, D) `table`."""

    rows: np.ndarray
    table: np.ndarray
    place: np.ndarray
    factor: np.ndarray | float = 1.0


class Related(Protocol):
    """What a term adds to the effects of each row's known groups, bar new lower groups."""

    def parts(self, places: Places, effects: Source, noise: Source) -> Iterator[Part]:
        """The additions, from known groups' `effects` and from standard normal `noise`."""

    def variance(self, places: Places) -> np.ndarray:
        """(n, D): their variance over the noise, for rows whose top group is not known."""


def related_of(term: Term, theta: np.ndarray, effects: Source, integrate: bool) -> Related | None:
    """That of a term with the (D, k) parameters `theta`, or None if it adds nothing."""
    structure = structure_of(term)
    if isinstance(structure, Student):
        limit, top = _FARTHEST * theta[:, 0], np.arange(term.groupings[0].size)
        for block in row_blocks((len(top), len(theta))):
            limit = np.maximum(limit, np.abs(effects(top[block])).max(axis=0))
        return _Tails(theta[:, 0], structure.freedom(theta), limit, integrate)
    if isinstance(structure, Slopes):
        firsts = [grouping.first for grouping in term.groupings if grouping.covariate]
        return _Slopes(firsts, structure.root(theta))
    return _Series(structure, theta) if isinstance(structure, Temporal) else None


def known_part(groups: np.ndarray, effects: Source) -> Iterator[Part]:
    """The effects of each row's group, where that is not -1."""
    if len(rows := np.flatnonzero(groups >= 0)):
        wanted, place = np.unique(groups[rows], return_inverse=True)
        yield Part(rows, effects(wanted), place)


@dataclass(frozen=True, eq=False)
class _Slopes:
    """`firsts` has the first group of each slope, and `root` is `Slopes.root`."""

    firsts: list[int]
    root: np.ndarray

    def parts(self, places: Places, effects: Source, noise: Source) -> Iterator[Part]:
        top, factors = places.top, _with_intercept(places)
        for first, values in zip(self.firsts, factors[1:], strict=True):
            for part in known_part(np.where(top < 0, -1, first + top), effects):
                yield part._replace(factor=values[part.rows])
        if len(places.group) and len(new := np.flatnonzero(top < 0)):
            place, one = distinct(places.identity[0, new])
            scores = noise(combine(places.identity[0, new[one], None], np.arange(len(factors))))
            for table, values in zip(
                np.einsum("dij,mjd->imd", self.root, scores), factors, strict=True
            ):
                yield Part(new, table, place, values[new])

    def variance(self, places: Places) -> np.ndarray:
        factors = _with_intercept(places).T
        return np.asarray(sum((factors @ column) ** 2 for column in self.root.T))


@dataclass(frozen=True, eq=False)
class _Tails:
    """Without a `limit`, a new group would have no finite mean under a log link."""

    scale: np.ndarray
    df: np.ndarray
    limit: np.ndarray
    integrate: bool

    def parts(self, places: Places, effects: Source, noise: Source) -> Iterator[Part]:
        if not len(new := np.flatnonzero(places.top < 0)):
            return
        place, one = distinct(places.identity[0, new])
        if self.integrate:  # Only the mean over the draws is wanted, so they share out a lattice.
            lattice = (np.arange(len(self.df)) + 0.5) * [[1 / len(self.df)], [(5**0.5 - 1) / 2]] % 1
            scores, place = ndtri(lattice)[None], 0 * place
        else:
            scores = noise(combine(places.identity[0, new[one], None], np.arange(2)))
        squares = (scores**2).sum(axis=1)  # Bailey's (1994) polar method
        t = scores[:, 0] * np.sqrt(self.df * np.expm1(squares / self.df) / squares)
        yield Part(new, (self.scale * t).clip(-self.limit, self.limit), place)

    def variance(self, places: Places) -> np.ndarray:
        return np.zeros((len(places.top), len(self.df)))


@dataclass(frozen=True, eq=False)
class _Series:
    structure: Temporal
    theta: np.ndarray

    def parts(self, places: Places, effects: Source, noise: Source) -> Iterator[Part]:
        if not len(rows := np.flatnonzero(places.top < 0)):
            return
        assert places.series is not None
        (number, identity, step), times = places.series[:, rows], self.structure.times
        (series, first), steps = distinct(identity), self._steps(step)
        table, is_inside = np.empty((len(rows), len(self.theta))), (steps >= 0) & (steps < times)
        for block in row_blocks((len(first), len(steps) * len(self.theta))):
            own, keys = number[first[block]], identity[first[block], None].astype(np.uint64)
            path = np.empty((len(own), len(steps), len(self.theta)))
            needs_noise = (own < 0)[:, None] | ~is_inside
            path[needs_noise] = noise(combine(keys, steps)[needs_noise])
            if not needs_noise.all():
                path[~needs_noise] = effects((own[:, None] * times + steps)[~needs_noise])
            self._complete(path, -steps[0], own < 0)
            here = (series >= block.start) & (series < block.start + len(own))
            table[here] = path[series[here] - block.start, step[here] - steps[0]]
        yield Part(rows, table, np.arange(len(rows)))

    def variance(self, places: Places) -> np.ndarray:
        assert places.series is not None
        number, _, step = places.series
        steps, is_new = self._steps(step), number < 0
        # A path is linear in its noise, so add up its squared responses to each unit of that.
        total, units = np.zeros((2, len(steps), len(self.theta))), np.eye(len(steps))[..., None]
        is_outside = (steps < 0) | (steps >= self.structure.times)
        for kind in np.unique(is_new):
            moved = units[is_outside | kind]
            for block in row_blocks((len(moved), total[0].size)):
                path = moved[block].repeat(len(self.theta), axis=2)
                self._complete(path, -steps[0], np.full(len(path), kind))
                total[int(kind)] += (path**2).sum(axis=0)
        return total[is_new.astype(int), step - steps[0]]

    def _steps(self, wanted: np.ndarray) -> np.ndarray:
        return np.arange(min(wanted.min(), 0), max(wanted.max() + 1, self.structure.times))

    def _complete(self, path: np.ndarray, start: int, is_new: np.ndarray) -> None:
        """Turn the noise in (series, steps, D) into effects. The known times begin at `start`."""
        structure, stop = self.structure, start + self.structure.times
        inside = path[:, start:stop]
        if is_new.any():
            inside[is_new] = structure.new_series(self.theta, inside[is_new])
        for beyond, backwards in (path[:, stop:], False), (path[:, :start][:, ::-1], True):
            beyond[:] = structure.extend(self.theta, inside, beyond, backwards)


def _with_intercept(places: Places) -> np.ndarray:
    assert places.slopes is not None
    return np.insert(places.slopes, 0, 1.0, axis=0)
