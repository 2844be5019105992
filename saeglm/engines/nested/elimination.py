"""The one tree elimination: a second-order model of the likelihood, and its exact posterior.

`expand` passes over the rows once. The `WorkingModel` that it returns can then be solved for any
variances at a cost that depends on the number of groups alone. `kernels.elimination` has the
algebra. A survey weight multiplies a group's message to its parent, outside its own integral.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.terms.nested import Tree
from saeglm.kernels import elimination as kernels
from saeglm.kernels.threads import run_tasks

# Rows are expanded in blocks of about this many matrix entries, which stay in the cache.
_BLOCK_ENTRIES = 1 << 17


class Messages(NamedTuple):
    """What lies below each group of one level says about ``its total effect + centre @ step``.

    `step` is the change in the coefficients from the point of expansion.
    """

    information: np.ndarray
    score: np.ndarray
    centre: np.ndarray


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The log-likelihood to second order about `coef` and some effects, pooled by last group.

    Attributes
    ----------
    log_likelihood : float
        Its value at the point of expansion, without constants.
    within_information, within_score : (p, p) and (p,) float
        What the differences between rows of the same group say about the coefficients.
    """

    tree: Tree
    coef: np.ndarray
    log_likelihood: float
    leaves: Messages
    within_information: np.ndarray
    within_score: np.ndarray

    def scaled(self, factor: float) -> WorkingModel:
        """The log-likelihood times `factor`, which is one over a Gaussian residual variance."""
        information, score, centre = self.leaves
        return WorkingModel(
            self.tree,
            self.coef,
            self.log_likelihood * factor,
            Messages(information * factor, score * factor, centre),
            self.within_information * factor,
            self.within_score * factor,
        )

    def solve(self, variance: np.ndarray, priors: Priors | None = None) -> NormalApproximation:
        """The posterior of the coefficients and effects, given one variance a grouping.

        Raises `numpy.linalg.LinAlgError` if the coefficients are not determined.
        """
        tree, levels, retained = self.tree, [self.leaves], []
        precision, shift = self.within_information, self.within_score
        if priors is not None:
            precision = precision + priors.coef_precision
            shift = shift + priors.coef_shift - priors.coef_precision @ self.coef
        for level in reversed(range(tree.depth)):
            information, score, centre = levels[-1]
            retained.append(1 / (1 + variance[level] * information))
            factor = tree.weight[tree.level(level)] * retained[-1]
            sent = Messages(factor * information, factor * score, centre)
            if level:
                reach = tree.reach[tree.level(level - 1)]
                pooled, spread, pull = _pool(tree.bounds[level - 1], reach, sent)
                levels.append(pooled)
            else:
                spread, pull = np.sqrt(sent.information)[:, None] * centre, sent.score @ centre
            precision, shift = precision + spread.T @ spread, shift + pull
        root, failed = lapack.dpotrf(precision, lower=True)
        if failed or not np.isfinite(root.trace()):
            raise np.linalg.LinAlgError("The coefficients' information is not positive definite.")
        step = lapack.dpotrs(root, shift, lower=True)[0]
        return NormalApproximation(self, variance, levels[::-1], retained[::-1], root, step)


