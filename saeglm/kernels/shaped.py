"""The likelihoods of the families that have parameters of their own, and are not normal.

Those parameters end the sparse engine's `point`, as positive working values: see `Shaped`.
`prepare` turns them into the numbers, `own`, that every row uses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.elementary import exp, log, log1p
from saeglm.kernels.jit import bare_kernel, helper, inline
from saeglm.kernels.lanes import WIDTH, Lanes, load, maximum, minimum, spread, store, total, where
from saeglm.kernels.links import GAUSSIAN, LOGIT, derivatives

NEGATIVE_BINOMIAL, BETA_BINOMIAL, GAMMA, ORDINAL = range(GAUSSIAN + 1, GAUSSIAN + 5)
_FAR = 200.0  # On a log scale: as good as infinite, but its exponential can be multiplied.
_SHIFT = 6  # From here on, four terms of Stirling's series give ten digits.


class Shape(NamedTuple):
    """A family's number, that of its parameters, and its `Shaped.fixed` and `Shaped.tally`."""

    family: int
    width: int
    fixed: np.ndarray
    values: np.ndarray
    weights: np.ndarray


@helper
def prepare(shape: Shape, point: np.ndarray, own: np.ndarray) -> float:
    """Fill in `own`, of length ``width + 2``. Gives the log-likelihood that no predictor enters."""
    if shape.family <= GAUSSIAN:
        return 0.0
    first, result = len(point) - shape.width, 0.0
    if shape.family == ORDINAL:
        own[0] = 0.0
        for k in range(shape.width):
            own[0] -= shape.fixed[k] * abs(point[first + k])
        for k in range(shape.width):
            own[k + 1] = own[k] + abs(point[first + k])
            result += shape.weights[k + 1] * math.log(-math.expm1(own[k] - own[k + 1]))
        return result
    own[0] = size = 1 / (shape.fixed[0] + (point[first] ** 2 if shape.width else 0.0))
    own[1] = math.log(size)
    if shape.family == GAMMA:
        return shape.weights[0] * (size * (own[1] + shape.values[0]) - math.lgamma(size))
    for i in range(0, len(shape.values), WIDTH):
        result += total(load(shape.weights, i) * _rising(spread(size), load(shape.values, i))[0])
    return result if shape.family == NEGATIVE_BINOMIAL else -result


@inline
def any_derivatives(
    family: int, own: np.ndarray, y: Lanes, trials: Lanes, eta: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """`links.derivatives`, for every family. The beta-binomial's third can be negative."""
    if family <= GAUSSIAN:
        return derivatives(family, y, trials, eta)
    return _shaped_derivatives(family, own, y, trials, eta)


@bare_kernel
def expand_shaped(shape: Shape, point: np.ndarray, own: np.ndarray, table: np.ndarray) -> float:
    """The log-likelihood. `table` has y, trials, weight, eta, and room for both derivatives."""
    constant, result = prepare(shape, point, own), spread(0.0)
    for i in range(0, table.shape[1], WIDTH):
        weight = load(table, (2, i))
        value, score, information = _shaped_derivatives(
            shape.family, own, load(table, (0, i)), load(table, (1, i)), load(table, (3, i))
        )
        result += weight * value
        store(table, (4, i), weight * score)
        store(table, (5, i), weight * information)
    return constant + total(result)


@helper
def _shaped_derivatives(
    family: int, own: np.ndarray, y: Lanes, trials: Lanes, eta: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    if family == NEGATIVE_BINOMIAL:  # As y successes before the failure numbered theta
        return derivatives(LOGIT, y, y + own[0], eta - own[1])
    if family == GAMMA:
        ratio = own[0] * y * exp(minimum(-eta, _FAR))
        return -own[0] * eta - ratio, ratio - own[0], ratio
    if family == ORDINAL:
        low, high = spread(-_FAR), spread(own[0])
        for k in range(len(own) - 1):
            is_above = y > k + 0.5
            low = where(is_above, spread(own[k]), low)
            high = where(is_above, spread(own[k + 1] if k < len(own) - 2 else _FAR), high)
        # The odds that the latent value is above the category, and below it.
        above, below = exp(minimum(eta - high, _FAR)), exp(minimum(low - eta, _FAR))
        product = (1.0 + above) * (1.0 + below)
        up, down = (1.0 + below) / product, (1.0 + above) / product
        return -log(product), below * down - above * up, above * up * up + below * down * down
    odds = exp(minimum(maximum(eta, -_FAR), _FAR))
    rest = 1.0 / (1.0 + odds)
    mean = odds * rest
    value, slope, bend = _rising(own[0] * mean, y)
    other_value, other_slope, other_bend = _rising(own[0] * rest, trials - y)
    score = rest * slope - mean * other_slope
    information = rest * rest * bend + mean * mean * other_bend - (rest - mean) * score
    return value + other_value, score, information


@helper
def _rising(x: Lanes, count: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """f = lgamma(x + count) - lgamma(x), with x f' and -x**2 f''. No digit is lost to a large x."""
    near, far = x + _SHIFT, x + _SHIFT + count
    product, value, slope, bend = _gamma_parts(x)
    far_product, far_value, far_slope, far_bend = _gamma_parts(x + count)
    rise = log1p(count / near)
    value = far_value - value + (far - 0.5) * rise + count * (log(near) - 1.0)
    value -= log(far_product / product)
    return value, x * (rise + far_slope - slope), x * x * (count / (near * far) + bend - far_bend)


@inline
def _gamma_parts(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The product that shifts x, and lgamma, digamma and trigamma less their leading terms."""
    product, first, second = x, spread(1.0), spread(0.0)
    for j in range(1, _SHIFT):
        second = second * (x + j) + 2.0 * first
        first, product = first * (x + j) + product, product * (x + j)
    inverse, r = 1.0 / product, 1.0 / (x + _SHIFT)
    first, s = first * inverse, r * r
    return (
        product,
        r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680)))),
        -0.5 * r - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240)))) - first,
        s * (0.5 + r * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30)))))
        + (first * first - second * inverse),
    )
