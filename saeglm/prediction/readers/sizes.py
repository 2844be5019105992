"""Sums over `AreaSizes`, whose unsurveyed people are copies of surveyed ones. Private."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.formula.design import Design
from saeglm.formula.nesting import lie_within
from saeglm.formula.outcome import whole_numbers
from saeglm.kernels.lanes import WIDTH
from saeglm.population.area_rows import AreaRows
from saeglm.population.cells import OBSERVED, PREDICTED, Domains, join_labels
from saeglm.population.donor_covariates import DonorCovariates, area_covariates, constant_columns
from saeglm.population.donors import Donors
from saeglm.population.expansion import expansion
from saeglm.population.hidden import read_per_area, warn_of_few_groups
from saeglm.population.kinds import AreaSizes
from saeglm.population.linking import Layout, combine
from saeglm.population.matching import fitted_places
from saeglm.population.reach import Linked, identify, link, require_areas
from saeglm.population.respondents import Placement
from saeglm.population.sources import area_table
from saeglm.prediction.readers.donor_bootstrap import Filling, enough_copies
from saeglm.prediction.simulator import Simulator, Sums, check_table_size
from saeglm.tables.columns import require_columns

_OTHERS = (
    "Pass a Census, of people or of cells (count=), or AreaMoments with a row for each "
    "combination of the groupings."
)


class SizesPopulation:
    """An `aggregation.Population`. A household, here, is any group of the last level."""

    size: str | None = None
    has_people = False

    def __init__(self, design: Design, sizes: AreaSizes, by: object, linked: Linked) -> None:
        frame = area_table(sizes.data)
        self.layout, self._by_household = _resolve(design, frame, sizes, by, linked)
        self.group_sizes = np.ones(len(design.problem.groupings))
        self.predictor = "area sizes, observed outcomes plus a Bayesian bootstrap of the rest"
        keys = self.layout.keys
        if self._by_household:
            keys = tuple(name for name in keys if name not in _household_columns(self.layout))
        self._areas = AreaRows.read(replace(self.layout, keys=keys), frame)
        table = area_covariates(self._areas)
        if len(table.columns):
            self.predictor += f", with each area's own {', '.join(table.columns)}"
        self._covariates = DonorCovariates.of(design, table)
        self._donors = self._donors_for(self.layout.depth)
        self._surveyed = self._areas.total(np.diff(self._donors.number, prepend=-1))

        given, subject = self._areas.sizes(sizes.column), f"Column {sizes.column!r}"
        self._people: np.ndarray | None = None
        if sizes.units is None:
            given = whole_numbers(given, subject, "Round them.")
            self._fillings = self._fill_groups(given, subject, sizes.group_size)
        else:
            self._fillings = [self._fill_units(given, subject)]
        self.observed = self._areas.observed(self.sample)

    def sums(self, simulator: Simulator) -> Sums:
        """One pass."""
        if self._people is not None:
            remedy = "AreaSizes(data, groups=..., group_size=...)"
            warn_of_few_groups(self.layout, simulator.draws.theta, self._people, remedy)
            self._people = None
        sums = Sums(simulator)
        sums.include(self._domains)
        sums.size = np.zeros_like(sums.tables[0])
        for filling in self._fillings:
            filling.add(simulator, sums)
        return sums

    def _donors_for(self, depth: int, within: np.ndarray | float = 1.0) -> Donors:
        """The donors, each of whose rows stands for `within` people of its household."""
        kept, weight = self._areas.kept, self.layout.design.survey_weight
        weight = (np.ones(len(kept.y)) if weight is None else weight) / within
        groups = self.layout.survey_groups
        return Donors.of(groups, depth, kept.trials * within, kept.exposure, weight)

    def _fill_units(self, given: np.ndarray, subject: str) -> Filling:
        areas, donors = self._areas, self._donors
        rest = areas.unsurveyed(given, donors.amount, subject)
        self._people = areas.by_group(given / areas.kept.exposure.mean())
        self._domains, domain = areas.domains(rest)
        self.sample = areas.sample(self._domains, domain)
        copies = enough_copies(
            rest / donors.typical_size(donors.numbered(areas.places.group)), self._surveyed
        )
        return Filling(self.layout, donors, self._covariates, areas.places, copies, domain, rest)

    def _fill_groups(self, given: np.ndarray, subject: str, group_size: object) -> list[Filling]:
        """The new households, and the rest of the surveyed ones if those were subsampled."""
        areas, sample = self._areas, self._donors
        new = areas.unsurveyed(given, np.diff(sample.number, prepend=-1), subject)
        area, name = areas.area[sample.start[:-1]], self.layout.design.groupings[-1]
        donors, size_varies = sample, group_size is None
        if size_varies:
            if (within := expansion(areas, given)) is not None:
                donors = self._donors_for(self.layout.depth, within)
                self.predictor += f", with the size of each {name} from the weights"
            each, lacking = (
                donors.typical_size(donors.numbered(areas.places.group)),
                donors.size - sample.size,
            )
        else:
            each = read_per_area(group_size, "group_size", self.layout, areas.frame)
            rest = areas.unsurveyed(given * each, sample.amount, f"{subject} times group_size=")
            observed = np.maximum(areas.total(sample.amount), 1e-300)
            lacking = sample.size * (self._surveyed * each / observed - 1).clip(0)[area]
        lacking = lacking * (area >= 0)
        if self.layout.design.exposure is None:
            lacking = _whole_within(lacking, area)
        in_surveyed = np.bincount(area + 1, lacking, len(new) + 1)[1:]
        if not size_varies:
            each = (rest - in_surveyed).clip(0) / np.maximum(new, 1)

        if self._by_household:
            check_table_size(int(given.sum()), WIDTH)
            copies = new.astype(np.int64)
            self._domains, self.sample = self._household_domains(copies, each, lacking)
            domain = np.arange(copies.sum())
            size = np.ones(len(domain)) if size_varies else each.repeat(copies)
            own_domain = len(domain) + (area >= 0).cumsum() - 1
        else:
            copies = enough_copies(new, self._surveyed)
            self._domains, domain = areas.domains(new * each + in_surveyed)
            self.sample = areas.sample(self._domains, domain)
            size = new / np.maximum(copies, 1) if size_varies else new * each
            own_domain = domain[area]
        parts = self._covariates, areas.places, copies, domain, size
        fillings = [Filling(self.layout, donors, *parts, size_varies, self._by_household)]
        return [*fillings, self._fill_surveyed(lacking, own_domain)] if lacking.any() else fillings

    def _fill_surveyed(self, lacking: np.ndarray, domain: np.ndarray) -> Filling:
        """Copies of people, for the part of each surveyed household that was not surveyed."""
        design, depth = self.layout.design, len(self.layout.design.groupings)
        area, *others = self.layout.reaches
        layout = Layout(design, (replace(area, depth=depth, link=depth), *others))
        short = np.flatnonzero(lacking)
        first, people = self._donors.start[short], self._donors_for(depth)
        places = fitted_places(layout).take(first)
        table = self._areas.kept.frame[constant_columns(layout, depth - 1)].iloc[first]
        wanted = lacking[short] / people.typical_size(people.numbered(places.group))
        copies = enough_copies(wanted, np.diff(self._donors.start)[short])
        parts = DonorCovariates.of(design, table), places, copies, domain[short], lacking[short]
        return Filling(layout, people, *parts)

    def _household_domains(
        self, copies: np.ndarray, each: np.ndarray, lacking: np.ndarray
    ) -> tuple[Domains, Placement]:
        """The new households, area by area, and then the surveyed ones."""
        areas, names = self._areas, _household_columns(self.layout)
        donor, first = self._donors.number, self._donors.start[:-1]
        listed = np.flatnonzero(areas.area[first] >= 0)
        new_area = np.arange(len(areas.frame)).repeat(copies)
        number = np.arange(len(new_area)) - (copies.cumsum() - copies)[new_area]
        area = np.append(new_area, areas.area[first[listed]])
        identity = combine(areas.domain[area], np.append(2 * number, 2 * listed + 1))

        digits = len(str(copies.max()))
        labels = np.array([f"new {k + 1:0{digits}}" for k in range(copies.max())], object)
        codes = pd.DataFrame(dict.fromkeys(names, labels[number]))
        keys = areas.frame[list(areas.layout.keys)].iloc[area].reset_index(drop=True)
        keys[names] = join_labels([codes, areas.kept.frame[names].iloc[first[listed]]])
        figures = np.zeros((len(area), 3))
        figures[: len(new_area), PREDICTED] = each[new_area]
        figures[len(new_area) :, PREDICTED] = lacking[listed]
        figures[len(new_area) :, OBSERVED] = self._donors.size[listed]
        found = areas.area >= 0
        sample = Placement(combine(areas.domain[areas.area[found]], 2 * donor[found] + 1), keys)
        return Domains(identity, keys[list(self.layout.keys)], figures), sample.among(found)


def _whole_within(amounts: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Whole numbers near the `amounts`, whose sum in each area is the nearest to theirs."""
    running = pd.Series(amounts).groupby(area).cumsum().round()
    return running.groupby(area).diff().fillna(running).to_numpy()


