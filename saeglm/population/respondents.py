"""Finds the surveyed people among a population's groups and domains. Private."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saeglm.errors import InputError
from saeglm.formula.design import Design
from saeglm.population.cells import (
    OBSERVED,
    PREDICTED,
    Cells,
    Domains,
    Observed,
    join_labels,
    make_cells,
    multipliers,
)
from saeglm.population.linking import Layout, Places, is_first
from saeglm.population.matching import Matcher, fitted_places
from saeglm.population.sources import read_amounts
from saeglm.tables.codes import CodeMatcher, hash_codes
from saeglm.tables.columns import is_missing, numeric_column
from saeglm.tables.keys import number_keys


@dataclass(frozen=True, eq=False)
class Respondents:
    """Rows of the survey: those in the fit, in its order, or those left out of it.

    Attributes
    ----------
    frame : DataFrame
    places : Places
        In the linked groupings; any lower ones that the population identifies count as new.
    trials, exposure : (n,) float
        Ones where the model has none.
    y : (n,) float
        On the outcome's own scale; NaN where it is unknown.
    """

    frame: pd.DataFrame
    places: Places
    trials: np.ndarray
    exposure: np.ndarray
    y: np.ndarray

    def take(self, rows: np.ndarray) -> Respondents:
        """Some of the rows."""
        parts = self.trials[rows], self.exposure[rows], self.y[rows]
        return Respondents(self.frame.iloc[rows], self.places.take(rows), *parts)

    def members(self, size: str | None) -> np.ndarray:
        """The number of people who share each row's outcome."""
        if size is not None and size not in self.frame.columns:
            raise InputError(
                f"The survey has no column {size!r}, and its observed outcomes must be weighted by "
                "it. Add the column to the survey and fit again (or save the fit with keep=)."
            )
        return read_amounts(self.frame, size, self.frame.columns[:1])


def fitted(layout: Layout) -> Respondents:
    """The rows in the fit."""
    design, problem = layout.design, layout.design.problem
    frame = design.data.iloc[design.order]
    exposure = np.ones(len(frame)) if design.exposure is None else design.exposure
    return Respondents(frame, fitted_places(layout), problem.trials, exposure, design.outcomes)


def are_strays(layout: Layout) -> np.ndarray:
    """Which of the rows dropped from the fit have no area, or no time."""
    return ~_complete(layout.design.dropped, tuple(layout.stratum_columns))


def left_out(layout: Layout, incomplete_only: bool) -> Respondents:
    """The rows dropped from the fit that are no strays. Other gaps take the survey's average."""
    design = layout.design
    frame = design.dropped[~are_strays(layout)]
    if incomplete_only:
        frame = frame[np.any([is_missing(frame[name]) for name in design.model_columns], axis=0)]
    codes = frame[layout.columns].copy()
    for name in set(layout.columns) - set(design.timelines):
        codes[name] = codes[name].astype(object).mask(is_missing(frame[name]), "(unknown)")
    places = Matcher(layout).locate(codes)

    trials, exposure = (
        np.full(len(frame), design.problem.trials.mean().round()),
        np.ones(len(frame)),
    )
    counted = _complete(frame, design.trials_columns)
    trials[counted] = design.read_trials(frame[counted])
    if design.exposure is not None:
        exposure = numeric_column(frame[design.options["exposure"]], allow_missing=True)
        exposure = np.nan_to_num(exposure, nan=design.exposure.mean())
    y = design.read_outcomes(frame)
    return Respondents(frame.assign(**codes), places, trials, exposure, y)


@dataclass(frozen=True, eq=False)
class Placement:
    """The domains of some respondents.

    Attributes
    ----------
    identity : (n,) uint64
    keys : DataFrame
        Their labels, spelt as the population spells them where it can.
    gap : str or None
        A key that is not known for all of them. The other attributes then mean nothing.
    """

    identity: np.ndarray
    keys: pd.DataFrame
    gap: str | None = None

    def among(self, placed: np.ndarray) -> Placement:
        """The identities within a longer list of respondents, whose others are in no domain."""
        identity = np.full(len(placed), np.iinfo(np.uint64).max, dtype=np.uint64)
        identity[placed] = self.identity
        return Placement(identity, self.keys.iloc[:0], self.gap)


