"""What the Gaussian sites miss of the likelihood, as a function of standard normal noise.

Given the parameters, the latent vector is ``mean + inv(L') z``. The posterior of z is then the
standard normal times the exponential of this remainder.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from saeglm.kernels.cholesky import Pattern, backward, forward, tie, untie
from saeglm.kernels.elementary import exp, log
from saeglm.kernels.jit import helper
from saeglm.kernels.lanes import WIDTH, load, minimum, spread, store, total
from saeglm.kernels.latent import monomial
from saeglm.kernels.shaped import Shape, any_derivatives

# The rows of `Rows.table`. A site is ``shift * e - information * e**2 / 2``, e = eta - offset.
# With J predictors, J rows of shifts are followed by J * J of informations.
Y, TRIALS, WEIGHT, OFFSET, SHIFT, INFORMATION = range(6)
_LARGEST_LOG_ODDS = 300.0


class Rows(NamedTuple):
    """The rows. `table` and `x` are padded with zeros to whole lanes.

    Attributes
    ----------
    predictors : int
        J. Each has an equal run of the coefficients, of the loadings, and of what is by row.
    y, x : (J, n) and (p, n) float
    powers, node, value
        By loading: its monomial, and for each row a latent node and a multiple of it.
    held
        The nodes that take no noise, because `kernels.leaves` integrates them out.
    """

    shape: Shape
    predictors: int
    table: np.ndarray
    y: np.ndarray
    x: np.ndarray
    powers: np.ndarray
    node: np.ndarray
    value: np.ndarray
    held: np.ndarray


class Factored(NamedTuple):
    """The parameters, and what `latent.integrate` makes of them."""

    point: np.ndarray
    values: np.ndarray
    centre: np.ndarray


class Room(NamedTuple):
    """By node, `latent`. By row, `eta` less its offset and `pull`. `own` is the family's.

    The rest is for the leaves.
    """

    latent: np.ndarray
    eta: np.ndarray
    pull: np.ndarray
    own: np.ndarray
    lanes: np.ndarray
    information: np.ndarray


@helper
def remainder(rows: Rows, room: Room) -> float:
    """The remainder at `room.eta`. Leaves its slope in each row's predictor in `room.pull`."""
    table, result = rows.table, spread(0.0)
    for i in range(0, len(room.eta), WIDTH):
        eta, weight, shift = load(room.eta, i), load(table, (WEIGHT, i)), load(table, (SHIFT, i))
        y, trials, offset = load(table, (Y, i)), load(table, (TRIALS, i)), load(table, (OFFSET, i))
        value, score, _ = any_derivatives(rows.shape.family, room.own, y, trials, eta + offset)
        slope = shift - load(table, (INFORMATION, i)) * eta
        result += weight * value - 0.5 * (shift + slope) * eta
        store(room.pull, i, weight * score - slope)
    return total(result)


@helper
def choices(rows: Rows, room: Room, sums: np.ndarray) -> float:
    """The multinomial's `remainder`. Adds to any `sums` what `Chain.sums` holds."""
    table, count, size, result = rows.table, rows.predictors, rows.table.shape[1], spread(0.0)
    for i in range(0, size, WIDTH):
        weight, offset, whole = load(table, (WEIGHT, i)), load(table, (OFFSET, i)), spread(1.0)
        for j in range(count):
            eta = minimum(load(room.eta, j * size + i) + offset, _LARGEST_LOG_ODDS)
            odds = exp(eta)
            store(room.lanes, (j, 0), odds)
            whole, result = whole + odds, result + weight * load(rows.y, (j, i)) * eta
        people, first = weight * load(table, (TRIALS, i)), 1.0 / whole
        result -= people * log(whole)
        for j in range(count):
            eta, expected = load(room.eta, j * size + i), people * first * load(room.lanes, (j, 0))
            slope = shift = load(table, (SHIFT + j, i))
            for k in range(count):
                slope -= load(table, (SHIFT + count * (1 + j) + k, i)) * load(
                    room.eta, k * size + i
                )
            score = weight * load(rows.y, (j, i)) - expected
            result -= 0.5 * (shift + slope) * eta
            store(room.pull, j * size + i, score - slope)
            for k in range(count + 2 if len(sums) else 0):
                row, part = j + count * k, score if k else eta + offset
                if k > 1:
                    row = count * (2 + j) + k - 2
                    part = expected * ((1.0 * (k - 2 == j)) - first * load(room.lanes, (k - 2, 0)))
                store(sums, (row, i), load(sums, (row, i)) + part)
    return total(result)


@helper
def gradient(
    pattern: Pattern, rows: Rows, given: Factored, pull: np.ndarray, out: np.ndarray
) -> None:
    """Carry a slope by row back to z."""
    for j in range(len(out)):
        out[j] = 0.0
    width, size = rows.x.shape
    for j in range(rows.predictors * width):
        product, column, start = spread(0.0), j % width, j // width * size
        for i in range(0, size, WIDTH):
            product += load(rows.x, (column, i)) * load(pull, start + i)
        out[len(out) - rows.predictors * width + j] = total(product)
    for m in range(len(rows.node)):
        scale, node, value = monomial(rows.powers, m, given.point), rows.node[m], rows.value[m]
        own = pull[m * rows.predictors // len(rows.node) * size :]
        for i in range(len(node)):
            out[node[i]] += scale * value[i] * own[i]
    forward(pattern, given.values, out)
    untie(pattern, given.values, out)
    for j in rows.held:
        out[j] = 0.0


@helper
def unfold(pattern: Pattern, rows: Rows, given: Factored, z: np.ndarray, out: np.ndarray) -> None:
    """The latent vector at `z`, with each held node at its mean given all else."""
    for j in range(len(out)):
        out[j] = z[j]
    for j in rows.held:
        out[j] = 0.0
    tie(pattern, given.values, out)
    for j in range(len(out)):
        out[j] += given.centre[j]
    backward(pattern, given.values, out)


@helper
def predict(rows: Rows, point: np.ndarray, latent: np.ndarray, eta: np.ndarray) -> None:
    """The linear predictor, less its offset."""
    width, size = rows.x.shape
    for k in range(rows.predictors):
        coef = latent[len(latent) - (rows.predictors - k) * width :]
        for i in range(0, size, WIDTH):
            product = spread(0.0)
            for j in range(width):
                product += load(rows.x, (j, i)) * coef[j]
            store(eta, k * size + i, product)
    for m in range(len(rows.node)):
        scale, node, value = monomial(rows.powers, m, point), rows.node[m], rows.value[m]
        own = eta[m * rows.predictors // len(rows.node) * size :]
        for i in range(len(node)):
            own[i] += scale * value[i] * latent[node[i]]
