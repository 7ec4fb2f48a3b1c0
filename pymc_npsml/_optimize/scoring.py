"""The method of scoring, damped after Levenberg and Marquardt.

The information is ``root' root`` (see ``Linearisation``): Gauss and Newton's for a sum of squares,
and the outer product of the scores for a likelihood. Neither needs second derivatives.
"""

import numpy as np

from .._arrays import Floats
from .problem import Linearisation, Problem

_MOST_STEPS = 40
# For the other parameters to adapt to a held one, where only a start is wanted.
_ADAPTED = 0.5  # standard errors
_STEPS_TO_ADAPT = 8

# The damping is added to the information's correlations. It follows the usual trust-region rule:
# less if a step gains most of what the quadratic promised, and more if it gains little or loses.
_FIRST_DAMPING = 1e-3
_MOST_DAMPING = 1e8
_RIDGE = 1e-10  # keeps the system solvable along a flat direction
_GOOD_GAIN = 0.6
_POOR_GAIN = 0.25
_AFTER_GOOD_STEP = 0.2
_AFTER_POOR_STEP = 4.0
_AFTER_LOSS = 8.0

_TOWARD_BOUND = 0.7  # the share of the way that a step may go, since many models fail on a bound
# A parameter with almost no effect must not be sent far off: a step may take it to ten times its
# distance from a bound.
_AWAY_FROM_BOUND = 9.0

_ON_BOUND = 0.05  # standard errors
# A restart moves inward by growing steps, until the function has clearly fallen: by this much, and
# by 1 more for each so many terms.
_RESTART_STEPS = 3.0 ** np.arange(1, 35)
_LEAST_ROOM = 1e-9
_CLEAR_FALL = 5.0
_TERMS_PER_FALL = 100


def fisher_scoring(
    problem: Problem, theta: Floats, tolerance: float, steps: int = _MOST_STEPS
) -> Floats:
    """Return the point at which a step, in standard errors, is shorter than ``tolerance``."""
    damping = _FIRST_DAMPING
    for _ in range(steps):
        here = problem.linearise(theta, forward=True)
        while True:
            trial = _damped_step(problem, theta, here, damping)
            length = np.linalg.norm(here.root @ (trial - theta))
            gain = problem.value(trial) - here.value if length else 0.0
            if gain > 0:
                break
            if length < tolerance or damping > _MOST_DAMPING:
                return theta
            damping = max(_AFTER_LOSS * damping, _FIRST_DAMPING)
        promised = here.gradient @ (trial - theta) - length**2 / 2
        theta = trial
        if length < tolerance and damping < 1:  # a heavily damped step is short for another reason
            break
        if gain > _GOOD_GAIN * promised:
            damping *= _AFTER_GOOD_STEP
        elif not gain > _POOR_GAIN * promised:
            damping *= _AFTER_POOR_STEP
    return theta


def adapted_to(problem: Problem, held: Floats, theta: Floats) -> Floats:
    """Return a start in which the other parameters have roughly adapted to the ``held`` ones."""
    return fisher_scoring(problem.holding(held), theta, _ADAPTED, _STEPS_TO_ADAPT)


def scoring_with_restarts(problem: Problem, theta: Floats, tolerance: float) -> Floats:
    """Search, and search again from well inside any bound that the first search ended on.

    A noise's scale enters through its square, so zero is a stationary point whether or not it is
    the best, and a search that comes near it stays.
    """
    theta = fisher_scoring(problem, theta, tolerance)
    value, _, root = problem.linearise(theta, forward=True)
    room = problem.room(theta)
    with np.errstate(invalid="ignore"):  # infinite room times no information
        stuck = (room * np.linalg.norm(root, axis=0) < _ON_BOUND) & ~problem.held
    for j in np.flatnonzero(stuck).tolist():
        restart, fall = _move_inward(problem, theta, value, j, room[j])
        if np.isfinite(fall):
            other = fisher_scoring(problem, restart, tolerance)
            other_value = problem.value(other)
            if other_value > value:
                theta = other
                value = other_value
    return theta


def _move_inward(
    problem: Problem, theta: Floats, value: float, j: int, room: float
) -> tuple[Floats, float]:
    """Return a point well inside parameter j's bound, and how far the function has fallen there."""
    moved = theta.copy()
    direction = problem.inward(theta)[j]
    half_range = (problem.upper[j] - problem.lower[j]) / 2
    for step in max(room, _LEAST_ROOM) * _RESTART_STEPS:
        moved[j] = theta[j] + direction * min(step, half_range)
        fall = value - problem.value(moved)
        if not fall < _CLEAR_FALL + problem.n_terms / _TERMS_PER_FALL or step > half_range:
            break
    return moved, fall


def _damped_step(problem: Problem, theta: Floats, here: Linearisation, damping: float) -> Floats:
    """Return the next point. Parameters that would go too far stop; the rest are solved again."""
    room = problem.room(theta)
    longest = np.where(room > 0, _AWAY_FROM_BOUND * room, np.inf)
    least = np.maximum(_TOWARD_BOUND * (problem.lower - theta), -longest)
    most = np.minimum(_TOWARD_BOUND * (problem.upper - theta), longest)
    information = here.root.T @ here.root
    lengths = np.sqrt(np.diag(information))
    move = np.zeros(theta.size)
    free = lengths > 0
    while free.any():
        scale = lengths[free]
        correlations = information[np.ix_(free, free)] / np.outer(scale, scale)
        system = correlations + (damping + _RIDGE) * np.eye(scale.size)
        gradient = (here.gradient - information[:, ~free] @ move[~free])[free]
        move[free] = np.linalg.solve(system, gradient / scale) / scale
        beyond = (move < least) | (move > most)
        move = np.clip(move, least, most)
        free = free & ~beyond
        if not beyond.any():
            break
    return theta + move
