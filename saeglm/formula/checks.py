"""Refuses, before any engine runs, models that the data cannot support."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.special import expit

from saeglm.core.families.ordinal import Ordinal
from saeglm.core.links import LINKS
from saeglm.core.priors import VariancePrior, tail_power
from saeglm.core.problem import Problem
from saeglm.core.terms.base import Grouping, Term
from saeglm.errors import ModelError, listing
from saeglm.formula.nesting import count_groups, lie_within


def check_levels(problem: Problem) -> None:
    """Refuse a grouping whose variance the data say nothing about."""
    _check_trends(problem)
    independent, has_residual = [], problem.family.is_continuous and problem.family.parameters
    for term in problem.terms:
        chain = [each for each in term.groupings if not each.covariate]
        own = chain if _has_independent_top(term) else chain[1:]
        for above, grouping in zip([None, *chain], chain, strict=False):
            _check_grouping(problem, grouping, above if above in own else None, grouping in own)
        for slope in term.groupings[len(chain) :]:
            _check_slope(problem, slope, term)
        if has_residual:
            _check_covariance(term)
        last = chain[-1]
        if has_residual and (last in own or count_groups(last.rows) < len(problem.y)):
            _check_residual(problem, last if last.has_effect else term.groupings[-1])
        if last in own and last.has_effect:
            _check_dispersion(problem, last)
        independent += [(each, term) for each in own]
    for (first, one), (second, other) in combinations(independent, 2):
        if (
            one is not other
            and count_groups(first.rows) == count_groups(second.rows)
            and _is_within(first, second)
        ):
            raise ModelError(
                f"{first.name!r} and {second.name!r} divide the rows into the same groups, so "
                "their variances cannot be told apart. Drop one of them."
            )


def check_unseparated(problem: Problem, names: Sequence[str], is_flat: np.ndarray) -> None:
    """Refuse a likelihood that rises for ever along some of the coefficients marked `is_flat`."""
    # Only whether a row is at its lowest value, its highest or between them matters.
    side = problem.family.edge(problem.y, problem.trials)
    if not side.any():
        return
    span, trends = _flat_span(problem, is_flat), _trends(problem)
    if is_flat.any():
        _check_coefficients(problem, names, span, side)
    if isinstance(problem.family, Ordinal) and span.shape[1] > 1:
        _check_cuts(problem, span)
    if trends and _separating_direction(_orthonormal(_flat(problem, span)), side) is not None:
        raise ModelError(
            f"Separation: the linear trend in {listing(trends)} predicts the outcome perfectly in "
            "some rows, as when all the events are at the first or the last time, so its estimate "
            "would be infinite. Use rw1() or ar1(), which have no free trend."
        )


def _check_cuts(problem: Problem, span: np.ndarray) -> None:
    """As a binary outcome at each cut: a row lies below its category's upper one, and so on."""
    assert problem.counts is not None
    below, above = problem.counts[:, :-1].nonzero(), problem.counts[:, 1:].nonzero()
    row, cut = np.hstack([below, above])
    x = np.column_stack([problem.x[row] @ span, np.eye(cut.max() + 1)[cut, 1:]])
    side = np.repeat([-1.0, 1.0], [len(below[0]), len(above[0])])
    if _separating_direction(_orthonormal(x), side) is not None:
        raise ModelError(
            "Separation: the covariates put the rows in the order of their categories, so the "
            "estimates would be infinite. Drop any covariate from which the outcome was made, or "
            "use a Bayesian method with coef_prior=priors.Normal(0, 2.5)."
        )


