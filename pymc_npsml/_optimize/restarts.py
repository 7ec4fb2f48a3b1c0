"""Where else to search from, if the first maximum may not be the highest.

A mixture, or a sum of several noises, has a maximum for each way to share out the variance, and a
stationary point wherever one scale is zero. A faint hidden state may be fleeting or persistent. And
one that turns explosive is a wall, on whose wrong side the start may have been.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import Floats
from .curvature import Curvature
from .problem import Problem
from .scoring import adapted_to
from .start import plain_starts, spread_starts

# A standard error from which an estimate is vague: as a share of its range, or of its distance from
# a lone bound.
_VAGUE_IN_RANGE = 0.05
_VAGUE_BESIDE_BOUND = 1 / 3
_HOP = 8.0  # the factor on that distance


def other_starts(
    problem: Problem, optimum: Curvature, given: Floats, is_regular: bool
) -> Iterator[Floats]:
    """Yield starts in the parameters that were not ``given``; none if the maximum is trusted."""
    if is_regular and problem.ripple_free and not problem.only_ripples:
        return  # one shock, or a diffusion without jumps, seldom has a second maximum
    if not is_regular:
        yield from plain_starts(problem, given)
    ranges = problem.upper - problem.lower
    if not is_regular or (optimum.scales > _VAGUE_IN_RANGE * ranges).any():
        yield from spread_starts(problem, given)
    room = problem.room(optimum.theta)
    for j in np.flatnonzero(np.isnan(given) & np.isinf(ranges) & np.isfinite(room)).tolist():
        if optimum.at_bound[j] or optimum.flat[j]:
            distances = [problem.typical_values().spread, 1.0]
        elif optimum.scales[j] > _VAGUE_BESIDE_BOUND * room[j]:
            distances = [room[j] / _HOP, room[j] * _HOP]
        else:
            continue
        for distance in distances:
            yield _along_profile(problem, optimum.theta, j, distance - room[j])


def _along_profile(problem: Problem, theta: Floats, j: int, inward: float) -> Floats:
    """Move a parameter away from its bound, and let the others adapt, lest they pull it back."""
    moved = theta.copy()
    moved[j] += inward * problem.inward(theta)[j]
    if not problem.is_finite(moved):
        return moved
    held = np.where(np.arange(theta.size) == j, moved, np.nan)
    return adapted_to(problem, held, moved)
