"""Elementary functions of lanes or of plain floats, to about 14 digits.

The C library's versions take one number at a time, and are ten times slower in a vector loop.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from saeglm.kernels.jit import inline
from saeglm.kernels.lanes import Lanes, from_bits, maximum, minimum, polynomial, to_bits, where

_LN2 = math.log(2)
_EXP = tuple(1 / math.factorial(k) for k in range(12))
_EXPM1 = _EXP[1:]
_ARTANH = tuple(2 / k for k in range(1, 19, 2))

# Adding this rounds a float to a whole number k, and leaves the exponent of 2**k in its last bits.
_ROUNDER = 2.0**52 + 1023
_MANTISSA_BITS, _TO_EXPONENT = np.uint64(52), np.uint64(2**52)
_MANTISSA = np.uint64(2**52 - 1)
_ROOT_HALF = np.float64(0.5**0.5).view(np.uint64)
_TO_ONE = np.float64(1).view(np.uint64) - _ROOT_HALF
_WHOLE = np.float64(2**52).view(np.uint64)

# (1 + 2z) erfcx(z) is nearly flat in (z - 4) / (z + 4), which maps z >= 0 into [-1, 1).
_ERFCX = tuple(
    chebyshev.cheb2poly(
        chebyshev.chebinterpolate(
            lambda t: (1 + 8 * (1 + t) / (1 - t)) * special.erfcx(4 * (1 + t) / (1 - t)), 20
        )
    ).tolist()
)


@inline
def exp(x: Lanes) -> Lanes:
    """The exponential, held between 1e-304 and 1e304."""
    x = minimum(maximum(x, -700.0), 700.0)
    rounded = x * (1 / _LN2) + _ROUNDER
    return polynomial(x - (rounded - _ROUNDER) * _LN2, _EXP) * from_bits(
        to_bits(rounded) * _TO_EXPONENT
    )


@inline
def log(x: Lanes) -> Lanes:
    """The logarithm of a finite number above 1e-307."""
    bits = to_bits(x) + _TO_ONE  # So that the mantissa lies between 1 / sqrt(2) and sqrt(2).
    exponent = from_bits((bits >> _MANTISSA_BITS) + _WHOLE) - _ROUNDER
    mantissa = from_bits((bits & _MANTISSA) + _ROOT_HALF)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    # Zero times x carries a NaN through, which the bits alone would turn into a number.
    return exponent * _LN2 + ratio * polynomial(ratio * ratio, _ARTANH) + 0.0 * x


@inline
def log1p(x: Lanes) -> Lanes:
    """``log(1 + x)``, accurate for small x."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inline
def expm1(x: Lanes) -> Lanes:
    """``exp(x) - 1``, accurate for small x."""
    return where(abs(x) < 0.3, x * polynomial(x, _EXPM1), exp(x) - 1.0)


@inline
def erfcx(z: Lanes) -> Lanes:
    """``exp(z**2) * erfc(z)`` for z >= 0."""
    return polynomial((z - 4.0) / (z + 4.0), _ERFCX) / (1.0 + 2.0 * z)
