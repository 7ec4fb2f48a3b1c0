"""A diffusion's draws from one observation to the next, with shocks and jumps that are fixed.

Drawing a jump as ``uniform < intensity * h`` would make the likelihood a staircase. Instead each
draw has a fixed number of jumps at fixed times, and is weighted by the probability of that history,
``exp(-sum(intensity * h)) * prod(intensity * elapsed)`` over its jumps. The factor that does not
depend on the parameters, ``1 / (count! * share of draws with that count)``, is in ``weights``.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, call_model, kernel
from ...._compile.simd import exp
from ...._numerics.euler import (
    Dynamics,
    Paths,
    Shocks,
    Substeps,
    count_substeps,
    integrate,
    intensity_row,
    make_paths,
    set_time,
)
from ...._numerics.vectors import copy, fill, fill_rows

# A *program* has the shared arguments of a ``fused`` substep: its start and length, the factors on
# the drift and the diffusion, the support's ends, whether it is the last, and its guide's numbers.
DRIFT_TIME, ROOT, LOWER, UPPER, IS_LAST, GUIDE = range(2, 8)


class Draws(NamedTuple):
    """The fixed randomness of a likelihood.

    ``shocks[s, :, i]`` and ``weights[s, i]`` belong to draw i of set s; there is one set unless
    rows have different ones. Jump e happens to draw ``jump_owner[e]`` after the fraction
    ``jump_time[e]`` of the interval, in rising order. Its size comes from ``jump_shocks[:, e]``.
    """

    shocks: Floats
    weights: Floats
    jump_owner: Ints
    jump_time: Floats
    jump_shocks: Floats


class WeightedPaths(NamedTuple):
    """Working memory for one row's draws. A draw's weight is ``weight * exp(log_weight)``.

    ``state``, ``log_weight`` and ``weight`` are the rows of ``whole``. That and ``program`` are the
    output and the shared arguments of a ``fused`` loop.
    """

    whole: Floats
    state: Floats
    log_weight: Floats
    weight: Floats
    euler: Paths
    program: Floats
    jump_inputs: Floats
    jump_sizes: Floats


@allocating
def make_weighted_paths(dynamics: Dynamics, draws: Draws) -> WeightedPaths:
    """Allocate the working memory."""
    d = len(dynamics.loading)
    n_jump_shocks, n_jumps = draws.jump_shocks.shape
    whole = np.empty((d + 2, draws.weights.shape[1]))
    return WeightedPaths(
        whole=whole,
        state=whole[:d],
        log_weight=whole[d],
        weight=whole[d + 1],
        euler=make_paths(dynamics, whole[:d]),
        program=np.zeros(GUIDE + 4),
        jump_inputs=np.empty((d + n_jump_shocks, n_jumps)),
        jump_sizes=np.empty((d, n_jumps)),
    )


@kernel
def plan_substeps(dynamics: Dynamics, draws: Draws, given: Floats) -> Substeps:
    """Return the substeps from a row's last state, time and elapsed time, as far as shocks last."""
    d, m = dynamics.loading.shape
    elapsed = given[d + 1]
    count = count_substeps(dynamics, elapsed, draws.shocks.shape[1] // (m * dynamics.substeps))
    h = elapsed / count
    return Substeps(count, h, float(given[d]), h, True)


@kernel
def start_paths(paths: WeightedPaths, given: Floats, weights: Floats) -> None:
    """Put every draw at the last observed state."""
    fill_rows(paths.state, given[: len(paths.state)])
    copy(paths.weight, weights)
    fill(paths.log_weight, 0.0)


@kernel
def begin_fused(
    dynamics: Dynamics, paths: WeightedPaths, substeps: Substeps, on_drift: float, on_noise: float
) -> None:
    """Write the program of an interval, with these factors on the drift and the diffusion."""
    paths.program[DRIFT_TIME] = substeps.h * on_drift
    paths.program[ROOT] = math.sqrt(substeps.h) * on_noise
    paths.program[LOWER] = dynamics.barriers[0, 0]
    paths.program[UPPER] = dynamics.barriers[0, 1]


@kernel
def run_fused(
    dynamics: Dynamics,
    paths: WeightedPaths,
    theta: Floats,
    substeps: Substeps,
    shocks: Floats,
    k: int,
) -> None:
    """Take substep k."""
    set_time(paths.program, substeps, k)
    paths.program[IS_LAST] = k == substeps.n - 1
    call_model(dynamics.fused, theta, paths.program, shocks[k:], paths.weight.size, paths.whole)


@kernel
def _count_jumps_before(draws: Draws, fraction: float) -> int:
    low = 0
    high = draws.jump_time.size
    while low < high:
        middle = (low + high) // 2
        if draws.jump_time[middle] < fraction:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def jumps_in(draws: Draws, substeps: Substeps, k: int) -> tuple[int, int]:
    """Return the range of the jumps that happen in substep k."""
    first = _count_jumps_before(draws, k / substeps.n)
    last = _count_jumps_before(draws, (k + 1) / substeps.n)
    return first, last


@kernel
def size_jumps(
    dynamics: Dynamics, draws: Draws, paths: WeightedPaths, theta: Floats, first: int, last: int
) -> None:
    """Put the sizes of jumps ``first`` to ``last``, at the present states, in ``jump_sizes``."""
    d = len(paths.state)
    owner = draws.jump_owner[first:last]
    inputs = paths.jump_inputs
    for j in range(d):
        state = paths.state[j]
        gathered = inputs[j]
        for e in range(owner.size):
            gathered[e] = state[np.uint64(owner[e])]  # unsigned, which spares a test for the sign
    for k in range(len(draws.jump_shocks)):
        copy(inputs[d + k], draws.jump_shocks[k, first:last])
    call_model(dynamics.jump_size, theta, paths.euler.time, inputs, owner.size, paths.jump_sizes)


@kernel
def add_jumps(
    dynamics: Dynamics,
    draws: Draws,
    paths: WeightedPaths,
    theta: Floats,
    substeps: Substeps,
    k: int,
) -> None:
    """Add substep k's jumps to the states, and weight the draws by their probability."""
    intensity = paths.euler.coefficients[intensity_row(dynamics)]
    log_weight = paths.log_weight
    weight = paths.weight
    h = substeps.h
    for i in range(log_weight.size):
        log_weight[i] -= intensity[i] * h if intensity[i] >= 0.0 else math.nan
    first, last = jumps_in(draws, substeps, k)
    size_jumps(dynamics, draws, paths, theta, first, last)
    owner = draws.jump_owner[first:last]
    elapsed = h * substeps.n
    for e in range(owner.size):
        draw = np.uint64(owner[e])
        weight[draw] *= intensity[draw] * elapsed
    for j in range(len(paths.state)):
        state = paths.state[j]
        sizes = paths.jump_sizes[j]
        for e in range(owner.size):
            state[np.uint64(owner[e])] += sizes[e]


@kernel
def _perturb(
    source: tuple[Draws, WeightedPaths, Floats],
    dynamics: Dynamics,
    _: Paths,
    theta: Floats,
    substeps: Substeps,
    k: int,
) -> Shocks:
    draws, paths, shocks = source
    if draws.jump_time.size:
        add_jumps(dynamics, draws, paths, theta, substeps, k)
    return Shocks(shocks[k * dynamics.loading.shape[1] :])


@kernel
def simulate_draws(
    dynamics: Dynamics, draws: Draws, which: int, paths: WeightedPaths, theta: Floats, given: Floats
) -> None:
    """Run the draws of set ``which`` over one interval, leaving ``state`` and ``weight``."""
    substeps = plan_substeps(dynamics, draws, given)
    shocks = draws.shocks[which]
    start_paths(paths, given, draws.weights[which])
    if dynamics.fused.address:
        begin_fused(dynamics, paths, substeps, 1.0, 1.0)
        for k in range(substeps.n):
            run_fused(dynamics, paths, theta, substeps, shocks, k)
        return
    integrate(dynamics, paths.euler, theta, substeps, _perturb, (draws, paths, shocks))
    if draws.jump_time.size:
        for i in range(paths.weight.size):
            paths.weight[i] *= exp(paths.log_weight[i])
