"""Tell whether a criterion jumps as a parameter moves.

A draw that depends on ``shock < parameter`` makes the criterion discontinuous. Small differences
fall between the jumps, and give a gradient that is zero or, worse, plausible and wrong. The test is
the fundamental theorem of calculus: over a moderate span, the slopes must add up to the change. If
they do not, bisection tells a true jump from a sharp bend.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import simpson

from .._arrays import Bools, Floats
from .._numerics.differences import (
    ACROSS_JUMPS,
    LARGE_TERM,
    MAX_ATTEMPTS,
    DifferenceRule,
    StepControl,
    move,
    rescale,
)

_Evaluate = Callable[[Floats], Floats]
_Section = Callable[[float], Floats]  # the terms at a fraction of the span, from 0 to 1

_SIMPSON_NODES = 5  # few, because each costs two evaluations and the span is short
_LAST_NODE = 0.999  # leaves room for a forward difference, as the span may end at a bound
_SLOPE_STEP = 1e-6  # of the span: so short that it seldom holds a jump
# The share of the change that the slopes may miss. A false alarm costs only a bisection.
_UNEXPLAINED = 0.01
_SMALLEST_JUMP = 1e-7  # far above the terms' rounding
_BISECTIONS = 24  # a kink's bend halves each time, and 2**-24 is below the smallest jump
_RIPPLE_SPAN = 0.06  # about so many standard errors, over four steps
_ROUGH = 0.15  # a fourth difference, over a true second one
_NOISY = 0.05  # the share of the scores' variance that may come from the draws


def find_discontinuities(evaluate: _Evaluate, theta: Floats, rule: DifferenceRule) -> Bools:
    """Return, for each wanted parameter, whether the terms jump in it near ``theta``."""
    found = np.zeros(theta.shape[1], bool)
    terms = evaluate(theta)
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(rule.wanted).tolist():
            section, step = _section(evaluate, theta, j, terms, rule, ACROSS_JUMPS)
            # A parameter with almost no effect gets a vast span, in which any bend looks sharp.
            excess = math.ceil(math.log2(max(step / ACROSS_JUMPS.first, 1)))
            found[j] = _slopes_fall_short(section) and _has_jump(section, _BISECTIONS + excess)
    return found


def has_ripples(evaluate: _Evaluate, theta: Floats, rule: DifferenceRule) -> bool:
    """Return whether a log-likelihood is too rough near ``theta`` for short second differences.

    Over such steps a smooth one's fourth differences are far smaller than its second.
    """
    terms = evaluate(theta)
    change = _RIPPLE_SPAN / math.sqrt(terms.size)
    control = StepControl(first=change, least=change / 2, ideal=change, most=2 * change)
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(rule.wanted).tolist():
            section, _ = _section(evaluate, theta, j, terms, rule, control)
            values = np.array([section(node) for node in np.linspace(0, 1, 5)])
            first, fourth = (_sizes(np.diff(values, k, axis=0)[0]) for k in (1, 4))
            if np.linalg.norm(fourth) > _ROUGH * (first @ first) + _SMALLEST_JUMP:
                return True
    return False


def are_noisy(scores: Floats, others: Floats) -> bool:
    """Return whether the scores from two sets of draws differ, as those of short waves do."""
    noise = ((scores - others) ** 2).sum(axis=0)
    return bool((noise > _NOISY * (scores**2 + others**2).sum(axis=0)).any())


def _sizes(changes: Floats) -> Floats:
    """Return the absolute changes, with 0 for those that are not finite."""
    return np.abs(np.nan_to_num(changes, posinf=0.0, neginf=0.0))


def _section(
    evaluate: _Evaluate,
    theta: Floats,
    j: int,
    terms: Floats,
    rule: DifferenceRule,
    control: StepControl,
) -> tuple[_Section, float]:
    """Return the scaled terms along a step in parameter j that changes them as asked.

    The step's length comes second.
    """
    scale = 1 + np.abs(terms) / LARGE_TERM
    step = control.first
    for _ in range(MAX_ATTEMPTS):
        moved = move(theta, j, step, rule, False)
        change = _sizes((evaluate(moved) - terms) / scale).mean()
        if control.least <= change <= control.most:
            break
        step = rescale(step, change, control.ideal)
    span = moved - theta
    return lambda fraction: evaluate(theta + fraction * span) / scale, step


def _slopes_fall_short(section: _Section) -> bool:
    """Return whether the integral of the slopes misses some of the terms' change."""
    nodes = np.linspace(0, _LAST_NODE, _SIMPSON_NODES)
    values = np.array([section(node) for node in nodes])
    ahead = np.array([section(node + _SLOPE_STEP) for node in nodes])
    slopes = (ahead - values) / _SLOPE_STEP
    change = values[-1] - values[0]
    missed = change - simpson(slopes, x=nodes, axis=0)
    return bool(_sizes(missed).sum() > _UNEXPLAINED * _sizes(change).sum())


def _bend(left: Floats, middle: Floats, right: Floats) -> float:
    """Return the largest second difference of any term."""
    return float(_sizes(left - 2 * middle + right).max())


def _has_jump(section: _Section, bisections: int) -> bool:
    """Close in on the sharpest bend. A continuous one fades on the way; a jump does not."""
    start = 0.0
    width = 1.0
    left = section(0.0)
    middle = section(0.5)
    right = section(1.0)
    for _ in range(bisections):
        width /= 2
        lower_half = (left, section(start + 0.5 * width), middle)
        upper_half = (middle, section(start + 1.5 * width), right)
        lower_bend = _bend(*lower_half)
        upper_bend = _bend(*upper_half)
        if max(lower_bend, upper_bend) < _SMALLEST_JUMP:
            return False
        if upper_bend > lower_bend:
            start += width
            left, middle, right = upper_half
        else:
            left, middle, right = lower_half
    return True
