"""Find a local maximum, and check that it is one.

The way there is: a start; a search by scoring or by L-BFGS-B; then Newton's steps, which end with
the curvature that the check and the standard errors need.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from .._arrays import Floats
from .._progress import shows_progress
from .curvature import Curvature, measure_curvature, spanning_ripples
from .edges import bounded_by_edges
from .jump_rates import has_vague_jump_rate, starts_by_jump_rate
from .local_search import nelder_mead, quasi_newton
from .problem import Problem
from .restarts import other_starts
from .scoring import fisher_scoring, scoring_with_restarts
from .start import search_for_start

RIVAL = 5.0  # how far below the best a maximum still matters, as a log-likelihood

# How near the maximum counts as converged, in standard errors. Jumps blur it by far more.
_NEAR = 0.01
_NEAR_AMONG_JUMPS = 0.5

# A search hands over to Newton's steps at about this distance. Scoring stops early since it ends
# slowly, and L-BFGS-B late since its tolerance is on the gradient.
ROUGH_TOLERANCE = 0.05
_SCORING_SLACK = 5.0  # times the distance that counts as converged
_QUASI_NEWTON_MARGIN = 10.0  # that distance over this
_FIRST_TRY_TOLERANCE = 0.02
_FIRST_TRY_STEPS = 25  # where scoring works at all, it needs fewer
_RESTRICTED_STEPS = 8  # from a neighbouring maximum

_NEWTON_STEPS = 12
_HALVINGS = 25  # of a Newton step that loses
_LEAST_GAIN = 1e-9  # more than rounding
_ROUNDING = 1e-12

_STEPS_THROUGH_RIPPLES = 5
_NEAR_AMONG_RIPPLES = 0.12  # standard errors
_RIPPLE_HEIGHT = 0.3  # that a step may lose

_SIMPLEX_RESTARTS = 6
_SIMPLEX_SIZE = 0.2  # of each parameter's size
_SIMPLEX_TOLERANCE = 1e-3  # of the first simplex
_RESTART_GAIN = 0.01  # under which another restart is not worth it


def maximise(problem: Problem, given: Floats) -> Curvature:
    """Search from start values, of which those that are NaN are found first."""
    return find_maxima(problem, given)[0]


def find_maxima(problem: Problem, given: Floats) -> list[Curvature]:
    """Return what ``maximise`` does, and then any lower maximum that it met on the way."""
    if starts := problem.starts(given):
        return [maximise_from(problem, _best_of(problem, starts))]
    maxima = [_maximise_from_found_start(problem, given)]
    is_staircase = problem.is_discontinuous and not problem.only_ripples
    if is_staircase or not np.isnan(given).any():
        return maxima
    coarse = problem.coarse()
    starts = list(other_starts(coarse, maxima[0], given, _is_regular(problem, maxima[0])))
    maxima = with_others(problem, maxima, _scored(coarse, starts), within=-_RIPPLE_HEIGHT)
    if not problem.has_jumps:
        return maxima
    if _is_regular(problem, maxima[0]) and not has_vague_jump_rate(problem, maxima[0]):
        return maxima
    # Few draws cannot resolve frequent jumps, so the coarse function lacks those peaks.
    starts = list(starts_by_jump_rate(problem, maxima[0].theta, given))
    return with_others(problem, maxima, _scored(problem, starts), within=RIVAL)


def with_others(
    problem: Problem, maxima: list[Curvature], points: Iterable[Floats], within: float = math.inf
) -> list[Curvature]:
    """Climb from each new point that is ``within`` so much of the best, and rank all maxima."""
    for value, theta in sorted(((problem.value(p), p) for p in points), key=lambda each: -each[0]):
        is_higher = value > maxima[0].value + _RIPPLE_HEIGHT
        if is_higher or (value > maxima[0].value - within and is_new(theta, maxima)):
            maxima = ranked(problem, [*maxima, maximise_from(problem, theta, scoring=False)])
    return maxima


def ranked(problem: Problem, found: list[Curvature]) -> list[Curvature]:
    """Return the best of some points, and then each other that is a distinct, regular maximum.

    A mixture's likelihood has no limit where a scale vanishes. So a point that is no maximum gives
    way to a regular one, however high it is, unless only a filter's noise may have hidden that.
    """
    is_strict = not problem.only_ripples and any(_is_regular(problem, each) for each in found)
    best = max(found, key=lambda each: (is_strict and is_maximum(problem, each), each.value))
    kept = [best]
    for each in sorted(found, key=lambda each: -each.value):
        if _is_regular(problem, each) and is_new(each.theta, kept):
            kept.append(each)
    return kept


def _scored(problem: Problem, starts: list[Floats]) -> list[Floats]:
    """Return where a few steps of scoring lead from each start that has a value."""
    finite = filter(problem.is_finite, starts)
    return [fisher_scoring(problem, each, _NEAR_AMONG_JUMPS, _FIRST_TRY_STEPS) for each in finite]


def is_new(theta: Floats, optima: list[Curvature]) -> bool:
    """Return whether a point is over a standard error from each maximum, flat directions aside."""
    return all(
        np.any((np.abs(theta - optimum.theta) > optimum.scales + _ROUNDING) & ~optimum.flat)
        for optimum in optima
    )


def _maximise_from_found_start(problem: Problem, given: Floats) -> Curvature:
    if (optimum := _by_way_of_a_sketch(problem, given)) is not None:
        return optimum
    coarse = problem.coarse()
    start = search_for_start(coarse, given)
    theta = start
    if problem.only_ripples:
        theta = _approach_through_ripples(problem, coarse, start)
        if problem.is_discontinuous:
            return maximise_from(problem, theta)
    if problem.ripple_free and problem.is_finite(theta):
        optimum = _try_scoring(problem, theta)
        if optimum is not None:
            return optimum
    # Scoring's long first steps may have ended on a plateau, so this search begins afresh.
    afresh = _approach(problem, coarse, given, start)
    theta = afresh if theta is start else _best_of(problem, [afresh, theta])
    optimum = maximise_from(problem, theta, scoring=False)
    # The coarse function may lack the peak that the start was on.
    if problem.value(start) > optimum.value + _RIPPLE_HEIGHT:
        return maximise_from(problem, start, scoring=False)
    return optimum


@shows_progress("searching")
def maximise_from(problem: Problem, theta: Floats, scoring: bool = True) -> Curvature:
    """Search from a point where the function is finite, and measure the top."""
    optimum = _climb(problem, theta, scoring)
    for _ in range(theta.size):  # each round may meet another edge
        bounded = None if is_maximum(problem, optimum) else bounded_by_edges(problem, optimum)
        if bounded is None:
            break
        theta = np.clip(optimum.theta, bounded.lower, bounded.upper)
        if not bounded.is_finite(theta):
            break
        problem = bounded
        optimum = replace(_climb(problem, theta, scoring=False), meets_edge=True)
    return optimum


def _climb(problem: Problem, theta: Floats, scoring: bool) -> Curvature:
    jumps = problem.look_for_discontinuities(theta)
    if jumps and problem.only_ripples:
        optimum = _newton(problem, fisher_scoring(problem, theta, _NEAR_AMONG_RIPPLES))
        theta = optimum.theta
        if jumps := problem.look_afresh(theta):
            return optimum
    near = _near(problem)
    if scoring:
        theta = scoring_with_restarts(problem, theta, _SCORING_SLACK * near)
    else:
        theta = quasi_newton(problem, theta, near / _QUASI_NEWTON_MARGIN)
    if jumps:
        theta = nelder_mead(problem, theta, measure_curvature(problem, theta).axes, ROUGH_TOLERANCE)
    optimum = _newton(problem, theta)
    may_be_ripple = problem.may_ripple and not jumps and _is_inside(problem, optimum)
    if not may_be_ripple or is_maximum(problem, optimum):
        return optimum

    def measure(point: Floats) -> Curvature:
        return spanning_ripples(problem, measure_curvature(problem, point))

    with np.errstate(invalid="ignore"):
        wide = _newton_through_ripples(problem, optimum.theta, measure)
        return wide if _is_regular(problem, wide) else optimum


def maximise_nearby(problem: Problem, theta: Floats) -> Floats:
    """Return the maximum next to a point, such as a neighbour's on a profile."""
    if problem.held.all() or not problem.is_finite(theta):
        return theta
    return _newton(
        problem, fisher_scoring(problem, theta, ROUGH_TOLERANCE, _RESTRICTED_STEPS)
    ).theta


