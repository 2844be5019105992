"""The survey's rows and a fit's central parameters, as the checks of the model read them.

The checks find the groups' effects for themselves, so they are the same for every method, and
they draw no random numbers. Shapes use n for rows, p for coefficients and L for groupings.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from saeglm.core.families import Family
from saeglm.engines.records import Record
from saeglm.formula.design import Design


@dataclass(frozen=True, eq=False)
class FittedRows:
    """What the checks need of a unit-level fit.

    Attributes
    ----------
    y, trials, x, offset
        As in `Problem`.
    fixed : (n,) float
        The linear predictor without the groups' effects.
    weight : (n,) float
        The final survey weights; ones if there are none.
    groups : list of L (n,) int
        Each row's group in every grouping, from the top down, numbered from zero.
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
    weight: np.ndarray
    groups: list[np.ndarray]
    variances: np.ndarray
    theta: np.ndarray

    @classmethod
    def of(cls, design: Design, record: Record) -> Self:
        """At the estimates, or the posterior's mean coefficients and median variances."""
        problem = design.problem
        groups = [grouping.rows for grouping in problem.terms[0].groupings]
        coef = record.coef.reshape(-1, record.coef.shape[-1]).mean(axis=0)
        (own, *_), theta = problem.split(
            np.median(record.theta.reshape(-1, len(problem.parameters)), axis=0)
        )
        weight = np.ones_like(problem.y) if design.survey_weight is None else design.survey_weight
        return cls(
            family=problem.family,
            y=problem.y,
            trials=problem.trials,
            x=problem.x,
            offset=problem.offset,
            fixed=problem.x @ coef + problem.offset,
            weight=weight,
            groups=groups,
            variances=problem.terms[0].unseen(own[None])[0] ** 2,
            theta=theta,
        )

    @property
    def residual_sd(self) -> float:
        """One in a family that has none."""
        return float(self.family.unit(self.theta))

    def working(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's expected information about its linear predictor `eta`, and its score."""
        mean, slope = self.family.mean(eta), self.family.slope(eta)
        variance = self.family.variance(mean, self.theta)
        ratio = np.divide(slope, variance, out=np.zeros_like(slope), where=variance > 0)
        return self.trials * slope * ratio, (self.y - self.trials * mean) * ratio

    def is_at_edge(self, group: np.ndarray) -> np.ndarray:
        """By group, whether it has no events, or only successes: then no effect fits it best."""
        return self.family.edge(np.bincount(group, self.y), np.bincount(group, self.trials)) != 0


def group_sums(group: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(groups, k): the weighted sums of the rows of `values`, which is (n, k)."""
    return sparse.csc_array((weight, group, np.arange(len(group) + 1))) @ values


def group_means(group: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(groups, k): their weighted means; zero in a group with no weight."""
    total = np.bincount(group, weight)
    return group_sums(group, weight, values) / np.where(total > 0, total, 1)[:, None]
