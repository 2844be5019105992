"""Laplace's approximation to the likelihood of any sum of terms, which is exact if it is normal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from saeglm.core.families.shaped import Shaped
from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.engines.sparse.latent import Conditional, LatentModel
from saeglm.engines.sparse.outcomes import Outcomes
from saeglm.engines.sparse.posterior import merge_rows
from saeglm.kernels.latent import System

_MOST_STEPS, _LONGEST_STEP, _DIFFERENCE = 100, 2.0, 1e-4
# The precision of an autoregression is singular at a rho of one.
_LARGEST_RHO = 0.9999
_LARGEST_ANGLE = 15.0


@dataclass(frozen=True, eq=False)
class Expansion:
    """The likelihood about the effects' mode `eta`.

    The determinant in Laplace's formula moves with the mode, at the slope `tilt` in each row. With
    that added, the sites have the value and the gradient of the approximation itself.
    """

    eta: np.ndarray
    score: np.ndarray
    information: np.ndarray
    tilt: np.ndarray
    sites: System
    found: Conditional

    @cached_property
    def tilted(self) -> System:
        """The sites whose mean is, to the first order, that of the skewed posterior."""
        if not self.tilt.size:
            return self.sites
        return self.found.model.sites(self.eta, self.score + self.tilt, self.information)

    def height(self, found: Conditional) -> float:
        """The log-likelihood near here, from what the sites give at other parameters."""
        if not (self.tilt.size and np.isfinite(found.log_integral)):
            return found.log_integral
        return found.log_integral + self.tilt @ (found.predictor(found.mean) - self.eta)

    def coef_slope(self) -> np.ndarray:
        """(p,): the gradient of the log-likelihood in the coefficients that were given."""
        found = self.found
        moved = found.predictor(found.solve(found.pull(self.tilt))) - found.model.offset
        gap = found.predictor(found.mean) - self.eta
        lost = found.model.times(self.information, moved + gap)
        return found.model.by_coef(self.score + self.tilt - lost)


class Likelihood:
    """A problem's likelihood. `eta` is where the search for the effects' mode begins."""

    def __init__(self, problem: Problem, priors: Priors | None = None) -> None:
        family, rows = problem.family, np.arange(len(problem.y))
        self.problem = merged = problem
        if not family.is_normal:
            merged, rows = merge_rows(problem)
        self.model = LatentModel(merged, priors, rows)
        self._outcomes = Outcomes(merged, rows)
        self._constant = problem.total_weight @ family.log_constant(problem.y, problem.trials)
        self.eta = family.start(merged.y[rows], merged.trials[rows], problem.offset[rows])
        self._exact = self.model.expand() if family.is_normal else None

    def expand(
        self, point: np.ndarray, coef: np.ndarray | None = None, tolerance: float = 1e-7
    ) -> Expansion | None:
        """At the mode of the effects, and of the coefficients if none are given; None if none."""
        model, eta = self.model, self.eta
        if self._exact is not None:
            found, none = model.given(point, self._exact, coef), np.empty(0)
            is_proper = np.isfinite(found.log_integral)
            return Expansion(eta, none, none, none, self._exact, found) if is_proper else None
        for _ in range(_MOST_STEPS):
            value, score, information = self.at(eta, point)
            # Far from the mode, a likelihood that is not log-concave can leave no factor.
            for curvature in information, np.abs(information):
                sites = model.sites(eta, score, curvature, value)
                if np.isfinite((found := model.given(point, sites, coef)).log_integral):
                    break
            else:
                break
            change = found.predictor(found.mean) - eta
            if np.abs(change).max() < tolerance:
                tilt = self._tilt(eta, point, found.predictor_variances())
                return Expansion(eta, score, information, tilt, sites, found)
            eta = eta + change.clip(-_LONGEST_STEP, _LONGEST_STEP)
        return None

    def at(self, eta: np.ndarray, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood given the effects, and each row's score and information."""
        value, score, information = self._outcomes.at(eta, point)
        return value + self._constant, score, information

    def _tilt(self, eta: np.ndarray, point: np.ndarray, variances: np.ndarray) -> np.ndarray:
        count, slopes = len(self.model.rows), []
        for step in _DIFFERENCE * np.eye(self.problem.predictors).repeat(count, axis=1):
            rise = self.at(eta + step, point)[2] - self.at(eta - step, point)[2]
            slopes.append((variances * rise).reshape(-1, count).sum(axis=0))
        return np.concatenate(slopes) / (-4 * _DIFFERENCE)

    def moved(self, here: Expansion, point: np.ndarray) -> Expansion:
        """`here`, with the sites that its predictors have at the family's part of `point`."""
        own = slice(len(point) - self._outcomes.shape.width, None)
        if np.array_equal(point[own], here.found.point[own]):
            return here
        value, score, information = self.at(here.eta, point)
        sites = self.model.sites(here.eta, score, information, value)
        return replace(here, score=score, information=information, sites=sites)


