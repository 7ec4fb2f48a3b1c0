"""Climb by the method of scoring, damped after Levenberg and Marquardt.

The information is ``root' root`` (see ``Slope``): Gauss and Newton's for a sum of squares, and the
outer product of the scores for a likelihood. Neither needs second derivatives.
"""

import numpy as np

from .._numerics.jit import Floats
from .base import Criterion, Slope

_MOST_DAMPING = 1e8
_ON_BOUND = 0.05  # standard errors


def score_up(criterion: Criterion, theta: Floats, tolerance: float, steps: int = 40) -> Floats:
    """Return the point at which a step, in standard errors, is shorter than ``tolerance``."""
    damping = 1e-3
    for _ in range(steps):
        slope = criterion._slope(theta[None], rough=True)
        while True:
            trial = _step(criterion, theta, slope, damping)
            move = trial - theta
            length = np.linalg.norm(slope.root @ move)
            gain = criterion._terms(trial[None]).sum() - slope.value if length else 0.0
            if gain > 0:
                break
            if length < tolerance or damping > _MOST_DAMPING:
                return theta
            damping = max(8 * damping, 1e-3)
        theta, promised = trial, slope.gradient @ move - length**2 / 2
        if length < tolerance and damping < 1:
            break
        damping *= 0.2 if gain > 0.6 * promised else 1.0 if gain > 0.25 * promised else 4.0
    return theta


def score_up_and_off_bounds(criterion: Criterion, theta: Floats, tolerance: float) -> Floats:
    """Climb, and climb again from well inside any bound that the first climb ended on.

    A noise's scale enters through its square, so zero is a stationary point whether or not it is
    the best, and a climb that comes near it stays.
    """
    lower, upper = criterion._parameters.lower, criterion._parameters.upper
    theta = score_up(criterion, theta, tolerance)
    value, _, root = criterion._slope(theta[None], rough=True)
    room = np.minimum(theta - lower, upper - theta)
    with np.errstate(invalid="ignore"):
        stuck = (room * np.linalg.norm(root, axis=0) < _ON_BOUND) & (lower < upper)
    for j in np.flatnonzero(stuck):
        lifted, inward = theta.copy(), 1 if theta[j] - lower[j] < upper[j] - theta[j] else -1
        for step in max(room[j], 1e-9) * 3.0 ** np.arange(1, 35):
            lifted[j] = theta[j] + inward * min(step, (upper[j] - lower[j]) / 2)
            fall = value - criterion._terms(lifted[None]).sum()
            if not fall < 5 + len(criterion._data.table) / 100 or 2 * step > upper[j] - lower[j]:
                break
        if np.isfinite(fall):
            other = score_up(criterion, lifted, tolerance)
            if (height := criterion._terms(other[None]).sum()) > value:
                theta, value = other, float(height)
    return theta


def _step(criterion: Criterion, theta: Floats, slope: Slope, damping: float) -> Floats:
    """Return the next point. It goes only part of the way to a bound, where many models fail."""
    lower, upper = criterion._parameters.lower, criterion._parameters.upper
    # Nor may a parameter with almost no effect be sent far from a lone bound.
    room = np.minimum(theta - lower, upper - theta)
    leap = np.where(room > 0, 9 * room, np.inf)
    least, most = np.maximum(0.7 * (lower - theta), -leap), np.minimum(0.7 * (upper - theta), leap)
    information = slope.root.T @ slope.root
    lengths, move = np.sqrt(np.diag(information)), np.zeros(theta.size)
    free = lengths > 0
    while free.any():
        own = lengths[free]
        system = information[np.ix_(free, free)] / np.outer(own, own)
        pull = (slope.gradient - information[:, ~free] @ move[~free])[free] / own
        move[free] = np.linalg.solve(system + (damping + 1e-10) * np.eye(own.size), pull) / own
        beyond = (move < least) | (move > most)
        move, free = np.clip(move, least, most), free & ~beyond
        if not beyond.any():
            break
    return theta + move
