"""The `Uncertainty` of a point fit on the sparse factor.

A refit costs about a hundred factorisations, and a bootstrap from a variance of zero learns
nothing. So the plausible parameters are drawn from their restricted likelihood instead, by
importance sampling. It is taken as flat in the bounded ones, and in each sd but for a wide taper.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from saeglm.core.problem import Problem
from saeglm.core.progress import progress_bar
from saeglm.engines.records import Details, Draws, PointRecord
from saeglm.engines.schedule import check_room
from saeglm.engines.sparse import laplace
from saeglm.engines.sparse.latent import Conditional, LatentModel
from saeglm.engines.sparse.likelihood import Expansion, Likelihood, Scales
from saeglm.engines.sparse.sampler import StoredDraws
from saeglm.errors import ConvergenceWarning, ModelError, warn
from saeglm.kernels.blas import single_threaded_blas
from saeglm.kernels.latent import System

_DRAWS_AT_ONCE = 100
# The proposal is a Student t. It is refitted until this share of a round's draws is effective.
_FREEDOM, _GOOD_SHARE, _MOST_ROUNDS = 6, 0.4, 8
_FEWEST_EFFECTIVE = 30

# Some of the draws: their numbers, their distribution, and their latent vectors.
_Part = tuple[np.ndarray, Conditional, np.ndarray]


class SparseUncertainty:
    """All of it rests on the normal approximation of the effects."""

    intervals = ("integrated", "naive")

    def __init__(self, problem: Problem, record: PointRecord) -> None:
        self.problem = problem = problem.joint
        self.record, self._likelihood = record, Likelihood(problem)
        self._model = model = self._likelihood.model
        self._likelihood.eta = problem.predictor(record.coef, record.effect)[
            ..., model.rows
        ].ravel()
        self._point, self.columns = model.working(record.theta), model.size

    def at_estimates(self, count: int) -> Draws:
        return laplace.draws(self.problem, self.record, 0, count)

    def skewed(self, count: int, seed: int) -> None:
        return None

    def averaged(self, count: int, seed: int) -> Draws:
        return self.naive(count, seed)

    def foreseen(self, seed: int) -> None:
        return None

    def steps(self, column: np.ndarray, step: float, seed: int) -> Draws:
        # Counted from the end, so that each coefficient has a column of its own.
        width, own = len(self.record.coef), np.arange(self.columns)[::-1].copy()
        own[:-width] = width + (own[:-width] - width) % (column.max() + 1 - width)
        size = step * np.random.default_rng(seed).choice([-1.0, 1.0], self.columns)
        noise = (size * (column[at, None] == own) for at in _batches(len(column)))
        return self._about_estimates(len(column), noise, np.float64)

    def naive(self, count: int, seed: int) -> Draws:
        rng = np.random.default_rng(seed)
        noise = (_paired(rng, len(at), self.columns) for at in _batches(count))
        return self._about_estimates(count, noise, np.float32)

    @single_threaded_blas
    def plausible(self, replicates: int, seed: int, progress: bool | None) -> _Integrated:
        scales, rng = Scales(self._likelihood), np.random.default_rng([seed, 1])
        # On a boundary most proposals would be lost, so the first are from inside it.
        centre = scales.coordinates(self._point).clip(scales.low + 2, scales.high - 2)
        coef = self.record.coef
        root, count = np.eye(len(centre)), 40 + 20 * len(centre)
        # With two or three groups, the likelihood alone leaves an sd free to be enormous.
        taper = np.hypot(scales.unit, 2 * self._point[scales.is_sd])

        def log_density(at: np.ndarray) -> float:
            if np.any((at <= scales.low) | (at >= scales.high)):
                return -np.inf
            point = scales.point(at)
            prior = scales.log_jacobian(at) - np.sum((point[scales.is_sd] / taper) ** 2) / 2
            return prior + self._restricted(point, here)

        def propose(count: int) -> tuple[np.ndarray, np.ndarray]:
            noise = _paired(rng, count, len(centre))
            noise /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
            proposal = -(_FREEDOM + len(centre)) / 2 * np.log(_FREEDOM + (noise**2).sum(axis=1))
            places = centre + noise @ root.T
            return places, np.array([log_density(at) for at in places]) - proposal

        with progress_bar(_MOST_ROUNDS, "Variances", progress) as bar:
            for _ in range(_MOST_ROUNDS):
                here = self._expand(scales.point(centre), coef)
                places, log_weight = propose(count)
                centre, root = _refitted(places, log_weight, root)
                found = self._model.given(scales.point(centre), here.tilted)
                coef = found.coef(found.mean)
                bar.update()
                if _effective(log_weight) > _GOOD_SHARE * count:
                    break
        here = self._expand(scales.point(centre), coef)
        places, log_weight = propose(replicates)
        while _effective(log_weight) < replicates / 2 and len(places) < 10 * replicates:
            parts = zip((places, log_weight), propose(replicates), strict=True)
            places, log_weight = map(np.concatenate, parts)
        effective = round(_effective(log_weight))
        if effective < _FEWEST_EFFECTIVE:
            warn(
                f"The intervals rest on only {effective} effective values of the variances, and "
                "may be too short. The default method gives exact ones.",
                ConvergenceWarning,
            )
        levels = (np.arange(replicates) + 0.5) / replicates
        chosen = places[softmax(log_weight).cumsum().searchsorted(levels)]
        *theta, middle = self._model.reported(np.array([*map(scales.point, [*chosen, centre])]))
        details = {"Values of the variances": effective}
        return _Integrated(self._likelihood, here, np.array(theta), middle, details)

    def _expand(self, point: np.ndarray, coef: np.ndarray) -> Expansion:
        here = self._likelihood.expand(point, coef, 1e-4)
        if here is None:
            raise ModelError(
                "The likelihood cannot be computed near the estimates, so there are no intervals. "
                "Use the default method."
            )
        return here

    def _restricted(self, point: np.ndarray, here: Expansion) -> float:
        """The log-likelihood, with the coefficients integrated out."""
        here = self._likelihood.moved(here, point)
        found = self._model.given(point, here.tilted)
        if not (here.tilt.size and np.isfinite(found.log_integral)):
            return found.log_integral
        best = self._model.given(point, here.sites, found.coef(found.mean))
        return here.height(best) - np.log(found.coef_root.diagonal()).sum()

    @cached_property
    def _sites(self) -> System:
        return self._expand(self._point, self.record.coef).sites

    @single_threaded_blas
    def _about_estimates(self, count: int, noises: Iterable[np.ndarray], dtype: type) -> Draws:
        model, record = self._model, self.record
        found, mode = (model.given(self._point, self._sites, b) for b in (None, record.coef))
        # The coefficients have the fit's own covariance, and the effects follow them.
        widening = np.linalg.cholesky(record.coef_cov).T @ found.coef_root
        start = found.effects(mode.mean)

        def parts() -> Iterator[_Part]:
            for at, noise in zip(_batches(count), noises, strict=True):
                noise[:, -len(widening) :] = noise[:, -len(widening) :] @ widening
                yield at, found, mode.mean + found.deviations(noise)

        draws = _gather(model, count, parts(), dtype)
        # A difference quotient must start from the record's own numbers, to the last digit.
        draws.effect[:] += record.effect - start
        draws.coef[:] += record.coef - found.coef(mode.mean)
        draws.theta[:] = record.theta
        return draws


@dataclass(frozen=True, eq=False)
class _Integrated:
    """See `Plausible`."""

    likelihood: Likelihood
    here: Expansion
    theta: np.ndarray
    centre: np.ndarray
    details: Details

    @single_threaded_blas
    def posterior(self, theta: np.ndarray, count: int, seed: int) -> Draws:
        model, rng = self.likelihood.model, np.random.default_rng(seed)
        values, number = np.unique(theta, axis=0, return_inverse=True)
        owner = number.ravel()[np.arange(count) // 2 % len(theta)]

        def parts() -> Iterator[_Part]:
            for index, point in enumerate(model.working(values)):
                sites = self.likelihood.moved(self.here, point).tilted
                found, at = model.given(point, sites), np.flatnonzero(owner == index)
                yield at, found, found.mean + found.deviations(_paired(rng, len(at), model.size))

        return _gather(model, count, parts(), np.float32)


def _gather(model: LatentModel, count: int, parts: Iterable[_Part], dtype: type) -> StoredDraws:
    problem = model.problem
    groups = sum(term.size for term in problem.terms)
    remedy = f"Each holds {groups:,} effects. Use the default method, with fewer draws=."
    check_room(count, groups * np.dtype(dtype).itemsize // 8, remedy)
    coef, theta = (np.empty((count, n)) for n in (len(model.origin), len(problem.parameters)))
    effect: np.ndarray = np.empty((count, groups), dtype)
    for at, found, latent in parts:
        coef[at], effect[at] = found.coef(latent), found.effects(latent)
        theta[at] = model.reported(found.point)
    return StoredDraws(problem, coef, theta, effect)


def _batches(count: int) -> list[np.ndarray]:
    return np.split(np.arange(count), range(_DRAWS_AT_ONCE, count, _DRAWS_AT_ONCE))


def _paired(rng: np.random.Generator, count: int, width: int) -> np.ndarray:
    half = rng.standard_normal(((count + 1) // 2, 1, width))
    return (half * [[1], [-1]]).reshape(-1, width)[:count]


def _effective(log_weight: np.ndarray) -> float:
    return 1 / np.sum(softmax(log_weight) ** 2) if np.isfinite(log_weight).any() else 0.0


def _refitted(
    places: np.ndarray, log_weight: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next proposal's centre and root, from weights flattened until enough of them count."""
    inside = np.isfinite(log_weight)
    places, log_weight, width = places[inside], log_weight[inside], len(root)
    while _effective(log_weight) < min(5 + 3 * width, len(places) / 2):
        log_weight = 0.7 * log_weight
    weight = softmax(log_weight)
    centre = weight @ places
    gap, kept = places - centre, width / (width + _effective(log_weight))
    return centre, np.linalg.cholesky((1 - kept) * (gap.T * weight) @ gap + kept * root @ root.T)
