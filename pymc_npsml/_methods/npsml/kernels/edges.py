"""The edges of a support, which a transition's graph gives as a formula."""

import math
from typing import NamedTuple

from ...._arrays import Bools, Floats, Ints
from ...._compile.interface import FunctionPointer
from ...._compile.jit import call_model, kernel
from ...._numerics.columns import Columns
from .rows import BEYOND, EFFECTIVE_DRAWS, LOG_DENSITY, MARGIN, excess

# Beyond an edge. From 1 to 4 serve lognormals, gammas and accumulators alike; 0 and 1,000 do not.
_CLEARANCES = 2.0
_ROUNDING = 4e-16  # of an edge, so that a draw that rounds onto it is still a draw
_FAR = 1e4  # times the range of some draws, where a logarithm is as good as straight
_DRAWS_FOR_UNIT = 32  # which only keeps powers of distances in range


class Edges(NamedTuple):
    """If an edge moves with a parameter, ``formula`` gives each column's lower and upper one.

    Distances beyond an edge are in the column's ``units``. One that ``is_positive`` has a fixed
    edge at 0.
    """

    formula: FunctionPointer
    units: Floats
    is_positive: Bools


@kernel
def locate_edges(edges: Edges, theta: Floats, x: Floats, out: Floats) -> None:
    """Write the edges to the ``(2 * columns, 1)`` output: infinite where there is none."""
    if edges.formula.address:
        call_model(edges.formula, theta, x, out, 1, out)
        return
    for c in range(edges.is_positive.size):
        out[2 * c, 0] = 0.0 if edges.is_positive[c] else -math.inf
        out[2 * c + 1, 0] = math.inf


@kernel
def largest_excess(edges: Edges, columns: Columns, found: Floats, y: Floats) -> float:
    """Return a row's largest ``excess`` over the edges that were found."""
    largest = 0.0
    for c in range(edges.units.size):
        floor, ceiling = columns.limits[c]
        # A censored value stands for all those past its limit.
        below = found[2 * c, 0] - max(y[c], floor) if y[c] < ceiling else math.nan
        above = min(y[c], ceiling) - found[2 * c + 1, 0] if y[c] > floor else math.nan
        largest = max(largest, excess(below / edges.units[c]), excess(above / edges.units[c]))
    return largest


@kernel
def mark_outside(
    edges: Edges, columns: Columns, found: Floats, table: Floats, members: Ints, out: Floats
) -> None:
    """Take all density from those of some rows that lie beyond the edges."""
    for r in members[: members.size if edges.formula.address else 0]:
        out[r, BEYOND] = largest_excess(edges, columns, found, table[r])
        if out[r, BEYOND] >= MARGIN:
            out[r, LOG_DENSITY] = -math.inf
            out[r, EFFECTIVE_DRAWS] = 0.0


@kernel
def narrow_support(
    columns: Columns, draws: Floats, weights: Floats, found: Floats, out: Floats
) -> None:
    """Write the interval on whose log or logit scale the draws are smoothed.

    That reaches just beyond an edge if the draws come close to it. If they keep away, there is no
    leak to prevent, and a logarithm from the edge itself would only draw out a thin tail.
    """
    for c in range(len(out)):
        own = draws[columns.offset[c]]
        for side in range(2):
            inward = 1.0 - 2.0 * side
            declared = columns.support[c, side]
            out[c, side] = declared
            edge = found[2 * c + side, 0]
            if not abs(edge) < math.inf:
                continue
            clearance = _clearance(own, weights, edge, inward)
            end = edge - inward * (_CLEARANCES * clearance + _ROUNDING * abs(edge))
            # A limit of censoring must have a place on that scale.
            nearest = inward * columns.limits[c, side]
            nearest = nearest if nearest > -math.inf else inward * columns.limits[c, 1 - side]
            if inward * declared < inward * end < nearest:
                out[c, side] = end


@kernel
def _clearance(draws: Floats, weights: Floats, edge: float, inward: float) -> float:
    """Return a smooth minimum of the draws' distances from an edge.

    It is infinite if the edge is so far that a logarithm from there would lose the draws' digits.
    """
    unit = 0.0
    least = math.inf
    for i in range(min(draws.size, _DRAWS_FOR_UNIT)):
        distance = inward * (draws[i] - edge)
        unit = distance if unit < distance < math.inf else unit
        least = distance if distance < least else least
    total = 0.0
    for i in range(draws.size):
        distance = inward * (draws[i] - edge)
        term = weights[i] * (unit / distance) ** 8
        total += term if term > 0.0 else 0.0
    return unit * total**-0.125 if total > 0.0 and least < _FAR * (unit - least) else math.inf
