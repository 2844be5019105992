"""Draws of the effects from quantile functions that are interpolated between a few exact ones.

A group's conditional quantiles are smooth in the parameters and in its parent's effect. They are
found at some pilot draws, mostly extreme ones, and fitted by a polynomial. A group whose polynomial
misses the pilots by too much is not drawn here, and neither are its descendants.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeglm.engines.nested.likelihood import LOOSE, Likelihood, in_blocks, workspace
from saeglm.kernels.lanes import WIDTH
from saeglm.kernels.quantiles import NODES, ORDER, draw_quantiles, find_quantiles

# The largest error to be expected, in the group's conditional sds, and where it is measured.
_ALLOWED_ERROR = 0.04
_CHECKED = np.vander([-2.5, 0.0, 2.5], ORDER, increasing=True)
# A product of variables is a term if it can exceed this. They are the changes in the predictor,
# the relative changes in the sds, and the parent's effect, which is taken to range over this much.
_LEAST_TERM, _PARENT_RANGE, _MOST_DEGREE = 0.01, 0.33, 4
_PILOTS_A_TERM, _DRAWS_A_PILOT = 1.7, 7
# Below this many rows times draws, exact draws are quick enough, and spare some compiling.
_LITTLE_WORK = 4e6


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The regression that serves all the groups of one level, with F terms and P pilots.

    Attributes
    ----------
    pilots, parent
        The pilots' packed parameters, and (P,) where each puts the parent within its range.
    terms, powers
        See `draw_quantiles`.
    solve, errors : (P, F) and (P, P) float
        From values at the pilots to coefficients, and to the errors to expect at other draws.
    """

    pilots: np.ndarray
    parent: np.ndarray
    terms: np.ndarray
    powers: np.ndarray
    solve: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(
        cls, likelihood: Likelihood, coef: np.ndarray, sd: np.ndarray, level: int
    ) -> Interpolation | None:
        """None if the draws are too few or too far apart for it to save any time."""
        count, rng = len(coef), np.random.default_rng(0)
        if count * len(likelihood.problem.y) < _LITTLE_WORK:
            return None
        unit = likelihood.problem.residual_sd(sd).mean()
        relative = sd[:, level:] / np.maximum(sd[:, level:].mean(axis=0), 1e-300)
        change = np.column_stack([coef / (2 * unit), relative]).T
        change = change - change.mean(axis=1, keepdims=True)
        ranges = np.append(np.abs(change).max(axis=1), _PARENT_RANGE * (level > 0))
        # A Gaussian effect's exact draw costs about a third as much as any other's.
        cost = _DRAWS_A_PILOT * _PILOTS_A_TERM * (3 if likelihood.problem.family.is_normal else 1)
        products = _products(ranges, count / cost)
        if products is None:
            return None
        products.sort(key=lambda product: (-product.count(len(change)), -len(product)))
        powers = np.array([product.count(len(change)) for product in products])
        scaled = np.vstack([change / np.maximum(ranges[:-1, None], 1e-300), np.ones(count)])
        terms = np.array([scaled[list(product)].prod(axis=0) for product in products]).T

        # Resampling repeats draws, and a repeated pilot would vouch for its twin.
        distinct = np.unique(rng.random(len(change)) @ change, return_index=True)[1]
        size = -(-int(_PILOTS_A_TERM * len(powers) + 2) // WIDTH) * WIDTH
        pool = np.resize(rng.permutation(distinct), max(size, len(distinct)))
        parent = np.cos(np.pi * rng.random(len(pool)))
        design = terms[pool] * parent[:, None] ** powers
        inverse = np.linalg.pinv(design.T @ design, hermitian=True)
        leverage = (design @ inverse * design).sum(axis=1)
        leverage[: size // 4] = np.inf  # Some ordinary draws.
        chosen = np.argsort(-leverage, kind="stable")[:size]
        solve = np.linalg.pinv(design[chosen], 1e-9)
        residual = np.eye(size) - design[chosen] @ solve
        if residual.diagonal().min() < 1e-8:
            return None
        pilots = likelihood.pack(coef[pool[chosen]], sd[pool[chosen]])
        # Studentised residuals, widened as a prediction interval is at the remotest other draw.
        remotest = (np.delete(design, chosen, axis=0) @ solve) ** 2
        errors = residual * np.sqrt((1 + remotest.sum(axis=1).max(initial=0)) / residual.diagonal())
        return cls(pilots, parent[chosen], in_blocks(terms), powers, solve.T.copy(), errors)

    def draw(
        self,
        likelihood: Likelihood,
        groups: np.ndarray,
        rows: np.ndarray,
        parents: np.ndarray,
        seed: int,
        out: np.ndarray,
    ) -> np.ndarray:
        """Draw these groups, numbered in the kernels' order and rising, into their `rows` of `out`.

        `parents` are the rows that hold their parents' draws, or -1. Returns the rows drawn.
        """
        model, ranges = likelihood.model, np.tile([0.0, 1e-300], (len(groups), 1))
        if parents[0] >= 0:
            distinct, which = np.unique(parents, return_inverse=True)
            low, high = out[distinct].min(axis=1), out[distinct].max(axis=1)
            ranges += np.column_stack([high + low, high - low])[which] / 2
        tops, starts = np.unique(likelihood.top_of(groups), return_index=True)
        found = np.empty((len(groups), ORDER + 1, len(self.parent)))
        find_quantiles(
            model,
            tops,
            self.pilots,
            *workspace(model, tops, likelihood.nodes, likelihood.are_leaves(groups)),
            LOOSE,
            groups,
            np.append(starts, len(groups)),
            ranges[:, :1] + ranges[:, 1:] * self.parent,
            np.zeros((4, NODES, WIDTH)),
            found,
        )
        # Stacked products go group by group, so their rounding does not depend on the company.
        with np.errstate(invalid="ignore", over="ignore"):
            missed = np.abs(_CHECKED @ found[:, :ORDER] @ self.errors).max(axis=1)
            good = (missed + found[:, ORDER]).max(axis=1) <= _ALLOWED_ERROR * found[:, 1].mean(
                axis=1
            )
        kept = ranges[good], groups[good], rows[good], parents[good]
        draw_quantiles(found[good, :ORDER] @ self.solve, self.terms, self.powers, *kept, seed, out)
        return rows[good]


def _products(ranges: np.ndarray, most: float) -> list[tuple[int, ...]] | None:
    """The variables in each term, or None if there are more than `most` terms."""
    found: list[tuple[int, ...]] = [()]
    for product in found:  # Which grows meanwhile.
        first, least = max(product, default=0), _LEAST_TERM if product else 1e-9
        if len(product) < _MOST_DEGREE:
            large = ranges[list(product)].prod() * ranges[first:] > least
            found += [(*product, first + each) for each in np.flatnonzero(large).tolist()]
        if len(found) > most:
            return None
    return found
