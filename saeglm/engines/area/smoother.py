"""The Fay-Herriot model with any terms, given its parameters: a linear smoother. Private.

Shapes use m for all the areas, with a direct estimate or not, and K for sets of data.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from saeglm.core.problem import Problem
from saeglm.engines.area.regression import known_variance
from saeglm.engines.sparse.latent import Conditional, LatentModel
from saeglm.kernels.latent import System

_FAINT = 1e-9


class Smoother:
    """A `problem` in which an area with no direct estimate has an infinite sampling variance."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, LatentModel(problem)
        self.variance = known_variance(problem)
        self.sampled = np.isfinite(self.variance)
        self.typical_variance = float(np.median(self.variance[self.sampled]))

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """(m, G): from the groups' own effects to what they add to the areas."""
        rows = np.arange(len(self.variance))
        parts = [
            sparse.csr_array(
                (np.full(len(rows), each.values), (rows, each.rows)), (len(rows), each.size)
            )
            for each in self.problem.groupings
        ]
        return sparse.hstack(parts, format="csr")

    def sites(self, variance: np.ndarray) -> System:
        """Those of the direct estimates, if they had these sampling variances."""
        return self.model.sites(self.problem.y, np.zeros(len(variance)), 1 / variance)

    def given(self, point: np.ndarray, with_coef: bool = False) -> Conditional:
        """The posterior at a point. `with_coef` takes the coefficients as known too."""
        return self.model.given(point, self._sites, self.model.origin if with_coef else None)

    def floored(self, share: float) -> np.ndarray:
        """(m,): the sampling variances, none below this share of the median.

        A fully enumerated area's is so small that differences of variances lose all their digits.
        """
        return np.maximum(self.variance, share * self.typical_variance)

    def loadings(self, found: Conditional) -> sparse.csr_array:
        """(m, size): from the latent vector to the areas."""
        x = self.problem.x
        effects = (self.incidence @ found.effect_matrix)[:, : -x.shape[1]]
        return sparse.hstack([effects, sparse.csr_array(x)], format="csr")

    def smooth(self, found: Conditional, weighted: np.ndarray) -> np.ndarray:
        """(m, K): the predictions from data with no offset, given over their variances."""
        loadings = self.loadings(found)
        return loadings @ found.solve(weighted.T @ loadings).T

    def effects(self, point: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(m, K): what new effects add to the areas, from (K, size) standard normal noise."""
        # Data that say next to nothing leave the prior, and make a trend's flat one proper.
        unit = self.typical_variance + np.sum(point[self.is_sd] ** 2)
        faint = np.full(len(self.variance), unit / _FAINT)
        found = self.model.given(point, self.sites(faint), self.model.origin)
        return self.loadings(found) @ found.deviations(noise).T

    @cached_property
    def is_sd(self) -> np.ndarray:
        """(k,): which parameters are standard deviations."""
        return np.array([each.kind == "sd" for each in self.problem.parameters])

    def off_boundary(self, point: np.ndarray) -> np.ndarray:
        """The point, moved from any end of a range by about a hundredth of a standard error."""
        counts = {each.name: len(np.unique(each.rows)) for each in self.problem.groupings}
        parameters = self.problem.parameters
        groups = np.array([counts.get(each.key, 1) for each in parameters])
        least = np.sqrt(0.01 * self.typical_variance * np.sqrt(groups) / self.sampled.sum())
        low, high = np.transpose([each.bounds for each in parameters])
        return point.clip(np.where(self.is_sd, least, low + 0.01), high - 0.01)

    @cached_property
    def _sites(self) -> System:
        return self.sites(self.variance)
