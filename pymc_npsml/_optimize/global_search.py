"""Look beyond the nearest maximum. The searches run the coarse function on the unit cube."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._arrays import Floats
from .._numerics.sobol import unit_sobol
from .curvature import Curvature
from .local_search import quasi_newton
from .maximise import (
    ROUGH_TOLERANCE,
    find_maxima,
    maximise_without_gradients,
    with_others,
)
from .problem import Problem

LOCAL_SEARCHES = ("local", "nelder-mead")
SEARCHES = (*LOCAL_SEARCHES, "multistart", "annealing", "evolution")

# The box that is searched, around the first maximum.
_BOUND_FACTOR = 30.0  # by which a parameter moves toward and away from a lone bound
_REACH = 3.0  # of a parameter without bounds, times the largest scale known for it
_STANDARD_ERRORS = 3.0  # one of those scales

_CANDIDATES_PER_START = 4  # since the function may be finite on only part of the box
# The budgets are about equal: scipy's evolution makes 15 evaluations a parameter in a generation.
_ANNEALING_EVALUATIONS = 500  # for each parameter
_GENERATIONS = 40
_TEMPERATURE = 50.0  # for a loss of a few units, where scipy's default suits thousands
_POPULATION_SPREAD = 0.1  # of the loss, at which evolution stops
_WORST = 1e300  # in place of an infinite loss

_FOLLOWED_UP = 4  # of the best points that a search visited
_APART = 0.15  # on the cube, between those


def find_optima(
    problem: Problem, given: Floats, method: str, n_starts: int, seed: list[int]
) -> list[Curvature]:
    """Return the distinct maxima that one of the ``SEARCHES`` finds, the highest first."""
    if method == "nelder-mead":
        return [maximise_without_gradients(problem, given)]
    optima = find_maxima(problem, given)
    if method == "local":
        return optima

    first = optima[0]
    coarse = problem.coarse()
    from_cube = _cube_around(problem, first)
    rng = np.random.default_rng(seed)
    if method == "multistart":
        points = map(from_cube, unit_sobol(given.size, _CANDIDATES_PER_START * n_starts, rng))
        starts = list(itertools.islice(filter(coarse.is_finite, points), n_starts))
    else:
        visits = _stochastic_search(coarse, from_cube, first, method, rng)
        starts = [from_cube(point) for point in _best_apart(visits)]

    ends = [
        quasi_newton(coarse, theta, ROUGH_TOLERANCE, far=True) if coarse.is_finite(theta) else theta
        for theta in starts
    ]
    return with_others(problem, optima, ends)


def _stochastic_search(
    problem: Problem,
    from_cube: Callable[[Floats], Floats],
    first: Curvature,
    method: str,
    rng: np.random.Generator,
) -> list[Floats]:
    """Run annealing or evolution, and return all the points that it visited, the best first."""
    visits: list[tuple[float, Floats]] = []

    def loss(point: Floats) -> float:
        fall = first.value - problem.value(from_cube(point))
        compressed = float(np.arcsinh(min(fall, _WORST)))  # the worst places must not set the scale
        visits.append((compressed, point.copy()))
        return compressed

    cube = [(0, 1)] * first.theta.size
    if method == "annealing":
        budget = _ANNEALING_EVALUATIONS * len(cube)
        optimize.dual_annealing(
            loss, cube, maxfun=budget, no_local_search=True, initial_temp=_TEMPERATURE, seed=rng
        )
    else:
        optimize.differential_evolution(
            loss, cube, maxiter=_GENERATIONS, atol=_POPULATION_SPREAD, polish=False, seed=rng
        )
    return [point for _, point in sorted(visits, key=lambda visit: visit[0])]


def _best_apart(points: list[Floats]) -> list[Floats]:
    """Return the first few points that lie apart: a search may pass one peak for another."""
    chosen: list[Floats] = []
    for point in points:
        if all(np.abs(point - other).max() > _APART for other in chosen):
            chosen.append(point)
        if len(chosen) == _FOLLOWED_UP:
            break
    return chosen


def _cube_around(problem: Problem, first: Curvature) -> Callable[[Floats], Floats]:
    """Return a map from the unit cube onto the bounds, or else onto a wide box around a maximum."""
    has_lower = np.isfinite(problem.lower)
    has_upper = np.isfinite(problem.upper)
    has_both = has_lower & has_upper
    bound = np.select([has_lower, has_upper], [problem.lower, problem.upper], 0.0)
    span = np.where(has_both, problem.upper - bound, 0.0)
    if has_both.all():
        return lambda point: bound + point * span

    spread = problem.typical_values().spread or 1.0
    distance = np.where(first.at_bound, spread, np.abs(first.theta - bound))
    offset = np.where(has_lower, distance, -distance)
    size = np.maximum(np.abs(first.theta), _STANDARD_ERRORS * first.scales)
    reach = _REACH * np.maximum(size, spread)

    def from_cube(point: Floats) -> Floats:
        between_bounds = bound + point * span
        beside_bound = bound + offset * _BOUND_FACTOR ** (2 * point - 1)
        unbounded = first.theta + reach * (2 * point - 1)
        return np.asarray(
            np.select([has_both, has_lower | has_upper], [between_bounds, beside_bound], unbounded)
        )

    return from_cube
