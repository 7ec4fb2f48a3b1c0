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

from .jit import Bools, Floats, entry

# The first relative step, then the least, ideal and largest mean change of the terms.
_CENTRAL = (6e-6, 1e-8, 1e-5, 1e-3)
_FORWARD = (1e-7, 1e-10, 3e-8, 1e-6)
ACROSS_STAIRS = (5e-2, 1e-2, 4e-2, 1.5e-1)
ATTEMPTS = 8


class Rule(NamedTuple):
    """How to difference: the parameters' bounds, those to move, and those that are staircases."""

    lower: Floats
    upper: Floats
    wanted: Bools
    stairs: Bools
    central: bool


@entry
def within(theta: Floats, lower: Floats, upper: Floats) -> bool:
    """Return whether every value is finite and within its bounds."""
    for r in range(len(theta)):
        for j in range(theta.shape[1]):
            if not (lower[j] <= theta[r, j] <= upper[j] and math.isfinite(theta[r, j])):
                return False
    return True


@entry
def rescale(step: float, change: float, ideal: float) -> float:
    """Return the next step to try, after one that changed the terms by this much."""
    return step * (max(ideal / max(change, ideal / 1e3), 1e-4) if change < math.inf else 1e-3)


@entry
def move(theta: Floats, j: int, step: float, rule: Rule, second: bool) -> Floats:
    """Return ``theta`` with column j a step up, or down if ``second``, within the bounds."""
    lower, upper, typical = rule.lower[j], rule.upper[j], 0.0
    for r in range(len(theta)):
        typical += abs(theta[r, j]) / len(theta)
    moved = theta.copy()
    for r in range(len(theta)):
        value = theta[r, j]
        size = max(abs(value), typical) if typical > 0.0 else 1.0
        size = min(size, max(min(value - lower, upper - value), 1e-3 * size))
        h = min(max(step * size, 1e-15 * abs(value)), (upper - lower) / 4)
        if value + h > upper:
            h = -2 * h if second else -h
        elif second:
            h = 2 * h if value - h < lower else -h
        moved[r, j] = value + h
    return moved


@entry
def _slopes(
    theta: Floats,
    j: int,
    terms: Floats,
    first: tuple[Floats, Floats],
    second: tuple[Floats, Floats],
    out: Floats,
) -> float:
    """Write the slopes in j from two (parameters, terms) probes; return the terms' mean change."""
    change, count = 0.0, 0
    for t in range(terms.size):
        r = t if len(theta) > 1 else 0
        a, rise_a = first[0][r, j] - theta[r, j], first[1][t] - terms[t]
        b, rise_b = second[0][r, j] - theta[r, j], second[1][t] - terms[t]
        if not math.isfinite(rise_a):
            a, rise_a = b, rise_b
        if not math.isfinite(rise_b):
            b, rise_b = a, rise_a
        # The slope of the parabola through the three points, or of the line through two.
        slope = rise_a / a if a == b else (b * (rise_a / a) - a * (rise_b / b)) / (b - a)
        out[t] = slope if math.isfinite(slope) else 0.0
        if math.isfinite(terms[t]) and (terms[t] != 0.0 or rise_a != 0.0):  # unused rows hold 0
            change += (abs(rise_a) + abs(rise_b)) / (2.0 + abs(terms[t]) / 50)
            count += 1
    return change / count if count else 0.0


@entry
def _set_column(matrix: Floats, j: int, values: Floats) -> None:
    for t in range(values.size):
        matrix[t, j] = values[t]


@numba.njit(inline="always")
def jacobian(evaluate: Any, context: Any, theta: Floats, terms: Floats, rule: Rule) -> Floats:
    """Differentiate ``terms = evaluate(context, theta)``; a term that is not finite gets zeros."""
    result = np.zeros((terms.size, theta.shape[1]))
    for j in range(theta.shape[1]):
        if not rule.wanted[j]:
            continue
        two_sided = rule.central or rule.stairs[j]
        step, least, ideal, most = _CENTRAL if rule.central else _FORWARD
        if rule.stairs[j]:
            step, least, ideal, most = ACROSS_STAIRS
        slopes, too_small = np.empty(terms.size), False
        for _ in range(ATTEMPTS):
            moved = move(theta, j, step, rule, False)
            first = second = (moved, evaluate(context, moved))
            if two_sided or not math.isfinite(first[1].sum()):
                moved = move(theta, j, step, rule, True)
                second = (moved, evaluate(context, moved))
            change = _slopes(theta, j, terms, first, second, slopes)
            if (
                too_small and not change <= most
            ):  # flat here: the step has reached something distant
                break
            _set_column(result, j, slopes)
            if least <= change <= most:
                break
            step, too_small = rescale(step, change, ideal), change < least and not rule.stairs[j]
    return result


def differentiate(
    evaluate: Callable[[Floats], Floats], theta: Floats, terms: Floats, rule: Rule
) -> Floats:
    """Return ``jacobian`` for a function written in Python."""
    with np.errstate(all="ignore"):
        result: Floats = jacobian.py_func(lambda _, x: evaluate(x), None, theta, terms, rule)
    return result
