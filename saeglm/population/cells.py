"""A population's rows as the kernels take them, with nothing yet drawn. Private."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeglm.population.linking import Places, combine, distinct

# The columns of `Domains.figures`: the size (as N counts it) of what is predicted and of what was
# observed; and the number of rows or trials that a census flags as surveyed.
PREDICTED, OBSERVED, FLAGGED = range(3)


class Observed(NamedTuple):
    """Outcomes that count as they are, with their domains, sharers and (n, t) `Layout.traits`."""

    domain: np.ndarray = np.empty(0, dtype=np.uint64)
    y: np.ndarray = np.empty(0)
    members: np.ndarray = np.empty(0)
    traits: np.ndarray = np.empty((0, 0))

    def at(self, identity: np.ndarray) -> Observed:
        """With the domains' identities replaced by their positions in `identity`, and in order."""
        position = pd.Index(identity).get_indexer(pd.Index(self.domain))
        order = position.argsort(kind="stable")
        return Observed(position[order], *(values[order] for values in self[1:]))

    def within(self, block: slice) -> Observed:
        """Those at a run of positions, which are then counted from its start."""
        rows = slice(*self.domain.searchsorted([block.start, block.stop]))
        return Observed(self.domain[rows] - block.start, *(values[rows] for values in self[1:]))


@dataclass(frozen=True, eq=False)
class Domains:
    """K distinct domains.

    Attributes
    ----------
    identity : (K,) uint64
    keys : DataFrame
        Their labels.
    figures : (K, 3) float
    """

    identity: np.ndarray
    keys: pd.DataFrame
    figures: np.ndarray

    @classmethod
    def of_rows(
        cls, identity: np.ndarray, keys: pd.DataFrame, figures: dict[int, np.ndarray]
    ) -> tuple[Domains, np.ndarray]:
        """The domains of some rows, with the sums of their `figures`, and each row's domain."""
        number, first = distinct(identity)
        sums = np.zeros((len(first), 3))
        for column, values in figures.items():
            sums[:, column] = np.bincount(number, values, len(first))
        return cls(identity[first], keys.iloc[first].reset_index(drop=True), sums), number

    def find(self, identity: np.ndarray) -> np.ndarray:
        """The position of each identity among these domains, or -1."""
        return pd.Index(self.identity).get_indexer(pd.Index(identity))

    def joined(self, other: Domains) -> tuple[Domains, np.ndarray]:
        """These domains and then the new ones of `other`; and where those of `other` now stand."""
        position = self.find(other.identity)
        new = np.flatnonzero(position < 0)
        position[new] = len(self.identity) + np.arange(len(new))
        figures = np.concatenate([self.figures, np.zeros((len(new), 3))])
        figures[position] += other.figures
        keys = join_labels([self.keys, other.keys.iloc[new]])
        return Domains(np.append(self.identity, other.identity[new]), keys, figures), position


@dataclass(frozen=True, eq=False)
class Cells:
    """Distinct rows, in R runs that share their groups and domain, in the order of the top groups.

    Attributes
    ----------
    x : (n, p) float
    offset : (n,) float
    multiplier : (n, 3) float
        See `kernels.census.add_rows`.
    run_rows : (R, 2) int
    places : Places
        Those of the runs.
    domain : (R,) int
    """

    x: np.ndarray
    offset: np.ndarray
    multiplier: np.ndarray
    run_rows: np.ndarray
    places: Places
    domain: np.ndarray

    def take(self, runs: np.ndarray) -> Cells:
        """Some of the runs, in rising order."""
        start, stop = self.run_rows[runs].T
        ends = (lengths := stop - start).cumsum()
        rows = np.arange(ends[-1]) + (stop - ends).repeat(lengths)
        return replace(
            self,
            x=self.x[rows],
            offset=self.offset[rows],
            multiplier=self.multiplier[rows],
            run_rows=np.column_stack([ends - lengths, ends]),
            places=self.places.take(runs),
            domain=self.domain[runs],
        )

    def unsorted(self) -> Unsorted:
        """Each row with its own place and domain."""
        run = np.arange(len(self.domain)).repeat(self.run_rows[:, 1] - self.run_rows[:, 0])
        where = self.places.take(run), self.domain[run]
        return Unsorted(self.x, self.offset, self.multiplier.T, *where)

    def one_by_one(self, block: slice) -> tuple[Cells, np.ndarray]:
        """Some rows, each as one unit in a run and a domain of its own; and their true domains."""
        own = np.arange(len(self.x[block]))
        run = self.run_rows[:, 1].searchsorted(block.start + own, "right")
        rows = self.x[block], self.offset[block], np.ones((len(own), 3)), own[:, None] + [0, 1]
        return Cells(*rows, self.places.take(run), own), self.domain[run]


