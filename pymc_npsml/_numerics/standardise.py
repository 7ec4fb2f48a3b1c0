"""Put draws on a scale at which one bandwidth suits every model.

The centre and shape are those of a Student-t distribution with two degrees of freedom fitted to the
first draws: they exist for Cauchy draws, ignore a wild one, and move smoothly with the parameters,
as quantiles do not. Each whitened coordinate then passes through Johnson's transformation::

    g = slope * asinh((z - pivot) / knee)

It is nearly linear for Gaussian draws. Heavy tails lower the ``knee``, which draws them in to where
kernels overlap. Skew moves the ``pivot`` toward the short tail, which spreads out its steep edge.
The estimate is consistent for any such map; a good one makes its bias and its noise small.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import Floats, Ints, allocating, kernel
from .simd import asinh, dot, fill, smoothstep, total

HUGE = 1e100  # stands for an infinite draw: far from any data, yet its square is finite
_ROUNDS = 3
_GAUSSIAN_SCALE = 0.75  # the fitted scale of a standard normal sample


class Shape(NamedTuple):
    """The map ``z = factor^-1 (y - centre)``; each coordinate's pivot, knee and slope; scratch."""

    centre: Floats
    factor: Floats
    johnson: Floats
    pilot: Floats
    white: Floats
    weights: Floats


