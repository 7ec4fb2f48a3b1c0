"""Euler steps of a jump-diffusion, for many draws at once.

Over a substep of length ``h``, a state ``u`` moves to ``u + drift h + B sqrt(h) z + jumps``.

Drawing a jump as ``uniform < intensity * h`` would make the likelihood a staircase. Instead each
draw has a fixed number of jumps at fixed times, and is weighted by the probability of that history,
``exp(-sum(intensity * h)) * prod(intensity * elapsed)`` over its jumps. The factor that does not
depend on the parameters, ``1 / (count! * share of draws with that count)``, is in ``weights``.
"""

import math
from typing import NamedTuple

import numpy as np

from .blocks import Block, run
from .fused import START, STEERING, STEPS, H
from .jit import Floats, Ints, allocating, kernel
from .simd import copy, exp, fill


class Dynamics(NamedTuple):
    """A jump-diffusion.

    ``coefficients`` writes the drift, then the diffusion, then the intensity if there are jumps.
    ``loading[j, k]`` is the row of its output that holds ``B[j, k]``, or -1 for a zero. A row of
    data that spans several times the ``usual_dt`` gets as many times the ``substeps``. ``fused``,
    if it has an address, is a block of ``fused`` that runs a whole interval.
    """

    coefficients: Block
    jump_size: Block
    fused: Block
    n_coefficients: int
    loading: Ints
    substeps: int
    usual_dt: float


class Draws(NamedTuple):
    """The fixed randomness of a likelihood.

    ``shocks[s, :, i]`` and ``weights[s, i]`` belong to draw i of set s; there is one set unless
    each row has its own. Jump e happens to draw ``jump_owner[e]`` after the fraction
    ``jump_time[e]`` of the interval, in rising order, and its size comes from ``jump_shocks[:,
    e]``.
    """

    shocks: Floats
    weights: Floats
    jump_owner: Ints
    jump_time: Floats
    jump_shocks: Floats


class Paths(NamedTuple):
    """Working memory for one row's draws. A draw's weight is ``weight * exp(log_weight)``.

    ``state``, ``log_weight`` and ``weight`` are the rows of ``whole``. ``time`` starts with the
    time.
    """

    whole: Floats
    state: Floats
    coefficients: Floats
    weight: Floats
    log_weight: Floats
    time: Floats
    jump_inputs: Floats
    jump_sizes: Floats


@allocating
def make_paths(dynamics: Dynamics, draws: Draws) -> Paths:
    """Allocate working memory. The last row of the coefficients stays zero."""
    d, n = len(dynamics.loading), draws.weights.shape[1]
    n_shocks, n_jumps = draws.jump_shocks.shape
    whole = np.empty((d + 2, n))
    return Paths(
        whole,
        whole[:d],
        np.zeros((dynamics.n_coefficients + 1, n)),
        whole[d + 1],
        whole[d],
        np.empty(STEERING + 4 * draws.shocks.shape[1]),
        np.empty((d + n_shocks, n_jumps)),
        np.empty((d, n_jumps)),
    )


@kernel
def count_substeps(dynamics: Dynamics, draws: Draws, elapsed: float) -> int:
    """Return the number of substeps for an interval, as far as the shocks last."""
    available = draws.shocks.shape[1] // dynamics.loading.shape[1]
    return min(
        max(int(min(elapsed / dynamics.usual_dt, 1e6) + 0.5), 1) * dynamics.substeps, available
    )


@kernel
def start_paths(paths: Paths, given: Floats, weights: Floats) -> None:
    """Put every draw at the last observed state."""
    for j in range(len(paths.state)):
        fill(paths.state[j], given[j])
    copy(paths.weight, weights)
    fill(paths.log_weight, 0.0)


@kernel
def find_coefficients(
    dynamics: Dynamics, paths: Paths, theta: Floats, time: float, first: bool
) -> None:
    """Evaluate the model at the present states, which at the ``first`` substep are all the same."""
    paths.time[0], n = time, 1 if first else paths.weight.size
    run(dynamics.coefficients, theta, paths.time, paths.state, n, paths.coefficients)
    for row in range(dynamics.n_coefficients if first else 0):
        fill(paths.coefficients[row], paths.coefficients[row, 0])


