"""The Gibbs sampler with adaptive rejection Metropolis steps.

Farrell, MacGibbon and Tomberlin (2002), section 2.4. `kernels.gibbs` has the sweep and
`kernels.arms` the step.
"""

from __future__ import annotations

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.nested.gibbs_chains import sample
from saeglm.engines.records import PosteriorRecord
from saeglm.engines.schedule import Schedule


def fit(
    problem: Problem,
    priors: Priors,
    seed: int,
    progress: bool | None,
    *,
    draws: int = 1000,
    warmup: int = 200,
    chains: int = 4,
    thin: int = 1,
) -> PosteriorRecord:
    """Keep `draws` from each of `chains`: every `thin`-th sweep after the first `warmup`."""
    return sample("gibbs", problem, priors, seed, progress, Schedule(draws, warmup, chains, thin))