class Scales:
    """Coordinates for the parameters, in which a standard error is of the order of one.

    An sd is a multiple of a sinh, and the others are sines. So the ends of a range are ordinary
    points, which a search can reach.

    Attributes
    ----------
    unit : float
        What would be a large sd.
    size : (k,) float
        A coordinate times this is the argument of its function.
    low, high, start : (k,) float
    """

    def __init__(self, likelihood: Likelihood) -> None:
        problem, model = likelihood.problem, likelihood.model
        family, kinds = problem.family, np.array([each.kind for each in problem.parameters])
        of_family = np.arange(len(kinds)) >= len(kinds) - len(family.parameters)
        self.is_bounded = np.array([not each.is_like_sd for each in problem.parameters])
        self.is_residual = of_family & family.is_normal
        self.is_sd = ~self.is_bounded & ~self.is_residual
        first = np.where(self.is_residual, 0.8, 0.5)
        if isinstance(family, Shaped):
            first[of_family] = family.guess(problem.y[model.rows], problem.trials[model.rows])
        self._middle = 0.5 * (kinds == "spatial_share")
        self._half = np.where(kinds == "rho", _LARGEST_RHO, 1 - self._middle)

        self.unit, information = 1.0, problem.total_weight.sum()
        if family.is_normal:
            noise = problem.residual_sd(0.0 * self.is_sd)
            self.unit = np.sqrt(np.mean((problem.y - model.offset) ** 2) + np.min(noise) ** 2)
            if not family.parameters:
                information = problem.total_weight @ (self.unit / noise) ** 2
        else:
            information = np.abs(likelihood.at(likelihood.eta, first)[2]).sum()
        counts, groups = [], problem.x.shape[1]
        for term in problem.terms:
            sampled = {each.name: len(np.unique(each.rows)) for each in term.groupings}
            groups += sum(sampled.values())
            top = sampled[term.groupings[0].name]
            counts += [sampled.get(each.key, top) for each in term.parameters]
        count = np.array(counts + [len(problem.y)] * len(family.parameters))
        # The error of one group's own mean, where the likelihood turns from even to logarithmic.
        self._error = np.sqrt(count / information)
        self.size = np.where(self.is_bounded, np.minimum(2 / np.sqrt(count), 0.5), count**-0.5)
        # Only as many effects as rows can leave no residual. The factor needs a little.
        self._floor, least = (0.1, 0.01) if groups >= len(problem.y) else (1e-4, 1.0)
        cases = [self.is_sd, self.is_residual]
        self.low = np.select(cases, [0, np.arcsinh(least)], -np.pi / 2) / self.size
        self.high = np.where(self.is_bounded, np.pi / 2, _LARGEST_ANGLE) / self.size
        self.start = self.coordinates(np.where(self.is_bounded, self._middle, first * self.unit))

    def point(self, coordinates: np.ndarray) -> np.ndarray:
        """The working values. An sd has the sign of its coordinate."""
        angle = coordinates * self.size
        noise = np.prod(self._floor * np.cosh(angle[self.is_residual]))
        sd = self.unit * np.sinh(angle * ~self.is_bounded)
        sd *= np.where(self.is_sd, noise * self._error, self._floor)
        return np.where(self.is_bounded, self._middle + self._half * np.sin(angle), sd)

    def log_jacobian(self, coordinates: np.ndarray) -> float:
        """The log density, but for a constant, at which the working values are uniform."""
        angle = coordinates * self.size
        slopes = np.where(self.is_bounded, np.cos(angle), np.cosh(angle))
        return np.log(slopes) @ (1 + self.is_residual * self.is_sd.sum())

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        """The inverse of `point`."""
        noise = np.prod(np.hypot(self._floor, point[self.is_residual] / self.unit))
        sd = point / self.unit / np.where(self.is_sd, noise * self._error, self._floor)
        bounded = ((point - self._middle) / self._half).clip(-1, 1)
        return np.where(self.is_bounded, np.arcsin(bounded), np.arcsinh(sd)) / self.size
