"""Sums over a `Census`, and finds the survey in it. Private."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd

from saeglm.core.progress import progress_bar
from saeglm.errors import DataWarning, InputError, warn
from saeglm.formula.design import Design
from saeglm.population import respondents
from saeglm.population.cells import FLAGGED, Domains, Observed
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
from saeglm.population.sources import Source, Spool, chunk_rows, is_dask, name_rows, uniform_codes
from saeglm.prediction.effect_cache import RememberedDraws
from saeglm.prediction.readers.census_chunks import Piece, Reader, add_pieces, on_cluster, scan
from saeglm.prediction.simulator import Simulator, Sums
from saeglm.tables.columns import require_columns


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
        has_trials = all(name in header.columns for name in design.trials_columns)
        self.group_sizes = layout.group_sizes(None if has_trials else design.problem.trials)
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
        self._has_hidden = bool(layout.hidden)
        if hidden is not None or (self._has_hidden and self._has_bulk and census.count is None):
            self._source.allow_rereading(files)
        self._surveyed: list[Piece] | None = None
        self._spool = Spool(files) if repeats else None

    def sums(self, simulator: Simulator) -> Sums:
        """One pass."""
        if self.layout.design.problem.is_nested:  # Only these effects are worked out on demand.
            deepest = self.layout.link + (self._reader.hidden is not None)
            linked = self.layout.term.groupings[deepest - 1].groups.stop
            simulator = replace(simulator, draws=RememberedDraws(simulator.draws, linked))
        if self._surveyed is not None and self._spool:
            sums = self._labelled(add_pieces(Sums(simulator), self._spool, simulator))
        else:
            sums, tally = self._read(simulator)
        if self._surveyed is None:
            if tally is None or sums.domains is None:
                raise InputError("The population has no rows. Check the file, and any filter.")
            first = self._reader
            self._surveyed = self._place_survey(sums.domains, tally)
            self._size_hidden_groups(tally, simulator.draws.theta)
            if self._reader is not first:
                del sums
                sums, _ = self._read(replace(simulator, group_sizes=self.group_sizes))
        return add_pieces(sums, self._surveyed, replace(simulator, group_sizes=self.group_sizes))

    def _read(self, simulator: Simulator) -> tuple[Sums, Tally | None]:
        if is_dask(self._census.data):
            sums, tally = on_cluster(self._census.data, self._reader, simulator)
        else:
            keep = iter if self._spool is None else self._spool.cleared().keep
            sums, tally = scan(self._chunks(), self._reader, simulator, self._matcher(), keep)
        return self._labelled(sums), tally

    def _labelled(self, sums: Sums) -> Sums:
        if sums.domains is not None and self._source.frame is None:
            sums.domains = replace(sums.domains, keys=uniform_codes(sums.domains.keys))
        return sums

    def _matcher(self) -> Matcher:
        matcher, frame = Matcher(self.layout), self._source.frame
        if frame is not None and len(frame) > chunk_rows(len(self.layout.design.coef_names)):
            for chunk in self._source.chunks(self.layout.columns, 1):
                matcher.observe(chunk)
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
        if self._has_bulk and has_summed_rows(layout, tally, census.count) and self._has_hidden:
            self._reader = replace(self._reader, is_summed=True)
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
