"""Simulate jump-diffusions: two sources of shocks and jumps for the one Euler scheme."""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ..._compile.interface import FunctionPointer
from ..._compile.intrinsics import to_bits
from ..._compile.jit import allocating, call_model, entry, kernel, scalar
from ..._numerics.euler import (
    Dynamics,
    Paths,
    Shocks,
    Substeps,
    count_substeps,
    integrate,
    intensity_row,
    make_paths,
)
from ..._numerics.normal import hashed_uniform
from ..._numerics.table import DT, ORIGIN, gather_start, is_first_of_unit, links
from ..._numerics.vectors import copy_rows, fill, fill_rows
from .discrete_time import NORMAL, draw_shock
from .observation import record_row

LONGEST_SPAN = 1000  # usual steps. A longer gap gets no more substeps than this one

# A path fails where it expects more jumps than this in one substep. A series is drawn once, and can
# afford a million. Paths are drawn at every point of a search, absurd intensities included, and
# their counts invert Poisson's distribution, whose first term underflows at 745.
_MOST_JUMPS_IN_SERIES = 1e6
_MOST_JUMPS_IN_PATHS = 500
_SLOPE_STEP = 1e-5  # of a state
_NORMAL_STEP = 1e4  # the noncentrality from which a step near an end is as good as normal
_NEVER = 40.0  # minus the log of a chance


class Ends(NamedTuple):
    """A scalar's ends with no noise; and whether others ``hold_back`` a step, or mirror it."""

    quiet: tuple[float, float]
    hold_back: bool


class _Jump(NamedTuple):
    """Working memory for one path's jumps: its state and then a jump's shocks; and their size."""

    inputs: Floats
    size: Floats


@allocating
def _make_jump(dynamics: Dynamics) -> _Jump:
    d = len(dynamics.loading)
    return _Jump(np.empty((d + dynamics.n_jump_shocks, 1)), np.empty((d, 1)))


@scalar
def _expected_jumps(dynamics: Dynamics, paths: Paths, i: int, h: float, most: float) -> float:
    """Return the jumps that path i expects in a substep. If that is unusable, fail the path."""
    expected: float = paths.coefficients[intensity_row(dynamics), i] * h
    if 0.0 <= expected < most:
        return expected
    for j in range(len(paths.state)):
        paths.state[j, i] = math.nan
    return 0.0


@kernel
def _remember_state(paths: Paths, i: int, jump: _Jump) -> None:
    """Let all of a substep's jumps see the state before the first of them."""
    for j in range(len(paths.state)):
        jump.inputs[j, 0] = paths.state[j, i]


@kernel
def _add_jump(dynamics: Dynamics, paths: Paths, theta: Floats, i: int, jump: _Jump) -> None:
    call_model(dynamics.jump_size, theta, paths.time, jump.inputs, 1, jump.size)
    for j in range(len(paths.state)):
        paths.state[j, i] += jump.size[j, 0]


@allocating
def _draw_wait(rng: np.random.Generator) -> float:
    return rng.standard_exponential()


@kernel
def _perturb_from_generator(
    source: tuple[np.random.Generator, _Jump, Floats, Ends],
    dynamics: Dynamics,
    paths: Paths,
    theta: Floats,
    substeps: Substeps,
    k: int,
) -> Shocks:
    """Draw one path's jumps by their waiting times, and then its shocks."""
    rng, jump, shocks, ends = source
    if dynamics.jump_size.address:
        expected = _expected_jumps(dynamics, paths, 0, substeps.h, _MOST_JUMPS_IN_SERIES)
        _remember_state(paths, 0, jump)
        waited = _draw_wait(rng) if expected > 0.0 else math.inf
        while waited < expected:
            for j in range(len(paths.state), len(jump.inputs)):
                jump.inputs[j, 0] = draw_shock(rng, NORMAL)
            _add_jump(dynamics, paths, theta, 0, jump)
            waited += _draw_wait(rng)
    for j in range(len(shocks)):
        shocks[j, 0] = draw_shock(rng, NORMAL)
    if math.isfinite(ends.quiet[0]) or math.isfinite(ends.quiet[1]):
        _step_near_end(source, dynamics, paths, theta, substeps.h)
    for j in range(len(paths.state) if ends.hold_back else 0):
        _hold_back(rng, paths, shocks, j, substeps.h)
    return Shocks(shocks)


