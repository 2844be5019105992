"""Encodes the chunks of a census and adds them up, here or on a Dask cluster. Private."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd

from saeglm.errors import require
from saeglm.kernels.threads import beside
from saeglm.population.cells import FLAGGED, PREDICTED, Cells, Domains, Unsorted, multipliers
from saeglm.population.hidden import HiddenGroups
from saeglm.population.linking import Layout
from saeglm.population.matching import Matcher
from saeglm.population.reconcile import Tally
from saeglm.population.sources import chunk_rows, read_amounts, resized
from saeglm.prediction.nodes import Grid
from saeglm.tables.keys import run_starts
from saeglm.tables.levels import read_truths

_PARTS_PER_MERGE = 4
_NOT_FLAGS = "must flag the surveyed rows as true or false, or 1 or 0, but it has"

Piece = tuple[Domains, Unsorted | Cells | None]


class Job(Protocol):
    """What a pass adds up: a `Simulator` gives `Sums`, and a `Grid` gives `Nodes`."""

    def start(self) -> Any:
        """An empty total. It has `domains`, and can `add` another total."""

    def gather(self, total: Any, domains: Domains, rows: Any) -> None:
        """Add one piece to it."""


@dataclass(frozen=True, eq=False)
class Among:
    """A `job` on the domains with these identities alone, whose figures were counted before."""

    job: Job
    identity: np.ndarray

    def start(self) -> Any:
        return self.job.start()

    def gather(self, total: Any, domains: Domains, rows: Unsorted | None) -> None:
        if rows is not None and (is_wanted := np.isin(domains.identity, self.identity)).any():
            if not is_wanted.all():
                rows = rows.take(np.flatnonzero(is_wanted[rows.domain]))
                rows = rows._replace(domain=(is_wanted.cumsum() - 1)[rows.domain])
            parts = domains.identity, domains.keys, 0 * domains.figures
            self.job.gather(total, Domains(*(part[is_wanted] for part in parts)), rows)


@dataclass(frozen=True, eq=False)
class Reader:
    """Encodes chunks of a census. Unlike the census, it is small enough to send to a worker.

    Attributes
    ----------
    sampled, count, size, groups
        As in `Census`.
    hidden : HiddenGroups or None
        With `groups`, the groups that it counts.
    is_summed : bool
        Whether a row's trials or exposure are those of many people.
    only_counts : bool
        Whether this pass is only to learn the census's size.
    """

    layout: Layout
    columns: list[str]
    sampled: str | None
    count: str | None
    size: str | None
    groups: Any
    hidden: HiddenGroups | None
    is_summed: bool = False
    only_counts: bool = False

    def read(self, frame: pd.DataFrame, matcher: Matcher) -> tuple[Iterator[Piece], Tally]:
        """One chunk's domains and cells, and its tally."""
        layout, design = self.layout, self.layout.design
        # A household's rows mostly stand together, and then its codes are looked at only once.
        coded = list(dict.fromkeys([*layout.columns, *layout.keys, *filter(None, [self.sampled])]))
        starts = run_starts(frame, coded)
        heads, run = frame[coded].iloc[starts], np.arange(len(starts))
        run = run.repeat(np.diff(starts, append=len(frame)))
        places = matcher.locate(heads)
        identity = layout.domains(places, heads)
        count, size = (read_amounts(frame, c, layout.area_columns) for c in (self.count, self.size))
        trials = design.read_trials(frame)
        flag = None if self.sampled is None else read_truths(frame[self.sampled], _NOT_FLAGS)
        units = count * trials
        active = units * size > 0 if flag is None else (units * size > 0) & ~flag

        rows = slice(None) if active.all() else np.flatnonzero(active)
        encoded = design.encode(frame.iloc[rows])
        amount = units * size * active
        if encoded.exposure is not None:
            amount[rows] *= encoded.exposure
        figures = {PREDICTED: amount} | ({} if flag is None else {FLAGGED: units * flag})
        figures = {column: np.add.reduceat(values, starts) for column, values in figures.items()}
        domains, domain = Domains.of_rows(identity, heads[list(layout.keys)], figures)
        bulk = np.zeros(len(frame))
        bulk[rows] = layout.bulk_of(trials[rows], encoded.offset)
        tally = Tally.of_rows(
            layout, heads, places, identity, starts, flag, count, size, trials, bulk
        )

        multiplier = multipliers(count[rows], size[rows], trials[rows])
        if self.is_summed:
            multiplier[2] /= bulk[rows]
        places = layout.with_slopes(places.take(run[rows]), encoded.slopes)
        if layout.traits:
            places = replace(places, traits=layout.read_traits(frame.iloc[rows]))
        parts = encoded.x, encoded.offset, multiplier, places, domain[run[rows]]
        if self.hidden is None:
            return _pieces(domains, [Unsorted(*parts)]), tally
        numbers = self.hidden.read_numbers(self.groups, frame.iloc[rows], places)
        if self.only_counts:
            return _pieces(domains, []), tally.with_numbers(places.identity[-1], numbers)
        return _pieces(domains, self.hidden.split(*parts, numbers) if len(numbers) else []), tally


