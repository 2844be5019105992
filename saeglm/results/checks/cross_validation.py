"""How well a model predicts the areas that it was not fitted to."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saeglm.core.progress import progress_bar
from saeglm.core.subsets import pruned, take
from saeglm.core.terms.student import student_of
from saeglm.core.transforms import Transform
from saeglm.engines import held_out
from saeglm.engines.schedule import check_count
from saeglm.errors import ConvergenceWarning, InputError, ModelError, listing, warn
from saeglm.kernels.blas import single_threaded_blas
from saeglm.kernels.threads import run_tasks
from saeglm.results.checks.fitted_rows import group_sums
from saeglm.results.request import Fit, run
from saeglm.tables.columns import is_missing, missing_error, require_columns
from saeglm.tables.keys import column_names, key_index, number_keys


class Sample(NamedTuple):
    """A fit's rows in its problem's order. `y` is on its own scale, and is a total over `size`."""

    data: pd.DataFrame
    position: np.ndarray  # Each row's among the user's.
    areas: list[str]
    y: np.ndarray
    size: np.ndarray
    weight: np.ndarray
    transform: Transform


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """What ``fit.cross_validate()`` gives. A unit is what was left out whole: an area, or a row.

    Attributes
    ----------
    elpd, elpd_se : float
        The sum of the units' log predictive densities, and its standard error. Larger is better.
    rmse : float
        The root mean square error in predicting a unit's sample mean, or its categories' shares.
    coverage : float
        The share of those means that lie in their 95% prediction intervals.
    """

    elpd: float
    elpd_se: float
    rmse: float
    coverage: float
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """By unit: `fold`, rows `n`, `elpd`, the `observed` and `predicted` means, and limits."""
        return self._table.copy()

    def __repr__(self) -> str:
        return (
            f"Cross-validation of {len(self._table):,} units in {self._table['fold'].max()} folds\n"
            f"elpd {self.elpd:,.1f} (se {self.elpd_se:,.1f}), rmse {self.rmse:.4g}, "
            f"coverage of 95% intervals {self.coverage:.1%}"
        )


def unit_columns(fit: Fit, sample: Sample, by: Any) -> list[str]:
    """`by`, or else the first term's top grouping. An area goes with the whole of its series."""
    has_series = "series" in fit.design.problem.terms[0].facts
    return sample.areas[: -1 if has_series else None] if by is None else [*column_names("by", by)]


def error_of_sum(values: Any) -> float:
    """The standard error of a sum of independent values."""
    return float(np.sqrt(len(values)) * np.std(values, ddof=1))


@single_threaded_blas
def cross_validate(
    fit: Fit, sample: Sample, by: Any, folds: int, seed: int | None, progress: bool | None
) -> CrossValidation:
    """See `Results.cross_validate`."""
    check_count("folds", folds, 2)
    check_count("seed", seed := (fit.request.seed or 0) if seed is None else seed, 0)
    _check_density(fit, sample)
    unit, index = _units(sample, unit_columns(fit, sample, by))
    fold = np.random.default_rng(seed).permutation(len(index)) % folds
    count = np.bincount(unit)
    mean_weight = np.bincount(unit, sample.weight) / count
    power = sample.weight / mean_weight[unit]
    worth = mean_weight / mean_weight.mean() if count.max() == 1 else np.ones(len(count))
    size = np.bincount(unit, power * sample.size)[:, None]
    observed = group_sums(unit, power, sample.y.reshape(len(unit), -1)) / size
    elpd, figures = np.empty(len(index)), np.empty((3, *observed.shape))

    def leave_out(number: int) -> None:
        units, is_out = np.flatnonzero(fold == number), fold[unit] == number
        own, rng = units.searchsorted(unit[is_out]), np.random.default_rng([seed, 1 + number])
        try:
            elpd[units], totals, is_off[units] = _fold(fit, sample, is_out, own, power[is_out], rng)
        except ModelError as error:
            raise ModelError(f"Without {listing(index[units])}, there is no fit. {error}") from None
        figures[:, units] = totals.mean(axis=1), *np.quantile(totals, [0.025, 0.975], axis=1)
        bar.update()

    is_off = np.zeros(len(index), bool)
    with progress_bar(int(fold.max()) + 1, "Folds", progress) as bar:
        run_tasks(leave_out, range(fold.max() + 1))
    if is_off.any():
        warn(
            f"The scores of {listing(index[is_off])} may be off, since their fold's fit or their "
            "integral did not converge. Leave out smaller units with by=, or simplify the model.",
            ConvergenceWarning,
        )
    predicted, lower, upper = figures / size
    table = pd.DataFrame({"fold": fold + 1, "n": count, "elpd": worth * elpd}, index)
    means = {"observed": observed, "predicted": predicted, "lower": lower, "upper": upper}
    for at, label in enumerate([f"{c}: " for c in fit.design.problem.family.categories] or [""]):
        table = table.assign(**{label + name: values[:, at] for name, values in means.items()})
    is_covered = (observed >= lower - 1e-12 * abs(lower)) & (observed <= upper + 1e-12 * abs(upper))
    squares, coverage = np.mean(worth[:, None] * [(observed - predicted) ** 2, is_covered], (1, 2))
    elpd_se = error_of_sum(worth * elpd)
    return CrossValidation(
        float(worth @ elpd), elpd_se, float(squares**0.5), float(coverage), table
    )


