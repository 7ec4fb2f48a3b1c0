"""The filtered distribution as a smooth map from standard normals, which replaces resampling.

Resampling picks particles by their weights, so its result jumps as the parameters move. Here the
weighted particles are whitened by their Cholesky factor ``L``, and each coordinate j gets its own
quantile function ``Q_j``, of a standard normal. The next step's states are then::

    state = mean + L (Q_1(u_1), Q_2(u_2), ...)

at fixed points ``u``. This keeps the mean, the covariance and each whitened marginal, but no other
dependence. A bounded component is taken to a log or logit scale, and is whitened before the others.
If it came after one with heavy tails, it would get their exponential, and unobserved steps could
feed that back until it overflows.

Nothing is sorted, since that is slow and has kinks. The particles are binned with cubic splines,
which gives the normal score of each bin's edge. The bins' widths are then binned in turn, at those
scores, which gives the slope of ``Q``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from ...._arrays import Floats, Ints, frozen
from ...._compile.jit import allocating, kernel
from ...._compile.simd import log
from ...._numerics.normal import normal_quantile
from ...._numerics.supports import constrain, reflect, unconstrain
from ...._numerics.vectors import add_scaled, add_spline, copy, copy_rows, dot, fill, smoothstep

# Whitened values are squashed into this many standard deviations, and binned there. Up to about
# three the bins are nearly equal, so that smoothing adds no kurtosis.
_SQUASH = 8.0
_N_BINS = 100
_BIN = 2 * _SQUASH / _N_BINS
_BIN_CENTRES = np.clip(_BIN * (np.arange(_N_BINS + 4) - 1) / _SQUASH - 1, -0.999, 0.999)
_BIN_WIDTHS = frozen(np.diff(_SQUASH * _BIN_CENTRES / np.sqrt(1 - _BIN_CENTRES**2)))

# A quantile function is a cubic spline in cells of the normal score, and a line beyond them.
_REACH = 6.0
_N_CELLS = 48
_CELL = 2 * _REACH / _N_CELLS
_KNOTS = frozen(_CELL * np.arange(_N_CELLS + 1) - _REACH)
_KNOT_WEIGHTS = frozen(np.exp(-(_KNOTS**2) / 2) / np.exp(-(_KNOTS**2) / 2).sum())
_KNOT_VARIANCE = float(_KNOT_WEIGHTS @ _KNOTS**2)

# A moving average that keeps a parabola, and so the skewness and kurtosis; and the normal weights
# of the cells at which it is taken, per squared cell.
_SMOOTHER = frozen(signal.savgol_coeffs(13, 2))
_RIPPLE_NOISE = 0.7  # their mean square that is put down to chance, times the effective particles
_RIPPLE_CELLS = (
    _CELL * (np.arange(_N_CELLS + 7 - _SMOOTHER.size) + _SMOOTHER.size // 2 - 2.5) - _REACH
)
_RIPPLE_WEIGHTS = frozen(special.softmax(-(_RIPPLE_CELLS**2) / 2) / _CELL**2)

# The logarithm of a particle at its bound would swing wildly with the parameters. So a bound that
# can be touched is moved out, by this share of its distance from the mean.
_MARGIN = 0.5

_ROUNDING = 1e-13  # of a component's size, under which its spread is not real
_NEGLIGIBLE = 1e-6  # the share of a spread that is real, under which it is dropped


class QuantileMap(NamedTuple):
    """The map. Coordinate j has no effect if ``factor[j, j]`` is 0.

    ``quantiles[j, cell]`` are the coefficients of a cubic. Component j's mean and its row of the
    factor are on the scale of the interval ``scales[j]``. If all particles agree on it, that is the
    real line, so that it is copied to the last bit. The factor is triangular if the components are
    taken in this ``order``. The last two fields are as in ``Particles``.
    """

    mean: Floats
    factor: Floats
    quantiles: Floats
    scales: Floats
    order: Ints
    supports: Floats
    touches: Ints


class MapWork(NamedTuple):
    """Working memory. ``floors`` has the spread of each component that counts as none.

    Particles thin out in the tails. From the score ``tail``, over one more, they give way to a
    normal's tail, so that an outlier finds states to explain it.
    """

    tail: float
    floors: Floats
    places: Floats
    bins: Floats
    slopes: Floats


@allocating
def make_map(supports: Floats, touches: Ints) -> QuantileMap:
    """Allocate for components with these bounds."""
    c = touches.size
    quantiles = np.empty((c, _N_CELLS, 4))
    order = np.empty(c, np.int64)
    count = 0
    for is_wanted in (True, False):
        for j in range(c):
            if (supports[j, 0] > -math.inf or supports[j, 1] < math.inf) == is_wanted:
                order[count] = j
                count += 1
    return QuantileMap(
        np.empty(c), np.zeros((c, c)), quantiles, np.empty((c, 2)), order, supports, touches
    )


@allocating
def make_map_work(c: int, n: int, tail: float) -> MapWork:
    """Allocate for c components and n particles."""
    return MapWork(
        tail,
        np.zeros(c),
        np.empty(n),
        np.empty((2, _N_BINS + 4)),
        np.empty((2, _N_CELLS + 6)),
    )


@kernel
def copy_map(out: QuantileMap, law: QuantileMap) -> None:
    """Copy a map."""
    copy(out.mean, law.mean)
    copy_rows(out.factor, law.factor)
    copy_rows(out.scales, law.scales)
    for j in range(law.mean.size):
        copy_rows(out.quantiles[j], law.quantiles[j])


@kernel
def fix_component(law: QuantileMap, j: int, value: float) -> None:
    """Give a component one value. Its coordinate may still move later components."""
    law.mean[j] = value
    fill(law.factor[j], 0.0)
    law.scales[j, 0] = -math.inf
    law.scales[j, 1] = math.inf


@kernel
def redraw(law: QuantileMap, u: Floats, n: int, scratch: Floats, out: Floats) -> None:
    """Write the states at n points."""
    c = law.mean.size
    for j in range(c):
        fill(out[j, :n], law.mean[j])
    for place in range(c):
        j = law.order[place]
        if law.factor[j, j]:
            _apply_quantiles(law.quantiles[j], u[j], scratch[:n])
            for later in law.order[place:]:
                if law.factor[later, j]:
                    add_scaled(out[later], scratch[:n], law.factor[later, j])
        _bring_within(law, j, out[j, :n])


@kernel
def redraw_normal(law: QuantileMap, u: Floats, n: int, out: Floats) -> None:
    """Write the states at n points, as if every quantile function were a normal's."""
    for j in range(law.mean.size):
        fill(out[j, :n], law.mean[j])
        for other in range(law.mean.size):
            if law.factor[j, other]:
                add_scaled(out[j], u[other, :n], law.factor[j, other])
        _bring_within(law, j, out[j, :n])


