"""The residual sds of a population's groups, in a model with ``scale_by=``. Private."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from saeglm.core.families.gaussian import GroupVariance
from saeglm.core.problem import Problem
from saeglm.engines.records import RELATIVE_SD, Draws
from saeglm.errors import InputError
from saeglm.population.linking import Layout, Places, distinct

_STREAM = 0x736364  # Sets these random numbers apart from the groups' effects.


def group_sds(problem: Problem, draws: Draws) -> np.ndarray:
    """(groups, D): the residual sd of each of the `scale_groups`; without any, the common one."""
    common, grouping = problem.residual_sd(draws.theta)[None], problem.scale_groups
    return common * (draws.effects(RELATIVE_SD, np.arange(grouping.size)) if grouping else 1)


def require_scale_groups(layout: Layout) -> None:
    """Refuse a population that does not say which of the `scale_groups` a row is in."""
    if (grouping := layout.design.problem.scale_groups) and grouping.name in layout.hidden:
        raise InputError(
            f"With scale_by={grouping.name!r} each of those groups has its own residual variance, "
            "so the population must say which one a row is in. Add the column, or fit with "
            "scale_by= a grouping that the population has."
        )


@dataclass(frozen=True, eq=False)
class Scales:
    """The groups are those of a `level` of a `term`, which numbers them from `first`.

    A variance has a tail so long that the mean of its exponential does not exist. So an sd stops at
    twice its own median, or at `widest`, the largest median of any group, if that is more.
    Here all sds are relative to the common one, and `df` is (D,): the draws of ``scale_df``.
    """

    term: int
    level: int
    first: int
    df: np.ndarray
    widest: float

    @classmethod
    def of(cls, problem: Problem, draws: Draws) -> Scales | None:
        """Those of a model's draws; None if it has one residual variance."""
        if not isinstance(family := problem.family, GroupVariance):
            return None
        levels = [
            (t, at) for t, own in enumerate(problem.terms) for at in range(len(own.groupings))
        ]
        grouping, theta = problem.groupings[family.grouping], problem.split(draws.theta)[1]
        widest = np.median(draws.effects(RELATIVE_SD, np.unique(grouping.rows)), axis=1).max()
        return cls(*levels[family.grouping], grouping.first, theta[:, 1], widest)

    def groups(
        self, places: Places, draws: Draws, key: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each group among the places: their positions, and its (D,) sd.

        A group that the fit lacks draws from the prior, by a stream of its identity and `key`.
        """
        own = places.terms[self.term]
        group, identity = own.group[self.level], own.identity[self.level]
        number, first = distinct(identity)
        members = np.split(number.argsort(kind="stable"), np.bincount(number).cumsum()[:-1])
        for rows, one in zip(members, first, strict=False):
            if group[one] >= 0:
                sd = draws.effects(RELATIVE_SD, group[[one]] - self.first)[0]
            else:
                rng = np.random.default_rng([key, int(identity[one]), _STREAM])
                sd = np.sqrt(self.df / rng.chisquare(self.df))
            yield rows, np.minimum(sd, max(2 * np.median(sd), self.widest))
