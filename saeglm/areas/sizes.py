"""Sums over `AreaSizes`, by Chen and Nandram's Bayesian bootstrap. Private.

A donor is a surveyed group of the last level, such as a household; or a surveyed row, where the
areas are themselves the last level.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from saeglm.areas.area_rows import AreaRows
from saeglm.areas.cells import OBSERVED, OBSERVED_TOTAL, PREDICTED, Domains, join_labels
from saeglm.areas.layout import Layout, combine, identified_depth, resolve_keys, resolve_link
from saeglm.areas.populations import AreaSizes
from saeglm.areas.respondents import Placement
from saeglm.areas.simulator import Simulator, Sums, check_table_size
from saeglm.areas.sources import area_table, read_amounts
from saeglm.design import Design, require_columns
from saeglm.design.outcome import whole_numbers
from saeglm.errors import InputError
from saeglm.kernels.census_bootstrap import add_households
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.threads import run_tasks

# A larger area is scaled up from this many new households, or from this many for each surveyed
# one. That adds at most about a twenty-fifth to its variance.
_ENOUGH, _ENOUGH_PER_DONOR = 1000, 25


class SizesPopulation:
    """An `aggregation.Population`."""

    size: str | None = None

    def __init__(self, design: Design, sizes: AreaSizes, by: object, linked: str | None) -> None:
        frame, problem = area_table(sizes.data), design.problem
        self.layout, self._by_household = _resolve(design, frame, sizes, by, linked)
        self.group_sizes = np.ones(problem.tree.depth)
        self.predictor = "area sizes, observed outcomes plus a Bayesian bootstrap of the rest"
        keys = self.layout.keys
        if self._by_household:
            keys = tuple(name for name in keys if name != design.groupings[-1])
        self._areas = areas = AreaRows.read(replace(self.layout, keys=keys), frame)

        self._has_households = self.layout.depth < problem.tree.depth
        donor = np.arange(len(problem.y))
        if self._has_households:
            donor = problem.tree.leaf - problem.tree.leaf[0]
        self._donor_start = donor.searchsorted(np.arange(donor[-1] + 2))
        amount = areas.kept.trials * areas.kept.exposure
        self._donor_size = np.bincount(donor, amount)
        weight = np.ones(len(donor)) if design.survey_weight is None else design.survey_weight
        weight = np.bincount(donor, weight / weight.mean()) / np.bincount(donor)
        self._pool = self._pools()
        self._cumulative = _running(weight)
        total, squares, size = (
            np.diff(_running(values)[self._pool])[:, 0]
            for values in (weight, weight**2, weight * self._donor_size)
        )
        self._pool_size, typical = total**2 / squares, size / total

        given = read_amounts(areas.frame, sizes.column, self.layout.groupings)
        surveyed = areas.total(np.diff(donor, prepend=-1))
        self._counts_units = sizes.units is not None
        if self._counts_units:
            self._rest = areas.unsurveyed(given, areas.total(amount), sizes.column)
            wanted = np.ceil(self._rest / typical - 1e-9)
        else:
            given = whole_numbers(given, f"Column {sizes.column!r}", "Round them.")
            wanted = self._rest = areas.unsurveyed(given, surveyed, sizes.column)
        most = np.inf if self._by_household else np.maximum(_ENOUGH, _ENOUGH_PER_DONOR * surveyed)
        self._households = np.minimum(wanted, most).astype(np.int64)

        if self._by_household:
            check_table_size(int(given.sum()), WIDTH)
            self._domains, self.sample = self._household_domains(donor, typical)
        else:
            self._domains, self._domain = areas.domains(
                self._rest * (1 if self._counts_units else typical)
            )
            self.sample = areas.sample(self._domains, self._domain)

    def sums(self, simulator: Simulator) -> Sums:
        """One pass."""
        sums, places = Sums(simulator.width), self._areas.places
        sums.include(self._domains)
        sums.size = np.zeros_like(sums.mean)
        spreads = simulator.integration(len(self.group_sizes))[0]
        for batch, known, effects in simulator.batches(places.known, places.group[0]):
            work = partial(self._add, simulator, sums, spreads, batch, known, effects)
            run_tasks(work, range(0, simulator.width, WIDTH))
        return sums

    def _add(
        self,
        simulator: Simulator,
        sums: Sums,
        spreads: np.ndarray,
        batch: slice,
        known: np.ndarray,
        effects: np.ndarray,
        first_draw: int,
    ) -> None:
        """Fill a batch of areas in `WIDTH` draws."""
        problem, places = self.layout.design.problem, self._areas.places
        draws, households = slice(first_draw, first_draw + WIDTH), self._households[batch]
        fixed = np.zeros((WIDTH, len(problem.y) + WIDTH))
        fixed[:, :-WIDTH] = np.einsum("pd,np->dn", simulator.coef[:, draws], problem.x)
        fixed[:, :-WIDTH] += problem.offset
        rows = households if self._by_household else np.ones_like(households)
        added, longest = np.zeros((3, rows.sum(), WIDTH)), households.max() + WIDTH
        add_households(
            simulator.curve,
            fixed,
            np.pad(problem.trials, (0, WIDTH)),
            self._donor_start,
            self._donor_size,
            self._cumulative,
            self._pool[batch],
            self._pool_size[batch],
            households,
            simulator.keyed(combine(places.identity[-1, batch], 0)),
            known,
            simulator.keyed(places.take(batch).new),
            rows.cumsum() - rows,
            int(self._by_household),
            simulator.sd,
            simulator.sd[problem.tree.depth - 1] * self._has_households,
            effects,
            spreads,
            first_draw,
            np.empty(longest, dtype=np.int64),
            np.empty((3, longest)),
            added,
        )
        tables = sums.mean, sums.variance, sums.size
        if self._by_household:
            start = self._households[: batch.start].sum()
            for table, values in zip(tables, added, strict=True):
                assert table is not None
                table[start : start + len(values), draws] = values
            return
        size = self._rest[batch, None]
        if not self._counts_units:
            size = added[2] * (size / np.maximum(households, 1)[:, None])
            size = size if self.layout.design.exposure is not None else np.rint(size)
        added[:2] *= size / np.maximum(added[2], 1e-300)
        added[2] = size
        for table, values in zip(tables, added, strict=True):
            assert table is not None
            np.add.at(table[:, draws], self._domain[batch], values)

    def _pools(self) -> np.ndarray:
        """(A, 2): the donors under each area's deepest surveyed group, or else all of them."""
        groups = self.layout.design.problem.tree.row_groups[:, self._donor_start[:-1]]
        pool = np.tile([0, groups.shape[1]], (len(self._areas.frame), 1))
        for donors, own in zip(groups, self._areas.places.group, strict=False):
            pool[own >= 0] = donors.searchsorted(own[own >= 0, None] + [0, 1])
        return pool

    def _household_domains(
        self, donor: np.ndarray, typical: np.ndarray
    ) -> tuple[Domains, Placement]:
        """The new households, area by area, and then the surveyed ones."""
        areas, name = self._areas, self.layout.design.groupings[-1]
        first = self._donor_start[:-1]
        listed = np.flatnonzero(areas.area[first] >= 0)
        new_area = np.arange(len(areas.frame)).repeat(self._households)
        number = np.arange(len(new_area)) - (self._households.cumsum() - self._households)[new_area]
        area = np.append(new_area, areas.area[first[listed]])
        identity = combine(areas.domain[area], np.append(2 * number, 2 * listed + 1))

        digits = len(str(self._households.max()))
        labels = np.array([f"new {k + 1:0{digits}}" for k in range(self._households.max())], object)
        codes = [pd.DataFrame({name: labels[number]}), areas.kept.frame[[name]].iloc[first[listed]]]
        keys = areas.frame[list(areas.layout.keys)].iloc[area].reset_index(drop=True)
        keys[name] = join_labels(codes)[name]
        figures = np.zeros((len(area), 4))
        figures[: len(new_area), PREDICTED] = typical[new_area]
        figures[len(new_area) :, OBSERVED] = self._donor_size[listed]
        figures[len(new_area) :, OBSERVED_TOTAL] = np.bincount(donor, areas.kept.y)[listed]
        found = areas.area >= 0
        sample = Placement(combine(areas.domain[areas.area[found]], 2 * donor[found] + 1), keys)
        return Domains(identity, keys[list(self.layout.keys)], figures), sample.among(found)


