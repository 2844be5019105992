"""`check_population`: how well a census fits a survey, before any estimate is made."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, listing
from saeglm.formula.design import Design
from saeglm.population.cells import PREDICTED, Domains
from saeglm.population.census_moments import design_columns, moment_columns
from saeglm.population.counts import refuse_shares, refuse_shortfall, refuse_small_census
from saeglm.population.kinds import AreaMoments, AreaSizes, Census
from saeglm.population.linking import Layout, is_first
from saeglm.population.matching import Matcher, Seen
from saeglm.population.reach import Linked, check_linked, identify, link
from saeglm.population.reconcile import count_strata
from saeglm.population.reconcile_sizes import sample_by_stratum
from saeglm.population.respondents import Respondents, fitted
from saeglm.population.sources import Source, area_table, name_rows, read_amounts, uniform_codes
from saeglm.tables.codes import CodeMatcher
from saeglm.tables.columns import is_missing, numeric_column, require_columns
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
    other_codes : list of str
        Areas that are off the map, and surveyed groups of a crossed grouping that it lacks.
    """

    matched: pd.Index
    unsampled: pd.Index
    absent: pd.Index
    missing_columns: list[str]
    missing_values: pd.Series
    unseen_levels: pd.Series
    covariates: pd.DataFrame
    impossible_counts: list[str] = field(default_factory=list)
    other_codes: list[str] = field(default_factory=list)

    @property
    def problems(self) -> list[str]:
        """What would stop `estimate`, or should be looked into first."""
        found = list(self.impossible_counts)
        if not len(self.matched) and len(self.absent):
            found.append("No surveyed area is in the population. Give both the same codes.")
        if len(self.absent):
            absent = name_rows(self.absent.to_frame(index=False))
            found.append(f"Surveyed, but not in the population: {absent}.")
        found += self.other_codes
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
        means = self.covariates.drop(columns="far")
        means = means.rename(columns={"difference": "standardised difference"})
        table = means.to_string(float_format="{:.3f}".format)
        table += "\nA standardised difference is population less survey, over the survey's sd."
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


def check_population(design: Design, population: Any, *, linked: Linked = None) -> PopulationReport:
    """Compare a population with the survey, in the groups of `linked` (by default the top ones)."""
    source, count, size, names = _open(design, population)
    layout, lacked = _resolve(design, source.header, linked)
    keys, matcher, kept = layout.area_columns, Matcher(layout), fitted(layout)
    present = [name for name in names if name in source.header.columns]
    covariates = [_Covariate(design, name) for name in present if name in design.covariate_columns]
    amounts = [
        count,
        size,
        design.options["exposure"] if design.options["exposure"] in present else None,
    ]
    trials = [name for name in design.trials_columns if name in source.header.columns]
    columns = [*layout.columns, *present, *trials, *filter(None, amounts)]

    areas, group, gaps = None, np.zeros(0, dtype=np.int64), Counter[str]()
    seen, strata, has_fractions = None, None, False
    for chunk in source.chunks(columns, len(columns)):
        needed = [*layout.columns, *trials, *filter(None, amounts)]
        unknown = {name: is_missing(chunk[name]) for name in needed}
        gaps.update({name: int(gap.sum()) for name, gap in unknown.items()})
        chunk = chunk[~np.any(list(unknown.values()), axis=0)]
        counts, members, exposure = (read_amounts(chunk, name, keys) for name in amounts)
        people = counts * members * design.read_trials(chunk)
        weight, has_fractions = people * exposure, has_fractions or (counts % 1).any()
        for covariate in covariates:
            covariate.add(chunk[covariate.name][weight > 0], weight[weight > 0])
        places = matcher.locate(chunk)
        here, area = Domains.of_rows(places.identity[-1], chunk[keys], {PREDICTED: counts})
        met, sizes = (
            Seen.of_rows(layout, chunk, places),
            count_strata(layout, places, people, weight),
        )
        seen = met if seen is None else seen.joined(met, layout)
        strata = sizes if strata is None else strata.add(sizes, fill_value=0)
        areas, rows = (here, np.arange(len(here.keys))) if areas is None else areas.joined(here)
        group = np.pad(group, (0, len(areas.keys) - len(group)))
        group[rows[area]] = places.group[-1]
    if areas is None or seen is None or strata is None:
        raise InputError("The population has no rows. Check the file, and any filter.")

    impossible, covered = [], seen.covers(layout, kept.places)
    try:
        if count is not None and has_fractions:
            by_area = areas.figures[:, PREDICTED]
            refuse_shares(count, by_area.sum(), by_area)
        _refuse_too_few(layout, population, kept, covered, strata, bool(trials))
    except InputError as error:
        impossible.append(str(error))

    order = number_keys(areas.keys, keys)[0].argsort()
    index, surveyed = key_index(uniform_codes(areas.keys).iloc[order]), kept.places.group[-1]
    is_matched = np.isin(group[order], surveyed)
    absent = np.setdiff1d(surveyed[covered], group) - layout.area.chain[layout.depth - 1].first
    crossed = [
        f"Surveyed, but not in the population: {name_rows(layout.codes[name][flags].to_frame())}."
        for name, flags in seen.absent(layout, kept.places).items()
        if flags.any() and name not in layout.area.columns(1)
    ]
    gaps.update({covariate.name: covariate.missing for covariate in covariates})
    unseen = [(c.name, level, n) for c in covariates for level, n in c.unseen.most_common()]
    empty = pd.DataFrame(columns=["survey", "population", "difference", "far"]).astype(
        {"far": bool}
    )
    return PopulationReport(
        matched=index[is_matched],
        unsampled=index[~is_matched],
        absent=key_index(layout.area.keys[layout.depth - 1].iloc[absent]),
        missing_columns=list(dict.fromkeys([*lacked, *(n for n in names if n not in present)])),
        missing_values=pd.Series(dict(+gaps), dtype=np.int64, name="rows"),
        unseen_levels=pd.DataFrame(unseen, columns=["column", "level", "rows"]).set_index(
            ["column", "level"]
        )["rows"],
        covariates=pd.concat([c.table() for c in covariates]) if covariates else empty,
        impossible_counts=impossible,
        other_codes=[*filter(None, seen.islands(layout)[:1]), *crossed],
    )


