"""Moves of a standard error: so wide that a rough filter has slopes along them too."""

import numpy as np

from .._arrays import Bools, Floats
from .._criterion.core import Criterion
from .._models.parameters import Parameters

_SHARE_OF_ROOM = 0.5  # of the way to a bound


def standard_moves(cov: Floats, known: Bools) -> Floats:
    """Return a row for each known estimate: a move of one standard error along its profile."""
    own = cov[np.ix_(known, known)]
    moves = np.zeros((len(own), known.size))
    moves[:, known] = own / np.sqrt(np.diag(own))[:, None]
    return moves


def moves_to_bound(parameters: Parameters, theta: Floats, move: Floats) -> float:
    """Return how many of a move fit on either side of ``theta``."""
    room = np.minimum(theta - parameters.lower, parameters.upper - theta)
    room, size = np.broadcast_arrays(room, np.abs(move))
    return float((room[size > 0] / size[size > 0]).min(initial=np.inf))


def pulls(criterion: Criterion, theta: Floats, cov: Floats, known: Bools) -> Floats:
    """Return how many standard errors each row moves each known estimate.

    That is its term's slope along the estimate's profile, from a standard error to either side.
    """
    slopes = []
    for move in standard_moves(cov, known):
        length = min(_SHARE_OF_ROOM * moves_to_bound(criterion.parameters, theta, move), 1.0)
        step = length * move
        with np.errstate(invalid="ignore"):
            rise = criterion.terms(theta + step) - criterion.terms(theta - step)
            slopes.append(rise / (2 * length))
    return np.asarray(np.nan_to_num(np.transpose(slopes), posinf=0.0, neginf=0.0))
