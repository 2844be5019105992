"""Empirical Bayes with a simulated E step (Farrell, MacGibbon and Tomberlin, 2002, section 2.2)."""

from __future__ import annotations

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.nested.eb import Expectation, update
from saeglm.engines.nested.elimination import NormalApproximation, expand
from saeglm.engines.nested.normal_draws import NormalDraws, keyed_noise
from saeglm.engines.records import PointRecord
from saeglm.engines.schedule import check_count, check_room

# The run ends after this many updates in a row, each within so many Monte Carlo errors of none.
_QUIET_UPDATES, _QUIET_ERRORS = 5, 3.0
# EM's step is lengthened as in `eb`, but only so far, because its noise is lengthened with it.
_MOST_LENGTHENING, _MOST_LOG_STEP = 20.0, 1.5
_ENTRIES_PER_BATCH = 1 << 22


def fit(
    problem: Problem,
    priors: Priors | None,
    seed: int,
    progress: bool | None,
    *,
    draws: int = 1000,
    maxiter: int = 200,
) -> PointRecord:
    """Maximise equation 14 over and over, until the variances move by no more than its noise.

    Parameters
    ----------
    draws
        Draws from the normal approximation in each E step.
    maxiter
        The most updates of the variances.
    """
    check_count("draws", draws, 20)
    check_count("maxiter", maxiter, 1)
    check_room(draws, problem.x.shape[1] + 3 * problem.tree.depth)
    rng, expect, tree = np.random.default_rng(seed), Expectation(problem), problem.tree
    ratio, iterations = expect.first_ratio(), 0
    quiet: list[np.ndarray] = []
    with progress_bar(None, "Stochastic EM", progress) as bar:
        while len(quiet) < _QUIET_UPDATES and iterations < maxiter:
            posterior = expect(ratio)
            squares = _simulate(posterior, draws, rng)[2] / posterior.variance[:, None]
            growth, error = squares.mean(axis=1), squares.std(axis=1, ddof=1) / np.sqrt(draws)
            step = _lengthening(posterior) * np.log(growth)
            ratio = ratio * np.exp(step.clip(-_MOST_LOG_STEP, _MOST_LOG_STEP))
            quiet = [*quiet, ratio] if (np.abs(growth - 1) < _QUIET_ERRORS * error).all() else []
            iterations += 1
            bar.update()

    ratio = _to_boundary(expect, np.mean(quiet or [ratio], axis=0))
    posterior = expect(ratio)
    coef, effect, _ = _simulate(posterior, draws, rng)
    spread = expand(problem, coef, effect).scaled(1 / expect.scale).solve(posterior.variance)
    return PointRecord(
        method="eb-stochastic",
        coef=coef,
        coef_cov=spread.coef_cov,
        theta=expect.sd(ratio),
        effect=effect,
        effect_sd=spread.effect_sd,
        llf=None,
        nodes=np.ones(tree.depth, dtype=np.int64),
        failure=None if len(quiet) == _QUIET_UPDATES else "search",
        details={"Iterations": iterations, "Draws an iteration": int(draws)},
    )


def _to_boundary(expect: Expectation, ratio: np.ndarray) -> np.ndarray:
    """Set to zero the variances that EM is taking there, since simulated steps never arrive."""
    falling = update(expect(ratio), adjusted=False)[0] == 0
    if falling.any():
        falling &= update(expect(ratio * ~falling), adjusted=False)[0] == 0
    return ratio * ~falling


def _simulate(
    posterior: NormalApproximation, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The draws' average coefficients (p,) and effects (G,), and mean square effects (L, count)."""
    tree = posterior.model.tree
    noise = rng.standard_normal((count, len(posterior.coef)))
    coef = posterior.coef + noise @ posterior.coef_factor.T
    sd = np.tile(np.sqrt(posterior.variance), (count, 1))
    groups, width = np.arange(len(tree.parent)), max(16, _ENTRIES_PER_BATCH // len(tree.parent))
    shares = [tree.reach[tree.level(level)] for level in range(tree.depth)]
    effect, squares = np.zeros(len(groups)), np.empty((tree.depth, count))
    for first in range(0, count, width):
        batch = slice(first, first + width)
        draws = NormalDraws(posterior.model, coef[batch], sd[batch], keyed_noise(rng))
        own = draws.effects(0, groups)
        for level in reversed(range(tree.depth)):
            members = tree.level(level)
            if level:
                own[members] -= own[tree.parent[members]]
            squares[level, batch] = shares[level] @ own[members] ** 2 / shares[level].sum()
        effect += own.sum(axis=1)
    return coef.mean(axis=0), effect / count, squares


def _lengthening(posterior: NormalApproximation) -> np.ndarray:
    """By level, the inverse of the share of the way that EM goes, shared out among the levels."""
    tree, firsts = posterior.model.tree, posterior.model.tree.level_start[:-1]
    squares = np.add.reduceat(tree.reach * posterior.effect_information**2, firsts)
    share = posterior.variance**2 * squares / np.add.reduceat(tree.reach, firsts)
    return 1 / (tree.depth * share).clip(1 / _MOST_LENGTHENING, 1.0)
