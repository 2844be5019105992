"""Counts what a census holds of the survey's groups, and checks that the two agree. Private."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeglm.areas.cells import ancestors, join_labels
from saeglm.areas.layout import Layout, Places, combine, distinct
from saeglm.areas.respondents import Respondents
from saeglm.areas.sources import name_rows
from saeglm.errors import DataWarning, InputError, warn

LARGE_SHARE = 0.05

# Unmatched codes serve only to word messages, so a few are enough.
_MOST_STRANGERS = 5000


@dataclass(frozen=True, eq=False)
class Tally:
    """What some chunks of a census hold. Its size is bounded by the survey's and the result's.

    Attributes
    ----------
    units, flagged : (G + 1,) float
        Rows or trials by deepest surveyed group; the last entry is for those in none.
    codes : DataFrame
        Distinct codes of the linked groupings, as the census spells them.
    code_group : (rows of codes,) int
        The deepest surveyed group that each was taken for.
    pairs : (m, 2) uint64
        The surveyed groups and the identities of the domains in which each occurs.
    """

    units: np.ndarray
    flagged: np.ndarray
    codes: pd.DataFrame
    code_group: np.ndarray
    pairs: np.ndarray

    @classmethod
    def of_rows(
        cls,
        layout: Layout,
        frame: pd.DataFrame,
        places: Places,
        domain: np.ndarray,
        units: np.ndarray,
        flag: np.ndarray | None,
    ) -> Tally:
        """The tally of one chunk, whose rows have the domain identities `domain`."""
        known, slots = places.known, len(layout.design.problem.tree.parent) + 1
        spelt = distinct(places.identity[layout.link - 1])[1]
        paired = np.flatnonzero(known >= 0 if flag is None else flag & (known >= 0))
        paired = paired[distinct(combine(domain[paired], known[paired]))[1]]
        return cls(
            np.bincount(known % slots, units, slots),
            np.zeros(slots) if flag is None else np.bincount(known % slots, units * flag, slots),
            frame[layout.groupings[: layout.link]].iloc[spelt],
            known[spelt],
            np.column_stack([known[paired].astype(np.uint64), domain[paired]]),
        )._trimmed(layout)

    def joined(self, other: Tally, layout: Layout) -> Tally:
        """The tally of both sets of chunks."""
        pairs = np.concatenate([self.pairs, other.pairs])
        codes = join_labels([self.codes, other.codes])
        first = np.flatnonzero(~codes.duplicated())
        return Tally(
            self.units + other.units,
            self.flagged + other.flagged,
            codes.iloc[first],
            np.append(self.code_group, other.code_group)[first],
            pairs[distinct(combine(pairs[:, 1], pairs[:, 0]))[1]],
        )._trimmed(layout)

    def check_codes(self, layout: Layout, depth: int, consequence: str) -> None:
        """Refuse or report the surveyed groups, to `depth`, that the census lacks."""
        matcher = layout.design.matcher(depth)
        found, tree = matcher.match(self.codes)[-1], layout.design.problem.tree
        assumed = ancestors(tree, self.code_group, depth - 1)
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
        design, tree = layout.design, layout.design.problem.tree
        level, areas = tree.level(layout.link - 1), tree.sizes[0]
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

    def warn_of_large_shares(self, layout: Layout, kept: Respondents) -> None:
        """Point to `sampled=` where predicting the surveyed people too throws much away."""
        units = self.by_area(layout, self.units)[:-1]
        surveyed = np.bincount(kept.places.group[0], kept.trials)
        large = np.flatnonzero((units > 0) & (surveyed > LARGE_SHARE * units))
        if len(large):
            large = large[np.argsort(units[large] / surveyed[large], kind="stable")]
            warn(
                f"The survey holds over {LARGE_SHARE:.0%} of the people in {len(large):,} of the "
                f"areas (up to {surveyed[large[0]] / units[large[0]]:.1%}): "
                f"{name_rows(layout.design.keys[0].iloc[large], 3)}. Every row is predicted, the "
                "surveyed too. To count their observed outcomes, flag them with "
                "Census(data, sampled=...).",
                DataWarning,
            )

    @staticmethod
    def by_area(layout: Layout, values: np.ndarray) -> np.ndarray:
        """Figures by deepest surveyed group, summed by top group, and then for none."""
        tree = layout.design.problem.tree
        top = ancestors(tree, np.arange(len(tree.parent)), 0)
        return np.append(np.bincount(top, values[:-1]), values[-1])

    def _trimmed(self, layout: Layout) -> Tally:
        tree = layout.design.problem.tree
        is_stranger = self.code_group < tree.level_start[layout.link - 1]
        keep = ~is_stranger | (is_stranger.cumsum() <= _MOST_STRANGERS)
        keep[distinct(self.code_group)[1]] = True
        keep |= (self.code_group < 0) & ((self.code_group < 0).cumsum() <= _MOST_STRANGERS)
        codes = self.codes[keep].reset_index(drop=True)
        return Tally(self.units, self.flagged, codes, self.code_group[keep], self.pairs)
