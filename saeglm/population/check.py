"""`check_population`: how well a census fits a survey, before any estimate is made."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing
from saeglm.formula.design import Design
from saeglm.population.cells import PREDICTED, Domains
from saeglm.population.census_moments import design_columns, moment_columns
from saeglm.population.counts import refuse_shares, refuse_shortfall, refuse_small_census
from saeglm.population.kinds import AreaMoments, AreaSizes, Census
from saeglm.population.linking import Layout, identified_depth, resolve_link
from saeglm.population.sources import Source, area_table, name_rows, read_amounts, uniform_codes
from saeglm.tables.codes import CodeMatcher
from saeglm.tables.columns import is_missing, numeric_column
from saeglm.tables.keys import key_index, number_keys

# A difference in means is far if it is this many of the survey's standard deviations.
FAR = 0.25


@dataclass(frozen=True, eq=False)
class PopulationReport:
    """What `fit.check_population` found. Prints as a short report.

    Attributes
    ----------
    matched, unsampled, absent : Index
        The areas in both tables, in the population only, and in the survey only.
    missing_columns : list of str
        Columns that the model needs and the population lacks.
    missing_values : Series
        By column, the number of the population's rows with no value.
    unseen_levels : Series
        By column and level, the number of rows with a level that the survey lacks, or with
        something other than a finite number where the survey has numbers.
    covariates : DataFrame
        The ``survey`` and ``population`` mean of each covariate, or share of each level; their
        ``difference`` in the survey's standard deviations; and whether that is ``far``, over 0.25.
    impossible_counts : list of str
        Why the counts cannot be a population's, if they are shares or are below the sample's.
    """

    matched: pd.Index
    unsampled: pd.Index
    absent: pd.Index
    missing_columns: list[str]
    missing_values: pd.Series
    unseen_levels: pd.Series
    covariates: pd.DataFrame
    impossible_counts: list[str] = field(default_factory=list)

    @property
    def problems(self) -> list[str]:
        """What would stop `estimate`, or should be looked into first."""
        found = list(self.impossible_counts)
        if not len(self.matched):
            found.append("No surveyed area is in the population. Give both the same codes.")
        if len(self.absent):
            absent = name_rows(self.absent.to_frame(index=False))
            found.append(f"Surveyed, but not in the population: {absent}.")
        if self.missing_columns:
            found.append(f"Columns that the population lacks: {listing(self.missing_columns, 12)}.")
        found += [f"{k!r} is missing in {v:,} rows." for k, v in self.missing_values.items()]
        for name, counts in self.unseen_levels.groupby(level=0, sort=False):
            found.append(
                f"{name!r} has values that the model cannot use, in {counts.sum():,} rows: "
                f"{listing(counts.index.get_level_values(1))}."
            )
        if len(far := self.covariates.index[self.covariates["far"]]):
            found.append(f"Means far from the survey's: {listing(far)}. Check units and coding.")
        return found

    def __repr__(self) -> str:
        counts = (
            f"Areas ({'/'.join(map(str, self.matched.names))}): {len(self.matched):,} matched, "
            f"{len(self.unsampled):,} unsampled, {len(self.absent):,} missing from the population"
        )
        table = self.covariates.drop(columns="far").to_string(float_format="{:.3f}".format)
        problems = [f"- {problem}" for problem in self.problems] or ["No problems found."]
        return "\n\n".join([counts, *[table] * bool(len(self.covariates)), "\n".join(problems)])


class _Covariate:
    """One column's sums over the population, beside its mean in the survey."""

    def __init__(self, design: Design, name: str) -> None:
        self.name, self.missing = name, 0
        self.unseen: Counter[object] = Counter()
        levels = design.encoder.levels.get(name)
        self._matcher = (
            None if levels is None else CodeMatcher(pd.DataFrame({name: levels}, dtype=object))
        )
        self._labels = [name] if levels is None else [f"{name} = {level}" for level in levels]
        weight = design.problem.trials * (1 if design.exposure is None else design.exposure)
        weight = weight * (1 if design.survey_weight is None else design.survey_weight)
        values = design.data[name].iloc[design.order]
        self._survey = self._sums(values, weight) / weight.sum()
        self._variance = self._survey * (1 - self._survey)
        if levels is None:
            self._variance = np.average(
                (numeric_column(values) - self._survey) ** 2, weights=weight
            )
        self._total, self._weight = np.zeros(len(self._labels)), 0.0

    def add(self, values: pd.Series, weight: np.ndarray) -> None:
        given = ~is_missing(values)
        self.missing += int((~given).sum())
        if self._matcher is None:
            given[given] = self._are_numbers(values[given])
        if given.any():
            self._total += self._sums(values[given], weight[given])
            self._weight += weight[given].sum()

    def table(self) -> pd.DataFrame:
        mean = self._total / (self._weight or np.nan)
        gap = (mean - self._survey) / np.sqrt(np.maximum(self._variance, 1e-300))
        columns = {"survey": self._survey, "population": mean, "difference": gap}
        return pd.DataFrame(columns | {"far": np.abs(gap) > FAR}, index=self._labels)

    def _are_numbers(self, values: pd.Series) -> np.ndarray:
        try:
            numeric_column(values)
        except InputError:
            numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(dtype=float)
            self.unseen.update(values[~np.isfinite(numbers)].tolist())
            return np.isfinite(numbers)
        return np.ones(len(values), dtype=bool)

    def _sums(self, values: pd.Series, weight: np.ndarray) -> np.ndarray:
        if self._matcher is None:
            return np.array([weight @ numeric_column(values)])
        level = self._matcher.match(values.to_frame())[0]
        self.unseen.update(values[level < 0].astype(object).value_counts().to_dict())
        return np.bincount(level + 1, weight, len(self._labels) + 1)[1:]


