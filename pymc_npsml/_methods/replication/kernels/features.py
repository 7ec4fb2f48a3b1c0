"""Transformations of simulated series, on arrays of rows by simulated paths."""

import math

import numpy as np

from ...._arrays import Bools, Floats
from ...._compile.jit import entry
from ...._compile.simd import asinh
from ...._numerics.vectors import copy, fill

# An absolute value has a kink at zero, which the criterion would inherit, so a size is rounded off
# to this there. A higher floor is smoother, and tells small values apart less well.
_LEAST_SIZE = 0.5


@entry
def past_average(values: Floats, known: Bools, opens: Bools, decay: float, start: float) -> Floats:
    """Return the exponentially weighted mean of the ``known`` rows before each row.

    It begins again from ``start`` at each row that ``opens`` a unit.
    """
    out = np.empty(values.shape)
    mean = np.empty(values.shape[1])
    for r in range(len(values)):
        if opens[r]:
            fill(mean, start)
        copy(out[r], mean)
        if known[r]:
            row = values[r]
            for i in range(mean.size):
                mean[i] = decay * mean[i] + (1.0 - decay) * row[i]
    return out


@entry
def compress(values: Floats, scale: float) -> tuple[Floats, Floats]:
    """Return ``asinh(values / scale)``, a signed logarithm, and its size, rounded off at zero."""
    signed = np.empty(values.shape)
    size = np.empty(values.shape)
    inverse_scale = 1.0 / scale
    for r in range(len(values)):
        # With the rows taken out first, the inner loop is over plain vectors and vectorises.
        row = values[r]
        signed_row = signed[r]
        size_row = size[r]
        for i in range(row.size):
            signed_row[i] = asinh(row[i] * inverse_scale)
            size_row[i] = math.sqrt(signed_row[i] * signed_row[i] + _LEAST_SIZE**2)
    return signed, size


@entry
def whiten(points: Floats, centre: Floats, matrix: Floats, limit: float, widths: Floats) -> None:
    """Replace each column x of ``(d, n)`` points by ``squash(matrix (x - centre)) / widths``.

    ``matrix`` is lower triangular. ``squash(u) = u / sqrt(1 + (u / limit)**2)`` keeps every point
    within the limit.
    """
    bend = 1.0 / limit**2
    # Last coordinate first, because each needs the earlier ones untransformed.
    for j in range(len(points) - 1, -1, -1):
        u = points[j]
        weight = matrix[j, j]
        middle = centre[j]
        for i in range(u.size):
            u[i] = weight * (u[i] - middle)
        for k in range(j):
            earlier = points[k]
            weight = matrix[j, k]
            middle = centre[k]
            for i in range(u.size):
                u[i] += weight * (earlier[i] - middle)
        inverse_width = 1.0 / widths[j]
        for i in range(u.size):
            u[i] = inverse_width * u[i] / math.sqrt(1.0 + bend * u[i] * u[i])
