"""A fit's rows and priors as the values that fits.R takes. No name or label is among them."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from saeglm.area_level.results import FayHerriotResults
from saeglm.formula.prior_setup import coef_priors
from saeglm.rbridge._terms import describe
from saeglm.results.base import fit_of
from saeglm.results.glmm import SAEGLMMResults
from saeglm.results.request import Fit
from saeglm.survey.design import sampling_of
from saeglm.survey.direct_estimates import DirectEstimates, sample_of
from saeglm.survey.linearisation import Sampling
from saeglm.tables.columns import numeric_column


def unit_level_model(fit: SAEGLMMResults) -> dict[str, Any]:
    """The model of a `sae_glmm` fit, without any survey weights."""
    design = fit_of(fit).design
    return _model(fit_of(fit), design.encoder.matrix(design.data)[design.order], slice(None))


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
    """The sample behind direct estimates. R works out the nesting and the corrections itself."""
    design, domain, y, _ = sample_of(estimates)
    data = design.data

    def codes(name: str) -> np.ndarray:
        return pd.factorize(data[name])[0]

    columns = {"y": y, "weight": sampling_of(design).weight, "domain": domain + 1}
    columns["stratum"] = np.zeros(len(y)) if design.strata is None else codes(design.strata)
    units = [codes(name) for name in design.cluster] or [np.arange(len(y))]
    # A stage without a correction counts as drawn with replacement, which hides those below it.
    stages = min(len(units), len(design.fpc) + 1)
    columns |= {f"unit{stage}": unit for stage, unit in enumerate(units[:stages], 1)}
    if design.fpc:
        sizes = [numeric_column(data[name]) for name in design.fpc]
        drawn = sampling_of(design).drawn
        with np.errstate(over="ignore"):  # A vanishing fraction is an infinite population.
            sizes = [
                size if size.max() > 1 else drawn[stage] / size for stage, size in enumerate(sizes)
            ]
        sizes += [np.full(len(y), np.inf)] * (len(units) > len(sizes))
        columns |= {f"fpc{stage}": size for stage, size in enumerate(sizes, 1)}
    return {
        "columns": _with_weightless_clusters(columns, sampling_of(design), stages),
        "total": estimates.target == "total",
        "single_cluster": design.single_cluster,
    }


def _with_weightless_clusters(
    columns: dict[str, np.ndarray], sampling: Sampling, stages: int
) -> dict[str, np.ndarray]:
    """The sample, and a row outside every domain for each cluster whose weights were all zero."""
    parts = [sample := pd.DataFrame(columns)]
    for stage in range(stages):
        strata = pd.Series(sampling.cluster[stage]).groupby(sampling.stratum[stage])
        first = np.unique(sampling.stratum[stage], return_index=True)[1]
        alike = np.repeat(first, sampling.drawn[stage, first] - strata.nunique().to_numpy())
        new = {"weight": 0.0, "domain": 0, f"unit{stage + 1}": -1 - np.arange(alike.size)}
        parts.append(sample.iloc[alike].assign(**new))
    return {name: column.to_numpy() for name, column in pd.concat(parts).items()}


def _model(fit: Fit, x: np.ndarray, rows: np.ndarray | slice) -> dict[str, Any]:
    """The problem's `rows`, with the design matrix `x` on the user's scale, and any priors."""
    problem, priors = fit.design.problem, fit.priors
    model = {name: getattr(problem, name)[rows] for name in ("y", "trials", "offset")}
    model |= {"x": x[rows]} | describe(problem, rows)
    model |= {"family": problem.family.name, "link": problem.family.link}
    if priors is None:
        return model
    mean, precision = coef_priors(fit.request.coef_prior, fit.design.encoder)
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