def _resolve(
    design: Design, frame: pd.DataFrame, sizes: AreaSizes, by: object, linked: str | None
) -> tuple[Layout, bool]:
    """The layout, and whether the domains are the households that the bootstrap fills in."""
    names, depth, keys = design.groupings, identified_depth(design, frame), resolve_keys(design, by)
    if depth < len(names) - 1:
        raise InputError(
            f"The table of sizes needs a row for each {'/'.join(names[:-1])}, so that the "
            f"unsurveyed can be given their {names[-2]}'s effect. Add the column {names[-2]!r}."
        )
    if depth == len(names) and sizes.groups is not None:
        raise InputError(
            f"groups= counts the model's last grouping, {names[-1]!r}, within an area, but the "
            f"table has a row for each {names[-1]}. If {sizes.groups!r} counts the model's rows or "
            "people, pass it as units=."
        )
    by_household = depth < len(names) and names[-1] in keys
    if by_household and sizes.units is not None:
        raise InputError(
            f"by={names[-1]!r} needs each area's count of that grouping: "
            "AreaSizes(data, groups=...)."
        )
    require_columns(frame, [k for k in keys if k != names[-1]], "the population")
    return Layout(design, depth, resolve_link(design, depth, linked), keys), by_household


def _running(values: np.ndarray) -> np.ndarray:
    return np.append(0.0, values.cumsum())
