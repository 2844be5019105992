"""What the size of a census, set beside the survey's, says about it. Private."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeglm.errors import DataWarning, warn
from saeglm.population.counts import may_be_complete, refuse_shares, refuse_small_census
from saeglm.population.linking import Layout, distinct, is_first
from saeglm.population.reconcile import Tally
from saeglm.population.respondents import Respondents
from saeglm.population.sources import name_rows

LARGE_SHARE = 0.05

# Rows are sums if they average this many of the survey's; and could be people if they outnumber
# the survey's by this factor.
_SUMMED, _CENSUS_OF_PEOPLE = 2.0, 5.0


def people_by_group(layout: Layout, tally: Tally) -> np.ndarray:
    """(G + 1,): the rows or trials of the census, with a sum of exposure counted as many rows."""
    return _people(layout, tally, tally.units, tally.bulk)


def _people(layout: Layout, tally: Tally, units: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    if tally.totals[1] <= _SUMMED * tally.totals[0] * layout.bulk().mean():
        return units
    return bulk * layout.design.problem.trials.sum() / layout.bulk().sum()


def has_summed_rows(layout: Layout, tally: Tally, count_column: str | None) -> bool:
    """Whether each row's trials or exposure are the sum of many people's. Warns if in doubt."""
    (count, bulk, bulk_of_rows, _), design, survey = tally.totals, layout.design, layout.bulk()
    if bulk <= _SUMMED * count * survey.mean():
        return False
    what = "trials" if design.trials_columns else "exposure"
    finding = f"A row of the census has {bulk / count / survey.mean():,.1f} times the {what} of a "
    finding += "row of the survey, on average"
    if count_column is not None:
        if 1 / _SUMMED < bulk_of_rows / count / survey.mean() < _SUMMED:
            warn(
                f"{finding}, as if it were the sum over the people that {count_column!r} counts. "
                f"But it is taken for the {what} of each of them, so N and totals are too large. "
                "If it is their sum, leave count= out.",
                DataWarning,
            )
        return False
    if (layout.hidden or design.problem.family.plainer) and count > _CENSUS_OF_PEOPLE * len(survey):
        who = f"in different {layout.hidden[0]!r} groups" if layout.hidden else "like the survey's"
        warn(
            f"{finding}, so it is taken for the sum over people {who}. "
            "If each row is one person, the intervals "
            "are too short: say so with count=, naming a column of ones.",
            DataWarning,
        )
    return True


def refuse_census_shares(layout: Layout, tally: Tally, count_column: str | None) -> None:
    """Refuse a column of counts that holds shares of the whole, or of each area."""
    if count_column is not None and tally.totals[3]:
        by_area = tally.by_area(layout, tally.units)[:-1]
        by_linked = tally.units[tally.listed(layout, layout.link - 1)]
        refuse_shares(count_column, tally.units.sum(), by_area, by_linked)


def sample_by_stratum(
    layout: Layout, kept: Respondents, amount: np.ndarray, strata: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each area at each time with respondents: its codes, and its figures in `strata`.

    To those are added the survey's ``respondents``, and the sum of their `amount`, as ``sample``.
    """
    identity = layout.strata(kept.places)
    number, first = distinct(identity)
    figures = strata.reindex(identity[first], fill_value=0)
    figures = figures.assign(respondents=np.bincount(number), sample=np.bincount(number, amount))
    return kept.frame[layout.stratum_columns].iloc[first], figures


