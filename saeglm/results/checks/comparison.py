"""Fits beside each other, and model-based estimates beside the direct ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.errors import InputError, InputTypeError, listing
from saeglm.results.base import Results
from saeglm.results.checks.cross_validation import error_of_sum, unit_columns

_NEEDED = ["estimate", "se", "direct", "direct_se"]
_FEWEST_AREAS = 3
_Z_95 = 1.959963984540054


def compare_fits(
    fits: Mapping[Any, Results] | Sequence[Results],
    *,
    folds: int | None = None,
    by: str | Sequence[str] | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Put the parameters of several fits side by side, or rank the fits by cross-validation.

    Parameters
    ----------
    fits : dict by label, or list
        Unit-level or Fay-Herriot fits. Those in a list are labelled by their methods.
    folds, by, seed, progress : optional
        With `folds`, the fits are cross-validated on the same folds: see ``fit.cross_validate``.
        `by` and `seed` are by default those of the first fit.

    Returns
    -------
    DataFrame
        A row for each coefficient and each of `hyperparams`, then `nobs`, `llf`, `aic` and `bic`;
        the columns `estimate` and `se` for each fit. What a fit does not have is NaN.
        With `folds`, a row for each fit, the best first: `elpd`, `elpd_se`, its `difference` from
        the best, `difference_se`, `rmse` and `coverage`.
    """
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(listed, Sequence) or not all(isinstance(f, Results) for f in listed):
        raise InputTypeError("compare_fits takes a list of fits, or a dict of them by label.")
    if not listed:
        raise InputError("compare_fits needs at least one fit.")
    labels = list(fits) if isinstance(fits, Mapping) else [fit.method for fit in listed]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({number})" for number, label in enumerate(labels, 1)]
    if folds is not None:
        return _ranked(dict(zip(labels, listed, strict=True)), by, folds, seed, progress)
    if by is not None or seed is not None:
        raise InputError("by= and seed= are for cross-validation. Add folds=10, or leave them out.")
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
        Every area with a direct estimate counts. Only the rows on intervals and CVs leave out
        those whose direct estimate has no positive standard error.

    Returns
    -------
    DataFrame
        A row a check, with its `value`, its `se`, and what is `expected` if the model is right.

    Examples
    --------
    >>> from saeglm import compare_with_direct, datasets, fay_herriot
    >>> milk = datasets.load_milk()
    >>> fit = fay_herriot("direct_est ~ C(major_area)", milk, se="std_error", area="small_area")
    >>> checks = compare_with_direct(fit.estimate())
    >>> int(checks.loc["areas with a direct se", "value"])
    43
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
    # A sample with no event has no standard error, but to drop it would raise the direct mean.
    frame = frame.dropna(subset=_NEEDED[:3])
    has_error = (frame["direct_se"] > 0).to_numpy()
    if has_error.sum() < _FEWEST_AREAS or frame["estimate"].nunique() < 2:
        raise InputError(
            f"The comparison needs {_FEWEST_AREAS} or more areas with different estimates and "
            f"with a direct standard error, and there are {has_error.sum()}. Estimate for more "
            "areas."
        )
    model, se, direct, direct_se = frame[_NEEDED].to_numpy(float).T
    gap = direct - model
    # Two independent estimates' intervals meet 95% of the time at this width.
    overlap = np.abs(gap) <= _Z_95 * np.hypot(se, direct_se)
    with np.errstate(divide="ignore", invalid="ignore"):
        cv, direct_cv = np.abs([se / model, direct_se / direct])[:, has_error]
    rows = {
        "areas": [len(frame)],
        **_bias(model, se, gap, _noise(frame, getattr(estimates, "target", "mean"))),
        "areas with a direct se": [has_error.sum()],
        "share of intervals that overlap": [overlap[has_error].mean(), np.nan, 0.95],
        "median cv, direct": [np.median(direct_cv)],
        "median cv, model": [np.median(cv)],
        "share with a smaller cv": [np.mean(cv < direct_cv)],
    }
    padded = [[*row, np.nan, np.nan][:3] for row in rows.values()]
    table = pd.DataFrame(padded, columns=["value", "se", "expected"], dtype=float)
    return table.set_axis(pd.Index(list(rows), name="check"))


