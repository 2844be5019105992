"""A problem's coefficients and the blocks of all its terms, laid out as one latent vector."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from saeglm.core.problem import Problem
from saeglm.core.terms.blocks import Block, Monomial
from saeglm.kernels.ordering import constrained_normal


class Column(NamedTuple):
    """A `Loading` in the problem's numbering.

    The effect of each of `groups` gains its `node` times its `value` and the monomial `powers`.
    A row's predictor gains that of its group, in `rows`, times its `covariate`.
    `predictor` says which of a row's predictors that is.
    """

    powers: np.ndarray
    groups: slice
    node: np.ndarray
    value: np.ndarray
    rows: np.ndarray
    covariate: np.ndarray
    predictor: int

    @property
    def row_node(self) -> np.ndarray:
        return self.node[self.rows]

    @property
    def row_value(self) -> np.ndarray:
        return self.value[self.rows] * self.covariate


class Entries(NamedTuple):
    """Part of one triangle of a symmetric matrix: `amount` times the monomial `powers`."""

    powers: np.ndarray
    row: np.ndarray
    column: np.ndarray
    amount: np.ndarray


# Stages of elimination after the effects: see `Analysis`.
_COEF, _ASIDE = 1, 2


class Layout:
    """The nodes of the sparse matrix, and the prior's part of it, for some `rows` of a problem.

    A determinant that depends on the parameters gets nodes of its own, aside from the latent
    vector, so that one factorisation gives the whole marginal likelihood.

    A group's survey weight is a power outside the integral over its effect. With normal sites that
    is the same power on the group's prior, on its rows, and on its pivot, provided that a group is
    eliminated after its descendants and before all else.

    Attributes
    ----------
    size : int
        The length of the latent vector, with the multipliers of its constraints.
    stage, is_tie, pivot_power : (nodes,)
        See `Analysis` and `System`.
    constant : float
        What the log integral lacks.
    unit : (k, 3) float
        The monomial that is the residual sd, or else one.
    leaves : Column or None
        With `leaves_first`, the effects of `smallest_groups`, which are eliminated first.
    """

    def __init__(self, problem: Problem, rows: np.ndarray, leaves_first: bool = False) -> None:
        self._problem, self._rows = problem, rows
        self._nodes: list[np.ndarray] = []
        self._flat = [problem.x[rows] / np.sqrt(len(rows))] * problem.predictors
        self.columns: list[Column] = []
        self.prior: list[Entries] = []
        self.leaves: Column | None = None
        self.constant, self.one = 0.0, self.powers((), 0)
        self.coef = self._add_nodes(len(problem.basis), _COEF)
        self.constant += len(self.coef) * np.log(2 * np.pi) / 2

        leaf_term = smallest_groups(problem) if leaves_first else None
        for number, term in enumerate(problem.terms):
            blocks = term.blocks
            is_weighted = any(map(_is_weighted, blocks))
            for depth, block in enumerate(blocks):
                is_leaf = number == leaf_term and depth == len(blocks) - 1
                is_early = is_leaf or (is_weighted and block.weight is not None)
                self._add_block(number, block, -1 - depth if is_early else 0)
                if is_leaf:
                    self.leaves = self.columns[-1]

        self.unit = self.one.copy()
        if problem.family.is_normal and problem.family.parameters:
            self.unit[-1, 0] = 1
            node = self._add_nodes(1, _ASIDE, problem.total_weight[rows].sum())
            self.prior.append(Entries(2 * self.unit, node, node, np.ones(1)))
        stage, self.pivot_power, is_tie = np.concatenate(self._nodes, axis=1)
        self.stage, self.is_tie = stage.astype(int), is_tie > 0
        self.size = int((self.stage < _ASIDE).sum())

    def powers(self, monomial: Monomial, term: int) -> np.ndarray:
        """(k, 3): a term's monomial as powers of all the problem's parameters."""
        first = sum(len(each.parameters) for each in self._problem.terms[:term])
        powers = np.zeros((len(self._problem.parameters), 3))
        for parameter, *own in monomial:
            powers[first + parameter] += own
        return powers

    def _add_nodes(
        self, count: int, stage: int, power: np.ndarray | float = 1.0, is_tie: bool = False
    ) -> np.ndarray:
        first = sum(part.shape[1] for part in self._nodes)
        self._nodes.append(np.array([np.full(count, x, float) for x in (stage, power, is_tie)]))
        return first + np.arange(count)

    def _add_block(self, term: int, block: Block, stage: int) -> None:
        columns = self._columns(term, block)
        if block.precision is not None and not block.precision:
            values = np.sum([column.row_value for column in columns], axis=0)
            if not self._is_new(values, columns[0].predictor):
                return
            self.constant += np.log(2 * np.pi) / 2
        weight = np.ones(block.size) if block.weight is None else block.weight
        nodes = self._add_nodes(block.size, stage, weight)
        self.columns += [column._replace(node=nodes[column.node]) for column in columns]
        if block.precision is None:
            self.prior.append(Entries(self.one, nodes, nodes, weight))
            self.constant += float(weight @ np.log(weight)) / 2
            return
        copies = [nodes]
        if block.constraints is not None:
            sums = sparse.coo_array(block.constraints)
            ties = self._add_nodes(sums.shape[0], stage, is_tie=True)
            self.prior.append(Entries(self.one, ties[sums.row], nodes[sums.col], sums.data))
            self.constant += constrained_normal(block.precision[0][0], sums)[1] / 2
        elif block.precision:
            copies.append(self._add_nodes(block.size, _ASIDE, -1.0))
        for matrix, monomial in block.precision:
            lower, powers = sparse.tril(matrix, format="coo"), self.powers(monomial, term)
            self.prior += [
                Entries(powers, at[lower.row], at[lower.col], lower.data) for at in copies
            ]

    def _columns(self, term: int, block: Block) -> list[Column]:
        """With the block's own numbers for its nodes."""
        terms, rows, columns = self._problem.terms, self._rows, []
        for level, monomial, value in block.loadings:
            grouping = terms[term].groupings[level]
            first = sum(each.size for each in terms[:term]) + grouping.first
            column = Column(
                powers=self.powers(monomial, term),
                groups=slice(first, first + grouping.size),
                node=np.arange(grouping.size) % block.size,
                value=np.full(grouping.size, value),
                rows=grouping.rows[rows],
                covariate=np.broadcast_to(grouping.values, grouping.rows.shape)[rows],
                predictor=term * self._problem.predictors // len(terms),
            )
            columns.append(column)
        return columns

    def _is_new(self, values: np.ndarray, predictor: int) -> bool:
        """Whether a direction with a flat prior is not already among the covariates."""
        flat = self._flat[predictor]
        rest = values - flat @ np.linalg.lstsq(flat, values)[0]
        if is_new := bool(np.linalg.norm(rest) > 1e-7 * np.linalg.norm(values)):
            self._flat[predictor] = np.column_stack([flat, rest / np.linalg.norm(rest)])
        return is_new


def weighted_terms(problem: Problem) -> list[int]:
    """The terms whose groups have survey weights. A `Layout` can honour one."""
    return [n for n, term in enumerate(problem.terms) if any(map(_is_weighted, term.blocks))]


def smallest_groups(problem: Problem) -> int | None:
    """The term whose last grouping has the most independent intercepts; the weighted one if any."""
    sizes = {}
    for number in weighted_terms(problem) or range(len(problem.terms)):
        term = problem.terms[number]
        last = term.blocks[-1]
        if last.weight is not None and term.groupings[last.loadings[0].grouping].covariate is None:
            sizes[number] = last.size
    return max(sizes, key=sizes.__getitem__, default=None)


def _is_weighted(block: Block) -> bool:
    return block.weight is not None and bool(np.any(block.weight != 1))
