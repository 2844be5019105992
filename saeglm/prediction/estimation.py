"""`estimate`: from a fitted record and a population to `AreaEstimates`."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.indicators import DomainDraws, Indicator, Sum
from saeglm.core.targets import (
    Measure,
    Poverty,
    QuintileShare,
    Target,
    is_list,
    kind_of,
    resolve_targets,
)
from saeglm.engines.records import PointRecord, Record
from saeglm.engines.registry import derived_seed, record_draws
from saeglm.engines.schedule import check_count
from saeglm.errors import ApproximationWarning, DataWarning, InputError, check_alpha, warn
from saeglm.estimates.sets import EstimateSet
from saeglm.estimates.shares import CategoryEstimates
from saeglm.estimates.table import AreaEstimates
from saeglm.formula.design import Design
from saeglm.kernels.blas import single_threaded_blas
from saeglm.population.kinds import AreaMoments, AreaSizes, Census
from saeglm.population.reach import Linked
from saeglm.population.sources import name_rows
from saeglm.prediction.aggregation import Aggregator, Population, Rows
from saeglm.prediction.domain_draws import DomainSummary, summarise
from saeglm.prediction.heavy_tails import is_unstable, quantile_error
from saeglm.prediction.intervals import point
from saeglm.prediction.outcomes.demands import binned_targets, bounds_of, is_smooth, line_columns
from saeglm.prediction.outcomes.predictor import OutcomePredictor
from saeglm.prediction.readers.census import CensusPopulation
from saeglm.prediction.readers.moments import MomentsPopulation
from saeglm.prediction.readers.sizes import SizesPopulation
from saeglm.prediction.readers.survey_rows import SurveyPopulation
from saeglm.prediction.residual_scales import require_scale_groups
from saeglm.prediction.shares import Shares
from saeglm.survey.domains import direct_columns, domain_estimates, known_errors
from saeglm.survey.linearisation import Sampling
from saeglm.survey.statistics import Outcome, Ratio
from saeglm.tables.columns import numeric_column

_FEWEST_DRAWS = 20
_SAMPLE_ONLY = {"Describes": "the sampled people only, not the areas' populations"}


@single_threaded_blas
def estimate(
    design: Design,
    record: Record,
    population: Any = None,
    *,
    by: object = None,
    linked: Linked = None,
    target: Any = "mean",
    draws: int | None = None,
    alpha: float = 0.05,
    interval: str | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    fit_seed: int,
    progress: bool | None = None,
    sampling: Sampling | None = None,
    misfit: Callable[[], str | None] = str,
) -> AreaEstimates | EstimateSet:
    """Estimates by domain. The results' `estimate` method documents the arguments.

    `sampling` describes the fitted rows, in the problem's order, for the direct estimates.
    `misfit` gives what the checks of the model found, for the details.
    """
    targets, problem = resolve_targets(target), design.problem
    check_alpha(alpha)
    _check_options(record, interval, replicates, seed, draws)
    binned = binned_targets(targets, design, population)
    plain = [each for each in targets if isinstance(each, Indicator) and each not in binned]
    categories = problem.family.categories
    own_seed = fit_seed if seed is None else int(seed)

    def summarised(predict: Any, own: list[Any]) -> list[DomainSummary]:
        if isinstance(record, PointRecord):
            whole = point.point_intervals(
                *(problem, record, predict),
                interval=interval,
                replicates=replicates,
                alpha=alpha,
                seed=derived_seed(own_seed, 2),
                progress=progress,
                count=draws and draws + draws % 2,
                is_curved=own is binned or design.response.undone.name is not None,
                has_slopes=own is not binned,
            )
            return whole.split(len(own))
        posterior = record_draws(problem, record.thinned(draws) if draws else record, own_seed)
        found = predict.each(posterior) if own is binned else [predict(posterior)]
        return [
            _posterior(design, each, values, predict.rows, alpha)
            for each, values in zip(own, found, strict=True)
        ]

    with ExitStack() as stack:
        passes = len(plain) * (1 + isinstance(record, PointRecord)) + bool(binned)
        traits = line_columns(targets)
        if not all(map(is_smooth, binned)) and isinstance(population, Census) and population.size:
            traits.append(population.size)
        source = open_population(
            design,
            population,
            by,
            linked,
            progress,
            stack,
            passes > 1 or bool(categories),
            tuple(traits),
        )
        require_scale_groups(source.layout)
        if categories and design.response.name in source.layout.keys:
            raise InputError(
                f"Leave {design.response.name!r} out of by=: the table is by it anyway."
            )
        summaries = {}
        for one in plain:
            predict = (Shares if categories else Aggregator)(source, one, derived_seed(own_seed, 1))
            summaries[one.key], rows = summarised(predict, [one])[0], predict.rows
        if binned:
            together = OutcomePredictor(source, binned, record, derived_seed(own_seed, 1))
            found, rows = summarised(together, binned), together.rows
            for each, summary, undefined in zip(binned, found, together.undefined, strict=True):
                summaries[each.key] = _blanked(each, summary, undefined, rows.index)

    count = summaries[targets[0].key].draws.shape[1]
    if interval != "naive" and alpha / 2 * (count + 1) < 1:
        warn(
            f"alpha={alpha:g} needs at least {math.ceil(2 / alpha) - 1:,} draws, and there are "
            f"{count:,}. The intervals span all of them, and are too short. Raise alpha, or "
            + ("ask for more draws=." if draws else "fit a Bayesian method with more draws=."),
            ApproximationWarning,
        )

    deepest = [reach.names[reach.link - 1] for reach in source.layout.reaches if reach.link]
    success, exposure = design.response.success, design.options.get("exposure")
    details = {
        "Model": design.formula,
        "Outcome": design.response.outcome + f" = {success}" * (success not in (None, "1", "True")),
        **({"Exposure": exposure} if exposure else {}),
        "Family": f"{problem.family.name} ({problem.family.link})",
        "Method": record.method if getattr(record, "exact", True) else "inna, as published",
        "Interval": "posterior",
        **summaries[targets[0].key].details,
        "Predictor": source.predictor,
        **getattr(source, "details", {}),
        **(_SAMPLE_ONLY if population is None else {"Linked": ", ".join(deepest)}),
        "Seed": fit_seed,
        **({} if seed is None else {"Seed of the estimates": own_seed}),
        **({"Misfit": misfit()} if misfit() else {}),
    }
    tables: dict[str, AreaEstimates] = {}
    outcomes = np.atleast_2d(design.outcomes.T)
    for each in targets:
        parts = [
            _table(source, rows, each, summary, y, sampling, details, alpha)
            for y, summary in zip(
                outcomes, summaries.pop(each.key).split(len(outcomes)), strict=True
            )
        ]
        tables[each.key] = parts[0]
        if categories:
            by_category = dict(zip(categories, parts, strict=True))
            tables[each.key] = CategoryEstimates(by_category, design.response.name)
    return EstimateSet(tables) if is_list(target) else tables[targets[0].key]


def _table(
    source: Population,
    rows: Rows,
    target: Target,
    summary: DomainSummary,
    y: np.ndarray,
    sampling: Sampling | None,
    details: dict[str, Any],
    alpha: float,
) -> AreaEstimates:
    columns = {
        name: getattr(summary, name) for name in ("estimate", "se", "lower", "upper", "median")
    }
    columns |= {"N": _tidy(rows.size)} | _survey_columns(source, rows, target, y, sampling)
    bounds = bounds_of(target, source.layout.design)
    if target.key == "total" and rows.varies:
        bounds = bounds[0], np.inf
    # Limits from a normal approximation may have left the range.
    limits = [bound * _units(target, rows) for bound in bounds]
    columns |= {name: columns[name].clip(*limits) for name in ("lower", "upper")}
    return AreaEstimates(
        pd.DataFrame(columns, index=rows.index),
        draws=summary.draws,
        details=details | ({"Line": target.line_text} if isinstance(target, Poverty) else {}),
        target=kind_of(target),
        alpha=alpha,
        bounds=bounds,
    )


def open_population(
    design: Design,
    population: Any,
    by: object,
    linked: Linked,
    progress: bool | None,
    files: ExitStack,
    repeats: bool,
    traits: tuple[str, ...] = (),
) -> Population:
    """The reader for each kind of population."""
    if population is None:
        return SurveyPopulation(design, by, linked, traits)
    if isinstance(population, AreaMoments):
        return MomentsPopulation(design, population, by, linked)
    if isinstance(population, AreaSizes):
        return SizesPopulation(design, population, by, linked)
    census = population if isinstance(population, Census) else Census(population)
    return CensusPopulation(design, census, by, linked, progress, files, repeats, traits)


def _check_options(
    record: Record, interval: object, replicates: object, seed: object, draws: Any
) -> None:
    if draws is not None:
        check_count("draws", draws, _FEWEST_DRAWS)
        if not isinstance(record, PointRecord) and draws > (most := record.theta[..., 0].size):
            raise InputError(
                f"draws={draws:,} is more than the fit's {most:,}. Fit with more draws=."
            )
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise InputError(f"seed={seed!r} must be a whole number that is not negative, or None.")
    if not isinstance(record, PointRecord) and (interval is not None or replicates is not None):
        raise InputError(
            f"interval= and replicates= are for the methods that are not Bayesian. A fit by "
            f"{record.method!r} takes its intervals from the posterior, so leave them out."
        )


def _posterior(
    design: Design, target: Target, draws: DomainDraws, rows: Rows, alpha: float
) -> DomainSummary:
    """With the median and a quantile-based error where the mean and sd cannot be trusted."""
    summary, index = summarise(draws.expected, draws.outcome, alpha), rows.index
    floor = bounds_of(target, design)[0] * _units(target, rows)[:, None]
    if isinstance(target, QuintileShare):
        why = "a few draws in which the poorest fifth has nearly nothing"
        remedy = "Gini() is steadier."
    elif isinstance(target, Sum) and (not design.has_curve or design.curve.has_heavy_tail):
        why = "on the log scale, a few draws of a large variance"
        remedy = "A prior with a lighter tail steadies the mean."
    else:
        return summary
    unstable = np.isfinite(floor).all() and is_unstable(
        draws.mean - floor if floor.any() else draws.mean
    )
    if not np.any(unstable):
        return summary
    warn(
        f"The posterior mean is unstable at {name_rows(index[unstable].to_frame(index=False))}: "
        f"{why} outweigh all the others. Their estimate is the posterior median, and their se is "
        "half the width of the central 68% interval, so they do not add up across levels. "
        + remedy,
        ApproximationWarning,
    )
    se = summary.se.copy()
    se[unstable] = quantile_error(summary.draws[unstable])
    return replace(summary, estimate=np.where(unstable, summary.median, summary.estimate), se=se)


def _blanked(
    target: Target, summary: DomainSummary, undefined: np.ndarray, index: pd.Index
) -> DomainSummary:
    """Leave no figures where the target had no value in some draw, and say why."""
    if undefined.any():
        warn(
            f"{target.key!r} is left missing at {name_rows(index[undefined].to_frame(index=False))}"
            f", where it has no value in some draws. {getattr(target, 'requires', '')}",
            DataWarning,
        )
        for values in summary.arrays:
            values[undefined] = np.nan
    return summary


def _survey_columns(
    source: Population, rows: Rows, indicator: Target, y: np.ndarray, sampling: Sampling | None
) -> dict[str, Any]:
    """n, sampled, and where the survey gives them, the direct estimates."""
    layout, count = source.layout, len(rows.size)
    design, problem = layout.design, layout.design.problem
    if source.sample.gap in layout.area.columns(
        layout.key_depth
    ):  # Its groups are all predicted as new ones.
        return {"n": np.zeros(count, dtype=np.int64), "sampled": np.zeros(count, dtype=bool)}
    if source.sample.gap is not None:
        return {
            "n": pd.array([None] * count, "Int64"),
            "sampled": pd.array([None] * count, "boolean"),
        }
    domain = pd.Index(rows.identity).get_indexer(pd.Index(source.sample.identity))
    n = np.bincount(domain + 1, problem.trials, count + 1)[1:].astype(np.int64)
    columns: dict[str, Any] = {"n": n, "sampled": n > 0}

    members = np.ones(len(domain))
    if source.size is not None:
        if source.size not in design.data.columns:
            return columns
        members = numeric_column(design.data[source.size], allow_missing=True)[design.order]
        domain, members = np.where(members > 0, domain, -1), np.nan_to_num(members)
    lines = line_columns([indicator])
    is_known = isinstance(indicator, Sum | Measure) and set(lines) <= set(design.data.columns)
    if not (is_known and (domain >= 0).any()):
        return columns
    if sampling is None:
        weight = np.ones(len(domain)) if design.survey_weight is None else design.survey_weight
        below = layout.survey_groups[max(layout.key_depth, 1) :]
        sampling = Sampling.simple(weight, below[0] if len(below) else None)
    # A Relative line follows the population that was passed, so respondents outside it are nobody.
    outcome = Outcome(y, members * (domain >= 0), domain, count)
    if isinstance(indicator, Measure):
        line = [numeric_column(design.data[c], allow_missing=True)[design.order] for c in lines]
        return columns | direct_columns(indicator, sampling, outcome, *line)
    size = problem.trials if design.exposure is None else design.exposure
    direct = domain_estimates(sampling, Ratio(outcome, size))
    scale = _units(indicator, rows)
    return columns | {"direct": scale * direct.estimate, "direct_se": scale * known_errors(direct)}


def _units(target: Target, rows: Rows) -> np.ndarray:
    """(K,): what turns each domain's mean into a total; ones for any other target."""
    scale = target.scale(rows.size[:, None])[:, 0] if isinstance(target, Sum) else rows.size
    return rows.size / scale


def _tidy(size: np.ndarray) -> np.ndarray:
    """Sizes as integers if they all are."""
    is_whole = (size == np.rint(size)).all() and size.max() < 2**62
    return size.astype(np.int64) if is_whole else size
