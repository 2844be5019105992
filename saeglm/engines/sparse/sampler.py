"""The exact posterior of any sum of terms, by Markov chains around its latent Gaussian model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.core.terms.student import student_of
from saeglm.engines.records import RELATIVE_SD, Draws, PosteriorRecord, Record
from saeglm.engines.schedule import Schedule, check_count, check_room
from saeglm.engines.sparse.chains import Chains, Sample
from saeglm.engines.sparse.layout import smallest_groups, weighted_terms
from saeglm.engines.sparse.mixing import SMALLEST_ESS, shortfall
from saeglm.engines.sparse.posterior import Posterior
from saeglm.engines.sparse.scaled import ScaledChains
from saeglm.kernels.blas import single_threaded_blas
from saeglm.kernels.sparse_chain import NOISE, PARAMETERS

_DRAWS, _CHAINS, _MOST_THINNING = 2000, 4, 32
_HOPELESS = 3 * _MOST_THINNING
# Iterations of all chains together: the first stage of the warm-up, and the limit of the whole.
_FIRST_STAGE, _MOST_WARMUP = 32, 4400
_SETTLING = 12
# Quadrature pays when an iteration without it gives less than this share of an effective draw.
_SLOW, _FEW_ROWS = 0.1, 20
# Weighted slopes keep their sites' curvature. With this many events a group, an sd is about 2% off.
_FEWEST_EVENTS = 8


def objection(problem: Problem) -> str | None:
    """See `Method.objection`."""
    labels = [problem.terms[number].label for number in weighted_terms(problem)]
    if len(labels) < 2:
        return None
    return (
        f"can weight the groups of one term only, not those of both {labels[0]} and {labels[1]}. "
        "Give weights for the groupings by which the sample was drawn."
    )


def sampling_objection(problem: Problem) -> str | None:
    """`objection`, and what only the sampler cannot honour."""
    failures = problem.trials - problem.y if problem.family.size == "trials" else problem.y
    events = np.inf if problem.family.is_continuous else min(problem.y.sum(), failures.sum())
    # The weights of these groups act through their sites' curvature, as those of slopes do.
    heads = {t.groupings[0].name: t.label for t in problem.terms if student_of(t) and t.blocks[1:]}
    other = "normal effects" if problem.has_tails else "method='ml'"
    for each in problem.groupings:
        name = f"the slopes {each.name}" if each.covariate else heads.get(each.name)
        if problem.predictors > 1 and problem.counts is not None and np.any(each.weight != 1):
            if problem.counts.sum(axis=0).min() < _FEWEST_EVENTS * each.size:
                return (
                    f"cannot weight the groups of {each.name!r} in a multinomial model: they have "
                    f"under {_FEWEST_EVENTS} people of the rarest category each on average, so "
                    "their sds would be biased. Drop that grouping, weight the rows alone with "
                    f"survey_weights={{'unit': column}}, or use {other}."
                )
        elif name and np.any(each.weight != 1) and events < _FEWEST_EVENTS * each.size:
            return (
                f"cannot weight the groups of {name}, which have under "
                f"{_FEWEST_EVENTS} events each on average: their sds would be too large. Weight "
                f"the rows alone, with survey_weights={{'unit': column}}, or use {other}."
            )
    return objection(problem)


@single_threaded_blas
def fit(
    problem: Problem,
    priors: Priors,
    seed: int,
    progress: bool | None,
    effective: float | None = None,
    *,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int = _CHAINS,
) -> PosteriorRecord:
    """Keep `draws` from each of `chains`, after `warmup` iterations.

    By default the warm-up lasts until the proposal is known well, and the chains are run longer
    and thinned until 2,000 draws in all are good. With `effective`, any `draws` are thinned until
    they are worth that many.
    """
    check_count("chains", chains, 1)
    problem = problem.joint
    count = max(-(-_DRAWS // chains), 100) if draws is None else draws
    schedule = Schedule(count, 0 if warmup is None else warmup, chains, 1)
    count, chains, groups = schedule.draws, schedule.chains, sum(t.size for t in problem.terms)
    numbers = groups // 2 + 3 * (len(problem.basis) + len(problem.parameters))
    if problem.scale_groups:
        numbers += 2 * problem.scale_groups.size
    check_room(count * chains, numbers, f"Each holds {groups:,} effects. Lower draws= or chains=.")

    with progress_bar(count + schedule.warmup, "Sampling", progress) as bar:
        running, warmed = _warm_up(
            problem, priors, np.random.default_rng(seed), bar, chains, warmup
        )
        model, thin = running.posterior.model, 1
        running.run(sample := running.empty(count, groups))
        while True:
            coef = sample.coef + model.origin
            theta = np.concatenate([model.reported(sample.point), sample.noise[..., :1]], axis=-1)
            if draws is not None and effective is None:
                break
            values = np.concatenate([coef @ problem.basis.T, theta], axis=-1)
            is_hopeless = effective and thin * shortfall(values) > _HOPELESS
            lack = shortfall(values, effective or SMALLEST_ESS)
            if lack <= 1 or thin == _MOST_THINNING or is_hopeless:
                break
            thin *= 2
            running.run(sample, _halve(sample), thin)

    details: dict[str, int | str] = {"Warm-up": warmed, "Thinning": thin}
    details["Parameter moves"] = f"{running.moves}, {running.acceptance[PARAMETERS]:.0%} accepted"
    if not problem.family.is_normal:
        details["Steps of the effects"] = (
            f"{running.steps}, {running.acceptance[NOISE]:.0%} accepted"
        )
    if model.layout.leaves is not None:
        details["Integration"] = "last grouping, on a shifted grid"
    sds = sample.noise[..., 1:].astype(np.float32) if problem.scale_groups else None
    return PosteriorRecord(
        "sparse", coef, theta, details=details, effect=sample.effect, relative_sd=sds
    )


def fit_areas(
    problem: Problem, priors: Priors, seed: int, progress: bool | None, *, draws: int | None = None
) -> PosteriorRecord:
    """`fit` as the area-level "hb", whose `draws` are those of all chains together."""
    if draws is not None:
        check_count("draws", draws, 2)
        draws = -(-draws // _CHAINS)
    return replace(fit(problem, priors, seed, progress, draws=draws), method="hb")


def stored_draws(problem: Problem, record: Record, seed: int) -> Draws:
    """See `Method.draws`. The effects were drawn with the fit, so `seed` is idle."""
    assert isinstance(record, PosteriorRecord)
    assert record.effect is not None
    parts = record.coef, record.theta, record.effect, record.relative_sd
    flat = (x.reshape(-1, x.shape[-1]) for x in parts if x is not None)
    return StoredDraws(problem.joint, *flat)


@dataclass(frozen=True, eq=False)
class StoredDraws:
    """`Draws` from a (D, G) array of each group's own `effect`."""

    problem: Problem
    coef: np.ndarray
    theta: np.ndarray
    effect: np.ndarray
    relative_sd: np.ndarray | None = None

    def effects(self, term: int, groups: np.ndarray) -> np.ndarray:
        if term == RELATIVE_SD and self.relative_sd is not None:
            return self.relative_sd[:, groups].T.astype(float)
        own, effect = self.problem.terms[term], self.problem.by_term(self.effect.T)[term]
        total = np.zeros((len(groups), len(self.coef)))
        for level in range(len(own.groupings)):
            above = own.ancestors(np.asarray(groups, int), level)
            total[above >= 0] += effect[above[above >= 0]]
        return total


