"""Reads a population that has one row for each area, and finds the survey in it. Private."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeglm.areas import respondents
from saeglm.areas.cells import OBSERVED, OBSERVED_TOTAL, PREDICTED, Domains
from saeglm.areas.layout import Layout, Places
from saeglm.areas.respondents import Placement, Respondents
from saeglm.areas.sources import name_rows
from saeglm.errors import InputError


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
        row = np.full(len(layout.design.problem.tree.parent) + 1, -1)
        row[places.group[-1]], row[-1] = np.arange(len(frame)), -1
        kept = respondents.fitted(layout)
        return cls(
            layout, frame, places, layout.domains(places, frame), kept, row[kept.places.group[-1]]
        )

    def total(self, values: np.ndarray) -> np.ndarray:
        """(A,): the sum of the respondents' `values` in each area."""
        return np.bincount(self.area + 1, values, len(self.frame) + 1)[1:]

    def unsurveyed(self, sizes: np.ndarray, surveyed: np.ndarray, column: str) -> np.ndarray:
        """Each area's size less the part that was surveyed, which cannot be the larger."""
        rest = sizes - surveyed
        if len(short := np.flatnonzero(rest < -1e-9 * surveyed)):
            raise InputError(
                f"Column {column!r} is below the survey's own count at "
                f"{name_rows(self.frame[self.layout.groupings].iloc[short])}: the first has "
                f"{sizes[short[0]]:g}, and the survey {surveyed[short[0]]:g}. An area's size must "
                "include its sample."
            )
        return np.where(rest > 1e-9 * surveyed, rest, 0.0)

    def domains(self, predicted: np.ndarray) -> tuple[Domains, np.ndarray]:
        """The areas' domains, with their observed figures, and each area's position among them."""
        figures = {
            PREDICTED: predicted,
            OBSERVED: self.total(self.kept.trials * self.kept.exposure),
            OBSERVED_TOTAL: self.total(self.kept.y),
        }
        return Domains.of_rows(self.domain, self.frame[list(self.layout.keys)], figures)

    def sample(self, domains: Domains, domain: np.ndarray) -> Placement:
        """The domains of the respondents."""
        if self.layout.link == self.layout.depth:
            found = self.area >= 0
            return Placement(self.domain[self.area[found]], domains.keys).among(found)
        pairs = np.column_stack([self.places.known, domain])
        return respondents.place(self.layout, self.kept, domains, pairs[pairs[:, 0] >= 0])
