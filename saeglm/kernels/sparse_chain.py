"""One Markov chain of the sparse sampler.

An iteration moves the parameters by Metropolis steps with the noise z held, and then z by split
Hamiltonian steps: an exact rotation for the standard normal, and kicks from the remainder.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeglm.kernels.cholesky import Pattern
from saeglm.kernels.jit import helper, scalar_kernel
from saeglm.kernels.lanes import WIDTH, load, store
from saeglm.kernels.latent import System, integrate, monomial
from saeglm.kernels.leaves import Leaves, integrate_leaves
from saeglm.kernels.links import GAUSSIAN
from saeglm.kernels.random import mix, normal, normals, uniform
from saeglm.kernels.remainder import (
    OFFSET,
    TRIALS,
    WEIGHT,
    Factored,
    Room,
    Rows,
    Y,
    choices,
    gradient,
    predict,
    remainder,
    unfold,
)
from saeglm.kernels.shaped import any_derivatives, prepare
from saeglm.kernels.student import FARTHEST, Tails, draw_tails, lay_grids, refold

FREEDOM = 10  # That of the Student t proposal
QUARTER_TURN, MOST_STEPS = math.pi / 2, 32
# The two kinds of move, which index `Chain.tuning` and `Chain.tally`.
NOISE, PARAMETERS = range(2)
# A little more than a quarter turn makes up for the proposals that are refused.
WIDEST_STRIDE = 1.2 * QUARTER_TURN
_ACCEPTANCE, _LARGEST, _RATE = (0.75, 0.35), (QUARTER_TURN, WIDEST_STRIDE), 0.3


class Coordinates(NamedTuple):
    """A parameter is a function of u = Phi(s), so that tails of any power are normal ones in s.

    Attributes
    ----------
    anchor, lowest : (k,) float
        An sd is ``anchor * u / (1 - u)``. Others have no anchor, and go evenly from `lowest` to 1.
    forms, powers
        The prior: each sd's `VariancePrior` numbers, and one monomial.
    """

    anchor: np.ndarray
    lowest: np.ndarray
    forms: np.ndarray
    powers: np.ndarray


class Plan(NamedTuple):
    """The proposal's centre and lower triangular root, and what an iteration does."""

    centre: np.ndarray
    root: np.ndarray
    moves: int
    adapts: bool
    thin: int


class Chain(NamedTuple):
    """A chain's state. `z` is padded to whole lanes.

    Attributes
    ----------
    tuning : (2,) float
        The logs of the longest Hamiltonian step, and of the proposal's stride. The stride is an
        angle too: a quarter turn proposes independently.
    tally : (2, 3) float
        By kind of move: the number made, and the sums of their chances and of `tuning`.
    sums : (3, n) float
        While adapting: those of each row's predictor, score and information.
    """

    s: np.ndarray
    z: np.ndarray
    tuning: np.ndarray
    tally: np.ndarray
    sums: np.ndarray


class Kept(NamedTuple):
    """One chain's draws, and by loading the (group, node) `entries` that make up the effects."""

    s: np.ndarray
    point: np.ndarray
    coef: np.ndarray
    effect: np.ndarray
    start: np.ndarray
    entries: np.ndarray
    value: np.ndarray


class Scratch(NamedTuple):
    """`small` is (3, k), and `large` has three rows like z."""

    small: np.ndarray
    large: np.ndarray
    work: np.ndarray


@scalar_kernel
def approximate(
    pattern: Pattern,
    system: System,
    coordinates: Coordinates,
    s: np.ndarray,
    out: Factored,
    work: np.ndarray,
) -> float:
    """The log posterior of `s` if the sites were exact. Fills in `out`."""
    result = 0.0
    for i in range(len(s)):
        if not abs(s[i]) < FARTHEST:
            return -math.inf
        above, form = 0.5 * math.erfc(s[i] / math.sqrt(2)), coordinates.forms[i]
        result -= 0.5 * s[i] ** 2
        out.point[i] = 1 - above * (1 - coordinates.lowest[i])
        if coordinates.anchor[i] > 0:
            out.point[i] = sd = coordinates.anchor[i] * (1 - above) / above
            result += form[0] * math.log(sd) - form[1] / sd**2 - 2 * math.log(above)
            result -= form[2] * math.log1p(sd**2 / form[3])
    result += math.log(monomial(coordinates.powers, 0, out.point))
    return result + integrate(pattern, system, out.point, out.values, out.centre, work)


