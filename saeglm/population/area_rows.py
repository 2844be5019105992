"""Reads a population that has one row for each area, and finds the survey in it. Private."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.population import respondents
from saeglm.population.cells import OBSERVED, PREDICTED, Domains, Observed
from saeglm.population.counts import refuse_shares, refuse_shortfall
from saeglm.population.linking import Layout, Places
from saeglm.population.respondents import Placement, Respondents
from saeglm.population.sources import name_rows, read_amounts


@dataclass(frozen=True, eq=False)
class AreaRows:
    """A areas, in the order of their top groups.

    Attributes
    ----------
    frame : DataFrame
    places : Places
    domain : (A,) uint64
    kept : Respondents
    area : (n,) int
        Each respondent's area; -1 if the table lacks it, or if its codes are not linked.
    """

    layout: Layout
    frame: pd.DataFrame
    places: Places
    domain: np.ndarray
    kept: Respondents
    area: np.ndarray

    @classmethod
    def read(cls, layout: Layout, frame: pd.DataFrame) -> AreaRows:
        """Match the table's codes, and refuse an area that it repeats."""
        matcher = layout.design.matcher(layout.link)
        places = layout.locate(frame, matcher)
        if (repeated := pd.Index(places.identity[-1]).duplicated()).any():
            raise InputError(
                f"The population repeats {name_rows(frame.loc[repeated, layout.groupings])}. Give "
                "one row for each area; for a table of cells, use Census(data, count=...)."
            )
        matcher.finish()
        order = np.argsort(places.group[0], kind="stable")
        frame, places = frame.iloc[order].reset_index(drop=True), places.take(order)
        row = np.full(layout.term.size + 1, -1)
        row[places.group[-1]], row[-1] = np.arange(len(frame)), -1
        kept = respondents.fitted(layout)
        return cls(
            layout, frame, places, layout.domains(places, frame), kept, row[kept.places.group[-1]]
        )

    def total(self, values: np.ndarray) -> np.ndarray:
        """(A,): the sum of the respondents' `values` in each area."""
        return np.bincount(self.area + 1, values, len(self.frame) + 1)[1:]

    def sizes(self, column: str) -> np.ndarray:
        """(A,): a column of sizes, which cannot be shares."""
        sizes = read_amounts(self.frame, column, self.layout.groupings)
        if (sizes != sizes.round()).any():
            refuse_shares(column, sizes.sum())
        return sizes

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """(G + 1,): the areas' `values`, summed by deepest surveyed group, and then for none."""
        slots = self.layout.term.size + 1
        return np.bincount(self.places.known % slots, values, slots)

    def unsurveyed(self, sizes: np.ndarray, amount: np.ndarray, subject: str) -> np.ndarray:
        """Each area's size less its respondents' `amount`, which cannot be the larger."""
        layout = self.layout
        surveyed = self.total(amount)
        refuse_shortfall(subject, self.frame[layout.groupings], sizes, surveyed)
        if layout.link < layout.depth:  # The respondents can be placed only in the areas' parents.
            sample = np.bincount(self.kept.places.group[0], amount)
            whole = np.bincount(self.places.group[0] + 1, sizes, len(sample) + 1)[1:]
            refuse_shortfall(subject, layout.design.keys[0], whole, sample * (whole > 0))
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
        return Observed(sample.identity[found], self.kept.y[found], np.ones(found.sum()))

    def sample(self, domains: Domains, domain: np.ndarray) -> Placement:
        """The domains of the respondents."""
        if self.layout.link == self.layout.depth:
            found = self.area >= 0
            return Placement(self.domain[self.area[found]], domains.keys).among(found)
        pairs = np.column_stack([self.places.known, domain])
        return respondents.place(self.layout, self.kept, domains, pairs[pairs[:, 0] >= 0])
