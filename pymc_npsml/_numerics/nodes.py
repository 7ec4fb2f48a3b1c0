"""The paper's kernel for a scalar diffusion, with draws interpolated between starting values.

With fixed shocks and no dependence on time, each draw is a smooth function of where it starts. So
simulate from a few dozen nodes, and give a row the cubic through the four nearest. A second cubic
checks each interval. Where the two differ, as when paths hit a boundary, rows are simulated.
"""

import math
from typing import NamedTuple

import numpy as np

from . import euler
from .euler import Draws, Dynamics, make_paths
from .jit import Floats, entry, frozen, kernel, scalar
from .rows import Rows
from .simd import LOG_2PI, copy, exp, largest, smoothstep

_COUNT = 40
_TOLERANCE = 3e-4  # bandwidths between the cubics, which is about three times the first one's error


class Nodes(NamedTuple):
    """A likelihood with a fixed ``bandwidth``, and the rising ``starts`` to simulate from."""

    dynamics: Dynamics
    draws: Draws
    bandwidth: float
    starts: Floats


def place_nodes(values: Floats, lower: float) -> Floats:
    """Return starts that span the values, closer together toward a lower bound."""
    low, high = values.min(), values.max()
    even = np.linspace(low, high, _COUNT)
    starts = even if lower == -math.inf else lower + np.geomspace(low - lower, high - lower, _COUNT)
    return frozen(starts if (np.diff(starts) > 0).all() else [])


@scalar
def _lagrange(x: Floats, at: float) -> tuple[float, float, float, float]:
    a, b, c, d = at - x[0], at - x[1], at - x[2], at - x[3]
    return (
        b * c * d / ((b - a) * (c - a) * (d - a)),
        a * c * d / ((a - b) * (c - b) * (d - b)),
        a * b * d / ((a - c) * (b - c) * (d - c)),
        a * b * c / ((a - d) * (b - d) * (c - d)),
    )


@kernel
def _cubic(starts: Floats, ends: Floats, first: int, at: float, out: Floats) -> None:
    (a, b, c, d), u = _lagrange(starts[first:], at), ends[first:]
    for i in range(out.size):
        out[i] = a * u[0, i] + b * u[1, i] + c * u[2, i] + d * u[3, i]


@kernel
def _doubt(plan: Nodes, ends: Floats, j: int, scratch: Floats) -> float:
    """Return the weight of direct simulation between the nodes j and j + 1."""
    starts, (own, other) = plan.starts, (scratch[0], scratch[1])
    first, middle = min(max(j - 1, 0), starts.size - 4), (starts[j] + starts[j + 1]) / 2
    _cubic(starts, ends, first, middle, own)
    _cubic(starts, ends, first + 1 if first + 4 < starts.size else first - 1, middle, other)
    for i in range(own.size):
        gap = abs(own[i] - other[i])
        own[i] = gap if gap < math.inf else math.inf
    return smoothstep(largest(own) / (_TOLERANCE * plan.bandwidth) - 1.0)


@kernel
def _log_sum(draws: Floats, weights: Floats, y: float, bandwidth: float) -> float:
    """Return the log of eq. 2, overwriting the draws. One that is not finite adds nothing."""
    rate, total = -0.5 / bandwidth**2, 0.0
    for i in range(draws.size):
        exponent = rate * (draws[i] - y) ** 2
        draws[i] = exponent if exponent <= 0.0 else -math.inf
        total += weights[i] * exp(draws[i])
    top = 0.0
    if total < 1e-250:  # far in the tail, where the sum must be rescaled
        top, total = largest(draws), 0.0
        for i in range(draws.size):
            total += weights[i] * exp(draws[i] - top)
    return top + math.log(total / bandwidth) - 0.5 * LOG_2PI if total > 0.0 else -math.inf


@entry
def node_terms(plan: Nodes, rows: Rows, theta: Floats, first: int, last: int, out: Floats) -> None:
    """Fill ``out[r, 0]`` with the log density, for the rows ``order[first:last]``."""
    dynamics, draws, bandwidth, starts = plan
    paths = make_paths(dynamics, draws)
    weights = draws.weights[0]
    k = starts.size * (len(theta) == 1)
    ends, scratch, doubts = np.empty((k, weights.size)), np.empty((2, weights.size)), np.empty(k)
    given = np.zeros(3)
    for j in range(k):
        given[0], given[2] = starts[j], dynamics.usual_dt
        euler.simulate(dynamics, draws, 0, paths, theta[0], given)
        copy(ends[j], paths.state[0])
    for j in range(k - 1):
        doubts[j] = _doubt(plan, ends, j, scratch)
    for r in rows.order[first:last]:
        x, y, doubt, j = rows.given[r, 0], rows.table[r, 0], 1.0, 0
        if (
            k
            and starts[0] <= x <= starts[-1]
            and abs(rows.given[r, 2] / dynamics.usual_dt - 1) < 1e-9
        ):
            while j < k - 2 and starts[j + 1] < x:
                j += 1
            doubt = doubts[j]
        if doubt < 1.0:
            _cubic(starts, ends, min(max(j - 1, 0), k - 4), x, scratch[0])
            out[r, 0] = (1.0 - doubt) * _log_sum(scratch[0], weights, y, bandwidth)
        if doubt > 0.0:
            euler.simulate(dynamics, draws, 0, paths, theta[r % len(theta)], rows.given[r])
            out[r, 0] += doubt * _log_sum(paths.state[0], weights, y, bandwidth)
