"""The one conditional density of the Gibbs samplers: the posterior along a line.

Every draw takes the parameters some `distance` along a line from where they are, so that each
row's linear predictor becomes ``eta + distance * direction``. A *shift* samples t = distance. A
*stretch* multiplies a standard deviation by exp(t), and then distance = exp(t) - 1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.elementary import exp, log
from saeglm.kernels.jit import helper, inline
from saeglm.kernels.lanes import WIDTH, load, maximum, spread, total, where
from saeglm.kernels.links import log_density

# The rows of `Line.rows`. INFORMATION is fixed, and only guides the moves.
Y, TRIALS, INFORMATION, ETA, DIRECTION = range(5)

# A family code for the logit link with one trial a row, where many rows can share one logarithm.
BINARY_LOGIT = -1
_ROWS_PER_LOG = 1000 * WIDTH  # Each factor is at most 2, so a lane's product stays finite.

_LANE = np.arange(WIDTH, dtype=np.float64)

Form = tuple[float, float, float, float]


class Line(NamedTuple):
    """The rows ``start:stop`` of a (5, n + WIDTH) array, padded so that lanes may overrun."""

    family: int
    rows: np.ndarray
    start: int
    stop: int
    precision: float


class Conditional(NamedTuple):
    """The likelihood along a line, times the priors.

    The normal priors add ``linear * distance - quadratic * distance**2 / 2`` to its logarithm. A
    stretch adds the `log_prior` of `form`.
    """

    line: Line
    linear: float
    quadratic: float
    stretches: bool
    form: Form


@helper
def log_conditional(target: Conditional, t: float) -> float:
    """The log density of t, up to a constant."""
    distance, value = t, 0.0
    if target.stretches:
        distance, value = math.expm1(t), log_prior(target.form, t)
    value += distance * (target.linear - 0.5 * distance * target.quadratic)
    return value + log_likelihood(target.line, distance)


@inline
def log_likelihood(line: Line, distance: float) -> float:
    """The rows' log-likelihood at a distance along the line, without constants."""
    rows, sums = line.rows, spread(0.0)
    if line.family == BINARY_LOGIT:
        for first in range(line.start, line.stop, _ROWS_PER_LOG):
            product = spread(1.0)
            for i in range(first, min(first + _ROWS_PER_LOG, line.stop), WIDTH):
                inside = load(_LANE, 0) < line.stop - i
                eta = load(rows, (ETA, i)) + distance * load(rows, (DIRECTION, i))
                sums += where(inside, load(rows, (Y, i)) * eta - maximum(eta, 0.0), 0.0)
                product *= where(inside, 1.0 + exp(-abs(eta)), 1.0)
            sums -= log(product)
    else:
        for i in range(line.start, line.stop, WIDTH):
            eta = load(rows, (ETA, i)) + distance * load(rows, (DIRECTION, i))
            terms = log_density(line.family, load(rows, (Y, i)), load(rows, (TRIALS, i)), eta)
            sums += where(load(_LANE, 0) < line.stop - i, terms, 0.0)
    return line.precision * total(sums)


@inline
def sd_form(forms: np.ndarray, level: int, sd: float, count: float, squares: float) -> Form:
    """A standard deviation's prior, times `count` normal values with this sum of squares."""
    power, rate, decay, knee = forms[level, 0], forms[level, 1], forms[level, 2], forms[level, 3]
    return power + 1.0 - count, (rate + 0.5 * squares) / (sd * sd), decay, sd * sd / knee


@inline
def log_prior(form: Form, t: float) -> float:
    """The log density of a stretch by exp(t), Jacobian included. It is concave in t."""
    power, rate, decay, ratio = form
    growth = math.exp(2.0 * t)
    return power * t - rate / growth - decay * math.log1p(ratio * growth)


@inline
def information(line: Line) -> float:
    """Roughly, the rows' information about the distance. It is the same all along the line."""
    rows, sums = line.rows, spread(0.0)
    for i in range(line.start, line.stop, WIDTH):
        direction = load(rows, (DIRECTION, i))
        terms = load(rows, (INFORMATION, i)) * direction * direction
        sums += where(load(_LANE, 0) < line.stop - i, terms, 0.0)
    return line.precision * total(sums)


@inline
def travel(line: Line, distance: float) -> None:
    """Move the rows' linear predictors."""
    rows = line.rows
    for i in range(np.uint64(line.start), np.uint64(line.stop)):  # Unsigned, so it is vectorised.
        rows[ETA, i] += distance * rows[DIRECTION, i]
