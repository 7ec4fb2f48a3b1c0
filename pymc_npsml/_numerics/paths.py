"""Simulate data: fill a table (see ``rows``) with draws, one row after another.

A row that has nothing to be conditioned on keeps its value, which is how a series gets its start.
Given a separate table as the ``past``, each row is a one-step prediction from that table instead.
"""

import math
from typing import NamedTuple

import numpy as np

from .blocks import Block, run
from .euler import Dynamics, diffuse
from .factors import CHOICE, CONTINUOUS, PROBABILITIES, THRESHOLD, Columns
from .jit import Floats, allocating, entry, kernel
from .rows import DT, gather_lags, gather_start, links
from .simd import copy, total

NORMAL, UNIFORM = math.inf, 0.0  # any other kind of shock is Student's t, by its degrees of freedom


class Stepper(NamedTuple):
    """A transition. A weighted one proposes several ``candidates`` and keeps one by its weight."""

    step: Block
    lags: int
    shock_kinds: Floats
    candidates: int
    columns: Columns


@allocating
def _shock(rng: np.random.Generator, kind: float) -> float:
    if kind == NORMAL:
        return rng.standard_normal()
    return rng.random() if kind == UNIFORM else rng.standard_t(kind)


@kernel
def _pick(weights: Floats, uniform: float) -> int:
    """Return an index with probability proportional to its weight."""
    target = uniform * total(weights)
    for i in range(weights.size):
        target -= weights[i]
        if target < 0.0:
            return i
    return weights.size - 1


@kernel
def _observe(columns: Columns, c: int, draw: Floats, uniform: float) -> float:
    """Return what is observed of column c of one draw."""
    kind, own = columns.kind[c], draw[columns.offset[c] : columns.offset[c + 1]]
    if math.isnan(total(own)):
        return math.nan
    if kind == PROBABILITIES:
        return _pick(own, uniform)
    category = 0
    if kind == CHOICE:
        for j in range(own.size):
            category = j if own[j] > own[category] else category
        return category
    if kind == THRESHOLD:
        for cut in columns.cuts[c, 1:]:
            category += own[0] > cut
        return category
    value: float = own[0]
    return (
        min(max(value, columns.limits[c, 0]), columns.limits[c, 1]) if kind == CONTINUOUS else value
    )


@entry
def observe_all(columns: Columns, draws: Floats, uniforms: Floats) -> Floats:
    """Return what is observed of each row of ``draws``."""
    out = np.empty(uniforms.shape)
    for i in range(len(out)):
        for c in range(out.shape[1]):
            out[i, c] = _observe(columns, c, draws[i], uniforms[i, c])
    return out


@entry
def run_transition(
    stepper: Stepper,
    theta: Floats,
    past: Floats,
    outliers: Floats,
    rng: np.random.Generator,
    table: Floats,
) -> None:
    """Simulate a transition. Row r becomes ``outliers[r]`` unless that is NaN."""
    columns, d, n = stepper.columns, stepper.columns.kind.size, stepper.candidates
    previous = links(table)[0]
    given = np.empty((stepper.lags - 1) * d + table.shape[1] + DT)
    shocks, draws = np.empty((stepper.shock_kinds.size, n)), np.empty((columns.offset[-1] + 1, n))
    draw = np.empty(len(draws))
    for r in range(len(table)):
        if not gather_lags(past, previous, r, d, stepper.lags, given):
            continue
        for k in range(len(shocks)):
            for i in range(n):
                shocks[k, i] = _shock(rng, stepper.shock_kinds[k])
        run(stepper.step, theta[r % len(theta)], given, shocks, n, draws)
        chosen = _pick(draws[-1], rng.random()) if n > 1 else 0
        for k in range(draw.size):
            draw[k] = draws[k, chosen]
        for c in range(d):
            table[r, c] = _observe(columns, c, draw, rng.random())
        if not math.isnan(outliers[r, 0]):
            copy(table[r], outliers[r])


@entry
def run_diffusion(
    dynamics: Dynamics,
    jump_shocks: int,
    support: Floats,
    theta: Floats,
    past: Floats,
    rng: np.random.Generator,
    table: Floats,
) -> None:
    """Simulate a jump-diffusion by Euler steps. One that leaves the support is reflected."""
    d, m = dynamics.loading.shape
    previous, times = links(table)
    given, time, shocks = np.empty(d + 2), np.empty(1), np.empty((m, 1))
    inputs, jump = np.empty((d + jump_shocks, 1)), np.empty((d, 1))
    state, coefficients = np.empty((d, 1)), np.zeros((dynamics.n_coefficients + 1, 1))
    for r in range(len(table)):
        if not gather_start(past, previous, times, r, d, given):
            continue
        values, elapsed = theta[r % len(theta)], given[d + 1]
        steps = max(int(min(elapsed / dynamics.usual_dt, 1e3) + 0.5), 1) * dynamics.substeps
        for j in range(d):
            state[j, 0] = given[j]
        for k in range(steps):
            h, time[0] = elapsed / steps, given[d] + k * elapsed / steps
            run(dynamics.coefficients, values, time, state, 1, coefficients)
            rate = coefficients[-2, 0] * h if dynamics.jump_size.address else 0.0
            for j in range(d):
                inputs[j, 0] = state[j, 0] = state[j, 0] if 0.0 <= rate < 1e6 else math.nan
            waited = rng.standard_exponential() if 0.0 < rate < 1e6 else math.inf
            while waited < rate:
                for j in range(d, len(inputs)):
                    inputs[j, 0] = rng.standard_normal()
                run(dynamics.jump_size, values, time, inputs, 1, jump)
                for j in range(d):
                    state[j, 0] += jump[j, 0]
                waited += rng.standard_exponential()
            for j in range(m):
                shocks[j, 0] = rng.standard_normal()
            diffuse(dynamics.loading, coefficients, shocks, h, state)
            for j in range(d):
                if state[j, 0] < support[j, 0]:
                    state[j, 0] = 2 * support[j, 0] - state[j, 0]
                if state[j, 0] > support[j, 1]:
                    state[j, 0] = 2 * support[j, 1] - state[j, 0]
        for j in range(d):
            table[r, j] = state[j, 0]
            if not math.isfinite(state[j, 0]):
                table[r, j] = math.inf  # not a gap, which the next row would step across
