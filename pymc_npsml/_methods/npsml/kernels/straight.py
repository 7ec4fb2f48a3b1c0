"""A short cut for a value that is a straight line in its only shock, as in most time series.

It calls the model at the points where ``solving`` would, but in two batches, and needs no search.
Whatever does not pass its checks is left to ``solving``, whose result it therefore never changes.

Rows go through each stage in blocks. One row's stages would each wait for the one before.
"""

from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, call_model, kernel
from ...._compile.simd import log
from .curve import SLOPE_STEP, Pivot
from .rows import LOG_DENSITY, Rows
from .shock_laws import log_density_at, natural_scale

_ROUNDING = 2e-15  # of the larger end, for a value that takes a few operations
_LEAST_RISE = 1e-9  # of the same, under which rounding could hide a bend
_BLOCK = 32
# A line's value at zero, its slope and the rounding of its values; then a row's root.
_LEVEL, _SLOPE, _SLACK, _ROOT = range(4)


class Lines(NamedTuple):
    """Working memory: the shocks at the inner ``nodes``, and then an entry for each row of a block.

    A row that ``is_new`` has another simulation than the last, and its values ``at_nodes``. Each
    has its shocks ``near`` the root, and the values ``at_near``. ``found`` has the rows above.
    """

    nodes: Floats
    is_new: Ints
    at_nodes: Floats
    near: Floats
    at_near: Floats
    found: Floats


@allocating
def make_lines(pivot: Pivot) -> Lines:
    """Allocate the working memory."""
    n = pivot.nodes.size - 2 * pivot.n_outer
    nodes = np.empty((1, n))
    for k in range(n):
        nodes[0, k] = pivot.nodes[pivot.n_outer + k]
    return Lines(
        nodes=nodes,
        is_new=np.empty(_BLOCK, np.int64),
        at_nodes=np.empty((_BLOCK, 1, n)),
        near=np.empty((_BLOCK, 1, 3)),
        at_near=np.zeros((_BLOCK, 1, 3)),
        found=np.empty((_ROOT + 1, _BLOCK)),
    )


@kernel
def straight_densities(
    pivot: Pivot, lines: Lines, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> None:
    """Write the log densities of simulations ``first`` to ``last``; NaN where there is no line."""
    following = first
    for start in range(rows.starts[first], rows.starts[last], _BLOCK):
        members = rows.order[start : min(start + _BLOCK, rows.starts[last])]
        for i in range(members.size):
            begins = start + i == rows.starts[following]
            following += begins
            lines.is_new[i] = begins or i == 0
            if lines.is_new[i]:
                _call(pivot, rows, theta, members[i], lines.nodes, lines.at_nodes[i])
        _fit_lines(pivot, lines, members.size)
        _place_roots(pivot, lines, rows.table, members)
        for i in range(members.size):
            if not np.isnan(lines.found[_ROOT, i]):
                _call(pivot, rows, theta, members[i], lines.near[i], lines.at_near[i])
        _write_densities(pivot, lines, members, out)


@kernel
def _call(pivot: Pivot, rows: Rows, theta: Floats, r: int, shocks: Floats, out: Floats) -> None:
    values = theta[r if len(theta) > 1 else 0]
    call_model(pivot.step, values, rows.given[r], shocks, shocks.shape[1], out)


@kernel
def _fit_lines(pivot: Pivot, lines: Lines, n_rows: int) -> None:
    """Find the line through the values at all the nodes, if there is one within the support."""
    nodes = lines.nodes[0]
    per_span = 0.5 / nodes[-1]  # the nodes are symmetric
    level = slope = slack = np.nan
    for i in range(n_rows):
        if lines.is_new[i]:
            values = lines.at_nodes[i, 0]
            first = values[0]
            last = values[-1]
            size = max(abs(first), abs(last))
            level = 0.5 * (first + last)
            slope = per_span * (last - first)
            slack = _ROUNDING * size
            is_straight = (pivot.lowest < min(first, last)) & (max(first, last) < pivot.highest)
            is_straight &= abs(last - first) > _LEAST_RISE * size
            for k in range(nodes.size):
                is_straight &= abs(values[k] - level - slope * nodes[k]) <= slack
            slope = slope if is_straight else np.nan
        lines.found[_LEVEL, i] = level
        lines.found[_SLOPE, i] = slope
        lines.found[_SLACK, i] = slack


@kernel
def _place_roots(pivot: Pivot, lines: Lines, table: Floats, members: Ints) -> None:
    """Find each row's root, which is NaN beyond the nodes, and the shocks near it."""
    reach = lines.nodes[0, -1]
    for i in range(members.size):
        w = (table[members[i], 0] - lines.found[_LEVEL, i]) / lines.found[_SLOPE, i]
        lines.found[_ROOT, i] = w if abs(w) < reach else np.nan
        h = SLOPE_STEP * natural_scale(pivot.law, w)
        for k in range(3):
            lines.near[i, 0, k] = w + (k - 1) * h


@kernel
def _write_densities(pivot: Pivot, lines: Lines, members: Ints, out: Floats) -> None:
    """Write the log densities; NaN where the model bends near the root."""
    levels = lines.found[_LEVEL]
    slopes = lines.found[_SLOPE]
    roots = lines.found[_ROOT]
    for i in range(members.size):
        is_straight = True
        for k in range(3):
            miss = lines.at_near[i, 0, k] - levels[i] - slopes[i] * lines.near[i, 0, k]
            is_straight &= abs(miss) <= lines.found[_SLACK, i]
        roots[i] = roots[i] if is_straight else np.nan
    for i in range(members.size):  # apart from the others, so that it vectorises
        slopes[i] = log(abs(slopes[i]))
    for i in range(members.size):
        out[members[i], LOG_DENSITY] = log_density_at(pivot.law, roots[i]) - slopes[i]
