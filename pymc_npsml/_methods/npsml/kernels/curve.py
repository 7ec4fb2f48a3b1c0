"""A row's value as a function ``g(w)`` of one shock's coordinate, with all else held.

It is traced at fixed nodes, and taken to be monotone between two of them.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.interface import FunctionPointer
from ...._compile.jit import allocating, call_model, kernel, scalar
from .shock_laws import ShockLaw, natural_scale, shock_at

# The columns of ``Curve.segments``.
LEFT, RIGHT, AT_LEFT, AT_RIGHT = range(4)

# For the slope at a root. Its error is smooth and near 1e-5; a shorter step's would be noise.
SLOPE_STEP = 1e-2

# Finite differences of the likelihood see whatever error is left in a root.
_TOLERANCE = 1e-12
_ROUNDING = 4e-16  # of a value
_MOST_ITERATIONS = 150
_SECANTS_PER_BISECTION = 4  # the most that may go by without halving the bracket


class Pivot(NamedTuple):
    """The shock that is solved for, and the rising ``nodes`` of its coordinate.

    The ``n_outer`` nodes at each end are used only for a value that the others do not reach. A draw
    has failed unless it is strictly between ``lowest`` and ``highest``, or is an infinite value at
    a ``censored`` end.
    """

    step: FunctionPointer
    shock: int
    law: ShockLaw
    nodes: Floats
    n_outer: int
    lowest: float
    highest: float
    censored: tuple[bool, bool]


class Curve(NamedTuple):
    """``values`` at the nodes ``span[0]`` to ``span[1]``, and the ``segments`` between them.

    A segment ends where the model begins to fail, and is NaN if it fails throughout. The rest holds
    the arguments and the results of the model.
    """

    values: Floats
    span: Ints
    segments: Floats
    theta: Floats
    given: Floats
    shocks: Floats
    results: Floats


@allocating
def make_curve(pivot: Pivot, n_parameters: int, n_given: int, n_shocks: int) -> Curve:
    """Allocate the working memory."""
    n = pivot.nodes.size
    return Curve(
        values=np.empty(n),
        span=np.empty(2, np.int64),
        segments=np.empty((n, 4)),
        theta=np.empty(n_parameters),
        given=np.empty(n_given),
        shocks=np.empty((n_shocks, n)),
        results=np.empty((1, n)),
    )


@scalar
def _checked(pivot: Pivot, value: float) -> float:
    is_censored = math.isinf(value) and pivot.censored[int(value > 0.0)]
    return value if is_censored or pivot.lowest < value < pivot.highest else math.nan


@kernel
def value_at(pivot: Pivot, curve: Curve, w: float) -> float:
    """Return ``g(w)``; NaN if that draw fails."""
    curve.shocks[pivot.shock, 0] = shock_at(pivot.law, w)
    call_model(pivot.step, curve.theta, curve.given, curve.shocks, 1, curve.results)
    return _checked(pivot, curve.results[0, 0])


@kernel
def trace(pivot: Pivot, curve: Curve, least: float, most: float) -> None:
    """Find the segments, going out until they pass these two values or the nodes end."""
    nodes = pivot.nodes
    values = curve.values
    first = pivot.n_outer
    last = nodes.size - 1 - first
    for k in range(first, last + 1):
        curve.shocks[pivot.shock, k - first] = shock_at(pivot.law, nodes[k])
    call_model(pivot.step, curve.theta, curve.given, curve.shocks, last + 1 - first, curve.results)
    for k in range(first, last + 1):
        values[k] = _checked(pivot, curve.results[0, k - first])
    while first > 0 and _falls_short(values[first], values[last], least, most):
        first -= 1
        values[first] = value_at(pivot, curve, nodes[first])
    while last < nodes.size - 1 and _falls_short(values[last], values[first], least, most):
        last += 1
        values[last] = value_at(pivot, curve, nodes[last])
    curve.span[0] = first
    curve.span[1] = last

    for k in range(first, last):
        segment = curve.segments[k]
        segment[LEFT] = nodes[k]
        segment[RIGHT] = nodes[k + 1]
        segment[AT_LEFT] = values[k]
        segment[AT_RIGHT] = values[k + 1]
        if math.isnan(values[k]) and not math.isnan(values[k + 1]):
            segment[LEFT] = _last_success(pivot, curve, nodes[k + 1], nodes[k])
            segment[AT_LEFT] = value_at(pivot, curve, segment[LEFT])
        elif math.isnan(values[k + 1]) and not math.isnan(values[k]):
            segment[RIGHT] = _last_success(pivot, curve, nodes[k], nodes[k + 1])
            segment[AT_RIGHT] = value_at(pivot, curve, segment[RIGHT])


@scalar
def _falls_short(end: float, other_end: float, least: float, most: float) -> bool:
    """Return whether the curve must go on beyond an end. The other may have failed."""
    return (end >= least and not end > other_end) or (end <= most and not end < other_end)


@scalar
def _is_open(pivot: Pivot, a: float, b: float) -> bool:
    return abs(b - a) > _TOLERANCE * max(natural_scale(pivot.law, a), 1e-3 * abs(a))


@kernel
def _last_success(pivot: Pivot, curve: Curve, works: float, fails: float) -> float:
    while _is_open(pivot, works, fails):
        middle = 0.5 * (works + fails)
        if math.isnan(value_at(pivot, curve, middle)):
            fails = middle
        else:
            works = middle
    return works


@kernel
def edge(pivot: Pivot, curve: Curve, k: int, level: float, is_upper: bool) -> float:
    """Return where segment k passes a level, by bisection, which allows for steps and flats.

    A flat at the level lies below its upper edge, and above its lower one.
    """
    a, b, at_a, at_b = curve.segments[k]
    below, above = (a, b) if at_a < at_b else (b, a)
    while _is_open(pivot, below, above):
        middle = 0.5 * (below + above)
        value = value_at(pivot, curve, middle)
        if value < level or (is_upper and value == level):
            below = middle
        else:
            above = middle
    found: float = 0.5 * (below + above)
    return found


@kernel
def root(pivot: Pivot, curve: Curve, k: int, level: float) -> tuple[float, float]:
    """Return where segment k passes a level, and by how much ``g`` misses it there, as at a jump.

    This is false position with Anderson and Bjoerck's scaling. One step solves an affine model.
    """
    old, new, miss_old, miss_new = curve.segments[k]
    miss_old -= level
    miss_new -= level
    if miss_old == 0.0:
        return old, 0.0
    scaled_old = miss_old
    width = abs(new - old)
    for iteration in range(1, _MOST_ITERATIONS):
        w = new - miss_new * (new - old) / (miss_new - scaled_old)
        if iteration % _SECANTS_PER_BISECTION == 0:
            w = w if abs(new - old) < 0.5 * width else math.nan
            width = abs(new - old)
        if not min(old, new) < w < max(old, new):
            w = 0.5 * (old + new)
        miss = value_at(pivot, curve, w) - level
        # The lesser secant, since one end may be astronomically far.
        slope = min(abs((miss - miss_new) / (w - new)), abs((miss - miss_old) / (w - old)))
        allowed = _TOLERANCE * natural_scale(pivot.law, w) * slope + _ROUNDING * abs(level)
        if not abs(miss) > allowed or not _is_open(pivot, old, new):
            return w, miss
        if (miss > 0.0) == (miss_new > 0.0):
            shrinkage = 1.0 - miss / miss_new
            scaled_old *= shrinkage if shrinkage > 0.0 else 0.5
        else:
            old = new
            miss_old = miss_new
            scaled_old = miss_new
        new = w
        miss_new = miss
    return new, miss_new
