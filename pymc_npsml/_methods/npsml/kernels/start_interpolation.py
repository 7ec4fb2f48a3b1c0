"""The paper's kernel for a scalar diffusion, with draws interpolated between starting values.

With fixed shocks and no dependence on time, each draw is a smooth function of where it starts. So
simulate from a few dozen nodes, and give a row the cubic through the four nearest. A second cubic
checks each interval. Where the two differ, as when paths hit a boundary, rows are simulated.

``ends[j, i]`` is where draw i ends when it starts from node j.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, frozen
from ...._compile.jit import entry, kernel, scalar
from ...._compile.simd import exp
from ...._numerics.euler import Dynamics
from ...._numerics.vectors import LOG_2PI, copy, largest, smoothstep
from .rows import LOG_DENSITY, SAME_DT, SCALAR_ELAPSED, SCALAR_STATE, Rows
from .weighted_paths import Draws, make_weighted_paths, simulate_draws

# Each node costs a simulation, and a cubic's error falls as the spacing's fourth power.
_N_NODES = 40
_STENCIL = 4  # the nodes that determine a cubic
# The gap between the two cubics, in bandwidths, from which direct simulation fades in. For even
# nodes the gap is 8 / 3 of the first cubic's error, so draws are held to about 1e-4 bandwidths.
_TOLERANCE = 3e-4
# ``exp`` drops terms below 1e-307. In a sum above this, they cannot matter.
_LEAST_PLAIN_SUM = 1e-250


class StartInterpolation(NamedTuple):
    """A likelihood with a fixed ``bandwidth``, and the rising ``starts`` to simulate from."""

    dynamics: Dynamics
    draws: Draws
    bandwidth: float
    starts: Floats


def place_nodes(values: Floats, lower: float) -> Floats:
    """Return starts that span the values, closer toward a lower bound; none if they would tie."""
    low = values.min()
    high = values.max()
    if lower == -math.inf:
        starts = np.linspace(low, high, _N_NODES)
    else:
        starts = lower + np.geomspace(low - lower, high - lower, _N_NODES)
    rising = (np.diff(starts) > 0).all()
    return frozen(starts if rising else [])


@scalar
def _lagrange_weights(x: Floats, at: float) -> tuple[float, float, float, float]:
    """Return the weights of the nodes ``x[:4]`` in the value of their cubic at a point."""
    a = at - x[0]
    b = at - x[1]
    c = at - x[2]
    d = at - x[3]
    return (
        b * c * d / ((b - a) * (c - a) * (d - a)),
        a * c * d / ((a - b) * (c - b) * (d - b)),
        a * b * d / ((a - c) * (b - c) * (d - c)),
        a * b * c / ((a - d) * (b - d) * (c - d)),
    )


@scalar
def _first_of_stencil(j: int, n_nodes: int) -> int:
    """Return the first of the four nodes around the interval from node j to node j + 1."""
    return min(max(j - 1, 0), n_nodes - _STENCIL)


@kernel
def _cubic(starts: Floats, ends: Floats, first: int, at: float, out: Floats) -> None:
    """Write each draw's end for a start ``at``, from the four nodes that begin with ``first``."""
    a, b, c, d = _lagrange_weights(starts[first:], at)
    u = ends[first:]
    for i in range(out.size):
        out[i] = a * u[0, i] + b * u[1, i] + c * u[2, i] + d * u[3, i]


@kernel
def _direct_weight(plan: StartInterpolation, ends: Floats, j: int, scratch: Floats) -> float:
    """Return the weight of direct simulation between the nodes j and j + 1."""
    starts = plan.starts
    middle = (starts[j] + starts[j + 1]) / 2
    first = _first_of_stencil(j, starts.size)
    shifted = first + 1 if first + _STENCIL < starts.size else first - 1
    gaps = scratch[0]
    check = scratch[1]
    _cubic(starts, ends, first, middle, gaps)
    _cubic(starts, ends, shifted, middle, check)
    for i in range(gaps.size):
        gap = abs(gaps[i] - check[i])
        gaps[i] = gap if gap < math.inf else math.inf  # a NaN must fail the check too
    return smoothstep(largest(gaps) / (_TOLERANCE * plan.bandwidth) - 1.0)


@kernel
def _log_kernel_density(draws: Floats, weights: Floats, y: float, bandwidth: float) -> float:
    """Return the log of Kristensen and Shin's eq. 2 at y, overwriting the draws."""
    rate = -0.5 / bandwidth**2
    total = 0.0
    for i in range(draws.size):
        exponent = rate * (draws[i] - y) ** 2
        draws[i] = exponent if exponent <= 0.0 else -math.inf  # a NaN draw adds nothing
        total += weights[i] * exp(draws[i])
    # Only a y far in the tail pays for a second pass, relative to the largest term.
    shift = 0.0
    if total < _LEAST_PLAIN_SUM:
        shift = largest(draws)
        total = 0.0
        for i in range(draws.size):
            total += weights[i] * exp(draws[i] - shift)
    return shift + math.log(total / bandwidth) - 0.5 * LOG_2PI if total > 0.0 else -math.inf


@entry
def interpolated_start_terms(
    plan: StartInterpolation, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> None:
    """Fill ``out[r, LOG_DENSITY]``, which must hold 0, for simulations ``first`` to ``last``."""
    dynamics, draws, bandwidth, starts = plan
    paths = make_weighted_paths(dynamics, draws)
    weights = draws.weights[0]
    scratch = np.empty((2, weights.size))

    # Rows with parameters of their own cannot share the nodes.
    n_nodes = starts.size if len(theta) == 1 else 0
    ends = np.empty((n_nodes, weights.size))
    given = np.zeros(SCALAR_ELAPSED + 1)
    given[SCALAR_ELAPSED] = dynamics.usual_dt
    for j in range(n_nodes):
        given[SCALAR_STATE] = starts[j]
        simulate_draws(dynamics, draws, 0, paths, theta[0], given)
        copy(ends[j], paths.state[0])
    direct_weights = np.empty(n_nodes)
    for j in range(n_nodes - 1):
        direct_weights[j] = _direct_weight(plan, ends, j, scratch)

    for r in rows.order[rows.starts[first] : rows.starts[last]]:
        x = rows.given[r, SCALAR_STATE]
        y = rows.table[r, 0]
        usual = abs(rows.given[r, SCALAR_ELAPSED] / dynamics.usual_dt - 1) < SAME_DT
        direct = 1.0
        j = 0
        if n_nodes > 0 and usual and starts[0] <= x <= starts[-1]:
            while j < n_nodes - 2 and starts[j + 1] < x:
                j += 1
            direct = direct_weights[j]
        if direct < 1.0:
            _cubic(starts, ends, _first_of_stencil(j, n_nodes), x, scratch[0])
            interpolated = _log_kernel_density(scratch[0], weights, y, bandwidth)
            out[r, LOG_DENSITY] = (1.0 - direct) * interpolated
        if direct > 0.0:
            simulate_draws(dynamics, draws, 0, paths, theta[r % len(theta)], rows.given[r])
            simulated = _log_kernel_density(paths.state[0], weights, y, bandwidth)
            out[r, LOG_DENSITY] += direct * simulated