def check_population(
    design: Design, population: Any, *, linked: str | None = None
) -> PopulationReport:
    """Compare a population with the survey, in the groups of `linked` (by default the top ones)."""
    source, count, size, names = _open(design, population)
    link = resolve_link(
        design, identified_depth(design, source.header), linked or design.groupings[0]
    )
    keys = list(design.groupings[:link])
    layout, matcher = Layout(design, link, link, tuple(keys)), design.matcher(link)
    present = [name for name in names if name in source.header.columns]
    covariates = [_Covariate(design, name) for name in present if name in design.covariate_columns]
    amounts = [
        count,
        size,
        design.options["exposure"] if design.options["exposure"] in present else None,
    ]
    trials = [name for name in design.trials_columns if name in source.header.columns]
    columns = [*keys, *present, *trials, *filter(None, amounts)]

    areas, is_matched, gaps = None, np.zeros(0, dtype=bool), Counter[str]()
    sizes, has_fractions = np.zeros((2, len(design.keys[0]) + 1)), False
    for chunk in source.chunks(columns, len(columns)):
        needed = [*keys, *trials, *filter(None, amounts)]
        unknown = {name: is_missing(chunk[name]) for name in needed}
        gaps.update({name: int(gap.sum()) for name, gap in unknown.items()})
        chunk = chunk[~np.any(list(unknown.values()), axis=0)]
        counts, members, exposure = (read_amounts(chunk, name, keys) for name in amounts)
        people = counts * members * design.read_trials(chunk)
        weight, has_fractions = people * exposure, has_fractions or (counts % 1).any()
        for covariate in covariates:
            covariate.add(chunk[covariate.name][weight > 0], weight[weight > 0])
        places = layout.locate(chunk, matcher)
        here, area = Domains.of_rows(places.identity[-1], chunk[keys], {PREDICTED: counts})
        sizes += [np.bincount(places.group[0] + 1, v, sizes.shape[1]) for v in (people, weight)]
        areas, rows = (here, np.arange(len(here.keys))) if areas is None else areas.joined(here)
        is_matched = np.pad(is_matched, (0, len(areas.keys) - len(is_matched)))
        is_matched[rows[area]] = places.group[-1] >= 0
    if areas is None:
        raise InputError("The population has no rows. Check the file, and any filter.")

    impossible = []
    try:
        if count is not None and has_fractions:
            by_area = areas.figures[:, PREDICTED]
            refuse_shares(count, by_area.sum(), by_area)
        _refuse_too_few(layout, population, sizes[0, 1:], sizes[1, 1:], bool(trials))
    except InputError as error:
        impossible.append(str(error))

    order = number_keys(areas.keys, keys)[0].argsort()
    index, is_matched = key_index(uniform_codes(areas.keys).iloc[order]), is_matched[order]
    gaps.update({covariate.name: covariate.missing for covariate in covariates})
    unseen = [(c.name, level, n) for c in covariates for level, n in c.unseen.most_common()]
    empty = pd.DataFrame(columns=["survey", "population", "difference", "far"]).astype(
        {"far": bool}
    )
    return PopulationReport(
        matched=index[is_matched],
        unsampled=index[~is_matched],
        absent=key_index(matcher.unmatched(link - 1)),
        missing_columns=[name for name in names if name not in present],
        missing_values=pd.Series(dict(+gaps), dtype=np.int64, name="rows"),
        unseen_levels=pd.DataFrame(unseen, columns=["column", "level", "rows"]).set_index(
            ["column", "level"]
        )["rows"],
        covariates=pd.concat([c.table() for c in covariates]) if covariates else empty,
        impossible_counts=impossible,
    )


def _refuse_too_few(
    layout: Layout, population: Any, people: np.ndarray, amount: np.ndarray, has_trials: bool
) -> None:
    """Set each surveyed area's `people`, and their `amount` of exposure, against its sample."""
    design, groups, keys = layout.design, layout.survey_groups, layout.design.keys[0]
    trials = design.problem.trials
    exposure = np.ones(len(trials)) if design.exposure is None else design.exposure
    if isinstance(population, AreaSizes | AreaMoments):
        own = np.diff(groups[-1], prepend=-1) if population.units is None else trials * exposure
        refuse_shortfall("The size", keys, people, np.bincount(groups[0], own) * (people > 0))
    elif not isinstance(population, Census) or population.includes_sample:
        has_bulk = design.exposure is not None or has_trials
        if has_bulk or (layout.bulk() == trials).all():  # A bare offset is not added up here.
            people = np.maximum(people, amount / exposure.mean())
            refuse_small_census(keys, people, np.bincount(groups[0], trials), has_bulk)


def _open(design: Design, population: Any) -> tuple[Source, str | None, str | None, list[str]]:
    """A population's rows, the two columns that weight them, and the model's columns to check."""
    if isinstance(population, AreaSizes):
        return Source(area_table(population.data)), population.column, None, []
    if isinstance(population, AreaMoments):
        names = list(moment_columns(design, design_columns(design, design.data)))
        return Source(area_table(population.means)), population.units, None, names
    census = population if isinstance(population, Census) else Census(population)
    return Source(census.data), census.count, census.size, list(design.population_columns)
