"""Series expansions on a box: powers, Legendre polynomials or cubic B-splines on each axis.

An axis is first mapped onto [-1, 1] through ``asinh((x - centre) / width)``. With a large width
that is linear. With a small one, a fixed degree resolves fine detail near the centre.

One expansion cannot hold both a wide plateau and a narrow valley's floor. So a ``Blend`` has a
second on a smaller box, which takes over smoothly inside it.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, Ints, entry, kernel
from .simd import smoothstep

POWER, LEGENDRE, SPLINE = range(3)
_TAPER = 0.2  # of the smaller box, on each side that lies inside the larger


class Sieve(NamedTuple):
    """Term k is the product over the axes j of their function number ``orders[k, j]``.

    ``axes[j]`` is the lower end, upper end, centre and width. ``mixing`` turns an axis's B-splines
    into functions of rising degree, and has the shape ``(degree + 1, degree + 1)`` for any basis.
    """

    basis: int
    axes: Floats
    orders: Ints
    mixing: Floats


class Blend(NamedTuple):
    """Two sieves. The terms of ``near``, of which there may be none, follow those of ``wide``."""

    wide: Sieve
    near: Sieve


@kernel
def _functions(sieve: Sieve, j: int, x: float, out: Floats) -> None:
    lower, upper, centre, width = sieve.axes[j]
    left, right = math.asinh((lower - centre) / width), math.asinh((upper - centre) / width)
    u = 2 * (math.asinh((x - centre) / width) - left) / (right - left) - 1
    if sieve.basis == SPLINE:
        place = (u + 1) / 2 * (out.size - 3)
        at = min(max(int(place), 0), out.size - 4)
        f, g, m = place - at, 1 - (place - at), sieve.mixing
        for k in range(out.size):
            ends = (g**3 * m[k, at] + f**3 * m[k, at + 3]) / 6
            out[k] = ends + (2 / 3 + f * f * (f / 2 - 1)) * m[k, at + 1]
            out[k] += (2 / 3 + g * g * (g / 2 - 1)) * m[k, at + 2]
        return
    out[0], out[1] = 1.0, u
    for k in range(2, out.size):
        out[k] = u * out[k - 1]
        if sieve.basis == LEGENDRE:
            out[k] = ((2 * k - 1) * out[k] - (k - 1) * out[k - 2]) / k


@entry
def expand(sieve: Sieve, points: Floats) -> Floats:
    """Return the terms at each row of points."""
    n_terms, p = sieve.orders.shape
    out, functions = np.ones((len(points), n_terms)), np.empty(len(sieve.mixing))
    for i in range(len(points)):
        for j in range(p):
            _functions(sieve, j, points[i, j], functions)
            for k in range(n_terms):
                out[i, k] *= functions[sieve.orders[k, j]]
    return out


@kernel
def _share(blend: Blend, point: Floats) -> float:
    share = 1.0 if len(blend.near.orders) else 0.0
    for j in range(point.size):
        lower, upper = blend.near.axes[j, 0], blend.near.axes[j, 1]
        if lower > blend.wide.axes[j, 0]:
            share *= smoothstep((point[j] - lower) / (_TAPER * (upper - lower)))
        if upper < blend.wide.axes[j, 1]:
            share *= smoothstep((upper - point[j]) / (_TAPER * (upper - lower)))
    return share


@entry
def shares(blend: Blend, points: Floats) -> Floats:
    """Return the weight of the near sieve at each row of points."""
    out = np.empty(len(points))
    for i in range(len(points)):
        out[i] = _share(blend, points[i])
    return out


@kernel
def _total(sieve: Sieve, coefficients: Floats, point: Floats, functions: Floats) -> float:
    for j in range(point.size):
        _functions(sieve, j, point[j], functions[j, : len(sieve.mixing)])
    total = 0.0
    for k in range(len(sieve.orders)):
        term = coefficients[k]
        for j in range(point.size):
            term *= functions[j, sieve.orders[k, j]]
        total += term
    return total


@entry
def evaluate(blend: Blend, coefficients: Floats, points: Floats) -> Floats:
    """Return the expansion with these coefficients at each row of points."""
    (wide, near), out = blend, np.zeros(len(points))
    functions = np.empty((points.shape[1], max(len(wide.mixing), len(near.mixing))))
    for i in range(len(points)):
        share = _share(blend, points[i])
        if share < 1.0:
            out[i] += (1.0 - share) * _total(wide, coefficients, points[i], functions)
        if share > 0.0:
            out[i] += share * _total(near, coefficients[len(wide.orders) :], points[i], functions)
    return out
