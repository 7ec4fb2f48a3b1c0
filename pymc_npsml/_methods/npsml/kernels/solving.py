"""Likelihood terms with no kernel, by solving for the shock that gives each value.

With the other shocks held, a value is ``g(w)`` for one shock's coordinate, whose density is ``f``::

    p(y) = sum over roots of g(w) = y of f(w) / |g'(w)|

A count, a category, a censored value or an atom has instead the probability of the interval of
``w`` that gives it. This is the kernel's limit along one shock: it has no bandwidth, holds in the
far tails, and is smooth for counts. Any other shocks are averaged over their draws.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import entry, kernel, scalar
from ...._models.kernels.discrete_time import UNIFORM
from ...._numerics.columns import CONTINUOUS, DISCRETE, THRESHOLD, Columns
from ...._numerics.vectors import copy, fill, smoothstep
from .curve import (
    AT_LEFT,
    AT_RIGHT,
    LEFT,
    RIGHT,
    SLOPE_STEP,
    Curve,
    Pivot,
    edge,
    make_curve,
    root,
    trace,
    value_at,
)
from .edges import Edges, locate_edges, mark_outside
from .rows import EFFECTIVE_DRAWS, FAILED_SHARE, LOG_DENSITY, Rows
from .shock_laws import log_density_at, log_probability_between, natural_scale
from .weighted_paths import Draws

_BENT = 0.02  # half the relative difference of the two sides, from which a shorter step is tried
_SHORTER = 0.01
_SLOPE_ATTEMPTS = 3
_ROUNDING = 1e-15  # of a value
_NO_ROOT = 1e-5  # a distance in w that is still to go, as where g jumps over the value
# A value that no shock gives has this log density, which is that of zero in floating point, times
# one more than its distance. That leads a search or a sampler back to where the data is possible.
_WALL = -1000.0
_TAIL_SPAN = 2.0  # of a uniform's coordinate, over which the change of the slope is measured
_AT_EDGE = 1e-3  # of the way from the last node to an edge, which is all that is known of its place


class SolvingPlan(NamedTuple):
    """A likelihood of one column. ``draws`` has the other shocks, and counts as ``n_sim`` draws."""

    pivot: Pivot
    draws: Draws
    columns: Columns
    n_sim: int
    edges: Edges


@entry
def solved_terms(
    plan: SolvingPlan, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> None:
    """Fill ``out``, ``(rows, N_RESULTS)``, for the rows of simulations ``first`` to ``last``."""
    curve = make_curve(plan.pivot, theta.shape[1], rows.given.shape[1], plan.draws.shocks.shape[1])
    _fill_rows(plan, curve, np.empty((2, 1)), rows, theta, first, last, out)


@kernel
def _fill_rows(
    plan: SolvingPlan,
    curve: Curve,
    found: Floats,
    rows: Rows,
    theta: Floats,
    first: int,
    last: int,
    out: Floats,
) -> None:
    for s in range(first, last):
        members = rows.order[rows.starts[s] : rows.starts[s + 1]]
        copy(curve.theta, theta[members[0] if len(theta) > 1 else 0])
        copy(curve.given, rows.given[members[0]])
        patterns = rows.pattern[rows.starts[s] : rows.starts[s + 1]]
        which = s % len(plan.draws.weights)
        _simulation_terms(plan, curve, which, rows.table, members, patterns, out)
        locate_edges(plan.edges, curve.theta, curve.given, found)
        for unit in plan.edges.units:  # a value on an edge is left to the curve
            found[0, 0] -= _ROUNDING * (abs(found[0, 0]) + unit)
            found[1, 0] += _ROUNDING * (abs(found[1, 0]) + unit)
        mark_outside(plan.edges, plan.columns, found, rows.table, members, out)


@kernel
def _simulation_terms(
    plan: SolvingPlan,
    curve: Curve,
    which: int,
    table: Floats,
    members: Ints,
    patterns: Ints,
    out: Floats,
) -> None:
    """Average over the other shocks. Meanwhile ``out`` holds the sums of ``_accumulate``."""
    least = math.inf
    most = -math.inf
    for r in members:
        low, high = _interval(plan.columns, table[r, 0])
        least = min(least, low if low > -math.inf else high)
        most = max(most, high if high < math.inf else low)
        out[r, 0] = -math.inf
        out[r, 1] = 0.0
        out[r, 2] = 0.0

    weights = plan.draws.weights[which]
    failed = 0.0
    for i in range(weights.size):
        for j in range(len(curve.shocks)):
            fill(curve.shocks[j], plan.draws.shocks[which, j, i])
        trace(plan.pivot, curve, least, most)
        failed += weights[i] * _failed_share(plan.pivot, curve)
        term = 0.0
        for k in range(members.size):
            low, high = _interval(plan.columns, table[members[k], 0])
            if plan.columns.kind[0] == CONTINUOUS and low == high:
                term = _log_density(plan.pivot, curve, low)
            elif k == 0 or patterns[k] != patterns[k - 1]:
                term = _log_probability(plan.pivot, curve, low, high, plan.columns.kind[0])
            _accumulate(out[members[k]], term, weights[i])

    for r in members:
        top, total, squares = out[r, :3]
        out[r, LOG_DENSITY] = top if weights.size == 1 else top + math.log(total)
        reached = plan.n_sim * total * total / (squares * weights.size)
        out[r, EFFECTIVE_DRAWS] = reached if total > 0.0 and top > _WALL else 0.0
        out[r, FAILED_SHARE] = failed


@kernel
def _accumulate(sums: Floats, log_term: float, weight: float) -> None:
    """Add to the largest log term, the weighted terms' sum over that, and the sum of squares."""
    if log_term > sums[0]:
        shrinkage = math.exp(sums[0] - log_term) if sums[1] else 0.0
        sums[0] = log_term
        sums[1] = shrinkage * sums[1] + weight
        sums[2] = shrinkage * shrinkage * sums[2] + weight * weight
    elif log_term > -math.inf:
        term = weight * math.exp(log_term - sums[0])
        sums[1] += term
        sums[2] += term * term


