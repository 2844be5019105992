"""From the table of areas to checked arrays on the scale of the model. Private."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saeglm.area_level.model import FayHerriot
from saeglm.area_level.smoothing import ANY_POWER, FALLING_POWER, smooth_variances
from saeglm.area_level.tables import Columns
from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.priors import VariancePrior, tail_power
from saeglm.core.problem import Problem
from saeglm.core.terms.base import Term
from saeglm.core.transforms import TRANSFORMS, Transform
from saeglm.errors import InputError, ModelError, listing
from saeglm.formula.basis import orthonormalise
from saeglm.formula.checks import check_levels, check_proper
from saeglm.formula.effects import Effects
from saeglm.formula.encoding import Encoder
from saeglm.formula.fixed import FixedDesign, build_fixed
from saeglm.formula.nesting import nested_term
from saeglm.tables.columns import numeric_column
from saeglm.tables.keys import key_index, number_keys

# A standard error this small beside the largest is a zero with rounding error, as R's survey gives.
_ROUNDING = 1e-12
# The share of the usual variance that is left to a fully enumerated area, since it must have some.
_ENUMERATED = 1e-8


@dataclass(frozen=True, eq=False)
class Areas:
    """The m areas, in the order of their keys, so that a seed means the same in any row order.

    Attributes
    ----------
    index : Index
        The keys, in the user's order.
    rank : (m,) int
        The user's row i is row ``rank[i]`` of the arrays.
    reported : DataFrame
        The columns that pass into the table of estimates as they came.
    y, sampling_variance : (m,) float
        On the model's scale, after smoothing. NaN and infinity where there is no direct estimate.
    x : (m, p) float
        The user's design matrix times `basis`.
    smoothing : str or None
        What was done to the sampling variances, in a sentence.
    """

    model: FayHerriot
    columns: Columns
    index: pd.Index
    rank: np.ndarray
    reported: pd.DataFrame
    y: np.ndarray
    sampling_variance: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    basis: np.ndarray
    fixed: FixedDesign
    smoothing: str | None

    @property
    def transform(self) -> Transform:
        """The way to the model's scale and back. Only its name is kept, so that fits pickle."""
        return TRANSFORMS[self.model.transform]

    @cached_property
    def sampled(self) -> np.ndarray:
        """(m,): which areas have a direct estimate."""
        return ~np.isnan(self.y)

    @property
    def is_plain(self) -> bool:
        """Whether the model is Fay and Herriot's own: an independent effect for each area."""
        if self.fixed.effects is None:
            return True
        first, *others = self.effects.chains
        return not (others or first.structure) and [*map(len, first.keys)] == [len(self.x)]

    @property
    def effects(self) -> Effects:
        """The terms right of the bar, which a model that is not plain has."""
        assert self.fixed.effects is not None
        return self.fixed.effects

    @cached_property
    def problem(self) -> Problem:
        """The arrays of those areas. Groups that have none of them are in its terms too."""
        return self._problem(np.flatnonzero(self.sampled))

    @cached_property
    def whole(self) -> Problem:
        """The same for all the areas. One with no direct estimate has a `y` of no weight."""
        problem = self._problem(np.arange(len(self.x)))
        regression = self.x @ (self.problem.y - self.problem.offset).dot(self.problem.x)
        stand_in = self.offset + regression / len(self.problem.y)
        return replace(problem, y=np.where(self.sampled, self.y, stand_in))

    def _problem(self, rows: np.ndarray) -> Problem:
        family, ones = KnownVariance("identity", self.sampling_variance[rows]), np.ones(len(rows))
        if self.is_plain:
            names = self.effects.chains[0].names if self.fixed.effects else self.columns.area[-1:]
            terms: tuple[Term, ...] = (nested_term(names, np.arange(len(rows))[None], None),)
        else:
            terms = self.effects.terms(rows)
        y, offset, x = self.y[rows], self.offset[rows], self.x[rows]
        return Problem(family, y, ones, offset, ones, x, self.basis, terms)

    @property
    def encoder(self) -> Encoder:
        """The formula's right side."""
        return self.fixed.encoder

    @property
    def widest_variance(self) -> np.ndarray:
        """The larger of each area's own sampling variance and the smoothed one.

        One extreme respondent can carry a small area's estimate far. That shows in its own
        variance, and the model is then right to draw the area in.
        """
        direct, se = self.reported.loc[self.sampled, ["direct", "direct_se"]].to_numpy(float).T
        with np.errstate(divide="ignore", invalid="ignore"):
            own = (se * self.transform.slope(direct)) ** 2
        return np.maximum(self.sampling_variance[self.sampled], np.where(np.isfinite(own), own, 0))

    def check_priors(self, variances: Sequence[VariancePrior], is_flat: np.ndarray) -> None:
        """See `Specification`. A plain model's posterior must have a mean and an sd."""
        if not self.is_plain:
            check_proper(self.problem, variances, is_flat, weighted=False)
            return
        for prior in variances:
            # The likelihood of the standard deviation s falls as s^-(areas - flat coefficients).
            least = int(np.floor(tail_power(prior) + 3)) + 1 + int(is_flat.sum())
            if self.problem.y.size < least:
                raise ModelError(
                    f"Under {prior!r}, the posterior of the variance is improper or has no mean "
                    f"with {self.problem.y.size} direct estimates; this model needs {least}. Pass "
                    "a prior with a lighter tail, such as priors.HalfStudentT(3, scale), where "
                    "scale is a plausible standard deviation of the area effects."
                )

    def label(self, values: np.ndarray, name: str) -> pd.Series:
        """One value an area, by key and in the user's order."""
        return pd.Series(values[self.rank], self.index, name=name)


