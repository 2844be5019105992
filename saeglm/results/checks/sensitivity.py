"""How far area estimates move under other priors on the variances."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.priors import FlatSD, FlatVariance, HalfStudentT, InverseGamma, Priors, Shrinkage
from saeglm.core.problem import Problem
from saeglm.errors import ModelError

_MOVES = ["mean_shift", "max_shift", "max_change", "se_ratio"]


def usual_priors(problem: Problem, own: Priors) -> list[Any]:
    """The common choices, less the fit's `own`."""
    is_normal = problem.family.is_normal
    count = sum(each.kind == "sd" for term in problem.terms for each in term.parameters)
    current = own.variances[:count]
    unit = float(f"{np.std(problem.y - problem.offset):.2g}") if is_normal else 1.0
    usual: list[Any] = [] if is_normal else [Shrinkage()]
    usual += [FlatSD(), FlatVariance(), HalfStudentT(3, unit)]
    usual.append(InverseGamma(0.01, float(f"{unit**2 / 100:.2g}")))
    return [prior for prior in usual if set(current) != {prior}]


def sensitivity_table(
    fit: Any,
    current: Any,
    priors: Any,
    refit: Callable[[Any, int], Any],
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """The table behind ``fit.prior_sensitivity()``, for any Bayesian `Results`.

    Parameters
    ----------
    current
        The fit's own ``prior=``.
    priors : prior, list of them, or dict of them by label
    refit : (prior, seed) -> Results
    options
        The arguments of ``estimate``.
    """
    reference = fit._estimate(**options).to_frame()
    rows = {"as fitted": _row(fit, reference, reference)}
    others = {"same prior, new seed": current, **_labelled(priors)}
    for number, (label, prior) in enumerate(others.items(), 1):
        try:
            other = refit(prior, (fit.seed + number) % 2**63)
        except ModelError as error:  # One improper posterior should not cost the whole table.
            rows[label] = {"note": str(error)}
        else:
            rows[label] = _row(other, other._estimate(**options).to_frame(), reference)
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="prior"))


def _labelled(priors: Any) -> dict[Any, Any]:
    if isinstance(priors, Mapping):
        return dict(priors)
    return {str(prior): prior for prior in (priors if isinstance(priors, Sequence) else [priors])}


def _row(fit: Any, estimates: pd.DataFrame, reference: pd.DataFrame) -> dict[str, Any]:
    change = (estimates["estimate"] - reference["estimate"]).abs()
    se = reference["se"].where(reference["se"] > 0)  # A fully enumerated area cannot move.
    moves = [(change / se).mean(), (change / se).max(), change.max(), (estimates["se"] / se).mean()]
    note = "" if fit.converged else "This fit has not converged."
    return {**fit.hyperparams, **dict(zip(_MOVES, np.array(moves), strict=True)), "note": note}