def maximise_without_gradients(problem: Problem, given: Floats) -> Curvature:
    """Restart Nelder and Mead's search until it gains nothing. Gradients only judge the result."""
    coarse = problem.coarse()
    theta = _best_of(problem, problem.starts(given) or [search_for_start(coarse, given)])
    for stage in [coarse, *[problem] * _SIMPLEX_RESTARTS]:
        before = problem.value(theta)
        found = nelder_mead(stage, theta, _first_simplex(problem, theta), _SIMPLEX_TOLERANCE)
        if problem.is_finite(found):
            theta = found
        if stage is problem and problem.value(theta) < before + _RESTART_GAIN:
            break
    problem.look_for_discontinuities(theta)
    axes = measure_curvature(problem, theta).axes
    theta = nelder_mead(problem, theta, axes, _near(problem) / _QUASI_NEWTON_MARGIN)
    return measure_curvature(problem, theta)


def is_maximum(problem: Problem, optimum: Curvature) -> bool:
    """Return whether a point has been checked to be a local maximum."""
    all_flat = optimum.flat[~problem.held].all()
    near = _NEAR_AMONG_JUMPS if optimum.span_ripples else _near(problem)
    return optimum.concave and optimum.distance < near and not all_flat


def _is_regular(problem: Problem, optimum: Curvature) -> bool:
    return _is_inside(problem, optimum) and is_maximum(problem, optimum)


def _is_inside(problem: Problem, optimum: Curvature) -> bool:
    return not ((optimum.at_bound & ~problem.held) | optimum.flat).any()


def _near(problem: Problem) -> float:
    return _NEAR_AMONG_JUMPS if problem.is_discontinuous else _NEAR


