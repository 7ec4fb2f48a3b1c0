"""Small operations on vectors, as loops that vectorise and allocate nothing."""

import math

from .._arrays import Floats
from .._compile.intrinsics import from_bits, to_bits
from .._compile.jit import kernel, scalar
from .._compile.quads import load, quad_of, store

LOG_2PI = math.log(2 * math.pi)
_MAGNITUDE_MASK = 2**63 - 1  # all the bits of a float but its sign


@scalar
def smoothstep(x: float) -> float:
    """Rise from 0 at ``x <= 0`` to 1 at ``x >= 1``, with two continuous derivatives."""
    if not x > 0.0:
        return 0.0
    if x >= 1.0:
        return 1.0
    return x * x * x * (10.0 + x * (6.0 * x - 15.0))


@scalar
def _ordered(bits: int) -> int:
    """Map a float's bits to an integer that sorts as the float does, or back again."""
    return bits ^ ((bits >> 63) & _MAGNITUDE_MASK)


@kernel
def largest(values: Floats) -> float:
    """Return the maximum of values without NaN."""
    # A maximum of integers vectorises. One of floats does not, because it must allow for NaN.
    best = _ordered(to_bits(-math.inf))
    for i in range(values.size):
        best = max(best, _ordered(to_bits(values[i])))
    top: float = from_bits(_ordered(best))
    return top


@kernel
def fill(out: Floats, value: float) -> None:
    """Set every element of a vector."""
    for i in range(out.size):
        out[i] = value


@kernel
def copy(out: Floats, values: Floats) -> None:
    """Copy a vector into the start of another."""
    for i in range(values.size):
        out[i] = values[i]


@kernel
def add_scaled(out: Floats, values: Floats, factor: float) -> None:
    """Add a multiple of a vector to the start of another."""
    for i in range(values.size):
        out[i] += factor * values[i]


@scalar
def add_spline(cells: Floats, at: int, f: float, weight: float) -> None:
    """Add a point's cubic B-spline weights to ``cells[at : at + 4]``, as one vector operation.

    The point lies the fraction ``f`` of a cell past the second of the four.
    """
    spline = quad_of(-1 / 6, 3 / 6, -3 / 6, 1 / 6)
    spline = spline * f + quad_of(3 / 6, -1.0, 3 / 6, 0.0)
    spline = spline * f + quad_of(-3 / 6, 0.0, 3 / 6, 0.0)
    spline = spline * f + quad_of(1 / 6, 4 / 6, 1 / 6, 0.0)
    store(cells, at, spline * weight + load(cells, at))


@kernel
def scale(values: Floats, factor: float) -> None:
    """Multiply a vector by a number."""
    for i in range(values.size):
        values[i] *= factor


@kernel
def total(values: Floats) -> float:
    """Return the sum of a vector."""
    result = 0.0
    for i in range(values.size):
        result += values[i]
    return result


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Return the inner product of two vectors."""
    result = 0.0
    for i in range(left.size):
        result += left[i] * right[i]
    return result


@kernel
def fill_rows(out: Floats, values: Floats) -> None:
    """Fill each of the first rows of a matrix with one of the values."""
    for j in range(values.size):
        fill(out[j], values[j])


@kernel
def copy_rows(out: Floats, rows: Floats) -> None:
    """Copy a matrix into the first rows of another."""
    for j in range(len(rows)):
        copy(out[j], rows[j])
