"""Maximum likelihood and REML for any sum of terms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations, product

import numpy as np

from saeglm.core.families.gaussian import KnownVariance
from saeglm.core.priors import Priors
from saeglm.core.problem import Problem
from saeglm.core.terms.student import student_of
from saeglm.engines.records import Draws, PointRecord, Record
from saeglm.engines.sparse import sampler
from saeglm.engines.sparse.likelihood import Expansion, Likelihood, Scales
from saeglm.errors import InputError, ModelError
from saeglm.kernels.blas import single_threaded_blas

# In the units of `Scales`: the step for a Hessian, and the slopes that are sought and accepted.
_WIDE_STEP, _LEVEL, _LEVEL_ENOUGH = 1e-2, 1e-6, 1e-2
# Differences of the log-likelihood that are none at all, and not worth a warning.
_SAME, _SMALL_GAIN = 1e-7, 2e-5
_MOST_ITERATIONS, _MOST_SEARCHES = 300, 6


def objection(problem: Problem) -> str | None:
    """See `Method.objection`."""
    for term in filter(student_of, problem.terms):
        exact = "method='hb'" if isinstance(problem.family, KnownVariance) else "the default method"
        return (
            f"does not fit {term.label}: with heavy tails an unusual group's effect can have two "
            f"modes, which no normal approximation follows. Use {exact}, which is exact."
        )
    return sampler.objection(problem)


def restricted_objection(problem: Problem) -> str | None:
    """See `Method.objection`."""
    if problem.family.is_normal or problem.has_tails:
        return objection(problem)
    return f"is for the Gaussian family, not the {problem.family.name}. Use method='ml'."


def fit(
    problem: Problem,
    priors: Priors | None,
    seed: int,
    progress: bool | None,
    *,
    nagq: int | str = "auto",
) -> PointRecord:
    """Maximise Laplace's approximation to the likelihood."""
    if isinstance(nagq, bool) or nagq not in ("auto", 1):
        raise InputError(
            f"nagq={nagq!r} is not possible for {' + '.join(t.label for t in problem.terms)}: "
            "quadrature needs one nested chain, and a binomial or Poisson outcome. Leave it out "
            "for Laplace's approximation, or use the default method, which is exact."
        )
    return _fit(problem.joint, "ml")


def fit_restricted(
    problem: Problem, priors: Priors | None, seed: int, progress: bool | None
) -> PointRecord:
    """Maximise the restricted likelihood of a normal outcome."""
    return _fit(problem, "reml")


def draws(problem: Problem, record: Record, seed: int, count: int = 1) -> Draws:
    """See `Method.draws`. All `count` of them stand at the estimates."""
    assert isinstance(record, PointRecord)
    parts = record.coef, record.theta, record.effect
    coef, theta, effect = (np.broadcast_to(part, (count, len(part))) for part in parts)
    return sampler.StoredDraws(problem.joint, coef.copy(), theta.copy(), effect)


@single_threaded_blas
def _fit(problem: Problem, method: str) -> PointRecord:
    surface = _Surface(Likelihood(problem), is_restricted=method == "reml")
    place, iterations = surface.start, 0
    for _ in range(_MOST_SEARCHES):
        before = surface.height(place)
        place, count = surface.climb(place)
        place, iterations = surface.to_boundary(place), iterations + count
        better = max(surface.escapes(place), key=surface.height, default=place)
        is_stuck = surface.height(better) > surface.height(place) + _SAME
        if is_stuck:
            place = better
        elif surface.height(place) < before + _SAME or surface.is_flat(place):
            break

    model, here = surface.likelihood.model, surface.expand(place)
    found, llf = here.found, surface.height(place)
    coef = found.coef(found.mean)
    if problem.family.is_normal:
        coef_cov = np.linalg.inv(found.coef_root @ found.coef_root.T)
    else:
        coef_cov = surface.coef_covariance(place)
    # An effect's sd is given the coefficients, as in lme4, but for the EBLUP of an area.
    if problem.family.parameters:
        found = model.given(found.point, here.sites, coef)
    if method == "reml":  # It depends on the coefficients' units, so it is put in the user's.
        llf += np.linalg.slogdet(problem.basis)[1]
    return PointRecord(
        method,
        coef,
        coef_cov,
        model.reported(found.point),
        found.effects(found.mean),
        np.sqrt(found.effect_variances().clip(min=0)),
        llf=float(llf),
        nodes=np.ones(len(problem.groupings), np.int64),
        failure=None if surface.is_level(place) and not is_stuck else "search",
        details={"Iterations": iterations},
    )


