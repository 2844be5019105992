"""Direct estimates: each domain's own sample, weighted, with design-based errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saeglm.core.indicators import Sum
from saeglm.core.measures import Distribution
from saeglm.core.targets import (
    Measure,
    Poverty,
    Quantile,
    QuintileShare,
    Relative,
    check_units,
    is_list,
    kind_of,
    resolve_targets,
)
from saeglm.errors import (
    DataWarning,
    InputError,
    InputTypeError,
    check_alpha,
    check_choice,
    listing,
    warn,
)
from saeglm.estimates.sets import EstimateSet
from saeglm.estimates.table import AreaEstimates
from saeglm.survey import intervals
from saeglm.survey.design import SurveyDesign
from saeglm.survey.domains import DomainEstimates, domain_estimates, measure_estimates
from saeglm.survey.outcomes import Answers, read_answers
from saeglm.survey.r_design import unwrap_r
from saeglm.survey.statistics import Ratio, Statistic, Total, statistic_of
from saeglm.tables.keys import column_names

_UNDEFINED = {
    "theil": "have a negative outcome, or only zeros",
    "gini": "have a mean that is not positive",
    "quintile_share": "have a poorest fifth whose total is not positive",
    "mean": "have a denominator of zero",
}


class Sample(NamedTuple):
    """What direct estimates were made from: the statistic, if it is a sum over rows, and by
    domain the `design_factor` by which weights and sampling fractions multiply its variance."""

    design: SurveyDesign
    statistic: Statistic | None
    design_factor: np.ndarray


class DirectEstimates(AreaEstimates):
    """Estimates that keep their sample, for `fay_herriot` and `compare_with_r`."""

    _sample: Sample


def sample_of(estimates: DirectEstimates) -> Sample:
    """The sample behind the output of `direct`."""
    return estimates._sample


def direct(
    y: str | Sequence[str],
    design: SurveyDesign,
    *,
    by: str | Sequence[str] | None = None,
    target: Any = "mean",
    alpha: float = 0.05,
    interval: str | None = None,
    denominator: str | None = None,
    size: str | None = None,
) -> Any:
    """Design-based means, totals, ratios or indicators by domain, as R's ``svyby`` gives them.

    Parameters
    ----------
    y : str or list of str
        The outcome's column (numbers, booleans or yes/no), or an expression such as
        ``"I(income > 900)"``. Rows where it is missing are left out of the estimates, but their
        clusters still count in the design.
    design : SurveyDesign
    by : str or sequence of str, optional
        The columns that define the domains. By default there is one, the whole population.
    target : str, indicator or list
        ``"mean"``, ``"total"``, or any of `saeglm.indicators`.
    alpha : float
        The intervals' error rate.
    interval : "beta", "logit", "log", "wald" or "woodruff", optional
        By default Korn and Graubard's (1998) ``"beta"`` for a proportion or a measure of poverty,
        ``"log"`` for inequality, ``"woodruff"`` for a quantile, and otherwise ``"wald"``.
    denominator : str, optional
        Estimate the total of `y` over the total of this column or expression.
    size : str, optional
        The number of people in each row, who share its outcome, as in ``Census(size=)``.

    Returns
    -------
    AreaEstimates or EstimateSet
        With the further columns ``deff`` (the design effect against sampling with replacement),
        ``n_eff`` (``n / deff``) and ``df``. ``N`` is the sum of the weights, times any `size` or
        `denominator`. A list of outcomes or of targets gives a set that is keyed by them, and two
        lists give keys such as ``"income:gini"``.

    Examples
    --------
    >>> import pandas as pd
    >>> from saeglm import SurveyDesign, direct
    >>> people = pd.DataFrame({"ward": [1, 1, 1, 2, 2], "w": [1, 1, 2, 3, 1], "y": [0, 1, 1, 0, 1]})
    >>> direct("y", SurveyDesign(people, weights="w"), by="ward").to_frame()["estimate"].tolist()
    [0.75, 0.25]
    """
    design = unwrap_r(design)
    if not isinstance(design, SurveyDesign):
        raise InputTypeError(
            f"direct needs a SurveyDesign, not a {type(design).__name__}. Describe the sample "
            "first: SurveyDesign(data, weights=..., strata=..., cluster=...)."
        )
    targets, outcomes = resolve_targets(target), column_names("y", y)
    check_alpha(alpha)
    if not outcomes:
        raise InputError("direct needs an outcome. Name at least one column.")
    for each in targets:
        if not isinstance(each, Sum | Measure):
            raise InputError(f"direct cannot compute {each.key!r}. Use indicators.Custom.")
        if denominator is not None and (isinstance(each, Measure) or each.key != "mean"):
            raise InputError(
                f"denominator= gives a ratio of totals, which has no {each.key}. Leave out "
                "target=, or add the rows' own ratios as a column and name that."
            )
    given = [getattr(each, "line", None) for each in targets]
    keys, everyone = column_names("by", by), any(isinstance(line, Relative) for line in given)
    lines = [line if isinstance(line, str) else None for line in given]
    tables, doubts = {}, []
    for name in outcomes:
        roles = {"size": size, "denominator": denominator}
        answers = {
            line: read_answers(design.data, name, keys, everyone, line=line, **roles)
            for line in dict.fromkeys(lines)
        }
        for fixed in dict.fromkeys(line for line in given if not isinstance(line, Relative | None)):
            own = answers[fixed if isinstance(fixed, str) else None]
            used = own.outcome.domain >= 0
            check_units(fixed, fixed if own.line is None else own.line[used], own.outcome.y[used])
        for each, line in zip(targets, lines, strict=True):
            key = ":".join([name] * is_list(y) + [each.key] * is_list(target))
            tables[key], cases = _estimates(design, answers[line], each, interval, alpha)
            doubts += [(case, key) for case in cases]
    _warn(doubts, len(tables))
    return EstimateSet(tables) if is_list(y) or is_list(target) else tables[""]


def _estimates(
    design: SurveyDesign, answers: Answers, target: Any, interval: str | None, alpha: float
) -> tuple[DirectEstimates, list[str]]:
    """One table, and a sentence on each kind of domain that lacks an estimate or a sound error."""
    sampling, outcome, divisor = design._sampling, answers.outcome, answers.denominator
    statistic: Statistic | None = None
    if isinstance(target, Sum):
        is_total = target.key == "total"
        statistic = (Total if is_total else Ratio)(outcome, 1.0 if divisor is None else divisor)
        found = domain_estimates(sampling, statistic)
        is_share = divisor is None and bool(np.isin(outcome.y, (0, 1)).all())
        bounds = (0, np.inf if is_total else 1) if is_share else (-np.inf, np.inf)
    else:
        found = measure_estimates(sampling, target, outcome, answers.line, alpha)
        if isinstance(target, Poverty):
            statistic = statistic_of(target, outcome, answers.line)
        # Negative outcomes can carry a poverty gap or a Gini coefficient beyond one.
        is_total, is_open = False, bool((found.estimate > target.bounds[1]).any())
        is_share = isinstance(target, Poverty) and not is_open
        bounds = target.bounds[0], np.inf if is_open else target.bounds[1]
    interval = _choose_interval(interval, target, is_share and not is_total)

    unseen = (found.se == 0) & ~found.enumerated
    is_count = unseen & is_share
    if isinstance(target, Poverty) and target.power:
        is_count &= found.estimate == 0  # The head count's limit then bounds it too.
    found = replace(found, se=np.where(unseen & ~is_count, np.nan, found.se))
    limits = getattr(intervals, interval)(found, alpha)
    if isinstance(target, QuintileShare):
        # A small sample's top "fifth" is too small, and its bottom one too large.
        ranked = Distribution(outcome.ranking, sampling.weight * outcome.members)
        limits[1] *= ranked.ratio_of_fifths() / np.where(found.estimate > 0, found.estimate, np.nan)
    if is_count.any():
        scale = np.where(found.size > 0, found.size, 1) if is_total else 1
        shares = replace(found, estimate=found.estimate / scale, se=np.zeros(outcome.count))
        limits = np.where(is_count, scale * intervals.beta(shares, alpha), limits)
    limits = np.where(found.enumerated, found.estimate, limits)

    details = {"Method": "direct", **answers.details, "Design": repr(design).partition(": ")[2]}
    details |= {"Line": target.line_text} if isinstance(target, Poverty) else {}
    people = sampling.weight * outcome.members
    # The variance of each domain's mean of independent outcomes, over that of a plain mean
    factor = found.n * outcome.sums(people**2 * (1 - sampling.fraction.prod(axis=0)))
    factor /= np.where(found.size == 0, 1, found.size) ** 2
    if divisor is not None:
        found = replace(found, size=outcome.sums(people * divisor))
    estimates = DirectEstimates(
        _table(answers.index, found, np.clip(limits, *bounds)),
        details=details | {"Interval": interval},
        target=kind_of(target),
        alpha=alpha,
        bounds=bounds,
    )
    estimates._sample = Sample(design, statistic, factor)
    return estimates, _doubts(answers.index, found, target, unseen, is_count)


def _choose_interval(interval: str | None, target: Any, is_share: bool) -> str:
    choices = ["beta", "logit"] * is_share + ["woodruff"] * isinstance(target, Quantile)
    choices += ["log"] * getattr(target, "is_inequality", False) + ["wald"]
    if interval is None:
        return choices[0]
    check_choice("interval", interval, intervals.INTERVALS)
    if interval not in choices:
        uses = {"log": "a measure of inequality", "woodruff": "a quantile"}
        use = uses.get(interval, "the mean of a binary outcome, or a measure of poverty")
        raise InputError(f"interval={interval!r} is for {use}. Use interval={choices[0]!r}.")
    return interval


def _table(index: pd.Index, found: DomainEstimates, limits: np.ndarray) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        is_known = (found.se > 0) & (found.srs_variance > 0)
        deff = np.where(is_known, found.se**2 / found.srs_variance, np.nan)
    columns = {
        "estimate": found.estimate,
        "se": found.se,
        "lower": limits[0],
        "upper": limits[1],
        "n": found.n.astype(np.int64),
        "N": found.size,
        "sampled": found.n > 0,
        "deff": deff,
        "n_eff": found.n / deff,
        "df": found.df,
    }
    return pd.DataFrame(columns, index)


def _doubts(
    index: pd.Index, found: DomainEstimates, target: Any, unseen: np.ndarray, is_count: np.ndarray
) -> list[str]:
    is_known = ~np.isnan(found.estimate)
    reason = _UNDEFINED.get(getattr(target, "label", target.key), "give no finite value")
    flat = "show no variation between clusters"
    cases = {
        "have no known outcome, and so no estimate": found.n == 0,
        f"{reason}, and so no estimate": ~is_known & (found.n > 0),
        "lie in one cluster, or in strata of one cluster, so se and the interval are missing": (
            np.isnan(found.se) & ~unseen & is_known
        ),
        f"{flat}, so se and the interval are missing": unseen & ~is_count,
        f"{flat}, so se is zero, which understates the error, and the interval allows only for "
        "the weights": is_count,
        "have no estimate in some replicates, which are left out, so se may be too small": (
            (found.lost > 0) & (found.se > 0)
        ),
    }
    return [
        f"{flags.sum():,} of {len(index):,} domains ({listing(index[flags])}) {text}."
        for text, flags in cases.items()
        if flags.any()
    ]


def _warn(doubts: list[tuple[str, str]], tables: int) -> None:
    """One warning for all the tables. A sentence names the keys, unless it is true of all."""
    sentences = []
    for sentence in dict(doubts):
        keys = [key for said, key in doubts if said == sentence]
        sentences.append(sentence if len(keys) == tables else f"For {listing(keys)}, {sentence}")
    if sentences:
        warn(f"{' '.join(sentences)} Use larger domains, or a model.", DataWarning)
