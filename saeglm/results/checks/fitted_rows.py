"""The survey's rows and a fit's central parameters, as the checks of the model read them.

The checks find the effects of the first term's chain for themselves, so they are the same for every
method. Shapes use n for rows, p for coefficients and L for the groupings of that chain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from saeglm.core.families import Family
from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.problem import Problem
from saeglm.engines.records import Record
from saeglm.engines.registry import record_draws
from saeglm.formula.design import Design
from saeglm.prediction.residual_scales import group_sds
from saeglm.results.effects import effect_moments


@dataclass(frozen=True, eq=False)
class FittedRows:
    """What the checks need of a unit-level fit.

    Attributes
    ----------
    y, trials, x, offset
        As in `Problem`, but `y` is a categorical outcome's `counts`.
    fixed : (n,) float
        The linear predictor without the chain's effects, but with the fitted ones of other terms.
    effect : (n,) float
        What the chain's fitted effects add to it. Zero in a nested model, which needs none.
    weight : (n,) float
        The final survey weights; ones if there are none.
    groups : list of L (n,) int
        Each row's group in every grouping, from the top down, numbered from zero. Groups
        with no rows have no number.
    variances : (L,) float
    theta : array
        The family's own parameters.
    """

    family: Family
    y: np.ndarray
    trials: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    fixed: np.ndarray
    effect: np.ndarray
    weight: np.ndarray
    groups: list[np.ndarray]
    variances: np.ndarray
    theta: np.ndarray

    @classmethod
    def of(cls, design: Design, record: Record) -> Self:
        """Those of a unit-level fit."""
        return cls.at(design.problem, record, design.survey_weight)

    @classmethod
    def at(cls, problem: Problem, record: Record, weight: np.ndarray | None = None) -> Self:
        """At the `central` parameters."""
        chain = [grouping for grouping in problem.terms[0].groupings if not grouping.covariate]
        coef, parameters = central(record)
        (own, *_), theta = problem.split(parameters)
        fixed, effect = problem.x @ coef + problem.offset, np.zeros_like(problem.y)
        groups = [(np.cumsum(np.bincount(each.rows) > 0) - 1)[each.rows] for each in chain]
        if not problem.is_nested:
            fitted = effect_moments(problem, record, 0)[0]
            effect += sum(fitted[grouping.first + grouping.rows] for grouping in chain)
            fixed = problem.predictor(coef, fitted) - effect
        return cls(
            family=problem.family,
            y=problem.y if problem.counts is None else problem.counts,
            trials=problem.trials,
            x=problem.x,
            offset=problem.offset,
            fixed=fixed,
            effect=effect,
            weight=np.ones_like(problem.y) if weight is None else weight,
            groups=groups,
            variances=problem.terms[0].unseen(own[None])[0, : len(chain)] ** 2,
            theta=theta,
        )

    @property
    def residual_sd(self) -> np.ndarray:
        """One number, or one for each row. It is 1 in a family that has none."""
        return self.family.unit(self.theta)

    def working(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's expected information about its linear predictor `eta`, and its score."""
        return self.family.scoring(self.y, self.trials, eta, self.theta)

    def is_at_edge(self, group: np.ndarray) -> np.ndarray:
        """By group, whether it has no events, or only successes: then no effect fits it best."""
        y = self.y if self.y.ndim == 1 else self.y @ np.arange(self.y.shape[1])
        return self.family.edge(np.bincount(group, y), np.bincount(group, self.trials)) != 0


def given_scales(design: Design, record: Record) -> tuple[Design, Record]:
    """The fit with any groups' own residual variances taken as known, at their posterior means."""
    problem = design.problem
    if problem.scale_groups is None:
        return design, record
    variance = np.mean(group_sds(problem, record_draws(problem, record, 0)) ** 2, axis=1)
    known = KnownVariance("identity", variance[problem.scale_groups.rows])
    theta = np.concatenate(problem.split(record.theta)[0], axis=-1)
    return replace(design, problem=replace(problem, family=known)), replace(record, theta=theta)


def central(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, or the posterior's mean coefficients and median other parameters."""
    coef, theta = (part.reshape(-1, part.shape[-1]) for part in (record.coef, record.theta))
    return coef.mean(axis=0), np.median(theta, axis=0)


def group_sums(group: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(groups, k): the weighted sums of the rows of `values`, which is (n, k)."""
    return sparse.csc_array((weight, group, np.arange(len(group) + 1))) @ values


def group_means(group: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(groups, k): their weighted means; zero in a group with no weight."""
    total = np.bincount(group, weight)
    return group_sums(group, weight, values) / np.where(total > 0, total, 1)[:, None]
