"""Posterior predictive checks (Gelman, Meng and Stern, 1996).

A replicate is the same survey with new outcomes, from one posterior draw of the coefficients and
of the groups' effects. Replicates are made one at a time, so memory does not grow with rows times
draws.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from saeglm.core.families import Family
from saeglm.core.families.categorical import Categorical
from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.problem import Problem
from saeglm.core.terms.base import Grouping
from saeglm.engines.records import Draws
from saeglm.errors import InputError, listing
from saeglm.formula.design import Design
from saeglm.prediction.residual_scales import group_sds
from saeglm.results.checks.dispersion import row_weights
from saeglm.results.checks.outliers import Outliers
from saeglm.results.effects import group_blocks
from saeglm.tables.columns import require_columns
from saeglm.tables.keys import column_names, number_keys

_FEWEST_REPLICATES, _MOST_REPLICATES = 200, 1000
_STORED_EFFECTS = 50_000_000
_FLAG_BEYOND = 0.01
_OF_CATEGORIES = ("mean", "sd of means", "dispersion")
_STREAM = 0x707063  # Sets these random numbers apart from others that come from the fit's seed.


def predictive_check(
    design: Design,
    draws: Draws,
    by: str | Sequence[str] | None,
    seed: int,
    outliers: Outliers | None,
) -> pd.DataFrame:
    """The table behind ``fit.posterior_predictive_check(by)``."""
    problem, count = design.problem, design.problem.predictors
    coefs = draws.coef.reshape(len(draws.coef), count, -1)
    partitions = _partitions(design, by)
    weight = np.ones_like(problem.y) if design.survey_weight is None else design.survey_weight
    size = problem.trials if design.exposure is None else design.exposure
    order = _canonical_order(problem, coefs[:, 0].mean(axis=0), [weight, *partitions.values()])
    partitions = {label: cell[order] for label, cell in partitions.items()}
    survey = _Survey(problem.family, problem.trials[order], size[order], weight[order], partitions)
    last = [
        (j * len(problem.terms) + t, g) for j in range(count) for t, g in problem.last_groupings
    ]
    chosen, effects = _effects(last, draws)
    x, y, offset = problem.x[order], problem.y[order], problem.offset[order]
    y = y if problem.counts is None else problem.counts[order]
    leaves = [(g.rows[order], np.broadcast_to(g.values, order.shape)[order]) for _, g in last]

    rng = np.random.default_rng([seed, _STREAM])
    observed: list[dict[tuple[str, str], float]] = []
    replicated: list[dict[tuple[str, str], float]] = []
    thetas = problem.joint.split(draws.theta[chosen])[1]
    families = _families(problem, draws, chosen, order)
    for family, coef, theta, *own in zip(families, coefs[chosen], thetas, *effects, strict=True):
        parts = [e[at] * v for e, (at, v) in zip(own, leaves, strict=True)]
        eta = np.squeeze(coef @ x.T + offset + np.reshape(parts, (count, -1, len(x))).sum(axis=1))
        both = np.array([y, family.simulate(rng, eta, survey.trials, theta)])
        if isinstance(family, Categorical):
            found = survey.by_category(both, family.chances(eta, theta))
        else:
            mean, inflation = family.mean(eta), family.inflation(survey.trials, theta)
            found = survey.compare(both, mean, inflation * family.variance(mean, theta))
        observed.append(found[0])
        replicated.append(found[1])
    table = check_table(pd.DataFrame(observed), pd.DataFrame(replicated))
    top = design.groupings[0]
    is_judged = top in partitions and not problem.has_tails
    return with_farthest_area(table, top, outliers) if outliers and is_judged else table


@dataclass(frozen=True, eq=False)
class _Survey:
    """What the observed and the replicated outcomes share. `partitions` give each row's cell."""

    family: Family
    trials: np.ndarray
    size: np.ndarray
    weight: np.ndarray
    partitions: dict[str, np.ndarray]

    def compare(self, sets: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> list[dict]:
        """The statistics of each set of outcomes."""
        moments = self.moments(mean, variance)
        return [self.row_statistics(y, mean, variance) | self.statistics(y, moments) for y in sets]

    def by_category(self, sets: np.ndarray, chances: np.ndarray) -> list[dict]:
        """The main statistics of each category, taken as a binomial outcome."""
        parts = zip(self.family.categories, np.moveaxis(sets, -1, 0), chances.T, strict=True)
        found = {label: self.compare(y, mean, mean * (1 - mean)) for label, y, mean in parts}
        keys = [key for key in next(iter(found.values()))[0] if key[1] in _OF_CATEGORIES]
        return [
            {(a, f"{b}: {label}"): own[at][a, b] for a, b in keys for label, own in found.items()}
            for at in range(len(sets))
        ]

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """By partition: each cell's weighted size, and its weighted total's mean and variance."""
        trials, weight = self.trials, self.weight
        by_row = weight * self.size, weight * trials * mean, weight**2 * trials * variance
        return [tuple(np.bincount(cell, v) for v in by_row) for cell in self.partitions.values()]

    def row_statistics(
        self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> dict[tuple[str, str], float]:
        """The rows' dispersion about their own means. Normal and binary ones cannot show any."""
        if self.family.is_normal or self._is_binary:
            return {}
        variance = self.trials * variance
        weight = self.weight * row_weights(variance, self.family)
        squares = weight @ (y - self.trials * mean) ** 2
        return {("overall", "dispersion"): squares / (weight @ variance)}

    def statistics(
        self, y: np.ndarray, moments: list[tuple[np.ndarray, ...]]
    ) -> dict[tuple[str, str], float]:
        """Every statistic of one set of outcomes, by (groups, statistic)."""
        found = {("overall", name): value for name, value in self._overall(y).items()}
        for (label, cell), (size, mean, variance) in zip(
            self.partitions.items(), moments, strict=True
        ):
            total = np.bincount(cell, self.weight * y)
            found[label, "sd of means"] = float(np.std(total[size > 0] / size[size > 0]))
            # One pooled ratio: a sum of cell-wise ones is ruled by the few cells near certainty.
            found[label, "dispersion"] = ((total - mean) ** 2).sum() / variance.sum()
            if not self.family.is_continuous:
                found[label, "share with none"] = np.mean(total == 0)
            if self.family.size == "trials":
                found[label, "share with all"] = np.mean(total >= size * (1 - 1e-12))
        return found

    @property
    def _is_binary(self) -> bool:
        return self.family.size == "trials" and self.trials.max() == 1

    def _overall(self, y: np.ndarray) -> dict[str, float]:
        mean = self.weight @ y / (self.weight @ self.size)
        if self._is_binary:
            return {"mean": mean}  # It is all there is to know of binary outcomes.
        deviation = y - mean * self.size
        sd = np.sqrt(np.average(deviation**2, weights=self.weight))
        if not self.family.is_continuous:
            zeros = np.average(y == 0, weights=self.weight)
            return {"mean": mean, "sd": sd, "share of zeros": zeros, "maximum": y.max()}
        skewness = np.average((deviation / sd) ** 3, weights=self.weight)
        return {
            "mean": mean,
            "sd": sd,
            "skewness": skewness,
            "minimum": y.min(),
            "maximum": y.max(),
        }


def _families(
    problem: Problem, draws: Draws, chosen: np.ndarray, order: np.ndarray
) -> Iterator[Family]:
    """The distribution of the outcomes, in `order`, in each of the `chosen` draws."""
    if problem.scale_groups is None:
        return iter([problem.family] * len(chosen))
    rows, sds = problem.scale_groups.rows[order], group_sds(problem, draws).T[chosen]
    return (KnownVariance("identity", sd[rows] ** 2) for sd in sds)


def _partitions(design: Design, by: str | Sequence[str] | None) -> dict[str, np.ndarray]:
    """Each row's cell, by the label of the way in which the rows are grouped."""
    groupings, chain = [g for g in design.problem.groupings if not g.covariate], design.groupings
    own = {g.name: np.unique(g.rows, return_inverse=True)[1] for g in groupings}
    if by is None:
        return own
    names = list(column_names("by", by))
    if len(names) <= 1 and set(names) <= set(own):
        return {name: own[name] for name in names}
    require_columns(design.data, names, "the survey")
    if gaps := [name for name in names if design.data[name].isna().any()]:
        raise InputError(
            f"by= needs a value in every fitted row, but {listing(gaps)} has missing ones. Fill "
            "them in with a code of their own, and fit again."
        )

    def cells(columns: Sequence[str]) -> np.ndarray:
        return number_keys(design.data, tuple(dict.fromkeys(columns)))[0][design.order]

    # A grouping's code means something only within its parents.
    depth = max((level + 1 for level, name in enumerate(chain) if name in names), default=0)
    parents = design.keys[depth - 1].columns if depth else []
    across, within = cells([*parents, *names]), cells([*design.keys[len(chain) - 1], *names])
    found = {" by ".join(names): across}
    # The same may hold for a column that the model left out, such as a household number.
    if within.max() not in (across.max(), own[chain[-1]].max()):
        found[f"{' by '.join(names)} within {chain[-1]}"] = within
    return found


def _canonical_order(problem: Problem, coef: np.ndarray, keys: list[np.ndarray]) -> np.ndarray:
    """An order of the rows that follows from their contents, so a seed gives one answer."""
    eta = problem.x @ coef + problem.offset
    rounded = np.round(eta / (np.abs(eta).max() or 1), 9)
    return np.lexsort([*keys, problem.trials, rounded, *(g.rows for g in problem.groupings[::-1])])


def _effects(last: list[tuple[int, Grouping]], draws: Draws) -> tuple[np.ndarray, list[np.ndarray]]:
    """Evenly spaced draws, and the total effects of the `last` groupings in each."""
    total, leaves = len(draws.coef), sum(grouping.size for _, grouping in last)
    count = min(total, np.clip(_STORED_EFFECTS // leaves, _FEWEST_REPLICATES, _MOST_REPLICATES))
    chosen = np.arange(count) * total // count
    effects = [np.empty((count, grouping.size), np.float32) for _, grouping in last]
    for (number, grouping), table in zip(last, effects, strict=True):
        for block in group_blocks(grouping, total):
            table[:, block - grouping.first] = draws.effects(number, block)[:, chosen].T
    return chosen, effects


def with_farthest_area(table: pd.DataFrame, groups: str, outliers: Outliers) -> pd.DataFrame:
    """A `check_table` with one more row for `groups`: the largest of the areas' normal scores.

    Their replicates have new effects, so they are standard normal, and need no simulation.
    """
    if not outliers.count:
        return table
    farthest = np.nanmax(np.abs(outliers.z))
    p_value = -np.expm1(outliers.count * np.log1p(-2 * special.ndtr(-max(farthest, 1e-9))))
    levels = (np.arange(_MOST_REPLICATES) + 0.5) / _MOST_REPLICATES
    replicated = special.ndtri((1 + levels ** (1 / outliers.count)) / 2)
    limits = np.quantile(replicated, [0.025, 0.975])
    # Few events make the scores small, so only a large one is a symptom.
    row = [farthest, replicated.mean(), *limits, p_value, p_value < _FLAG_BEYOND]
    index = pd.MultiIndex.from_tuples([(groups, "farthest area")], names=table.index.names)
    end = np.flatnonzero(table.index.get_level_values(0) == groups)[-1] + 1
    return pd.concat([table[:end], pd.DataFrame([row], index, table.columns), table[end:]])


def check_table(observed: pd.DataFrame, replicated: pd.DataFrame) -> pd.DataFrame:
    """Compare statistics, given with a row a replicate and a column a (groups, statistic)."""
    # Discrete statistics tie often, and a tie counts as half.
    tied = np.isclose(replicated, observed, rtol=1e-12, atol=0)
    p_value = (replicated > observed).astype(float).mask(tied, 0.5).mean()
    table = pd.DataFrame(
        {
            "observed": observed.mean(),
            "replicated": replicated.mean(),
            "lower": replicated.quantile(0.025),
            "upper": replicated.quantile(0.975),
            "p_value": p_value,
            "flagged": (p_value < _FLAG_BEYOND) | (p_value > 1 - _FLAG_BEYOND),
        }
    )
    return table.set_axis(pd.MultiIndex.from_tuples(table.index, names=["groups", "statistic"]))
