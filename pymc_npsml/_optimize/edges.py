"""A maximum on an edge of the support, as a shifted exponential has at its least observation.

No search can walk along such a cliff. But if one parameter alone moves the edge, the cliff is that
parameter's bound, and searches know how to stop at those.
"""

import numpy as np

from .._arrays import Floats
from .curvature import Curvature
from .problem import Problem

_REACH = 0.5  # standard errors, within which an edge may have stopped a search
_BISECTIONS = 24  # each a whole evaluation, which find an edge to a thousandth of the margin
# Of that reach. Right at an edge a simulated density is only an extrapolation.
_MARGIN = 1e-4
_NUDGE = 1e-3  # of a parameter's size, which shows whether it moves an edge at all


def bounded_by_edges(problem: Problem, optimum: Curvature) -> Problem | None:
    """Return the problem with the edges next to a point as bounds, if any is and all can be."""
    theta = optimum.theta
    lower = np.array(problem.lower)
    upper = np.array(problem.upper)
    reaches = np.maximum(_REACH * optimum.scales, _NUDGE * np.abs(theta))
    blocking: set[int] = set()
    for j in np.flatnonzero(~problem.held).tolist():
        for bounds, side in ((lower, -1.0), (upper, 1.0)):
            far = np.clip(theta[j] + side * reaches[j], problem.lower[j], problem.upper[j])
            if not problem.rows_outside(_with(theta, j, far)).size:
                continue
            inside, outside = _bisect(problem, theta, j, far)
            row = int(problem.rows_outside(_with(theta, j, outside))[0])
            if row in blocking:
                return None
            blocking.add(row)
            bounds[j] = inside - side * _MARGIN * reaches[j]
    is_possible = blocking and (lower <= upper).all()
    return problem.within(lower, upper) if is_possible else None


def _with(theta: Floats, j: int, value: float) -> Floats:
    moved = theta.copy()
    moved[j] = value
    return moved


def _bisect(problem: Problem, theta: Floats, j: int, outside: float) -> tuple[float, float]:
    inside = float(theta[j])
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        if problem.rows_outside(_with(theta, j, middle)).size:
            outside = middle
        else:
            inside = middle
    return inside, outside
