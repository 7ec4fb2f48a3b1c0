"""What discrete and censored columns contribute to a kernel sum: one factor a draw.

In Kristensen and Shin's notation the factor is ``Y2`` of eq. 7. It is an indicator (eq. 5), a
simulated probability (eqs. 7 and 8), or a kernel integrated over the region of a latent index that
gives the observed value (eq. 9). That kernel is logistic for one index and Gumbel for several, so
its integral is a softmax, and a column's probabilities add to one exactly.
"""

import math
from typing import NamedTuple

from .jit import Floats, Ints, kernel
from .simd import exp, fill, largest, log
from .standardise import HUGE, Shape, fit_shape

CONTINUOUS, DISCRETE, THRESHOLD, CHOICE, PROBABILITIES = range(5)
_NO_SPREAD = 1e-150
_NEIGHBOURS = 4  # alternatives that each one is compared with, for the scale of a choice


class Columns(NamedTuple):
    """The observed columns. Column c is simulated by the rows ``offset[c]:offset[c + 1]``.

    ``support[c]`` bounds a continuous column, and ``limits[c]`` censor it. ``cuts[c]`` are the
    thresholds of a latent index, between minus and plus infinity.
    """

    kind: Ints
    offset: Ints
    support: Floats
    limits: Floats
    cuts: Floats


@kernel
def unbind(values: Floats, lower: float, upper: float) -> None:
    """Map an interval onto the real line by a log or a logit, in place; NaN outside it."""
    if lower > -math.inf and upper < math.inf:
        for i in range(values.size):
            values[i] = log((values[i] - lower) / (upper - values[i]))
    elif lower > -math.inf:
        for i in range(values.size):
            values[i] = log(values[i] - lower)
    elif upper < math.inf:
        for i in range(values.size):
            values[i] = -log(upper - values[i])


@kernel
def log_unbind_slope(value: float, lower: float, upper: float) -> float:
    """Return the log Jacobian of ``unbind``."""
    slope = 1.0 / (value - lower) + 1.0 / (upper - value)
    return math.log(slope) if slope > 0.0 else 0.0


@kernel
def clean(columns: Columns, draws: Floats, weights: Floats) -> None:
    """Unbind the draws. Give NaN weight to those that are not finite or not in their support."""
    for c in range(columns.kind.size):
        least = 0.0 if columns.kind[c] == PROBABILITIES else -math.inf
        floor, ceiling = columns.limits[c]
        for row in range(columns.offset[c], columns.offset[c + 1]):
            z = draws[row]
            unbind(z, columns.support[c, 0], columns.support[c, 1])
            for i in range(z.size):
                censored = (
                    ceiling < math.inf if z[i] > 0.0 else floor > -math.inf
                )  # even if infinite
                sound = (censored | (abs(z[i]) < math.inf)) & (z[i] >= least)
                weights[i] = weights[i] if sound else math.nan
                z[i] = min(max(z[i], -HUGE), HUGE) if sound else 0.0


@kernel
def _spread(shape: Shape, values: Floats, row: Ints, weights: Floats) -> float:
    """Return the scale of ``values[row[0]]``; with none, one that leaves an indicator."""
    scale: float = (
        shape.factor[0, 0] if fit_shape(shape, values, row, weights, False) else _NO_SPREAD
    )
    return scale


@kernel
def index_scale(
    columns: Columns,
    c: int,
    draws: Floats,
    weights: Floats,
    shape: Shape,
    row: Ints,
    scratch: Floats,
) -> float:
    """Return the scale of a column's latent index, or of its utilities' differences.

    ``row``, of length one, and ``scratch`` are working memory.
    """
    first, last = columns.offset[c], columns.offset[c + 1]
    if columns.kind[c] != CHOICE:
        row[0] = first
        return _spread(shape, draws, row, weights)
    # A smooth minimum over pairs: one noisy alternative must not blur the choice between others.
    row[0], gap, precision, n_pairs = 0, scratch[0], 0.0, 0
    for j in range(first + 1, last):
        for k in range(max(j - _NEIGHBOURS, first), j):
            left, right = draws[k], draws[j]
            for i in range(gap.size):
                gap[i] = right[i] - left[i]
            scale = _spread(shape, scratch, row, weights)
            if scale > 1e-9 * abs(gap[0]) and scale > _NO_SPREAD:  # more than rounding
                precision, n_pairs = precision + 1.0 / (scale * scale), n_pairs + 1
    return math.sqrt(n_pairs / precision) if n_pairs else _NO_SPREAD


