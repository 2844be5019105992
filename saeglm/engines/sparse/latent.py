"""The latent Gaussian model: the coefficients and effects, given parameters and Gaussian sites.

A site is a quadratic that stands in for one row's log-likelihood. A `point` holds the parameters'
working values (see `core.terms.blocks`), each within its `Parameter.bounds`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.terms.structured import Structured
from saeglm.engines.sparse.layout import Column, Layout
from saeglm.errors import ModelError
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.latent import System, colour, integrate, whiten
from saeglm.kernels.ordering import Analysis


class LatentModel:
    """A problem, ordered and analysed once. Without `priors`, the coefficients' is flat.

    Latent vectors are in the factor's order, with the coefficients last. They hold the
    coefficients less `origin`, standardised effects, and the multipliers of the constraints.
    `rows` chooses some of the problem's rows, to which all arrays by row then refer. With J
    predictors in a row, those arrays have J runs of the rows, and an information has J * J.
    """

    def __init__(
        self,
        problem: Problem,
        priors: Priors | None = None,
        rows: np.ndarray | None = None,
        leaves_first: bool = False,
    ) -> None:
        rows = np.arange(len(problem.y)) if rows is None else rows
        self.problem, self.rows, self.x = problem, rows, problem.x[rows]
        self.layout = layout = Layout(problem, rows, leaves_first)
        self.size, width = layout.size, len(layout.coef)
        # Sums of squares about the regression lose no digits to a large mean.
        self.origin = np.zeros(width)
        if problem.family.is_normal:
            self.origin = np.linalg.lstsq(self.x, (problem.y - problem.offset)[rows])[0]
        self.offset = (problem.offset[rows] + self.by_row(self.origin)).ravel()

        columns, lower = layout.columns, np.tril_indices(width)
        self._pairs = [_Pair(a, b) for a, b in combinations_with_replacement(columns, 2)]
        self._sums = [_Sums(column) for column in columns]
        # The entries of P, in the order in which `sites` gives their amounts.
        entries = [(each.row, each.column) for each in layout.prior]
        entries += [(pair.row, pair.column) for pair in self._pairs]
        entries += [(s.nodes.repeat(width), np.tile(layout.coef, len(s.nodes))) for s in self._sums]
        entries += [(layout.coef[lower[0]], layout.coef[lower[1]])] * 2
        # The variance of an effect needs the entries between its nodes, even if it has no rows.
        wanted = entries + [(a.node, b.node) for a, b, _ in self.overlaps]
        try:
            ends = map(np.concatenate, zip(*wanted, strict=True))
            self.analysis = Analysis(next(ends), next(ends), layout.is_tie, layout.stage)
        except MemoryError as error:
            raise ModelError(
                f"The terms cross too many groups with one another. {error} Merge groups, or drop "
                "one of the crossed terms."
            ) from None
        self.pattern, self.rank = self.analysis.pattern, self.analysis.rank
        first = len(self.pattern.row) + WIDTH
        self.value_count = first + self.size + 1
        # And then those of b, and c.
        places = [self.analysis.places(*each) for each in entries]
        places += [first + self.rank[s.nodes] for s in self._sums]
        places += [first + self.rank[layout.coef]] * 2 + [np.array([self.value_count - 1])] * 2
        noise, own = -2 * layout.unit, [column.powers - 2 * layout.unit for column in columns]
        powers = [each.powers for each in layout.prior] + [p.powers + noise for p in self._pairs]
        powers += [*own, noise, layout.one, *own, noise, layout.one, noise, layout.one]
        self._system = System(
            powers=np.array(powers),
            run_start=np.cumsum([0, *map(len, places)]).astype(np.uint32),
            place=np.concatenate(places).astype(np.uint32),
            amount=np.empty(0),
            pivot_power=layout.pivot_power[np.argsort(self.rank)],
        )
        priors = priors or Priors((), np.zeros((width, width)), np.zeros(width))
        self._priors = replace(
            priors, coef_shift=priors.coef_shift - priors.coef_precision @ self.origin
        )
        self._constant = layout.constant + priors.coef_log_density(self.origin)

    @cached_property
    def overlaps(self) -> list[tuple[Column, Column, int]]:
        """The pairs of columns of one grouping, and how often each counts in a square."""
        pairs = combinations_with_replacement(self.layout.columns, 2)
        return [(a, b, 1 if a is b else 2) for a, b in pairs if a.groups == b.groups]

    def by_row(self, coef: np.ndarray) -> np.ndarray:
        """(..., J, n): what the coefficients add to the predictors."""
        return coef.reshape(*coef.shape[:-1], self.problem.predictors, self.x.shape[1]) @ self.x.T

    def by_coef(self, values: np.ndarray) -> np.ndarray:
        """(p,): the gradient of ``values @ by_row(coef).ravel()``."""
        return (values.reshape(-1, len(self.x)) @ self.x).ravel()

    def times(self, information: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each row's `information` times its `values`."""
        if len(information) == len(values):
            return information * values
        values = values.reshape(-1, len(self.x))
        return (information.reshape(-1, *values.shape) * values).sum(axis=1).ravel()

    def reported(self, point: np.ndarray) -> np.ndarray:
        """`theta` at each point."""
        return self._convert(point * [each.unit for each in self.problem.parameters], "reported")

    def working(self, theta: np.ndarray) -> np.ndarray:
        """The point of each `theta`."""
        return self._convert(theta, "working") / [each.unit for each in self.problem.parameters]

    def sites(
        self, eta: np.ndarray, score: np.ndarray, information: np.ndarray, constant: float = 0.0
    ) -> System:
        """The sites with this slope and curvature at the predictors `eta`, survey weights included.

        A residual variance among the parameters divides them, and brings its own determinant.
        `constant` is added to the log integral.
        """
        at, priors = eta - self.offset, self._priors
        shift, count = score + self.times(information, at), self.problem.predictors
        information, shifts = information.reshape(count, count, -1), shift.reshape(count, -1)
        weighted = [
            (own.T[..., None] * self.x[:, None]).reshape(len(self.x), -1) for own in information
        ]
        lower = np.tril_indices(len(self.origin))
        amounts = [each.amount for each in self.layout.prior]
        amounts += [pair.amount(information) for pair in self._pairs]
        amounts += [(sums.matrix @ weighted[sums.predictor]).ravel() for sums in self._sums]
        amounts += [
            np.vstack([self.x.T @ w for w in weighted])[lower],
            priors.coef_precision[lower],
        ]
        amounts += [sums.matrix @ shifts[sums.predictor] for sums in self._sums]
        amounts += [self.by_coef(shift), priors.coef_shift]
        amounts += [np.array([-at @ (score + shift) / 2, constant + self._constant])]
        return self._system._replace(amount=np.concatenate(amounts))

    def expand(self) -> System:
        """The sites of a normal outcome: the likelihood itself, with all its constants."""
        problem, rows = self.problem, self.rows
        family, y, weight = problem.family, problem.y[rows], problem.total_weight[rows]
        known = family.sampling_variance[rows] if isinstance(family, KnownVariance) else 1 + 0 * y
        return self.sites(y, 0 * y, weight / known, -weight @ np.log(2 * np.pi * known) / 2)

    def given(
        self, point: np.ndarray, sites: System, coef: np.ndarray | None = None
    ) -> Conditional:
        """The distribution of the latent vector; with `coef`, given the coefficients too."""
        return Conditional(self, np.ascontiguousarray(point, float), sites, coef)

    def _convert(self, values: np.ndarray, way: str) -> np.ndarray:
        of_terms, rest = self.problem.split(values)
        parts = [
            getattr(term.structure, way)(own) if isinstance(term, Structured) else own
            for term, own in zip(self.problem.terms, of_terms, strict=True)
        ]
        return np.concatenate([*parts, getattr(self.problem.family, way)(rest)], axis=-1)


