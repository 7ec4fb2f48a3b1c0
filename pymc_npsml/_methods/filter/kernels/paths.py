"""Draw states from the particles that ``filter_unit`` records. See ``history`` for the method."""

import math

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import entry, kernel
from ...._numerics.normal import hashed_uniform
from ...._numerics.supports import constrain, reflect, unconstrain
from ...._numerics.table import DT
from ...._numerics.vectors import add_scaled, copy, dot, fill
from .plan import Process
from .rows import Panel
from .step import count_steps

_N_CANDIDATES = 32  # among which a path takes the nearest
_ROUNDING = 1e-8  # of a component's size and spread, under which what is left of it is not real


@entry
def steps_into_rows(process: Process, rows: Panel) -> Ints:
    """Return how many steps the filter records on its way into each row."""
    counts = np.ones(len(rows.table), np.int64)
    for unit in range(rows.firsts.size):
        for r in rows.order[rows.firsts[unit] + 1 : rows.starts[unit + 1]]:
            counts[r] = count_steps(process, rows.table[r, DT])
    return counts


@kernel
def _choose(weights: Floats, key: int, out: Ints) -> None:
    """Pick particles by systematic resampling, and shuffle them."""
    offset = hashed_uniform(key)
    last = weights.size - 1
    while last and not weights[last]:
        last -= 1
    chosen = 0
    below = weights[0]
    for i in range(out.size):
        while below * out.size < i + offset and chosen < last:
            chosen += 1
            below += weights[chosen]
        other = int(hashed_uniform(key + 1 + i) * (i + 1))
        out[i] = out[other]
        out[other] = chosen


@entry
def draw_filtered(history: Floats, n: int, key: int) -> Floats:
    """Return ``(draws, steps, components)`` states after each step."""
    c = history.shape[1] // 2
    out = np.empty((n, len(history), c))
    chosen = np.zeros(n, np.int64)
    for step in range(len(history)):
        _choose(history[step, -1], key + step * (n + 1), chosen)
        for i in range(n):
            for j in range(c):
                out[i, step, j] = history[step, c + j, chosen[i]]
    return out


@entry
def draw_backward(
    history: Floats, supports: Floats, scales: Floats, discrete: Ints, n: int, key: int
) -> Floats:
    """Return ``(draws, steps, components)`` paths. The history is overwritten.

    Regressions are on the log or logit ``scales``. The ``discrete`` components take only values
    that some particle has.
    """
    c = len(supports)
    out = np.empty((n, len(history), c))
    last = draw_filtered(history[-1:], n, key)
    paths = np.zeros((2 * c, n))
    for j in range(c):
        copy(paths[c + j], last[:, 0, j])
    candidates = np.zeros(max(n * _N_CANDIDATES // 4, 4 * _N_CANDIDATES), np.int64)
    for step in range(len(history) - 1, -1, -1):
        for j in range(c):
            copy(out[:, step, j], paths[c + j])
        key += candidates.size + n + 2
        _choose(history[step, -1], key, candidates)
        allowed = np.empty((discrete.size, candidates.size))
        for k in range(discrete.size):
            for i in range(candidates.size):
                allowed[k, i] = history[step, discrete[k], candidates[i]]
        _step_back(history[step], scales, candidates, paths)
        for k in range(discrete.size):
            _round_to(np.sort(allowed[k]), paths[c + discrete[k]])
        for j in range(c):
            reflect(paths[c + j], supports[j, 0], supports[j, 1])
    return out


@kernel
def _round_to(allowed: Floats, values: Floats) -> None:
    """Replace each value by the nearest of some that are in rising order."""
    for i in range(values.size):
        low = 0
        high = allowed.size - 1
        while high - low > 1:
            middle = (low + high) // 2
            if allowed[middle] < values[i]:
                low = middle
            else:
                high = middle
        is_lower = values[i] - allowed[low] < allowed[high] - values[i]
        values[i] = allowed[low] if is_lower else allowed[high]


@kernel
def _step_back(pairs: Floats, supports: Floats, candidates: Ints, paths: Floats) -> None:
    """Move paths from after a step to before it. Their rows are as those of the ``pairs``."""
    c = len(supports)
    weights = pairs[-1]
    for j in range(2 * c):
        own = pairs[j]
        for i in range(own.size):
            own[i] = own[i] if weights[i] else own[candidates[0]]
        unconstrain(own, supports[j % c, 0], supports[j % c, 1])
        unconstrain(paths[j], supports[j % c, 0], supports[j % c, 1])
    for j in range(c):
        fill(paths[j], 0.0)
    for j in range(c, 2 * c):
        _regress_out(j, pairs, paths)

    for i in range(paths.shape[1]):
        nearest = candidates[0]
        least = math.inf
        for k in range(_N_CANDIDATES):
            candidate = candidates[(i * (_N_CANDIDATES // 4) + k) % candidates.size]
            distance = 0.0
            for j in range(c, 2 * c):
                distance += (pairs[j, candidate] - paths[j, i]) ** 2
            nearest = candidate if distance < least else nearest
            least = min(distance, least)
        for j in range(c):
            paths[c + j, i] = pairs[j, nearest] - paths[j, i]
    for j in range(c):
        constrain(paths[c + j], supports[j, 0], supports[j, 1])


@kernel
def _regress_out(j: int, pairs: Floats, paths: Floats) -> None:
    """Standardise row j, and take its part out of the states before the step and the later rows.

    The paths get the same changes as the pairs.
    """
    c = len(paths) // 2
    weights = pairs[-1]
    own = pairs[j]
    mean = dot(weights, own)
    variance = 0.0
    size = 0.0
    for i in range(own.size):
        variance += weights[i] * (own[i] - mean) ** 2
        size += weights[i] * (abs(own[i]) + abs(pairs[j - c, i]))
    is_real = _ROUNDING * size < math.sqrt(variance) < math.inf
    for values in (own, paths[j]):
        for i in range(values.size):
            values[i] = (values[i] - mean) / math.sqrt(variance) if is_real else 0.0
    for other in range(2 * c):
        if is_real and (other < c or other > j):
            slope = 0.0
            for i in range(own.size):
                slope += weights[i] * own[i] * pairs[other, i]
            add_scaled(pairs[other], own, -slope)
            add_scaled(paths[other], paths[j], -slope)
