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

from ...._arrays import Floats, Ints, frozen
from ...._compile.jit import allocating, brief_entry
from ...._numerics.vectors import dot, smoothstep
from .rows import LOG_DENSITY, SAME_DT, SCALAR_ELAPSED, SCALAR_STATE, Rows

# The checks' error in log density from which direct simulation fades in; at twice this it takes
# over. A tighter tolerance is more accurate, and gives up the saving more often.
TOLERANCE = 1e-4
LEAST_ROWS = 200  # with fewer, the nodes and checks are too large a share of the rows to save much
MOST_ROWS = 50_000  # bounds the weights' memory, which is rows by nodes, and the time to find them

# A higher degree passes the checks more often, and simulates more rows. These degrees have 45 and
# 120 nodes, and between them about one row in five is a node.
_LEAST_DEGREE = 8
_MOST_DEGREE = 14
_ROWS_PER_NODE = 5
_N_CHECKS = 8  # each costs a simulation, and makes an unseen error less likely
# A smaller pivot shows a basis that is singular but for rounding, as for data on a coarse grid.
_LEAST_PIVOT = 1e-11
# The share of the mean move that is added to each, so that those near zero do not dominate the log.
_MOVE_OFFSET = 0.3


class RowInterpolant(NamedTuple):
    """``order`` lists the terms: the nodes, the checks, those of other step lengths, and the rest.

    The first ``n_direct`` are simulated. ``checks`` and ``rest`` have a row for each such term,
    which holds its weights on the nodes. All this is for one ``table`` only.
    """

    table: Floats
    order: Ints
    n_direct: int
    checks: Floats
    rest: Floats


def make_interpolant(rows: Rows, usual_dt: float, support: Floats) -> RowInterpolant | None:
    """Choose the nodes and the checks, or return None if the rows do not suit interpolation."""
    usual = np.abs(rows.given[rows.order, SCALAR_ELAPSED] / usual_dt - 1) < SAME_DT
    alike = rows.order[usual]
    if not LEAST_ROWS <= alike.size <= MOST_ROWS:
        return None
    # A polynomial in two variables has about (degree + 1)**2 / 2 terms, and each needs a node.
    degree = int(math.sqrt(2 * alike.size / _ROWS_PER_NODE)) - 1
    degree = min(max(degree, _LEAST_DEGREE), _MOST_DEGREE)
    level, move = _coordinates(rows.given[alike, SCALAR_STATE], rows.table[alike, 0], support)
    orders = np.arange(degree + 1)
    i, j = np.nonzero(np.add.outer(orders, orders) <= degree)
    basis = legendre.legvander(level, degree)[:, i] * legendre.legvander(move, degree)[:, j]
    if not np.isfinite(basis).all():
        return None
    orthonormal, triangle = linalg.qr(basis, mode="economic", check_finite=False)
    if np.abs(np.diag(triangle)).min() < _LEAST_PIVOT:
        return None

    # Pivoting picks rows that span the polynomials well, which puts outlying rows among the nodes.
    nodes, others = _pivot_rows(orthonormal, basis.shape[1])
    weights = np.linalg.solve(orthonormal[nodes].T, orthonormal[others].T).T
    # The checks are the rows at which the next degree's terms would be missed most.
    higher = legendre.legvander(level, degree + 1) * legendre.legvander(move, degree + 1)[:, ::-1]
    checks, rest = _pivot_rows(higher[others] - weights @ higher[nodes], _N_CHECKS)

    direct = np.concatenate([alike[nodes], alike[others[checks]], rows.order[~usual]])
    return RowInterpolant(
        table=rows.table,
        order=frozen(np.concatenate([direct, alike[others[rest]]]), np.int64),
        n_direct=direct.size,
        checks=frozen(weights[checks]),
        rest=frozen(weights[rest]),
    )


def _pivot_rows(matrix: Floats, count: int) -> tuple[Ints, Ints]:
    """Return the ``count`` rows that a pivoted QR decomposition takes first, and the others."""
    _, pivots = linalg.qr(matrix.T, mode="r", pivoting=True, check_finite=False)
    return pivots[:count], pivots[count:]


def _coordinates(start: Floats, end: Floats, support: Floats) -> tuple[Floats, Floats]:
    """Return each row's level and its move in units of the local spread, both on [-1, 1]."""
    with np.errstate(all="ignore"):
        start = _unconstrained(start, support)
        end = _unconstrained(end, support)
        level = _rescaled(start)
        move = end - start
        # The local spread comes from a regression of the moves' log sizes on the level.
        log_sizes = np.log(np.abs(move) + _MOVE_OFFSET * np.abs(move).mean())
        covariance = np.mean((level - level.mean()) * log_sizes)
        spread = np.exp(level * covariance / level.var())
        return level, _rescaled(move / spread)


def _unconstrained(values: Floats, support: Floats) -> Floats:
    """Map the support onto the real line by a log or a logit."""
    lower, upper = support
    if lower == -math.inf and upper == math.inf:
        return values
    result = np.zeros(values.shape)
    if lower > -math.inf:
        result += np.log(values - lower)
    if upper < math.inf:
        result -= np.log(upper - values)
    return result


def _rescaled(values: Floats) -> Floats:
    """Map the values' range linearly onto [-1, 1]."""
    return np.asarray(2 * (values - values.min()) / np.ptp(values) - 1)


@brief_entry
def applies(interpolant: RowInterpolant, theta: Floats, table: Floats) -> bool:
    """Return whether these are the interpolant's own data, with one row of parameters."""
    if len(theta) > 1 or table.shape != interpolant.table.shape:
        return False
    ours = interpolant.table.ravel()
    theirs = table.ravel()
    # The tables nearly always agree, so a count that vectorises beats an early return.
    n_equal = 0
    for i in range(ours.size):
        both_missing = math.isnan(ours[i]) & math.isnan(theirs[i])
        n_equal += (ours[i] == theirs[i]) | both_missing
    return n_equal == ours.size


@allocating
def _node_values(interpolant: RowInterpolant, out: Floats) -> Floats:
    """Return the log densities at the nodes."""
    values = np.empty(interpolant.checks.shape[1])
    for i in range(values.size):
        values[i] = out[interpolant.order[i], LOG_DENSITY]
    return values


@brief_entry
def direct_weight(interpolant: RowInterpolant, out: Floats) -> float:
    """Return the weight to give the other rows' own simulations: 0 if the checks agree."""
    values = _node_values(interpolant, out)
    squared_error = 0.0
    for i in range(len(interpolant.checks)):
        r = interpolant.order[values.size + i]
        squared_error += (dot(interpolant.checks[i], values) - out[r, LOG_DENSITY]) ** 2
    if not math.isfinite(squared_error):
        return 1.0
    # A gradual hand-over keeps the likelihood smooth in the parameters.
    return smoothstep(math.sqrt(squared_error) / TOLERANCE - 1.0)


@brief_entry
def interpolate(interpolant: RowInterpolant, weight: float, out: Floats) -> None:
    """Fill in the other rows' log densities, mixing in their own simulations by this weight."""
    if weight >= 1.0:  # the nodes may not be finite, and 0 times that is NaN
        return
    values = _node_values(interpolant, out)
    for i in range(len(interpolant.rest)):
        r = interpolant.order[interpolant.n_direct + i]
        interpolated = dot(interpolant.rest[i], values)
        out[r, LOG_DENSITY] = weight * out[r, LOG_DENSITY] + (1.0 - weight) * interpolated