class Unsorted(NamedTuple):
    """Rows as they were read: the arguments of `make_cells`."""

    x: np.ndarray
    offset: np.ndarray
    multiplier: np.ndarray
    places: Places
    domain: np.ndarray

    def take(self, rows: np.ndarray) -> Unsorted:
        """Some of the rows."""
        x, offset, multiplier, places, domain = self
        return Unsorted(x[rows], offset[rows], multiplier[:, rows], places.take(rows), domain[rows])

    def joined(self, other: Unsorted) -> Unsorted:
        """These rows, and then those of `other`."""
        return Unsorted(
            np.vstack([self.x, other.x]),
            np.append(self.offset, other.offset),
            np.hstack([self.multiplier, other.multiplier]),
            self.places.joined(other.places),
            np.append(self.domain, other.domain),
        )


def make_cells(
    x: np.ndarray, offset: np.ndarray, multiplier: np.ndarray, places: Places, domain: np.ndarray
) -> Cells:
    """Sort rows into runs, and merge those that are alike. `multiplier` is (3, rows)."""
    identity, of_run = cell_identity(x, offset, places, domain)
    cell, cell_row = distinct(identity)
    run, run_cell = distinct(of_run[cell_row])

    run_order = np.argsort(places.top[cell_row[run_cell]], kind="stable")
    rank = np.empty_like(run_order)
    rank[run_order] = np.arange(len(run_order))
    order = np.argsort(rank[run], kind="stable")
    lengths = np.bincount(run)[run_order]
    run_row = cell_row[run_cell[run_order]]
    merged = np.column_stack([np.bincount(cell, values, len(cell_row)) for values in multiplier])
    return Cells(
        x=np.ascontiguousarray(x[cell_row[order]]),
        offset=offset[cell_row[order]],
        multiplier=merged[order].astype(float, copy=False),
        run_rows=np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()]),
        places=places.take(run_row),
        domain=domain[run_row],
    )


def cell_identity(
    x: np.ndarray, offset: np.ndarray, places: Places, domain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The identity of each row's cell, and that of its run."""
    run = run_identity(places, domain)
    content = combine(generic(x).view(np.uint64), np.ascontiguousarray(offset).view(np.uint64))
    return combine(run, content), run


def run_identity(places: Places, domain: np.ndarray) -> np.ndarray:
    """What rows share if they have the same groups, slopes and domain."""
    marks = [mark for term in places.terms for mark in term.marks()]
    marks += [] if places.traits is None else list(places.traits.copy().view(np.uint64))
    return reduce(combine, [*marks, domain.astype(np.uint64)])


def generic(x: np.ndarray) -> np.ndarray:
    """One combination of the columns, which tells unlike rows apart."""
    return x @ np.cos(np.arange(1, x.shape[1] + 1))


def multipliers(count: np.ndarray, size: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """(3, rows), for `count` independent rows of `trials` trials, each weighted by `size`."""
    total = count * size * trials
    return np.array([total, total * size, total * size * trials])


def join_labels(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames of codes. Where their types differ, each code stays exactly as it is."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    if len(frames) == 1:
        return frames[0].reset_index(drop=True)
    unlike = [
        name for name in frames[0] if any(f[name].dtype != frames[0][name].dtype for f in frames)
    ]
    frames = [frame.astype(dict.fromkeys(unlike, object)) for frame in frames]
    joined = pd.concat(frames, ignore_index=True)
    for name in unlike:
        if len(set(map(type, joined[name]))) == 1:
            joined[name] = joined[name].infer_objects()
    return joined