@kernel
def _hold_back(rng: np.random.Generator, paths: Paths, shocks: Floats, j: int, h: float) -> None:
    """Push a component in by as far as it would pass its nearer end in a step (Lepingle 1995)."""
    u = paths.state[j, 0]
    lower, upper = paths.barriers[j]
    sign = 1.0 if u - lower < upper - u else -1.0
    move = sign * paths.coefficients[j, 0] * h
    variance = 0.0
    for k in range(len(shocks)):
        load = sign * paths.coefficients[paths.loading[j, k], 0] * math.sqrt(h)
        move += load * shocks[k, 0]
        variance += load * load
    distance = min(u - lower, upper - u)
    if distance >= 0.0 and 2.0 * distance * (distance + move) < _NEVER * variance:
        least = 0.5 * (move - math.sqrt(move * move + 2.0 * variance * _draw_wait(rng)))
        paths.state[j, 0] -= sign * min(distance + least, 0.0)


@allocating
def _draw_chi_squared(rng: np.random.Generator, dimensions: float, noncentrality: float) -> float:
    return 2.0 * rng.standard_gamma(0.5 * dimensions + rng.poisson(0.5 * noncentrality))


@kernel
def _step_near_end(
    source: tuple[np.random.Generator, _Jump, Floats, Ends],
    dynamics: Dynamics,
    paths: Paths,
    theta: Floats,
    h: float,
) -> None:
    """Take a noncentral chi-squared step with Euler's mean, near an end that has no noise.

    Its dimensions are those of the drift at the end. A reflected normal step would be biased.
    """
    rng, _, _, ends = source
    lower, upper = ends.quiet
    u = paths.state[0, 0]
    sign = 1.0 if u - lower < upper - u else -1.0
    end = lower if sign > 0.0 else upper
    distance = sign * (u - end)
    mean = distance + sign * paths.coefficients[0, 0] * h
    scale = 0.25 * paths.coefficients[1, 0] ** 2 * h / distance
    if not (0.0 < mean < _NORMAL_STEP * scale < math.inf):
        return
    paths.state[0, 0] = end
    call_model(dynamics.coefficients, theta, paths.time, paths.state, 1, paths.coefficients)
    inflow = sign * paths.coefficients[0, 0] * h
    inflow = min(inflow if 0.0 < inflow < math.inf else scale, mean)
    drawn = _draw_chi_squared(rng, inflow / scale, (mean - inflow) / scale)
    paths.state[0, 0] = np.nextafter(end + sign * scale * drawn, sign * math.inf)
    fill(paths.coefficients[0], 0.0)
    fill(paths.coefficients[1], 0.0)


@entry
def drift_slopes(dynamics: Dynamics, thetas: Floats, states: Floats) -> Floats:
    """Return for each state the largest size of a drift's slope in its own component, at time 0."""
    d = states.shape[1]
    time = np.zeros(2)
    points = np.empty((d, d + 1))
    drifts = np.empty((dynamics.n_coefficients, d + 1))
    out = np.zeros(len(states))
    for r in range(len(states)):
        fill_rows(points, states[r])
        for j in range(d):
            points[j, j + 1] += _SLOPE_STEP * (states[r, j] if states[r, j] else 1.0)
        call_model(dynamics.coefficients, thetas[r].copy(), time, points, d + 1, drifts)
        for j in range(d):
            slope = (drifts[j, j + 1] - drifts[j, 0]) / (points[j, j + 1] - points[j, 0])
            out[r] = max(out[r], abs(slope))
    return out


@entry
def diffusion_series(
    dynamics: Dynamics,
    ends: Ends,
    theta: Floats,
    past: Floats,
    rng: np.random.Generator,
    table: Floats,
) -> None:
    """Draw each row of a table from the last state in ``past``; a row without one stays."""
    d, m = dynamics.loading.shape
    paths = make_paths(dynamics, np.empty((d, 1)))
    source = (rng, _make_jump(dynamics), np.empty((m, 1)), ends)
    _draw_rows(dynamics, paths, theta, past, links(table), source, np.empty(d + 2), table)


@kernel
def _draw_rows(
    dynamics: Dynamics,
    paths: Paths,
    theta: Floats,
    past: Floats,
    row_links: tuple[Ints, Floats],
    source: tuple[np.random.Generator, _Jump, Floats, Ends],
    given: Floats,
    table: Floats,
) -> None:
    d = len(dynamics.loading)
    previous, times = row_links
    for r in range(len(table)):
        if not gather_start(past, previous, times, r, d, given):
            continue
        elapsed = given[d + 1]
        count = count_substeps(dynamics, elapsed, LONGEST_SPAN)
        h = elapsed / count
        substeps = Substeps(count, h, float(given[d]), h, False)
        fill_rows(paths.state, given[:d])
        integrate(dynamics, paths, theta[r % len(theta)], substeps, _perturb_from_generator, source)
        for j in range(d):
            value = paths.state[j, 0]
            # NaN would be a gap, which the next row would step across.
            table[r, j] = value if math.isfinite(value) else math.inf