class _Surface:
    """The log-likelihood at a `place`: the parameters' coordinates, and then the coefficients'.

    A normal outcome's coefficients have a closed form, and so no coordinates.
    """

    def __init__(self, likelihood: Likelihood, is_restricted: bool) -> None:
        self.likelihood, self._is_restricted = likelihood, is_restricted
        problem = likelihood.problem
        self._scales = scales = Scales(likelihood)
        self._count, self._best = len(scales.start), -np.inf
        first = likelihood.expand(scales.point(scales.start), tolerance=1e-2)
        outcome = np.abs(problem.y.T - problem.offset).max()
        if first is None or (problem.family.parameters and scales.unit <= 1e-13 * outcome):
            raise ModelError(
                "The data do not determine the model's coefficients and variances. Drop any "
                "covariate that restates the outcome, or use the default method with proper priors."
            )
        likelihood.eta = first.eta
        self._coef = first.found.coef(first.found.mean)
        self._axes = np.linalg.inv(first.found.coef_root)[: 0 if problem.family.is_normal else None]
        self.start = np.append(scales.start, np.zeros(len(self._axes)))
        # A sine turns back by itself, and a search that was stopped at its crest would stay there.
        self._low, self._high = (
            np.append(np.where(scales.is_bounded, far, end), np.full(len(self._axes), far))
            for end, far in ((scales.low, -np.inf), (scales.high, np.inf))
        )

    def expand(self, place: np.ndarray) -> Expansion:
        """Raises `ModelError` if the likelihood cannot be computed there."""
        here = self.likelihood.expand(*self._split(place))
        if here is None:
            raise ModelError(
                "The likelihood has no maximum that can be computed. Drop a term, or use the "
                "default method with proper priors."
            )
        return here

    def height(self, place: np.ndarray, here: Expansion | None = None) -> float:
        """The log-likelihood. With `here`, it is right to the first order about that place."""
        if here is not None:
            point, coef = self._split(place)
            found = self.likelihood.model.given(
                point, self.likelihood.moved(here, point).sites, coef
            )
        elif (here := self.likelihood.expand(*self._split(place))) is not None:
            found = here.found
        else:
            return -np.inf
        if self._is_restricted or len(self._axes) or not np.isfinite(found.log_integral):
            return here.height(found)
        return found.log_integral + np.log(found.coef_root.diagonal() / np.sqrt(2 * np.pi)).sum()

    def slope(self, place: np.ndarray, here: Expansion) -> np.ndarray:
        """The gradient."""
        # The step weighs its own error against the rounding in a sum of squares.
        model = self.likelihood.model
        precision = model.problem.residual_sd(here.found.point) ** -2.0
        gap = here.eta - model.offset
        squares = gap * (model.times(here.information, gap) if here.tilt.size else precision * gap)
        step = np.cbrt(1e-15 * (squares.sum() + len(squares) + abs(here.found.log_integral)))
        own = _differences(lambda at: self.height(at, here), place, self._count, step)
        return np.append(own, self._coef_slope(here))

    def climb(self, start: np.ndarray) -> tuple[np.ndarray, int]:
        """A place where the slope is zero or leads out of bounds, and the iterations to it."""
        from scipy.optimize import minimize  # slow to import

        level = self.height(start)

        def depth(place: np.ndarray) -> tuple[float, np.ndarray]:
            if (here := self.likelihood.expand(*self._split(place))) is not None:
                height, slope = self.height(place, here), self.slope(place, here)
                if np.isfinite(slope).all():
                    if height > self._best:
                        self._best, self.likelihood.eta = height, here.eta
                    return level - height, -slope
            return 1.0, 0 * place  # Worse than the start, so the search turns back.

        bounds = np.column_stack([self._low, self._high])
        options = {"ftol": 0, "gtol": _LEVEL, "maxiter": _MOST_ITERATIONS, "maxcor": 30, "maxls": 8}
        found = minimize(depth, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return found.x, int(found.nit)

    def is_flat(self, place: np.ndarray) -> bool:
        """Whether the search ended as it should, with next to no slope within the bounds."""
        slope = self.slope(place, self.expand(place))
        return bool(np.abs(slope[place > self._low]).max(initial=0) < _LEVEL_ENOUGH / 10)

    def is_level(self, place: np.ndarray) -> bool:
        """Whether no small move would gain anything."""
        here = self.expand(place)
        slope, level = self.slope(place, here), self.height(place, here)
        for j in np.flatnonzero(~(np.abs(slope) < _LEVEL_ENOUGH)):
            if place[j] <= self._low[j] and slope[j] < 0:
                # The residual sd stops short of zero, so the rest of the way must count for little.
                if -slope[j] * place[j] > 0.5:
                    return False
                continue
            # In a narrow valley, a steep slope may lead nowhere.
            moves = place[j] + np.sign(slope[j]) * np.logspace(-5, -1, 9)
            if (
                not max(self.height(_with(place, j, at), here) for at in moves)
                < level + _SMALL_GAIN
            ):
                return False
        return True

    def to_boundary(self, place: np.ndarray) -> np.ndarray:
        """Put each parameter at zero, or else at the end of its range, if that loses nothing."""
        scales, place = self._scales, place.copy()
        own = place[: self._count]
        folded = np.arcsin(np.sin(own * scales.size)) / scales.size
        own[:] = np.where(scales.is_bounded, folded, own)
        ends = np.where(scales.is_bounded & (own > 0), scales.high, scales.low)
        here = self.expand(place)
        least = self.height(place, here) - _SAME
        # The second is the middle of its range, for a parameter that a zero sd has left idle.
        for j in np.flatnonzero(~scales.is_residual):
            for value in [ends[j], 0.0][: 1 + scales.is_bounded[j]]:
                trial = _with(place, j, value)
                if self.height(trial, here) > least - 1 and self.height(trial) > least:
                    place = trial
        return place

    def escapes(self, place: np.ndarray) -> Iterator[np.ndarray]:
        """Places just off a boundary, where a slope of zero does not prove a maximum.

        Whether an sd should leave zero depends on the other parameters of its term, which are idle
        there. Two correlated effects may gain together where neither does alone.
        """
        scales, own = self._scales, place[: self._count]
        of_terms, rest = self.likelihood.problem.split(np.arange(self._count))
        for members in *of_terms, rest:
            others = members[scales.is_bounded[members]]
            for j in members[(own <= scales.low)[members] | (own >= scales.high)[members]]:
                for step in 0.05, 0.5:
                    yield _with(place, j, own[j] + (step if own[j] <= scales.low[j] else -step))
            zeros = members[(scales.is_sd & (own == 0))[members]]
            moves = [_with(place, j, step) for j, step in product(zeros, (0.05, 0.5))]
            for (j, k), step in product(combinations(zeros, 2), (0.05, 0.1, 0.2, 0.4, 0.8)):
                moves.append(_with(_with(place, j, 0.2), k, step))
            for moved, i, share in product(moves, others, (-0.9, -0.6, -0.3, 0.3, 0.6, 0.9)):
                yield _with(moved, i, share * scales.high[i])

    def coef_covariance(self, place: np.ndarray) -> np.ndarray:
        """From the Hessian in the coefficients and in the parameters that are off a boundary."""
        count, scales = self._count, self._scales
        self.likelihood.eta = self.expand(place).eta
        across = _differences(
            lambda at: self._coef_slope(self.expand(at)), place, len(place), _WIDE_STEP
        )
        own = _differences(
            lambda at: self.slope(at, self.expand(at))[:count], place, count, _WIDE_STEP
        )
        free = (place[:count] > scales.low) & (place[:count] < scales.high)
        bends, axes = np.linalg.eigh(-(own + own.T)[np.ix_(free, free)] / 2)
        is_known = bends > 1e-4
        shared = (axes[:, is_known] / np.sqrt(bends[is_known])).T @ across[:count][free]
        given = -(across[count:] + across[count:].T) / 2
        bends, axes = np.linalg.eigh(given - shared.T @ shared)
        root = self._axes.T @ axes / np.sqrt(np.maximum(np.abs(bends), 1e-6))
        return root @ root.T

    def _coef_slope(self, here: Expansion) -> np.ndarray:
        return self._axes @ here.coef_slope() if len(self._axes) else np.empty(0)

    def _split(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        coef = self._coef + place[self._count :] @ self._axes if len(self._axes) else None
        return self._scales.point(place[: self._count]), coef


def _differences(
    function: Callable[[np.ndarray], np.ndarray | float], at: np.ndarray, count: int, step: float
) -> np.ndarray:
    """The derivatives along the first `count` axes."""
    moves = step * np.eye(count, len(at))
    with np.errstate(invalid="ignore"):
        return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * step)


def _with(place: np.ndarray, axis: int | np.integer, value: float) -> np.ndarray:
    place = place.copy()
    place[axis] = value
    return place
