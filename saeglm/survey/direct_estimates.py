"""Direct estimates: each domain's own sample, weighted, with design-based errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeglm.errors import (
    DataWarning,
    InputError,
    InputTypeError,
    check_alpha,
    check_choice,
    listing,
    warn,
)
from saeglm.estimates.table import AreaEstimates
from saeglm.formula.outcome import read_measured
from saeglm.survey import intervals
from saeglm.survey.design import SurveyDesign
from saeglm.survey.linearisation import DomainEstimates, domain_estimates
from saeglm.survey.r_design import unwrap_r
from saeglm.tables.columns import column_name, is_missing, require_columns, rows
from saeglm.tables.keys import column_names, key_index, number_keys


class Sample(NamedTuple):
    """What direct estimates were made from: each row's domain and outcome, and by domain the
    `design_factor` by which weights and sampling fractions multiply its variance."""

    design: SurveyDesign
    domain: np.ndarray
    y: np.ndarray
    design_factor: np.ndarray


class DirectEstimates(AreaEstimates):
    """Estimates that keep their sample, for `fay_herriot` and `compare_with_r`."""

    _sample: Sample


def sample_of(estimates: DirectEstimates) -> Sample:
    """The sample behind the output of `direct`."""
    return estimates._sample


def direct(
    y: str,
    design: SurveyDesign,
    *,
    by: str | Sequence[str] | None = None,
    target: str = "mean",
    alpha: float = 0.05,
    interval: str | None = None,
) -> AreaEstimates:
    """Design-based means, proportions or totals by domain, as R's ``svyby`` gives them.

    Parameters
    ----------
    y : str
        The outcome's column: numbers, booleans or yes/no. Rows where it is missing are left out
        of the estimates, but their clusters still count in the design.
    design : SurveyDesign
    by : str or sequence of str, optional
        The columns that define the domains. By default there is one, the whole population.
    target : {"mean", "total"}
    alpha : float
        The intervals' error rate.
    interval : {"beta", "logit", "wald"}, optional
        By default Korn and Graubard's (1998) ``"beta"`` for a proportion, and otherwise ``"wald"``.

    Returns
    -------
    AreaEstimates
        With the further columns ``deff`` (the design effect against sampling with replacement),
        ``n_eff`` (``n / deff``) and ``df``. ``N`` is the sum of the weights.

    Examples
    --------
    >>> import pandas as pd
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
    check_choice("target", target, ("mean", "total"))
    check_alpha(alpha)
    frame, keys = design.data, list(column_names("by", by))
    require_columns(frame, [column_name("y", y), *keys], "the survey")
    index, domain, values, success = _read(frame, y, keys)
    is_binary = bool(np.isin(values, (0, 1)).all())
    interval = _choose_interval(interval, is_binary and target == "mean")

    def estimate(total: bool) -> DomainEstimates:
        ones = np.ones(len(frame))
        return domain_estimates(design._sampling, values, ones, domain, len(index), total)

    found = estimate(target == "total")
    unseen = (found.se == 0) & ~found.enumerated
    if not is_binary:
        found = replace(found, se=np.where(unseen, np.nan, found.se))
    limits = getattr(intervals, interval)(found, alpha)
    if is_binary and unseen.any():
        shares = estimate(False) if target == "total" else found
        shares = replace(shares, se=np.zeros(len(index)))
        scale = found.size if target == "total" else 1
        limits = np.where(unseen, scale * intervals.beta(shares, alpha), limits)
    limits = np.where(found.enumerated, found.estimate, limits)
    bounds = (0, 1 if target == "mean" else np.inf) if is_binary else (-np.inf, np.inf)
    _warn_of_no_variance(index, found, unseen, is_binary)

    details = {"Method": "direct", "Outcome": y, "Design": repr(design).partition(": ")[2]}
    details |= {"Interval": interval} | ({"Success": success} if success else {})
    table = _table(index, found, np.clip(limits, *bounds))
    estimates = DirectEstimates(table, details=details, target=target, alpha=alpha, bounds=bounds)
    estimates._sample = Sample(design, domain, values, _design_factor(design, domain, found))
    return estimates


def _design_factor(design: SurveyDesign, domain: np.ndarray, found: DomainEstimates) -> np.ndarray:
    """The variance of each domain's mean of independent outcomes, over that of a plain mean."""
    sampling, inside = design._sampling, domain >= 0
    by_row = sampling.weight**2 * (1 - sampling.fraction.prod(axis=0))
    of_total = found.n * np.bincount(domain[inside], by_row[inside], len(found.n))
    return of_total / np.where(found.n > 0, found.size, 1) ** 2


def _read(
    frame: pd.DataFrame, y: str, keys: list[str]
) -> tuple[pd.Index, np.ndarray, np.ndarray, str | None]:
    """The domains; each row's domain (-1 if it is left out) and outcome; the value for success."""
    missing = {name: is_missing(frame[name]) for name in [y, *keys]}
    placed = np.ones(len(frame), dtype=bool)
    for name in keys:
        placed &= ~missing[name]
    usable = placed & ~missing[y]
    if not usable.any():
        raise InputError(f"Every row has a missing value in {listing(missing)}.")
    if not usable.all():
        counts = [f"{name!r} {gaps.sum():,}" for name, gaps in missing.items() if gaps.any()]
        warn(
            f"Left out {rows(int((~usable).sum()))} of {len(frame):,} for missing values "
            f"({', '.join(counts)}). Totals and N do not count them.",
            DataWarning,
        )
    located = frame.loc[placed, keys]
    domain, values = np.full(len(frame), -1), np.zeros(len(frame))
    domain[placed], first = number_keys(located, keys)
    domain[~usable] = -1
    values[usable], success = read_measured(frame[y][usable])
    return key_index(located.iloc[first]), domain, values, success


def _choose_interval(interval: str | None, is_proportion: bool) -> str:
    if interval is None:
        return "beta" if is_proportion else "wald"
    check_choice("interval", interval, intervals.INTERVALS)
    if interval != "wald" and not is_proportion:
        raise InputError(
            f"interval={interval!r} is for the mean of a binary outcome. Use interval='wald'."
        )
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


def _warn_of_no_variance(
    index: pd.Index, found: DomainEstimates, unseen: np.ndarray, is_binary: bool
) -> None:
    treatment = (
        "se is zero, which understates the error, and the interval allows only for the weights"
        if is_binary
        else "se and the interval are missing"
    )
    cases = [
        (found.n == 0, "have no known outcome, and so no estimate"),
        (
            np.isnan(found.se) & ~unseen & (found.n > 0),
            "lie in one cluster, or in strata of one cluster, so se and the interval are missing",
        ),
        (unseen, f"show no variation between clusters, so {treatment}"),
    ]
    sentences = [
        f"{flags.sum():,} of {len(index):,} domains ({listing(index[flags])}) {text}."
        for flags, text in cases
        if flags.any()
    ]
    if sentences:
        warn(f"{' '.join(sentences)} Use larger domains, or a model.", DataWarning)
