"""The one conditional density of the Gibbs samplers: the posterior along a line.

Every move takes the parameters some `distance` along a line from where they are, so that each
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


class Line(NamedTuple):
    """One move's conditional.

    Attributes
    ----------
    rows : (5, n + WIDTH) float
        Padded, so that lanes can be read past the end. Only ``start:stop`` take part.
    precision
        One over the Gaussian residual variance; one in the other families.
    linear, quadratic
        The normal priors add ``linear * distance - quadratic * distance**2 / 2``.
    form
        For a stretch, (power, rate, decay, ratio): the standard deviation's prior and the Jacobian
        add ``power * t - rate * exp(-2t) - decay * log(1 + ratio * exp(2t))``.
    """

    family: int
    rows: np.ndarray
    start: int
    stop: int
    precision: float
    linear: float
    quadratic: float
    stretches: bool
    form: tuple[float, float, float, float]


@helper
def log_conditional(line: Line, t: float) -> float:
    """The log density of t, up to a constant."""
    distance, value = t, 0.0
    if line.stretches:
        power, rate, decay, ratio = line.form
        distance, growth = math.expm1(t), math.exp(2.0 * t)
        value = power * t - rate / growth - decay * math.log1p(ratio * growth)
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
    value += distance * (line.linear - 0.5 * distance * line.quadratic)
    return value + line.precision * total(sums)


@inline
def curvature(line: Line) -> float:
    """Roughly, one over the variance of the distance. It is the same all along the line."""
    rows, sums = line.rows, spread(0.0)
    for i in range(line.start, line.stop, WIDTH):
        direction = load(rows, (DIRECTION, i))
        terms = load(rows, (INFORMATION, i)) * direction * direction
        sums += where(load(_LANE, 0) < line.stop - i, terms, 0.0)
    return line.precision * total(sums) + line.quadratic


@inline
def travel(line: Line, distance: float) -> None:
    """Move the rows' linear predictors."""
    rows = line.rows
    for i in range(np.uint64(line.start), np.uint64(line.stop)):  # Unsigned, so it is vectorised.
        rows[ETA, i] += distance * rows[DIRECTION, i]
