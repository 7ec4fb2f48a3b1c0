"""The log density of the time of passage through each exit, as a table.

Near zero it falls like ``-d**2 / (2 t) - 1.5 log t``, where d is the distance to the exit. That
part is kept as a formula, so the earliest times are right in relative terms. The rest is smooth,
and is interpolated by cubics with a continuous slope.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import allocating, kernel, scalar
from ...._compile.simd import asinh, log


class Clock(NamedTuple):
    """Steps from 0 to ``end`` that are even in ``asinh(sqrt(u / scale))``, up to its ``length``.

    So they are short at first, and then grow in proportion to the time. ``u`` is
    ``t / (1 - closing t)``, which shortens them again where boundaries close in.
    """

    scale: float
    closing: float
    end: float
    length: float


@scalar
def make_clock(scale: float, closing: float, end: float) -> Clock:
    """Return the clock with these settings."""
    return Clock(scale, closing, end, math.asinh(math.sqrt(end / (1.0 - closing * end) / scale)))


@scalar
def time_at(clock: Clock, fraction: float) -> float:
    """Return the time after a fraction of the steps."""
    u = clock.scale * math.sinh(fraction * clock.length) ** 2
    return u / (1.0 + clock.closing * u)


class Table(NamedTuple):
    """``cubics[exit, step]`` holds coefficients, and ``distances[exit]`` is d."""

    cubics: Floats
    distances: Floats


@allocating
def make_table(n_steps: int) -> Table:
    """Allocate a table."""
    return Table(np.empty((2, n_steps, 4)), np.empty(2))


@scalar
def leading_term(distance: float, time: float) -> float:
    """Return the part of a log density that is kept as a formula."""
    return -0.5 * distance * distance / time - 1.5 * log(time)


@kernel
def _slope(values: Floats, k: int) -> float:
    """Return the slope at node k from five values. They are even about the first."""
    last = values.size - 1
    if k < last - 1:
        near = values[k + 1] - values[abs(k - 1)]
        return float(8 * near - values[k + 2] + values[abs(k - 2)]) / 12
    a = values[last]
    b = values[last - 1]
    c = values[last - 2]
    d = values[last - 3]
    e = values[last - 4]
    if k < last:
        return float(3 * a + 10 * b - 18 * c + 6 * d - e) / 12
    return float(25 * a - 48 * b + 36 * c - 16 * d + 3 * e) / 12


@kernel
def tabulate(values: Floats, cubics: Floats) -> bool:
    """Fit the cubics to the smooth part at each time after 0; return whether it is all finite."""
    values[0] = (4 * values[1] - values[2]) / 3
    left = 0.0
    is_finite = True
    for k in range(len(cubics)):
        right = _slope(values, k + 1)
        rise = values[k + 1] - values[k]
        cubics[k, 0] = values[k]
        cubics[k, 1] = left
        cubics[k, 2] = 3 * rise - 2 * left - right
        cubics[k, 3] = left + right - 2 * rise
        is_finite &= math.isfinite(rise)
        left = right
    return is_finite


@kernel
def look_up(table: Table, clock: Clock, exit_: int, times: Floats, out: Floats) -> None:
    """Write the log density at some times; minus infinity outside those of the clock."""
    cubics = table.cubics[exit_]
    distance = table.distances[exit_]
    n_steps = len(cubics)
    per_length = n_steps / clock.length
    last = n_steps * (1 - 1e-15)
    for i in range(times.size):
        t = times[i]
        place = per_length * asinh(math.sqrt(t / (clock.scale * (1.0 - clock.closing * t))))
        out[i] = place if place < last else last  # as is NaN, for a safe index
    for i in range(times.size):
        k = np.uint32(np.int32(out[i]))
        f = out[i] - np.int32(out[i])
        out[i] = cubics[k, 0] + f * (cubics[k, 1] + f * (cubics[k, 2] + f * cubics[k, 3]))
    for i in range(times.size):
        value = out[i] + leading_term(distance, times[i])
        out[i] = value if (times[i] > 0.0) & (times[i] <= clock.end) else -math.inf