def read_areas(
    formula: str,
    data: pd.DataFrame,
    columns: Columns,
    transform_name: str | None,
    smooth: bool,
    context: Mapping[str, Any],
    neighbours: Any = None,
) -> Areas:
    """Check the table, transform the direct estimates, and smooth their variances if need be."""
    transform = TRANSFORMS[transform_name]
    rank, order = number_keys(data, columns.area)
    index, table = key_index(data[list(columns.area)]), data.iloc[order]
    fixed = build_fixed(formula, table, context, neighbours)
    reported = _reported(table, columns, fixed.response).set_axis(index[order])
    sampled = reported["sampled"].to_numpy()
    count, width = int(sampled.sum()), len(fixed.encoder.names)
    if count <= width:
        raise ModelError(
            f"Only {count:,} area(s) have a direct estimate, and {width} coefficient(s) and a "
            f"variance need at least {width + 1}. Add areas, or use fewer terms."
        )
    try:
        _, basis = orthonormalise(fixed.x[sampled], fixed.encoder.names)
    except ModelError as error:
        among = "" if sampled.all() else " Only the areas with a direct estimate count."
        raise ModelError(f"{error}{among}") from None

    y, variance = np.full(len(table), np.nan), np.full(len(table), np.inf)
    y[sampled] = _transformed(reported["direct"][sampled], transform)
    smoothing: str | None
    if smooth and not (columns.vardir or columns.se):
        variance[sampled], smoothing = _binomial_variances(reported[sampled], transform)
    else:
        name = columns.design_factor
        factor = numeric_column(table[name][sampled]) if name else np.ones(count)
        variance[sampled], smoothing = _sampling_variances(
            reported[sampled], factor, transform, smooth, columns.resists_outliers
        )
    names = list(fixed.encoder.names)
    model = FayHerriot(formula, data, transform_name, smooth, columns.response, names)
    arrays = y, variance, fixed.x @ basis, fixed.offset, basis
    areas = Areas(model, columns, index, rank, reported, *arrays, fixed, smoothing)
    if not areas.is_plain:
        _check_terms(areas.problem)
    return areas


def _check_terms(problem: Problem) -> None:
    check_levels(problem)
    first, *others = problem.groupings
    if problem.is_nested and not others and np.bincount(first.rows).max() == 1:
        raise ModelError(
            f"No {first.name!r} has two direct estimates, so its effect cannot be told from that "
            f"of an area. Drop '| {first.name}', which gives each area an effect of its own."
        )


def _reported(table: pd.DataFrame, columns: Columns, direct: np.ndarray) -> pd.DataFrame:
    sampled = ~np.isnan(direct)
    found = {"sampled": sampled, "direct": direct}
    if columns.sample_size:
        n = numeric_column(table[columns.sample_size], allow_missing=True)
        _refuse(sampled & ~(n > 0), table, columns, f"{columns.sample_size!r} is not positive")
        n = np.nan_to_num(n)
        found["n"] = n.astype(np.int64) if (n % 1 == 0).all() else n
    if name := columns.se or columns.vardir:
        spread = np.where(sampled, numeric_column(table[name], allow_missing=True), np.nan)
        _refuse(spread < 0, table, columns, f"{name!r} is negative")
    elif (outside := (direct < 0) | (direct > 1)).any():
        raise InputError(
            f"Only the variance of a proportion follows from sample_size=, and "
            f"{columns.response!r} has {listing(direct[outside])}. Divide percentages by 100, or "
            "name the variances with vardir= or the standard errors with se=."
        )
    else:
        spread = direct * (1 - direct) / np.where(sampled, found["n"], 1)
    found["direct_se"] = spread if columns.se else np.sqrt(spread)
    if columns.population_size:
        found["N"] = numeric_column(table[columns.population_size])
        _refuse(found["N"] < 0, table, columns, f"{columns.population_size!r} is negative")
    return pd.DataFrame(found)