def _check_coefficients(
    problem: Problem, names: Sequence[str], span: np.ndarray, side: np.ndarray
) -> None:
    # If some rows of full rank are not separated, then neither is the whole.
    step = len(side) // (200 * len(span) + 2000)
    if step > 2:
        some = problem.x[::step] @ span
        is_full = np.linalg.eigvalsh(some.T @ some)[0] > 0.01 * len(some)
        if is_full and _separating_direction(some, side[::step]) is None:
            return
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
    the posterior falls as ``s**(q - m + tail)``, and coarser groupings may grow along with it.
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
    by_name = {each.name: each for each in problem.groupings if each.has_effect}
    sds = [each.key for term in problem.terms for each in term.parameters if each.kind == "sd"]
    levels = list(zip([*(by_name[key] for key in sds), rows], variances, strict=False))
    free = len(_trends(problem))
    for grouping, prior in levels:
        counted = grouping.reach[_informative_groups(problem, grouping)]
        groups = counted.sum() if weighted else len(counted)
        rising = [(each, max(tail_power(own) + 1, 0)) for each, own in levels]
        # The gaps between an ordinal model's cuts are flat, and can grow with the sd.
        needed = 1 + tail_power(prior) + sum(each.kind == "gap" for each in problem.parameters)
        needed += sum(
            power
            for each, power in rising
            if power and each not in (grouping, rows)
            if grouping is rows or _is_within(grouping, each)
        )
        if groups - span.shape[1] - free > needed:
            continue
        flat = _constant_columns(grouping, _flat(problem, span))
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


def _is_within(inner: Grouping, outer: Grouping) -> bool:
    """Whether the effects of `inner` can stand in for those of `outer`."""
    return inner.covariate == outer.covariate and lie_within(inner.rows, outer.rows)


def _has_independent_top(term: Term) -> bool:
    """Whether the top groups' intercepts have a part that no neighbour shares."""
    return any(
        block.precision is None and any(each.grouping == 0 for each in block.loadings)
        for block in term.blocks
    )


def _trends(problem: Problem) -> dict[str, np.ndarray]:
    """By term, the column of any effect with a flat prior: the line of a second-order walk."""
    return {
        term.label: np.asarray(loading.value)[term.groupings[loading.grouping].rows]
        for term in problem.terms
        for block in term.blocks
        if block.precision is not None and not block.precision
        for loading in block.loadings
    }


def _flat(problem: Problem, span: np.ndarray) -> np.ndarray:
    """The columns whose multiples have a flat prior."""
    return np.column_stack([problem.x @ span, *_trends(problem).values()])


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return np.linalg.qr(columns)[0] * np.sqrt(len(columns))


def _check_trends(problem: Problem) -> None:
    x = problem.x
    for label, line in _trends(problem).items():
        rest = line - x @ (x.T @ line) / len(x)
        if np.linalg.norm(rest) <= 1e-7 * np.linalg.norm(line):
            raise ModelError(
                f"{label} has a free linear trend, and the other terms hold the same one. Remove "
                "the time from the fixed terms, or keep it there and use rw1()."
            )
        x = np.column_stack([x, _orthonormal(rest[:, None])])


def _check_slope(problem: Problem, slope: Grouping, term: Term) -> None:
    top, width, values = term.groupings[0], problem.x.shape[1], np.asarray(slope.values)
    if top.has_effect and np.abs(_within(top, values)).max() <= 1e-12 * np.abs(values).max():
        raise ModelError(
            f"{slope.covariate!r} never varies within a {top.name!r}, so a group's slope cannot be "
            f"told from its intercept. Keep it among the fixed terms only. For a variance that "
            f"differs between kinds of group, write (0 + C(kind) || {top.name})."
        )
    groups = np.count_nonzero(np.bincount(slope.rows, values != 0))
    if groups <= width and groups <= constant_directions(problem, slope, np.eye(width)):
        raise ModelError(
            f"The fixed terms alone can give each {top.name!r} its own slope on "
            f"{slope.covariate!r}, which leaves nothing for their variance. Drop one or the other."
        )


