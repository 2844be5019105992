"""Refuses, before any engine runs, models that the data cannot support."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from saeglm.core.priors import _VariancePrior
from saeglm.core.problem import Problem
from saeglm.errors import ModelError, listing
from saeglm.formula.nesting import run_starts


def check_levels(problem: Problem) -> None:
    """Refuse a grouping whose variance the data say nothing about."""
    tree, family = problem.tree, problem.family
    if tree.sizes[0] == 1:
        raise ModelError(
            f"There is only one area: {tree.names[0]!r} has the same code in every row, so its "
            "variance cannot be estimated. Drop that grouping, or use data from several areas."
        )
    for level, name in enumerate(tree.names):
        if level and tree.sizes[level] == tree.sizes[level - 1]:
            raise ModelError(
                f"Every {tree.names[level - 1]!r} holds a single {name!r}, so their variances "
                "cannot be told apart. Drop one of them, or check that the groupings are "
                "written from the top down."
            )
        size, width = tree.sizes[level], problem.x.shape[1]
        if size <= width and size <= constant_directions(problem, level, np.eye(width)):
            raise ModelError(
                f"The fixed terms alone can give each of the {size} groups of "
                f"{name!r} its own mean, which leaves nothing for its variance. Remove {name!r} "
                "from the fixed terms or from the groupings, or use fewer of its covariates."
            )
        if family.name == "binomial" and not _informative_groups(problem, level).any():
            raise ModelError(
                f"The outcome never varies within a {name!r}, so the variance of {name!r} cannot "
                f"be estimated. Drop that grouping. If all members share the outcome, as with "
                f"poverty status, fit a row per {name}, and estimate with Census(size=...)."
            )
    first_row = tree.members[0][tree.leaf]
    if family.has_scale and (problem.y == problem.y[first_row]).all():
        name = tree.names[-1]
        raise ModelError(
            f"The outcome never varies within a {name!r}, so the variance of {name!r} cannot be "
            f"told from the residual variance. Drop that grouping and fit a row per {name} "
            "(with Census(size=...)), or use fay_herriot for a row per area."
        )
    if family.has_scale:
        _check_residual(problem)


def check_unseparated(problem: Problem, names: Sequence[str], is_flat: np.ndarray) -> None:
    """Refuse a likelihood that rises for ever along some of the coefficients marked `is_flat`."""
    if problem.family.has_scale or not is_flat.any():
        return
    # Only whether a row is at its lowest value, its highest or between them matters.
    is_top = (problem.y == problem.trials) & (problem.family.name == "binomial")
    side = np.where(problem.y == 0, -1.0, is_top.astype(float))
    span = _flat_span(problem, is_flat)
    direction = _separating_direction(problem.x @ span, side)
    if direction is None:
        return
    eta = problem.x @ (span @ direction)
    column_size = np.linalg.norm(np.linalg.inv(problem.basis), axis=0)
    share = np.abs(problem.basis @ span @ direction) * column_size
    terms = [names[j] for j in np.flatnonzero(share > 1e-3 * share.max()).tolist()]
    terms = [term for term in terms if term != "Intercept"] or terms
    count = int((np.abs(eta) > 1e-3 * np.abs(eta).max()).sum())
    raise ModelError(
        f"Separation: {listing(terms, 8)} predict{'s' * (len(terms) == 1)} the outcome perfectly "
        f"in {count:,} of the {len(eta):,} rows, as when everyone in a rare category has the same "
        "outcome, so the estimate would be infinite. Merge or drop the category, or use a "
        "Bayesian method with coef_prior=priors.Normal(0, 2.5)."
    )


def check_proper(
    problem: Problem, variances: Sequence[_VariancePrior], is_flat: np.ndarray, weighted: bool
) -> None:
    """Refuse priors under which the posterior of a variance does not integrate.

    As a level's sd s grows, each of its m informative groups costs the likelihood a factor 1/s,
    and each of the q flat coefficient directions that are constant within groups returns one. So
    the posterior falls as ``s**(q - m + tail)``, and the levels above may grow along with it.
    With `weighted`, a group counts for its survey weight.
    """
    tree = problem.tree
    span = _flat_span(problem, is_flat)
    above = 0.0
    for level, prior in enumerate(variances):
        is_residual = level == tree.depth
        if is_residual:
            counted = problem.total_weight
        else:
            counted = tree.reach[tree.level(level)][_informative_groups(problem, level)]
        groups = counted.sum() if weighted else len(counted)
        needed = 1 + prior._tail + above
        above += max(prior._tail + 1, 0)
        if groups - span.shape[1] > needed:
            continue
        flat = span.shape[1] if is_residual else constant_directions(problem, level, span)
        if groups - flat <= needed:
            name = "residual" if is_residual else tree.names[level]
            which = {"binomial": " with both outcomes", "poisson": " with a count above zero"}
            raise ModelError(
                f"The posterior of the {name!r} variance is improper under {prior!r}: there are "
                f"{round(groups, 1):g} {'rows' if is_residual else 'groups'}"
                f"{' (as weighted)' * int(groups != len(counted))}"
                f"{which.get(problem.family.name, '')}, and with {flat} coefficient"
                f"{'s' * (flat != 1)} at that level it takes {int(needed + flat) + 1}. Use a "
                "prior that falls faster, such as prior=priors.HalfStudentT(3, scale), set "
                "coef_prior=, or drop covariates that are constant within groups."
            )


def _informative_groups(problem: Problem, level: int) -> np.ndarray:
    """Flags the groups whose likelihood falls as their effect goes to either infinity."""
    if problem.family.has_scale:
        return np.ones(problem.tree.sizes[level], dtype=bool)
    starts = run_starts(problem.tree.row_groups[level])
    total = np.add.reduceat(problem.y, starts)
    most = np.add.reduceat(problem.trials, starts) if problem.family.name == "binomial" else np.inf
    return (total > 0) & (total < most)


def _within(problem: Problem, level: int, values: np.ndarray) -> np.ndarray:
    """The columns of `values`, less their values in the first row of each group."""
    groups = problem.tree.row_groups[level]
    return values - values[run_starts(groups)[groups - groups[0]]]


def constant_directions(problem: Problem, level: int, span: np.ndarray) -> int:
    """How many of the coefficient directions in `span` are constant within a level's groups."""
    within = _within(problem, level, problem.x @ span)
    return int((np.linalg.eigvalsh(within.T @ within / len(within)) < 1e-12).sum())


