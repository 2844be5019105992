"""The tables of ``fit.summary()``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeglm.core.terms.base import Term
from saeglm.results.parameters import Parameters

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_OTHERS = "Other parameters"


@dataclass(frozen=True)
class Description:
    """What a kind of fit adds to its summary, all as plain text.

    Attributes
    ----------
    title : str
    facts : mapping of str to str
        Lines of the header, such as the formula and the method. Counts, the log-likelihood,
        convergence and the seed are added to them.
    notes : sequence of str
        Sentences below the tables. Those on singular fits and on chains are added to them.
    """

    title: str
    facts: Mapping[str, str]
    notes: Sequence[str] = ()


def summarise(fit: Any, description: Description, alpha: float) -> Summary:
    """The summary of a `Results`."""
    from saeglm.results.summary.rendering import (
        FitSummary,  # It imports statsmodels, which is slow.
    )

    facts = dict(description.facts)
    facts |= {name: fact for name, fact in _facts(fit).items() if name not in facts}
    build = _point_tables if fit._parameters.draws is None else _posterior_tables
    return FitSummary(
        description.title, facts, build(fit, alpha), [*description.notes, *_notes(fit)]
    )


def _facts(fit: Any) -> dict[str, str]:
    facts = {
        "Observations": f"{fit.nobs:,}",
        "Groups": ", ".join(f"{name} {count:,}" for name, count in fit.ngroups.items()),
    }
    if counts := [_counts(term) for term in fit._design.problem.terms if term.facts]:
        facts["Structure"] = "; ".join(counts)
    if hasattr(fit, "aic"):
        facts["Log-likelihood"] = f"{fit.llf:.3f} (AIC {fit.aic:.1f}, BIC {fit.bic:.1f})"
    elif hasattr(fit, "llf"):
        facts["Log-likelihood"] = f"{fit.llf:.3f} (restricted)"
    if (draws := fit._parameters.draws) is not None:
        chains, length = draws.shape[:2]
        count = f"{length:,}" if chains == 1 else f"{chains:,} chains of {length:,}"
        tail = "" if fit.pareto_k in (None, -np.inf) else f", Pareto k {fit.pareto_k:.2f}"
        facts["Draws"] = f"{count} (smallest effective size {fit.diagnostics.ess.min():,.0f}{tail})"
    facts["Converged"] = "yes" if fit.converged else "NO"
    if fit.seed is not None:
        facts["Seed"] = str(fit.seed)
    return facts


def _counts(term: Term) -> str:
    top = term.groupings[0]
    counts = [
        f"{count:,} {name.removesuffix('s') if count == 1 and name != 'series' else name}"
        for name, count in term.facts.items()
    ]
    if empty := top.size - len(np.unique(top.rows)):
        counts.append(f"{empty:,} effect{'s' * (empty > 1)} without data")
    return f"{top.name}: {', '.join(counts)}"


def _notes(fit: Any) -> list[str]:
    notes = [fit._chain_problem] if fit._chain_problem else []
    if (fit.vcomp == 0).any():
        names = " and ".join(fit.vcomp.index[fit.vcomp == 0])
        notes.append(
            f"Singular fit: the variance for {names} is estimated as zero. The data show no "
            "variation there beyond what the rest of the model explains."
        )
    for label in fit._collinear_terms:
        notes.append(
            f"Singular fit: the effects in {label} are estimated as perfectly correlated. The data "
            "may be too few to tell their correlation: write || for the bar, or drop a slope."
        )
    return notes


def _point_tables(fit: Any, alpha: float) -> list[pd.DataFrame]:
    parameters: Parameters = fit._parameters
    lower, upper = _limit_names(alpha)
    limits = fit.conf_int(alpha)
    coefficients = {
        "coef": _numbers(fit.params, fit.bse),
        "std err": _numbers(fit.bse, fit.bse),
        "z": [f"{z:.2f}" for z in fit.tvalues],
        "P>|z|": [f"{p:.3f}" for p in fit.pvalues],
        lower: _numbers(limits[0], fit.bse),
        upper: _numbers(limits[1], fit.bse),
    }
    sd = np.sqrt(parameters.variances)
    variances = {"variance": _numbers(sd**2, sd**2), "std dev": _numbers(sd, sd)}
    others = fit.hyperparams[~parameters.is_sd]
    return [
        _table("Coefficients", parameters.coef_names, coefficients),
        _table("Variances", parameters.variance_names, variances),
        _table(_OTHERS, others.index, {"estimate": [f"{value:.4f}" for value in others]}),
    ]


def _posterior_tables(fit: Any, alpha: float) -> list[pd.DataFrame]:
    draws, diagnostics = fit.posterior.to_numpy(), fit.diagnostics
    mean, spread = draws.mean(axis=0), draws.std(axis=0, ddof=min(1, len(draws) - 1))
    limits = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    count = len(fit.params)  # A fit may know its coefficients more exactly than its draws do.
    mean[:count], spread[:count], limits[:, :count] = fit.params, fit.bse, fit.conf_int(alpha).T
    for at, each in enumerate(fit._parameters.others, count):
        if each.has_no_mean:
            low, mean[at], high = np.quantile(draws[:, at], [0.1587, 0.5, 0.8413])
            spread[at] = (high - low) / 2
    columns = {"mean": _numbers(mean, spread), "sd": _numbers(spread, spread)}
    for name, limit in zip(_limit_names(alpha), limits, strict=True):
        columns[name] = _numbers(limit, spread)
    columns["mcse"] = [
        f"{value:.4f}" if 1e-4 <= value < 1e3 else f"{value:.1e}" for value in diagnostics.mcse
    ]
    for name, style in [("ess", ".0f"), ("rhat", ".3f"), ("geweke_p", ".2f")]:
        if name in diagnostics:
            columns[name] = [format(value, style) for value in diagnostics[name]]
    table = _table("Coefficients", fit._parameters.names, columns)
    rest, is_sd = table.iloc[count:], fit._parameters.is_sd
    sds, others = rest[is_sd].rename_axis("Std deviations"), rest[~is_sd].rename_axis(_OTHERS)
    return [table.iloc[:count], sds, others]


def _limit_names(alpha: float) -> tuple[str, str]:
    return f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"


def _table(heading: str, names: Sequence[str], columns: Mapping[str, list[str]]) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.Index(list(names), name=heading))


def _numbers(values: Any, precision: Any) -> list[str]:
    """Each value with enough digits to show its `precision`, whatever its units."""
    return [_number(value, unit) for value, unit in zip(values, precision, strict=True)]


def _number(value: float, precision: float) -> str:
    if 0 < precision < 1e-3 or abs(value) >= 1e7:
        spare = np.log10(abs(value) / precision) if value and precision > 0 else 0
        return f"{value:.{int(np.clip(spare + 2, 3, 9))}e}"
    return f"{value:.4f}" if precision < 100 else f"{value:.1f}"