def _check_covariance(term: Term) -> None:
    """Refuse correlated effects that match Gaussian rows one for one, as at two visits each."""
    if not any(each.kind == "cor" for each in term.parameters):
        return
    top, slopes = term.groupings[0], [each.values for each in term.groupings if each.covariate]
    width, points = len(slopes) + top.has_effect, np.column_stack(slopes)
    if np.bincount(top.rows).max() <= width and len(np.unique(points, axis=0)) <= width:
        raise ModelError(
            f"{term.label} gives each {top.name!r} as many effects as it has rows, so their "
            "variances cannot be told from the residual variance. Drop a slope."
        )


def _check_grouping(
    problem: Problem, grouping: Grouping, above: Grouping | None, is_independent: bool
) -> None:
    name, size, width = grouping.name, count_groups(grouping.rows), problem.x.shape[1]
    if size == 1:
        raise ModelError(
            f"There is only one area: {name!r} has the same code in every row, so its "
            "variance cannot be estimated. Drop that grouping, or use data from several areas."
        )
    if not grouping.has_effect:
        return
    if above and size == count_groups(above.rows):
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
    if is_independent and not _informative_groups(problem, grouping).any():
        raise ModelError(
            f"The outcome never varies within a {name!r}, so the variance of {name!r} cannot "
            f"be estimated. Drop that grouping. If all members share the outcome, as with "
            f"poverty status, fit a row per {name}, and estimate with Census(size=...)."
        )


def _informative_groups(problem: Problem, grouping: Grouping) -> np.ndarray:
    """Flags the groups whose likelihood falls as their effect goes to either infinity."""
    counts = np.not_equal(grouping.values, 0)
    if problem.counts is not None:
        held = [np.bincount(grouping.rows, own * counts, grouping.size) for own in problem.counts.T]
        return np.count_nonzero(held, axis=0) > 1
    total, trials = (
        np.bincount(grouping.rows, values * counts, grouping.size)
        for values in (problem.y, problem.trials)
    )
    return (problem.family.edge(total, trials) == 0) & (trials > 0)


def _within(grouping: Grouping, values: np.ndarray) -> np.ndarray:
    """`values`, less what effects of the groups can give: zero if they can give it all."""
    if grouping.covariate:
        z = np.asarray(grouping.values)
        largest = np.zeros(grouping.size, dtype=np.int64)
        order = np.argsort(np.abs(z))
        largest[grouping.rows[order]] = order
        pivot = largest[grouping.rows]
        return values - values[pivot] * (z / np.where(z[pivot] == 0, 1, z[pivot]))[:, None]
    return values - values[grouping.first_rows()[grouping.rows]]


def constant_directions(problem: Problem, grouping: Grouping, span: np.ndarray) -> int:
    """How many of the coefficient directions in `span` are constant within groups."""
    return _constant_columns(grouping, problem.x @ span)


def _constant_columns(grouping: Grouping, columns: np.ndarray) -> int:
    within = _within(grouping, columns)
    return int((np.linalg.eigvalsh(within.T @ within / len(within)) < 1e-12).sum())


def _check_dispersion(problem: Problem, grouping: Grouping) -> None:
    family = problem.family
    if family.plainer and family.parameters and count_groups(grouping.rows) == len(problem.y):
        raise ModelError(
            f"Each {grouping.name!r} has a single row, so its effect and the {family.name} "
            f"family's {family.parameters[0].name} describe the same variation. Keep the effect "
            f"and use family={family.plainer!r}, or drop that grouping."
        )


def _check_residual(problem: Problem, grouping: Grouping) -> None:
    """Refuse a continuous outcome that the covariates and the groups reproduce exactly."""
    if not _within(grouping, problem.y[:, None]).any():
        name = grouping.name
        raise ModelError(
            f"The outcome never varies within a {name!r}, so the variance of {name!r} cannot be "
            f"told from the residual variance. Drop that grouping and fit a row per {name} "
            "(with Census(size=...)), or use fay_herriot for a row per area."
        )
    y = LINKS[problem.family.link].predictor(problem.y) - problem.offset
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
