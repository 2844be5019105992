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

import numpy as np
from numpy.polynomial import chebyshev

from saeglm.core.problem import Problem
from saeglm.core.transforms import Transform
from saeglm.core.tunable import Tunable
from saeglm.core.way_back import Tuned, span_of
from saeglm.engines.records import RELATIVE_SD, Draws, PointRecord
from saeglm.engines.registry import choose_method, derived_seed
from saeglm.engines.sparse.sampler import StoredDraws

_NODES = -np.cos(np.linspace(0, np.pi, 9))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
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
        mass = np.exp(_weights(_FINE) @ (self.height - self.height.max()))
        below = np.append(0, np.cumsum((mass[1:] + mass[:-1]) * np.diff(self._value(_FINE))))
        chance = np.random.default_rng(derived_seed(self.seed, 3)).random(len(draws.coef))
        at = np.interp(chance * below[-1], below, _FINE)
        value, weights, centre = self._value(at), _weights(at), _weights(self._peak)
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
        series = chebyshev.Chebyshev(_TO_SERIES @ self.height)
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
    method, anchor = "ml" if method == "ml" else "reml", np.median(y)
    problem = problem.unscaled()
    engine, freedom = choose_method(method, problem).fit, _freedom(problem, method)
    records: list[PointRecord] = []

    def height(likelihood: Callable[[np.ndarray], float], place: np.ndarray) -> float:
        transform = tunable.at(tunable.value(place))
        unit = transform.slope(anchor)
        z = (transform.forward(y) - transform.forward(anchor)) / unit
        return likelihood(z) + log_jacobian(problem, transform, y, method) - freedom * np.log(unit)

    def without_effects(z: np.ndarray) -> float:
        residual = z - problem.x @ (z @ problem.x / len(z))
        return -freedom / 2 * np.log(problem.total_weight @ residual**2)

    def with_effects(z: np.ndarray) -> float:
        records.append(engine(replace(problem, y=z), None, seed, False))  # type: ignore[arg-type]
        return records[-1].llf or 0.0

    # Least squares costs next to nothing, and seldom leaves the mixed model more than one round.
    low, high, _ = _bracket(lambda at: height(without_effects, at), tunable.places, tunable.places)
    start = low - (high - low) / 3, high + (high - low) / 3
    low, high, heights = _bracket(lambda at: height(with_effects, at), start, tunable.places)
    last = records[-len(_NODES) :]
    paths = (np.array([getattr(r, name) for r in last]) for name in ("coef", "theta", "effect"))
    return Path(tunable, float(anchor), low, high, heights, *paths, seed)  # type: ignore[call-arg]


def _bracket(
    height: Callable[[np.ndarray], float], ends: tuple[float, float], limits: tuple[float, float]
) -> tuple[float, float, np.ndarray]:
    """A range that holds the mass of ``exp(height)`` and not much else, and its nodes' heights."""
    for _ in range(_MOST_ROUNDS):
        low, high = map(float, np.clip(ends, *limits))
        heights = np.array([height(place) for place in _between(low, high, _NODES)])
        curve = _weights(_FINE) @ heights
        first, last = _FINE[curve > curve.max() - _DROP][[0, -1]]
        is_cut = first == -1 and low > limits[0], last == 1 and high < limits[1]
        if not any(is_cut) and last - first > 0.5:
            break
        margin = max((last - first) / 3, 0.1)
        reach = np.array([first, last]) + np.where(is_cut, 2, margin) * [-1, 1]
        ends = tuple(_between(low, high, reach))
    return low, high, heights


def _freedom(problem: Problem, method: str) -> float:
    return problem.total_weight.sum() - problem.x.shape[1] * (method != "ml")


def _between(low: float, high: float, at: np.ndarray) -> np.ndarray:
    return low + (high - low) * (1 + at) / 2


def _weights(at: np.ndarray) -> np.ndarray:
    """(..., K): those of the nodes' values in the polynomial through them."""
    return (chebyshev.chebvander(at, len(_NODES) - 1) @ _TO_SERIES).reshape(*np.shape(at), -1)
