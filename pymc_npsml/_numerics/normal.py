"""The normal distribution function and its inverse, in a form that vectorises; and hashed draws.

Both go through the log odds, ``log(p / (1 - p))``, which keeps its digits in either tail. They are
cubic interpolants of SciPy's values, with a continuous slope and errors near 1e-9.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from .._arrays import Floats, frozen
from .._compile.jit import scalar
from .._compile.simd import asinh, exp, log

_CELLS_PER_UNIT = 32
_N_CELLS = 1280
TABLE_END = _N_CELLS / _CELLS_PER_UNIT  # 40, where the normal density underflows
_SLOPE_STEP = 1e-4


def tabulate(function: Callable[[Floats], Floats]) -> Floats:
    """Return an odd function from 0 to ``TABLE_END`` as Hermite's cubic in each cell."""
    x = np.arange(_N_CELLS + 1) / _CELLS_PER_UNIT
    values = function(x)
    rises = function(x + _SLOPE_STEP) - function(x - _SLOPE_STEP)
    slopes = rises / (2 * _SLOPE_STEP * _CELLS_PER_UNIT)
    change = np.diff(values)
    quadratic = 3 * change - 2 * slopes[:-1] - slopes[1:]
    cubic = slopes[:-1] + slopes[1:] - 2 * change
    return frozen(np.column_stack([values[:-1], slopes[:-1], quadratic, cubic]))


@scalar
def look_up(table: Floats, x: float) -> float:
    """Return a tabulated odd function, held constant beyond the table's end."""
    place = abs(x) * _CELLS_PER_UNIT
    place = place if place < _N_CELLS else _N_CELLS * (1 - 1e-15)  # as is NaN, for a safe index
    cell = np.uint32(np.int32(place))  # unsigned, so that numba does not test for a negative one
    f = place - np.int32(place)
    size: float = table[cell, 0] + f * (table[cell, 1] + f * (table[cell, 2] + f * table[cell, 3]))
    return size if x >= 0.0 else (-size if x < 0.0 else math.nan)


def _exact_quantile(asinh_of_log_odds: Floats) -> Floats:
    return np.asarray(-special.ndtri_exp(special.log_expit(-np.sinh(asinh_of_log_odds))))


_LOG_ODDS = tabulate(lambda z: special.log_ndtr(z) - special.log_ndtr(-z))
_QUANTILE = tabulate(_exact_quantile)


@scalar
def normal_log_odds(z: float) -> float:
    """Return the log odds that a standard normal is below z."""
    beyond = 0.5 * (z * abs(z) - math.copysign(TABLE_END**2, z))  # the tail's leading term
    return look_up(_LOG_ODDS, z) + (beyond if abs(z) > TABLE_END else 0.0)


@scalar
def normal_quantile(log_odds: float) -> float:
    """Invert ``normal_log_odds``."""
    return look_up(_QUANTILE, asinh(log_odds))


@scalar
def softplus(x: float) -> float:
    """Return ``log(1 + exp(x))``."""
    small = exp(-abs(x))
    # The logarithm of a sum so near 1 would round the small term away.
    rest = small * (1.0 - 0.5 * small) if small < 1e-5 else log(1.0 + small)
    return rest + (x if x > 0.0 else 0.0)


@scalar
def log_normal_between(low: float, high: float) -> float:
    """Return the log probability that a standard normal lies between two values.

    With their log odds a and b, it is ``(1 - exp(a - b)) / ((1 + exp(a)) (1 + exp(-b)))``, in which
    nothing cancels.
    """
    a = normal_log_odds(low)
    b = normal_log_odds(high)
    value = log(1.0 - exp(a - b)) - softplus(a) - softplus(-b)
    return value if low < high else -math.inf


@scalar
def hashed_uniform(key: int) -> float:
    """Hash a key to a number in (0, 1), by the finaliser of SplitMix64."""
    bits = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@scalar
def hashed_normal(key: int) -> float:
    """Hash a key to a standard normal."""
    u = hashed_uniform(key)
    return normal_quantile(log(u / (1.0 - u)))


@scalar
def derived_key(key: int, number: int) -> int:
    """Return the start of a run of keys that is unrelated to this key's, or another number's."""
    return int(hashed_uniform(key + number) * 2.0**61)
