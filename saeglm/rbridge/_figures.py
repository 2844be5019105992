"""The numbers of one side of a comparison, in one layout for ours and for R's.

A table of figures is indexed by `quantity` and `term`, and has the columns

- `value`;
- `error`: its Monte Carlo standard error, or zero;
- `kind`, and in ours `unit`: which of a `Precision`'s allowances applies, and what it multiplies.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.estimates.table import AreaEstimates
from saeglm.results.base import fit_of
from saeglm.results.parameters import Parameters

# An effect's posterior is a scale mixture of near-normals, so its tails are somewhat heavy.
_EFFECT_KURTOSIS = 5.0
# Near zero, a variance is judged against this share of the residual one, or of one.
_SMALL_VARIANCE = 0.01


def labels(index: pd.Index) -> list[str]:
    """Keys as text: "12/3" for household 3 of ward 12, unless two would then read alike."""
    plain = ["/".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in index]
    return plain if len(set(plain)) == len(plain) else [repr(key) for key in index]


def rows(
    quantity: str, terms: Iterable[str], value: Any, kind: str, unit: Any = 1.0, error: Any = 0.0
) -> pd.DataFrame:
    """The figures of one quantity."""
    index = pd.MultiIndex.from_product([[quantity], list(terms)], names=["quantity", "term"])
    numbers = {"value": value, "error": error, "unit": unit}
    columns = {
        name: np.broadcast_to(np.asarray(x, float), len(index)) for name, x in numbers.items()
    }
    return pd.DataFrame(columns, index).assign(kind=kind)


def fit_figures(fit: Any) -> pd.DataFrame:
    """Every number of a unit-level or Fay-Herriot fit that some R package also gives."""
    parameters, names = Parameters.of(fit_of(fit)), list(fit.params.index)
    problem, others = fit_of(fit).design.problem.joint, parameters.others
    kinds, keys = np.array([[each.kind, each.key] for each in others]).T
    is_sd, theta = parameters.is_sd, parameters.theta
    variances, owners = parameters.variances, parameters.variance_names
    residual = np.nanmean(fit.sampling_variance) if hasattr(fit, "shrinkage") else fit.scale
    reach = variances + _SMALL_VARIANCE * residual * np.array([p.unit for p in others])[is_sd] ** 2
    effects = {name: table for name, table in fit.random_effects.items() if name in owners}
    if getattr(fit_of(fit).design, "is_plain", False):  # R knows only the sampled areas.
        effects = {name: table.loc[fit.fittedvalues.index] for name, table in effects.items()}

    if parameters.draws is None:
        parts = [
            _with_se("coefficient", names, fit.params, fit.bse, "parameter"),
            rows("variance", owners, variances, "variance", reach),
            rows("sd", owners, np.sqrt(variances), "variance", np.sqrt(reach)),
        ]
        if hasattr(fit, "llf"):
            parts.append(
                rows("log-likelihood", [""], fit.llf, "likelihood", max(1, abs(fit.llf) / 1e5))
            )
        # A correlation is the less certain, the nearer one of its term's variances is to zero.
        doubt = np.zeros(len(others))
        with np.errstate(divide="ignore"):
            doubt[is_sd] = np.sqrt(reach / variances)
        for own in problem.split(doubt)[0]:
            own[:] = own.max()
        doubt[kinds == "cut"] = np.sqrt(reach.sum())
        for kind in dict.fromkeys(kinds[~is_sd].tolist()):
            own = kinds == kind
            if kind in ("theta", "overdispersion", "shape"):  # Like a variance, it may be zero.
                value = problem.family.dispersion(theta[own])
                parts.append(rows("dispersion", [kind], value, "variance", value + _SMALL_VARIANCE))
            else:
                parts.append(rows(kind, keys[own].tolist(), theta[own], "variance", doubt[own]))
        for name, table in effects.items():
            size = np.sqrt(reach[owners.index(name)])
            parts.append(
                rows(f"{name} effect", labels(table.index), table["estimate"], "effect", size)
            )
        return pd.concat(parts)

    draws, ess = fit.posterior.to_numpy(), fit.diagnostics["ess"].to_numpy()
    kurtosis, p = _kurtosis(draws), len(names)
    error = (draws[:, p:] ** 2).std(axis=0) / ess[p:] ** 0.5
    parts = [
        _with_se("coefficient", names, fit.params, fit.bse, "parameter", ess[:p], kurtosis[:p]),
        rows("variance", owners, variances, "variance", reach, error[is_sd]),
    ]
    for kind in dict.fromkeys(kinds.tolist()):
        own = p + np.flatnonzero(kinds == kind)
        moments = keys[own - p].tolist(), draws[:, own].mean(axis=0), draws[:, own].std(axis=0)
        parts.append(_with_se(kind, *moments, "parameter", ess[own], kurtosis[own]))
    # Effects are drawn afresh given the parameters, so they are at least as independent as those.
    for name, table in effects.items():
        terms, estimate, se = labels(table.index), table["estimate"], table["se"]
        parts.append(
            _with_se(f"{name} effect", terms, estimate, se, "effect", ess.min(), _EFFECT_KURTOSIS)
        )
    return pd.concat(parts)


def area_figures(estimates: AreaEstimates, ess: float = np.inf) -> pd.DataFrame:
    """Area estimates and their errors. `ess` is the effective number of draws behind them."""
    table = estimates.to_frame().dropna(subset="estimate")
    kurtosis: float | np.ndarray = 3.0
    if np.isfinite(ess) and estimates.draws is not None:
        kurtosis = _kurtosis(estimates.draws.to_numpy())
    return _with_se(
        "area estimate",
        labels(table.index),
        table["estimate"],
        table["se"],
        "effect",
        ess,
        kurtosis,
    )


def r_figures(table: pd.DataFrame) -> pd.DataFrame:
    """The figures in a table from fits.R, in which a row has an estimate and perhaps its `se`."""
    parts = []
    for quantity, block in table.groupby("quantity", sort=False):
        for suffix, value, error in (("", "estimate", "mcse"), (" se", "se", "se_mcse")):
            if not suffix or block[value].notna().any():
                errors = block[error].astype(float).fillna(0)
                parts.append(
                    rows(f"{quantity}{suffix}", block["term"], block[value], "", error=errors)
                )
    return pd.concat(parts)[["value", "error"]]


def named_as(theirs: pd.DataFrame, ours: pd.DataFrame, quantities: Sequence[str]) -> pd.DataFrame:
    """R's figures, with our terms for those `quantities` that both list in one order."""
    index = theirs.index.to_frame(index=False)
    for quantity in quantities:
        terms = ours.index[ours.index.get_level_values(0) == quantity].get_level_values(1)
        if (chosen := index["quantity"] == quantity).sum() == len(terms):
            index.loc[chosen, "term"] = terms
    return theirs.set_axis(pd.MultiIndex.from_frame(index))


def _with_se(
    quantity: str,
    terms: list[str],
    estimate: Any,
    se: Any,
    kind: str,
    ess: Any = np.inf,
    kurtosis: Any = 3.0,
) -> pd.DataFrame:
    se = np.asarray(se, float)
    error = np.nan_to_num(se) / np.sqrt(ess)
    spread = rows(f"{quantity} se", terms, se, "se", se, error * np.sqrt(kurtosis - 1) / 2)
    return pd.concat([rows(quantity, terms, estimate, kind, se, error), spread])


def _kurtosis(draws: np.ndarray) -> np.ndarray:
    squares = (draws - draws.mean(axis=0)) ** 2
    variance = squares.mean(axis=0)
    normal = np.full(len(variance), 3.0)
    return np.divide((squares**2).mean(axis=0), variance**2, out=normal, where=variance > 0)
