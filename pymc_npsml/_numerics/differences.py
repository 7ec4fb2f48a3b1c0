"""Finite-difference Jacobians of a criterion's terms.

``theta`` has one row for all terms, or one row a term. A term depends on its own row alone, so
moving a whole column at once gives every term's derivative: a hierarchical gradient costs the same
number of evaluations as a pooled one.

A step starts in proportion to its parameter. That is wrong for a parameter near zero or far from
it, in units that only the criterion knows, so the step is rescaled until the terms respond by an
amount that neither rounding nor curvature spoils. Nothing is remembered between calls.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from .._arrays import Bools, Floats
from .._compile.jit import brief_entry


class StepControl(NamedTuple):
    """The ``first`` relative step, and the least, ideal and largest mean change of the terms."""

    first: float
    least: float
    ideal: float
    most: float


# Rounding and curvature balance near the cube root of the machine epsilon for central differences,
# and near its square root for forward ones. A wide band around the ideal saves second attempts.
_CENTRAL = StepControl(first=6e-6, least=1e-8, ideal=1e-5, most=1e-3)
_FORWARD = StepControl(first=1e-7, least=1e-10, ideal=3e-8, most=1e-6)
# A longer step averages over more of the terms' jumps, and suffers more from curvature.
ACROSS_JUMPS = StepControl(first=5e-2, least=1e-2, ideal=4e-2, most=1.5e-1)
_RIPPLE_STEP = 0.35  # the mean size of standardised scores, times the step in standard errors
# Bounds the cost of a parameter that has no effect, yet lets a step grow by a factor of 1e21.
MAX_ATTEMPTS = 8
# Rounding grows with a term, so beyond about this size its change is measured relative to it.
LARGE_TERM = 100.0

# Rescaling takes the change to be in proportion to the step. These limit how far that is trusted.
_MOST_GROWTH = 1e3
_MOST_SHRINKAGE = 1e-4
_SHRINKAGE_IF_NOT_FINITE = 1e-3

# Near a bound a step shrinks with the distance to it, down to this share, so that it cannot vanish.
_LEAST_SHARE_AT_BOUND = 1e-3
_LEAST_RELATIVE_STEP = 1e-15  # a few units in the last place, so that the value does move
_LEAST_STEPS_IN_RANGE = 4  # so that if one step does not fit on one side, two fit on the other
_LARGEST = float(np.finfo(float).max)


class DifferenceRule(NamedTuple):
    """How to difference. Each array has one value a parameter.

    ``lower`` and ``upper`` are the bounds. Only the ``wanted`` parameters are moved. Those in which
    the terms are ``discontinuous`` get long two-sided steps, even if the rule is not ``central``,
    under the control ``across``.
    """

    lower: Floats
    upper: Floats
    wanted: Bools
    discontinuous: Bools
    central: bool
    across: StepControl = ACROSS_JUMPS


def across_ripples(n_terms: int) -> StepControl:
    """Return the control for a log-likelihood's steps of about half a standard error."""
    ideal = _RIPPLE_STEP / math.sqrt(n_terms)
    return StepControl(first=2 * ideal, least=ideal / 2, ideal=ideal, most=2 * ideal)


@brief_entry
def within(theta: Floats, lower: Floats, upper: Floats) -> bool:
    """Return whether every value is finite and within its bounds."""
    n_within = 0
    for j in range(theta.shape[1]):
        least = max(lower[j], -_LARGEST)
        most = min(upper[j], _LARGEST)
        for r in range(len(theta)):
            n_within += (least <= theta[r, j]) & (theta[r, j] <= most)
    return n_within == theta.size


@brief_entry
def rescale(step: float, change: float, ideal: float) -> float:
    """Return the next step to try, after one that changed the terms by this much."""
    if not math.isfinite(change):
        return step * _SHRINKAGE_IF_NOT_FINITE
    factor = ideal / max(change, ideal / _MOST_GROWTH)
    return step * max(factor, _MOST_SHRINKAGE)


@brief_entry
def move(theta: Floats, j: int, step: float, rule: DifferenceRule, second: bool) -> Floats:
    """Return ``theta`` with column j a relative step up, or down for the ``second`` probe.

    Where a bound is in the way, the two probes are one and two steps to the other side.
    """
    lower = rule.lower[j]
    upper = rule.upper[j]
    # A row whose value happens to be near zero takes its scale from the whole column.
    typical = 0.0
    for r in range(len(theta)):
        typical += abs(theta[r, j]) / len(theta)
    moved = theta.copy()
    for r in range(len(theta)):
        value = theta[r, j]
        size = max(abs(value), typical) if typical > 0.0 else 1.0
        to_bound = min(value - lower, upper - value)
        size = min(size, max(to_bound, _LEAST_SHARE_AT_BOUND * size))
        h = max(step * size, _LEAST_RELATIVE_STEP * abs(value))
        h = min(h, (upper - lower) / _LEAST_STEPS_IN_RANGE)
        if value + h > upper:
            h = -2 * h if second else -h
        elif second:
            h = 2 * h if value - h < lower else -h
        moved[r, j] = value + h
    return moved


