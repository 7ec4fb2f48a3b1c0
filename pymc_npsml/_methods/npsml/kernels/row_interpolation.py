"""Interpolate a scalar diffusion's log densities across the rows of the data.

With fixed shocks, no dependence on time and one step length, the simulated log density is a smooth
function of a row's two values. So a polynomial through some dozens of rows gives all the others,
and the cost of simulation no longer grows with the series. A few more rows are simulated to check
it. If they disagree, as for a rough model or far from the data, every row is simulated.

A long series comes near the ends of the support, where no polynomial serves. So its rows are cut
into bands by their level, and each band has its own polynomial and its own checks.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from ...._arrays import Floats, Ints, frozen
from ...._compile.jit import allocating, brief_entry, kernel
from ...._numerics.vectors import dot, smoothstep
from .rows import LOG_DENSITY, SAME_DT, SCALAR_ELAPSED, SCALAR_STATE, Rows

# The checks' error in log density from which direct simulation fades in; at twice this it takes
# over. A tighter tolerance is more accurate, and gives up the saving more often.
TOLERANCE = 1e-4
LEAST_ROWS = 200  # with fewer, the nodes and checks are too large a share of the rows to save much
MOST_ROWS = 200_000  # bounds the weights' memory, which is rows by nodes, and the time to find them

_DEGREE = 9  # which has 55 nodes. A higher one passes the checks more often, at more cost
_ROWS_OF_ONE_BAND = 100  # the bands are the cube root of the rows over these
_LEAST_IN_BAND = 95  # with fewer, all are simulated
_N_CHECKS = 8  # each costs a simulation, and makes an unseen error less likely
# A smaller pivot shows a basis that is singular but for rounding, as for data on a coarse grid.
_LEAST_PIVOT = 1e-11
# The share of the mean move that is added to each, so that those near zero do not dominate the log.
_MOVE_OFFSET = 0.3
_LEAST_ELASTICITY = 0.15  # of the moves' size in the level, from which logs serve better


class RowInterpolant(NamedTuple):
    """``order`` lists the terms: each band's nodes and checks, the rows in no band, and the rest.

    Those before ``starts[0]`` are always simulated, and band b's rest begins at ``starts[b]``.
    ``checks[b]`` and ``rest`` have a row for each such term, which holds its weights on the band's
    nodes. All this is for one ``table`` only.
    """

    table: Floats
    order: Ints
    starts: Ints
    checks: Floats
    rest: Floats


class _Band(NamedTuple):
    """The ``direct`` rows, which are the nodes and checks; the ``others``; and their weights."""

    direct: Ints
    others: Ints
    checks: Floats
    rest: Floats


@dataclass(frozen=True)
class Interpolation:
    """What an interpolant is made from. Likelihoods of the same rows share one of these."""

    rows: Rows
    usual_dt: float
    support: Floats

    @cached_property
    def interpolant(self) -> RowInterpolant | None:
        """None if the rows do not suit interpolation."""
        return _make_interpolant(self.rows, self.usual_dt, self.support)


def _make_interpolant(rows: Rows, usual_dt: float, support: Floats) -> RowInterpolant | None:
    usual = np.abs(rows.given[rows.order, SCALAR_ELAPSED] / usual_dt - 1) < SAME_DT
    alike = rows.order[usual]
    if not LEAST_ROWS <= alike.size <= MOST_ROWS:
        return None
    with np.errstate(all="ignore"):
        start, end = _on_plain_scale(rows.given[alike, SCALAR_STATE], rows.table[alike, 0], support)
        n_bands = round(math.cbrt(alike.size / _ROWS_OF_ONE_BAND))
        labels = np.minimum(np.floor((_rescaled(start) + 1) / 2 * n_bands), n_bands - 1)
    shares = [labels == b for b in range(n_bands)]
    found = [_make_band(alike[share], start[share], end[share]) for share in shares]
    if not (bands := [band for band in found if band is not None]):
        return None
    direct, others, checks, rest = zip(*bands, strict=True)
    unbanded = np.setdiff1d(rows.order, np.concatenate([*direct, *others]), assume_unique=True)
    n_direct = sum(map(len, direct)) + unbanded.size
    return RowInterpolant(
        table=rows.table,
        order=frozen(np.concatenate([*direct, unbanded, *others]), np.int64),
        starts=frozen(np.cumsum([n_direct, *map(len, others)]), np.int64),
        checks=frozen(checks),
        rest=frozen(np.concatenate(rest)),
    )


def _make_band(members: Ints, start: Floats, end: Floats) -> _Band | None:
    if members.size < _LEAST_IN_BAND:
        return None
    level, move = _coordinates(start, end)
    in_level = legendre.legvander(level, _DEGREE + 1)
    in_move = legendre.legvander(move, _DEGREE + 1)
    orders = np.arange(_DEGREE + 1)
    i, j = np.nonzero(np.add.outer(orders, orders) <= _DEGREE)
    basis = in_level[:, i] * in_move[:, j]
    if not np.isfinite(basis).all():
        return None
    orthonormal, triangle = linalg.qr(basis, mode="economic", check_finite=False)
    if np.abs(np.diag(triangle)).min() < _LEAST_PIVOT:
        return None

    # Pivoting picks rows that span the polynomials well, which puts outlying rows among the nodes.
    nodes, others = _pivot_rows(orthonormal, basis.shape[1])
    weights = orthonormal[others] @ np.linalg.inv(orthonormal[nodes])
    # The checks are the rows at which the next degree's terms would be missed most.
    higher = in_level * in_move[:, ::-1]
    checks, rest = _pivot_rows(higher[others] - weights @ higher[nodes], _N_CHECKS)
    direct = members[np.concatenate([nodes, others[checks]])]
    return _Band(direct, members[others[rest]], weights[checks], weights[rest])


def _pivot_rows(matrix: Floats, count: int) -> tuple[Ints, Ints]:
    """Return the ``count`` rows that a pivoted QR decomposition takes first, and the others."""
    _, pivots = linalg.qr(matrix.T, mode="r", pivoting=True, check_finite=False)
    return pivots[:count], pivots[count:]


def _coordinates(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """Return each row's level and its move in units of the local spread, both on [-1, 1]."""
    with np.errstate(all="ignore"):
        level = _rescaled(start)
        move = end - start
        return level, _rescaled(move / np.exp(level * _growth_of_moves(level, move)))


