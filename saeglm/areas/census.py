"""Sums over a `Census`, chunk by chunk, here or on a Dask cluster. Private."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce
from typing import IO, Any

import numpy as np
import pandas as pd

from saeglm.areas import respondents
from saeglm.areas.cells import FLAGGED, PREDICTED, Cells, Domains, make_cells, multipliers
from saeglm.areas.layout import Layout, resolve_layout
from saeglm.areas.populations import Census
from saeglm.areas.remembered import RememberedDraws
from saeglm.areas.respondents import Placement, Respondents
from saeglm.areas.simulator import Simulator, Sums
from saeglm.areas.sources import (
    Source,
    chunk_rows,
    is_dask,
    name_rows,
    read_amounts,
    resized,
    uniform_codes,
)
from saeglm.areas.tally import Tally
from saeglm.design import CodeMatcher, Design, is_missing, require_columns
from saeglm.design.levels import read_truths
from saeglm.errors import DataWarning, InputError, require, warn
from saeglm.progress import progress_bar

# Encoded chunks that later passes need stay in memory up to this size, and then go to a file.
_SPOOL_BYTES = 1 << 28
_PARTS_PER_MERGE = 4
_NOT_FLAGS = "must flag the surveyed rows as true or false, or 1 or 0, but it has"

_Piece = tuple[Domains, Cells | None]


@dataclass(frozen=True, eq=False)
class Reader:
    """Encodes chunks of a census. Unlike the census, it is small enough to send to a worker."""

    layout: Layout
    columns: list[str]
    sampled: str | None
    count: str | None
    size: str | None

    def read(self, frame: pd.DataFrame, matcher: CodeMatcher) -> tuple[_Piece, Tally]:
        """One chunk's domains and cells, and its tally."""
        layout, design = self.layout, self.layout.design
        places = layout.locate(frame, matcher)
        identity = layout.domains(places, frame)
        count, size = (read_amounts(frame, c, layout.groupings) for c in (self.count, self.size))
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
        domains, domain = Domains.of_rows(identity, frame[list(layout.keys)], figures)
        multiplier = multipliers(count[rows], size[rows], trials[rows])
        cells = make_cells(encoded.x, encoded.offset, multiplier, places.take(rows), domain[rows])
        return (domains, cells), Tally.of_rows(layout, frame, places, identity, units, flag)


class CensusPopulation:
    """An `aggregation.Population`. With `spool`, it keeps its cells there for further passes."""

    sample: Placement

    def __init__(
        self,
        design: Design,
        census: Census,
        by: object,
        linked: str | None,
        progress: bool | None,
        spool: ExitStack | None,
    ) -> None:
        self._census, self._source, self._progress = census, Source(census.data), progress
        header = self._source.header
        self.layout = resolve_layout(design, header, by, linked, proven=census.sampled is not None)
        self.size = census.size
        has_trials = all(name in header.columns for name in design.trials_columns)
        self.group_sizes = self.layout.group_sizes(in_trials=not has_trials)
        self.predictor = "census, every row predicted"
        if census.sampled is not None or not census.includes_sample:
            self.predictor = "census, observed outcomes plus predictions for the rest"
        if not has_trials:
            self.predictor += ", one trial a row"

        named = [name for name in (census.sampled, census.count, census.size) if name is not None]
        columns = [*self.layout.groupings, *self.layout.keys, *design.population_columns, *named]
        columns = list(dict.fromkeys([*columns, *(design.trials_columns if has_trials else ())]))
        require_columns(header, columns, "the population")
        self._reader = Reader(self.layout, columns, census.sampled, census.count, census.size)
        self._surveyed: list[_Piece] | None = None
        self._spool: IO[bytes] | None = None
        self._spooled = 0
        if spool is not None:
            self._spool = spool.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES))  # noqa: SIM115

    def sums(self, simulator: Simulator) -> Sums:
        """One pass."""
        linked = self.layout.design.problem.tree.level_start[self.layout.link]
        simulator = replace(simulator, draws=RememberedDraws(simulator.draws, int(linked)))
        if is_dask(self._census.data):
            sums, tally = _on_cluster(self._census.data, self._reader, simulator)
        elif self._surveyed is not None:
            sums, tally = _add_pieces(Sums(simulator.width), self._replayed(), simulator), None
        else:
            sums, tally = _scan(
                self._chunks(), self._reader, simulator, self._keep, self._matcher()
            )
        if sums.domains is not None and self._source.frame is None:
            sums.domains = replace(sums.domains, keys=uniform_codes(sums.domains.keys))
        if self._surveyed is None:
            if tally is None or sums.domains is None:
                raise InputError("The population has no rows. Check the file, and any filter.")
            self._surveyed = self._place_survey(sums.domains, tally)
        return _add_pieces(sums, self._surveyed, simulator)

    def _matcher(self) -> CodeMatcher:
        matcher, frame = self.layout.design.matcher(self.layout.link), self._source.frame
        if frame is not None and len(frame) > chunk_rows(len(self.layout.design.coef_names)):
            for chunk in self._source.chunks(matcher.columns, 1):
                matcher.observe(chunk)
        return matcher

    def _chunks(self) -> Iterator[pd.DataFrame]:
        total = None if self._source.frame is None else len(self._source.frame)
        width = len(self.layout.design.coef_names)
        with progress_bar(total, "Census rows", self._progress) as bar:
            for chunk in self._source.chunks(self._reader.columns, width):
                yield chunk
                bar.update(len(chunk))

    def _keep(self, piece: _Piece) -> None:
        if self._spool is not None:
            pickle.dump(piece, self._spool)
            self._spooled += 1

    def _replayed(self) -> Iterator[_Piece]:
        assert self._spool is not None
        self._spool.seek(0)
        for _ in range(self._spooled):
            yield pickle.load(self._spool)  # From the unnamed file that this object wrote.

    def _place_survey(self, domains: Domains, tally: Tally) -> list[_Piece]:
        """Check the census against the survey, and give what the respondents add to it."""
        layout, census = self.layout, self._census
        pairs = np.column_stack([tally.pairs[:, 0].astype(int), domains.find(tally.pairs[:, 1])])
        kept = respondents.fitted(layout)
        if not census.includes_sample:
            # Households that were surveyed in full are rightly absent.
            depth = max(1, min(layout.link, len(layout.design.groupings) - 1))
            tally.check_codes(layout, depth, "They are taken to have been surveyed in full.")
            _warn_of_strays(layout.design)
            people = [kept, respondents.left_out(layout, incomplete_only=True)]
            placed = [respondents.place(layout, part, domains, pairs) for part in people]
            self.sample = placed[0]
            return self._contributions(people, placed)

        depth = layout.link if census.sampled is None else 1
        tally.check_codes(layout, depth, "They inform the fit, but get no estimate.")
        present = tally.by_area(layout, tally.units)[kept.places.group[0]] > 0
        kept_here = kept.take(np.flatnonzero(present))
        placed = [respondents.place(layout, kept_here, domains, pairs)]
        self.sample = placed[0].among(present)
        if census.sampled is None:
            tally.warn_of_large_shares(layout, kept)
            return []
        dropped = respondents.left_out(layout, incomplete_only=False)
        flagged = tally.check_flags(layout, kept, dropped, census.sampled)
        people = [kept_here, dropped.take(np.flatnonzero(flagged))]
        placed.append(respondents.place(layout, people[1], domains, pairs))
        pieces = self._contributions(people, placed)
        _check_domains(domains, people, placed, census.sampled)
        return pieces

    def _contributions(self, people: list[Respondents], placed: list[Placement]) -> list[_Piece]:
        return [
            respondents.contribution(self.layout, part, placement, self.size)
            for part, placement in zip(people, placed, strict=True)
            if len(part.frame)
        ]