class Conditional:
    """A normal distribution of the latent vector. Its methods take one vector, or rows of them.

    Attributes
    ----------
    log_integral : float
        The log of the integral, over what is not given, of the sites times the priors. It is minus
        infinity if the precision is singular, and nothing else may then be used.
    """

    def __init__(
        self, model: LatentModel, point: np.ndarray, sites: System, coef: np.ndarray | None
    ) -> None:
        self.model, self.point = model, point
        self._values, self._centre = np.empty(model.value_count), np.empty(model.size)
        work = np.empty(len(model.rank) + WIDTH)
        self.log_integral = integrate(model.pattern, sites, point, self._values, self._centre, work)
        # A weighted group's own effect varies as if it had no weight.
        self._spread = sites.pivot_power[: model.size].copy()
        self._coef = slice(model.size - len(model.origin), model.size)
        if coef is not None and np.isfinite(self.log_integral):
            root = self.coef_root
            fixed = (coef - model.origin) @ root
            gap = fixed - self._centre[self._coef]
            self.log_integral += np.log(root.diagonal() / np.sqrt(2 * np.pi)).sum() - gap @ gap / 2
            self._centre[self._coef], self._spread[self._coef] = fixed, 0

    @cached_property
    def mean(self) -> np.ndarray:
        """(size,)."""
        return self._colour(self._centre.copy(), False)

    @cached_property
    def coef_root(self) -> np.ndarray:
        """(p, p): the lower Cholesky factor of the coefficients' marginal precision."""
        start, width = self.model.pattern.start, len(self.model.origin)
        root = np.zeros((width, width))
        root.T[np.triu_indices(width)] = self._values[
            start[self._coef.start] : start[self._coef.stop]
        ]
        np.fill_diagonal(root, 1 / root.diagonal())
        return root

    def deviations(self, noise: np.ndarray) -> np.ndarray:
        """Draws less their mean, from standard normal `noise` of their shape."""
        return self._colour(np.ascontiguousarray(noise * np.sqrt(self._spread)), True)

    def solve(self, vectors: np.ndarray, as_drawn: bool = False) -> np.ndarray:
        """The inverse of the precision, within the constraints, times `vectors`.

        `as_drawn` takes the covariance of `deviations`, which differs if groups have weights.
        """
        pattern, vectors = self.model.pattern, np.array(vectors, float, order="C")
        whiten(pattern, self._values, vectors.reshape(-1, self.model.size))
        spread = self._spread if as_drawn else self._spread > 0
        return self._colour(vectors * pattern.sign[: self.model.size] * spread, False)

    def coef(self, latent: np.ndarray) -> np.ndarray:
        """(..., p): the coefficients."""
        return latent[..., self._coef] + self.model.origin

    def effects(self, latent: np.ndarray) -> np.ndarray:
        """(..., G): each group's own effect."""
        return (self.effect_matrix @ latent.T).T

    def predictor(self, latent: np.ndarray) -> np.ndarray:
        """(..., n): the linear predictor, with its offset."""
        model = self.model
        total = model.by_row(latent[..., self._coef])
        for column in model.layout.columns:
            total[..., column.predictor, :] += (
                self._scale(column) * column.row_value * latent[..., model.rank[column.row_node]]
            )
        return total.reshape(*latent.shape[:-1], -1) + model.offset

    @cached_property
    def effect_matrix(self) -> sparse.csr_array:
        """(G, size): from a latent vector to the effects."""
        model, columns = self.model, self.model.layout.columns
        values = np.concatenate([self._scale(each) * each.value for each in columns])
        groups = np.r_[*(each.groups for each in columns)]
        nodes = model.rank[np.concatenate([each.node for each in columns])]
        shape = sum(term.size for term in model.problem.terms), model.size
        return sparse.csr_array((values, (groups, nodes)), shape=shape)

    def pull(self, by_row: np.ndarray) -> np.ndarray:
        """(size,): the gradient of ``by_row @ predictor(latent)``."""
        model, total = self.model, np.zeros(self.model.size)
        total[self._coef], parts = model.by_coef(by_row), by_row.reshape(-1, len(model.x))
        for column in model.layout.columns:
            own = parts[column.predictor] * column.row_value
            total += self._scale(column) * np.bincount(model.rank[column.row_node], own, model.size)
        return total

    def effect_variances(self) -> np.ndarray:
        """(G,): the variance of each group's own effect."""
        total = np.zeros(self.effect_matrix.shape[0])
        for a, b, count in self.model.overlaps:
            scale = count * self._scale(a) * self._scale(b)
            total[a.groups] += scale * a.value * b.value * self._covariance(a.node, b.node)
        return total

    def predictor_variances(self) -> np.ndarray:
        """Like an information: the covariances of each row's predictors."""
        x, columns = self.model.x, self.model.layout.columns
        coefs = self.model.layout.coef.reshape(self.model.problem.predictors, -1)
        total = np.array(
            [[(x @ self._covariance(a[:, None], b) * x).sum(axis=1) for b in coefs] for a in coefs]
        )
        for column, (at, coef) in product(columns, enumerate(coefs)):
            with_coef = (self._covariance(column.node[:, None], coef)[column.rows] * x).sum(axis=1)
            total[column.predictor, at] += 2 * self._scale(column) * column.row_value * with_coef
        for a, b in combinations_with_replacement(columns, 2):
            scale = (1 if a is b else 2) * self._scale(a) * self._scale(b)
            own = a.row_value * b.row_value * self._covariance(a.row_node, b.row_node)
            total[a.predictor, b.predictor] += scale * own
        return (total + total.swapaxes(0, 1)).ravel() / 2

    def _covariance(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._inverse[self.model.analysis.places(rows, columns)]

    @cached_property
    def _inverse(self) -> np.ndarray:
        model = self.model
        return model.analysis.inverse(self._values, model.pattern.sign[: model.size] * self._spread)

    def _scale(self, column: Column) -> float:
        bases = np.column_stack([self.point, 1 - self.point, 1 + self.point])
        return float(np.prod(bases**column.powers))

    def _colour(self, vectors: np.ndarray, is_noise: bool) -> np.ndarray:
        colour(self.model.pattern, self._values, vectors.reshape(-1, self.model.size), is_noise)
        return vectors


class _Pair:
    """The entries of the precision at which the rows join the nodes of two columns."""

    def __init__(self, a: Column, b: Column) -> None:
        first, second, base = a.row_node, b.row_node, b.node.max() + 1
        keys, self._entry = np.unique(first * base + second, return_inverse=True)
        self.row, self.column = np.divmod(keys, base)
        self.powers, self._predictors = a.powers + b.powers, (a.predictor, b.predictor)
        # A product and its mirror image meet on the diagonal.
        self._value = a.row_value * b.row_value * (1 + (a is not b) * (first == second))

    def amount(self, information: np.ndarray) -> np.ndarray:
        return np.bincount(self._entry, information[self._predictors] * self._value)


class _Sums:
    """Adds up values by row, times a column's, for each of its `nodes` that has rows."""

    def __init__(self, column: Column) -> None:
        self.predictor = column.predictor
        self.nodes, entry = np.unique(column.row_node, return_inverse=True)
        self.matrix = sparse.csr_array((column.row_value, (entry, np.arange(len(entry)))))
