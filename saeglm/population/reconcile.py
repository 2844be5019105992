"""Counts what a census holds of the survey's groups, and checks that the two agree. Private."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.population.linking import Layout, Places, combine, distinct
from saeglm.population.matching import MOST_STRANGERS, Seen, Spellings
from saeglm.population.respondents import Respondents
from saeglm.population.sources import name_rows
from saeglm.tables.codes import hash_codes


@dataclass(frozen=True, eq=False)
class Tally:
    """What some chunks of a census hold. Its size is bounded by the survey's and the result's.

    Attributes
    ----------
    units, flagged : (G + 1,) float
        Rows or trials by deepest surveyed group; the last entry is for those in none.
    bulk : (G + 1,) float
        The same for what is predicted, in `Layout.bulk_of` and with the members of each row.
    totals : (4,) float
        Over the predicted rows, the sums of: their counts; their bulk, once for each count; their
        bulk, once for each row; and whether their count is a fraction.
    strata : DataFrame
        By `Layout.strata`: the number of ``rows``, and their ``units`` and ``bulk``.
    seen : Seen
    pairs : (m, 2) uint64
        The surveyed groups and the identities of the domains in which each occurs.
    numbers : (m, 2) uint64
        The areas' identities, and the numbers of hidden groups that the census gives them.
    """

    units: np.ndarray
    flagged: np.ndarray
    bulk: np.ndarray
    totals: np.ndarray
    strata: pd.DataFrame
    seen: Seen
    pairs: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of_rows(
        cls,
        layout: Layout,
        frame: pd.DataFrame,
        places: Places,
        domain: np.ndarray,
        starts: np.ndarray,
        flag: np.ndarray | None,
        count: np.ndarray,
        size: np.ndarray,
        trials: np.ndarray,
        bulk: np.ndarray,
    ) -> Tally:
        """The tally of one chunk, in runs of rows that have the same codes and `flag`.

        `frame`, `places` and the identities of the `domain` are those of the rows at `starts`.
        """
        known, slots, flag = places.known, layout.slots, None if flag is None else flag[starts]
        paired = np.flatnonzero(known >= 0 if flag is None else flag & (known >= 0))
        paired = paired[distinct(combine(domain[paired], known[paired]))[1]]
        units, whole = (np.add.reduceat(count * each, starts) for each in (trials, size * bulk))
        return cls(
            np.bincount(known % slots, units, slots),
            np.zeros(slots) if flag is None else np.bincount(known % slots, units * flag, slots),
            np.bincount(known % slots, whole, slots),
            np.array(
                [count @ (bulk > 0), count @ bulk, bulk.sum(), (count != count.round()).sum()]
            ),
            count_strata(layout, places, units, whole, np.diff(starts, append=len(count))),
            Seen.of_rows(layout, frame, places),
            np.column_stack([known[paired].astype(np.uint64), domain[paired]]),
            np.empty((0, 2), dtype=np.uint64),
        )

    def with_numbers(self, area: np.ndarray, numbers: np.ndarray) -> Tally:
        """This tally, with the number of hidden groups that each row gives to its `area`."""
        return replace(self, numbers=_one_each(np.column_stack([area, numbers.astype(np.uint64)])))

    def joined(self, other: Tally, layout: Layout) -> Tally:
        """The tally of both sets of chunks."""
        pairs = np.concatenate([self.pairs, other.pairs])
        return Tally(
            self.units + other.units,
            self.flagged + other.flagged,
            self.bulk + other.bulk,
            self.totals + other.totals,
            self.strata.add(other.strata, fill_value=0),
            self.seen.joined(other.seen, layout),
            pairs[distinct(combine(pairs[:, 1], pairs[:, 0]))[1]],
            _one_each(np.concatenate([self.numbers, other.numbers])),
        )

    def listed(self, layout: Layout, level: int) -> np.ndarray:
        """The known groups of a level that have a row in the census, if only a count of zero."""
        groups = layout.term.ancestors(self._areas(layout).number, level)
        return np.unique(groups[groups >= 0])

    def lacks_area(self, layout: Layout, codes: pd.DataFrame) -> np.ndarray:
        """Whether the census is known to lack these top groups, none of which is in the fit."""
        areas = self._areas(layout)
        if (areas.number < 0).sum() >= MOST_STRANGERS:
            return np.zeros(len(codes), dtype=bool)
        theirs, own = (
            reduce(combine, (hash_codes(frame[name]) for name in codes))
            for frame in (layout.spelt(codes), areas.codes)
        )
        return ~np.isin(theirs, own)

    def holds(self, layout: Layout, places: Places, figure: str = "units") -> np.ndarray:
        """Whether the census has anybody like each respondent in area, time and crossed codes."""
        found = self.strata[figure].reindex(layout.strata(places)).to_numpy() > 0
        return (found | (places.top < 0)) & self.seen.covers(layout, places)

    def check_flags(
        self, layout: Layout, kept: Respondents, dropped: Respondents, column: str
    ) -> np.ndarray:
        """Check that the flags mark the survey's rows. Return which dropped rows they mark too."""
        area, groupings = layout.area, layout.term.groupings
        level, areas = groupings[layout.link - 1].groups, groupings[0].size
        surveyed = np.bincount(kept.places.known, kept.trials, len(self.units))
        spare = np.bincount(dropped.places.group[0] % (areas + 1), dropped.trials, areas + 1)
        excess = self.by_area(layout, self.flagged - surveyed)
        short = (self.flagged < surveyed)[level]
        unequal = (excess != 0) & (excess != spare)
        if not (short.any() or unequal.any()):
            return (excess > 0)[dropped.places.group[0]]
        in_areas = self.by_area(layout, surveyed)
        if not unequal.any():
            keys, flags, rows = area.keys[layout.link - 1], self.flagged[level], surveyed[level]
            wrong, parent = np.flatnonzero(short), area.names[layout.link - 2]
            remedy = f"If the census numbers them its own way, pass linked={parent!r}."
        elif unequal[:areas].any():
            keys, flags, rows = area.keys[0], excess + in_areas, in_areas
            wrong, remedy = np.flatnonzero(unequal[:areas]), "Flag exactly the surveyed people."
        else:
            raise InputError(
                f"Column {column!r} flags {excess[-1]:g} people in areas that the survey does not "
                "have. Flag exactly the surveyed people, and check the area codes."
            )
        raise InputError(
            f"The flags in {column!r} do not tally with the survey at "
            f"{name_rows(keys.iloc[wrong])}: the first has {flags[wrong[0]]:g} flagged and "
            f"{rows[wrong[0]]:g} surveyed. {remedy}"
        )

    @staticmethod
    def by_area(layout: Layout, values: np.ndarray) -> np.ndarray:
        """Figures by deepest surveyed group, summed by top group, and then for none."""
        top = layout.term.ancestors(np.arange(layout.slots - 1), 0)
        return np.append(np.bincount(top, values[:-1]), values[-1])

    def _areas(self, layout: Layout) -> Spellings:
        areas = self.seen.chains[layout.lead]
        assert areas is not None
        return areas


def count_strata(
    layout: Layout,
    places: Places,
    units: np.ndarray,
    bulk: np.ndarray,
    rows: np.ndarray | None = None,
) -> pd.DataFrame:
    """`Tally.strata` of some rows, or of runs of so many `rows`."""
    number, identity = pd.factorize(layout.strata(places))
    figures = {"rows": rows, "units": units, "bulk": bulk}
    return pd.DataFrame(
        {k: np.bincount(number, v) for k, v in figures.items()}, identity, dtype=float
    )


def _one_each(numbers: np.ndarray) -> np.ndarray:
    """One row for each area, whose rows must agree."""
    area, first = distinct(numbers[:, 0])
    if len(wrong := np.flatnonzero(numbers[:, 1] != numbers[first[area], 1])):
        raise InputError(
            f"groups= differs between the rows of an area: one has both {numbers[wrong[0], 1]} and "
            f"{numbers[first[area[wrong[0]]], 1]}. Give every row the number in its whole area."
        )
    return numbers[first]
