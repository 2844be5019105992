"""A fit's rows and priors as the values that fits.R takes. No name or label is among them."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from saeglm.area_level.results import FayHerriotResults
from saeglm.core.problem import Priors
from saeglm.estimates.table import AreaEstimates
from saeglm.formula.encoding import Encoder
from saeglm.formula.prior_setup import coef_priors
from saeglm.results.glmm import SAEGLMMResults
from saeglm.survey.linearisation import Sampling
from saeglm.tables.columns import numeric_column


def unit_level_model(fit: SAEGLMMResults) -> dict[str, Any]:
    """The model of a `sae_glmm` fit, without any survey weights."""
    design = fit._design
    problem, tree = design.problem, design.problem.tree
    return {
        "y": problem.y,
        "trials": problem.trials,
        "offset": problem.offset,
        "x": design.encoder.matrix(design.data)[design.order],
        "groups": list(tree.row_groups - tree.level_start[:-1, None] + 1),
        "family": problem.family.name,
        "link": problem.family.link,
    } | _priors(fit._priors, fit._request.coef_prior, design.encoder)


def area_level_model(fit: FayHerriotResults) -> dict[str, Any]:
    """The model of a Fay-Herriot fit, after any transform and smoothing, in the user's order."""
    areas, given = fit._areas, fit._given_priors
    kept = areas.rank[areas.sampled[areas.rank]]
    priors = None if given is None else fit.model._priors(**given)
    return {
        "y": areas.y[kept],
        "trials": np.ones(len(kept)),
        "offset": areas.offset[kept],
        "vardir": areas.sampling_variance[kept],
        "x": areas.fixed.x[kept],
        "groups": [np.arange(1, len(kept) + 1)],
        "family": "gaussian",
        "link": "identity",
    } | _priors(priors, (given or {}).get("coef_prior"), areas.fixed.encoder)


def survey_arguments(estimates: AreaEstimates) -> dict[str, Any]:
    """The sample behind direct estimates. R works out the nesting and the corrections itself."""
    design, domain, y = estimates._sample
    data = design.data

    def codes(name: str) -> np.ndarray:
        return pd.factorize(data[name])[0]

    columns = {"y": y, "weight": design._sampling.weight, "domain": domain + 1}
    columns["stratum"] = np.zeros(len(y)) if design.strata is None else codes(design.strata)
    units = [codes(name) for name in design.cluster] or [np.arange(len(y))]
    # A stage without a correction counts as drawn with replacement, which hides those below it.
    stages = min(len(units), len(design.fpc) + 1)
    columns |= {f"unit{stage}": unit for stage, unit in enumerate(units[:stages], 1)}
    if design.fpc:
        sizes = [numeric_column(data[name]) for name in design.fpc]
        drawn = design._sampling.drawn
        with np.errstate(over="ignore"):  # A vanishing fraction is an infinite population.
            sizes = [
                size if size.max() > 1 else drawn[stage] / size for stage, size in enumerate(sizes)
            ]
        sizes += [np.full(len(y), np.inf)] * (len(units) > len(sizes))
        columns |= {f"fpc{stage}": size for stage, size in enumerate(sizes, 1)}
    return {
        "columns": _with_weightless_clusters(columns, design._sampling, stages),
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


def _priors(priors: Priors | None, coef_prior: object, encoder: Encoder) -> dict[str, Any]:
    if priors is None:
        return {}
    mean, precision = coef_priors(coef_prior, encoder)
    with np.errstate(divide="ignore"):
        sd = precision**-0.5
    variances = [
        {
            "kind": type(prior).__name__,
            "parameters": np.array(astuple(prior), float),  # type: ignore[call-overload]
            "form": np.array(prior._form),
        }
        for prior in priors.variances
    ]
    return {"priors": variances, "coef_mean": mean, "coef_sd": sd}