def _try_scoring(problem: Problem, theta: Floats) -> Curvature | None:
    """Return a smooth, interior maximum if scoring reaches one, which is the cheapest way."""
    theta = fisher_scoring(problem, theta, _FIRST_TRY_TOLERANCE, _FIRST_TRY_STEPS)
    if problem.look_for_discontinuities(theta):
        return None
    optimum = _newton(problem, theta)
    return optimum if _is_regular(problem, optimum) and not problem.held.any() else None


def _by_way_of_a_sketch(problem: Problem, given: Floats) -> Curvature | None:
    """Return what ``_try_scoring`` does, from the maximum of a far cheaper function."""
    sketch = problem.sketch() if np.isnan(given).any() and not problem.held.any() else None
    if sketch is None:
        return None
    theta = search_for_start(sketch, given)
    if not sketch.is_finite(theta):
        return None
    theta = fisher_scoring(sketch, theta, _NEAR_AMONG_JUMPS, _FIRST_TRY_STEPS)
    return _try_scoring(problem, theta) if problem.is_finite(theta) else None


def _approach_through_ripples(problem: Problem, coarse: Problem, theta: Floats) -> Floats:
    """Score on the coarse function, and look for ripples in the other where that ends."""
    nearer = theta
    if coarse.is_finite(theta):
        was_rippled = coarse.look_for_discontinuities(theta)
        nearer = fisher_scoring(coarse, theta, _NEAR_AMONG_JUMPS, _FIRST_TRY_STEPS)
        if not was_rippled and coarse.look_for_discontinuities(nearer):
            nearer = fisher_scoring(coarse, nearer, _NEAR_AMONG_JUMPS, _FIRST_TRY_STEPS)
    if not problem.is_finite(nearer):
        return theta
    problem.look_for_discontinuities(nearer)
    return nearer


def _approach(problem: Problem, coarse: Problem, given: Floats, theta: Floats) -> Floats:
    """Return a finite point near the maximum, found on the coarse function if there is one."""
    if coarse is problem:
        return quasi_newton(problem, _best_of(problem, [theta]), ROUGH_TOLERANCE, far=True)
    if coarse.is_finite(theta):
        coarse.look_for_discontinuities(theta, quiet=True)
        nearer = quasi_newton(coarse, theta, ROUGH_TOLERANCE, far=True)
        if problem.is_finite(nearer):
            return nearer
    if not problem.is_finite(theta):
        theta = search_for_start(problem, given)
    return _best_of(problem, [theta])


def _best_of(problem: Problem, starts: list[Floats]) -> Floats:
    """Return the highest start. Raise an error if the function is finite at none."""
    values = [problem.value(theta) for theta in starts]
    if not max(values) > -np.inf:
        cause = problem.explain_failure(starts[0])
        raise ValueError(f"{cause} Give a start at which the model can produce the data.")
    return starts[int(np.argmax(values))]


def _first_simplex(problem: Problem, theta: Floats) -> Floats:
    """Return a step in each free parameter, as columns: downward if up would pass its bound."""
    sizes = np.minimum(np.where(theta == 0, 1.0, np.abs(theta)), problem.upper - problem.lower)
    steps = _SIMPLEX_SIZE * sizes
    steps = np.where(theta + steps > problem.upper, -steps, steps)
    return np.diag(steps)[:, sizes > 0]


def _newton(problem: Problem, theta: Floats) -> Curvature:
    """Take Newton steps, halved until they gain, while the point is not a checked maximum."""
    if problem.only_ripples and problem.is_discontinuous:
        return _newton_through_ripples(
            problem, theta, functools.partial(measure_curvature, problem)
        )
    near = _near(problem)
    here = measure_curvature(problem, theta)
    for _ in range(_NEWTON_STEPS):
        if here.concave and here.distance < near:
            break
        better = _line_search(problem, here)
        if better is None:
            break
        if not here.concave:
            better = quasi_newton(problem, better, near / _QUASI_NEWTON_MARGIN, rounds=1)
        before = here.value
        here = measure_curvature(problem, better)
        if not here.concave and here.value - before < near**2 / 10:  # creeping along a ridge
            break
    return here


def _newton_through_ripples(
    problem: Problem, theta: Floats, measure: Callable[[Floats], Curvature]
) -> Curvature:
    """Go where wide differences are level. The highest point is only the top of some ripple."""
    here = measure(theta)
    for _ in range(_STEPS_THROUGH_RIPPLES):
        if here.concave and here.distance < _NEAR_AMONG_RIPPLES:
            break
        better = _line_search(problem, here, -_RIPPLE_HEIGHT)
        if better is None:
            break
        here = measure(better)
    return here


def _line_search(
    problem: Problem, here: Curvature, least_gain: float = _LEAST_GAIN
) -> Floats | None:
    step = here.axes @ here.newton_step()
    for k in range(_HALVINGS):
        trial: Floats = np.clip(here.theta + step / 2**k, problem.lower, problem.upper)
        if problem.value(trial) > here.value + least_gain:
            return trial
    return None
