"""Deals with the first grouping that a population does not identify, such as clusters. Private.

An area, here, is a group of the last grouping that the population does identify. Unless their
number is given, its hidden groups are taken to be as small as the survey's, and so to be many.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from saeglm.errors import ApproximationWarning, InputError, warn
from saeglm.estimates.align import align
from saeglm.formula.outcome import whole_numbers
from saeglm.population.cells import Cells, cell_identity, make_cells
from saeglm.population.linking import Layout, Places, combine, distinct, is_first
from saeglm.population.sources import name_rows, read_amounts
from saeglm.tables.keys import key_index

# Groups are taken for households, surveyed in full, if a tenth of them have no more people.
HOUSEHOLD = 4
_LEAST_COVERAGE = 0.92
_MOST_DRAWN, _ROWS_AT_ONCE = 8, 1 << 19


def least_usual_size(layout: Layout, level: int) -> float:
    """The number of respondents that nine in ten of a level's surveyed groups reach."""
    group = distinct(layout.survey_groups[level])[0]
    return float(np.quantile(np.bincount(group, layout.design.problem.trials), 0.1))


def read_per_area(value: Any, argument: str, layout: Layout, frame: pd.DataFrame) -> np.ndarray:
    """Each row's figure from one number, the name of a column, or a Series or dict by area."""
    if isinstance(value, str):
        return read_amounts(frame, value, layout.area_columns)
    if isinstance(value, Real):
        return np.full(len(frame), float(value))
    area = frame.groupby(layout.area_columns, sort=False, observed=True).ngroup().to_numpy()
    first = np.unique(area, return_index=True)[1]
    return align(value, key_index(frame[layout.area_columns].iloc[first]), argument)[area]


