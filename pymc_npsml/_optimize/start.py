"""Find a start for the optimiser, in units that nobody has told us.

Each parameter has a grid of values across many orders of magnitude. From the best of some plain
points, a coordinate search keeps making the one change that raises the function most. Small gains
are left to the optimiser: they would lead onto plateaus, such as a rate of zero, that it cannot
leave.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._models.parameters import inside
from .._numerics.sobol import unit_sobol
from .._progress import shows_progress
from .problem import Problem

_MAGNITUDES = 10.0 ** np.arange(-9, 10)  # distances from a lone bound
# Between two bounds, with values near the ends for a persistence or a small share.
_FRACTIONS = np.array([0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999])
# Without bounds, on both sides of zero. The last five are for the logarithm of a scale.
_UNBOUNDED = np.append(10.0 ** np.arange(-6, 7), [3, 6, 15, 20, 30])

# A move must gain this much, and this much more for each term, to be clearly more than noise.
_WORTHWHILE = 5.0
_WORTHWHILE_PER_TERM = 0.02
_SLACK = 0.1  # the share of a gain to give up for a shorter move
_MOVES_PER_PARAMETER = 3
_MOST_FIRST_POINTS = 150  # about the cost of two sweeps over three parameters' grids
_PLAIN_STARTS = 4

# Where the plain points lie in a parameter's range (see ``inside``).
_MIDDLE = 0.5
_NEAR_LONE_BOUND = 0.05
_OFF_CENTRE = 0.75
_SPREAD = np.array([0.05, 0.25, 0.65, 0.96])  # of which some two add to under 1 in any pairing


class _Rank(NamedTuple):
    """Orders points by how many terms are possible, and then by their sum."""

    n_finite: int
    total: float


@shows_progress("finding a start")
def search_for_start(problem: Problem, given: Floats) -> Floats:
    """Fill in the NaN entries of ``given``. The function may still have no value there."""
    free = np.flatnonzero(np.isnan(given)).tolist()
    if not free:
        return given
    typical = problem.likely_sizes()
    grids = {j: start_grid(problem.lower[j], problem.upper[j], typical) for j in free}
    best, theta = _best_point(problem, _first_points(problem, given, typical))
    for _ in range(_MOVES_PER_PARAMETER * len(free)):
        moves = [_best_move(problem, theta, best, j, grid) for j, grid in grids.items()]
        rank, point = max(moves, key=lambda move: move[0])
        needed = best.total + _WORTHWHILE + _WORTHWHILE_PER_TERM * best.n_finite
        if rank <= _Rank(best.n_finite, needed):
            break
        best = rank
        theta = point
    return theta


def spread_starts(problem: Problem, given: Floats) -> list[Floats]:
    """Return finite starts that are spread over the parameters with two bounds, if any has."""
    is_spread = np.isnan(given) & np.isfinite(problem.upper - problem.lower)
    if not is_spread.any():
        return []
    ranks = unit_sobol(given.size, _SPREAD.size, 0).argsort(axis=0).argsort(axis=0)
    points = inside(problem.lower, problem.upper, _SPREAD[ranks])
    starts = [search_for_start(problem, np.where(is_spread, point, given)) for point in points]
    return [start for start in starts if problem.is_finite(start)]


def plain_starts(problem: Problem, given: Floats) -> list[Floats]:
    """Return the best of each of a few shares of the plain points, with no search from there."""
    points = _first_points(problem, given, problem.likely_sizes())
    shares = np.array_split(points, min(_PLAIN_STARTS, len(points)))
    return [_best_point(problem, share)[1] for share in shares]


def _ranks(problem: Problem, points: Floats) -> list[_Rank]:
    together = problem.criterion.terms_to_rank(points)
    rows = map(problem.terms, points) if together is None else together
    finite = (terms[np.isfinite(terms)] for terms in rows)
    return [_Rank(terms.size, float(terms.sum())) for terms in finite]


def _best_point(problem: Problem, points: Floats) -> tuple[_Rank, Floats]:
    return max(zip(_ranks(problem, points), points, strict=True), key=lambda pair: pair[0])


def _best_move(
    problem: Problem, theta: Floats, present: _Rank, j: int, grid: Floats
) -> tuple[_Rank, Floats]:
    """Return the nearest value of parameter j that is about as good as its best one."""
    trials = np.tile(theta, (grid.size, 1))
    trials[:, j] = grid
    ranks = _ranks(problem, trials)
    top = max(ranks)
    slack = min(_WORTHWHILE, _SLACK * abs(top.total - present.total))
    good = [k for k, rank in enumerate(ranks) if rank >= _Rank(top.n_finite, top.total - slack)]
    here = np.searchsorted(grid, theta[j])
    nearest = min(good, key=lambda k: abs(k - here))
    return ranks[nearest], trials[nearest]


def start_grid(lower: float, upper: float, typical: Floats) -> Floats:
    """Return the values to try for one parameter, in rising order."""
    if np.isfinite(lower) and np.isfinite(upper):
        values = lower + _FRACTIONS * (upper - lower)
    elif np.isfinite(lower):
        values = lower + _MAGNITUDES
    elif np.isfinite(upper):
        values = upper - _MAGNITUDES
    else:
        values = np.concatenate([[0.0], _UNBOUNDED, -_UNBOUNDED])
    values = np.append(values, typical)
    return np.unique(values[(values > lower) & (values < upper)])


def _first_points(problem: Problem, given: Floats, typical: Floats) -> Floats:
    """Return mixes of plain and typical values: all, or a fixed sample if there are many."""
    choices = [
        _first_values(lower, upper, typical) if np.isnan(value) else [value]
        for value, lower, upper in zip(given, problem.lower, problem.upper, strict=True)
    ]
    if math.prod(map(len, choices)) <= _MOST_FIRST_POINTS:
        return np.array(list(itertools.product(*choices)))
    rng = np.random.default_rng(0)
    sample = np.column_stack([rng.choice(values, _MOST_FIRST_POINTS) for values in choices])
    return np.vstack([[values[0] for values in choices], sample])


def _first_values(lower: float, upper: float, typical: Floats) -> list[float]:
    has_lone_bound = np.isinf(lower) != np.isinf(upper)
    fractions = np.array([_MIDDLE, _NEAR_LONE_BOUND if has_lone_bound else _OFF_CENTRE])
    values = list(inside(lower, upper, fractions))
    if np.isinf(upper - lower):  # between two bounds, a parameter is seldom in the data's units
        values += list(typical[(typical > lower) & (typical < upper)])
    return values
