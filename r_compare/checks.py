"""Our side of each check, set beside the stored R output."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import saeglm
from r_compare import references
from r_compare.cases import CASES, FITS, SAMPLERS, Check
from saeglm.errors import ApproximationWarning
from saeglm.rbridge import _comparison
from saeglm.rbridge._figures import area_figures, fit_figures, named_as, r_figures

# R codes the factors for itself, and names these in its own way, but lists them in our order.
_BY_POSITION = ["coefficient", "coefficient se", "variance", "sd", "sd se", "dispersion"]
_SEEDS_FOR_ERROR = 40


@cache
def fit(case: str, label: str, seed: int = 1) -> Any:
    """One of our `FITS` to one of the `CASES`."""
    found, data = CASES[case], references.load_data(case)
    if found.family == "direct":
        options = dict(found.options)
        by = options.pop("by")
        return saeglm.direct(found.formula, saeglm.SurveyDesign(data, **options), by=by)
    if found.family == "fay-herriot":
        return saeglm.fay_herriot(found.formula, data, seed=seed, **found.options, **FITS[label])
    with warnings.catch_warnings():
        if label not in SAMPLERS:  # R's Laplace is as poor as ours.
            warnings.simplefilter("ignore", ApproximationWarning)
        return saeglm.sae_glmm(found.formula, data, family=found.family, seed=seed, **FITS[label])


@cache
def our_figures(check: Check) -> pd.DataFrame:
    """The figures of a check's fit, with area estimates if R gives them."""
    fitted = fit(check.case, check.fit)
    if check.fit == "direct":
        return area_figures(fitted)
    figures = fit_figures(fitted)
    if check.fit == "eb-stochastic":  # Its Monte Carlo error is the spread over other seeds.
        others = [fit_figures(fit(check.case, check.fit, 2 + k)) for k in range(_SEEDS_FOR_ERROR)]
        figures["error"] = np.std([other["value"] for other in others], axis=0, ddof=1)
    if "area estimate" in _their_figures(check).index:
        return pd.concat([figures, _area_figures(check.case, fitted)])
    return figures


def compare(
    check: Check, ours: pd.DataFrame | None = None, output: references.Output | None = None
) -> pd.DataFrame:
    """The table of `compare_with_r` for a check. `ours` and `output` replace its two sides."""
    ours = our_figures(check) if ours is None else ours
    theirs = named_as(_their_figures(check, output), ours, _BY_POSITION)
    return _comparison.side_by_side(ours, theirs, _precision(check))


def _their_figures(check: Check, output: references.Output | None = None) -> pd.DataFrame:
    theirs = r_figures((output or references.read(check.reference, check.case, check.fit)).figures)
    # Empirical Bayes defines no likelihood.
    return theirs.drop("log-likelihood", level=0) if check.fit.startswith("eb") else theirs


def _precision(check: Check) -> _comparison.Precision:
    package = check.reference.partition("-")[0]
    if check.case == "milk" and package in ("sae", "metafor"):
        return _comparison.ROOT_FINDER
    special = {
        "jags": _comparison.SIMULATION,
        "inla": _comparison.INLA,
        "survey": _comparison.CLOSED_FORM,
    }
    return special.get(package, _comparison.OPTIMISER)


def _area_figures(case: str, fitted: Any) -> pd.DataFrame:
    if census := CASES[case].census:
        estimates = fitted.estimate(saeglm.Census(census(), sampled="sampled"))
        return area_figures(estimates, fitted.diagnostics["ess"].min())
    if case == "milk":
        return area_figures(fitted.estimate())
    means = saeglm.datasets.load_county_crop_means()
    moments = saeglm.AreaMoments(means, units="pop_segments")
    return area_figures(fitted.estimate(moments, interval="naive"))
