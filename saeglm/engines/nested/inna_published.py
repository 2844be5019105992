"""The integrated nested normal approximation as Chen and Nandram (2023) published it.

The equations are reconstructed from the paper's prose. The log-likelihood is expanded once, about
closed-form quasi-modes, and the normal model that results is sampled exactly. That underestimates
the variances when groups are small.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.nested.elimination import WorkingModel, expand
from saeglm.engines.nested.normal_draws import NormalDraws, keyed_noise
from saeglm.engines.records import PosteriorRecord
from saeglm.errors import InputError, ModelError

# Standard deviations s at the midpoints of 100 equal cells of 1 / (1 + s**2).
_GRID = np.sqrt(100 / (np.arange(100) + 0.5) - 1)


def fit(
    problem: Problem, priors: Priors, seed: int, progress: bool | None, *, draws: int = 2000
) -> PosteriorRecord:
    """Draw the variances from a grid, and then the coefficients from their normal conditional."""
    depth, family = problem.tree.depth, problem.family
    if family.link != "logit" or depth > 2:
        raise InputError(
            "correct=False, the method as published, is for the binomial family with the logit "
            f"link and one or two groupings. This model is {family.name} with the {family.link} "
            f"link and {depth} grouping{'s' * (depth > 1)}. Leave correct=True."
        )
    rng, model = np.random.default_rng(seed), working_model(problem)
    grid = np.stack(np.meshgrid(*[_GRID] * depth, indexing="ij"), axis=-1).reshape(-1, depth)
    try:
        log_mass = _log_likelihoods(model, priors, progress).ravel()
    except np.linalg.LinAlgError:
        raise ModelError(
            "The published approximation carries no information about some coefficient here, "
            "because its closed-form start is far from the data. Leave correct=True."
        ) from None
    log_mass += priors.sd_log_density(grid) + np.log((1 + grid**2) ** 2 / grid).sum(axis=1)
    mass = np.exp(log_mass - log_mass.max())
    cells = rng.choice(len(grid), draws, p=mass / mass.sum())
    coef = rng.standard_normal((draws, len(model.coef)))
    for cell in np.unique(cells):
        posterior, chosen = model.solve(grid[cell] ** 2, priors), cells == cell
        coef[chosen] = posterior.coef + coef[chosen] @ posterior.coef_factor.T
    return PosteriorRecord(
        method="inna",
        coef=coef[None],
        theta=grid[cells][None],
        exact=False,
        ess=np.full(coef.shape[1] + depth, float(draws)),
        details={"Grid points": len(grid)},
    )


def draws(problem: Problem, record: PosteriorRecord, seed: int) -> NormalDraws:
    """The record's draws, with effects from the approximation's own normal conditionals."""
    noise = keyed_noise(np.random.default_rng(seed))
    return NormalDraws(working_model(problem), record.coef[0], record.theta[0], noise)


def working_model(problem: Problem) -> WorkingModel:
    """The expansion about the quasi-modes, in which the last level's effects hold the intercept."""
    tree, y, trials = problem.tree, problem.y, problem.trials
    starts, sizes = tree.bounds[-1][:-1], np.diff(tree.bounds[-1])
    successes, failures = np.add.reduceat([y, trials - y], starts, axis=1) + 0.5
    logit = np.log(successes / failures).repeat(sizes)

    # The quasi-modes depend on the covariates' origins, so they are taken in the user's columns.
    x = solve_triangular(problem.basis, problem.x.T, trans="T").T
    varies = np.ptp(x, axis=0) > 1e-9 * np.abs(x).max(axis=0)
    x, coef = x[:, varies], np.zeros(len(varies))
    gram = x.T @ (trials[:, None] * x)
    coef[varies] = np.linalg.solve(gram, (y - trials * (logit + problem.offset)) @ x)
    with np.errstate(divide="ignore"):  # A row may have no trials.
        terms = np.log(trials) - x @ coef[varies] - problem.offset
    effect = np.zeros(len(tree.parent))
    sums = np.logaddexp.reduceat(terms, starts)
    effect[tree.level_start[-2] :] = np.where(np.isfinite(sums), sums - np.log(failures), 0.0)
    return expand(problem, solve_triangular(problem.basis, coef), effect)


def _log_likelihoods(model: WorkingModel, priors: Priors, progress: bool | None) -> np.ndarray:
    """The integrated log-likelihood on the grid, up to a constant; top variance first."""
    if model.tree.depth == 1:
        return _over_top_variances(model, priors, [])
    columns = []
    with progress_bar(len(_GRID), "Variance grid", progress) as bar:
        for sd in _GRID:
            columns.append(_over_top_variances(model, priors, [sd**2]))
            bar.update()
    return np.column_stack(columns)


def _over_top_variances(model: WorkingModel, priors: Priors, lower: list[float]) -> np.ndarray:
    """One elimination with no top variance, from which the top level is then taken out again."""
    tree, base = model.tree, model.solve(np.array([0.0, *lower]), priors)
    information, score, centre = base.levels[0]
    weight, variance = tree.weight[tree.level(0)], _GRID[:, None] ** 2
    spread = weight * variance / (1 + variance * information)
    border, precision = information[:, None] * centre, base.root @ base.root.T
    shift = precision @ base.step - (spread * score) @ border
    root = np.linalg.cholesky([precision - (border.T * each) @ border for each in spread])
    standard = np.linalg.solve(root, shift[..., None])[..., 0]
    twice = spread @ score**2 - np.log1p(variance * information) @ weight - base.log_det
    twice += (standard**2).sum(axis=1) - 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
    if lower:
        twice += tree.reach[tree.level(1)] @ (lower[0] * base.retained[1] * model.leaves.score**2)
    return twice / 2
