"""Fits beside each other, and model-based estimates beside the direct ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, InputTypeError, listing
from saeglm.results.base import Results

_NEEDED = ["estimate", "se", "direct", "direct_se"]
_FEWEST_AREAS = 3
_Z_95 = 1.959963984540054


def compare_fits(fits: Mapping[Any, Results] | Sequence[Results]) -> pd.DataFrame:
    """Put the parameters of several fits side by side.

    Parameters
    ----------
    fits : dict by label, or list
        Unit-level or Fay-Herriot fits. Those in a list are labelled by their methods.

    Returns
    -------
    DataFrame
        A row for each coefficient and standard deviation, then `nobs`, `llf`, `aic` and `bic`;
        the columns `estimate` and `se` for each fit. What a fit does not have is NaN.
    """
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(listed, Sequence) or not all(isinstance(f, Results) for f in listed):
        raise InputTypeError("compare_fits takes a list of fits, or a dict of them by label.")
    if not listed:
        raise InputError("compare_fits needs at least one fit.")
    labels = list(fits) if isinstance(fits, Mapping) else [fit.method for fit in listed]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({number})" for number, label in enumerate(labels, 1)]
    parts = [
        pd.concat(map(part, listed), axis=1, keys=labels, names=["fit", None])
        for part in (_coefficients, _deviations, _criteria)
    ]
    return pd.concat(parts)


def compare_with_direct(estimates: Any) -> pd.DataFrame:
    """Check model-based area estimates against the direct ones, after Brown and others (2001).

    Parameters
    ----------
    estimates : AreaEstimates, or its frame
        Areas count if they have a direct estimate with a positive standard error.

    Returns
    -------
    DataFrame
        A row a check, with its `value`, its `se`, and what is `expected` if the model is right.
    """
    frame = estimates.to_frame() if hasattr(estimates, "to_frame") else estimates
    if not isinstance(frame, pd.DataFrame):
        raise InputTypeError(
            f"compare_with_direct takes the result of fit.estimate(), not {type(frame).__name__}."
        )
    if lacking := [name for name in _NEEDED if name not in frame]:
        raise InputError(
            f"These estimates have no {listing(lacking)}. Use a model's estimates, with by= "
            "columns that the survey has too."
        )
    frame = frame.loc[frame["direct_se"] > 0, _NEEDED].dropna()
    if len(frame) < _FEWEST_AREAS or frame["estimate"].nunique() < 2:
        raise InputError(
            f"The comparison needs {_FEWEST_AREAS} or more areas with different estimates and "
            f"with a direct standard error, and there are {len(frame)}. Estimate for more areas."
        )
    model, se, direct, direct_se = frame.to_numpy(float).T
    count, gap = len(frame), direct - model
    # Two independent estimates' intervals meet 95% of the time at this width.
    overlap = np.abs(gap) <= _Z_95 * np.hypot(se, direct_se)
    with np.errstate(divide="ignore", invalid="ignore"):
        cv, direct_cv = se / np.abs(model), direct_se / np.abs(direct)
    rows = {
        "areas": [count],
        "mean of direct less model": [gap.mean(), gap.std(ddof=1) / np.sqrt(count), 0.0],
        **_bias_regression(model, se, direct),
        "share of intervals that overlap": [overlap.mean(), np.nan, 0.95],
        "median cv, direct": [np.median(direct_cv)],
        "median cv, model": [np.median(cv)],
        "share with a smaller cv": [np.mean(cv < direct_cv)],
    }
    padded = [[*row, np.nan, np.nan][:3] for row in rows.values()]
    table = pd.DataFrame(padded, columns=["value", "se", "expected"], dtype=float)
    return table.set_axis(pd.Index(list(rows), name="check"))


def _bias_regression(model: np.ndarray, se: np.ndarray, direct: np.ndarray) -> dict[str, list]:
    """Direct on model-based estimates, with errors that allow for unequal variances (HC1)."""
    centred = model - model.mean()
    for_slope = centred / (centred @ centred)
    for_intercept = 1 / len(model) - model.mean() * for_slope
    intercept, slope = for_intercept @ direct, for_slope @ direct
    residual = (direct - intercept - slope * model) * np.sqrt(len(model) / (len(model) - 2))
    # A model's estimate follows part of its own direct estimate's error, and their covariance is
    # the posterior variance. So the slope of a sound model is above the textbook's 1.
    excess = (se @ se) / (centred @ centred)
    return {
        "bias regression intercept": [
            intercept,
            np.linalg.norm(for_intercept * residual),
            -excess * model.mean(),
        ],
        "bias regression slope": [slope, np.linalg.norm(for_slope * residual), 1 + excess],
    }


def _coefficients(fit: Results) -> pd.DataFrame:
    return pd.DataFrame({"estimate": fit.params, "se": fit.bse})


def _deviations(fit: Results) -> pd.DataFrame:
    parameters, first = fit._parameters, len(fit.params)
    if parameters.draws is None:
        columns = {"estimate": np.sqrt(parameters.variances), "se": np.nan}
        return pd.DataFrame(columns, index=parameters.names[first:])
    draws = fit.posterior.iloc[:, first:]
    return pd.DataFrame({"estimate": draws.mean(), "se": draws.std()})


def _criteria(fit: Results) -> pd.DataFrame:
    values = {name: getattr(fit, name, np.nan) for name in ("nobs", "llf", "aic", "bic")}
    return pd.DataFrame({"estimate": pd.Series(values, dtype=float), "se": np.nan})
