"""Chen and Nandram's (2023) exact method: Metropolis-Hastings on the integrated posterior.

The Student t proposal does not depend on the chain's state, so all the candidates are evaluated
together, and the chains then walk through them.
"""

from __future__ import annotations

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.nested.integrated import IntegratedPosterior
from saeglm.engines.nested.likelihood import describe_nodes
from saeglm.engines.nested.proposal import COPIES, tune
from saeglm.engines.records import Failure, PosteriorRecord
from saeglm.engines.schedule import Schedule, check_room


def fit(
    problem: Problem,
    priors: Priors,
    seed: int,
    progress: bool | None,
    *,
    draws: int = 1000,
    warmup: int = 100,
    chains: int = 4,
    thin: int = 1,
) -> PosteriorRecord:
    """Run `chains` chains, each from its own draw of the proposal."""
    sweeps, rng = Schedule(draws, warmup, chains, thin).sweeps, np.random.default_rng(seed)
    size = problem.x.shape[1] + len(priors.variances)
    check_room(chains * sweeps, COPIES * size, "Lower draws=, warmup= or thin=.")
    with progress_bar(chains * sweeps, "Sampling", progress) as bar:
        posterior = IntegratedPosterior(problem, priors, chains * draws)
        proposal = tune(posterior, rng, bar)[0]
        spare = 64 + 3 * chains  # Starting points, some of which may have a negative sd.
        bar.total = bar.n + chains * sweeps + spare
        starts = proposal.sample(posterior, rng, spare, bar)
        sample = proposal.sample(posterior, rng, chains * sweeps, bar) + starts

    first = chains * sweeps + np.flatnonzero(np.isfinite(starts.log_weight))
    thresholds = rng.exponential(size=chains * sweeps).tolist()
    log_weight, states = sample.log_weight.tolist(), np.empty((chains, sweeps), np.int64)
    for chain in range(chains):
        state = int(first[chain % len(first)])
        for sweep, candidate in enumerate(range(chain * sweeps, (chain + 1) * sweeps)):
            if log_weight[state] - log_weight[candidate] < thresholds[candidate]:
                state = candidate
            states[chain, sweep] = state

    coef, sd = posterior.parameters(sample.points[states[:, warmup + thin - 1 :: thin]])
    accepted = np.mean(states.ravel() == np.arange(chains * sweeps))
    details: dict[str, int | str] = {
        "Warm-up": warmup,
        "Thinning": thin,
        "Acceptance": f"{accepted:.0%}",
        "Integration": describe_nodes(posterior.likelihood, posterior.accurate),
    }
    failure: Failure = None if posterior.accurate else "quadrature"
    return PosteriorRecord("metropolis", coef, sd, failure=failure, details=details)
