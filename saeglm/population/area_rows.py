"""Reads a population that has one row for each area, and finds the survey in it. Private."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.population import respondents
from saeglm.population.cells import OBSERVED, PREDICTED, Domains, Observed
from saeglm.population.counts import refuse_shares, refuse_shortfall
from saeglm.population.linking import Layout, Places, combine
from saeglm.population.matching import Matcher, Seen
from saeglm.population.reconcile import count_strata
from saeglm.population.reconcile_sizes import sample_by_stratum
from saeglm.population.respondents import Placement, Respondents
from saeglm.population.sources import name_rows, read_amounts


@dataclass(frozen=True, eq=False)
class AreaRows:
    """A areas, or their parts by time and crossed groupings, in the order of their top groups.

    Attributes
    ----------
    frame : DataFrame
    places : Places
    domain : (A,) uint64
    kept : Respondents
    area : (n,) int
        Each respondent's area; -1 if the table lacks it, or if its codes are not linked.
    is_held : (n,) bool
        Whether the table has each respondent's top group, time and crossed groups.
    """

    layout: Layout
    frame: pd.DataFrame
    places: Places
    domain: np.ndarray
    kept: Respondents
    area: np.ndarray
    is_held: np.ndarray

    @classmethod
    def read(cls, layout: Layout, frame: pd.DataFrame) -> AreaRows:
        """Match the table's codes, and refuse an area that it repeats."""
        places, kept = Matcher(layout).locate(frame), respondents.fitted(layout)
        if (repeated := pd.Index(_identity(places)).duplicated()).any():
            raise InputError(
                f"The population repeats {name_rows(frame.loc[repeated, layout.columns])}. Give "
                "one row for each area; for a table of cells, use Census(data, count=...)."
            )
        seen = Seen.of_rows(layout, frame, places)
        order = np.argsort(places.top, kind="stable")
        frame, places = frame.iloc[order].reset_index(drop=True), places.take(order)
        row = pd.Index(_identity(places)).get_indexer(pd.Index(_identity(kept.places)))
        is_held = np.isin(layout.strata(kept.places), layout.strata(places))
        is_held &= seen.covers(layout, kept.places)
        for reach in layout.reaches:
            if reach.link < reach.depth and reach is not layout.area:
                raise InputError(
                    f"A table of areas cannot have {reach.names[reach.link]!r} groups that are not "
                    "linked, since the sample must be found in its rows. Link them, drop the "
                    "column, or pass a Census."
                )
        is_lost = is_held & (row < 0) & np.isin(kept.places.known, places.known)
        if layout.link == layout.depth and is_lost.any():
            lost = kept.frame.loc[is_lost, layout.columns].drop_duplicates()
            raise InputError(
                f"The population has no row for {name_rows(lost)}, where the survey has people. "
                "With groupings that vary within an area, give a row for each combination, as "
                "AreaMoments.from_census does, or pass a Census."
            )
        seen.check(layout, kept.places, layout.link)
        return cls(layout, frame, places, layout.domains(places, frame), kept, row, is_held)

    def total(self, values: np.ndarray) -> np.ndarray:
        """(A,): the sum of the respondents' `values` in each area."""
        return np.bincount(self.area + 1, values, len(self.frame) + 1)[1:]

    def sizes(self, column: str) -> np.ndarray:
        """(A,): a column of sizes, which cannot be shares."""
        sizes = read_amounts(self.frame, column, self.layout.columns)
        if (sizes != sizes.round()).any():
            refuse_shares(column, sizes.sum())
        return sizes

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """(G + 1,): the areas' `values`, summed by deepest surveyed group, and then for none."""
        slots = self.layout.slots
        return np.bincount(self.places.known % slots, values, slots)

    def unsurveyed(self, sizes: np.ndarray, amount: np.ndarray, subject: str) -> np.ndarray:
        """Each area's size less its respondents' `amount`, which cannot be the larger."""
        layout = self.layout
        surveyed = self.total(amount)
        refuse_shortfall(subject, self.frame[layout.columns], sizes, surveyed)
        if layout.link < layout.depth:  # The respondents can be placed only in the areas' parents.
            strata = count_strata(layout, self.places, sizes, sizes)
            held = self.kept.take(np.flatnonzero(self.is_held))
            keys, figures = sample_by_stratum(layout, held, amount[self.is_held], strata)
            whole, sample = figures[["units", "sample"]].to_numpy().T
            refuse_shortfall(subject, keys, whole, sample * (whole > 0))
        rest = sizes - surveyed
        return np.where(rest > 1e-9 * surveyed, rest, 0.0)

    def domains(self, predicted: np.ndarray) -> tuple[Domains, np.ndarray]:
        """The areas' domains, with their observed figures, and each area's position among them."""
        figures = {
            PREDICTED: predicted,
            OBSERVED: self.total(self.kept.trials * self.kept.exposure),
        }
        return Domains.of_rows(self.domain, self.frame[list(self.layout.keys)], figures)

    def observed(self, sample: Placement) -> Observed:
        """The outcomes of the respondents who are in an area of the table."""
        found = self.area >= 0
        y = self.kept.y[found]
        return Observed(sample.identity[found], y, np.ones(len(y)), np.empty((len(y), 0)))

    def sample(self, domains: Domains, domain: np.ndarray) -> Placement:
        """The domains of the respondents."""
        if self.layout.link == self.layout.depth:
            found = self.area >= 0
            return Placement(self.domain[self.area[found]], domains.keys).among(found)
        pairs = np.column_stack([self.places.known, domain])
        held = self.kept.take(np.flatnonzero(self.is_held))
        placed = respondents.place(self.layout, held, domains, pairs[pairs[:, 0] >= 0])
        return placed.among(self.is_held)


def _identity(places: Places) -> np.ndarray:
    return reduce(combine, (own.identity[-1] for own in places.terms if len(own.identity)))
