"""Choose the rows through which a diffusion's terms are interpolated (``row_interpolation``)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from ..._arrays import Floats, Ints, frozen
from ..._running.blas import one_blas_thread
from .kernels.row_interpolation import DEGREE, N_CHECKS, N_NODES, RowInterpolant
from .kernels.rows import SAME_DT, SCALAR_ELAPSED, SCALAR_STATE, Rows

LEAST_ROWS = 200  # with fewer, the nodes and checks are too large a share of the rows to save much

_ROWS_OF_ONE_BAND = 100  # the bands are the cube root of the rows over these
_LEAST_IN_BAND = 95  # with fewer, all are simulated
_CELLS = 24  # along each axis. In a large band, only one row of each cell can be a node or a check
# A smaller pivot shows a basis that is singular but for rounding, as for data on a coarse grid.
_LEAST_PIVOT = 1e-11
# The share of the mean move that is added to each, so that those near zero do not dominate the log.
_MOVE_OFFSET = 0.3
_LEAST_ELASTICITY = 0.15  # of the moves' size in the level, from which logs serve better


class _Band(NamedTuple):
    """The ``direct`` rows, which are the nodes and checks; the ``others``; and the nodes' basis."""

    direct: Ints
    others: Ints
    rotation: Floats
    triangle: Floats


@dataclass(frozen=True)
class Interpolation:
    """What an interpolant is made from. Likelihoods of the same rows share one of these."""

    rows: Rows
    usual_dt: float
    support: Floats

    @cached_property
    def interpolant(self) -> RowInterpolant | None:
        """None if the rows do not suit interpolation."""
        with one_blas_thread(), np.errstate(all="ignore"):
            return _make_interpolant(self.rows, self.usual_dt, self.support)


def _make_interpolant(rows: Rows, usual_dt: float, support: Floats) -> RowInterpolant | None:
    usual = np.abs(rows.given[rows.order, SCALAR_ELAPSED] / usual_dt - 1) < SAME_DT
    alike = rows.order[usual]
    if alike.size < LEAST_ROWS:
        return None
    start, end = _on_plain_scale(rows.given[alike, SCALAR_STATE], rows.table[alike, 0], support)
    n_bands = round(math.cbrt(alike.size / _ROWS_OF_ONE_BAND))
    labels = _cells(_rescaled(start), n_bands)
    places = np.zeros((2, len(rows.table)))
    bands = []
    for share in (labels == b for b in range(n_bands)):
        if share.sum() >= _LEAST_IN_BAND:
            places[:, alike[share]] = _coordinates(start[share], end[share])
            if band := _make_band(alike[share], places[:, alike[share]]):
                bands.append(band)
    if not bands:
        return None
    direct, others, rotations, triangles = zip(*bands, strict=True)
    unbanded = np.setdiff1d(rows.order, np.concatenate([*direct, *others]), assume_unique=True)
    order = np.concatenate([*direct, unbanded, *others])
    n_direct = sum(map(len, direct)) + unbanded.size
    return RowInterpolant(
        order=frozen(order, np.int64),
        starts=frozen(np.cumsum([n_direct, *map(len, others)]), np.int64),
        places=frozen(places[:, order]),
        rotations=frozen(rotations),
        triangles=frozen(triangles),
    )


def _make_band(members: Ints, places: Floats) -> _Band | None:
    if not np.isfinite(places).all():
        return None
    candidates = _thin(places)
    in_level, in_move = chebyshev.chebvander(places[:, candidates], DEGREE + 1)
    orders = np.arange(DEGREE + 1)
    i, j = np.nonzero(np.add.outer(orders, orders) <= DEGREE)
    basis = in_level[:, i] * in_move[:, j]
    orthonormal, triangle = linalg.qr(basis, mode="economic", check_finite=False)
    if np.abs(np.diag(triangle)).min() < _LEAST_PIVOT:
        return None

    # Pivoting picks rows that span the polynomials well, which puts outlying rows among the nodes.
    nodes, others = _pivot_rows(orthonormal, N_NODES)
    rotation, triangle = linalg.qr(basis[nodes], check_finite=False)
    # The checks are the rows at which the next degree's terms would be missed most.
    higher = in_level * in_move[:, ::-1]
    coefficients = linalg.solve_triangular(triangle, rotation.T @ higher[nodes], check_finite=False)
    checks, _ = _pivot_rows(higher[others] - basis[others] @ coefficients, N_CHECKS)
    direct = candidates[np.concatenate([nodes, others[checks]])]
    return _Band(members[direct], np.delete(members, direct), rotation.T, triangle)


def _thin(places: Floats) -> Ints:
    """Return the outermost of each cell's places; or all, if that would leave too few."""
    outermost_first = np.argsort(-(places**2).sum(axis=0))
    level, move = _cells(places[:, outermost_first], _CELLS)
    _, firsts = np.unique(level * _CELLS + move, return_index=True)
    return outermost_first[firsts] if firsts.size >= 2 * _LEAST_IN_BAND else outermost_first


def _cells(values: Floats, n: int) -> Floats:
    """Return in which of n equal parts of [-1, 1] the values lie."""
    return np.asarray(np.minimum(np.floor((values + 1) / 2 * n), n - 1))


def _pivot_rows(matrix: Floats, count: int) -> tuple[Ints, Ints]:
    """Return the ``count`` rows that a pivoted QR decomposition takes first, and the others."""
    _, pivots = linalg.qr(matrix.T, mode="r", pivoting=True, check_finite=False)
    return pivots[:count], pivots[count:]


def _coordinates(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """Return each row's level and its move in units of the local spread, both on [-1, 1]."""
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