@dataclass(frozen=True, eq=False)
class NormalApproximation:
    """The joint normal posterior of a `WorkingModel`. Each summary is computed when asked for.

    Attributes
    ----------
    variance : (L,) float
    levels : list of Messages
        From the top down, before each group's own effect is integrated out.
    retained : list of arrays
        By level, the share of a group's information that survives that integration.
    root : (p, p) float
        The lower Cholesky factor of the coefficients' marginal precision.
    step : (p,) float
        The posterior mean of the coefficients less the point of expansion.
    """

    model: WorkingModel
    variance: np.ndarray
    levels: list[Messages]
    retained: list[np.ndarray]
    root: np.ndarray
    step: np.ndarray

    @cached_property
    def coef(self) -> np.ndarray:
        """(p,): the mean of the coefficients."""
        return self.model.coef + self.step

    @cached_property
    def coef_factor(self) -> np.ndarray:
        """(p, p): a matrix F such that ``F @ F.T`` is `coef_cov`."""
        return lapack.dtrtri(self.root, lower=True)[0].T

    @property
    def coef_cov(self) -> np.ndarray:
        """(p, p): the marginal covariance of the coefficients."""
        return self.coef_factor @ self.coef_factor.T

    @cached_property
    def effect(self) -> np.ndarray:
        """(G,): the mean of each group's own effect."""
        return self._group_variance * self.effect_score

    @property
    def effect_sd(self) -> np.ndarray:
        """(G,): the marginal standard deviation of each group's own effect."""
        shrinkage = self._group_variance * self._sent_information
        return np.sqrt(self.conditional_sd**2 + shrinkage**2 * self._context_variances[1])

    @property
    def effect_sd_given_coef(self) -> np.ndarray:
        """(G,): the same if the coefficients were known, which is what lme4 reports."""
        shrinkage = self._group_variance * self._sent_information
        return np.sqrt(self.conditional_sd**2 + shrinkage**2 * self._context_variances[0])

    @property
    def conditional_sd(self) -> np.ndarray:
        """(G,): the same given the coefficients and the effects of the group's ancestors."""
        return np.sqrt(self._group_variance * np.concatenate(self.retained))

    @property
    def log_det(self) -> float:
        """The log determinant of the effects' precision given the coefficients, over the prior's.

        Laplace's approximation to the log-likelihood has minus half of it.
        """
        return float(-self.model.tree.reach @ np.log(np.concatenate(self.retained)))

    @property
    def coef_log_det(self) -> float:
        """The log determinant of the coefficients' marginal precision."""
        return float(2 * np.log(self.root.diagonal()).sum())

    @cached_property
    def effect_score(self) -> np.ndarray:
        """(G,): each mean effect over its prior variance, which has a limit at variance zero."""
        tree, scores = self.model.tree, []
        above: np.ndarray | float = 0.0
        for level, (information, score, centre) in enumerate(self.levels):
            context = above + centre @ self.step
            scores.append(self.retained[level] * (score - information * context))
            if level + 1 < tree.depth:
                above = (above + self.variance[level] * scores[-1])[tree.parents[level + 1]]
        return np.concatenate(scores)

    @property
    def effect_information(self) -> np.ndarray:
        """(G,): q such that an effect with prior variance v has posterior variance v - q v**2."""
        sent = self._sent_information
        return sent - sent**2 * self._context_variances[1]

    @cached_property
    def _group_variance(self) -> np.ndarray:
        return self.variance.repeat(self.model.tree.sizes)

    @cached_property
    def _sent_information(self) -> np.ndarray:
        pairs = zip(self.levels, self.retained, strict=True)
        return np.concatenate([level.information * retained for level, retained in pairs])

    @cached_property
    def _context_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance of ``parent's total effect + centre @ coef``: given coef, and marginally."""
        tree, given, through_coef = self.model.tree, [], []
        noise, slope = np.zeros(len(self.retained[0])), np.zeros(1)
        for level, (_, _, centre) in enumerate(self.levels):
            loading = slope + centre @ self.coef_factor
            given.append(noise)
            through_coef.append(np.einsum("gj,gj->g", loading, loading))
            if level + 1 < tree.depth:
                retained, parents = self.retained[level], tree.parents[level + 1]
                noise = (retained * (retained * noise + self.variance[level]))[parents]
                slope = (slope - (1 - retained)[:, None] * loading)[parents]
        return np.concatenate(given), np.concatenate(given) + np.concatenate(through_coef)


def expand(problem: Problem, coef: np.ndarray, effect: np.ndarray) -> WorkingModel:
    """The working model about `coef` and each group's own `effect`; Gaussian at unit variance.

    Where the likelihood overflows, `log_likelihood` is not finite and the rest means nothing.
    """
    tree, bounds = problem.tree, problem.tree.bounds[-1]
    total, reach = leaf_totals(tree, effect), tree.reach[tree.level(tree.depth - 1)]

    def block(span: tuple[int, int]) -> tuple[float, Messages, np.ndarray, np.ndarray]:
        first, last = span
        rows = slice(bounds[first], bounds[last])
        x, effects = problem.x[rows], total[tree.leaf[rows] - tree.level_start[-2]]
        information, score = np.empty((2, len(x)))
        with np.errstate(all="ignore"):
            value = kernels.expand_rows(
                problem.family.kernel,
                problem.y[rows],
                problem.trials[rows],
                problem.weight[rows],
                problem.total_weight[rows],
                x @ coef + problem.offset[rows] + effects,
                information,
                score,
            )
            runs = bounds[first : last + 1] - bounds[first]
            pooled, spread, pull = _pool(runs, reach[first:last], Messages(information, score, x))
            # Effects are measured from zero, where their prior is centred.
            pooled.score[:] += pooled.information * total[first:last]
            return value, pooled, spread.T @ spread, pull

    if problem.x.size <= _BLOCK_ENTRIES:
        return WorkingModel(tree, coef, *block((0, len(total))))
    cuts = bounds.searchsorted(np.arange(0, bounds[-1], _BLOCK_ENTRIES // len(coef)))
    blocks = run_tasks(block, pairwise(np.unique([*cuts, len(total)])))
    values, pooled, squares, pulls = zip(*blocks, strict=True)
    leaves = Messages(*map(np.concatenate, zip(*pooled, strict=True)))
    with np.errstate(all="ignore"):
        return WorkingModel(tree, coef, sum(values), leaves, np.sum(squares, 0), np.sum(pulls, 0))


def leaf_totals(tree: Tree, effect: np.ndarray) -> np.ndarray:
    """The `Tree.totals` of the last level."""
    return tree.totals(effect)[tree.level_start[-2] :]


def _pool(
    bounds: np.ndarray, reach: np.ndarray, members: Messages
) -> tuple[Messages, np.ndarray, np.ndarray]:
    groups, width = len(reach), members.centre.shape[1]
    pooled = Messages(np.empty(groups), np.empty(groups), np.zeros((groups, width)))
    spread, pull = np.empty_like(members.centre), np.zeros(width)
    kernels.pool(bounds, reach, *members, *pooled, spread, pull)
    return pooled, spread, pull