@kernel
def run_fused(
    dynamics: Dynamics, paths: Paths, theta: Floats, given: Floats, shocks: Floats, steps: int
) -> None:
    """Run the fused block over one interval."""
    paths.time[START], paths.time[H], paths.time[STEPS] = given[1], given[2] / steps, steps
    run(dynamics.fused, theta, paths.time, shocks, paths.weight.size, paths.whole)


@kernel
def jumps_before(draws: Draws, first: int, fraction: float) -> int:
    """Return the index of the first jump, from ``first`` on, that comes after ``fraction``."""
    last = draws.jump_time.size
    while first < last:
        middle = (first + last) // 2
        if draws.jump_time[middle] < fraction:
            first = middle + 1
        else:
            last = middle
    return first


@kernel
def size_jumps(
    dynamics: Dynamics, draws: Draws, paths: Paths, theta: Floats, first: int, last: int
) -> None:
    """Put the sizes of jumps ``first`` to ``last``, at the present states, in ``jump_sizes``."""
    d, owner = len(paths.state), draws.jump_owner[first:last]
    for j in range(d):
        for e in range(owner.size):
            paths.jump_inputs[j, e] = paths.state[j, owner[e]]
    for k in range(len(draws.jump_shocks)):
        copy(paths.jump_inputs[d + k], draws.jump_shocks[k, first:last])
    run(dynamics.jump_size, theta, paths.time, paths.jump_inputs, owner.size, paths.jump_sizes)


@kernel
def apply_jumps(
    dynamics: Dynamics,
    draws: Draws,
    paths: Paths,
    theta: Floats,
    span: tuple[int, int],
    h: float,
    elapsed: float,
) -> None:
    """Add one substep's jumps to the states, and weight the draws by their probability."""
    intensity, log_weight = paths.coefficients[dynamics.n_coefficients - 1], paths.log_weight
    for i in range(log_weight.size):
        log_weight[i] -= intensity[i] * h if intensity[i] >= 0.0 else math.nan
    size_jumps(dynamics, draws, paths, theta, span[0], span[1])
    owner = draws.jump_owner[span[0] : span[1]]
    for e in range(owner.size):
        paths.weight[owner[e]] *= intensity[owner[e]] * elapsed
    for j in range(len(paths.state)):
        for e in range(owner.size):
            paths.state[j, owner[e]] += paths.jump_sizes[j, e]


@kernel
def diffuse(loading: Ints, coefficients: Floats, shocks: Floats, h: float, state: Floats) -> None:
    """Add the drift and the Brownian part of one substep to the states."""
    root = math.sqrt(h)
    for j in range(len(state)):
        u, drift, loads, z = state[j], coefficients[j], coefficients[loading[j, 0]], shocks[0]
        for i in range(u.size):
            u[i] += drift[i] * h + loads[i] * root * z[i]
        for k in range(1, loading.shape[1]):
            loads, z = coefficients[loading[j, k]], shocks[k]
            for i in range(u.size):
                u[i] += loads[i] * root * z[i]


@kernel
def simulate(
    dynamics: Dynamics, draws: Draws, which: int, paths: Paths, theta: Floats, given: Floats
) -> None:
    """Run the draws of set ``which`` over one interval, leaving ``state`` and ``weight``."""
    d, m = dynamics.loading.shape
    n, elapsed = paths.weight.size, given[d + 1]
    steps = count_substeps(dynamics, draws, elapsed)
    h, first = elapsed / steps, 0
    start_paths(paths, given, draws.weights[which])
    if dynamics.fused.address:
        run_fused(dynamics, paths, theta, given, draws.shocks[which], steps)
        return
    for k in range(steps):
        find_coefficients(dynamics, paths, theta, given[d] + k * h, k == 0)
        if draws.jump_time.size:
            last = jumps_before(draws, first, (k + 1) / steps)
            apply_jumps(dynamics, draws, paths, theta, (first, last), h, elapsed)
            first = last
        diffuse(dynamics.loading, paths.coefficients, draws.shocks[which, k * m :], h, paths.state)
    if draws.jump_time.size:
        for i in range(n):
            paths.weight[i] *= exp(paths.log_weight[i])