def _growth_of_moves(level: Floats, move: Floats) -> float:
    """Return the slope in a regression of the moves' log sizes on the level."""
    log_sizes = np.log(np.abs(move) + _MOVE_OFFSET * np.abs(move).mean())
    return float(np.mean((level - level.mean()) * log_sizes) / level.var())


def _on_plain_scale(start: Floats, end: Floats, support: Floats) -> tuple[Floats, Floats]:
    """Return values on the real line. Moves that shrink toward zero show an undeclared bound."""
    may_be_positive = np.isinf(support).all() and min(start.min(), end.min()) > 0
    if may_be_positive and _growth_of_moves(np.log(start), end - start) > _LEAST_ELASTICITY:
        support = np.array([0.0, math.inf])
    return _unconstrained(start, support), _unconstrained(end, support)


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
def _direct_values(interpolant: RowInterpolant, band: int, out: Floats) -> Floats:
    """Return the log densities at a band's nodes, and then at its checks."""
    n = interpolant.checks.shape[1] + interpolant.checks.shape[2]
    values = np.empty(n)
    for i in range(n):
        values[i] = out[interpolant.order[band * n + i], LOG_DENSITY]
    return values


@brief_entry
def direct_weights(interpolant: RowInterpolant, out: Floats) -> Floats:
    """Return the weight to give each band's rows' own simulations: 0 if its checks agree."""
    n_bands, n_checks, n_nodes = interpolant.checks.shape
    weights = np.ones(n_bands)
    for band in range(n_bands):
        values = _direct_values(interpolant, band, out)
        squared_error = 0.0
        for i in range(n_checks):
            expected = dot(interpolant.checks[band, i], values[:n_nodes])
            squared_error += (expected - values[n_nodes + i]) ** 2
        if math.isfinite(squared_error):
            # A gradual hand-over keeps the likelihood smooth in the parameters.
            weights[band] = smoothstep(math.sqrt(squared_error) / TOLERANCE - 1.0)
    return weights


@brief_entry
def interpolate(interpolant: RowInterpolant, weights: Floats, out: Floats) -> None:
    """Fill in the other rows' log densities, mixing in their own simulations by these weights."""
    for band in range(weights.size):
        if weights[band] < 1.0:  # otherwise the nodes may not be finite, and 0 times that is NaN
            values = _direct_values(interpolant, band, out)[: interpolant.checks.shape[2]]
            _fill_band(interpolant, band, values, weights[band], out)


@kernel
def _fill_band(
    interpolant: RowInterpolant, band: int, values: Floats, weight: float, out: Floats
) -> None:
    for k in range(interpolant.starts[band], interpolant.starts[band + 1]):
        r = interpolant.order[k]
        interpolated = dot(interpolant.rest[k - interpolant.starts[0]], values)
        out[r, LOG_DENSITY] = weight * out[r, LOG_DENSITY] + (1.0 - weight) * interpolated
