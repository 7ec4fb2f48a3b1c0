"""Elementary functions that vectorise.

numba's ``exp`` and ``log`` are calls into the C library, and one call keeps a whole loop
scalar. These versions use only arithmetic, bit operations and selects: each computes the general
case, then picks any special one with ``a if c else b``, where an early return would be a branch.
``exp`` and ``log`` are within a few units in the last place, except that ``exp`` returns 0 below
1e-307. ``exp`` and ``log_complement`` take a quad too.
"""

import math

import numpy as np

from .intrinsics import from_bits, to_bits
from .jit import scalar
from .quads import if_less, shift_bits

# The layout of a 64-bit float.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

_LOG2_E = 1 / math.log(2)
# log(2) in two parts. The first has few enough bits that its product with an exponent is exact.
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
# Adding this leaves the nearest integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_EXP_UNDERFLOW = -707.0  # a little lower, the power of two is no longer a normal float
_EXP_OVERFLOW = 709.782712893384  # the log of the largest float
# A subnormal float has no exponent to read, so ``log`` first scales tiny numbers up.
_TINY = 2.0**-1000
_TINY_SHIFT = 100.0
_TINY_SCALE = 2.0**_TINY_SHIFT

# The Taylor coefficients of exp(r) and of 2 atanh(s) / s. For |r| < 0.35 and |s| < 0.18, which is
# all that the functions need, the next terms are about as small as rounding.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))


@scalar
def exp(x: float) -> float:
    """Return ``2**k exp(r)``, where ``x = k log(2) + r``, by the Taylor series of ``exp(r)``."""
    rounded = x * _LOG2_E + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    series = 1.0 + _small_expm1(r)
    # Build 2**(k - 1) and double the series, because k can be one more than a float's exponent.
    half_power = shift_bits(rounded, _EXPONENT_BIAS - 1, _MANTISSA_BITS)
    value: float = (series + series) * half_power
    value = if_less(x, _EXP_UNDERFLOW, 0.0, value)
    value = if_less(_EXP_OVERFLOW, x, math.inf, value)
    return value


@scalar
def _small_expm1(r: float) -> float:
    # Estrin's scheme: Horner's would be one long chain of dependent multiplications.
    c = _EXP_SERIES
    r2 = r * r
    r4 = r2 * r2
    low = c[1] + c[2] * r + (c[3] + c[4] * r) * r2
    middle = c[5] + c[6] * r + (c[7] + c[8] * r) * r2
    high = c[9] + c[10] * r + (c[11] + c[12] * r) * r2
    return r * (low + r4 * (middle + r4 * high))


@scalar
def expm1(x: float) -> float:
    """Return ``exp(x) - 1``."""
    small = _small_expm1(x)
    large = exp(x) - 1.0
    return small if abs(x) < _LN2_HIGH / 2 else large


@scalar
def log(x: float) -> float:
    """Return ``k log(2) + 2 atanh((m - 1) / (m + 1))``, where ``x = 2**k m`` and m is near 1."""
    tiny = x < _TINY
    bits = to_bits(x * _TINY_SCALE if tiny else x)
    # This exponent leaves m between sqrt(1 / 2) and sqrt(2), where the series converges fastest.
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    m = from_bits(bits - (exponent << _MANTISSA_BITS))
    # The rounder in reverse makes it a float: not every vector unit converts 64-bit integers.
    k = from_bits(exponent + _ROUNDER_BITS) - (_ROUNDER + _TINY_SHIFT if tiny else _ROUNDER)
    value: float = k * _LN2_HIGH + (k * _LN2_LOW + _twice_atanh((m - 1.0) / (m + 1.0)))
    value = value if x < math.inf else x
    value = -math.inf if x == 0.0 else value
    return math.nan if x < 0.0 else value


@scalar
def _twice_atanh(s: float) -> float:
    c = _ATANH_SERIES
    q = s * s
    q2 = q * q
    q4 = q2 * q2
    low = c[1] + c[2] * q + (c[3] + c[4] * q) * q2
    high = c[5] + c[6] * q + (c[7] + c[8] * q) * q2 + c[9] * q4
    return s * (c[0] + q * (low + q4 * high))


@scalar
def log1p(x: float) -> float:
    """Return ``log(1 + x)``. The ratio undoes the rounding of the sum."""
    rounded = 1.0 + x
    value = log(rounded) * (x / (rounded - 1.0))
    return x if (rounded == 1.0) | (x == math.inf) else value


@scalar
def log_complement(p: float) -> float:
    """Return ``log(1 - p)`` for p from 0 to one half, which needs no bit operations."""
    doublings: float = if_less(p, 1.0 - math.sqrt(0.5), 0.0, 1.0)
    excess = doublings - p * (1.0 + doublings)  # of the doubled complement, over 1
    return _twice_atanh(excess / (2.0 + excess)) - doublings * math.log(2.0)


@scalar
def asinh(x: float) -> float:
    """Return the inverse hyperbolic sine, to an absolute error near 1e-16, for ``|x| < 1e150``."""
    size = log(abs(x) + math.sqrt(1.0 + x * x))
    return -size if x < 0.0 else size