@kernel
def _bring_within(law: QuantileMap, j: int, values: Floats) -> None:
    constrain(values, law.scales[j, 0], law.scales[j, 1])
    is_moved_out = law.scales[j, 0] < law.supports[j, 0] or law.scales[j, 1] > law.supports[j, 1]
    if is_moved_out and (law.scales[j, 0] > -math.inf or law.scales[j, 1] < math.inf):
        reflect(values, law.supports[j, 0], law.supports[j, 1])


@kernel
def normal_score(cubics: Floats, value: float) -> float:
    """Invert a quantile function, taken as straight between its knots."""
    cell = 0
    while cell < _N_CELLS - 2 and cubics[cell + 1, 0] < value:
        cell += 1
    low = cubics[cell, 0]
    score: float = _CELL * (cell + (value - low) / (cubics[cell + 1, 0] - low)) - _REACH
    return score


@kernel
def _apply_quantiles(cubics: Floats, u: Floats, out: Floats) -> None:
    for i in range(out.size):
        place = (u[i] + _REACH) / _CELL
        inside = place if place > 0.0 else 0.0
        whole = np.int32(inside if inside < _N_CELLS - 1 else _N_CELLS - 1)
        f = place - whole
        cell = np.uint32(whole)
        out[i] = cubics[cell, 0] + f * (
            cubics[cell, 1] + f * (cubics[cell, 2] + f * cubics[cell, 3])
        )


@kernel
def fit_map(law: QuantileMap, values: Floats, weights: Floats, work: MapWork) -> None:
    """Fit the map to particles whose weights add to one. Their ``values`` are overwritten."""
    c = law.mean.size
    n = weights.size
    for j in range(c):
        _centre(law, j, values[j, :n], weights, work.floors)
    for place in range(c):
        j = law.order[place]
        own = values[j, :n]
        variance = _weighted_dot(weights, own, own)
        # A spread near the floor is the solver's error. It must not explain later components.
        share = variance / (variance + work.floors[j] ** 2) if variance else 0.0
        if not share > _NEGLIGIBLE:
            for later in law.order[place:]:
                law.factor[later, j] = 0.0
            continue
        sd = math.sqrt(variance)
        law.factor[j, j] = sd * math.sqrt(share)
        for later in law.order[place + 1 :]:
            other = values[later, :n]
            slope = _weighted_dot(weights, other, own) / variance
            law.factor[later, j] = slope * law.factor[j, j]
            add_scaled(other, own, -slope * (1.0 - math.sqrt(1.0 - share)))
        _fit_quantiles(own, sd, weights, share, work, law.quantiles[j])


@kernel
def _weighted_dot(weights: Floats, left: Floats, right: Floats) -> float:
    result = 0.0
    for i in range(weights.size):
        result += weights[i] * left[i] * right[i]
    return result


