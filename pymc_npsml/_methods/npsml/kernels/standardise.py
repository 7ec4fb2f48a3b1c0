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

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, kernel
from ...._compile.simd import asinh
from ...._numerics.vectors import dot, fill, smoothstep, total

HUGE = 1e100  # stands for an infinite draw: far from any data, yet its square is finite
_ASINH_LIMIT = 1e140  # the vectorised asinh squares its argument, which must not overflow

# The columns of ``Shape.johnson``.
PIVOT = 0
KNEE = 1
SLOPE = 2

# The shape need not be precise, so it is fitted to a pilot sample of the first draws, in a fixed
# number of steps. More of either gives a steadier shape, at a cost in every simulation.
_DRAWS_PER_PILOT = 16
_LEAST_PILOT = 128
_MOST_PILOT = 1024
_EM_STEPS = 3
_MEDIAN_DRAWS = 27  # three rounds of medians of three, which are enough to start the EM algorithm

_DEGREES_OF_FREEDOM = 2.0  # so few that a draw's weight falls off quickly with its distance
_GAUSSIAN_SCALE = 0.75  # about the fitted scale of a standard normal sample
# A column that the others determine keeps this share of its variance, so the factor has an inverse.
_LEAST_OWN_VARIANCE = 1e-12

# The constants of ``_fit_johnson`` were tuned on a dozen shapes, which ``benchmarks/shapes.py``
# measures. Stronger bends suit heavy tails and skew, and add bias for Gaussian draws.
_SQUASH_LIMIT = 3.0  # bounds each draw's part in the moments, so that they always exist
# The second moments at which tails begin to count as heavy, and count fully. A Gaussian has 0.78.
_LIGHT_MOMENT = 0.72
_LIGHT_MOMENT_EVEN = 0.79
_HEAVY_MOMENT = 1.32
# Draws that look Gaussian keep a mild bend, against tails that the pilot missed. Even draws, as
# those of one shock are, show their tails in the pilot and need almost none.
_LEAST_BEND = 0.1
_LEAST_BEND_EVEN = 0.01
_BEND_FACTOR = 1.35  # the bend that fully heavy tails add
_SKEW_WEIGHT = 0.3  # of the squared skew in the bend, against the squared heaviness
_CORNER_DIVISOR = 10  # the least bend over this rounds off the root's corner at zero
_HALF_SKEW = 0.1  # the cubed ratio of moments at which the measure of skew is a half
_FARTHEST_PIVOT = 2.0  # in standard deviations


class Shape(NamedTuple):
    """The map ``z = factor^-1 (y - centre)``, and Johnson's transformation of each coordinate.

    ``centre`` is ``(d,)``, ``factor`` is lower triangular ``(d, d)``, and ``johnson`` is
    ``(d, 3)``. The rest is working memory: the ``pilot`` draws and their ``white`` form, both
    ``(d, n)``, and ``(3, n)`` for their ``weights`` and two rows of scratch.
    """

    centre: Floats
    factor: Floats
    johnson: Floats
    pilot: Floats
    white: Floats
    weights: Floats


