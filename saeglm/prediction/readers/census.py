"""Sums over a `Census`, and finds the survey in it. Private."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.indicators import Sum
from saeglm.core.progress import progress_bar
from saeglm.errors import DataWarning, InputError, warn
from saeglm.formula.design import Design
from saeglm.population import respondents
from saeglm.population.cells import FLAGGED, PREDICTED, Domains, Observed
from saeglm.population.hidden import HiddenGroups, warn_of_few_groups
from saeglm.population.kinds import Census, lacks_sample
from saeglm.population.linking import Layout, resolve_layout
from saeglm.population.matching import Matcher
from saeglm.population.reach import Linked
from saeglm.population.reconcile import Tally
from saeglm.population.reconcile_sizes import (
    check_sizes,
    has_summed_rows,
    people_by_group,
    refuse_census_shares,
    unlisted,
)
from saeglm.population.respondents import Placement, Respondents
from saeglm.population.sources import (
    CHUNK_ROWS,
    Source,
    Spool,
    chunk_rows,
    is_dask,
    name_rows,
    uniform_codes,
)
from saeglm.prediction.effect_cache import RememberedDraws
from saeglm.prediction.node_sums import add_nodes
from saeglm.prediction.nodes import Grid, Nodes
from saeglm.prediction.readers.census_chunks import (
    Among,
    Job,
    Piece,
    Reader,
    add_pieces,
    on_cluster,
    scan,
)
from saeglm.prediction.simulator import Simulator, Sums
from saeglm.tables.columns import require_columns
from saeglm.tables.keys import run_starts

# A census of up to this many rows is summed row by row.
_FEW_ROWS = 50_000


class CensusPopulation:
    """An `aggregation.Population`. If `repeats`, it keeps its cells for further passes."""

    sample: Placement
    observed, has_people = Observed(), True

    def __init__(
        self,
        design: Design,
        census: Census,
        by: object,
        linked: Linked,
        progress: bool | None,
        files: ExitStack,
        repeats: bool,
        traits: tuple[str, ...] = (),
    ) -> None:
        self._census, self._source, self._progress = census, Source(census.data), progress
        header = self._source.header
        layout = resolve_layout(design, header, by, linked, proven=census.sampled is not None)
        layout = replace(layout, traits=traits)
        self.layout, self.size = layout, census.size
        self.details: dict[str, str] = {}
        has_trials = all(name in header.columns for name in design.trials_columns)
        self.group_sizes = layout.group_sizes(None if has_trials else design.problem.trials)
        self._row_size = 1.0 if has_trials else layout.row_size
        self._is_observed = census.sampled is not None or lacks_sample(census)
        self.predictor = "census, every row predicted"
        if self._is_observed:
            self.predictor = "census, observed outcomes plus predictions for the rest"
        if not has_trials:
            self.predictor += ", one trial a row"

        options = census.sampled, census.count, census.size, census.groups
        named = [name for name in options if isinstance(name, str)]
        columns = [*layout.columns, *layout.keys, *design.population_columns, *named, *traits]
        columns = list(dict.fromkeys([*columns, *(design.trials_columns if has_trials else ())]))
        require_columns(header, columns, "the population")
        hidden = None if census.groups is None else HiddenGroups.of(layout)
        self._reader = Reader(layout, columns, *options, hidden, only_counts=hidden is not None)
        self._has_bulk = has_trials and bool((layout.bulk() != 1).any())
        self._rows = np.inf if self._source.frame is None else len(self._source.frame)
        self._files = files
        if hidden is not None or (layout.hidden and self._has_bulk and census.count is None):
            self._source.allow_rereading(files)
        self._surveyed: list[Piece] | None = None
        self._spool = Spool(files) if repeats and not is_dask(census.data) else None
        self._held: list[Piece] | None = None

    def sums(self, simulator: Simulator) -> Sums:
        """One pass."""
        plain = simulator = replace(simulator, row_size=self._row_size)
        if self.layout.design.problem.is_nested:  # Only these effects are worked out on demand.
            deepest = self.layout.link + (self._reader.hidden is not None)
            linked = self.layout.term.groupings[deepest - 1].groups.stop
            simulator = replace(simulator, draws=RememberedDraws(simulator.draws, linked))
        layout = self.layout
        job: Job = simulator
        if self._takes_nodes(simulator):
            # Groups with residual sds of their own must stay apart, so their effects are drawn.
            scaled, deepest = layout.design.problem.scale_groups, layout.depth - 1
            is_apart = scaled is not None and scaled.name == layout.term.groupings[deepest].name
            job = Grid.of(layout, simulator, deepest >= max(layout.key_depth, 1) and not is_apart)
            if self._spool is None:
                self._source.allow_rereading(self._files)
        total = job.start()
        tally = self._read(total, job)
        if self._surveyed is None:
            if tally is None or total.domains is None:
                raise InputError("The population has no rows. Check the file, and any filter.")
            first, self._rows = self._reader, tally.strata["rows"].sum()
            self._surveyed = self._place_survey(self._labelled(total).domains, tally)
            self._size_hidden_groups(tally, simulator.draws.theta)
            if self._reader is not first:
                del total
                self._held, self._spool = None, self._spool and self._spool.cleared()
                return self.sums(replace(plain, group_sizes=self.group_sizes))
        if isinstance(job, Grid):
            total = self._from_nodes(total, job, simulator)
        add_pieces(self._labelled(total), self._surveyed, simulator)
        return total

    def _takes_nodes(self, simulator: Simulator) -> bool:
        """Not with `integrate`, which serves differences too small for any approximation."""
        is_sum = isinstance(simulator.indicator, Sum) and not (
            simulator.integrate or simulator.binning
        )
        return is_sum and self._reader.hidden is None and self._rows > _FEW_ROWS

    def _from_nodes(self, nodes: Nodes, grid: Grid, simulator: Simulator) -> Sums:
        """The sums, with further passes for the domains that these nodes do not serve."""
        sums, domains = Sums(simulator), nodes.domains
        assert domains is not None
        rows, left = sums.include(domains), domains.identity
        if self._rows > CHUNK_ROWS:
            _return_freed_memory()
        if self._rows > _FEW_ROWS:
            done, is_large = add_nodes(nodes, grid, self.layout, simulator, sums.tables, rows)
            if grid.sd is not None and is_large.any():
                grid = Grid.of(self.layout, simulator, integrates=False)
                self._read(nodes := grid.start(), Among(grid, left[is_large]))
                assert nodes.domains is not None
                rows = domains.find(nodes.domains.identity)
                done[rows] = add_nodes(nodes, grid, self.layout, simulator, sums.tables, rows)[0]
            if done.any():
                some = f" in {done.sum():,} domains, and row by row in the others"
                self.details = {"Sums": "over nodes" + some * (not done.all())}
            # A domain whose people were all surveyed has nothing to add.
            left = left[~done & (domains.figures[:, PREDICTED] > 0)]
        nodes.rows, nodes.whole = None, []
        if len(left):
            self._read(sums, Among(simulator, left))
        return sums

    def _read(self, total: Any, job: Job) -> Tally | None:
        """Add the census to `total`. The tally is None if the rows were kept from another pass."""
        if is_dask(self._census.data):
            return on_cluster(total, self._census.data, self._reader, job)
        if kept := self._held or self._spool:
            add_pieces(total, kept, job)
            return None
        keep = self._hold if self._spool is None else self._spool.keep
        return scan(total, self._chunks(), self._reader, job, self._matcher(), keep)

    def _hold(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        """Keep the pieces of a census that has only one."""
        for piece in pieces:
            self._held = [piece] if self._held is None else []
            yield piece

    def _labelled(self, total: Any) -> Any:
        if total.domains is not None and self._source.frame is None:
            total.domains = replace(total.domains, keys=uniform_codes(total.domains.keys))
        return total

    def _matcher(self) -> Matcher:
        matcher, frame = Matcher(self.layout), self._source.frame
        if frame is not None and len(frame) > chunk_rows(len(self.layout.design.coef_names)):
            for chunk in self._source.chunks(self.layout.columns, 1):
                matcher.observe(chunk.iloc[run_starts(chunk, self.layout.columns)])
        return matcher

    def _chunks(self) -> Iterator[pd.DataFrame]:
        total = None if self._source.frame is None else len(self._source.frame)
        width = len(self.layout.design.coef_names)
        with progress_bar(total, "Census rows", self._progress) as bar:
            for chunk in self._source.chunks(self._reader.columns, width):
                yield chunk
                bar.update(len(chunk))

    def _size_hidden_groups(self, tally: Tally, theta: np.ndarray) -> None:
        """Change the reader, if the census's size shows that it shares effects wrongly."""
        layout, census, hidden = self.layout, self._census, self._reader.hidden
        shares = layout.hidden or layout.design.problem.family.plainer
        if self._has_bulk and has_summed_rows(layout, tally, census.count) and shares:
            self._reader, self._row_size = replace(self._reader, is_summed=True), layout.row_size
            self.group_sizes = layout.group_sizes(layout.bulk())
            self.predictor += ", each row a sum over many people"
        if hidden is None:
            remedy = "Census(data, groups=...)"
            warn_of_few_groups(layout, theta, people_by_group(layout, tally), remedy)
            return
        if self._is_observed:
            kept = respondents.fitted(layout)
            sample = (
                layout.bulk() * kept.members(self.size) * tally.seen.covers(layout, kept.places)
            )
            surveyed = np.bincount(layout.survey_groups[layout.depth - 1], sample, len(tally.bulk))
            hidden = replace(hidden, rest=tally.bulk, surveyed=surveyed)
        self._reader = replace(self._reader, hidden=hidden, only_counts=False)
        self.group_sizes[layout.area.first + layout.depth] = 0
        self.predictor += f", in a given number of {layout.hidden[0]} groups"

    def _place_survey(self, domains: Domains, tally: Tally) -> list[Piece]:
        """Check the census against the survey, and give what the respondents add to it."""
        layout, census = self.layout, self._census
        pairs = np.column_stack([tally.pairs[:, 0].astype(int), domains.find(tally.pairs[:, 1])])
        kept = respondents.fitted(layout)
        refuse_census_shares(layout, tally, census.count)
        if lacks_sample(census):
            people = [kept, respondents.left_out(layout, incomplete_only=True)]
            absent = unlisted(layout, tally, people)
            _warn_of_strays(layout)
            people = [p.take(np.flatnonzero(~a)) for p, a in zip(people, absent, strict=True)]
            placed = [respondents.place(layout, part, domains, pairs) for part in people]
            self.sample = placed[0].among(~absent[0])
            return self._contributions(people, placed)

        depth = layout.link if census.sampled is None else 1
        tally.seen.check(layout, kept.places, depth)
        present = tally.holds(layout, kept.places)
        kept_here = kept.take(np.flatnonzero(present))
        placed = [respondents.place(layout, kept_here, domains, pairs)]
        self.sample = placed[0].among(present)
        if census.sampled is None:
            if census.includes_sample:
                check_sizes(layout, tally, kept_here, self._has_bulk)
            return []
        dropped = respondents.left_out(layout, incomplete_only=False)
        dropped = dropped.take(np.flatnonzero(tally.holds(layout, dropped.places)))
        flagged = tally.check_flags(layout, kept_here, dropped, census.sampled)
        people = [kept_here, dropped.take(np.flatnonzero(flagged))]
        placed.append(respondents.place(layout, people[1], domains, pairs))
        pieces = self._contributions(people, placed)
        _check_domains(domains, people, placed, census.sampled)
        return pieces

    def _contributions(self, people: list[Respondents], placed: list[Placement]) -> list[Piece]:
        parts = [
            respondents.contribution(self.layout, part, placement, self.size)
            for part, placement in zip(people, placed, strict=True)
            if len(part.frame)
        ]
        self.observed = Observed(
            *map(np.concatenate, zip(*(part[2] for part in parts), strict=True))
        )
        return [part[:2] for part in parts]


def _return_freed_memory() -> None:
    """glibc keeps what the chunks have used, which the large tables that follow cannot reuse."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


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


def _warn_of_strays(layout: Layout) -> None:
    if strays := int(respondents.are_strays(layout).sum()):
        lacked = " or ".join(map(repr, layout.stratum_columns))
        warn(f"{strays:,} respondents have no {lacked}, so no N counts them.", DataWarning)