@dataclass(frozen=True, eq=False)
class HiddenGroups:
    """The survey's groups of the first hidden grouping, in the order of their areas.

    Attributes
    ----------
    group, area : (m,) int
    size : (m,) float
        Its share of its area's weighted sample.
    rest : (G + 1,) float or None
        By area, what the population holds besides the sample; None if all of it is predicted.
    surveyed : (G + 1,) float or None
        By area, the sample, in the same units.
    """

    layout: Layout
    group: np.ndarray
    area: np.ndarray
    size: np.ndarray
    rest: np.ndarray | None = None
    surveyed: np.ndarray | None = None

    @classmethod
    def of(cls, layout: Layout) -> HiddenGroups:
        """The groups below the last grouping of `layout`."""
        design, groups = layout.design, layout.survey_groups
        if layout.depth == len(groups):
            raise InputError(
                "groups= counts the groups of a grouping that the population lacks, but it has "
                f"all of the model's: {'/'.join(layout.area.names)}. Leave groups= out."
                + " Only clusters written as in 'area/cluster' can be counted."
                * bool(layout.hidden)
            )
        group, first, number = np.unique(groups[layout.depth], True, True)
        weight = 1 if design.survey_weight is None else design.survey_weight
        area, size = groups[layout.depth - 1, first], np.bincount(number, weight * layout.bulk())
        return cls(layout, group, area, size / np.bincount(area, size)[area])

    def read_numbers(self, groups: Any, frame: pd.DataFrame, places: Places) -> np.ndarray:
        """The number of hidden groups in each row's area, which cannot be below the survey's."""
        layout, name = self.layout, self.layout.area.names[self.layout.depth]
        numbers = read_per_area(groups, "groups", layout, frame)
        numbers = whole_numbers(numbers, "groups=", "Round them.")
        surveyed = self._surveyed(places)[1]
        if len(short := np.flatnonzero(numbers < np.maximum(surveyed, 1))):
            where = name_rows(frame[layout.area_columns].iloc[short[:1]])
            raise InputError(
                f"groups= is too small at {where}: it "
                f"is {numbers[short[0]]:g}, and the survey has {surveyed[short[0]]} {name!r} "
                f"groups there. Give the number of all of them in the area, which is at least one."
            )
        return numbers

    def split(
        self,
        x: np.ndarray,
        offset: np.ndarray,
        multiplier: np.ndarray,
        places: Places,
        domain: np.ndarray,
        numbers: np.ndarray,
    ) -> Iterator[Cells]:
        """As `make_cells`, but with each row shared among the `numbers` groups of its area.

        The surveyed groups keep their effects. A few drawn effects stand for those of all the
        others: they take the share of the people that gives the right variance, and the remaining
        share is integrated over, with no variance between groups.
        """
        cell, row = distinct(cell_identity(x, offset, places, domain)[0])
        multiplier = np.array([np.bincount(cell, values, len(row)) for values in multiplier])
        x, offset, places, domain = x[row], offset[row], places.take(row), domain[row]
        start, surveyed = self._surveyed(places)
        own = self._surveyed_share(places.group[-1], surveyed / numbers[row])
        # Unequal groups average out as fewer equal ones would.
        unevenness = np.mean((self.size * np.bincount(self.area)[self.area]) ** 2)
        others = np.maximum((numbers[row] - surveyed) / unevenness, 1)
        drawn = np.where(own < 1, np.minimum(others + 1e-9, _MOST_DRAWN), 0).astype(np.int64)
        shared = (1 - own) * np.sqrt(drawn / others)
        if len(left := np.flatnonzero(1 - own - shared > 1e-9)):
            parts = (multiplier * (1 - own - shared))[:, left], places.take(left), domain[left]
            yield make_cells(x[left], offset[left], *parts)

        surveyed = surveyed * (own > 0)
        copies = surveyed + drawn
        cuts = np.flatnonzero(np.diff(copies.cumsum() // _ROWS_AT_ONCE)) + 1
        for block in np.split(np.arange(len(row)), cuts):
            rows = block.repeat(copies[block])
            slot = np.arange(len(rows)) - rows.searchsorted(rows)
            is_new = slot >= surveyed[rows]
            known = np.where(is_new, 0, start[rows] + slot)
            group = np.where(is_new, -1, self.group[known])
            share = (shared / np.maximum(drawn, 1))[rows]
            share = np.where(is_new, share, own[rows] * self.size[known])
            above = places.take(rows)
            identity = np.vstack([above.identity, combine(above.identity[-1], slot)])
            below = replace(above, group=np.vstack([above.group, group]), identity=identity)
            yield make_cells(
                x[rows], offset[rows], multiplier[:, rows] * share, below, domain[rows]
            )

    def _surveyed(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Where the surveyed groups of each row's area start, and how many they are."""
        start, stop = (self.area.searchsorted(places.group[-1], s) for s in ("left", "right"))
        return start, stop - start

    def _surveyed_share(self, area: np.ndarray, share_of_groups: np.ndarray) -> np.ndarray:
        """The share of an area's predicted people who live in its surveyed groups."""
        if self.rest is None or self.surveyed is None:
            return share_of_groups
        sample_per_rest = self.surveyed[area] / np.maximum(self.rest[area], 1e-100)
        return (share_of_groups - (1 - share_of_groups) * sample_per_rest).clip(0)


def warn_of_few_groups(layout: Layout, theta: np.ndarray, size: np.ndarray, remedy: str) -> None:
    """Warn if the intervals would be too short, were the areas' hidden groups few.

    `theta` holds draws of the model's parameters, and `size` is (G + 1,): the number of people in
    each surveyed area, and then in the others. If an area has K groups, and its estimate gives its
    own sample the weight g, their variance v adds (1 - 2 g) v / K to that of the estimate's error.
    """
    level, groups, problem = layout.depth, layout.survey_groups, layout.design.problem
    if level == len(groups) or least_usual_size(layout, level) <= HOUSEHOLD:
        return
    theta, mean = np.median(theta, axis=0), problem.y.sum() / problem.trials.sum()
    of_terms, of_family = problem.split(theta)
    between, hidden = layout.term.unseen(of_terms[layout.lead][None])[0, level - 1 : level + 1] ** 2
    family = problem.family
    noise = family.variance(np.array(mean), of_family)
    if family.categories:
        noise = 1 / noise
    elif not family.is_normal:  # On the scale of the log or the logit
        noise = noise / (mean * (1 - mean / family.curve.bounds[1])) ** 2
        noise = noise * np.average(
            family.inflation(problem.trials, of_family), None, problem.trials
        )
    areas, area = np.unique(groups[level - 1], return_inverse=True)
    surveyed = np.bincount(area, is_first(groups[level]))
    error = hidden / surveyed + noise / np.bincount(area, problem.trials)
    common = 1 / (1 / (between + error)).sum()

    listed = size[areas] > 0
    gain = np.append((between / (between + error))[listed], 0)
    people = np.append(size[areas][listed], size[areas].sum() / max(listed.sum(), 1))
    few = np.maximum(2 * np.median(surveyed), np.append(surveyed[listed], 0))
    stated = (1 - gain) * between + (1 - gain) ** 2 * common + noise / np.maximum(people, 1)
    assumed = problem.trials.sum() / surveyed.sum() / np.maximum(people, 1)
    ratio = 1 + (1 - 2 * gain).clip(0) * hidden * (1 / few - assumed).clip(0) / stated
    coverage = 2 * ndtr(ndtri(0.975) / np.sqrt(ratio)) - 1
    unsampled = size.sum() > (1 + 1e-9) * size[areas].sum()
    worst = min(coverage[:-1].mean() if listed.any() else 1, coverage[-1] if unsampled else 1)
    if worst < _LEAST_COVERAGE:
        name, parent = layout.area.names[level], layout.area.names[level - 1]
        warn(
            f"The population does not say how many {name!r} groups each {parent!r} has, so they "
            "are taken to be as small as their samples, and many. That matters here: with only "
            f"{few[-1]:.0f} in each, 95% intervals would cover about {worst:.0%}. Give their "
            f"number: {remedy}.",
            ApproximationWarning,
        )
