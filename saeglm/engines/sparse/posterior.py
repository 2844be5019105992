"""A problem and its priors in the form that the sampler's kernels take, and a first guess at it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from saeglm.core.families.shaped import Shaped
from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.terms.nested import Nested
from saeglm.core.terms.structured import Structured
from saeglm.engines.sparse.latent import LatentModel
from saeglm.engines.sparse.layout import smallest_groups
from saeglm.engines.sparse.outcomes import Outcomes, padded
from saeglm.errors import ModelError
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.leaves import Leaves
from saeglm.kernels.remainder import SHIFT, Factored, Room, Rows
from saeglm.kernels.sparse_chain import FARTHEST, Coordinates, approximate

_MOST_ROUNDS, _DIFFERENCE, _LONGEST_STEP = 40, 0.02, 0.7


class Posterior:
    """With `integrates`, the effects of the `smallest_groups` are integrated out by quadrature.

    Attributes
    ----------
    sites : System
        They begin at the joint mode. So does `centre`, in the `coordinates`, with its `covariance`.
    """

    def __init__(self, problem: Problem, priors: Priors, integrates: bool = False) -> None:
        rows = np.arange(len(problem.y))
        if not problem.family.is_normal:
            problem, rows = merge_rows(problem)
        self.model = LatentModel(problem, priors, rows, integrates)
        self._outcomes = Outcomes(problem, rows)
        self.rows, self.leaves = self._rows(), self._leaves()
        self.coordinates = self._coordinates(priors)
        self._find_mode()

    def set_sites(self, eta: np.ndarray, score: np.ndarray, information: np.ndarray) -> None:
        """See `LatentModel.sites`. One that would curve upwards is made straight."""
        model, count = self.model, len(self.model.rows)
        information = information.clip(min=0) if len(eta) == count else information
        self.sites = model.sites(eta, score, information)
        shift = score + model.times(information, eta - model.offset)
        self.rows.table[SHIFT:, :count] = np.append(shift, information).reshape(-1, count)

    def factored(self) -> Factored:
        """Room for one factor."""
        sizes = len(self.coordinates.anchor), self.model.value_count, self.model.size
        return Factored(*map(np.empty, sizes))

    def room(self) -> Room:
        """Room for one evaluation of the remainder."""
        longest, groups = self.rows.predictors, 0
        if self.leaves is not None:
            longest, groups = np.diff(self.leaves.start).max(), len(self.leaves.parent)
        for_leaves = np.empty((1 + longest, WIDTH)), np.empty(groups + 1)
        eta, pull = np.zeros((2, self.rows.predictors * self.rows.table.shape[1]))
        return Room(np.empty(self.model.size), eta, pull, self._outcomes.room(), *for_leaves)

    def work(self) -> np.ndarray:
        """Room for factorising."""
        return np.empty(len(self.model.rank) + WIDTH)

    def nanoseconds(self) -> tuple[float, float]:
        """Roughly what a factor and a gradient take. It only sets the length of a kernel call."""
        count, rows = np.diff(self.model.pattern.start).astype(float), self.rows
        each = 10 if self.leaves is None else 100
        each += 4 * len(rows.node) + len(self.model.origin)
        return count @ (15 + count / 4), 3 * count.sum() + each * rows.table.shape[1]

    def _rows(self) -> Rows:
        model, problem = self.model, self.model.problem
        rows = model.rows[: 0 if problem.family.is_normal else None]
        count, leaves = len(rows), model.layout.leaves
        width, y = problem.predictors, np.atleast_2d(problem.y[rows].T)
        by_row = [each[rows] for each in (problem.trials, problem.total_weight, problem.offset)]
        table = np.vstack([y[0], *by_row, np.zeros((width * (1 + width), count))])
        table, y, x = map(padded, (table, y, problem.x[rows].T))
        return Rows(
            shape=self._outcomes.shape,
            predictors=width,
            table=table,
            y=y,
            x=x,
            powers=np.array([each.powers for each in model.layout.columns]),
            node=np.array(
                [model.rank[each.row_node[:count]] for each in model.layout.columns], np.uint32
            ),
            value=np.array([each.row_value[:count] for each in model.layout.columns]),
            held=model.rank[[] if leaves is None else np.unique(leaves.row_node)].astype(np.uint32),
        )

    def _leaves(self) -> Leaves | None:
        model, terms = self.model, self.model.problem.terms
        if model.layout.leaves is None:
            return None
        number = smallest_groups(model.problem)
        assert number is not None
        term, before = terms[number], sum(each.size for each in terms[:number])
        assert isinstance(term, Nested | Structured)
        tree, rows = term.tree, term.tree.leaf[model.rows]
        node, loading = np.zeros((2, before + term.size), np.uint32)
        for at, column in enumerate(model.layout.columns):
            if before <= column.groups.start < before + term.size:
                node[column.groups], loading[column.groups] = model.rank[column.node], at
        # A structure's own groups have no weights, or have slopes and keep their sites' curvature.
        top = tree.sizes[0] if isinstance(term, Structured) else 0
        upper, first = (
            np.arange(top, tree.level_start[-2]),
            np.flatnonzero(np.diff(rows, prepend=-1)),
        )
        return Leaves(
            start=np.append(first, len(rows)).astype(np.uint32),
            group=rows[first],
            upper=upper[::-1].copy(),
            parent=tree.parent,
            weight=tree.reach,
            node=node[before:],
            loading=loading[before:],
        )

    def _coordinates(self, priors: Priors) -> Coordinates:
        model, problem = self.model, self.model.problem
        is_sd = np.array([each.kind == "sd" for each in problem.parameters])
        forms, powers, sd = np.zeros((len(is_sd), 4)), model.layout.one, 0.5
        forms[is_sd] = priors.forms
        for number, term in enumerate(problem.terms):
            if isinstance(term, Structured):
                powers = powers + model.layout.powers(term.structure.working_prior, number)
        if problem.family.is_normal:
            sd = np.sqrt(np.mean((problem.y - model.offset) ** 2) / is_sd.sum())
            sd = max(sd, 1e-3 * np.min(problem.residual_sd(0.0 * is_sd))) or 1.0
        lowest = np.array([each.bounds[0] for each in problem.parameters])
        anchor, family = sd * is_sd, problem.family
        if isinstance(family, Shaped) and (width := len(family.parameters)):
            anchor[-width:] = family.guess(problem.y[model.rows], problem.trials[model.rows])
            forms[-width:] = replace(priors, variances=family.priors).forms
        return Coordinates(anchor, lowest, forms, powers[None])

    def _find_mode(self) -> None:
        """Newton steps for the parameters, and between them for the predictors."""
        model, problem, out, work = self.model, self.model.problem, self.factored(), self.work()
        family, anchor, outcomes = problem.family, self.coordinates.anchor, self._outcomes
        spread = None

        def value(s: np.ndarray) -> float:
            result = approximate(model.pattern, self.sites, self.coordinates, s, out, work)
            if spread is None or not np.isfinite(result):
                return result
            # The family's parameters see the likelihood averaged over the predictors, as in EM.
            height, _, information = outcomes.at(eta, out.point)
            return result + height - spread @ information / 2

        s, eta = 0 * anchor, family.start(problem.y, problem.trials, problem.offset)
        eta = eta.reshape(problem.predictors, -1)[:, model.rows].ravel()
        if family.is_normal:
            self.sites = model.expand()
        else:
            self.set_sites(eta, *outcomes.at(eta, anchor)[1:])
        for _ in range(_MOST_ROUNDS):
            if not np.isfinite(value(s)):
                raise ModelError(
                    "The data do not determine the model's coefficients and variances. Give proper "
                    "priors, such as prior=HalfStudentT() and coef_prior=Normal(), or drop a term."
                )
            # Each sd's coordinate is zero at its latest value.
            anchor[anchor > 0], s[anchor > 0], change = out.point[anchor > 0], 0, 0 * eta
            for _ in range(0 if family.is_normal else 2):
                found = model.given(out.point, self.sites)
                change = np.nan_to_num(found.predictor(found.mean) - eta).clip(-2, 2)
                eta = eta + change
                self.set_sites(eta, *outcomes.at(eta, out.point)[1:])
            if outcomes.varies:
                spread = model.given(out.point, self.sites).predictor_variances()
            here, slope, self.covariance = _differences(value, s)
            step = self.covariance @ slope
            if step @ slope < 0.5 and np.abs(change).max() < 0.1:
                break
            step /= max(1, np.abs(step).max() / _LONGEST_STEP)
            for _ in range(8):
                if value(s + step) > here and np.abs(s + step).max() < FARTHEST - 1:
                    s += step
                    break
                step /= 2
        self.centre = s


def _differences(
    value: Callable[[np.ndarray], float], s: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, its gradient, and a covariance from its Hessian that is at most the identity."""
    steps, here = _DIFFERENCE * np.eye(len(s)), value(s)
    up, down = (np.array([value(s + sign * step) for step in steps]) - here for sign in (1, -1))
    if not np.isfinite([here, *up, *down]).all():
        return here, 0 * s, steps**2
    bend = np.diag(up + down)
    for i, j in zip(*np.tril_indices(len(s), -1), strict=True):
        bend[i, j] = value(s + steps[i] + steps[j]) - here - up[i] - up[j]
    curvature, axes = np.linalg.eigh(np.nan_to_num(bend, neginf=0) / _DIFFERENCE**2)
    return here, (up - down) / (2 * _DIFFERENCE), axes / np.maximum(np.abs(curvature), 1) @ axes.T