@kernel
def _centre(law: QuantileMap, j: int, values: Floats, weights: Floats, floors: Floats) -> None:
    """Set a component's mean and scale, and leave its departures from the mean in its values."""
    first = 0
    while first < weights.size - 1 and not weights[first]:
        first += 1
    typical = values[first]
    n_others = 0
    for i in range(values.size):
        values[i] = values[i] if weights[i] else typical
        n_others += values[i] != typical
    fix_component(law, j, typical)
    if not n_others:
        fill(values, 0.0)
        return
    lower, upper = law.supports[j]
    n_outside = 0
    n_touching = law.touches[j]
    for i in range(values.size):
        n_outside += (values[i] < lower) | (values[i] > upper)
        n_touching += (values[i] == lower) | (values[i] == upper)
    if n_outside:  # as a start or another table may be
        lower = -math.inf
        upper = math.inf
    elif n_touching:
        middle = dot(weights, values)
        lower -= _MARGIN * (middle - lower)
        upper += _MARGIN * (upper - middle)
    law.scales[j, 0] = lower
    law.scales[j, 1] = upper
    unconstrain(values, lower, upper)
    mean = dot(weights, values)
    for i in range(values.size):
        values[i] -= mean
    law.mean[j] = mean
    slope = 1.0 / (typical - lower) + 1.0 / (upper - typical)  # of the scale; 0 without bounds
    floors[j] = floors[j] * slope + _ROUNDING if slope else floors[j]
    floors[j] += _ROUNDING * abs(mean)


@kernel
def _fit_quantiles(
    values: Floats, sd: float, weights: Floats, share: float, work: MapWork, cubics: Floats
) -> None:
    """Fit the standardised quantile function. All but this ``share`` of it is a normal's."""
    places = work.places[: weights.size]
    for i in range(places.size):
        w = values[i] / (sd * _SQUASH)
        w = min(max(w, -1e3), 1e3)
        places[i] = 0.5 * _N_BINS * (1.0 + w / math.sqrt(1.0 + w * w))
    mass = work.bins[0]
    fill(mass, 0.0)
    for i in range(places.size):
        first_bin = int(places[i])
        add_spline(mass, first_bin, places[i] - first_bin, weights[i])

    # Each tail is summed from its own end, where the other sum would have lost the digits.
    above = work.bins[1]
    above[-1] = 0.0
    for b in range(mass.size - 1, 0, -1):
        above[b - 1] = above[b] + mass[b]
    for b in range(1, mass.size):
        mass[b] += mass[b - 1]
    scores = above
    for b in range(mass.size):
        scores[b] = normal_quantile(log(mass[b] / above[b]))

    rises = work.slopes[0]  # rises[k] is over the cell that ends at the knot k - 2
    fill(rises, 0.0)
    for b in range(_BIN_WIDTHS.size):
        place = (scores[b] + _REACH) / _CELL + 1.5
        if 0.0 < place < _N_CELLS + 3:
            cell = int(place)
            add_spline(rises, cell, place - cell, _BIN_WIDTHS[b])
    _damp_ripples(rises, _RIPPLE_NOISE * dot(weights, weights), work.slopes[1])
    _set_cubics(rises, share, work.tail, work.slopes[1], cubics)


@kernel
def _damp_ripples(rises: Floats, noise: float, smooth: Floats) -> None:
    """Draw the rises toward their moving average, unless they are further from it than noise is."""
    half = _SMOOTHER.size // 2
    inner = rises[half:-half]
    fill(smooth, 0.0)
    for k in range(_SMOOTHER.size):
        add_scaled(smooth, rises[k:][: inner.size], _SMOOTHER[k])
    energy = 0.0
    for k in range(inner.size):
        energy += _RIPPLE_WEIGHTS[k] * (inner[k] - smooth[k]) ** 2
    kept = energy**2 / (energy**2 + noise**2)
    for k in range(inner.size):
        inner[k] = smooth[k] + kept * (inner[k] - smooth[k])


@kernel
def _set_cubics(rises: Floats, share: float, tail: float, heights: Floats, cubics: Floats) -> None:
    """Sum the rises into a standardised spline. ``heights[k]`` is at the knot k - 1."""
    heights[0] = 0.0
    for k in range(1, _N_CELLS + 3):
        score = _CELL * (k - 1.5) - _REACH
        trust = share * (1.0 - smoothstep(abs(score) - tail))
        heights[k] = heights[k - 1] + trust * rises[k + 1] + (1.0 - trust) * _CELL
    mean = 0.0
    square = 0.0
    for k in range(_N_CELLS + 1):
        value = (heights[k] + 4.0 * heights[k + 1] + heights[k + 2]) / 6.0
        mean += _KNOT_WEIGHTS[k] * value
        square += _KNOT_WEIGHTS[k] * value * value
    unit = math.sqrt(_KNOT_VARIANCE / (square - mean * mean))
    for k in range(_N_CELLS):
        a, b, c, d = heights[k], heights[k + 1], heights[k + 2], heights[k + 3]
        is_curved = 0 < k < _N_CELLS - 1  # the outer cells are lines, to be extended
        cubics[k, 0] = unit * ((a + 4.0 * b + c) / 6.0 - mean)
        cubics[k, 1] = unit * (c - a) / 2.0
        cubics[k, 2] = unit * (a - 2.0 * b + c) / 2.0 if is_curved else 0.0
        cubics[k, 3] = unit * (d - a + 3.0 * (b - c)) / 6.0 if is_curved else 0.0
