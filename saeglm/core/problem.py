"""The arrays that `formula` builds and the engines consume.

Shapes use n for rows, p for coefficients, k for the other parameters, L for groupings and G for
the groups of all of them. Every array is C-contiguous float64 or int64.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from saeglm.core.families import Family
from saeglm.core.families.binomial import Binomial
from saeglm.core.families.gaussian import Gaussian, GroupVariance
from saeglm.core.families.ordinal import Ordinal
from saeglm.core.priors import Parameter
from saeglm.core.terms.base import Grouping, Term
from saeglm.core.terms.nested import Nested, Tree
from saeglm.core.terms.student import student_of


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked model: ``link(mean) = x @ coef + offset + the effects of the terms``.

    Attributes
    ----------
    y : (n,) float
        Successes, counts, or the response as the formula writes it.
    trials : (n,) float
        Binomial trials; ones in the other families.
    offset : (n,) float
        The sum of all offsets and the log of the exposure.
    weight : (n,) float
        Each row's survey weight, conditional on its group; ones without weights.
    x : (n, p) float
        The user's design matrix times `basis`, so that ``x.T @ x / n`` is the identity.
    basis : (p, p) float
        Upper triangular. The user's coefficients are ``basis @ coef``.
    terms : tuple of Term
        The top groups of the first are the areas. A vector `effect` has their groups in turn.
    counts : (n, categories) float or None
        Those of a categorical outcome. `y` is then the sum of the trials' positions among them.
    """

    family: Family
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    weight: np.ndarray
    x: np.ndarray
    basis: np.ndarray
    terms: tuple[Term, ...]
    counts: np.ndarray | None = None

    @property
    def predictors(self) -> int:
        """The number of linear predictors in a row."""
        return len(self.family.prefixes)

    @cached_property
    def joint(self) -> Problem:
        """The problem whose parameters and effects a record holds: those of all the predictors."""
        if isinstance(self.family, Ordinal) and self.counts is not None and self.trials.max() > 1:
            # Its kernels take one category a row, so each count becomes a row with that weight.
            rows, y = self.counts.nonzero()
            own = y.astype(float), np.ones(len(y)), self.offset[rows]
            terms = tuple(term.take(rows) for term in self.terms)
            weight = self.weight[rows] * self.counts[rows, y]
            return Problem(self.family, *own, weight, self.x[rows], self.basis, terms)
        if isinstance(self, Joint) or self.family.prefixes == ("",):
            return self
        assert self.counts is not None
        count, y = self.predictors, self.counts[:, 1:]
        basis, terms = np.kron(np.eye(count), self.basis), self.terms * count
        return Joint(self.family, y, self.trials, self.offset, self.weight, self.x, basis, terms)

    @property
    def groupings(self) -> list[Grouping]:
        """The groupings of all the terms."""
        return [grouping for term in self.terms for grouping in term.groupings]

    @property
    def last_groupings(self) -> list[tuple[int, Grouping]]:
        """By term's number, its chain's last grouping and its slopes, which carry all effects."""
        found = []
        for number, term in enumerate(self.terms):
            depth = sum(not grouping.covariate for grouping in term.groupings)
            found += [(number, grouping) for grouping in term.groupings[depth - 1 :]]
        return found

    @property
    def parameters(self) -> list[Parameter]:
        """What a vector `theta` holds: the parameters of each term, and then the family's."""
        return [*(each for term in self.terms for each in term.parameters), *self.family.parameters]

    def split(self, theta: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The last axis of `theta`, as the part of each term and that of the family."""
        *of_terms, rest = np.split(theta, np.cumsum([len(t.parameters) for t in self.terms]), -1)
        return of_terms, rest

    def by_term(self, effect: np.ndarray) -> list[np.ndarray]:
        """A value for every group, as the part of each term."""
        return np.split(effect, np.cumsum([term.size for term in self.terms[:-1]], dtype=int))

    def predictor(self, coef: np.ndarray, effect: np.ndarray) -> np.ndarray:
        """(n,): the linear predictor, given each group's own effect."""
        parts = zip(self.terms, self.by_term(effect), strict=True)
        return self.x @ coef + self.offset + sum(term.at_rows(own) for term, own in parts)

    def residual_sd(self, theta: np.ndarray) -> np.ndarray:
        """The unit of the linear predictor at each `theta`: the residual sd, or else one."""
        return self.family.unit(self.split(theta)[1])

    def unweighted(self) -> Self:
        """The same problem without its survey weights."""
        terms = tuple(term.reweighted(np.ones(term.size)) for term in self.terms)
        return replace(self, weight=np.ones_like(self.weight), terms=terms)

    def binaries(self) -> dict[str, Problem]:
        """For a multinomial: each category against all the others, as a binomial outcome."""
        assert self.counts is not None
        pairs = zip(self.family.categories, self.counts.T, strict=True)
        return {k: replace(self, family=Binomial("logit"), y=y, counts=None) for k, y in pairs}

    def unscaled(self) -> Self:
        """The same problem with one residual variance."""
        return self if self.scale_groups is None else replace(self, family=Gaussian("identity"))

    @property
    def scale_groups(self) -> Grouping | None:
        """The grouping whose groups have residual variances of their own, if there is one."""
        family = self.family
        return self.groupings[family.grouping] if isinstance(family, GroupVariance) else None

    @property
    def is_nested(self) -> bool:
        """Whether the model is one nested term, and so has a `tree`."""
        return len(self.terms) == 1 and isinstance(self.terms[0], Nested)

    @property
    def has_tails(self) -> bool:
        """Whether any effects are Student's t."""
        return any(map(student_of, self.terms))

    def normal(self) -> Self:
        """The same problem with normal effects in place of Student's t."""
        terms = (Nested(vars(term)["tree"]) if student_of(term) else term for term in self.terms)
        return replace(self, terms=tuple(terms))

    @cached_property
    def tree(self) -> Tree:
        """For the nested engines alone."""
        (term,) = self.terms
        assert isinstance(term, Nested)
        return term.tree

    @cached_property
    def is_weighted(self) -> bool:
        """Whether any survey weight differs from one."""
        of_groups = (block.weight for term in self.terms for block in term.blocks)
        return any(each is not None and np.any(each != 1) for each in (self.weight, *of_groups))

    @cached_property
    def total_weight(self) -> np.ndarray:
        """(n,): the product of a row's weight and those of its groups."""
        return self.weight * np.prod([term.row_weight for term in self.terms], axis=0)


class Joint(Problem):
    """A problem with J predictors, each with its own run of the coefficients and of the terms.

    `y` is (n, J). `x` is that of one predictor, and `basis` is that of all.
    """

    @cached_property
    def _one(self) -> Problem:
        rows = self.y, self.trials, self.offset, self.weight, self.x
        return Problem(
            self.family, *rows, self.basis, self.terms[: len(self.terms) // self.predictors]
        )

    @property
    def groupings(self) -> list[Grouping]:
        pairs = product(self.family.prefixes, self._one.groupings)
        return [replace(each, name=prefix + each.name) for prefix, each in pairs]

    @cached_property
    def parameters(self) -> list[Parameter]:
        pairs = product(self.family.prefixes, self._one.parameters)
        return [replace(each, key=prefix + each.key) for prefix, each in pairs]

    @cached_property
    def total_weight(self) -> np.ndarray:
        return self._one.total_weight

    def predictor(self, coef: np.ndarray, effect: np.ndarray) -> np.ndarray:
        """(J, n)."""
        parts = (np.split(each, self.predictors) for each in (coef, effect))
        return np.array(list(map(self._one.predictor, *parts)))