@brief_entry
def first_probes(theta: Floats, rule: DifferenceRule, n: int) -> Floats:
    """Return ``(rows, n, parameters)``: theta, then the first probes in the first wanted columns.

    Those must be enough, and none discontinuous.
    """
    probes = np.empty((len(theta), n, theta.shape[1]))
    step = _CENTRAL.first if rule.central else _FORWARD.first
    columns = np.flatnonzero(rule.wanted)
    for k in range(n):
        probe = move(theta, columns[k - 1], step, rule, False) if k else theta
        for r, j in np.ndindex(theta.shape):
            probes[r, k, j] = probe[r, j]
    return probes


@brief_entry
def find_probe(probes: Floats, theta: Floats) -> int:
    """Return which of the ``first_probes`` theta is, or -1."""
    for k in range(probes.shape[1]):
        is_same = True
        for r, j in np.ndindex(theta.shape):
            is_same &= probes[r, k, j] == theta[r, j]
        if is_same:
            return k
    return -1


@brief_entry
def _slopes(
    theta: Floats,
    j: int,
    terms: Floats,
    first: tuple[Floats, Floats],
    second: tuple[Floats, Floats],
    out: Floats,
) -> float:
    """Write the slopes in j from two (parameters, terms) probes; return the terms' mean change."""
    theta_a, terms_a = first
    theta_b, terms_b = second
    change = 0.0
    count = 0
    for t in range(terms.size):
        r = t if len(theta) > 1 else 0
        a = theta_a[r, j] - theta[r, j]
        b = theta_b[r, j] - theta[r, j]
        rise_a = terms_a[t] - terms[t]
        rise_b = terms_b[t] - terms[t]
        # Where one probe fails, the other gives a one-sided difference.
        if not math.isfinite(rise_a):
            a = b
            rise_a = rise_b
        if not math.isfinite(rise_b):
            b = a
            rise_b = rise_a
        # The slope of the line through two points, or of the parabola through three.
        slope = rise_a / a if a == b else (b * (rise_a / a) - a * (rise_b / b)) / (b - a)
        out[t] = slope if math.isfinite(slope) else 0.0
        in_use = terms[t] != 0.0 or rise_a != 0.0  # a row without a term holds 0
        if in_use and math.isfinite(terms[t]):
            rise = 0.5 * (abs(rise_a) + abs(rise_b))
            change += rise / (1.0 + abs(terms[t]) / LARGE_TERM)
            count += 1
    return change / count if count else 0.0


@brief_entry
def _set_column(matrix: Floats, j: int, values: Floats) -> None:
    for t in range(values.size):
        matrix[t, j] = values[t]


@numba.njit(inline="always")
def finite_differences(
    evaluate: Any, context: Any, theta: Floats, terms: Floats, rule: DifferenceRule
) -> Floats:
    """Return the derivatives of ``terms = evaluate(context, theta)``, as ``(terms, parameters)``.

    A term that is not finite gets zeros.
    """
    result = np.zeros((terms.size, theta.shape[1]))
    for j in range(theta.shape[1]):
        if not rule.wanted[j]:
            continue
        if rule.discontinuous[j]:
            control = rule.across
        elif rule.central:
            control = _CENTRAL
        else:
            control = _FORWARD
        two_sided = rule.central or rule.discontinuous[j]
        slopes = np.empty(terms.size)
        step = control.first
        growing = False
        for _ in range(MAX_ATTEMPTS):
            moved = move(theta, j, step, rule, False)
            first = (moved, evaluate(context, moved))
            second = first
            if two_sided or not math.isfinite(first[1].sum()):
                moved = move(theta, j, step, rule, True)
                second = (moved, evaluate(context, moved))
            change = _slopes(theta, j, terms, first, second, slopes)
            # From too little change to too much: the terms are flat here, and the step has
            # reached something distant. The shorter step's slopes stand.
            if growing and not change <= control.most:
                break
            _set_column(result, j, slopes)
            if control.least <= change <= control.most:
                break
            step = rescale(step, change, control.ideal)
            growing = change < control.least and not rule.discontinuous[j]
    return result


def differentiate(
    evaluate: Callable[[Floats], Floats], theta: Floats, terms: Floats, rule: DifferenceRule
) -> Floats:
    """Return ``finite_differences`` for a function written in Python."""
    with np.errstate(all="ignore"):
        result: Floats = finite_differences.py_func(
            lambda _, x: evaluate(x), None, theta, terms, rule
        )
    return result
