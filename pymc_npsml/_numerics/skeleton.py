"""Interpolate a scalar diffusion's log densities across the rows of the data.

With fixed shocks, no dependence on time and one step length, the simulated log density is a smooth
function of a row's two values. So a polynomial through some dozens of rows gives all the others,
and the cost of simulation no longer grows with the series. A few more rows are simulated to check
it. If they disagree, as for a rough model or far from the data, every row is simulated.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from .jit import Floats, Ints, entry, frozen
from .rows import Rows
from .simd import dot, smoothstep

TOLERANCE = 1e-4  # of a log density; from twice this, nothing is interpolated
LEAST_ROWS, MOST_ROWS = 200, 50_000
_CHECKS = 8


class Skeleton(NamedTuple):
    """``order`` lists the terms: the nodes, the checks, those of other step lengths, and the rest.

    The first ``n_direct`` are simulated. The rows of ``checks`` and ``rest`` weight the nodes.
    """

    table: Floats
    order: Ints
    n_direct: int
    checks: Floats
    rest: Floats


def make_skeleton(rows: Rows, usual_dt: float, support: Floats) -> Skeleton | None:
    """Choose the nodes, or return None if too few rows are alike."""
    usual = np.abs(rows.given[rows.order, 2] / usual_dt - 1) < 1e-9
    alike = rows.order[usual]
    if not LEAST_ROWS <= alike.size <= MOST_ROWS:
        return None
    degree = int(np.clip(math.sqrt(alike.size / 2.5) - 1, 8, 14))
    level, move = _coordinates(rows.given[alike, 0], rows.table[alike, 0], support)
    i, j = np.nonzero(np.add.outer(*[np.arange(degree + 1)] * 2) <= degree)
    basis = legendre.legvander(level, degree)[:, i] * legendre.legvander(move, degree)[:, j]
    if not np.isfinite(basis).all():
        return None
    # Pivoting picks rows that span the polynomials well, which puts outlying rows among the nodes.
    span, triangle = linalg.qr(basis, mode="economic", check_finite=False)
    if np.abs(np.diag(triangle)).min() < 1e-11:  # as for data on a coarse grid
        return None
    pivots = linalg.qr(span.T, mode="r", pivoting=True, check_finite=False)[1]
    nodes, others = np.split(pivots, [i.size])
    weights = np.linalg.solve(span[nodes].T, span[others].T).T
    # The checks are the rows at which the next degree's terms would be missed most.
    higher = legendre.legvander(level, degree + 1) * legendre.legvander(move, degree + 1)[:, ::-1]
    misses = higher[others] - weights @ higher[nodes]
    worst = linalg.qr(misses.T, mode="r", pivoting=True, check_finite=False)[1]
    checks, rest = np.split(worst, [_CHECKS])
    order = np.concatenate(
        [alike[nodes], alike[others[checks]], rows.order[~usual], alike[others[rest]]]
    )
    return Skeleton(
        rows.table,
        frozen(order, np.int64),
        order.size - rest.size,
        frozen(weights[checks]),
        frozen(weights[rest]),
    )


def _coordinates(start: Floats, end: Floats, support: Floats) -> tuple[Floats, Floats]:
    """Return each row's level and its move in units of the local spread, both on [-1, 1]."""
    with np.errstate(all="ignore"):
        lower, upper, ends = *support, np.array([start, end])
        if np.isfinite(support).any():
            ends = np.log(ends - lower if lower > -np.inf else 1) - np.log(
                upper - ends if upper < np.inf else 1
            )
        level, move = 2 * (ends[0] - ends[0].min()) / np.ptp(ends[0]) - 1, ends[1] - ends[0]
        sizes = np.log(np.abs(move) + 0.3 * np.abs(move).mean())
        move = move / np.exp(level * np.mean((level - level.mean()) * sizes) / level.var())
        return level, 2 * (move - move.min()) / np.ptp(move) - 1


@entry
def applies(skeleton: Skeleton, theta: Floats, table: Floats) -> bool:
    """Return whether these are the skeleton's own data, with one row of parameters."""
    if len(theta) > 1 or table.shape != skeleton.table.shape:
        return False
    ours, theirs, differences = skeleton.table.ravel(), table.ravel(), 0
    for i in range(ours.size):
        differences += ours[i] != theirs[i] and (ours[i] == ours[i] or theirs[i] == theirs[i])
    return differences == 0


@entry
def doubt(skeleton: Skeleton, out: Floats) -> float:
    """Return the weight to give the other rows' own simulations: 0 if the checks agree."""
    (n_checks, k), error = skeleton.checks.shape, 0.0
    values = np.empty(k)
    for i in range(k):
        values[i] = out[skeleton.order[i], 0]
    for i in range(n_checks):
        error += (dot(skeleton.checks[i], values) - out[skeleton.order[k + i], 0]) ** 2
    return smoothstep(math.sqrt(error) / TOLERANCE - 1.0) if error < math.inf else 1.0


@entry
def interpolate(skeleton: Skeleton, weight: float, out: Floats) -> None:
    """Fill in the other rows, mixing in their own simulations by this weight."""
    values = np.empty(skeleton.rest.shape[1])
    for i in range(values.size):
        values[i] = out[skeleton.order[i], 0]
    for i in range(len(skeleton.rest) if weight < 1.0 else 0):
        r = skeleton.order[skeleton.n_direct + i]
        out[r, 0] = weight * out[r, 0] + (1.0 - weight) * dot(skeleton.rest[i], values)
