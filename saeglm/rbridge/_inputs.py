"""A fit's rows and priors as the values that fits.R takes. No name or label is among them."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from saeglm.area_level.results import FayHerriotResults
from saeglm.core.families.multinomial import Multinomial
from saeglm.errors import InputError
from saeglm.formula.prior_setup import coef_priors
from saeglm.rbridge._terms import describe
from saeglm.results.base import fit_of
from saeglm.results.glmm import SAEGLMMResults
from saeglm.results.request import Fit
from saeglm.survey.calibration import Calibrated, margins_of
from saeglm.survey.design import sampling_of
from saeglm.survey.direct_estimates import DirectEstimates, sample_of
from saeglm.survey.linearisation import Sampling
from saeglm.survey.replicates import Replicated
from saeglm.survey.statistics import Ratio


def unit_level_model(fit: SAEGLMMResults) -> dict[str, Any]:
    """The model of a `sae_glmm` fit, without any survey weights."""
    design = fit_of(fit).design
    x, counts = design.encoder.matrix(design.data)[design.order], design.problem.counts
    if counts is None or isinstance(design.problem.family, Multinomial):
        return _model(fit_of(fit), x, slice(None))
    rows, y = counts.nonzero()
    return _model(fit_of(fit), x, rows) | {"y": y, "trials": counts[rows, y]}


def area_level_model(fit: FayHerriotResults) -> dict[str, Any]:
    """The model of a Fay-Herriot fit, after any transform and smoothing."""
    areas = fit_of(fit).design
    if not areas.is_plain:
        own = {"vardir": areas.sampling_variance[areas.sampled]}
        return _model(fit_of(fit), areas.fixed.x[areas.sampled], slice(None)) | own
    # A plain model's effects are listed in the user's order.
    rows = (areas.sampled.cumsum() - 1)[areas.rank[areas.sampled[areas.rank]]]
    own = {
        "vardir": areas.sampling_variance[areas.sampled][rows],
        "groups": [np.arange(len(rows)) + 1],
    }
    return _model(fit_of(fit), areas.fixed.x[areas.sampled], rows) | own


def survey_arguments(estimates: DirectEstimates) -> dict[str, Any]:
    """The sample behind direct estimates. R repeats a calibration that was made here."""
    design, statistic, _ = sample_of(estimates)
    if not isinstance(statistic, Ratio):
        raise InputError(
            f"survey cannot check these estimates ({estimates.target}). It checks means, totals, "
            "ratios, and measures of poverty at a known line."
        )
    sampling, rows = sampling_of(design), np.arange(len(statistic.y))
    own = pd.DataFrame({"y": statistic.y, "size": statistic.size, "domain": statistic.domain + 1})
    is_mean = (statistic.size[statistic.domain >= 0] == 1).all()
    arguments: dict[str, Any] = {
        "statistic": "svytotal" if statistic.is_total else "svymean" if is_mean else "svyratio",
        "single_cluster": design.single_cluster,
    }
    if isinstance(sampling, Replicated):
        formula = {name: getattr(sampling, name) for name in ("scale", "rscales", "mse")}
        replicates = {"repweights": np.column_stack(list(sampling.weights())), **formula}
        return arguments | {"columns": _lists(own, sampling.weight), "replicates": replicates}

    whole = sampling
    if isinstance(sampling, Calibrated):
        whole, rows = sampling.whole, sampling.rows
    units, weight = _units(whole), whole.weight.copy()
    extra = (0, len(units) - len(weight))
    if isinstance(sampling, Calibrated) and sampling.calibration != "R":
        x, cell, totals, _ = margins_of(sampling)
        x = np.pad(x[cell].toarray(), (extra, (0, 0)))
        arguments["margins"] = {"x": x, "totals": totals, "method": sampling.calibration}
    elif isinstance(sampling, Calibrated):
        weight[rows] = sampling.weight
        arguments["regressions"] = [
            {"x": x[cell].toarray(), "weight": new, "ratio": ratio}
            for x, cell, new, ratio in (sampling.regressions[at] for at in sampling.order)
        ]
    columns = units.join(own.set_axis(rows).reindex(units.index, fill_value=0))
    # R divides by the weights, so those of clusters with no rows are only nearly zero.
    return arguments | {"columns": _lists(columns, np.pad(weight, extra, constant_values=1e-100))}


def _lists(columns: pd.DataFrame, weight: np.ndarray) -> dict[str, np.ndarray]:
    return {str(name): column.to_numpy() for name, column in columns.assign(weight=weight).items()}


def _units(sampling: Sampling) -> pd.DataFrame:
    """The rows' units and population sizes; then a row for each drawn cluster that has none."""
    # A stage without a correction counts as drawn with replacement, which hides those below it.
    stages = min(len(sampling.cluster), sampling.fraction.any(axis=1).sum() + 1)
    sample = pd.DataFrame({"stratum": sampling.stratum[0]})
    for stage in range(stages):
        sample[f"unit{stage + 1}"] = sampling.cluster[stage]
        if sampling.fraction.any():
            with np.errstate(over="ignore", divide="ignore"):  # An infinite population
                sample[f"fpc{stage + 1}"] = sampling.drawn[stage] / sampling.fraction[stage]
    parts = [sample]
    for stage in range(stages):
        strata = pd.Series(sampling.cluster[stage]).groupby(sampling.stratum[stage])
        first = np.unique(sampling.stratum[stage], return_index=True)[1]
        alike = np.repeat(first, sampling.drawn[stage, first] - strata.nunique().to_numpy())
        parts.append(sample.iloc[alike].assign(**{f"unit{stage + 1}": -1 - np.arange(alike.size)}))
    return pd.concat(parts, ignore_index=True)


def _model(fit: Fit, x: np.ndarray, rows: np.ndarray | slice) -> dict[str, Any]:
    """The problem's `rows`, with the design matrix `x` on the user's scale, and any priors."""
    problem, priors = fit.design.problem, fit.priors
    model = {name: getattr(problem, name)[rows] for name in ("y", "trials", "offset")}
    is_split = isinstance(problem.family, Multinomial)
    model |= {"x": x[rows]} | describe(problem.joint if is_split else problem, rows)
    model |= {"y": problem.counts} if is_split else {}
    model |= {"family": problem.family.name, "link": problem.family.link}
    if alpha := getattr(problem.family, "alpha", None):
        model["theta"] = 1 / alpha
    if priors is None:
        return model
    mean, precision = np.tile(
        coef_priors(fit.request.coef_prior, fit.design.encoder), problem.predictors
    )
    with np.errstate(divide="ignore"):
        sd = precision**-0.5
    variances = [
        {
            "kind": type(prior).__name__,
            "parameters": np.array(astuple(prior), float),  # type: ignore[call-overload]
            "form": form,
        }
        for prior, form in zip(priors.variances, priors.forms, strict=True)
    ]
    return model | {"priors": variances, "coef_mean": mean, "coef_sd": sd}
