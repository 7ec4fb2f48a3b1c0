"""Series expansions on a box: powers, Legendre polynomials or cubic B-splines on each axis.

An axis is first mapped onto [-1, 1] through ``asinh((x - centre) / width)``. With a large width
that is linear. With a small one, a fixed degree resolves fine detail near the centre.

One expansion cannot hold both a wide plateau and a narrow valley's floor. So a ``Blend`` has a
second on a smaller box, which takes over smoothly inside it.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from .._compile.jit import entry, kernel
from .vectors import smoothstep

# The bases. Stored files hold these numbers.
POWER = 0
LEGENDRE = 1
SPLINE = 2

# A width, in lengths of the axis, at which asinh is linear to better than one part in 10**12.
STRAIGHT_WIDTH = 1e6
# The share of the smaller box over which it takes over, on each side that lies inside the larger. A
# longer taper bends the surface less, and leaves less of the box to the finer expansion.
_TAPER = 0.2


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


def orders_up_to(p: int, degree: int) -> list[tuple[int, ...]]:
    """Return the ``orders`` up to a total degree. Stored files depend on their order."""
    # A term is a product of ``degree`` factors, each the constant (0) or an axis (1 to p).
    terms = itertools.combinations_with_replacement(range(p + 1), degree)
    return [tuple(factors.count(j + 1) for j in range(p)) for factors in terms]


@kernel
def _splines(mixing: Floats, u: float, out: Floats) -> None:
    """Write ``mixing`` times the cubic B-splines on even knots, at u in [-1, 1]."""
    n_intervals = out.size - 3
    position = (u + 1) / 2 * n_intervals
    # Only four B-splines are not zero in an interval. Outside the box the end cubics continue.
    first = min(max(int(position), 0), n_intervals - 1)
    f = position - first
    g = 1 - f
    for k in range(out.size):
        outer = (g**3 * mixing[k, first] + f**3 * mixing[k, first + 3]) / 6
        out[k] = outer + (2 / 3 + f * f * (f / 2 - 1)) * mixing[k, first + 1]
        out[k] += (2 / 3 + g * g * (g / 2 - 1)) * mixing[k, first + 2]


@kernel
def _basis_functions(sieve: Sieve, j: int, x: float, out: Floats) -> None:
    """Write the ``degree + 1`` functions of axis j at x."""
    lower, upper, centre, width = sieve.axes[j]
    left = math.asinh((lower - centre) / width)
    right = math.asinh((upper - centre) / width)
    u = 2 * (math.asinh((x - centre) / width) - left) / (right - left) - 1
    if sieve.basis == SPLINE:
        _splines(sieve.mixing, u, out)
        return
    out[0] = 1.0
    out[1] = u
    for k in range(2, out.size):
        out[k] = u * out[k - 1]
        if sieve.basis == LEGENDRE:  # Bonnet's recursion
            out[k] = ((2 * k - 1) * out[k] - (k - 1) * out[k - 2]) / k


@entry
def expand(sieve: Sieve, points: Floats) -> Floats:
    """Return the terms at ``(n, axes)`` points, as ``(n, terms)``."""
    n_terms, n_axes = sieve.orders.shape
    out = np.ones((len(points), n_terms))
    functions = np.empty(len(sieve.mixing))
    for i in range(len(points)):
        for j in range(n_axes):
            _basis_functions(sieve, j, points[i, j], functions)
            for k in range(n_terms):
                out[i, k] *= functions[sieve.orders[k, j]]
    return out


@kernel
def _near_share(blend: Blend, point: Floats) -> float:
    """Return the weight of the near sieve at one point."""
    if len(blend.near.orders) == 0:
        return 0.0
    share = 1.0
    for j in range(point.size):
        lower = blend.near.axes[j, 0]
        upper = blend.near.axes[j, 1]
        taper = _TAPER * (upper - lower)
        if lower > blend.wide.axes[j, 0]:
            share *= smoothstep((point[j] - lower) / taper)
        if upper < blend.wide.axes[j, 1]:
            share *= smoothstep((upper - point[j]) / taper)
    return share


@entry
def shares(blend: Blend, points: Floats) -> Floats:
    """Return the weight of the near sieve at each row of points."""
    out = np.empty(len(points))
    for i in range(len(points)):
        out[i] = _near_share(blend, points[i])
    return out


@kernel
def series(sieve: Sieve, coefficients: Floats, point: Floats, functions: Floats) -> float:
    """Return one sieve's expansion at one point. ``functions`` is working memory, a row an axis."""
    for j in range(point.size):
        _basis_functions(sieve, j, point[j], functions[j, : len(sieve.mixing)])
    total = 0.0
    for k in range(len(sieve.orders)):
        term = coefficients[k]
        for j in range(point.size):
            term *= functions[j, sieve.orders[k, j]]
        total += term
    return total


@entry
def evaluate_blend(blend: Blend, coefficients: Floats, points: Floats) -> Floats:
    """Return the expansion with these coefficients at each row of ``(n, axes)`` points."""
    wide, near = blend
    near_coefficients = coefficients[len(wide.orders) :]
    functions = np.empty((points.shape[1], max(len(wide.mixing), len(near.mixing))))
    out = np.zeros(len(points))
    for i in range(len(points)):
        share = _near_share(blend, points[i])
        if share < 1.0:
            out[i] += (1.0 - share) * series(wide, coefficients, points[i], functions)
        if share > 0.0:
            out[i] += share * series(near, near_coefficients, points[i], functions)
    return out
