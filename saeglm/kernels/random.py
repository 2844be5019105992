"""Counter-based random numbers: a pure function of a key and a counter.

A draw does not depend on what was drawn before, so results are the same for any order, chunking
or thread count. Streams are those of SplitMix64 (Steele, Lea and Flood, 2014). Derive keys with
`mix`, such as ``mix(mix(seed, group), purpose)``, and use one key for one kind of draw.
"""

from __future__ import annotations

import math

import numpy as np

from saeglm.kernels.elementary import log
from saeglm.kernels.jit import inline
from saeglm.kernels.lanes import WIDTH, Lanes, count_from, from_bits, load, polynomial, sqrt

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ONE = np.float64(1).view(np.uint64)
_ANGLE_BITS, _ANGLE_SHIFT = np.uint64(2**24 - 1), np.uint64(2**28)
_SIGNS = np.tile([1.0, -1.0], WIDTH // 2)
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(7))


@inline
def mix(key: int | np.uint64, counter: int | np.uint64) -> np.uint64:
    """64 random bits, which may serve as a new key."""
    return _bits(np.uint64(key), np.uint64(counter))


@inline
def uniform(key: int | np.uint64, counter: int) -> float:
    """A number strictly between 0 and 1."""
    return _to_uniform(mix(key, counter))


@inline
def normal(key: int | np.uint64, counter: int) -> float:
    """A standard normal number."""
    return _to_normal(mix(key, counter))


@inline
def uniforms(key: int | np.uint64, counter: int) -> Lanes:
    """Lanes of `uniform`, for the counters from `counter` on."""
    return _to_uniform(_bits(np.uint64(key), count_from(counter)))


@inline
def normals(key: int | np.uint64, counter: int) -> Lanes:
    """Lanes of `normal`, for the counters from `counter` on."""
    return _to_normal(_bits(np.uint64(key), count_from(counter)))


@inline
def mirrored_normals(key: int | np.uint64, counter: int) -> Lanes:
    """Standard normals from an even `counter` on, in antithetic pairs: z, -z, z', -z', ..."""
    pairs = count_from(counter) >> np.uint64(1)
    return _to_normal(_bits(np.uint64(key), pairs)) * load(_SIGNS, 0)


@inline
def _bits(key: np.uint64, counter: Lanes) -> Lanes:
    state = counter * _STRIDE + key + _STRIDE
    state = (state ^ (state >> np.uint64(30))) * _FIRST
    state = (state ^ (state >> np.uint64(27))) * _SECOND
    return state ^ (state >> np.uint64(31))


@inline
def _to_uniform(bits: Lanes) -> Lanes:
    return from_bits((bits >> np.uint64(12)) + _ONE) - (1 - 2.0**-53)


@inline
def _to_normal(bits: Lanes) -> Lanes:
    """Box and Muller's method. The leading bits give the radius, and the last 24 the angle."""
    turn = from_bits((bits & _ANGLE_BITS) * _ANGLE_SHIFT + _ONE) - (1.5 - 2.0**-25)
    return sqrt(-2.0 * log(_to_uniform(bits))) * turn * polynomial(turn * turn, _SINE)
