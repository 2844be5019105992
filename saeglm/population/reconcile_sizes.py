"""What the size of a census, set beside the survey's, says about it. Private."""

from __future__ import annotations

import numpy as np

from saeglm.errors import DataWarning, warn
from saeglm.population.counts import may_be_complete, refuse_shares, refuse_small_census
from saeglm.population.linking import Layout
from saeglm.population.reconcile import Tally
from saeglm.population.respondents import Respondents
from saeglm.population.sources import name_rows

LARGE_SHARE = 0.05

# Rows are sums if they average this many of the survey's; and could be people if they outnumber
# the survey's by this factor.
_SUMMED, _CENSUS_OF_PEOPLE = 2.0, 5.0


def people_by_group(layout: Layout, tally: Tally) -> np.ndarray:
    """(G + 1,): the rows or trials of the census, with a sum of exposure counted as many rows."""
    count, bulk = tally.totals[:2]
    if bulk <= _SUMMED * count * layout.bulk().mean():
        return tally.units
    return tally.bulk * layout.design.problem.trials.sum() / layout.bulk().sum()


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
    if layout.depth < len(design.groupings) and count > _CENSUS_OF_PEOPLE * len(survey):
        warn(
            f"{finding}, so it is taken for the sum over people in different "
            f"{design.groupings[layout.depth]!r} groups. If each row is one person, the intervals "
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


def check_sizes(layout: Layout, tally: Tally, has_bulk: bool) -> None:
    """Of a census whose every row is predicted: refuse it if it cannot hold the sample.

    Also point to `sampled=` where predicting the surveyed people too throws much away.
    """
    keys, area = layout.design.keys[0], layout.survey_groups[0]
    people = tally.by_area(layout, people_by_group(layout, tally))[:-1]
    bulk = tally.by_area(layout, tally.bulk)[:-1]
    surveyed = np.bincount(area, layout.design.problem.trials) * (people > 0)
    refuse_small_census(keys, people if has_bulk else np.maximum(people, bulk), surveyed, has_bulk)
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
    design, groups = layout.design, layout.survey_groups
    # Households that were surveyed in full are rightly absent, and need no mention.
    depth = max(1, min(layout.link, len(groups) - 1))
    rest, findings = people_by_group(layout, tally), []
    is_out = np.zeros(len(rest), dtype=bool)
    for level in range(layout.link):
        ids, number = np.unique(groups[level], return_inverse=True)
        sample = np.bincount(number, design.problem.trials)
        remainder = np.zeros(len(ids))
        for below in groups[level : layout.link]:
            remainder += np.bincount(number, rest[below] * (np.diff(below, prepend=-1) > 0))
        is_listed = np.isin(ids, tally.listed(layout, level))
        absent = np.flatnonzero(~is_listed & (np.bincount(number, is_out[groups].any(axis=0)) == 0))
        if level >= depth and len(absent) > is_listed.sum():
            break
        complete = may_be_complete(sample[absent], (remainder / sample)[remainder > 0])
        is_out[ids[absent[~complete]]] = True
        if complete.any() and level < depth:
            where = name_rows(design.keys[level].iloc[absent[complete]])
            findings.append(f"These are taken to have been surveyed in full: {where}.")
        if not complete.all():
            where = name_rows(design.keys[level].iloc[absent[~complete]])
            findings.append(
                f"These are left out of the estimates: {where}. The others have too many "
                "unsurveyed people for these to have none. If one was surveyed in full, give it a "
                "row with a count of 0."
            )
    has_absent = len(tally.listed(layout, depth - 1)) < len(design.keys[depth - 1])
    tally.check_codes(layout, depth, " ".join(findings))
    if findings and not has_absent:
        warn(f"The population lacks some of the survey's groups. {findings[0]}", DataWarning)

    out = [is_out[part.places.group].any(axis=0) for part in people]
    for part, is_left in zip(people, out, strict=True):
        strangers = np.flatnonzero(part.places.group[0] < 0)
        codes = part.frame[layout.groupings[:1]].iloc[strangers]
        if len(strangers) and (lacks := tally.lacks_area(layout, codes.iloc[:, 0])).any():
            is_left[strangers[lacks]] = True
            where = name_rows(codes[lacks].drop_duplicates())
            warn(
                f"Neither the fit nor the population has {where}, whose respondents all have "
                "missing values. They are left out of the estimates.",
                DataWarning,
            )
    return out