def merge_rows(problem: Problem) -> tuple[Problem, np.ndarray]:
    """One row for each set that shares a predictor, in the order of the `smallest_groups`.

    A log-likelihood is linear in the outcome and the trials, so that row takes the set's means.
    A `Shaped` family's is not, so its sets share those too.
    """
    leaf = problem.terms[smallest_groups(problem) or 0].blocks[-1].loadings[0].grouping
    is_shaped = isinstance(problem.family, Shaped)
    keys = [*problem.x.T, problem.offset, *(problem.y, problem.trials) * is_shaped]
    for grouping in problem.groupings:
        keys += [grouping.rows, *([grouping.values] if grouping.covariate else [])]
    keys.append(problem.terms[smallest_groups(problem) or 0].groupings[leaf].rows)
    order, by_row = np.lexsort(keys), (problem.y, problem.trials, problem.weight)
    starts = np.flatnonzero(np.any([np.diff(key[order], prepend=np.nan) != 0 for key in keys], 0))
    rows, (y, trials, weight) = order[starts], map(np.ones_like, by_row)
    weight[rows] = np.add.reduceat(problem.weight[order], starts)
    if is_shaped:
        return replace(problem, weight=weight), rows
    for mean, own in (y, problem.y), (trials, problem.trials):
        sums = np.add.reduceat((problem.weight * own.T).T[order], starts)
        mean[rows] = (sums.T / np.where(weight[rows] > 0, weight[rows], 1)).T
    return replace(problem, y=y, trials=trials, weight=weight), rows
