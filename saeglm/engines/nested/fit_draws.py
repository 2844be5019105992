"""The draws through which a fitted record is used for prediction. Private."""

from __future__ import annotations

import numpy as np

from saeglm.core.problem import Problem
from saeglm.engines.nested import inna_published
from saeglm.engines.nested.exact_effects import posterior_draws
from saeglm.engines.records import Draws, PosteriorRecord


def record_draws(problem: Problem, record: PosteriorRecord, seed: int) -> Draws:
    """A posterior's draws with their effects: those that `estimate` uses with this seed."""
    draws = posterior_draws if record.exact else inna_published.draws
    return draws(problem, record, derived_seed(seed, 0))


def derived_seed(seed: int, purpose: int) -> int:
    """A seed whose stream is unrelated to that of the fit, and to those of other purposes."""
    return int(np.random.default_rng([seed, 1 + purpose]).integers(2**63))