def _check_residual(problem: Problem) -> None:
    """Refuse a Gaussian outcome that the covariates and the groups reproduce exactly."""
    y = problem.y - problem.offset
    within = _within(problem, -1, np.column_stack([problem.x, y / (np.abs(y).max() or 1)]))
    x, y = within[:, :-1], within[:, -1]
    values, vectors = np.linalg.eigh(x.T @ x)
    varies = values > 1e-12 * len(y)
    residual = y - x @ (vectors[:, varies] @ (vectors[:, varies].T @ (x.T @ y) / values[varies]))
    if np.linalg.norm(residual) <= 1e-10 * np.linalg.norm(y):
        raise ModelError(
            "The covariates and groupings reproduce the outcome exactly, so there is no residual "
            "variance to estimate. Check that the outcome is not among the covariates."
        )


def _flat_span(problem: Problem, is_flat: np.ndarray) -> np.ndarray:
    """Orthonormal internal directions that move only the user's coefficients marked flat."""
    if is_flat.all():
        return np.eye(len(is_flat))
    return np.linalg.qr(np.linalg.inv(problem.basis)[:, is_flat])[0]


def _separating_direction(x: np.ndarray, side: np.ndarray) -> np.ndarray | None:
    """A direction d with ``x @ d`` of the sign of `side`, or zero, in every row; None if none.

    Newton's method for a logistic regression converges unless there is one, and then its steps
    settle on it. A linear programme would say the same, many times more slowly.
    """
    eta = np.zeros(len(x))
    ridge = 1e-13 * len(x) * np.eye(x.shape[1])
    for _ in range(60):
        mean = expit(eta)
        information = (x.T * (mean * (1 - mean))) @ x
        step = np.linalg.solve(information + ridge, x.T @ ((side + 1) / 2 - mean))
        change = x @ step
        largest = np.abs(change).max()
        if largest < 0.01:
            return None
        for direction, moved in ((step, change), (x.T @ eta / len(x), eta)):
            against = np.where(side == 0, np.abs(moved), -side * moved).max()
            if against < 1e-7 * np.abs(moved).max():
                return direction
        eta += change
    return None