@kernel
def _add_hashed_jumps(
    dynamics: Dynamics,
    paths: Paths,
    theta: Floats,
    i: int,
    expected: float,
    uniform: float,
    jump: _Jump,
) -> None:
    """Add path i's jumps, whose count inverts Poisson's distribution at a fixed uniform.

    The sizes' shocks are hashed from the same uniform, so that a jump which comes or goes as the
    parameters move leaves all others as they were.
    """
    key = to_bits(uniform)
    probability = math.exp(-expected)
    tail = -math.expm1(-expected)
    _remember_state(paths, i, jump)
    for count in range(1, 2 * _MOST_JUMPS_IN_PATHS):  # rounding may keep the tail above the uniform
        if uniform >= tail:
            break
        for j in range(len(paths.state), len(jump.inputs)):  # by Box and Muller's method
            radius = math.sqrt(-2 * math.log(hashed_uniform(key)))
            jump.inputs[j, 0] = radius * math.cos(2 * math.pi * hashed_uniform(key + 1))
            key += 2
        _add_jump(dynamics, paths, theta, i, jump)
        probability *= expected / count
        tail -= probability


@kernel
def _perturb_from_shocks(
    source: tuple[Floats, _Jump],
    dynamics: Dynamics,
    paths: Paths,
    theta: Floats,
    substeps: Substeps,
    k: int,
) -> Shocks:
    """Use ``shocks[k]``: the Brownian rows and then, if there are jumps, a row of uniforms."""
    shocks, jump = source
    own = shocks[k]
    if dynamics.jump_size.address:
        uniforms = own[-1]
        for i in range(uniforms.size):
            expected = _expected_jumps(dynamics, paths, i, substeps.h, _MOST_JUMPS_IN_PATHS)
            if uniforms[i] < expected:  # a cheap test that rules out most paths
                _add_hashed_jumps(dynamics, paths, theta, i, expected, uniforms[i], jump)
    return Shocks(own)


@entry
def substeps_into_rows(dynamics: Dynamics, table: Floats) -> Ints:
    """Return the number of substeps into each row."""
    counts = np.empty(len(table), np.int64)
    for r in range(len(table)):
        counts[r] = count_substeps(dynamics, table[r, DT], LONGEST_SPAN)
    return counts


@entry
def diffusion_paths(
    dynamics: Dynamics,
    observe: FunctionPointer,
    theta: Floats,
    starts: tuple[Floats, Floats],
    table: Floats,
    counts: Ints,
    shocks: Floats,
    out: Floats,
) -> None:
    """Run a jump-diffusion's paths, with ``counts[r]`` substeps into row r.

    With ``observe``, a unit begins at the first of ``starts``, which has a state for each row of
    ``theta``, and its first row's substeps are the burn-in. But if the second has a matrix of
    states for each unit, it carries on from those. Without ``observe``, a row that has no substeps
    takes the table's values.
    """
    d = len(dynamics.loading)
    n = out.shape[2]
    paths = make_paths(dynamics, np.empty((d, n)))
    observed = np.empty((len(out), n))
    work = (paths, _make_jump(dynamics), observed)
    _run_rows(dynamics, observe, theta, starts, table, counts, shocks, work, out)


@kernel
def _run_rows(
    dynamics: Dynamics,
    observe: FunctionPointer,
    theta: Floats,
    starts: tuple[Floats, Floats],
    table: Floats,
    counts: Ints,
    shocks: Floats,
    work: tuple[Paths, _Jump, Floats],
    out: Floats,
) -> None:
    paths, jump, observed = work
    d, n = paths.state.shape
    initial, resumed = starts
    n_used = 0
    n_resumed = 0
    now = 0.0
    for r in range(len(table)):
        values = theta[r % len(theta)]
        if is_first_of_unit(table, r) and len(resumed):
            now = table[r, ORIGIN] - table[r, DT]
            copy_rows(paths.state, resumed[n_resumed])
            n_resumed += 1
        if is_first_of_unit(table, r) and not len(resumed):
            now = table[r, ORIGIN]
            substeps = Substeps(counts[r], dynamics.usual_dt / dynamics.substeps, now, 0.0, False)
            fill_rows(paths.state, initial[r % len(theta)])
        else:
            h = table[r, DT] / max(counts[r], 1)
            substeps = Substeps(counts[r], h, now, h, False)
            now += table[r, DT]
        if not observe.address and not counts[r]:
            fill_rows(paths.state, table[r, :d])
        integrate(dynamics, paths, values, substeps, _perturb_from_shocks, (shocks[n_used:], jump))
        n_used += counts[r]
        if observe.address:
            paths.time[0] = now
            call_model(observe, values, paths.time, paths.state, n, observed)
            record_row(out, r, observed)
        else:
            record_row(out, r, paths.state)
