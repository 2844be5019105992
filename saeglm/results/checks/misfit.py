"""The quick checks behind `MisfitWarning`: when each one speaks, and what it says.

A symptom is reported only if it is both beyond chance and large enough to matter. The levels add up
to at most 0.8% for any one model, and the tests are conservative, so a true model is seldom
accused.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saeglm.core.problem import Problem
from saeglm.core.targets import Inequality, Poverty, Quantile, Relative, Target
from saeglm.core.terms.nested import Nested
from saeglm.engines.records import Record
from saeglm.errors import listing
from saeglm.formula.design import Design
from saeglm.results.checks.area_shifts import drawn_predictor
from saeglm.results.checks.dispersion import category_test, dispersion_test
from saeglm.results.checks.fitted_rows import FittedRows
from saeglm.results.checks.outliers import Outliers
from saeglm.results.checks.retransformation import mean_test, share_test
from saeglm.results.checks.variances import variance_test
from saeglm.tables.columns import numeric_column

_ROW_LEVEL, _MEAN_LEVEL, _AREA_LEVEL = 0.001, 0.005, 0.003
# With this much more variance than the model allows, a 95% interval covers 92%.
_LEAST_DISPERSION = 1.25
# A bias of half a standard error does the same, and one of a whole standard error leaves 83%.
_LEAST_GAP, _LEAST_PULL = 0.5, 1.0
# Even with a Pareto tail of index 1.5, only one survey in 350 has so large a step at its top.
_FARTHEST = 50
# Asked of inequality alone. Residual sds that vary by less than this share move no index far.
_VARIANCE_LEVEL, _LEAST_SPREAD = 0.005, 0.03
# Asked of poverty, quantiles and inequality, and shared among their lines.
_SHARE_LEVEL = 0.002


def overdispersion(design: Design, rows: FittedRows) -> str | None:
    """What to say of outcomes that vary too much, or None."""
    (dispersion, p_value), family = dispersion_test(rows), rows.family
    if p_value >= _ROW_LEVEL or dispersion < _LEAST_DISPERSION:
        return None
    remedy = f"end the formula with '| {'/'.join(design.groupings)}/row'"
    if not design.problem.is_nested:
        remedy = "add '+ (1 | row)' to the end of the formula"
    remedy = (
        f"fit with family={family.wider!r}. Or give each row an effect of its own: number the rows "
        f"in a new column, such as 'row', and {remedy}"
    )
    if family.is_continuous:
        remedy = "use family='gaussian' and transform='ordered', which follows the survey's tail"
    elif family.parameters:
        remedy = "check the largest counts. A lognormal tail is longer: use family='poisson', with "
        remedy += "a last grouping that numbers the rows"
    elif family.plainer:
        remedy = f"let the data choose the dispersion, with family={family.name!r}"
    return (
        f"The {'amounts' if family.is_continuous else 'counts'} are overdispersed: within each "
        f"{design.groupings[-1]}, their variance is {dispersion:.1f} times what the {family.name} "
        "family allows, so the intervals are too short. Add the covariate that is missing, or "
        f"{remedy}."
    )


def unordered_areas(design: Design, rows: FittedRows) -> str | None:
    """What to say of areas that differ in more than their level on an ordinal scale, or None."""
    if len(categories := rows.family.categories) < 3:
        return None
    ratio, p_value = category_test(rows)
    worst = int(p_value.argmin())
    if p_value[worst] * len(categories) >= _ROW_LEVEL or ratio[worst] < _LEAST_DISPERSION:
        return None
    return (
        f"The share of {categories[worst]!r} varies {ratio[worst]:.1f} times as much between the "
        f"groups of {design.groupings[0]!r} as the ordinal family allows, which moves all of an "
        "area's people up or down together. So the intervals are too short. Use "
        "family='multinomial', which gives each category effects of its own."
    )


def unexplained_variation(
    squares: float, freedom: int, problem: Problem, area: Sequence[str]
) -> str | None:
    """What to say of direct estimates whose whitened residuals have these `squares`, or None."""
    if special.chdtrc(freedom, squares) >= _ROW_LEVEL or squares < _LEAST_DISPERSION * freedom:
        return None
    if any(np.bincount(each.rows).max() == 1 for each in problem.groupings):
        return None  # Effects of each area's own take up any such variation.
    return (
        f"About the model, the direct estimates vary {squares / freedom:.1f} times as much as "
        "their sampling variances allow, so the intervals are too short. No term gives each an "
        f"effect of its own: add '+ {':'.join(area)}' to the formula."
    )


def biased_mean(design: Design, record: Record, rows: FittedRows) -> str | None:
    """What to say of a transform whose way back misses the survey's mean, or None."""
    response = design.response
    if not response.is_transformed:
        return None
    if response.undone.name == "ordered":  # Its way back is made to match the survey.
        return _far_value(design)
    if _pole_share(design, rows) > _LEAST_GAP:
        return (
            f"With its negative lambda, {response.name} has no finite mean. Outcomes are cut off "
            "far above the survey's largest, and means and measures of inequality depend on where. "
            'Use transform="ordered", which takes the tail from the survey.'
        )
    observed, expected, error, p_value = mean_test(
        _nested(design, record, rows), response.undone.back
    )
    if p_value >= _MEAN_LEVEL or abs(observed - expected) < _LEAST_GAP * error:
        return None
    return (
        f"The model does not give back the survey's mean of {response.outcome}: for the survey's "
        f"own rows it gives {expected:,.5g}, and they have {observed:,.5g}. The residuals of "
        f"{response.name} are not normal with one variance, so the means are likely to be too "
        f"{'low' if expected < observed else 'high'}. Model {response.outcome} itself with "
        'transform="ordered", which takes the way back from the survey.'
    )