def _resolve(
    design: Design, frame: pd.DataFrame, sizes: AreaSizes, by: object, linked: Linked
) -> tuple[Layout, bool]:
    """The layout, and whether the domains are the households that the bootstrap fills in."""
    names, whole = design.groupings, Layout.of_survey(design)
    require_columns(frame, whole.area.columns(1), "the population")
    if sloped := [reach.term.label for reach in whole.reaches if reach.slopes]:
        raise InputError(f"AreaSizes cannot serve the slopes of {sloped[0]}. {_OTHERS}")
    if "scale_by" in design.options:
        raise InputError(
            f"AreaSizes cannot serve scale_by=, as its copies share one variance. {_OTHERS}"
        )
    reaches = identify(design, frame)
    depth = reaches[0].depth
    for reach in reaches[1:]:
        groups = reach.survey_groups()[reach.depth - 1]
        if reach.depth and not lie_within(whole.survey_groups[depth - 1], groups):
            raise InputError(
                f"AreaSizes cannot serve {reach.term.label}, which varies within a "
                f"{names[depth - 1]!r} of the survey. {_OTHERS}"
            )
    require_areas(reaches, frame)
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
    layout = Layout(design, link(reaches, frame, linked)).by(by)
    if layout.lead:
        raise InputError(f"AreaSizes needs its areas linked: add {names[0]!r} to linked=.")
    by_household = depth < layout.key_depth
    if by_household and sizes.units is not None:
        raise InputError(
            f"by={names[-1]!r} needs each area's count of that grouping: "
            "AreaSizes(data, groups=...)."
        )
    made_up = _household_columns(layout) if by_household else []
    require_columns(frame, [key for key in layout.keys if key not in made_up], "the population")
    return layout, by_household


def _household_columns(layout: Layout) -> list[str]:
    depth = len(layout.area.keys)
    return layout.area.columns(depth)[len(layout.area.columns(depth - 1)) :]