@allocating
def make_shape(d: int, n_draws: int) -> Shape:
    """Allocate a shape for up to d dimensions."""
    n = min(max(n_draws // _DRAWS_PER_PILOT, _LEAST_PILOT), _MOST_PILOT)
    return Shape(
        centre=np.zeros(d),
        factor=np.zeros((d, d)),
        johnson=np.zeros((d, 3)),
        pilot=np.empty((d, n)),
        white=np.empty((d, n)),
        weights=np.empty((3, n)),
    )


@kernel
def _rough_median(values: Floats, centre: float, distances: bool, scratch: Floats) -> float:
    """Return a median of medians of the first values, or of their distances from ``centre``."""
    for i in range(_MEDIAN_DRAWS):
        value = values[i if i < values.size else i % values.size]  # the test saves a division
        scratch[i] = abs(value - centre) if distances else value
    for n in (_MEDIAN_DRAWS // 3, _MEDIAN_DRAWS // 9, 1):
        for i in range(n):
            a = scratch[3 * i]
            b = scratch[3 * i + 1]
            c = scratch[3 * i + 2]
            scratch[i] = max(min(a, b), min(max(a, b), c))
    median: float = scratch[0]
    return median


@kernel
def whiten(shape: Shape, a: int, values: Floats, out: Floats) -> None:
    """Put dimension ``a`` of the whitened draws in ``out[a]``, given the earlier dimensions."""
    # Read into locals, these cannot be changed by the loops' writes, so the loops vectorise.
    z = out[a]
    centre = shape.centre[a]
    inverse_scale = 1.0 / shape.factor[a, a]
    for i in range(values.size):
        z[i] = (values[i] - centre) * inverse_scale
    for b in range(a):
        earlier = out[b]
        slope = shape.factor[a, b] * inverse_scale
        for i in range(values.size):
            z[i] -= slope * earlier[i]


@kernel
def _em_step(shape: Shape, d: int, n: int) -> None:
    """Take one step of the t distribution's EM algorithm, on n pilot draws.

    The new centre and ``factor factor'`` are the draws' mean and covariance under their weights
    divided by ``degrees of freedom + |z|**2``.
    """
    weights = shape.weights[0, :n]
    em_weights = shape.weights[1, :n]
    weighted = shape.weights[2, :n]
    fill(em_weights, _DEGREES_OF_FREEDOM)
    for a in range(d):
        whiten(shape, a, shape.pilot[a, :n], shape.white)
        z = shape.white[a]
        for i in range(n):
            em_weights[i] += z[i] * z[i]
    for i in range(n):
        em_weights[i] = weights[i] / em_weights[i]
    mass = total(em_weights)

    # Each row of the covariance goes straight into its Cholesky factor.
    for a in range(d):
        y = shape.pilot[a]
        centre = dot(em_weights, y) / mass
        shape.centre[a] = centre
        deviations = shape.white[a]
        for i in range(n):
            deviations[i] = y[i] - centre
            weighted[i] = em_weights[i] * deviations[i]
        for b in range(a + 1):
            covariance = dot(weighted, shape.white[b]) / mass
            residual = covariance
            for k in range(b):
                residual -= shape.factor[a, k] * shape.factor[b, k]
            if a == b:
                shape.factor[a, b] = math.sqrt(max(residual, _LEAST_OWN_VARIANCE * covariance))
            else:
                shape.factor[a, b] = residual / shape.factor[b, b]


@kernel
def _fit_johnson(shape: Shape, d: int, n: int, even: bool) -> None:
    """Set each coordinate's transformation from bounded measures of its tails and its skew.

    ``heavy`` lies in [0, 1] and ``skew`` in (-1, 1). Both raise the bend, which is ``1 / knee``.
    """
    weights = shape.weights[0, :n]
    light_moment = _LIGHT_MOMENT_EVEN if even else _LIGHT_MOMENT
    least_bend = _LEAST_BEND_EVEN if even else _LEAST_BEND
    for a in range(d):
        whiten(shape, a, shape.pilot[a, :n], shape.white)
        z = shape.white[a]
        second = 0.0
        third = 0.0
        for i in range(n):
            u = z[i] / math.sqrt(1.0 + z[i] * z[i] / _SQUASH_LIMIT**2)
            second += weights[i] * u * u
            third += weights[i] * u * u * u
        excess = second / total(weights) - light_moment
        heavy = smoothstep(excess / (_HEAVY_MOMENT - light_moment))
        # The cube flattens the small skews that a symmetric sample shows by chance.
        skew = (third / second) ** 3 if second > 0.0 else 0.0
        skew /= _HALF_SKEW + abs(skew)
        corner = least_bend / _CORNER_DIVISOR
        departure = math.sqrt(heavy * heavy + skew * skew * _SKEW_WEIGHT + corner**2)
        knee = 1.0 / (least_bend + _BEND_FACTOR * departure)
        pivot = -_FARTHEST_PIVOT * skew
        shape.johnson[a, PIVOT] = pivot
        shape.johnson[a, KNEE] = knee
        shape.johnson[a, SLOPE] = math.hypot(knee, pivot)  # makes the derivative 1 at the centre


@kernel
def _gather_pilot(shape: Shape, values: Floats, rows: Ints, weights: Floats) -> int:
    """Copy the first finite draws that have weight into the pilot; return how many there are."""
    n = 0
    for i in range(weights.size):
        usable = weights[i] > 0.0
        for a in range(rows.size):
            shape.pilot[a, n] = values[rows[a], i]
            usable &= abs(shape.pilot[a, n]) < HUGE
        if usable:
            shape.weights[0, n] = weights[i]
            n += 1
            if n == shape.weights.shape[1]:
                break
    return n


@kernel
def fit_shape(shape: Shape, values: Floats, rows: Ints, weights: Floats, even: bool) -> bool:
    """Fit the shape to the draws ``values[rows]``; return whether they have any spread."""
    d = rows.size
    n = _gather_pilot(shape, values, rows, weights)
    if n == 0:
        return False
    scratch = shape.weights[1]
    tied = False
    for a in range(d):
        centre = _rough_median(shape.pilot[a, :n], 0.0, False, scratch)
        spread = _rough_median(shape.pilot[a, :n], centre, True, scratch)
        shape.centre[a] = centre
        fill(shape.factor[a], 0.0)
        # If most draws are tied, the t distribution would collapse onto them. The mean absolute
        # deviation of all the draws is then the scale, and is not refined.
        if spread == 0.0:
            tied = True
            for i in range(weights.size):
                value = values[rows[a], i]
                spread += weights[i] * abs(value - centre) if abs(value) < HUGE else 0.0
        if not spread > 0.0:
            return False
        shape.factor[a, a] = spread
    if not tied:
        for _ in range(_EM_STEPS):
            _em_step(shape, d, n)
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
        shape.centre[a] = centre[a]
        fill(shape.factor[a], 0.0)
        shape.factor[a, a] = scale[columns[a]]


@kernel
def johnson_transform(shape: Shape, a: int, z: Floats) -> None:
    """Apply coordinate a's transformation to whitened values, in place, leaving 0 at 0."""
    pivot, knee, slope = shape.johnson[a]
    at_zero = math.asinh(-pivot / knee)
    for i in range(z.size):
        u = min(max((z[i] - pivot) / knee, -_ASINH_LIMIT), _ASINH_LIMIT)
        z[i] = slope * (asinh(u) - at_zero)


@kernel
def standardise(shape: Shape, y: Floats, johnson: bool) -> float:
    """Map one observation ``(d,)`` like the draws, in place; return the map's log Jacobian."""
    for a in range(y.size):
        y[a] -= shape.centre[a]
        for b in range(a):
            y[a] -= shape.factor[a, b] * y[b]
        y[a] /= shape.factor[a, a]
    log_scale = 0.0
    for a in range(y.size):
        pivot, knee, slope = shape.johnson[a]
        stretch = math.hypot(knee, y[a] - pivot) / slope if johnson else 1.0
        log_scale += math.log(shape.factor[a, a] * stretch)
        if johnson:
            johnson_transform(shape, a, y[a : a + 1])
    return -log_scale