@kernel
def weigh_beyond(z: Floats, cut: float, width: float, mass: Floats, margin: Floats) -> float:
    """Multiply masses by the logistic of ``(z - cut) / width``.

    A negative width asks for draws below the cut. Like ``weigh_choice``, it divides all masses by a
    number that keeps them from underflowing, and returns the log of that number.
    """
    for i in range(z.size):
        margin[i] = (z[i] - cut) / width if mass[i] > 0.0 else -math.inf
    shift = max(min(largest(margin), 0.0), -1e300)
    own = math.exp(shift)
    for i in range(z.size):
        mass[i] /= own + exp(shift - margin[i])
    return shift


@kernel
def weigh_choice(
    utilities: Floats, chosen: int, width: float, mass: Floats, scratch: Floats
) -> float:
    """Multiply masses by the chosen alternative's softmax of ``utilities / width``."""
    best, margin = utilities[chosen], scratch[0]
    for i in range(mass.size):
        margin[i] = 0.0 if mass[i] > 0.0 else -math.inf
    for j in range(len(utilities)):
        rival = utilities[j]
        for i in range(mass.size):
            margin[i] = min(margin[i], (best[i] - rival[i]) / width)
    shift, odds = max(largest(margin), -1e300), scratch[0]
    fill(odds, math.exp(shift))
    for j in range(len(utilities)):
        if j != chosen:
            rival = utilities[j]
            for i in range(mass.size):
                odds[i] += exp(shift + (rival[i] - best[i]) / width)
    for i in range(mass.size):
        mass[i] = mass[i] / odds[i] if mass[i] > 0.0 else 0.0
    return shift


@kernel
def weigh(
    columns: Columns,
    c: int,
    value: float,
    draws: Floats,
    width: float,
    mass: Floats,
    scratch: Floats,
) -> float:
    """Multiply masses by column c's factor for this discrete or censored value.

    The true masses are the new ones times the exponential of the number returned.
    """
    kind, own = columns.kind[c], draws[columns.offset[c] : columns.offset[c + 1]]
    if kind == CONTINUOUS:
        above = value >= columns.limits[c, 1]
        cut = scratch[0, :1]
        cut[0] = columns.limits[c, int(above)]
        unbind(cut, columns.support[c, 0], columns.support[c, 1])
        return weigh_beyond(own[0], cut[0], width if above else -width, mass, scratch[0])
    if kind == DISCRETE:
        for i in range(mass.size):
            mass[i] = mass[i] if own[0, i] == value else 0.0
        return 0.0
    k, n_categories = int(value), columns.cuts.shape[1] - 1 if kind == THRESHOLD else len(own)
    if k != value or not 0 <= k < n_categories:
        raise ValueError("An observed category is not one of the model's: they count from 0.")
    if kind == CHOICE:
        return weigh_choice(own, k, width, mass, scratch)
    if kind == PROBABILITIES:
        for i in range(mass.size):
            mass[i] *= own[k, i]
        return 0.0
    # The difference of two logistics, as a product that does not cancel.
    low, high = columns.cuts[c, k], columns.cuts[c, k + 1]
    shift = math.log(1.0 - math.exp((low - high) / width)) if low < high else -math.inf
    if low > -math.inf:
        shift += weigh_beyond(own[0], low, width, mass, scratch[0])
    if high < math.inf:
        shift += weigh_beyond(own[0], high, -width, mass, scratch[0])
    return shift
