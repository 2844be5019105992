"""Finds the groups of a population's rows by their codes, and reports on those codes. Private.

A top grouping is matched a column at a time, so that a combination can be new though its codes are
not. A lower one is matched within its parent.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.formula.maps import too_many_islands
from saeglm.population.cells import join_labels
from saeglm.population.linking import Layout, Places, combine, distinct
from saeglm.population.reach import Reach
from saeglm.population.sources import name_rows
from saeglm.tables.codes import CodeMatcher, hash_codes, rank_codes

# Unmatched codes serve only to word messages, so a few are enough.
MOST_STRANGERS = 5000

_Numbers = Callable[[str], np.ndarray]


class Matcher:
    """Locates the rows of one table, which may arrive in chunks. Messages call it `other`."""

    def __init__(self, layout: Layout, other: str = "the population") -> None:
        self.layout, self._times = layout, layout.design.timelines
        self._columns = {
            name: CodeMatcher(codes.to_frame(), other=other)
            for name, codes in layout.codes.items()
            if name not in self._times
        }
        self._chains = {
            reach: CodeMatcher(layout.spelt(reach.keys[reach.link - 1]), other=other)
            for reach in layout.reaches
            if reach.link > 1
        }
        self._tops = {
            reach: pd.Index(_fold(_known_codes(layout, reach.keys[0]).values()))
            for reach in layout.reaches
            if reach.link
        }

    def observe(self, frame: pd.DataFrame) -> None:
        """See `CodeMatcher.observe`."""
        for matcher in self._columns.values():
            matcher.observe(frame)
        for matcher in self._chains.values():
            matcher.observe(self.layout.spelt(frame[matcher.columns]))

    def locate(self, frame: pd.DataFrame) -> Places:
        """The groups of its rows, as yet without the covariates of any slopes."""
        layout = self.layout
        found = {r: m.match(layout.spelt(frame[m.columns])) for r, m in self._chains.items()}

        @cache
        def numbers(name: str) -> np.ndarray:
            if name in self._times:
                return self._times[name].steps(frame[name]) if len(frame) else np.empty(0, int)
            if layout.design.problem.is_nested and found and name == layout.area_columns[0]:
                return found[layout.area][0]  # No need to match it again.
            return self._columns[name].match(frame)[0]

        terms = [self._in_term(reach, frame, numbers, found.get(reach)) for reach in layout.reaches]
        return Places.of_terms(terms, layout.lead, {name: numbers(name) for name in layout.codes})

    def _in_term(
        self, reach: Reach, frame: pd.DataFrame, numbers: _Numbers, lower: np.ndarray | None
    ) -> Places:
        """Known groups are known by their numbers, and new ones by their parents and codes."""
        group, top = np.full((reach.depth, len(frame)), -1), reach.columns(1)
        if reach.link:
            group[0] = self._tops[reach].get_indexer(pd.Index(_fold(map(numbers, top))))
        for level in range(1, reach.link):
            assert lower is not None
            own = lower[len(reach.columns(level + 1)) - 1]
            group[level] = np.where(own < 0, -1, own + reach.chain[level].first)

        def marks(name: str, rows: np.ndarray) -> np.ndarray:
            if not reach.link or name not in top:
                return hash_codes(frame[name][rows])
            own = numbers(name)[rows].astype(np.uint64)
            if name not in self._times and (strange := rows & (numbers(name) < 0)).any():
                own[strange[rows]] = hash_codes(frame[name][strange])
            return own

        # The salt keeps different terms' new groups apart.
        above = salt = np.full(len(frame), reach.first, np.uint64)
        identity = combine(np.zeros(group.shape, np.uint64), group)
        for level, (own, new) in enumerate(zip(identity, group < 0, strict=True)):
            if new.any():
                names = reach.columns(level + 1)[len(reach.columns(level)) :]
                own[new] = reduce(combine, (marks(name, new) for name in names), above[new])
            above = own
        series = None
        if reach.time is not None:
            owners, everyone = top[:-1], np.ones(len(frame), dtype=bool)
            start = _fold([*map(numbers, owners), np.zeros(len(frame), int)])
            number = self._tops[reach].get_indexer(pd.Index(start)) // self._times[reach.time].count
            own = reduce(combine, (marks(name, everyone) for name in owners), salt)
            series = np.array([number, own.view(np.int64), numbers(reach.time)])
        return Places(group, identity, len(reach.term.groupings), series)


def fitted_places(layout: Layout) -> Places:
    """The groups of the rows in the fit. Those of a grouping that is not linked are all one."""
    terms = []
    codes: dict[Any, Any] = {}
    for reach in layout.reaches:
        group = reach.survey_groups()[: reach.depth]
        identity = combine(np.zeros(group.shape, np.uint64), group)
        if reach.link:
            top = _known_codes(layout, reach.keys[0])
            codes |= {name: numbers[group[0]] for name, numbers in top.items()}
        for level in range(reach.link, reach.depth):
            above = identity[level - 1] if level else 0 * identity[0]
            group[level], identity[level] = -1, combine(above, 0)
        terms.append(Places(group, identity, len(reach.term.groupings)))
    slopes = {g.name: np.asarray(g.values) for reach in layout.reaches for g in reach.slopes}
    return layout.with_slopes(Places.of_terms(terms, layout.lead, codes), slopes)


@dataclass(frozen=True, eq=False)
class Spellings:
    """Distinct `codes`, as a population spells them, and the `number` that each was taken for."""

    codes: pd.DataFrame
    number: np.ndarray

    def joined(self, other: Spellings, first_known: int = 0) -> Spellings:
        """Those of both, with a limit on the ones whose number is below `first_known`."""
        codes = join_labels([self.codes, other.codes])
        keep, number = ~codes.duplicated().to_numpy(), np.append(self.number, other.number)
        is_few = [
            is_strange & ((keep & is_strange).cumsum() <= MOST_STRANGERS)
            for is_strange in (number < first_known, number < 0)
        ]
        is_needed = (number >= first_known) | is_few[0] | is_few[1]
        is_needed[distinct(number)[1]] = True
        return Spellings(codes[keep & is_needed].reset_index(drop=True), number[keep & is_needed])

    def rematch(self, matcher: CodeMatcher, assumed: np.ndarray) -> None:
        """Let `matcher` meet them all at once, which must give what the parts `assumed`."""
        if (doubtful := (assumed >= 0) != (matcher.match(self.codes)[-1] >= 0)).any():
            raise InputError(
                f"The population spells {name_rows(self.codes[doubtful])} in more than one way, in "
                "different partitions or groups. Spell its codes as the survey does."
            )


@dataclass(frozen=True, eq=False)
class Seen:
    """The codes that a population has: in each of `Layout.codes`, and in each term's linked chain.

    The numbers in a chain are those of the deepest known group. It is None where it is not needed.
    """

    columns: Mapping[str, Spellings]
    chains: tuple[Spellings | None, ...]

    @classmethod
    def of_rows(cls, layout: Layout, frame: pd.DataFrame, places: Places) -> Seen:
        """Those of one chunk."""
        columns, chains = {}, []
        for name, number in places.codes.items():
            strange = np.flatnonzero(number < 0)
            strange = strange[~frame[name].iloc[strange].duplicated().to_numpy()][:MOST_STRANGERS]
            rows = np.union1d(distinct(number)[1], strange)
            columns[name] = Spellings(frame[[name]].iloc[rows], number[rows])
        for reach, own in zip(layout.reaches, places.terms, strict=True):
            chain = None
            if reach is layout.area or reach.link > 1:
                rows = distinct(own.identity[reach.link - 1])[1]
                codes = layout.spelt(frame[reach.columns(reach.link)].iloc[rows])
                chain = Spellings(codes, own.known[rows])
            chains.append(chain)
        return cls(columns, tuple(chains))

    def joined(self, other: Seen, layout: Layout) -> Seen:
        """Those of both sets of chunks."""
        columns = {name: own.joined(other.columns[name]) for name, own in self.columns.items()}
        chains = (
            own and theirs and own.joined(theirs, reach.chain[reach.link - 1].first)
            for reach, own, theirs in zip(layout.reaches, self.chains, other.chains, strict=True)
        )
        return Seen(columns, tuple(chains))

    def covers(self, layout: Layout, places: Places, times_only: bool = False) -> np.ndarray:
        """Whether it has each respondent's time, and codes in the crossed groupings."""
        found = np.ones(places.group.shape[1], dtype=bool)
        for name, number in places.codes.items():
            if name in layout.design.timelines:
                found &= np.isin(number, self.columns[name].number)
            elif not times_only and name in layout.crossed:
                found &= np.isin(number, self.columns[name].number) | (number < 0)
        return found

    def absent(self, layout: Layout, kept: Places) -> dict[str, np.ndarray]:
        """By column, which of `Layout.codes` it lacks, though they were surveyed at its times."""
        found, covered = {}, self.covers(layout, kept)
        timely = self.covers(layout, kept, times_only=True)
        for name, own in self.columns.items():
            if name not in layout.design.timelines:
                # A group within an area may have been surveyed in full, and is not missed.
                rows = (
                    covered if name in layout.area.columns(1) else timely & (name in layout.crossed)
                )
                every = np.arange(len(layout.codes[name]))
                found[name] = np.isin(every, kept.codes[name][rows]) & ~np.isin(every, own.number)
        return found

    def islands(self, layout: Layout) -> tuple[str, bool]:
        """A sentence on its areas that are off the map, if any are; and whether they are many."""
        for name in (r.columns(1)[0] for r in layout.reaches if r.is_map and r.link):
            own = self.columns[name]
            if len(codes := own.codes[name][own.number < 0]):
                codes = codes.iloc[rank_codes(codes)[0].argsort()]
                count = f"{'At least ' * (len(codes) >= MOST_STRANGERS)}{len(codes):,}"
                return (
                    f"{count} of the {len(own.number):,} {name!r} codes of the population "
                    f"{'is' if len(codes) == 1 else 'are'} not on the map: {listing(codes, 8)}."
                ), too_many_islands(len(codes), len(own.number))
        return "", False

    def check(
        self,
        layout: Layout,
        kept: Places,
        depth: int,
        consequence: str = "They inform the fit, but get no estimate.",
    ) -> None:
        """Refuse or report the surveyed groups that it lacks, to `depth` in the areas' term."""
        absent, (islands, are_many) = self.absent(layout, kept), self.islands(layout)
        known = {reach.columns(1)[0]: "the map" for reach in layout.reaches if reach.is_map}
        matchers = {
            name: CodeMatcher(layout.codes[name].to_frame(), known.get(name, "the survey"))
            for name in absent
        }
        for name, matcher in matchers.items():
            self.columns[name].rematch(matcher, self.columns[name].number)
            matcher.finish(expected=np.zeros_like(absent[name]))
        if are_many:
            raise InputError(
                f"{islands} So many islands mean a wrong column or a wrong map. Give the "
                "population the map's codes, or fit again with a map of all its areas."
            )
        covered = self.covers(layout, kept)
        for reach, own, chain in zip(layout.reaches, kept.terms, self.chains, strict=True):
            level = (depth if reach is layout.area else reach.link) - 1
            if chain is None or reach.keys[level].shape[1] == 1:
                continue
            top = reach.columns(1)
            met = [np.isin(kept.codes[name], self.columns[name].number) for name in top]
            if (rows := np.all([covered, *met], axis=0)).any():
                matcher = CodeMatcher(layout.spelt(reach.keys[level]))
                chain.rematch(matcher, reach.term.ancestors(chain.number, level))
                # Where whole areas are absent, the warning below says enough.
                rows &= not any(absent[name].any() for name in top if name in absent)
                every = reach.chain[level].first + np.arange(len(reach.keys[level]))
                matcher.finish(consequence, np.isin(every, own.group[level, rows]))
        for name, matcher in matchers.items():
            crossed = "Their respondents inform the fit, but count in none of its domains."
            matcher.finish(consequence if name in layout.area.columns(1) else crossed, absent[name])
        warn_of_islands(islands)


def warn_of_islands(finding: str) -> None:
    """Report what `Seen.islands` found."""
    if finding:
        warn(
            f"{finding} Each is an island, whose effect borrows nothing from neighbours. To link "
            "one, add its pairs to the map and fit again.",
            DataWarning,
        )


def _known_codes(layout: Layout, keys: pd.DataFrame) -> dict[str, np.ndarray]:
    """`Places.codes` of the fit's own groups."""
    times = layout.design.timelines
    return {
        name: times[name].steps(keys[name])
        if name in times
        else pd.Index(hash_codes(layout.codes[name])).get_indexer(pd.Index(hash_codes(keys[name])))
        for name in map(str, keys.columns)
    }


def _fold(numbers: Iterable[np.ndarray]) -> np.ndarray:
    return reduce(combine, (each.astype(np.uint64) for each in numbers))