@scalar_kernel
def advance(
    pattern: Pattern,
    system: System,
    rows: Rows,
    leaves: Leaves | None,
    tails: Tails | None,
    coordinates: Coordinates,
    plan: Plan,
    chain: Chain,
    kept: Kept,
    now: Factored,
    spare: Factored,
    room: Room,
    scratch: Scratch,
    seed: np.uint64,
    first: int,
    last: int,
) -> None:
    """Make the iterations from `first` to `last`. No result depends on where a run is cut."""
    z, trial, has_remainder = chain.z, scratch.small[0], rows.shape.family != GAUSSIAN
    value = approximate(pattern, system, coordinates, chain.s, now, scratch.work)
    missed = _miss(pattern, rows, leaves, now, z, room) if has_remainder else 0.0
    for iteration in range(first, last):
        key = mix(seed, iteration)
        for move in range(plan.moves):
            own = mix(key, 3 + move)
            ratio = _propose(plan, chain.s, math.exp(chain.tuning[PARAMETERS]), own, scratch.small)
            new = approximate(pattern, system, coordinates, trial, spare, scratch.work)
            new_missed = 0.0
            if has_remainder and new > -math.inf:
                new_missed = _miss(pattern, rows, leaves, spare, z, room)
            if _accept(plan, chain, PARAMETERS, new + new_missed - value - missed + ratio, own):
                now, spare, value, missed = spare, now, new, new_missed
                _copy(trial, chain.s)
        if has_remainder:
            missed = _turn(
                pattern, rows, leaves, plan, chain, now, missed, room, scratch, mix(key, 0)
            )
        else:
            _fill(mix(key, 1), z)
        if tails is not None:
            for term, at in enumerate(tails.scale):
                own, large = mix(mix(key, 1 << 30), term), scratch.large
                _realise(pattern, system, rows, leaves, now, z, room, large[0], mix(own, 0))
                predict(rows, now.point, room.latent, room.eta)
                lay_grids(pattern, system, rows, tails, term, now, room, large, mix(own, 3))
                anchor, prior = coordinates.anchor, coordinates.forms[at]
                draw_tails(system, tails, term, chain.s, anchor, prior, room.latent, mix(own, 1))
                value = approximate(pattern, system, coordinates, chain.s, now, scratch.work)
                refold(pattern, system, rows, now, room.latent, z, large[0], mix(own, 2))
            missed = _miss(pattern, rows, leaves, now, z, room) if has_remainder else 0.0
        if (iteration + 1) % plan.thin == 0:
            _realise(pattern, system, rows, leaves, now, z, room, scratch.large[0], mix(key, 2))
            _keep(rows, chain.s, now.point, room, kept, iteration // plan.thin)
            if tails is not None:
                for term, at in enumerate(tails.scale):
                    if tails.limits[term, 0] < tails.limits[term, 1]:
                        kept.point[iteration // plan.thin, at + 1] = tails.df[term]
            if plan.adapts and has_remainder:
                _add_up(rows, now.point, room, chain.sums)


@helper
def _miss(
    pattern: Pattern, rows: Rows, leaves: Leaves | None, given: Factored, z: np.ndarray, room: Room
) -> float:
    """The remainder at `z`. numba compiles only the branch that the type of `leaves` takes."""
    unfold(pattern, rows, given, z, room.latent)
    predict(rows, given.point, room.latent, room.eta)
    constant = prepare(rows.shape, given.point, room.own)
    if leaves is None:
        if rows.predictors > 1:
            return choices(rows, room, room.lanes[:0])
        return constant + remainder(rows, room)
    return constant + integrate_leaves(pattern, rows, leaves, given, z, room, np.uint64(0))


@helper
def _propose(plan: Plan, s: np.ndarray, stride: float, key: np.uint64, small: np.ndarray) -> float:
    """A Crank-Nicolson step that leaves the Student t unchanged, into ``small[0]``.

    Returns the log of the t's density at `s` over that at the proposal.
    """
    size, old, new = len(s), small[1], small[2]
    before = after = float(FREEDOM)
    for i in range(size):
        gap = s[i] - plan.centre[i]
        for j in range(i):
            gap -= plan.root[i, j] * old[j]
        old[i] = gap / plan.root[i, i]
        before += old[i] ** 2
    squares = 0.0
    for i in range(size + FREEDOM):
        squares += normal(key, size + i) ** 2
    for i in range(size):
        noise = math.sin(stride) * math.sqrt(before / squares) * normal(key, i)
        new[i] = math.cos(stride) * old[i] + noise
        after += new[i] ** 2
        small[0, i] = plan.centre[i]
        for j in range(i + 1):
            small[0, i] += plan.root[i, j] * new[j]
    return 0.5 * (size + FREEDOM) * math.log(after / before)


@helper
def _turn(
    pattern: Pattern,
    rows: Rows,
    leaves: Leaves | None,
    plan: Plan,
    chain: Chain,
    now: Factored,
    missed: float,
    room: Room,
    scratch: Scratch,
    key: np.uint64,
) -> float:
    """About a quarter turn, by rotate, kick, rotate. Returns the remainder where z ends."""
    size, longest = len(room.latent), math.exp(chain.tuning[NOISE])
    z, momentum, kick = scratch.large[0], scratch.large[1], scratch.large[2, :size]
    steps = min(math.ceil(QUARTER_TURN / longest - 1e-9), MOST_STEPS)
    angle = min(longest, QUARTER_TURN / steps) * (0.85 + 0.3 * uniform(key, 0))
    if uniform(key, 1) < 0.05:  # Finer steps free a chain that has strayed to a steep place.
        steps, angle = 3 * steps, angle / 3
    _fill(mix(key, 2), momentum)
    _copy(chain.z, z)
    gain = -missed
    for step in range(steps + 1):
        turn = angle if 0 < step < steps else angle / 2
        cosine, sine = math.cos(turn), math.sin(turn)
        for j in range(size):
            z[j], momentum[j] = (
                cosine * z[j] + sine * momentum[j],
                cosine * momentum[j] - sine * z[j],
            )
        new = _miss(pattern, rows, leaves, now, z, room)
        if step < steps:
            gradient(pattern, rows, now, room.pull, kick)
            for j in range(size):
                gain -= angle * kick[j] * (momentum[j] + 0.5 * angle * kick[j])
                momentum[j] += angle * kick[j]
    if not _accept(plan, chain, NOISE, gain + new, key):
        return missed
    _copy(z, chain.z)
    return new


@helper
def _accept(plan: Plan, chain: Chain, kind: int, log_ratio: float, key: np.uint64) -> bool:
    chance = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
    if plan.adapts:
        tuning = chain.tuning[kind] + _RATE * (chance - _ACCEPTANCE[kind])
        chain.tuning[kind] = min(tuning, math.log(_LARGEST[kind]))
    chain.tally[kind, 0] += 1
    chain.tally[kind, 1] += chance
    chain.tally[kind, 2] += chain.tuning[kind]
    return uniform(key, 1 << 30) < chance


@helper
def _realise(
    pattern: Pattern,
    system: System,
    rows: Rows,
    leaves: Leaves | None,
    now: Factored,
    z: np.ndarray,
    room: Room,
    wider: np.ndarray,
    key: np.uint64,
) -> None:
    """The whole latent vector. A weighted group's own effect varies as if it had no weight."""
    for j in range(len(room.latent)):
        wider[j] = z[j] * math.sqrt(system.pivot_power[j])
    unfold(pattern, rows, now, wider, room.latent)
    prepare(rows.shape, now.point, room.own)
    if leaves is not None:
        predict(rows, now.point, room.latent, room.eta)
        integrate_leaves(pattern, rows, leaves, now, z, room, key)


@helper
def _keep(rows: Rows, s: np.ndarray, point: np.ndarray, room: Room, kept: Kept, draw: int) -> None:
    _copy(s, kept.s[draw])
    _copy(point, kept.point[draw])
    _copy(room.latent[len(room.latent) - kept.coef.shape[1] :], kept.coef[draw])
    if kept.effect.shape[1]:
        effect = kept.effect[draw]
        for g in range(len(effect)):
            effect[g] = 0.0
        for m in range(len(rows.powers)):
            scale = monomial(rows.powers, m, point)
            for e in range(kept.start[m], kept.start[m + 1]):
                effect[kept.entries[e, 0]] += (
                    scale * kept.value[e] * room.latent[kept.entries[e, 1]]
                )


@helper
def _add_up(rows: Rows, point: np.ndarray, room: Room, sums: np.ndarray) -> None:
    predict(rows, point, room.latent, room.eta)
    if rows.predictors > 1:
        choices(rows, room, sums)
        return
    table = rows.table
    for i in range(0, len(room.eta), WIDTH):
        eta, weight = load(room.eta, i) + load(table, (OFFSET, i)), load(table, (WEIGHT, i))
        y, trials = load(table, (Y, i)), load(table, (TRIALS, i))
        _, score, information = any_derivatives(rows.shape.family, room.own, y, trials, eta)
        for row, part in enumerate((eta, weight * score, weight * information)):
            store(sums, (row, i), load(sums, (row, i)) + part)


@helper
def _fill(key: np.uint64, out: np.ndarray) -> None:
    for j in range(0, len(out), WIDTH):
        store(out, j, normals(key, j))


@helper
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = source[j]