def _add_pieces(sums: Sums, pieces: Iterable[_Piece], simulator: Simulator) -> Sums:
    for domains, cells in pieces:
        rows = sums.include(domains)
        if cells is not None:
            simulator.add(cells, rows, sums.mean, sums.variance)
    return sums


def _scan(
    chunks: Iterable[pd.DataFrame],
    reader: Reader,
    simulator: Simulator,
    keep: Any,
    matcher: CodeMatcher,
) -> tuple[Sums, Tally | None]:
    sums, tally = Sums(simulator.width), None
    for chunk in chunks:
        piece, part = reader.read(chunk, matcher)
        tally = part if tally is None else tally.joined(part, reader.layout)
        keep(piece)
        _add_pieces(sums, [piece], simulator)
    return sums, tally


def _on_cluster(data: Any, reader: Reader, simulator: Simulator) -> tuple[Sums, Tally | None]:
    """Partitions give partial sums, which are merged in a tree. A lost task is simply rerun."""
    dask = require("dask", "dask", "A Dask DataFrame")
    shared = dask.delayed((reader, simulator), traverse=False)
    # Dask fuses a mapped function with the reading of its partition, so no row has to travel.
    mapped = data[reader.columns].map_partitions(
        _partition, shared, meta=("sums", object), enforce_metadata=False, transform_divisions=False
    )
    parts = mapped.to_delayed()
    while len(parts) > 1:
        starts = range(0, len(parts), _PARTS_PER_MERGE)
        parts = [dask.delayed(_merged)(parts[i : i + _PARTS_PER_MERGE], shared) for i in starts]
    return _merged([parts[0].compute()], (reader, simulator))


def _partition(frame: pd.DataFrame, shared: tuple[Reader, Simulator]) -> tuple[Sums, Tally | None]:
    reader, simulator = shared
    design = reader.layout.design
    chunks = resized([frame], reader.columns, chunk_rows(len(design.coef_names)))
    return _scan(chunks, reader, simulator, lambda _: None, design.matcher(reader.layout.link))


def _merged(
    parts: list[tuple[Sums, Tally | None]], shared: tuple[Reader, Simulator]
) -> tuple[Sums, Tally | None]:
    """The parts' sums in new tables, as Dask may need the parts again."""
    reader, simulator = shared
    sums = Sums(simulator.width)
    for part, _ in parts:
        sums.add(part)
    tallies = [tally for _, tally in parts if tally is not None]
    return sums, reduce(lambda a, b: a.joined(b, reader.layout), tallies) if tallies else None


def _check_domains(
    domains: Domains, people: list[Respondents], placed: list[Placement], column: str
) -> None:
    """The flagged rows must be in the same domains as the respondents."""
    found = domains.find(np.concatenate([placement.identity for placement in placed]))
    trials = np.concatenate([part.trials for part in people])
    surveyed = np.bincount(found[found >= 0], trials[found >= 0], len(domains.identity))
    wrong = np.flatnonzero(surveyed != domains.figures[:, FLAGGED])
    if len(wrong):
        raise InputError(
            f"The flags in {column!r} do not tally with the survey at "
            f"{name_rows(domains.keys.iloc[wrong])}: the first has "
            f"{domains.figures[wrong[0], FLAGGED]:g} flagged and {surveyed[wrong[0]]:g} surveyed. "
            "Both tables must give the surveyed people the same values of the by= columns."
        )


def _warn_of_strays(design: Design) -> None:
    if strays := int(is_missing(design.dropped[design.groupings[0]]).sum()):
        warn(
            f"{strays:,} respondents have no {design.groupings[0]!r}, so no N counts them.",
            DataWarning,
        )
