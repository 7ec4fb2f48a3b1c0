"""Elementary functions that vectorise.

numba's ``exp``, ``log`` and ``pow`` are calls into the C library, and one call keeps a whole loop
scalar. These versions use only arithmetic, bit operations and selects. ``exp`` and ``log`` are
within a few units in the last place, except that ``exp`` returns 0 below 1e-307.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from .jit import Floats, kernel, scalar

LOG_2PI = math.log(2 * math.pi)

_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.693145751953125  # few enough bits that its product with an exponent is exact
_LN2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits of the sum
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MAGNITUDE_BITS = 2**63 - 1
_EXP = tuple(1 / math.factorial(k) for k in range(13))
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))


def _reinterpretation(source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(target))

    return intrinsic(lambda _, value: (target(source), emit))


to_bits = _reinterpretation(numba.float64, numba.int64)
_from_bits = _reinterpretation(numba.int64, numba.float64)


@scalar
def exp(x: float) -> float:
    """Return ``2**k exp(r)``, where ``x = k log(2) + r``, by the Taylor series of ``exp(r)``."""
    rounded = x * _LOG2_E + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    # Estrin's scheme: Horner's would be one long chain of dependent multiplications.
    c, r2 = _EXP, r * r
    r4 = r2 * r2
    low = c[1] + c[2] * r + (c[3] + c[4] * r) * r2
    middle = c[5] + c[6] * r + (c[7] + c[8] * r) * r2
    high = c[9] + c[10] * r + (c[11] + c[12] * r) * r2
    series = 1.0 + r * (low + r4 * (middle + r4 * high))
    value: float = (series + series) * _from_bits((to_bits(rounded) + 1022) << 52)
    value = 0.0 if x < -707.0 else value
    return math.inf if x > 709.782712893384 else value


@scalar
def log(x: float) -> float:
    """Return ``k log(2) + 2 atanh((m - 1) / (m + 1))``, where ``x = 2**k m`` and m is near 1."""
    tiny = x < 2.0**-1000
    bits = to_bits(x * 2.0**100 if tiny else x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    m = _from_bits(bits - (exponent << 52))
    k = _from_bits(exponent + _ROUNDER_BITS) - (_ROUNDER + 100.0 if tiny else _ROUNDER)
    s = (m - 1.0) / (m + 1.0)
    c, q = _ATANH, s * s
    q2 = q * q
    q4 = q2 * q2
    low = c[1] + c[2] * q + (c[3] + c[4] * q) * q2
    high = c[5] + c[6] * q + (c[7] + c[8] * q) * q2 + c[9] * q4
    value: float = k * _LN2_HIGH + (k * _LN2_LOW + s * (c[0] + q * (low + q4 * high)))
    value = value if x < math.inf else x
    value = -math.inf if x == 0.0 else value
    return math.nan if x < 0.0 else value


@scalar
def power(x: float, y: float) -> float:
    """Return ``x**y``, with a relative error of about ``1e-16 * |y log x|``."""
    size = exp(y * log(abs(x)))
    signed = size if np.floor(0.5 * y) == 0.5 * y else -size
    negative = signed if np.floor(y) == y else math.nan
    value = negative if x < 0.0 else size
    return 1.0 if (y == 0.0) | (x == 1.0) else value


@scalar
def asinh(x: float) -> float:
    """Return the inverse hyperbolic sine, to an absolute error near 1e-16, for ``|x| < 1e150``."""
    size = log(abs(x) + math.sqrt(1.0 + x * x))
    return -size if x < 0.0 else size


@scalar
def smoothstep(x: float) -> float:
    """Rise from 0 at ``x <= 0`` to 1 at ``x >= 1``, with two continuous derivatives."""
    if not x > 0.0:
        return 0.0
    return 1.0 if x >= 1.0 else x * x * x * (10.0 + x * (6.0 * x - 15.0))


@scalar
def _ordered(bits: int) -> int:
    return bits ^ ((bits >> 63) & _MAGNITUDE_BITS)


@kernel
def largest(values: Floats) -> float:
    """Return the maximum of values without NaN. It compares integers, as floats stay scalar."""
    best = _ordered(to_bits(-math.inf))
    for i in range(values.size):
        best = max(best, _ordered(to_bits(values[i])))
    top: float = _from_bits(_ordered(best))
    return top


@kernel
def fill(out: Floats, value: float) -> None:
    """Set every element of a vector."""
    for i in range(out.size):
        out[i] = value


@kernel
def copy(out: Floats, values: Floats) -> None:
    """Copy a vector into the start of another."""
    for i in range(values.size):
        out[i] = values[i]


@kernel
def total(values: Floats) -> float:
    """Return the sum of a vector."""
    result = 0.0
    for i in range(values.size):
        result += values[i]
    return result


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Return the inner product of two vectors."""
    result = 0.0
    for i in range(left.size):
        result += left[i] * right[i]
    return result
