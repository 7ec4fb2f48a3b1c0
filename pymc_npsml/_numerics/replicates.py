"""Run many copies of a data set side by side, from fixed shocks.

``table`` (see ``rows``) is the template, with each unit's rows together. ``out[c, r, i]`` receives
column c of row r in copy i. The copies are the innermost axis, so a step is one vectorised block.
"""

import math

import numpy as np

from .blocks import Block, run
from .euler import Dynamics, diffuse
from .jit import Floats, Ints, entry, kernel, scalar
from .rows import DT, ORIGIN, UNIT, count_known
from .simd import copy, fill, to_bits

_MOST_JUMPS = 1000  # in one substep


@scalar
def _opens_unit(table: Floats, r: int) -> bool:
    return bool(r == 0 or table[r, UNIT] != table[r - 1, UNIT])


@kernel
def _spread(out: Floats, values: Floats) -> None:
    for j in range(values.size):
        fill(out[j], values[j])


@kernel
def _copy_rows(out: Floats, rows: Floats) -> None:
    for j in range(len(rows)):
        copy(out[j], rows[j])


@kernel
def _record(out: Floats, r: int, rows: Floats) -> None:
    for c in range(len(out)):
        copy(out[c, r], rows[c])


@entry
def run_states(
    advance: Block,
    observe: Block,
    burn_in: int,
    theta: Floats,
    starts: Floats,
    table: Floats,
    shocks: Floats,
    out: Floats,
) -> None:
    """Run a state-space model. ``starts`` has one initial state for each row of ``theta``."""
    k, n, at = starts.shape[1], out.shape[2], 0
    inputs, state = np.empty((k + shocks.shape[1], n)), np.empty((k, n))
    seen, nothing = np.empty((len(out), n)), np.empty(0)
    for r in range(len(table)):
        values, steps = theta[r % len(theta)], 1
        if _opens_unit(table, r):
            _spread(inputs, starts[r % len(theta)])
            steps += burn_in
        for _ in range(steps):
            _copy_rows(inputs[k:], shocks[at])
            run(advance, values, nothing, inputs, n, state)
            _copy_rows(inputs, state)
            at += 1
        run(observe, values, nothing, inputs, n, seen)
        _record(out, r, seen)


@entry
def run_lags(
    step: Block, lags: int, theta: Floats, table: Floats, shocks: Floats, out: Floats
) -> None:
    """Run a transition. A row that lacks its lags or covariates takes the template's values."""
    d, n, known = len(out), out.shape[2], 0
    n_x = (lags - 1) * d + table.shape[1] + DT
    inputs, seen, nothing = np.empty((n_x + shocks.shape[1], n)), np.empty((d, n)), np.empty(0)
    for r in range(len(table)):
        known, covariates = 0 if _opens_unit(table, r) else known, table[r, d:DT]
        if known >= lags and count_known(covariates) == covariates.size:
            for j in range(lags * d):
                copy(inputs[j], out[j % d, r - 1 - j // d])
            _spread(inputs[lags * d :], covariates)
            _copy_rows(inputs[n_x:], shocks[r])
            run(step, theta, nothing, inputs, n, seen)
            known += 1
        else:
            _spread(seen, table[r, :d])
            known = known + 1 if count_known(table[r, :d]) == d else 0
        _record(out, r, seen)


@scalar
def _uniform(key: int) -> float:
    """Hash a key to a number in (0, 1), by the finaliser of SplitMix64."""
    bits = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@kernel
def _jump(
    size: Block,
    theta: Floats,
    time: Floats,
    rate: float,
    uniform: float,
    inputs: Floats,
    moves: Floats,
) -> None:
    """Add up one copy's jumps in ``moves[1]``, given its state in ``inputs``.

    The count inverts Poisson's distribution. The sizes' shocks are hashed from the same uniform, so
    that a jump which comes or goes as the parameters move leaves all others as they were.
    """
    d, key = moves.shape[1], to_bits(uniform)
    chance, tail = math.exp(-rate), -math.expm1(-rate)
    for j in range(d):
        moves[1, j, 0] = 0.0
    for count in range(1, _MOST_JUMPS):
        if uniform >= tail:
            break
        for j in range(d, len(inputs)):
            radius, key = math.sqrt(-2 * math.log(_uniform(key))), key + 2
            inputs[j, 0] = radius * math.cos(2 * math.pi * _uniform(key - 1))
        run(size, theta, time, inputs, 1, moves[0])
        for j in range(d):
            moves[1, j, 0] += moves[0, j, 0]
        chance *= rate / count
        tail -= chance


@kernel
def _reflect(state: Floats, support: Floats) -> None:
    for j in range(len(state)):
        u, lower, upper = state[j], support[j, 0], support[j, 1]
        if lower > -math.inf or upper < math.inf:
            for i in range(u.size):
                value = 2 * lower - u[i] if u[i] < lower else u[i]
                u[i] = 2 * upper - value if value > upper else value


@entry
def run_euler(
    dynamics: Dynamics,
    jump_shocks: int,
    support: Floats,
    observe: Block,
    theta: Floats,
    starts: Floats,
    table: Floats,
    steps: Ints,
    shocks: Floats,
    out: Floats,
) -> None:
    """Run a jump-diffusion, with ``steps[r]`` Euler steps into row r.

    With ``observe``, a unit begins at ``starts`` and its first row's steps are the burn-in.
    Without, a row that has no steps takes the template's values. A substep's shocks are the
    Brownian ones and then, if there are jumps, a uniform.
    """
    (d, m), n, at, now = dynamics.loading.shape, out.shape[2], 0, 0.0
    state, seen, time = np.empty((d, n)), np.empty((len(out), n)), np.empty(1)
    coefficients = np.zeros((dynamics.n_coefficients + 1, n))
    inputs, moves = np.empty((d + jump_shocks, 1)), np.empty((2, d, 1))
    for r in range(len(table)):
        values, h = theta[r % len(theta)], table[r, DT] / max(steps[r], 1)
        tick = h
        if _opens_unit(table, r):
            now, h, tick = table[r, ORIGIN], dynamics.usual_dt / dynamics.substeps, 0.0
            _spread(state, starts[r % len(theta)])
        if not observe.address and not steps[r]:
            _spread(state, table[r, :d])
        for k in range(steps[r]):
            time[0] = now + k * tick
            run(dynamics.coefficients, values, time, state, n, coefficients)
            for i in range(n if dynamics.jump_size.address else 0):
                rate = coefficients[-2, i] * h
                if not 0.0 <= rate < _MOST_JUMPS / 2:
                    state[0, i] = math.nan
                elif shocks[at, m, i] < rate:
                    for j in range(d):
                        inputs[j, 0] = state[j, i]
                    _jump(dynamics.jump_size, values, time, rate, shocks[at, m, i], inputs, moves)
                    for j in range(d):
                        state[j, i] += moves[1, j, 0]
            diffuse(dynamics.loading, coefficients, shocks[at], h, state)
            _reflect(state, support)
            at += 1
        time[0] = now = now + tick * max(steps[r], 1)
        if observe.address:
            run(observe, values, time, state, n, seen)
        _record(out, r, seen if observe.address else state)
