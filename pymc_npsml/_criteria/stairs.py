"""Tell whether a criterion jumps as a parameter moves.

A draw that depends on ``shock < parameter`` makes a staircase. Small differences see only the flat
treads, and give a gradient that is zero or, worse, plausible and wrong. The test is the fundamental
theorem of calculus: over a moderate span, the slopes must add up to the change. If they do not,
bisection tells a true jump from a sharp bend.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import simpson

from .._numerics.differences import ACROSS_STAIRS, ATTEMPTS, Rule, move, rescale
from .._numerics.jit import Bools, Floats

_Path = Callable[[float], Floats]
_UNEXPLAINED = 0.01  # the share of the change that slopes may miss
_SMALLEST_JUMP = 1e-7


def find_stairs(evaluate: Callable[[Floats], Floats], theta: Floats, rule: Rule) -> Bools:
    """Return, for each wanted parameter, whether the terms jump in it near ``theta``."""
    found, base = np.zeros(theta.shape[1], bool), evaluate(theta)
    for j in np.flatnonzero(rule.wanted).tolist():
        with np.errstate(all="ignore"):
            span = _span(evaluate, theta, j, base, rule)

            def path(s: float, span: Floats = span) -> Floats:
                return evaluate(theta + s * span) / (1 + np.abs(base) / 100)

            found[j] = _slopes_fall_short(path) and _jumps(path)
    return found


def _sizes(changes: Floats) -> Floats:
    return np.abs(np.nan_to_num(changes, posinf=0.0, neginf=0.0))


def _span(
    evaluate: Callable[[Floats], Floats], theta: Floats, j: int, base: Floats, rule: Rule
) -> Floats:
    """Return a move of parameter j that changes the terms by a few percent."""
    step, least, ideal, most = ACROSS_STAIRS
    for _ in range(ATTEMPTS):
        moved = move(theta, j, step, rule, False)
        change = _sizes((evaluate(moved) - base) / (1 + np.abs(base) / 100)).mean()
        if least <= change <= most:
            break
        step = rescale(step, change, ideal)
    return moved - theta


def _slopes_fall_short(path: _Path) -> bool:
    nodes, tiny = np.linspace(0, 0.999, 5), 1e-6
    values = np.array([path(s) for s in nodes])
    slopes = (np.array([path(s + tiny) for s in nodes]) - values) / tiny
    change = values[-1] - values[0]
    missed = _sizes(change - simpson(slopes, x=nodes, axis=0)).sum()
    return bool(missed > _UNEXPLAINED * _sizes(change).sum())


def _jumps(path: _Path) -> bool:
    """Close in on the sharpest bend. A smooth one fades on the way; a jump does not."""
    start, width = 0.0, 1.0
    left, middle, right = path(0.0), path(0.5), path(1.0)
    for _ in range(24):
        width /= 2
        halves = [
            (left, path(start + width / 2), middle),
            (middle, path(start + 1.5 * width), right),
        ]
        bends = [_sizes(a - 2 * b + c).max() for a, b, c in halves]
        if max(bends) < _SMALLEST_JUMP:
            return False
        side = int(bends[1] > bends[0])
        start += side * width
        left, middle, right = halves[side]
    return True