def biased_shares(
    design: Design, record: Record, rows: FittedRows, targets: Sequence[Target]
) -> str | None:
    """What to say of a model that misses the survey's share below the targets' lines, or None."""
    if not rows.family.is_normal or not (lines := _lines(design, rows, targets)):
        return None
    y, undone, found = design.outcomes, design.response.undone, []
    if undone.name == "ordered":  # Its way back is made to match the survey.
        return None
    rows = _nested(design, record, rows)
    for name, (line, tie) in lines.items():
        with np.errstate(all="ignore"):
            cut = np.nan_to_num(undone.forward(line * np.ones(len(y))), nan=-np.inf, neginf=-np.inf)
        observed, expected, error, p_value = share_test(rows, cut, (y < line) + tie * (y == line))
        if p_value < _SHARE_LEVEL / len(lines) and abs(observed - expected) > error:
            found.append((name, observed, expected))
    if not found:
        return None
    name, observed, expected = found[0]
    return (
        f"The model does not give back the survey's distribution of {design.response.outcome}: "
        f"it puts {expected:.1%} of the survey's own rows below {name}, and {observed:.1%} are. "
        f"The residuals of {design.response.name} are not normal, so poverty, quantiles and "
        f"inequality are likely to be biased. Model {design.response.outcome} with transform="
        '"ordered", which takes the distribution from the survey.'
    )


def _lines(design: Design, rows: FittedRows, targets: Sequence[Target]) -> dict[str, Any]:
    """By its name in words: a line that a target depends on, and what a tie with it counts."""

    def quantile(level: float) -> float:
        return np.quantile(design.outcomes, level, weights=rows.weight, method="inverted_cdf")

    lines: dict[str, Any] = {}
    for line in (each.line for each in targets if isinstance(each, Poverty)):
        if not isinstance(line, str):
            value = line.share * quantile(0.5) if isinstance(line, Relative) else line
            lines[f"the line of {value:,.6g}"] = value, 0
        elif line in design.data.columns:
            values = numeric_column(design.data[line], allow_missing=True)[design.order]
            lines |= {} if np.isnan(values).any() else {f"the line {line!r}": (values, 0)}
    for each in targets:
        if isinstance(each, Quantile | Inequality):
            value = quantile(each.level if isinstance(each, Quantile) else 0.2)
            lines[f"{value:,.6g}"] = value, 0.5
    return lines


def _nested(design: Design, record: Record, rows: FittedRows) -> FittedRows:
    """The rows of one nested chain as they are, and any others given a draw of their effects."""
    if design.problem.is_nested:
        return rows
    drawn = drawn_predictor(design.problem, record)
    return replace(rows, offset=drawn, groups=[], variances=np.empty(0))


def unequal_variances(design: Design, record: Record, rows: FittedRows) -> str | None:
    """What to say, to one who estimates inequality, of areas that differ in spread; or None."""
    if not rows.family.is_normal or "scale_by" in design.options:
        return None
    residual = rows.y - drawn_predictor(design.problem, record)
    spread, p_value = variance_test(residual, rows.groups[0])
    if p_value >= _VARIANCE_LEVEL or spread < _LEAST_SPREAD:
        return None
    name = design.groupings[0]
    return (
        f"The residual sd differs between the groups of {name!r}, typically by {spread:.0%}, but "
        "the model gives them all the same one. So their estimates of inequality are too alike, "
        f"and the intervals too short. Fit again with scale_by={name!r}, by the default method."
    )


def _far_value(design: Design) -> str | None:
    """Ranks hide a wild value from every other check, and it still enters every area's mean."""
    *_, second, most = np.unique(design.outcomes)
    if not most > _FARTHEST * second > 0:
        return None
    return (
        f"The largest {design.response.outcome}, {most:,.10g}, is {most / second:,.0f} times the "
        "next. It raises every area's mean and inequality. If it is a code for 'no answer', set it "
        "to missing; if it is real, consider a top code."
    )


def _pole_share(design: Design, rows: FittedRows) -> float:
    """What outcomes at a transform's ceiling add to the mean, in its standard errors."""
    transform, y = design.response.undone, design.outcomes
    if not np.isfinite(ceiling := transform.back(np.array(np.inf))):
        return 0.0
    sd = np.sqrt(rows.variances.sum() + np.mean(rows.residual_sd**2))
    beyond = special.ndtr((rows.fixed - transform.forward(ceiling)) / sd)
    return float(ceiling * np.average(beyond, weights=rows.weight) / np.sqrt(y.var() / len(y)))


def far_areas(outliers: Outliers, labels: pd.Index, problem: Problem) -> str | None:
    """What to say of areas that the model wrongly draws towards the rest, or None."""
    far = np.flatnonzero(outliers.beyond(_AREA_LEVEL) & (outliers.pull > _LEAST_PULL))
    if not far.size:
        return None
    far = far[np.argsort(outliers.p_value[far], kind="stable")]
    term, top = problem.terms[0], problem.groupings[0].name
    remedy = "for each such area a column that is 1 there and 0 elsewhere"
    if isinstance(term, Nested):
        remedy = f"allow for unusual areas with heavy tails: write student({top}) for {top}"
    return (
        f"{far.size:,} area(s) lie far from what the others predict ({listing(labels[far])}). The "
        "model draws them towards the rest, so their intervals are likely to miss. See "
        "fit.outlying_areas(), and check their data. If those are right, add a covariate that "
        f"explains the difference, or {remedy}."
    )
