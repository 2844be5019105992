"""What the Gaussian sites miss of the likelihood, as a function of standard normal noise.

Given the parameters, the latent vector is ``mean + inv(L') z``. The posterior of z is then the
standard normal times the exponential of this remainder.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from saeglm.kernels.cholesky import Pattern, backward, forward, tie, untie
from saeglm.kernels.jit import helper
from saeglm.kernels.lanes import WIDTH, load, spread, store, total
from saeglm.kernels.latent import monomial
from saeglm.kernels.shaped import Shape, any_derivatives

# The rows of `Rows.table`. A site is ``shift * e - information * e**2 / 2``, e = eta - offset.
Y, TRIALS, WEIGHT, OFFSET, SHIFT, INFORMATION = range(6)


class Rows(NamedTuple):
    """The rows. `table` and `x` are padded with zeros to whole lanes.

    Attributes
    ----------
    x : (p, n) float
    powers, node, value
        By loading: its monomial, and for each row a latent node and a multiple of it.
    held
        The nodes that take no noise, because `kernels.leaves` integrates them out.
    """

    shape: Shape
    table: np.ndarray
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
def gradient(
    pattern: Pattern, rows: Rows, given: Factored, pull: np.ndarray, out: np.ndarray
) -> None:
    """Carry a slope by row back to z."""
    for j in range(len(out)):
        out[j] = 0.0
    for j in range(len(rows.x)):
        product = spread(0.0)
        for i in range(0, len(pull), WIDTH):
            product += load(rows.x, (j, i)) * load(pull, i)
        out[len(out) - len(rows.x) + j] = total(product)
    for m in range(len(rows.node)):
        scale, node, value = monomial(rows.powers, m, given.point), rows.node[m], rows.value[m]
        for i in range(len(node)):
            out[node[i]] += scale * value[i] * pull[i]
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
    first = len(latent) - len(rows.x)
    for i in range(0, len(eta), WIDTH):
        product = spread(0.0)
        for j in range(len(rows.x)):
            product += load(rows.x, (j, i)) * latent[first + j]
        store(eta, i, product)
    for m in range(len(rows.node)):
        scale, node, value = monomial(rows.powers, m, point), rows.node[m], rows.value[m]
        for i in range(len(node)):
            eta[i] += scale * value[i] * latent[node[i]]
