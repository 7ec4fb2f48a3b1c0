"""Turn a simulator's results into what is observed of them."""

import math

import numpy as np

from ..._arrays import Floats
from ..._compile.jit import entry, kernel
from ..._numerics.columns import CHOICE, CONTINUOUS, PROBABILITIES, THRESHOLD, Columns
from ..._numerics.vectors import copy, total


@kernel
def pick(weights: Floats, uniform: float) -> int:
    """Return an index with probability proportional to its weight."""
    target = uniform * total(weights)
    for i in range(weights.size):
        target -= weights[i]
        if target < 0.0:
            return i
    return weights.size - 1


@kernel
def observe_column(columns: Columns, c: int, draw: Floats, uniform: float) -> float:
    """Return what is observed of column c of one draw."""
    kind = columns.kind[c]
    own = draw[columns.offset[c] : columns.offset[c + 1]]
    if math.isnan(total(own)):
        return math.nan
    if kind == PROBABILITIES:
        return pick(own, uniform)
    category = 0
    if kind == CHOICE:
        for j in range(own.size):
            if own[j] > own[category]:
                category = j
        return category
    if kind == THRESHOLD:
        for cut in columns.cuts[c, 1:]:
            category += own[0] > cut
        return category
    value: float = own[0]
    if kind == CONTINUOUS:
        value = min(max(value, columns.limits[c, 0]), columns.limits[c, 1])
    return value


@entry
def observe_rows(columns: Columns, draws: Floats, uniforms: Floats) -> Floats:
    """Return what is observed of each row of ``draws``."""
    out = np.empty(uniforms.shape)
    for i in range(len(out)):
        for c in range(out.shape[1]):
            out[i, c] = observe_column(columns, c, draws[i], uniforms[i, c])
    return out


@kernel
def record_row(out: Floats, r: int, values: Floats) -> None:
    """Write ``(columns, paths)`` values as row r of the paths."""
    for c in range(len(out)):
        copy(out[c, r], values[c])
