"""Interpolate a scalar diffusion's log densities across the rows of the data.

With fixed shocks, no dependence on time and one step length, the simulated log density is a smooth
function of a row's two values. So a polynomial through some dozens of rows gives all the others,
and the cost of simulation no longer grows with the series. A few more rows are simulated to check
it. If they disagree, as for a rough model or far from the data, every row is simulated.

A long series comes near the ends of the support, where no polynomial serves. So its rows are cut
into bands by their level, and each band has its own polynomial and its own checks.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import brief_entry, kernel
from ...._numerics.vectors import add_scaled, copy, dot, fill, smoothstep
from .rows import LOG_DENSITY

# The checks' error in log density from which direct simulation fades in; at twice this it takes
# over. A tighter tolerance is more accurate, and gives up the saving more often.
TOLERANCE = 1e-4
DEGREE = 9  # a higher one passes the checks more often, at more cost
N_NODES = (DEGREE + 1) * (DEGREE + 2) // 2
N_CHECKS = 8  # each costs a simulation, and makes an unseen error less likely
DIRECT_WEIGHT = N_NODES  # the column that follows a band's coefficients

_BLOCK = 256  # rows that are evaluated together
# The rows of the working memory that follow the move's Chebyshev polynomials.
_FACTOR, _LAST, _BEFORE_LAST, _VALUES = range(DEGREE + 1, DEGREE + 5)


class RowInterpolant(NamedTuple):
    """``order`` lists the terms: each band's nodes and checks, the rows in no band, and the rest.

    Those before ``starts[0]`` are always simulated, and band b's rest begins at ``starts[b]``.
    ``places`` has their levels and moves. A band's basis at its nodes is ``rotations[b].T`` times
    ``triangles[b]``.
    """

    order: Ints
    starts: Ints
    places: Floats
    rotations: Floats
    triangles: Floats


@brief_entry
def fit_bands(interpolant: RowInterpolant, out: Floats) -> Floats:
    """Return each band's coefficients, and the weight of its own simulations: 0 if checks agree."""
    bands = np.empty((len(interpolant.triangles), N_NODES + 1))
    _fit_bands(interpolant, out, np.empty(N_NODES), np.empty((_VALUES + 1, N_CHECKS)), bands)
    return bands


@kernel
def _fit_bands(
    interpolant: RowInterpolant, out: Floats, values: Floats, work: Floats, bands: Floats
) -> None:
    for b in range(len(bands)):
        first = b * (N_NODES + N_CHECKS)
        for k in range(N_NODES):
            values[k] = out[interpolant.order[first + k], LOG_DENSITY]
        # An inverse would be quicker, but its rounding would show in finite differences.
        coefficients = bands[b, :N_NODES]
        for k in range(N_NODES - 1, -1, -1):
            row = interpolant.triangles[b, k]
            known = dot(row[k + 1 :], coefficients[k + 1 :])
            coefficients[k] = (dot(interpolant.rotations[b, k], values) - known) / row[k]
        _evaluate(interpolant.places, first + N_NODES, N_CHECKS, coefficients, work)
        squared_error = 0.0
        for k in range(N_CHECKS):
            found = out[interpolant.order[first + N_NODES + k], LOG_DENSITY]
            squared_error += (work[_VALUES, k] - found) ** 2
        # A gradual hand-over keeps the likelihood smooth in the parameters.
        weight = smoothstep(math.sqrt(squared_error) / TOLERANCE - 1.0)
        bands[b, DIRECT_WEIGHT] = weight if math.isfinite(squared_error) else 1.0


@brief_entry
def interpolate(interpolant: RowInterpolant, bands: Floats, out: Floats) -> None:
    """Fill in the other rows' log densities, mixing in their own simulations by their weights."""
    _fill_bands(interpolant, bands, np.empty((_VALUES + 1, _BLOCK)), out)


@kernel
def _fill_bands(interpolant: RowInterpolant, bands: Floats, work: Floats, out: Floats) -> None:
    for b in range(len(bands)):
        weight = bands[b, DIRECT_WEIGHT]
        if weight == 1.0:  # the nodes may not be finite, and 0 times that is NaN
            continue
        end = interpolant.starts[b + 1]
        for first in range(interpolant.starts[b], end, _BLOCK):
            members = interpolant.order[first : min(first + _BLOCK, end)]
            _evaluate(interpolant.places, first, members.size, bands[b], work)
            for i in range(members.size):
                r = np.uint64(members[i])
                value = work[_VALUES, i]
                out[r, LOG_DENSITY] = value + weight * (out[r, LOG_DENSITY] - value)


@kernel
def _evaluate(places: Floats, first: int, n: int, coefficients: Floats, work: Floats) -> None:
    """Write a polynomial's values at n places, by Clenshaw's recurrence in the level."""
    level = places[0, first : first + n]
    move = places[1, first : first + n]
    factor = work[_FACTOR, :n]
    last = work[_LAST, :n]
    before_last = work[_BEFORE_LAST, :n]
    fill(work[0, :n], 1.0)
    copy(work[1], move)
    for j in range(2, DEGREE + 1):
        for k in range(n):
            work[j, k] = 2.0 * move[k] * work[j - 1, k] - work[j - 2, k]
    fill(last, 0.0)
    fill(before_last, 0.0)
    start = N_NODES
    for i in range(DEGREE, -1, -1):
        start -= DEGREE + 1 - i
        fill(factor, coefficients[start])
        for j in range(1, DEGREE + 1 - i):
            add_scaled(factor, work[j], coefficients[start + j])
        doubling = 2.0 if i else 1.0
        for k in range(n):
            value = factor[k] + doubling * level[k] * last[k] - before_last[k]
            before_last[k] = last[k]
            last[k] = value
    copy(work[_VALUES], last)
