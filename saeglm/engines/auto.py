"""The default method for one nested chain: INNA, unless the sparse sampler would be quicker.

What quadrature costs shows only as its nodes and its proposals are chosen. So INNA starts, and its
work is priced as it goes. Prices come from counts, not from a clock, so a seed gives one result.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.nested import inna
from saeglm.engines.nested.likelihood import Likelihood
from saeglm.engines.records import PosteriorRecord
from saeglm.engines.sparse import sampler
from saeglm.engines.sparse.mixing import ess_and_rhat, shortfall

_CHAINS, _FEWEST_DRAWS = 4, 1000
# The sampler keeps every effect's draws, which may be this many numbers.
_MOST_EFFECTS = 2**27
# In nanoseconds: work that is not worth saving, and the sampler's for an iteration and a row.
_SLIGHT, _ITERATION, _ROW = 1e9, 10_000, 110


class _TooSlow(Exception):
    """Quadrature has overrun its budget."""


def fit(
    problem: Problem, priors: Priors, seed: int, progress: bool | None, *, draws: int = 2000
) -> PosteriorRecord:
    """`draws` from the exact posterior, in the form that INNA gives them whichever engine ran."""
    tree = problem.tree
    # Above the last grouping, the sampler applies a weight by Laplace's approximation.
    is_same = problem.family.is_normal or np.all(tree.weight[: tree.level_start[-2]] == 1)
    inna.check_draws(problem, priors, draws)
    if not is_same or len(tree.parent) * max(draws, _FEWEST_DRAWS) > _MOST_EFFECTS:
        return inna.fit(problem, priors, seed, progress, draws=draws)
    with suppress(_TooSlow):
        record = inna.fit(problem, priors, seed, progress, _Meter(draws), draws=draws)
        if record.failure is None:
            return record
    return _by_chains(problem, priors, seed, progress, draws)


@dataclass
class _Meter:
    """Prices INNA's evaluations, and stops it once they and those still to come cost too much."""

    draws: int
    spent: float = 0.0

    def __call__(self, likelihood: Likelihood, count: int) -> None:
        problem, price, nodes = likelihood.problem, likelihood.nanoseconds(), likelihood.nodes[-1]
        self.spent += count * price
        # Last groups that need many nodes slow the chains too, and then are integrated out as well.
        a_draw = 3 if nodes <= 5 else 8 if nodes <= 9 else 16
        row = _ROW * (5 if nodes > 9 or np.any(problem.tree.weight != 1) else 1)
        iterations = 1000 + a_draw * inna.EFFECTIVE_SHARE * max(self.draws, _FEWEST_DRAWS)
        budget = iterations * (_ITERATION + row * len(problem.y))
        # Ahead are about one evaluation for each draw, and another for its effects.
        if self.spent + 2 * self.draws * price > max(budget, _SLIGHT):
            raise _TooSlow


def _by_chains(
    problem: Problem, priors: Priors, seed: int, progress: bool | None, draws: int
) -> PosteriorRecord:
    each = -(-max(draws, _FEWEST_DRAWS) // _CHAINS)
    wanted = inna.EFFECTIVE_SHARE * each * _CHAINS
    record = sampler.fit(problem, priors, seed, progress, wanted, draws=each, chains=_CHAINS)
    values = np.concatenate([record.coef @ problem.basis.T, record.theta], axis=-1)
    ess, rhat = ess_and_rhat(np.moveaxis(values / values.std(axis=(0, 1)), -1, 0))
    return replace(
        record.thinned(draws),
        ess=1 / (1 / ess + 1 / draws - 1 / (each * _CHAINS)),
        pareto_k=-np.inf,  # Equal weights have no tail.
        failure=None if shortfall(values) <= 1 else "chains",
        details={"Chains": _CHAINS, "R-hat": f"{rhat.max():.3f}", **record.details},
    )