@kernel
def _interval(columns: Columns, y: float) -> tuple[float, float]:
    """Return the least and the greatest result of the simulator that would be seen as y."""
    if columns.kind[0] == THRESHOLD:
        category = int(y)
        if category != y or not 0 <= category < columns.cuts.shape[1] - 1:
            raise ValueError("An observed category is not one of the model's: they count from 0.")
        return columns.cuts[0, category], columns.cuts[0, category + 1]
    floor, ceiling = columns.limits[0]
    if y >= ceiling:
        return ceiling, math.inf
    return (-math.inf, floor) if y <= floor else (y, y)


@scalar
def _log_sum(a: float, b: float) -> float:
    if not min(a, b) > -math.inf:
        return max(a, b)
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@kernel
def _log_density(pivot: Pivot, curve: Curve, y: float) -> float:
    """Return the log density at y, or its log probability if the curve is flat there."""
    total = -math.inf
    for k in range(curve.span[0], curve.span[1]):
        at_left = curve.segments[k, AT_LEFT]
        at_right = curve.segments[k, AT_RIGHT]
        if not (at_left <= y < at_right or at_left >= y > at_right or at_left == y == at_right):
            continue
        w, miss = root(pivot, curve, k, y)
        slope = _slope(pivot, curve, w, y + miss)
        if slope == 0.0 and not miss:
            return _log_probability(pivot, curve, y, y, DISCRETE)
        # Where the curve is straight, the whole segment's slope has far less rounding.
        scale = natural_scale(pivot.law, w)
        secant = abs(at_right - at_left) / (curve.segments[k, RIGHT] - curve.segments[k, LEFT])
        if abs(secant - slope) <= _ROUNDING * abs(y) / (SLOPE_STEP * scale):
            slope = secant
        if abs(miss) < _NO_ROOT * scale * slope:
            total = _log_sum(total, log_density_at(pivot.law, w) - math.log(slope))
    return total if total > -math.inf else _out_of_reach(pivot, curve, y, True)


@kernel
def _slope(pivot: Pivot, curve: Curve, w: float, value: float) -> float:
    """Return the size of the slope where the curve has this value; 0 on a flat.

    If the two sides disagree, as beside a kink or a jump, a shorter step takes over gradually.
    """
    h = SLOPE_STEP * natural_scale(pivot.law, w)
    slope = 0.0
    remaining = 1.0
    for attempt in range(_SLOPE_ATTEMPTS):
        behind = abs(value - value_at(pivot, curve, w - h)) / h
        ahead = abs(value_at(pivot, curve, w + h) - value) / h
        if not attempt and (behind == 0.0 or ahead == 0.0):
            return 0.0
        disagreement = abs(ahead - behind) / (ahead + behind)
        share = 1.0 - smoothstep(disagreement / _BENT - 1.0) if disagreement < 1.0 else 0.0
        if share > 0.0:
            slope += remaining * share * 0.5 * (ahead + behind)
            remaining *= 1.0 - share
        if remaining == 0.0:
            return slope
        h *= _SHORTER
    # At the very point, the lesser side is the one without the jump or the failure.
    return slope + remaining * (behind if behind < ahead or math.isnan(ahead) else ahead)


