"""Transformations of simulated series, on arrays of rows by copies."""

import math

import numpy as np

from .jit import Bools, Floats, entry
from .simd import asinh, copy, fill


@entry
def past_average(values: Floats, known: Bools, opens: Bools, decay: float, start: float) -> Floats:
    """Return the exponentially weighted mean of the ``known`` rows before each row.

    It begins again from ``start`` at each row that ``opens`` a unit.
    """
    out, mean = np.empty(values.shape), np.empty(values.shape[1])
    for r in range(len(values)):
        if opens[r]:
            fill(mean, start)
        copy(out[r], mean)
        row = values[r]
        for i in range(mean.size if known[r] else 0):
            mean[i] = decay * mean[i] + (1.0 - decay) * row[i]
    return out


@entry
def compress(values: Floats, scale: float) -> tuple[Floats, Floats]:
    """Return ``asinh(values / scale)``, a signed logarithm, and its size, rounded off at zero."""
    signed, size, rate = np.empty(values.shape), np.empty(values.shape), 1.0 / scale
    for r in range(len(values)):
        row, own, own_size = values[r], signed[r], size[r]
        for i in range(row.size):
            own[i] = asinh(row[i] * rate)
            own_size[i] = math.sqrt(own[i] * own[i] + 0.25)
    return signed, size


@entry
def whiten(points: Floats, centre: Floats, matrix: Floats, limit: float, widths: Floats) -> None:
    """Replace each column x by ``squash(matrix (x - centre)) / widths``; ``matrix`` is lower.

    ``squash(u) = u / sqrt(1 + (u / limit)**2)`` keeps every point within the limit.
    """
    bend = 1.0 / limit**2
    for j in range(len(points) - 1, -1, -1):
        u, own, middle = points[j], matrix[j, j], centre[j]
        for i in range(u.size):
            u[i] = own * (u[i] - middle)
        for k in range(j):
            other, weight, middle = points[k], matrix[j, k], centre[k]
            for i in range(u.size):
                u[i] += weight * (other[i] - middle)
        rate = 1.0 / widths[j]
        for i in range(u.size):
            u[i] = rate * u[i] / math.sqrt(1.0 + bend * u[i] * u[i])