def check_sizes(layout: Layout, tally: Tally, kept: Respondents, has_bulk: bool) -> None:
    """Of a census whose every row is predicted: refuse it if it cannot hold the sample.

    Also point to `sampled=` where predicting the surveyed people too throws much away.
    """
    keys, figures = sample_by_stratum(layout, kept, kept.trials, tally.strata)
    bulk, surveyed = figures["bulk"].to_numpy(), figures["sample"].to_numpy()
    people = _people(layout, tally, figures["units"].to_numpy(), bulk)
    surveyed = surveyed * (people > 0)
    refuse_small_census(keys, people if has_bulk else np.maximum(people, bulk), surveyed, has_bulk)
    if has_bulk and (figures["rows"] == figures["respondents"]).all():
        return  # A table of counts like the survey's own, as in disease mapping, has no people.
    if len(large := np.flatnonzero(surveyed > LARGE_SHARE * people)):
        large = large[np.argsort(people[large] / surveyed[large], kind="stable")]
        warn(
            f"The survey holds over {LARGE_SHARE:.0%} of the people in {len(large):,} of the "
            f"areas (up to {surveyed[large[0]] / people[large[0]]:.1%}): "
            f"{name_rows(keys.iloc[large], 3)}. Every row is predicted, the surveyed too. To count "
            "their observed outcomes, flag them with Census(data, sampled=...).",
            DataWarning,
        )


def unlisted(layout: Layout, tally: Tally, people: list[Respondents]) -> list[np.ndarray]:
    """Which respondents to leave out, as a census of the unsurveyed lacks their group.

    Such a group may also have been surveyed in full. It is taken to have been if the sampling
    fractions of the groups that the census does list make that plausible.
    """
    covered = [tally.seen.covers(layout, part.places) for part in people]
    area, groups = layout.area, layout.survey_groups[:, covered[0]]
    # Households that were surveyed in full are rightly absent, and need no mention.
    depth = max(1, min(layout.link, len(groups) - 1))
    rest, findings = people_by_group(layout, tally), []
    is_out = np.zeros(len(rest), dtype=bool)
    for level in range(layout.link):
        ids, number = np.unique(groups[level], return_inverse=True)
        sample = np.bincount(number, people[0].trials[covered[0]])
        remainder = np.zeros(len(ids))
        for below in groups[level : layout.link]:
            remainder += np.bincount(number, rest[below] * is_first(below))
        keys = area.keys[level].iloc[ids - area.chain[level].first]
        is_listed = np.isin(ids, tally.listed(layout, level))
        absent = np.flatnonzero(~is_listed & (np.bincount(number, is_out[groups].any(axis=0)) == 0))
        if level >= depth and len(absent) > is_listed.sum():
            break
        complete = may_be_complete(sample[absent], (remainder / sample)[remainder > 0])
        is_out[ids[absent[~complete]]] = True
        if complete.any() and level < depth:
            where = name_rows(keys.iloc[absent[complete]])
            findings.append(f"These are taken to have been surveyed in full: {where}.")
        if not complete.all():
            where = name_rows(keys.iloc[absent[~complete]])
            findings.append(
                f"These are left out of the estimates: {where}. The others have too many "
                "unsurveyed people for these to have none. If one was surveyed in full, give it a "
                "row with a count of 0."
            )
    has_absent = not np.isin(groups[depth - 1], tally.listed(layout, depth - 1)).all()
    tally.seen.check(layout, people[0].places, depth, " ".join(findings))
    if findings and not has_absent:
        warn(f"The population lacks some of the survey's groups. {findings[0]}", DataWarning)

    out = [is_out[part.places.group].any(axis=0) for part in people]
    for part, is_left, is_covered in zip(people, out, covered, strict=True):
        is_left |= ~is_covered
        is_listed = np.isin(part.places.top, tally.listed(layout, 0))
        if (untimely := is_listed & ~is_left & ~tally.holds(layout, part.places, "rows")).any():
            is_left |= untimely
            where = name_rows(part.frame.loc[untimely, layout.stratum_columns].drop_duplicates())
            warn(
                "The population has these areas at other times only, so they are left out of the "
                f"estimates: {where}. If one was surveyed in full, give it a row with a count "
                "of 0.",
                DataWarning,
            )
        strangers = np.flatnonzero((part.places.top < 0) & ~is_left)
        codes = part.frame[area.columns(1)].iloc[strangers]
        if len(strangers) and (lacks := tally.lacks_area(layout, codes)).any():
            is_left[strangers[lacks]] = True
            where = name_rows(codes[lacks].drop_duplicates())
            warn(
                f"Neither the fit nor the population has {where}, whose respondents all have "
                "missing values. They are left out of the estimates.",
                DataWarning,
            )
    return out