def _refuse(is_wrong: np.ndarray, table: pd.DataFrame, columns: Columns, fault: str) -> None:
    if is_wrong.any():
        keys = key_index(table.loc[is_wrong, list(columns.area)])
        raise InputError(f"Column {fault} in {len(keys):,} area(s): {listing(keys)}. Correct it.")


def _transformed(direct: pd.Series, transform: Transform) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        y = transform.forward(direct.to_numpy())
    if (outside := ~np.isfinite(y)).any():
        remedy = "Use no transform; or, for percentages, divide by 100."
        if direct.between(0, 1).all():
            remedy = "For proportions that reach 0 or 1, use transform='arcsine'."
        raise InputError(
            f"transform={transform.name!r} needs direct estimates that are {transform.needs}, "
            f"and {outside.sum():,} are not: {listing(direct[outside].unique())}, in "
            f"{listing(direct.index[outside])}. {remedy}"
        )
    if np.ptp(y) == 0:
        raise ModelError(
            f"The direct estimates are constant (always {direct.iloc[0]:g}), so there is nothing "
            "to model. Check the outcome's coding."
        )
    return y


def _binomial_variances(sampled: pd.DataFrame, transform: Transform) -> tuple[np.ndarray, str]:
    """The variances c / n of proportions on the model's scale, with c pooled over the areas."""
    share, n = sampled["direct"].to_numpy(), sampled["n"].to_numpy(dtype=float)
    if transform.name == "arcsine":
        unit = 0.25
    else:
        unit = np.average(share * (1 - share) * transform.slope(share) ** 2, weights=n)
    if transform.name is None and unit > 0 and n.mean() > 1:
        unit /= 1 - 1 / n.mean()  # Each area's own share costs it a degree of freedom.
    elif transform.name is None:
        raise InputError(
            "No area's sample has both successes and failures, so the sample sizes give no "
            "variance. Check sample_size=, or use larger areas, or sae_glmm."
        )
    return unit / n, (
        f"The sampling variances are those of proportions in simple random samples, {unit:.3g} / n."
    )


def _sampling_variances(
    sampled: pd.DataFrame, factor: np.ndarray, transform: Transform, smooth: bool, resist: bool
) -> tuple[np.ndarray, str | None]:
    """The variances on the model's scale, and a sentence on any that were replaced.

    `factor` is the part of each variance that the design fixes, which smoothing leaves alone.
    """
    direct, se = sampled["direct"].to_numpy(), sampled["direct_se"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (se * transform.slope(direct)) ** 2
    usable = np.isfinite(variance) & (se > _ROUNDING * np.nan_to_num(se).max())
    if usable.all() and not smooth:
        return variance, None
    found = (
        f"The sampling variance is zero or missing in {(~usable).sum():,} of {len(se):,} areas "
        f"({listing(sampled.index[~usable])})"
    )
    if "n" not in sampled:
        raise InputError(
            "smooth=True needs the areas' sample sizes. Name their column with sample_size=."
            if smooth
            else f"{found}, and a zero would make the direct estimate exact. Name the areas' "
            "sample sizes with sample_size=, to have such variances replaced by smoothed ones; or "
            "set those direct estimates to missing. For a fully enumerated area, give a small "
            "positive variance."
        )
    if usable.sum() < 2:
        raise InputError(f"{found}, which leaves too few to smooth. Use larger areas, or sae_glmm.")
    n = sampled["n"].to_numpy(dtype=float)
    is_share = transform.name in (None, "arcsine") and bool(((direct >= 0) & (direct <= 1)).all())
    # A sample of all failures is an honest zero, and leaving those out would inflate the curve.
    honest = ~usable & ~np.isnan(se) & np.isin(direct, (0, 1)) & (n > 1) & (factor > 0)
    informs = usable | (honest & (is_share and transform.name is None))
    powers = FALLING_POWER if is_share and honest.any() else ANY_POWER
    factor = np.where(factor > 0, factor, _ENUMERATED * factor[factor > 0].min())
    plain = np.where(usable, variance, 0) / factor
    smoothed, power = smooth_variances(plain, n, informs, powers, resist and not is_share)
    smoothed *= factor
    curve = f"a curve fitted to the areas' variances, proportional to n^{power:.2f}"
    if not np.allclose(factor, factor[0], atol=0):
        curve += " and to the effect of each area's weights and sampling fraction"
    if smooth:
        return smoothed, f"All sampling variances were replaced by {curve}."
    return np.where(usable, variance, smoothed), f"{found}. It was replaced there by {curve}."
