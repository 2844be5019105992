"""Counts what a census holds of the survey's groups, and checks that the two agree. Private."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.population.cells import join_labels
from saeglm.population.linking import Layout, Places, combine, distinct
from saeglm.population.respondents import Respondents
from saeglm.population.sources import name_rows
from saeglm.tables.codes import hash_codes

# Unmatched codes serve only to word messages, so a few are enough.
_MOST_STRANGERS = 5000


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
    codes : DataFrame
        Distinct codes of the linked groupings, as the census spells them.
    code_group : (rows of codes,) int
        The deepest surveyed group that each was taken for.
    pairs : (m, 2) uint64
        The surveyed groups and the identities of the domains in which each occurs.
    numbers : (m, 2) uint64
        The areas' identities, and the numbers of hidden groups that the census gives them.
    """

    units: np.ndarray
    flagged: np.ndarray
    bulk: np.ndarray
    totals: np.ndarray
    codes: pd.DataFrame
    code_group: np.ndarray
    pairs: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of_rows(
        cls,
        layout: Layout,
        frame: pd.DataFrame,
        places: Places,
        domain: np.ndarray,
        flag: np.ndarray | None,
        count: np.ndarray,
        size: np.ndarray,
        trials: np.ndarray,
        bulk: np.ndarray,
    ) -> Tally:
        """The tally of one chunk, whose rows have the domain identities `domain`."""
        known, slots = places.known, layout.term.size + 1
        spelt = distinct(places.identity[layout.link - 1])[1]
        paired = np.flatnonzero(known >= 0 if flag is None else flag & (known >= 0))
        paired = paired[distinct(combine(domain[paired], known[paired]))[1]]
        units = count * trials
        return cls(
            np.bincount(known % slots, units, slots),
            np.zeros(slots) if flag is None else np.bincount(known % slots, units * flag, slots),
            np.bincount(known % slots, count * size * bulk, slots),
            np.array(
                [count @ (bulk > 0), count @ bulk, bulk.sum(), (count != count.round()).sum()]
            ),
            frame[layout.groupings[: layout.link]].iloc[spelt],
            known[spelt],
            np.column_stack([known[paired].astype(np.uint64), domain[paired]]),
            np.empty((0, 2), dtype=np.uint64),
        )._trimmed(layout)

    def with_numbers(self, area: np.ndarray, numbers: np.ndarray) -> Tally:
        """This tally, with the number of hidden groups that each row gives to its `area`."""
        return replace(self, numbers=_one_each(np.column_stack([area, numbers.astype(np.uint64)])))

    def joined(self, other: Tally, layout: Layout) -> Tally:
        """The tally of both sets of chunks."""
        pairs = np.concatenate([self.pairs, other.pairs])
        codes = join_labels([self.codes, other.codes])
        first = np.flatnonzero(~codes.duplicated())
        return Tally(
            self.units + other.units,
            self.flagged + other.flagged,
            self.bulk + other.bulk,
            self.totals + other.totals,
            codes.iloc[first],
            np.append(self.code_group, other.code_group)[first],
            pairs[distinct(combine(pairs[:, 1], pairs[:, 0]))[1]],
            _one_each(np.concatenate([self.numbers, other.numbers])),
        )._trimmed(layout)

    def listed(self, layout: Layout, level: int) -> np.ndarray:
        """The surveyed groups of a level that have a row in the census, if only a count of zero."""
        groups = layout.term.ancestors(self.code_group, level)
        return np.unique(groups[groups >= 0])

    def lacks_area(self, layout: Layout, codes: pd.Series) -> np.ndarray:
        """Whether the census is known to lack these top groups, none of which is in the fit."""
        if (self.code_group < 0).sum() >= _MOST_STRANGERS:
            return np.zeros(len(codes), dtype=bool)
        return ~np.isin(hash_codes(codes), hash_codes(self.codes[layout.groupings[0]]))

    def check_codes(self, layout: Layout, depth: int, consequence: str) -> None:
        """Refuse or report the surveyed groups, to `depth`, that the census lacks."""
        matcher = layout.design.matcher(depth)
        found = matcher.match(self.codes)[-1]
        assumed = layout.term.ancestors(self.code_group, depth - 1)
        if (doubtful := (assumed >= 0) & (found < 0)).any():
            raise InputError(
                f"The population spells {name_rows(self.codes[doubtful])} in more than one way, in "
                "different partitions. Spell its codes as the survey does."
            )
        matcher.finish(consequence)

    def check_flags(
        self, layout: Layout, kept: Respondents, dropped: Respondents, column: str
    ) -> np.ndarray:
        """Check that the flags mark the survey's rows. Return which dropped rows they mark too."""
        design, groupings = layout.design, layout.term.groupings
        level, areas = groupings[layout.link - 1].groups, groupings[0].size
        present = np.append(self.by_area(layout, self.units)[:areas] > 0, True)
        counted = present[kept.places.group[0]]
        surveyed = np.bincount(kept.places.known, kept.trials * counted, len(self.units))
        spare = np.bincount(dropped.places.group[0] % (areas + 1), dropped.trials, areas + 1)
        excess = self.by_area(layout, self.flagged - surveyed)
        short = (self.flagged < surveyed)[level]
        unequal = (excess != 0) & (excess != spare)
        if not (short.any() or unequal.any()):
            return (excess > 0)[dropped.places.group[0]]
        in_areas = self.by_area(layout, surveyed)
        if not unequal.any():
            keys, flags, rows = design.keys[layout.link - 1], self.flagged[level], surveyed[level]
            wrong, parent = np.flatnonzero(short), design.groupings[layout.link - 2]
            remedy = f"If the census numbers them its own way, pass linked={parent!r}."
        elif unequal[:areas].any():
            keys, flags, rows = design.keys[0], excess + in_areas, in_areas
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
        top = layout.term.ancestors(np.arange(layout.term.size), 0)
        return np.append(np.bincount(top, values[:-1]), values[-1])

    def _trimmed(self, layout: Layout) -> Tally:
        is_stranger = self.code_group < layout.term.groupings[layout.link - 1].first
        keep = ~is_stranger | (is_stranger.cumsum() <= _MOST_STRANGERS)
        keep[distinct(self.code_group)[1]] = True
        keep |= (self.code_group < 0) & ((self.code_group < 0).cumsum() <= _MOST_STRANGERS)
        codes = self.codes[keep].reset_index(drop=True)
        return replace(self, codes=codes, code_group=self.code_group[keep])


def _one_each(numbers: np.ndarray) -> np.ndarray:
    """One row for each area, whose rows must agree."""
    area, first = distinct(numbers[:, 0])
    if len(wrong := np.flatnonzero(numbers[:, 1] != numbers[first[area], 1])):
        raise InputError(
            f"groups= differs between the rows of an area: one has both {numbers[wrong[0], 1]} and "
            f"{numbers[first[area[wrong[0]]], 1]}. Give every row the number in its whole area."
        )
    return numbers[first]