def _noise(frame: pd.DataFrame, target: str) -> np.ndarray:
    """The direct estimates' variances up to a factor, as far as the samples' sizes tell them."""
    sizes = frame.reindex(columns=["n", "N"]).astype(float)
    noise = (sizes["N"] ** 2 if target == "total" else 1) / sizes["n"]
    return noise.to_numpy() if (np.isfinite(noise) & (noise > 0)).all() else np.ones(len(frame))


def _bias(model: np.ndarray, se: np.ndarray, gap: np.ndarray, noise: np.ndarray) -> dict[str, list]:
    """The mean gap, and the regression of direct on model-based estimates."""
    count, centred = len(model), model - model.mean()
    for_mean, for_slope = np.full(count, 1 / count), centred / (centred @ centred)
    for_intercept = for_mean - model.mean() * for_slope
    # The regression's own residuals would not do: a model's estimate is largely a function of the
    # direct one, so they can be near zero however noisy the survey is.
    squares = (gap - gap.mean()) ** 2 * count / (count - 1)
    # Small samples of a rare outcome may all be zeros, and so hide their noise. Pooling shows it.
    pooled = noise * np.mean(squares / noise)

    def error(weight: np.ndarray) -> float:
        return np.sqrt(max(weight**2 @ squares, weight**2 @ pooled))

    # A model's estimate follows part of its own direct estimate's error, and their covariance is
    # the posterior variance. So the slope of a sound model is above the textbook's 1.
    excess = (se @ se) / (centred @ centred)
    return {
        "mean of direct less model": [gap.mean(), error(for_mean), 0.0],
        "bias regression intercept": [
            for_intercept @ gap,
            error(for_intercept),
            -excess * model.mean(),
        ],
        "bias regression slope": [1 + for_slope @ gap, error(for_slope), 1 + excess],
    }


def _ranked(
    fits: dict[Any, Results], by: Any, folds: int, seed: int | None, progress: bool | None
) -> pd.DataFrame:
    (name, first), *others = fits.items()
    for label, fit in others:
        if not _have_same_outcomes(first, fit):
            raise InputError(
                f"The fits {name!r} ({first.nobs:,} rows) and {label!r} ({fit.nobs:,}) do not "
                "predict the same thing. Fit them to the same rows in the same order, with no "
                "missing values, and with the same outcome and weights. Nor do the probabilities "
                "of counts compare with the densities of a continuous family."
            )
    by, seed = (
        unit_columns(first._fit, first._sample, by),
        (first.seed or 0) if seed is None else seed,
    )
    scores = [fit.cross_validate(by, folds, seed, progress=progress) for fit in fits.values()]
    best, rows = max(scores, key=lambda each: each.elpd).to_frame()["elpd"].to_numpy(), []
    for each in scores:
        gaps = each.to_frame()["elpd"].to_numpy() - best
        rows.append(
            [each.elpd, each.elpd_se, gaps.sum(), error_of_sum(gaps), each.rmse, each.coverage]
        )
    columns = ["elpd", "elpd_se", "difference", "difference_se", "rmse", "coverage"]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="fit", tupleize_cols=False), columns)
    return table.sort_values("elpd", ascending=False, kind="stable")


def _have_same_outcomes(*fits: Results) -> bool:
    tables, kinds = [], set()
    for fit in fits:
        sample, problem = fit._sample, fit._design.problem
        table = np.column_stack([sample.y, problem.trials, sample.weight / sample.weight.mean()])
        tables.append(table[np.argsort(sample.position)])
        kinds.add((table.shape, problem.family.is_continuous))
    return len(kinds) == 1 and np.allclose(tables[0], tables[1], 1e-9, 0)


def _coefficients(fit: Results) -> pd.DataFrame:
    return pd.DataFrame({"estimate": fit.params, "se": fit.bse})


def _deviations(fit: Results) -> pd.DataFrame:
    parameters, first = fit._parameters, len(fit.params)
    if parameters.draws is None:
        columns = {"estimate": parameters.theta, "se": np.nan}
        return pd.DataFrame(columns, index=parameters.names[first:])
    draws = fit.posterior.iloc[:, first:]
    return pd.DataFrame({"estimate": draws.mean(), "se": draws.std()})


def _criteria(fit: Results) -> pd.DataFrame:
    values = {name: getattr(fit, name, np.nan) for name in ("nobs", "llf", "aic", "bic")}
    return pd.DataFrame({"estimate": pd.Series(values, dtype=float), "se": np.nan})
