"""From a table of data to likelihood terms: what each is conditioned on, and which are alike.

A table has one row an observation, and the columns ``values, covariates, dt, origin, unit``.
``dt`` is the time since the unit's previous row, and ``origin`` the time of its first. This step
is compiled because under ``pm.Data`` the table can change between calls.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, Ints, allocating, entry, kernel
from .simd import copy, to_bits

DT, ORIGIN, UNIT = -3, -2, -1
N_BOOKKEEPING = 3


class Layout(NamedTuple):
    """How to read a table. ``limits[c]`` are the points at which column c is censored."""

    n_values: int
    n_columns: int
    lags: int
    continuous_time: bool
    limits: Floats
    categorical: Ints
    shared_shocks: bool


class Rows(NamedTuple):
    """The terms of a table.

    ``given[r]`` conditions row r: the lags and covariates, or for a diffusion the last state, its
    time and the time elapsed since. ``order`` lists the rows that have a term. Simulation s serves
    ``order[starts[s]:starts[s + 1]]``. Within it, rows of one ``pattern`` (the same categories,
    censoring and gaps) are adjacent.
    """

    table: Floats
    given: Floats
    order: Ints
    starts: Ints
    pattern: Ints


@kernel
def _hash(values: Floats) -> int:
    code = 0
    for c in range(values.size):
        code = (code ^ to_bits(values[c])) * 0x5851F42D4C957F2D
        code = (code ^ (code >> 32)) * 0x2545F4914F6CDD1D
    return (code >> 32) & 0x7FFFFFFF


@allocating
def _label(keys: Floats) -> Ints:
    """Number the distinct rows of ``keys`` in order of appearance, with a hash table."""
    n, size = len(keys), 2
    while size < 2 * n:
        size *= 2
    slots, labels, count = np.full(size, -1), np.empty(n, np.int64), 0
    for r in range(n):
        slot = _hash(keys[r]) & (size - 1)
        while slots[slot] >= 0 and not _same(keys[slots[slot]], keys[r]):
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], labels[r] = r, count
            count += 1
        labels[r] = labels[slots[slot]]
    return labels


@kernel
def _same(left: Floats, right: Floats) -> bool:
    differences = 0
    for c in range(left.size):
        differences |= to_bits(left[c]) ^ to_bits(right[c])
    return differences == 0


@allocating
def _sort_by(items: Ints, labels: Ints) -> tuple[Ints, Ints]:
    """Sort items stably by ``labels[item]``; also return where each label's run starts."""
    n_labels = 0
    for item in items:
        n_labels = max(n_labels, labels[item] + 1)
    starts = np.zeros(n_labels + 2, np.int64)
    for item in items:
        starts[labels[item] + 2] += 1
    for k in range(n_labels):
        starts[k + 2] += starts[k + 1]
    order = np.empty(items.size, np.int64)
    for item in items:
        order[starts[labels[item] + 1]] = item
        starts[labels[item] + 1] += 1
    return order, starts[:-1]


@kernel
def count_known(values: Floats) -> int:
    """Return how many of the values are not missing."""
    count = 0
    for c in range(values.size):
        count += not math.isnan(values[c])
    return count


@entry
def links(table: Floats) -> tuple[Ints, Floats]:
    """Return each row's previous row in its unit (-1 for the first), and each row's time."""
    n = len(table)
    keys = np.empty((n, 1))
    for r in range(n):
        keys[r, 0] = table[r, UNIT]
    unit, last = _label(keys), np.full(n, -1)
    previous, times = np.empty(n, np.int64), np.empty(n)
    for r in range(n):
        previous[r] = last[unit[r]]
        last[unit[r]] = r
        times[r] = table[r, ORIGIN] if previous[r] < 0 else times[previous[r]] + table[r, DT]
    return previous, times


@kernel
def gather_lags(table: Floats, previous: Ints, r: int, d: int, lags: int, out: Floats) -> bool:
    """Write row r's lags, newest first, then its covariates; return whether all are known."""
    copy(out[lags * d :], table[r, d:DT])
    for lag in range(lags):
        r = previous[r]
        if r < 0:
            return False
        copy(out[lag * d :], table[r, :d])
    return count_known(out) == out.size


@kernel
def gather_start(table: Floats, previous: Ints, times: Floats, r: int, d: int, out: Floats) -> bool:
    """Write the last observed state, its time and the time since; return whether it is whole."""
    elapsed, r = table[r, DT], previous[r]
    while r >= 0 and count_known(table[r, :d]) == 0:
        elapsed, r = elapsed + table[r, DT], previous[r]
    if r < 0:
        return False
    copy(out, table[r, :d])
    out[d], out[d + 1] = times[r], elapsed
    return count_known(table[r, :d]) == d


@kernel
def _describe(layout: Layout, values: Floats, out: Floats) -> None:
    """Write all of an observation but the values of its uncensored continuous columns."""
    for c in range(layout.n_values):
        value = values[c]
        if math.isnan(value):
            out[c] = math.inf
        elif layout.categorical[c]:
            out[c] = value
        else:
            out[c] = (value >= layout.limits[c, 1]) - (value <= layout.limits[c, 0])


@entry
def arrange(layout: Layout, theta: Floats, table: Floats) -> Rows:
    """Find the rows that have a term, and group those that one simulation can serve."""
    n, d, p = len(table), layout.n_values, theta.shape[1] if len(theta) > 1 else 0
    if table.shape[1] != layout.n_columns:
        raise ValueError("New data and covariates must have as many columns as the old.")
    if len(theta) != 1 and len(theta) != n:
        raise ValueError("A parameter must be a scalar or have one value for each row of the data.")
    n_given = d + 2 if layout.continuous_time else (layout.lags - 1) * d + table.shape[1] + DT
    previous, times = links(table)
    given, used, n_terms = np.zeros((n, n_given)), np.empty(n, np.int64), 0
    for r in range(n):
        if count_known(table[r, :d]) == 0:
            continue
        if layout.continuous_time:
            known = gather_start(table, previous, times, r, d, given[r])
        else:
            known = gather_lags(table, previous, r, d, layout.lags, given[r])
        used[n_terms] = r
        n_terms += known

    inputs, outputs = np.zeros((n_terms, n_given + p + 1)), np.empty((n_terms, d + 1))
    for k in range(n_terms):
        copy(inputs[k], given[used[k]])
        copy(inputs[k, n_given:], theta[used[k] if p else 0, :p])
        inputs[k, -1] = 0 if layout.shared_shocks else k
    simulation = _label(inputs)
    for k in range(n_terms):
        _describe(layout, table[used[k]], outputs[k])
        outputs[k, d] = simulation[k]
    kinds = _label(outputs)
    order, starts = _sort_by(_sort_by(np.arange(n_terms), kinds)[0], simulation)
    pattern = np.empty(n_terms, np.int64)
    for k in range(n_terms):
        pattern[k], order[k] = kinds[order[k]], used[order[k]]
    return Rows(table, given, order, starts, pattern)
