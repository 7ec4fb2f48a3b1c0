"""The probability of a count, from the interval of a shock that gives it.

With all else held, the count is a staircase in its pivot. Bisection brackets both ends of the step
that has the observed height. A draw is weighted by the probability of the outer bracket, and its
shock is drawn within that. So the weight has no bias however early the search stops, if a draw that
then misses the count is dropped. The smooth filter searches until the brackets have closed.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import allocating, kernel
from ...._models.kernels.discrete_time import COUNT_REACH
from ...._numerics.normal import log_normal_between, truncated_normal
from ...._numerics.vectors import copy, fill
from .plan import Process
from .step import Batch, Step, simulate

# How closely the ends are found, as a share of the interval or of this widest one. Finite
# differences see whatever is left. The bootstrap filter only loses some draws.
_WIDEST = 0.5
_FINE = 1e-9
_COARSE = 0.1
_NARROWEST = 1e-10  # an interval that is none: the staircase jumps over the count
_ROUNDING = 1e-14
_STRAGGLERS = 0.1  # the share of draws for which a coarse search does not wait


class Brackets(NamedTuple):
    """Along ``sign`` times the pivot, the count is below, then at, then above its value.

    The step starts between ``below`` and ``first_at``, and ends between ``last_at`` and ``above``.
    ``places`` are standard normals that say where in its interval each pivot will be.
    """

    sign: Floats
    below: Floats
    first_at: Floats
    last_at: Floats
    above: Floats
    places: Floats


class Count(NamedTuple):
    """A count ``y``, the row of the results that gives it, and the shock that it is monotone in."""

    y: float
    result: int
    pivot: int
    is_smooth: bool


@allocating
def make_brackets(n: int) -> Brackets:
    """Allocate for n draws."""
    return Brackets(np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n))


@kernel
def weigh_count(
    process: Process, step: Step, count: Count, batch: Batch, brackets: Brackets, log_weight: Floats
) -> None:
    """Add the log probability of each draw's interval, and move its pivot in ``z`` to within it."""
    n = log_weight.size
    z = batch.z[count.pivot, :n]
    places = brackets.places[:n]
    copy(places, z)
    _open(process, step, count, batch, brackets, n)
    while _choose_probes(count, brackets, z):
        simulate(process, batch, step, n)
        _narrow(count.y, z, batch.results[count.result], brackets)
    for i in range(n):
        low = brackets.below[i]
        high = brackets.above[i]
        log_probability = log_normal_between(low, high)
        inside = truncated_normal(low, high, log_probability, places[i])
        if count.is_smooth:
            inside = min(max(inside, brackets.first_at[i]), brackets.last_at[i])
        z[i] = brackets.sign[i] * inside if log_probability > -math.inf else 0.0
        log_weight[i] += log_probability


@kernel
def _open(
    process: Process, step: Step, count: Count, batch: Batch, brackets: Brackets, n: int
) -> None:
    """Find which way each draw's count runs, and what its two extremes and its middle say."""
    z = batch.z[count.pivot, :n]
    results = batch.results[count.result]
    at_start = brackets.sign
    at_end = brackets.above
    for side in range(2):
        fill(z, (2 * side - 1) * COUNT_REACH)
        simulate(process, batch, step, n)
        copy(at_end if side else at_start, results[:n])
    fill(z, 0.0)
    simulate(process, batch, step, n)
    for i in range(n):
        # The middle tells the direction where the model fails at an end.
        rises = not (at_end[i] < results[i] or results[i] < at_start[i])
        least, most = (at_start[i], at_end[i]) if rises else (at_end[i], at_start[i])
        end = -COUNT_REACH if least > count.y or most < count.y else COUNT_REACH
        brackets.sign[i] = 1.0 if rises else -1.0
        brackets.below[i] = -COUNT_REACH
        brackets.first_at[i] = -COUNT_REACH if least == count.y else end
        brackets.last_at[i] = end if most == count.y else -COUNT_REACH
        brackets.above[i] = end
    _narrow(count.y, z, results, brackets)


@kernel
def _choose_probes(count: Count, brackets: Brackets, z: Floats) -> bool:
    """Put each pivot in the middle of its wider bracket. Return whether the search must go on."""
    tolerance = _FINE if count.is_smooth else _COARSE
    n_open = 0
    for i in range(z.size):
        start = brackets.first_at[i] - brackets.below[i]
        end = brackets.above[i] - brackets.last_at[i]
        width = brackets.above[i] - brackets.below[i]
        allowed = max(tolerance * min(width, _WIDEST), _ROUNDING)
        n_open += (max(start, end) > allowed) & (width > _NARROWEST)
        middle = brackets.below[i] + 0.5 * start if start > end else brackets.above[i] - 0.5 * end
        z[i] = brackets.sign[i] * middle
    return n_open > (0.0 if count.is_smooth else _STRAGGLERS * z.size)


@kernel
def _narrow(y: float, z: Floats, results: Floats, brackets: Brackets) -> None:
    """Take in the results at the probes. One that failed counts as a miss on its own side of 0."""
    for i in range(z.size):
        probe = brackets.sign[i] * z[i]
        result = results[i] if results[i] == results[i] else probe * math.inf
        if result <= y:
            brackets.last_at[i] = max(brackets.last_at[i], probe)
        else:
            brackets.above[i] = min(brackets.above[i], probe)
        if result >= y:
            brackets.first_at[i] = min(brackets.first_at[i], probe)
        else:
            brackets.below[i] = max(brackets.below[i], probe)