@allocating
def make_shape(d: int, n_draws: int) -> Shape:
    """Allocate a shape for up to d dimensions. It need not be precise, so it uses few draws."""
    n = min(max(n_draws // 16, 128), 1024)
    return Shape(
        np.zeros(d),
        np.zeros((d, d)),
        np.zeros((d, 3)),
        np.empty((d, n)),
        np.empty((d, n)),
        np.empty((3, n)),
    )


@kernel
def _rough_median(values: Floats, centre: float, distances: bool, scratch: Floats) -> float:
    """Return a median of medians of 27 of the values, or of their distances from ``centre``."""
    for i in range(27):
        value = values[i if i < values.size else i % values.size]
        scratch[i] = abs(value - centre) if distances else value
    for n in (9, 3, 1):
        for i in range(n):
            a, b, c = scratch[3 * i], scratch[3 * i + 1], scratch[3 * i + 2]
            scratch[i] = max(min(a, b), min(max(a, b), c))
    median: float = scratch[0]
    return median


@kernel
def whiten(shape: Shape, a: int, values: Floats, out: Floats) -> None:
    """Put dimension ``a`` of the whitened draws in ``out[a]``, given the earlier dimensions."""
    z, centre, scale = out[a], shape.centre[a], 1.0 / shape.factor[a, a]
    for i in range(values.size):
        z[i] = (values[i] - centre) * scale
    for b in range(a):
        earlier, slope = out[b], shape.factor[a, b] * scale
        for i in range(values.size):
            z[i] -= slope * earlier[i]


@kernel
def _refit(shape: Shape, d: int, n: int) -> None:
    """Take one step of the t distribution's EM algorithm."""
    weights, trust, product = shape.weights[0, :n], shape.weights[1, :n], shape.weights[2, :n]
    fill(trust, 2.0)
    for a in range(d):
        whiten(shape, a, shape.pilot[a, :n], shape.white)
        z = shape.white[a]
        for i in range(n):
            trust[i] += z[i] * z[i]
    for i in range(n):
        trust[i] = weights[i] / trust[i]
    mass = total(trust)
    for a in range(d):
        z, y = shape.white[a], shape.pilot[a]
        centre = shape.centre[a] = dot(trust, y) / mass
        for i in range(n):
            z[i] = y[i] - centre
            product[i] = trust[i] * z[i]
        for b in range(a + 1):
            whole = value = dot(product, shape.white[b]) / mass
            for k in range(b):
                value -= shape.factor[a, k] * shape.factor[b, k]
            # A column that the others determine keeps a sliver of its own spread.
            shape.factor[a, b] = (
                math.sqrt(max(value, 1e-12 * whole)) if a == b else value / shape.factor[b, b]
            )


@kernel
def _fit_johnson(shape: Shape, d: int, n: int, even: bool) -> None:
    """Set each coordinate's transformation from bounded measures of its tails and its skew.

    Draws that look Gaussian keep a mild bend against tails that the first few missed, unless they
    are ``even``, as those of one shock are. The constants were tuned on a dozen shapes, which
    ``benchmarks/shapes.py`` measures.
    """
    weights, (gaussian, mild) = shape.weights[0, :n], (0.79, 0.01) if even else (0.72, 0.1)
    for a in range(d):
        whiten(shape, a, shape.pilot[a, :n], shape.white)
        z, second, third = shape.white[a], 0.0, 0.0
        for i in range(n):
            u = z[i] / math.sqrt(1.0 + z[i] * z[i] / 9)
            second += weights[i] * u * u
            third += weights[i] * u * u * u
        heavy = smoothstep((second / total(weights) - gaussian) / (1.32 - gaussian))
        skew = (third / second) ** 3 if second > 0.0 else 0.0
        skew /= 0.1 + abs(skew)
        knee = 1.0 / (mild + 1.35 * math.sqrt(heavy * heavy + skew * skew * 0.3 + (mild / 10) ** 2))
        pivot = -2.0 * skew
        shape.johnson[a, 0] = pivot
        shape.johnson[a, 1] = knee
        shape.johnson[a, 2] = math.hypot(knee, pivot)


@kernel
def fit_shape(shape: Shape, values: Floats, rows: Ints, weights: Floats, even: bool) -> bool:
    """Fit the shape to the draws ``values[rows]``; return whether they have any spread."""
    d, n, scratch = rows.size, 0, shape.weights[1]
    for i in range(weights.size):
        usable = weights[i] > 0.0
        for a in range(d):
            shape.pilot[a, n] = values[rows[a], i]
            usable &= abs(shape.pilot[a, n]) < HUGE
        if usable:
            shape.weights[0, n] = weights[i]
            n += 1
            if n == scratch.size:
                break
    if n == 0:
        return False
    tied = False
    for a in range(d):
        fill(shape.factor[a], 0.0)
        centre = shape.centre[a] = _rough_median(shape.pilot[a, :n], 0.0, False, scratch)
        spread = _rough_median(shape.pilot[a, :n], centre, True, scratch)
        if spread == 0.0:
            tied = True
            for i in range(weights.size):
                value = values[rows[a], i]
                spread += weights[i] * abs(value - centre) if abs(value) < HUGE else 0.0
        if not spread > 0.0:
            return False
        shape.factor[a, a] = spread
    for _ in range(0 if tied else _ROUNDS):
        _refit(shape, d, n)
    for a in range(d):
        for b in range(a + 1):
            shape.factor[a, b] /= _GAUSSIAN_SCALE
        if not 0.0 < shape.factor[a, a] < math.inf:
            return False
    _fit_johnson(shape, d, n, even)
    return True


@kernel
def set_shape(shape: Shape, centre: Floats, scale: Floats, columns: Ints) -> None:
    """Give dimension a the centre ``centre[a]`` and the scale ``scale[columns[a]]``."""
    for a in range(columns.size):
        fill(shape.factor[a], 0.0)
        shape.centre[a], shape.factor[a, a] = centre[a], scale[columns[a]]


@kernel
def draw_in(shape: Shape, a: int, z: Floats) -> None:
    """Apply coordinate a's transformation to whitened values, in place."""
    pivot, knee, slope = shape.johnson[a]
    zero = math.asinh(-pivot / knee)
    for i in range(z.size):
        z[i] = slope * (asinh(min(max((z[i] - pivot) / knee, -1e140), 1e140)) - zero)


@kernel
def standardise(shape: Shape, y: Floats, johnson: bool) -> float:
    """Map one observation as the draws were, in place; return the map's log Jacobian."""
    stretch = 0.0
    for a in range(y.size):
        y[a] -= shape.centre[a]
        for b in range(a):
            y[a] -= shape.factor[a, b] * y[b]
        y[a] /= shape.factor[a, a]
    for a in range(y.size):
        pivot, knee, slope = shape.johnson[a]
        stretch += math.log(
            shape.factor[a, a] * (math.hypot(knee, y[a] - pivot) / slope if johnson else 1.0)
        )
        if johnson:
            draw_in(shape, a, y[a : a + 1])
    return -stretch
