"""The posterior of the coefficients and standard deviations, with the effects integrated out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.nested.elimination import expand
from saeglm.engines.nested.likelihood import LOOSE, Likelihood
from saeglm.engines.nested.newton import Peak, Surface, first_sd

_AT_MODE = np.arcsinh(1.0)
# Beyond this an sd is 1e13 times its mode. Such points are given no mass, and never evaluated.
_FARTHEST = 30.0
# With more coefficients, their exact Hessian costs more than adapting a proposal does.
_MOST_COEFFICIENTS, _FAR_COST = 30, 6

# It is told how many evaluations come next, and may stop them by raising an exception.
Meter = Callable[[Likelihood, int], None]


class IntegratedPosterior:
    """The posterior in coordinates (w, u) in which it is close to elliptical.

    Each sd is ``mode * sinh(u)``: like the sd itself near zero, where a weak likelihood is flat,
    and like its logarithm in the long right tail. The coefficients are a mean that is linear in the
    sds, plus w times scales that grow with them, as an intercept's does when the areas are few.

    Attributes
    ----------
    scales : int
        The number of sds.
    centre, covariance
        The normal approximation in these coordinates.
    tolerance : float
        The sd of error allowed in the log density. It moves a mean by half its Monte Carlo error.
    accurate : bool
        Whether the quadrature met its tolerance when last checked.
    """

    def __init__(
        self, problem: Problem, priors: Priors, draws: int, meter: Meter | None = None
    ) -> None:
        self.likelihood, self.priors, self.accurate = Likelihood(problem), priors, True
        self._meter = meter or (lambda likelihood, count: None)
        self.tolerance = 0.5 / np.sqrt(max(draws, 1000))
        self._surface = Surface(self.likelihood, np.exp, self._log_prior_of_logs, priors)
        self.scales = len(priors.variances)
        scales, self._room = np.log(first_sd(problem)), np.zeros(self.scales)
        peak = self._surface.from_sample(scales)
        self._chart(peak or self._climb(self._surface.start(scales)))

    def settle(self, noise: np.ndarray) -> None:
        """Add nodes until they suffice at these standard normal draws, following the mode."""
        # An error with a given sd over the posterior moves the mode by as many standard errors.
        while self.refine(self.centre + noise @ np.linalg.cholesky(self.covariance).T) > 0.25:
            self._chart(self._climb(self._peak))

    def refine(self, points: np.ndarray) -> float:
        """Make the quadrature accurate at these typical points. Returns the error it removed."""
        nodes, errors = self.likelihood.nodes, []

        def judge(change: np.ndarray) -> float:
            errors.append(change.std())
            return errors[-1] / self.tolerance

        coef, sd = self.parameters(points[self._inside(points)])
        self.accurate = self.likelihood.refine_on_sample(coef, sd, judge)
        return max(errors) if self.likelihood.nodes != nodes else 0.0

    def parameters(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and standard deviations at each point."""
        w, u = np.split(points, [len(self._coef)], axis=-1)
        coef = (
            self._coef + (np.sinh(u) - 1) @ self._slope.T + (w * self._scales(u)) @ self._factor.T
        )
        return coef, self._sd * np.sinh(u)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at each point, up to a constant."""
        result, inside = np.full(len(points), -np.inf), self._inside(points)
        if inside.any():
            coef, sd = self.parameters(points[inside])
            # With so large an sd, odds overflow and the modes are hard to find.
            far = sd.max(axis=1) > 20 * self.likelihood.problem.residual_sd(sd)
            self._meter(self.likelihood, len(sd) + _FAR_COST * int(far.sum()))
            u = points[inside, len(self._coef) :]
            jacobian = np.log(np.cosh(u)).sum(axis=1) + np.log(self._scales(u)).sum(axis=1)
            prior = self.priors.coef_log_density(coef) + self.priors.sd_log_density(sd)
            result[inside] = self.likelihood(coef, sd, LOOSE) + prior + jacobian
        return result

    def _inside(self, points: np.ndarray) -> np.ndarray:
        u = points[:, len(self._coef) :]
        return np.all((u > 0) & (u < _FARTHEST), axis=1)

    def _scales(self, u: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(1 + (np.sinh(u) ** 2 - 1) @ self._shares, 1e-4))

    def _log_prior_of_logs(self, coef: np.ndarray, sd: np.ndarray) -> np.ndarray:
        prior = self.priors.coef_log_density(coef) + self.priors.sd_log_density(sd)
        return prior + np.log(sd) @ (1 + self._room)

    def _climb(self, start: Peak) -> Peak:
        self._meter(self.likelihood, 0)
        peak = self._surface.climb(start, 0.5)
        self.likelihood.anchor(*self._surface.split(peak.point))
        return peak

    def _chart(self, peak: Peak) -> None:
        """Lay the coordinates around the mode in the log sds."""
        self._peak = peak
        self._coef, self._sd = self._surface.split(self._peak.point)
        cov, p = self._peak.covariance, len(self._coef)
        if cov is None:
            cov = self._surface.covariance(self._peak, _MOST_COEFFICIENTS)
        log_cov = cov[p:, p:]
        self._slope = np.linalg.solve(log_cov, cov[p:, :p]).T
        given_sd = cov[:p, :p] - self._slope @ cov[p:, :p]
        self._factor, self._shares = self._growth(given_sd, log_cov.diagonal())
        self.covariance = np.zeros_like(cov)
        half = np.linalg.solve(self._factor, given_sd)
        self.covariance[:p, :p] = np.linalg.solve(self._factor, half.T)
        # At the mode log(sd) moves sqrt(2) times as fast as u, and a flat stretch is short in u.
        shrink = np.minimum(1, log_cov.diagonal() ** -0.5) / np.sqrt(2)
        self.covariance[p:, p:] = log_cov * np.outer(shrink, shrink)
        # Larger sds leave the coefficients more room, which draws the mass away from the mode.
        room = self._shares.sum(axis=1) - self._room
        pull = self.covariance[p:, p:] @ room * np.sqrt(2)
        self.centre = np.append(np.zeros(p), _AT_MODE + np.clip(pull, 0, 0.5))
        # If that is many standard errors, and yet not far, climb to where the mass is.
        if not self._room.any() and room @ log_cov @ room > 1 and (log_cov @ room).max() < 0.5:
            self._room = room
            self._chart(self._climb(peak))

    def _growth(self, cov: np.ndarray, log_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Axes for the coefficients, and the share of each one's variance due to each sd."""
        problem, growth = self.likelihood.problem, np.zeros((len(self._sd), *cov.shape))
        uncertain = np.flatnonzero(log_variance * len(cov) > 0.04)
        if not uncertain.size:
            return np.linalg.cholesky(cov), growth[:, 0]

        def factor(change: np.ndarray) -> np.ndarray:
            coef, sd = self._coef + self._slope @ change, self._sd * (1 + change)
            model = expand(problem, coef, self.likelihood.conditional_modes(coef, sd)[0])
            model = model.scaled(float(problem.residual_sd(sd)) ** -2.0)
            return model.solve(sd[: problem.tree.depth] ** 2, self.priors).coef_factor

        here = factor(0 * self._sd)
        for level in uncertain:
            ratio = np.linalg.solve(here, factor((np.sqrt(2) - 1) * np.eye(self.scales)[level]))
            growth[level] = ratio @ ratio.T - np.eye(len(cov))
        axes = np.linalg.eigh(np.tensordot(log_variance, growth, 1))[1]
        shares = np.clip((axes.T @ growth @ axes).diagonal(axis1=1, axis2=2), 0, 1)
        return here @ axes, shares / np.maximum(shares.sum(axis=0), 1)