def _pieces(domains: Domains, cells: Iterable[Unsorted | Cells]) -> Iterator[Piece]:
    """The domains' figures go with the first piece alone."""
    cells = iter(cells)
    yield domains, next(cells, None)
    for part in cells:
        yield replace(domains, figures=0 * domains.figures), part


def add_pieces(total: Any, pieces: Iterable[Piece], job: Job) -> None:
    """Add the pieces to `total`."""
    for piece in pieces:
        job.gather(total, *piece)


def scan(
    total: Any,
    chunks: Iterable[pd.DataFrame],
    reader: Reader,
    job: Job,
    matcher: Matcher,
    keep: Callable[[Iterator[Piece]], Iterator[Piece]] = iter,
) -> Tally | None:
    """Add some chunks, whose pieces pass through `keep`, to `total`. Returns their tally."""
    tally, pieces = None, iter(list[Piece]())
    for chunk in chunks:
        with beside(partial(add_pieces, total, keep(pieces), job)) as finish:
            pieces, part = reader.read(chunk, matcher)
            tally = part if tally is None else tally.joined(part, reader.layout)
            finish()
        if not isinstance(job, Grid):  # Only that is brief enough to run beside the next reading.
            add_pieces(total, keep(pieces), job)
    add_pieces(total, keep(pieces), job)
    return tally


def on_cluster(total: Any, data: Any, reader: Reader, job: Job) -> Tally | None:
    """As `scan`. Partitions give totals, which are merged in a tree. A lost task is run again."""
    dask = require("dask", "dask", "A Dask DataFrame")
    shared = dask.delayed((reader, job), traverse=False)
    # Dask fuses a mapped function with the reading of its partition, so no row has to travel.
    mapped = data[reader.columns].map_partitions(
        _partition, shared, meta=("sums", object), enforce_metadata=False, transform_divisions=False
    )
    parts = mapped.to_delayed()
    while len(parts) > 1:
        starts = range(0, len(parts), _PARTS_PER_MERGE)
        parts = [dask.delayed(_merged)(parts[i : i + _PARTS_PER_MERGE], shared) for i in starts]
    whole, tally = parts[0].compute()
    total.add(whole)
    return tally


def _partition(frame: pd.DataFrame, shared: tuple[Reader, Job]) -> tuple[Any, Tally | None]:
    reader, job = shared
    total, design = job.start(), reader.layout.design
    chunks = resized([frame], reader.columns, chunk_rows(len(design.coef_names)))
    return total, scan(total, chunks, reader, job, Matcher(reader.layout))


def _merged(
    parts: list[tuple[Any, Tally | None]], shared: tuple[Reader, Job]
) -> tuple[Any, Tally | None]:
    """The parts' totals in a new one, as Dask may need the parts again."""
    reader, job = shared
    total = job.start()
    for part, _ in parts:
        total.add(part)
    tallies = [tally for _, tally in parts if tally is not None]
    return total, reduce(lambda a, b: a.joined(b, reader.layout), tallies) if tallies else None
