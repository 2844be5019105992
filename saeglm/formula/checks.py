"""Refuses, before any engine runs, models that the data cannot support."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from saeglm.core.priors import VariancePrior, tail_power
from saeglm.core.problem import Problem
from saeglm.core.terms.base import Grouping
from saeglm.errors import ModelError, listing


def check_levels(problem: Problem) -> None:
    """Refuse a grouping whose variance the data say nothing about."""
    for term in problem.terms:
        for above, grouping in zip([None, *term.groupings], term.groupings, strict=False):
            _check_grouping(problem, grouping, above)
        if problem.family.is_normal:
            _check_residual(problem, term.groupings[-1])


def check_unseparated(problem: Problem, names: Sequence[str], is_flat: np.ndarray) -> None:
    """Refuse a likelihood that rises for ever along some of the coefficients marked `is_flat`."""
    # Only whether a row is at its lowest value, its highest or between them matters.
    side = problem.family.edge(problem.y, problem.trials)
    if not (side.any() and is_flat.any()):
        return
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
    problem: Problem, variances: Sequence[VariancePrior], is_flat: np.ndarray, weighted: bool
) -> None:
    """Refuse priors under which the posterior of a variance does not integrate.

    As a level's sd s grows, each of its m informative groups costs the likelihood a factor 1/s,
    and each of the q flat coefficient directions that are constant within groups returns one. So
    the posterior falls as ``s**(q - m + tail)``, and the levels above may grow along with it.
    With `weighted`, a group counts for its survey weight.
    """
    span = _flat_span(problem, is_flat)
    rows = Grouping(
        "residual",
        0,
        len(problem.y),
        np.arange(len(problem.y)),
        problem.weight,
        problem.total_weight,
    )
    above = 0.0
    for grouping, prior in zip([*problem.groupings, rows], variances, strict=False):
        counted = grouping.reach[_informative_groups(problem, grouping)]
        groups = counted.sum() if weighted else len(counted)
        needed = 1 + tail_power(prior) + above
        above += max(tail_power(prior) + 1, 0)
        if groups - span.shape[1] > needed:
            continue
        flat = constant_directions(problem, grouping, span)
        if groups - flat <= needed:
            raise ModelError(
                f"The posterior of the {grouping.name!r} variance is improper under {prior!r}: "
                f"there are {round(groups, 1):g} {'rows' if grouping is rows else 'groups'}"
                f"{' (as weighted)' * int(groups != len(counted))}"
                f"{problem.family.telling}, and with {flat} coefficient"
                f"{'s' * (flat != 1)} at that level it takes {int(needed + flat) + 1}. Use a "
                "prior that falls faster, such as prior=priors.HalfStudentT(3, scale), set "
                "coef_prior=, or drop covariates that are constant within groups."
            )


def _check_grouping(problem: Problem, grouping: Grouping, above: Grouping | None) -> None:
    name, size, width = grouping.name, grouping.size, problem.x.shape[1]
    if size == 1:
        raise ModelError(
            f"There is only one area: {name!r} has the same code in every row, so its "
            "variance cannot be estimated. Drop that grouping, or use data from several areas."
        )
    if above and size == above.size:
        raise ModelError(
            f"Every {above.name!r} holds a single {name!r}, so their variances "
            "cannot be told apart. Drop one of them, or check that the groupings are "
            "written from the top down."
        )
    if size <= width and size <= constant_directions(problem, grouping, np.eye(width)):
        raise ModelError(
            f"The fixed terms alone can give each of the {size} groups of "
            f"{name!r} its own mean, which leaves nothing for its variance. Remove {name!r} "
            "from the fixed terms or from the groupings, or use fewer of its covariates."
        )
    if not _informative_groups(problem, grouping).any():
        raise ModelError(
            f"The outcome never varies within a {name!r}, so the variance of {name!r} cannot "
            f"be estimated. Drop that grouping. If all members share the outcome, as with "
            f"poverty status, fit a row per {name}, and estimate with Census(size=...)."
        )


def _informative_groups(problem: Problem, grouping: Grouping) -> np.ndarray:
    """Flags the groups whose likelihood falls as their effect goes to either infinity."""
    total, trials = (np.bincount(grouping.rows, values) for values in (problem.y, problem.trials))
    return (problem.family.edge(total, trials) == 0) & (trials > 0)


def _within(grouping: Grouping, values: np.ndarray) -> np.ndarray:
    """`values`, less their values in the first row of each group."""
    return values - values[grouping.first_rows()[grouping.rows]]


def constant_directions(problem: Problem, grouping: Grouping, span: np.ndarray) -> int:
    """How many of the coefficient directions in `span` are constant within groups."""
    within = _within(grouping, problem.x @ span)
    return int((np.linalg.eigvalsh(within.T @ within / len(within)) < 1e-12).sum())


def _check_residual(problem: Problem, grouping: Grouping) -> None:
    """Refuse a Gaussian outcome that the covariates and the groups reproduce exactly."""
    if not _within(grouping, problem.y).any():
        name = grouping.name
        raise ModelError(
            f"The outcome never varies within a {name!r}, so the variance of {name!r} cannot be "
            f"told from the residual variance. Drop that grouping and fit a row per {name} "
            "(with Census(size=...)), or use fay_herriot for a row per area."
        )
    y = problem.y - problem.offset
    within = _within(grouping, np.column_stack([problem.x, y / (np.abs(y).max() or 1)]))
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