def place(layout: Layout, people: Respondents, domains: Domains, pairs: np.ndarray) -> Placement:
    """Give each respondent the keys of a domain.

    A key comes from the survey's own column, or else from the respondent's group, if the population
    has one value of it there. `pairs` is (m, 2): a surveyed group, and a domain in which it occurs.
    """
    term, count = layout.term, len(people.frame)
    keys = pd.DataFrame(index=pd.RangeIndex(count))
    for name in layout.keys:
        labels = domains.keys[name]
        own = people.frame.get(name, pd.Series(np.full(count, np.nan)))
        found, is_given = np.full(count, -1), ~is_missing(own)
        if name in layout.other_keys:
            if is_given.any():
                first = number_keys(domains.keys, [name])[1]
                matcher = CodeMatcher(known := layout.spelt(domains.keys[[name]].iloc[first]))
                first = first[is_first(hash_codes(known[name]))]
                given = layout.spelt(own[is_given].to_frame())
                found[is_given] = np.append(first, -1)[matcher.match(given)[0]]
                is_given &= (found >= 0).any()  # With no value in common, the codings differ.
            levels = range(layout.link)
        elif name in layout.area.columns(layout.link):
            levels = range(layout.link)[sum(name not in each for each in layout.area.keys) :][:1]
        else:
            return Placement(np.zeros(count, dtype=np.uint64), keys, name)
        codes = hash_codes(labels)[pairs[:, 1]] if len(pairs) else np.empty(0, dtype=np.uint64)
        for level in levels if name not in layout.other_keys or not is_given.all() else ():
            sole = _sole_domain(term.ancestors(pairs[:, 0], level), pairs[:, 1], codes, term.size)
            vacant = (found < 0) & ~(is_given & (name in layout.other_keys))
            found[vacant] = sole[people.places.group[level, vacant]]
        if ((found < 0) & ~is_given).any():
            return Placement(np.zeros(count, dtype=np.uint64), keys, name)
        own_rows = np.flatnonzero(found < 0)
        found[own_rows] = len(labels) + np.arange(len(own_rows))
        spellings = join_labels([labels.to_frame(), own.iloc[own_rows].to_frame(name)])[name]
        keys[name] = spellings.iloc[found].reset_index(drop=True)
    return Placement(layout.domains(people.places, keys), keys)


def contribution(
    layout: Layout, people: Respondents, placed: Placement, size: str | None = None
) -> tuple[Domains, Cells | None, Observed]:
    """What respondents add to their domains: cells for unknown outcomes, and the observed ones."""
    if placed.gap is not None:
        raise InputError(
            f"The surveyed people's outcomes count towards their domains, but their {placed.gap!r} "
            "is not known in the population's terms. "
            + (
                f"Use linked={placed.gap!r} if its codes are the survey's, or else a plain Census."
                if placed.gap not in layout.other_keys
                else "Give the survey that column, complete and coded as the population's is."
            )
        )
    members, unknown = people.members(size), np.isnan(people.y.reshape(len(people.y), -1)[:, 0])
    amount = members * people.trials * people.exposure
    figures = {OBSERVED: amount * ~unknown, PREDICTED: amount * unknown}
    domains, domain = Domains.of_rows(placed.identity, placed.keys, figures)
    if absent := [name for name in layout.traits if name not in people.frame.columns]:
        raise InputError(
            f"The survey has no column {absent[0]!r}, and its observed outcomes must be compared "
            "with that line. Add it to the survey and fit again (or save the fit with keep=)."
        )
    traits = layout.read_traits(people.frame)
    observed = Observed(*(a[~unknown] for a in (placed.identity, people.y, members, traits.T)))
    if not unknown.any():
        return domains, None, observed
    rest = people.take(np.flatnonzero(unknown))
    x, offset, slopes = _covariates(layout.design, rest)
    places = replace(layout.with_slopes(rest.places, slopes), traits=traits[:, unknown])
    multiplier = multipliers(np.ones(len(x)), members[unknown], rest.trials)
    return domains, make_cells(x, offset, multiplier, places, domain[unknown]), observed


def _covariates(
    design: Design, people: Respondents
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Each row's own covariates, or the survey's average where one is missing or unusable."""
    problem = design.problem
    log_exposure = 0 if design.exposure is None else np.log(design.exposure)
    x = np.tile(problem.x.mean(axis=0), (len(people.frame), 1))
    offset = np.mean(problem.offset - log_exposure) + np.log(people.exposure.clip(1e-200))
    complete = _complete(people.frame, design.population_columns)
    for name, levels in design.encoder.levels.items():
        complete &= people.frame[name].isin(levels).to_numpy()
    rows = design.encode(people.frame.loc[complete, list(design.population_columns)], "the survey")
    x[complete], offset[complete] = rows.x, rows.offset
    slopes = {g.name: np.full(len(x), np.mean(g.values)) for g in problem.groupings if g.covariate}
    for name, values in rows.slopes.items():
        slopes[name][complete] = values
    return x, offset, slopes


def _complete(frame: pd.DataFrame, columns: tuple[str, ...]) -> np.ndarray:
    gaps = [is_missing(frame[name]) for name in columns]
    return ~np.any([np.zeros(len(frame), dtype=bool), *gaps], axis=0)


def _sole_domain(
    group: np.ndarray, domain: np.ndarray, code: np.ndarray, groups: int
) -> np.ndarray:
    """For each of the `groups` and then for -1, a domain with the group's only code, or else -1."""
    sole, last = np.full(groups + 1, -1), np.zeros(groups + 1, dtype=np.uint64)
    sole[group], last[group] = domain, code
    sole[group[last[group] != code]] = sole[-1] = -1
    return sole