def _resolve(design: Design, header: pd.DataFrame, linked: Linked) -> tuple[Layout, list[str]]:
    """The layout down to the linked groupings, and the columns that `linked` does not excuse."""
    reaches = identify(design, header)
    if not any(reach.depth for reach in reaches):
        require_columns(header, reaches[0].columns(1), "the population")
    given = check_linked(reaches, linked)
    needed = [r for r in reaches if not r.depth and (not given or r.is_map or r.slopes)]
    lacked = [name for reach in needed for name in reach.columns(1) if name not in header.columns]
    if not isinstance(linked, list | tuple):
        given += [reach.names[0] for reach in reaches if reach.depth]
    found = link(reaches, header, given if len(reaches) > 1 else linked or given)
    return Layout(design, tuple(replace(reach, depth=reach.link) for reach in found)), lacked


def _refuse_too_few(
    layout: Layout,
    population: Any,
    kept: Respondents,
    covered: np.ndarray,
    strata: pd.DataFrame,
    has_trials: bool,
) -> None:
    """Set each surveyed area's people, and their exposure, against its `covered` sample."""
    own, is_table = kept.trials, isinstance(population, AreaSizes | AreaMoments)
    if is_table:
        by_group = population.units is None
        own = is_first(layout.survey_groups[-1]) if by_group else kept.trials * kept.exposure
    keys, figures = sample_by_stratum(layout, kept, own * covered, strata)
    people, amount, sample = figures[["units", "bulk", "sample"]].to_numpy().T
    if is_table:
        refuse_shortfall("The size", keys, people, sample * (people > 0))
    elif not isinstance(population, Census) or population.includes_sample:
        has_bulk = layout.design.exposure is not None or has_trials
        if has_bulk or (layout.bulk() == kept.trials).all():  # A bare offset is not added up here.
            people = np.maximum(people, amount / kept.exposure.mean())
            refuse_small_census(keys, people, sample, has_bulk)


def _open(design: Design, population: Any) -> tuple[Source, str | None, str | None, list[str]]:
    """A population's rows, the two columns that weight them, and the model's columns to check."""
    if isinstance(population, AreaSizes):
        return Source(area_table(population.data)), population.column, None, []
    if isinstance(population, AreaMoments):
        names = list(moment_columns(design, design_columns(design, design.data)))
        return Source(area_table(population.means)), population.units, None, names
    census = population if isinstance(population, Census) else Census(population)
    return Source(census.data), census.count, census.size, list(design.population_columns)
