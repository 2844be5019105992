"""Integrated nested normal approximation (Chen and Nandram, 2023), made exact by reweighting.

As in the paper there is no Markov chain: the variances are drawn, then the coefficients given
them, and the effects given both. The normal approximation only proposes, and each proposal is
weighted by the posterior itself, with the effects integrated out by quadrature.
"""

from __future__ import annotations

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.nested import inna_published
from saeglm.engines.nested.integrated import IntegratedPosterior, Meter
from saeglm.engines.nested.likelihood import describe_nodes
from saeglm.engines.nested.proposal import COPIES, Proposal, pareto_k, tune
from saeglm.engines.records import PosteriorRecord
from saeglm.engines.schedule import check_count, check_room
from saeglm.errors import InputTypeError

# Proposals are added until every parameter's effective size is this share of the draws.
EFFECTIVE_SHARE = 0.55
_MOST_PROPOSALS_A_DRAW = 20
_FEWEST_PROPOSALS = 256
_POOR_PARETO_K = 0.7
# Metropolis moves go on until the draws' correlation with their starting points is this low.
_FORGOTTEN, _MOST_MOVES = 0.3, 100


def fit(
    problem: Problem,
    priors: Priors,
    seed: int,
    progress: bool | None,
    meter: Meter | None = None,
    *,
    draws: int = 2000,
    correct: bool = True,
) -> PosteriorRecord:
    """Draw from the exact posterior, or with ``correct=False`` from the paper's approximation."""
    check_draws(problem, priors, draws)
    if not isinstance(correct, bool | np.bool_):
        raise InputTypeError(f"correct must be True or False, not {correct!r}.")
    if not correct:
        return inna_published.fit(problem, priors, seed, progress, draws=draws)

    rng, wanted = np.random.default_rng(seed), EFFECTIVE_SHARE * draws
    with progress_bar(draws, "Sampling", progress) as bar:
        posterior = IntegratedPosterior(problem, priors, draws, meter)
        proposal, sample = tune(posterior, rng, bar, draws // 2)
        first = draws if proposal.emulator else _FEWEST_PROPOSALS
        sample = sample or proposal.sample(posterior, rng, first, bar)
        # One large weight makes a small sample look far worse than its proposal is.
        more = int(draws * np.clip(0.8 / sample.efficiency, 1, 2)) - len(sample.points)
        while True:
            more = min(more, _MOST_PROPOSALS_A_DRAW * draws - len(sample.points))
            if more > 0:
                bar.total = bar.n + more
                sample += proposal.sample(posterior, rng, more, bar)
            copies, tail = sample.resample(rng, draws), pareto_k(sample.log_weight)
            points, copies = sample.points[copies > 0], copies[copies > 0]
            ess = _effective_size(_reported(posterior, points), copies)
            good = ess.min() >= wanted and tail <= _POOR_PARETO_K
            if good or len(sample.points) >= _MOST_PROPOSALS_A_DRAW * draws:
                break
            more = len(sample.points) // (4 if ess.min() > 0.8 * wanted else 1)

        points = rng.permutation(points.repeat(copies, axis=0))
        details: dict[str, int | str] = {"Proposals": len(sample.points)}
        if proposal.emulator:
            details["Interpolation error"] = f"{proposal.emulator[0].error:.4f}"
        if not good:
            points, memory, details["Metropolis moves"] = _move(posterior, proposal, points, rng)
            ess, good = 1 / (memory**2 / ess + (1 - memory**2) / draws), memory <= _FORGOTTEN

    coef, sd = posterior.parameters(points)
    details["Integration"] = describe_nodes(posterior.likelihood, posterior.accurate)
    return PosteriorRecord(
        "inna",
        coef[None],
        sd[None],
        ess=ess,
        pareto_k=tail,
        failure="quadrature" if not posterior.accurate else None if good else "weights",
        details=details,
    )


def check_draws(problem: Problem, priors: Priors, draws: int) -> None:
    """Refuse too few draws, or more than there is room for."""
    check_count("draws", draws, 10)
    check_room(draws, COPIES * (problem.x.shape[1] + len(priors.variances)))


def _reported(posterior: IntegratedPosterior, points: np.ndarray) -> np.ndarray:
    coef, sd = posterior.parameters(points)
    return np.column_stack([coef @ posterior.likelihood.problem.basis.T, sd])


def _effective_size(values: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """For each column, the number of independent draws that would give as precise a mean."""
    share = copies / copies.sum()
    squares = (values - share @ values) ** 2 + 1e-300
    return share @ squares / (share**2 @ squares)


def _move(
    posterior: IntegratedPosterior, proposal: Proposal, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float, int]:
    """Move every draw by random-walk Metropolis steps, which leave the posterior unchanged.

    Returns the draws, their largest correlation with where they started, and the steps taken.
    """
    points, density, size = start.copy(), posterior.log_density(start), start.shape[1]
    stride, memory, moves = 2.4 / np.sqrt(size), 1.0, 0
    while memory > _FORGOTTEN and moves < _MOST_MOVES:
        trial = points + stride * rng.standard_normal(points.shape) @ proposal.root.T
        trial_density = posterior.log_density(trial)
        accept = -rng.exponential(size=len(points)) < trial_density - density
        points[accept], density[accept] = trial[accept], trial_density[accept]
        stride, moves = stride * np.exp(accept.mean() - 0.25), moves + 1
        if len(np.unique(start[:, 0])) > 2:
            memory = float(np.corrcoef(start.T, points.T).diagonal(size).max())
    return points, memory, moves
