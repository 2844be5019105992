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
from scipy import special

from saeglm.core.problem import Problem
from saeglm.core.transforms import Transform
from saeglm.core.tunable import Tunable
from saeglm.core.way_back import Tuned, span_of
from saeglm.engines.records import RELATIVE_SD, Draws
from saeglm.engines.registry import choose_method, derived_seed
from saeglm.engines.sparse.sampler import StoredDraws

# Nodes are added until the polynomial's last terms, in the log-likelihood, are this small.
_COUNTS, _TOLERANCE = (9, 17, 33), 5e-4
_FINE = np.linspace(-1, 1, 2001)
# A log-likelihood this far below its peak is four standard errors away, and has no mass left.
_DROP, _MOST_ROUNDS = 8.0, 20


@dataclass(frozen=True, eq=False)
class Path:
    """The fits at K places of the parameter (see `Tunable`), from `low` to `high`.

    Attributes
    ----------
    height : (K,) float
        The profile log-likelihood.
    coef, theta, effect : (K, p), (K, k) and (K, G) float
        As in `PointRecord`, for ``(T(y) - T(anchor)) / T'(anchor)``.
    seed : int
        Decides the parameter's draws.
    """

    tunable: Tunable
    anchor: float
    low: float
    high: float
    height: np.ndarray
    coef: np.ndarray
    theta: np.ndarray
    effect: np.ndarray
    seed: int

    @property
    def estimate(self) -> float:
        """The parameter's best value."""
        return float(self._value(self._peak))

    def moved(self, problem: Problem, draws: Draws) -> tuple[Moved, Tuned]:
        """The `draws` of a fit at the `estimate`, each at a value of its own, and their maps."""
        mass = special.softmax(chebyshev.chebval(_FINE, _series(self.height)))
        below = np.append(0, np.cumsum((mass[1:] + mass[:-1]) * np.diff(self._value(_FINE))))
        chance = np.random.default_rng(derived_seed(self.seed, 3)).random(len(draws.coef))
        at = np.interp(chance * below[-1], below, _FINE)
        value, basis = self._value(at), _series(np.eye(len(self.height)))
        weights, centre = chebyshev.chebval(at, basis).T, chebyshev.chebval(self._peak, basis)
        best, own, anchor = self.tunable.at(self.estimate), self.tunable.at(value), self.anchor
        origin, unit = best.forward(np.array(anchor)), best.slope(np.array(anchor))

        count = self.theta.shape[1]
        is_sd = np.array([each.kind == "sd" for each in problem.parameters[:count]])
        path, theta = (unit * self.theta[:, is_sd]) ** 2, draws.theta.copy()
        usual = np.median(theta[:, :count][:, is_sd], axis=0) ** 2
        # A variance that is estimated as zero has draws that are not, and they should stay so.
        floor = np.abs(usual - centre @ path) + centre @ path[:, -1] / len(problem.y)
        floor[-1] = 0
        ratio = np.sqrt(((weights @ path).clip(min=0) + floor) / ((centre @ path).clip(0) + floor))
        theta[:, np.flatnonzero(is_sd)] *= ratio

        weights -= ratio[:, -1:] * centre
        coef_path = unit * self.coef + origin * problem.x.mean(axis=0)
        fits = StoredDraws(problem, coef_path, self.theta, unit * self.effect)
        coef = ratio[:, -1:] * draws.coef + weights @ coef_path
        stretch = own.slope(np.array(anchor)) / unit
        line = own.forward(np.array(anchor)) - stretch * origin, stretch
        way = Tuned(own, len(value), span_of(problem.y), self.tunable, value, *line)
        return Moved(coef, theta, draws, ratio[:, -1], fits, weights), way

    @property
    def _peak(self) -> np.ndarray:
        series = chebyshev.Chebyshev(_series(self.height))
        places = np.append(series.deriv().roots().real.clip(-1, 1), [-1, 1])
        return places[series(places).argmax()]

    def _value(self, at: np.ndarray) -> np.ndarray:
        return self.tunable.value(_between(self.low, self.high, at))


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


def log_jacobian(problem: Problem, transform: Transform, y: np.ndarray, method: str) -> float:
    """What turns the log-likelihood of ``transform.forward(y)`` into that of `y`."""
    return _freedom(problem, method) * np.average(
        np.log(transform.slope(y)), 0, problem.total_weight
    )


def trace(problem: Problem, tunable: Tunable, y: np.ndarray, method: str, seed: int) -> Path:
    """Profile the likelihood of the outcomes `y`: the restricted one, unless `method` is "ml"."""
    method, anchor, problem = "ml" if method == "ml" else "reml", np.median(y), problem.unscaled()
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
        fits = [fit(place) for place in _between(low, high, _nodes(count))]
        height = np.array([each.llf for each in fits])
        if np.abs(_series(height)[-2:]).sum() < _TOLERANCE:
            break
    paths = {name: np.array([vars(f)[name] for f in fits]) for name in ("coef", "theta", "effect")}
    return Path(tunable, float(anchor), low, high, height, **paths, seed=seed)


def _bracket(
    height: Callable[[float], float], ends: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """A range that holds the mass of ``exp(height)`` and not much else, and a still better one."""
    for _ in range(_MOST_ROUNDS):
        low, high = tried = ends.clip(*limits)
        heights = [height(place) for place in _between(low, high, _nodes(_COUNTS[0]))]
        curve = chebyshev.chebval(_FINE, _series(np.array(heights)))
        first, last = held = _FINE[curve > curve.max() - _DROP][[0, -1]]
        is_cut = first == -1 and low > limits[0], last == 1 and high < limits[1]
        margin = np.where(is_cut, 2, max((last - first) / 3, 0.1))
        ends = _between(low, high, held + margin * [-1, 1])
        if not any(is_cut) and last - first > 0.5:
            break
    return tried, ends


def _freedom(problem: Problem, method: str) -> float:
    return problem.total_weight.sum() - problem.x.shape[1] * (method != "ml")


def _between(low: float, high: float, at: np.ndarray) -> np.ndarray:
    return low + (high - low) * (1 + at) / 2


def _nodes(count: int) -> np.ndarray:
    """Chebyshev's, from -1 to 1. Each of the `_COUNTS` has those of the one before."""
    return -np.cos(np.pi * np.arange(count) / (count - 1))


def _series(values: np.ndarray) -> np.ndarray:
    """The Chebyshev coefficients of the polynomial through `values` at the nodes."""
    return np.linalg.solve(chebyshev.chebvander(_nodes(len(values)), len(values) - 1), values)