def _warm_up(
    problem: Problem,
    priors: Priors,
    rng: np.random.Generator,
    bar: Any,
    chains: int,
    warmup: int | None,
) -> tuple[Chains, int]:
    """Chains tuned in stages that double in length, and the iterations that each has made."""
    term = None if problem.family.is_normal or problem.predictors > 1 else smallest_groups(problem)
    # A weight acts outside the integral over its group's effect, which only quadrature honours.
    integrates = term is not None and bool(weighted_terms(problem))
    may_integrate = (
        term is not None and len(problem.y) < _FEW_ROWS * problem.terms[term].blocks[-1].size
    )
    if problem.scale_groups:
        running: Chains = ScaledChains(problem, priors, chains, rng, bar)
    else:
        running = Chains(Posterior(problem, priors, integrates), chains, rng, bar)
    budget = max(_MOST_WARMUP // chains, 300) if warmup is None else warmup
    settling, length, used = min(_SETTLING, budget), max(_FIRST_STAGE // chains, 8), 0
    enough = 40 + 15 * len(problem.parameters)
    while (left := budget - settling - used) >= 4:
        length = length if left >= 3 * length else left
        effective, used = running.learn(length), used + length
        if warmup is None and effective >= enough:
            break
        is_slow = length * chains >= 8 * _FIRST_STAGE and effective < _SLOW * length * chains
        if is_slow and may_integrate and not integrates and left - length >= 8 * _SETTLING:
            integrates, length = True, max(_FIRST_STAGE // chains, 8)
            running = Chains(Posterior(problem, priors, integrates), chains, rng, bar)
        else:
            length *= 2
    running.settle(settling)
    return running, used + settling


def _halve(sample: Sample) -> int:
    """Move every second draw, ending with the last, to the front. Returns how many they are."""
    count = sample.s.shape[1]
    for part in sample:
        for chain in part:
            chain[: count // 2] = chain[1 + count % 2 :: 2]
    return count // 2
