"""Estimates a transform's parameter, and moves a fit's draws along with its uncertainty.

No engine knows of the parameter. The likelihood, with its Jacobian, is maximised over everything
else at a few of its values. Polynomials through those fits give the parameter's distribution, and
say how the coefficients, sds and effects change with it. The user's method runs at the best value,
and each of its draws is then moved to a drawn one.

The transforms are compared on one scale, on which all have the value and the slope of the best at
the median outcome. On their own scales, a coefficient would mostly measure the power (Box and Cox,
1964).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from saeglm.core.path import FINE, Path, between, nodes, series
from saeglm.core.problem import Problem
from saeglm.core.transforms import Transform
from saeglm.core.tunable import Tunable
from saeglm.core.way_back import Tuned
from saeglm.engines.records import RELATIVE_SD, Draws
from saeglm.engines.registry import choose_method, derived_seed
from saeglm.engines.sparse.sampler import StoredDraws

# Nodes are added until the polynomial's last terms, in the log-likelihood, are this small.
_COUNTS, _TOLERANCE = (9, 17, 33), 5e-4
# A log-likelihood this far below its peak is four standard errors away, and has no mass left.
_DROP, _MOST_ROUNDS = 8.0, 20


@dataclass(frozen=True, eq=False)
class Moved:
    """`Draws` whose effects are those of `draws` times `ratio`, plus (D, K) `weights` of `fits`."""

    coef: np.ndarray
    theta: np.ndarray
    draws: Draws
    ratio: np.ndarray
    fits: Draws
    weights: np.ndarray

    def effects(self, term: int, groups: np.ndarray) -> np.ndarray:
        own = self.draws.effects(term, groups)
        if term == RELATIVE_SD:
            return own
        return own * self.ratio + self.fits.effects(term, groups) @ self.weights.T


def move(path: Path, problem: Problem, draws: Draws) -> tuple[Moved, Tuned]:
    """The `draws` of a fit at the best value, each at a value of its own, and their maps."""
    value, weights, centre = path.draw(len(draws.coef))
    best, own, anchor = (
        path.tunable.at(path.estimate),
        path.tunable.at(value),
        np.array(path.anchor),
    )
    origin, unit = best.forward(anchor), best.slope(anchor)

    sds = np.flatnonzero([each.kind == "sd" for each in problem.parameters])
    traced = np.flatnonzero([each.kind == "sd" for each in problem.normal().parameters])
    variances, theta = (unit * path.theta[:, traced]) ** 2, draws.theta.copy()
    there, here = (weights @ variances).clip(min=0), (centre @ variances).clip(min=0)
    # A variance that is estimated as zero has draws that are not, and they should stay so.
    floor = np.abs(np.median(theta[:, sds], axis=0) ** 2 - here) + here[-1] / len(problem.y)
    floor[-1] = 0
    theta[:, sds] *= np.sqrt((there + floor) / (here + floor))

    ratio = np.sqrt(there[:, -1] / here[-1])  # That of the residual sd, which scales all errors.
    weights -= np.outer(ratio, centre)
    coef = unit * path.coef + origin * problem.x.mean(axis=0)
    fits = StoredDraws(problem, coef, path.theta, unit * path.effect)
    stretch = own.slope(anchor) / unit
    line = own.forward(anchor) - stretch * origin, stretch
    way = Tuned(own, len(value), path.tunable, value, *line)
    return Moved(
        ratio[:, None] * draws.coef + weights @ coef, theta, draws, ratio, fits, weights
    ), way


def log_jacobian(problem: Problem, transform: Transform, y: np.ndarray, method: str) -> float:
    """What turns the log-likelihood of ``transform.forward(y)`` into that of `y`."""
    mean = np.average(np.log(transform.slope(y)), weights=problem.total_weight)
    return _freedom(problem, method) * float(mean)


def trace(problem: Problem, tunable: Tunable, y: np.ndarray, method: str, seed: int) -> Path:
    """Profile the likelihood of the outcomes `y`: the restricted one, unless `method` is "ml"."""
    method, anchor, problem = "ml" if method == "ml" else "reml", np.median(y), problem.unscaled()
    problem = problem.normal()
    engine, freedom = choose_method(method, problem).fit, _freedom(problem, method)

    def scaled(place: float) -> tuple[np.ndarray, float]:
        transform = tunable.at(tunable.value(place))
        unit, jacobian = transform.slope(anchor), log_jacobian(problem, transform, y, method)
        z = (transform.forward(y) - transform.forward(anchor)) / unit
        return z, jacobian - freedom * np.log(unit)

    def least_squares(place: float) -> float:
        z, jacobian = scaled(place)
        residual = z - problem.x @ (z @ problem.x / len(z))
        return jacobian - freedom / 2 * np.log(problem.total_weight @ residual**2)

    @cache
    def fit(place: float) -> Any:
        z, jacobian = scaled(place)
        record: Any = engine(replace(problem, y=z), None, seed, False)
        return replace(record, llf=record.llf + jacobian)

    # Least squares costs next to nothing, and seldom leaves the mixed model more than one round.
    start = _bracket(least_squares, np.array(tunable.places), tunable.places)[1]
    low, high = _bracket(lambda place: fit(place).llf, start, tunable.places)[0]
    for count in _COUNTS:
        fits = [fit(place) for place in between(low, high, nodes(count))]
        height = np.array([each.llf for each in fits])
        if np.abs(series(height)[-2:]).sum() < _TOLERANCE:
            break
    paths = {name: np.array([vars(f)[name] for f in fits]) for name in ("coef", "theta", "effect")}
    return Path(tunable, float(anchor), low, high, height, **paths, seed=derived_seed(seed, 3))


def _bracket(
    height: Callable[[float], float], ends: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """A range that holds the mass of ``exp(height)`` and not much else, and a still better one."""
    for _ in range(_MOST_ROUNDS):
        low, high = tried = ends.clip(*limits)
        heights = [height(place) for place in between(low, high, nodes(_COUNTS[0]))]
        curve = chebyshev.chebval(FINE, series(np.array(heights)))
        first, last = held = FINE[curve > curve.max() - _DROP][[0, -1]]
        is_cut = first == -1 and low > limits[0], last == 1 and high < limits[1]
        margin = np.where(is_cut, 2, max((last - first) / 3, 0.1))
        ends = between(low, high, held + margin * [-1, 1])
        if not any(is_cut) and last - first > 0.5:
            break
    return tried, ends


def _freedom(problem: Problem, method: str) -> float:
    return problem.total_weight.sum() - problem.x.shape[1] * (method != "ml")
