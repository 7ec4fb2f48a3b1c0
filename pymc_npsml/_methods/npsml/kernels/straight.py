"""A short cut for a value that is a straight line in its only shock, as in most time series.

It calls the model at the points where ``solving`` would, but in two batches, and needs no search.
Whatever does not pass its checks is left to ``solving``, whose result it therefore never changes.
"""

from typing import NamedTuple

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import allocating, call_model, kernel
from ...._compile.simd import log
from .curve import SLOPE_STEP, Pivot
from .shock_laws import log_density_at, natural_scale

_ROUNDING = 2e-15  # of the larger end, for a value that takes a few operations
_LEAST_RISE = 1e-9  # of the same, under which rounding could hide a bend


class Line(NamedTuple):
    """Working memory: the shocks at the inner ``nodes``, and those ``near`` a root."""

    nodes: Floats
    near: Floats
    results: Floats


class Straight(NamedTuple):
    """A line's value at zero, its slope, and the rounding of its values. NaN if there is none."""

    level: float
    slope: float
    rounding: float


@allocating
def make_line(pivot: Pivot) -> Line:
    """Allocate the working memory."""
    n = pivot.nodes.size - 2 * pivot.n_outer
    nodes = np.empty((1, n))
    for k in range(n):
        nodes[0, k] = pivot.nodes[pivot.n_outer + k]
    return Line(nodes, np.empty((1, 3)), np.empty((1, n)))


@kernel
def find_straight(pivot: Pivot, line: Line, theta: Floats, given: Floats) -> Straight:
    """Return the line through the values at all the nodes, if there is one within the support."""
    n = line.nodes.shape[1]
    call_model(pivot.step, theta, given, line.nodes, n, line.results)
    first = line.results[0, 0]
    last = line.results[0, n - 1]
    size = max(abs(first), abs(last))
    level = 0.5 * (first + last)  # the nodes are symmetric
    slope = 0.5 * (last - first) / line.nodes[0, n - 1]
    rounding = _ROUNDING * size
    is_straight = (pivot.lowest < min(first, last)) & (max(first, last) < pivot.highest)
    is_straight &= abs(last - first) > _LEAST_RISE * size
    for k in range(n):
        is_straight &= abs(line.results[0, k] - level - slope * line.nodes[0, k]) <= rounding
    return Straight(level, slope if is_straight else np.nan, rounding)


@kernel
def log_density_on(
    pivot: Pivot, line: Line, theta: Floats, given: Floats, straight: Straight, y: float
) -> float:
    """Return the log density at y; NaN if that is beyond the nodes, or the model bends there."""
    level, slope, rounding = straight
    w = (y - level) / slope
    if not abs(w) < line.nodes[0, -1]:
        return np.nan
    h = SLOPE_STEP * natural_scale(pivot.law, w)
    for k in range(3):
        line.near[0, k] = w + (k - 1) * h
    call_model(pivot.step, theta, given, line.near, 3, line.results)
    is_straight = True
    for k in range(3):
        is_straight &= abs(line.results[0, k] - level - slope * line.near[0, k]) <= rounding
    return log_density_at(pivot.law, w) - log(abs(slope)) if is_straight else np.nan
