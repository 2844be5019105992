"""The draws through which a fitted record is used for prediction. Private."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeglm.engines import inna_published
from saeglm.engines.draws import posterior_draws
from saeglm.engines.elimination import total_effects
from saeglm.engines.records import Draws, PointRecord, PosteriorRecord
from saeglm.problem import Problem


@dataclass(frozen=True, eq=False)
class PlugIn:
    """A point fit's estimates, as a single draw."""

    coef: np.ndarray
    sd: np.ndarray
    total: np.ndarray

    @classmethod
    def of(cls, problem: Problem, record: PointRecord) -> PlugIn:
        """The estimates in `record`."""
        return cls(record.coef[None], record.sd[None], total_effects(problem.tree, record.effect))

    def effects(self, groups: np.ndarray) -> np.ndarray:
        """(len(groups), 1): each group's own effect plus those of its ancestors."""
        return self.total[groups, None]


def record_draws(problem: Problem, record: PosteriorRecord, seed: int) -> Draws:
    """A posterior's draws with their effects: those that `estimate` uses with this seed."""
    draws = posterior_draws if record.exact else inna_published.draws
    return draws(problem, record, derived_seed(seed, 0))


def derived_seed(seed: int, purpose: int) -> int:
    """A seed whose stream is unrelated to that of the fit, and to those of other purposes."""
    return int(np.random.default_rng([seed, 1 + purpose]).integers(2**63))