def _fold(
    fit: Fit,
    sample: Sample,
    is_out: np.ndarray,
    unit: np.ndarray,
    power: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log densities and simulated totals of the units left out, and which may be off."""
    problem, kept, out = fit.design.problem, np.flatnonzero(~is_out), np.flatnonzero(is_out)
    # The engines want covariates that are orthonormal in the rows that they see.
    r = np.zeros((problem.x.shape[1],) * 2)
    r[: len(kept)] = np.linalg.qr(problem.x[kept], mode="r") / np.sqrt(len(kept))
    if lost := [*np.array(fit.design.encoder.names, object)[np.abs(r.diagonal()) < 1e-7]]:
        raise ModelError(
            f"The other rows say nothing of the coefficient {lost[0]!r}. Merge that category with "
            "another, drop its term, or leave out smaller units, as with by=[]."
        )
    change = np.linalg.inv(r) * np.sign(r.diagonal())
    problem = replace(problem, x=problem.x @ change, basis=problem.basis @ change)
    design, transform = copy(fit.design), sample.transform
    vars(design).update(problem=pruned(take(problem, kept)), outcomes=sample.y[kept])
    design, _, priors, record, _ = run(
        design, replace(fit.request, seed=int(rng.integers(2**63))), False
    )
    if getattr(design, "path", None):  # The transform's parameter has been estimated again.
        transform = design.response.transform
        problem = replace(problem, y=transform.forward(sample.y))
    known, unknown = (
        take(problem, kept),
        replace(take(problem, out), weight=power),
    )

    def back(values: np.ndarray) -> np.ndarray:
        return transform.back(transform.within_limits(values))

    density, totals, is_rough = held_out.predict(known, priors, record, unknown, unit, back, rng)
    if transform.name:
        density += np.bincount(unit, power * np.log(transform.slope(sample.y[out])))
    return density, totals, is_rough | (record.failure is not None)


def _units(sample: Sample, by: list[str]) -> tuple[np.ndarray, pd.Index]:
    """Each row's unit, numbered in the same way whatever the model; and their labels."""
    if not by:
        return np.argsort(order := np.argsort(sample.position)), sample.data.index[order]
    require_columns(sample.data, by)
    for name in by:
        if missing := int(is_missing(sample.data[name]).sum()):
            raise missing_error(f"Column {name!r}", missing)
    unit, first = number_keys(sample.data, by)
    if len(first) < 2:
        raise InputError(f"All rows have the same {listing(by)}. Name other columns with by=.")
    return unit, key_index(sample.data[by].iloc[first])


def _check_density(fit: Fit, sample: Sample) -> None:
    problem, name = fit.design.problem, sample.transform.name
    with np.errstate(divide="ignore"):
        is_steep = ~np.isfinite(sample.transform.slope(sample.y))
    if name == "ordered" or is_steep.any():
        where = f" at {listing(np.unique(sample.y[is_steep]))}" * bool(is_steep.any())
        raise InputError(
            f"Under the transform {name!r} the outcome has no density{where}, so there is nothing "
            "to cross-validate. Compare the models under another transform, such as 'log-shift' "
            "for incomes or none for proportions, or choose their terms with select_terms."
        )
    heavy = [term.label for term in problem.terms if student_of(term)]
    if heavy := heavy or ["scale_by="] * bool(problem.scale_groups):
        raise InputError(
            f"Cross-validation integrates out normal effects only, and so cannot take {heavy[0]}. "
            "Compare the models without it, and judge it by posterior_predictive_check()."
        )