@kernel
def _log_probability(pivot: Pivot, curve: Curve, low: float, high: float, kind: int) -> float:
    """Return the log probability that the simulator's result is from ``low`` to ``high``."""
    first, last = curve.span
    total = -math.inf
    # Stretches that touch are joined into a run, whose probability is found once.
    start = -math.inf
    end = pivot.nodes[first] if _is_seen(curve.values[first], low, high, kind) else -math.inf
    for k in range(first, last):
        left, right, at_left, at_right = curve.segments[k]
        smaller = min(at_left, at_right)
        larger = max(at_left, at_right)
        if not (_is_seen(larger, low, math.inf, kind) and smaller <= high):
            continue
        rises = at_left < at_right
        if not _is_seen(smaller, low, math.inf, kind):
            bound = _passage(pivot, curve, k, low, kind == THRESHOLD, kind)
            left, right = (bound, right) if rises else (left, bound)
        if larger > high:
            bound = _passage(pivot, curve, k, high, True, kind)
            left, right = (left, bound) if rises else (bound, right)
        if left > end:
            total = _log_sum(total, log_probability_between(pivot.law, start, end))
            start = left
        end = right
    if _is_seen(curve.values[last], low, high, kind):
        end = math.inf
    total = _log_sum(total, log_probability_between(pivot.law, start, end))
    if total > -math.inf:
        return total
    nearer = low if low > curve.values[(first + last) // 2] or high == math.inf else high
    return _out_of_reach(pivot, curve, nearer, kind != DISCRETE)


@scalar
def _is_seen(value: float, low: float, high: float, kind: int) -> bool:
    """Return whether a result is in an interval. An index must exceed its lower cut."""
    return (low < value or (low == value and kind != THRESHOLD)) and value <= high


@kernel
def _passage(pivot: Pivot, curve: Curve, k: int, level: float, is_upper: bool, kind: int) -> float:
    """Return the ``edge`` of a level, by the faster ``root`` if the curve is not flat there."""
    if kind != DISCRETE:
        w, miss = root(pivot, curve, k, level)
        h = _NO_ROOT * natural_scale(pivot.law, w)
        if miss or value_at(pivot, curve, w - h) != level != value_at(pivot, curve, w + h):
            return w
    return edge(pivot, curve, k, level, is_upper)


@kernel
def _out_of_reach(pivot: Pivot, curve: Curve, y: float, has_wall: bool) -> float:
    """Return the log density of a value that the curve misses, by extending its outer segments."""
    first, last = curve.span
    best = -math.inf
    for is_last in range(2):
        left, right, at_left, at_right = curve.segments[last - 1 if is_last else first]
        slope = (at_right - at_left) / (right - left)
        w = left + (y - at_left) / slope
        is_beyond = w >= pivot.nodes[last] if is_last else w <= pivot.nodes[first]
        if is_beyond and has_wall and pivot.law.kind == UNIFORM:
            best = max(best, _in_uniforms_tail(pivot, curve, last if is_last else first, y))
        elif is_beyond and abs(w) < math.inf:
            best = max(best, log_density_at(pivot.law, w) - math.log(abs(slope)))
    if not has_wall:
        return best
    distance = math.inf
    for k in range(first, last):
        for column in (AT_LEFT, AT_RIGHT):
            gap = abs(curve.segments[k, column] - y)
            distance = gap if gap < distance else distance
    middle = pivot.nodes.size // 2
    spread = abs(curve.values[middle + 1] - curve.values[middle - 2])
    wall = _WALL * (1.0 + distance / spread)
    return wall if wall > best else best


@kernel
def _in_uniforms_tail(pivot: Pivot, curve: Curve, end: int, y: float) -> float:
    """Return the log density beyond an end node, if the slope goes on changing at the same rate.

    That is exact for an exponential or a power tail, and at an edge.
    """
    w = pivot.nodes[end]
    inner = w - math.copysign(_TAIL_SPAN, w)
    slope = _slope(pivot, curve, w, curve.values[end])
    rate = math.log(slope / _slope(pivot, curve, inner, value_at(pivot, curve, inner))) / _TAIL_SPAN
    straight = abs(y - curve.values[end]) / slope
    growth = 1.0 + rate * straight
    if not -_AT_EDGE < growth < math.inf:
        return -math.inf
    growth = max(growth, _AT_EDGE)
    further = math.log(growth) / rate if abs(rate * straight) > _NO_ROOT else straight
    return log_density_at(pivot.law, abs(w) + further) - math.log(slope * growth)


@kernel
def _failed_share(pivot: Pivot, curve: Curve) -> float:
    first, last = curve.span
    has_failed = False
    for k in range(first, last + 1):
        has_failed |= math.isnan(curve.values[k])
    if not has_failed:
        return 0.0
    share = 1.0
    for k in range(first, last):
        left = curve.segments[k, LEFT]
        right = curve.segments[k, RIGHT]
        if not math.isnan(curve.segments[k, AT_LEFT]):
            left = -math.inf if left == pivot.nodes[first] else left
            right = math.inf if right == pivot.nodes[last] else right
            share -= math.exp(log_probability_between(pivot.law, left, right))
    return max(share, 0.0)
