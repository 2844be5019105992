"""The griddy-Gibbs sampler of Ritter and Tanner (1992), as Farrell applies it to small areas.

`kernels.gibbs` has the sweep and `kernels.griddy` the step.
"""

from __future__ import annotations

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.nested.gibbs_chains import sample
from saeglm.engines.records import PosteriorRecord
from saeglm.engines.schedule import Schedule, check_count
from saeglm.errors import InputError

_FEWEST_POINTS, _MOST_POINTS = 12, 1000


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
    grid: int = 20,
) -> PosteriorRecord:
    """As `gibbs.fit`, drawing from each conditional on a grid of `grid` points.

    Farrell's 100 paths of 200 iterations are ``chains=100, warmup=199, draws=1``.
    """
    check_count("grid", grid, _FEWEST_POINTS)
    if grid > _MOST_POINTS:
        raise InputError(
            f"grid must be at most {_MOST_POINTS:,}, not {grid:,}. The grid follows each "
            "conditional's mass, so a few dozen points are enough."
        )
    schedule = Schedule(draws, warmup, chains, thin)
    return sample("griddy", problem, priors, seed, progress, schedule, int(grid))
