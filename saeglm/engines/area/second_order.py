"""The second-order MSE of the EBLUP, for any terms and for any sums of the areas. Private.

The estimator is ``g1 + g2 + g3``, less the bias that estimating the parameters leaves in g1. It is
that of Singh, Shukla and Kundu (2005) for `sar`, and of Datta and Lahiri (2000) for independent
effects. Every derivative is a difference of sparse solutions, in the variances and the parameters
that are no sd. An expectation over the data is a sum over probes: the columns of a root of their
covariance, or for a large model as many random sets of data as it can afford.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from saeglm.engines.area.smoother import Smoother
from saeglm.engines.records import PointRecord
from saeglm.engines.sparse.latent import Conditional

_STEP = 3e-3  # as a share of the way to the end of a parameter's range
_PROBE_VALUES, _LEAST_PROBES = 4_000_000, 64


class SecondOrder:
    """The errors of a fit by "reml" or "ml"."""

    def __init__(self, smoother: Smoother, record: PointRecord) -> None:
        self._smoother, self._is_restricted = smoother, record.method == "reml"
        self._point = smoother.model.working(record.theta)
        self._near = smoother.off_boundary(self._point)
        self._centre = np.where(smoother.is_sd, self._near**2, self._near)
        self._low, self._high = np.transpose([each.bounds for each in smoother.problem.parameters])
        self._room = np.minimum(self._centre - self._low, self._high - self._centre)
        self._variance = smoother.floored(1e-6)

    def mean_squared_error(self, sums: sparse.csr_array | None = None) -> np.ndarray:
        """That of each area, or of each row of `sums` times the areas."""
        smoother, sites = self._smoother, self._smoother.sites(self._variance)
        noise, errors = self._probes()
        weighted = smoother.effects(self._near, noise) / self._variance[:, None]
        weighted += errors / np.sqrt(self._variance)[:, None]

        def given(at: np.ndarray) -> Conditional:
            return smoother.model.given(self._point_at(at), sites, smoother.model.origin)

        g1 = self._variances(given(self._centre), sums)
        g3, bias = np.zeros((2, len(g1)))
        for axis in self._axes:
            step = _STEP / np.abs(axis / self._room).max()
            up, down = (given(self._centre + move * axis) for move in (step, -step))
            slope = (smoother.smooth(up, weighted) - smoother.smooth(down, weighted)) / (2 * step)
            g3 += np.square(slope if sums is None else sums @ slope).sum(axis=1)
            above, below = self._variances(up, sums), self._variances(down, sums)
            bias += (above + below - 2 * g1) / (2 * step**2)
            if not self._is_restricted:
                lost = np.log(up.coef_root.diagonal() / down.coef_root.diagonal()).sum()
                bias += lost * (above - below) / (2 * step) ** 2
        # Where the data say little of a parameter, the expansion can overshoot in either direction.
        bias = bias.clip(-(g1 + 2 * g3), g1 / 2)
        return self._variances(smoother.given(self._point), sums).clip(min=0) + g3 - bias

    @cached_property
    def _axes(self) -> np.ndarray:
        """(k, k): rows whose squares add up to the covariance of the parameters' estimates."""
        information = self._information()
        scale = np.sqrt(np.maximum(information.diagonal(), 1e-12 / self._room**2))
        values, vectors = np.linalg.eigh((information + information.T) / 2 / np.outer(scale, scale))
        root = vectors / np.sqrt(np.maximum(values, 1e-6)) / scale[:, None]
        cov = root @ root.T
        # A small sd leaves its rho all but unknown, yet no less known than its range makes it.
        widest = (self._high - self._low) ** 2 / 12
        for j, most in enumerate(widest):
            if cov[j, j] > most:
                cov -= np.outer(cov[j], cov[j]) * (cov[j, j] - most) / cov[j, j] ** 2
        return np.linalg.cholesky(cov).T

    def _information(self) -> np.ndarray:
        """(k, k): ``tr(P V_i P V_j) / 2``, that of the restricted likelihood.

        For effects u, it is the expected product of the slope of u in one parameter and, in the
        other, that of the smoother applied to u, over the sampling variances.
        """
        smoother, sites = self._smoother, self._smoother.sites(self._variance)
        noise, variance = self._probes()[0], self._variance[:, None]
        weighted = smoother.effects(self._near, noise) / variance
        drawn, smoothed = [], []
        for move in np.diag(_STEP * self._room):
            ends = [self._point_at(self._centre + each) for each in (move, -move)]
            up, down = (smoother.effects(end, noise) for end in ends)
            drawn.append(((up - down) / variance).ravel() / (2 * move.sum()))
            up, down = (smoother.smooth(smoother.model.given(e, sites), weighted) for e in ends)
            smoothed.append((up - down).ravel() / (2 * move.sum()))
        return np.array([[first @ second for second in smoothed] for first in drawn])

    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Noise for the effects (K, size) and the errors (m, K), whose squares sum to about I."""
        size = self._smoother.model.size
        width = size + len(self._variance)
        count = max(_PROBE_VALUES // width, _LEAST_PROBES)
        if count >= width:
            noise = np.eye(width)
        else:
            noise = np.random.default_rng(0).choice([-1.0, 1.0], (count, width)) / np.sqrt(count)
        return noise[:, :size], noise[:, size:].T

    def _point_at(self, at: np.ndarray) -> np.ndarray:
        return np.sqrt(at, out=at.copy(), where=self._smoother.is_sd)

    def _variances(self, found: Conditional, sums: sparse.csr_array | None) -> np.ndarray:
        if sums is None:
            return found.predictor_variances()
        loadings = sums @ self._smoother.loadings(found)
        step = max(_PROBE_VALUES // loadings.shape[1], 1)
        runs = (loadings[first : first + step].toarray() for first in range(0, sums.shape[0], step))
        return np.concatenate([(found.solve(run) * run).sum(axis=1) for run in runs])
