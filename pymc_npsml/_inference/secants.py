"""Each row's pull on the estimates, from differences so wide that a rough filter has them too."""

import numpy as np

from .._arrays import Bools, Floats
from .._criterion.core import Criterion


def pulls(criterion: Criterion, theta: Floats, cov: Floats, known: Bools) -> Floats:
    """Return how many standard errors each row moves each known estimate.

    That is its term's slope along the estimate's profile, from a standard error to either side.
    """
    own = cov[np.ix_(known, known)]
    moves = np.zeros((len(own), known.size))
    moves[:, known] = own / np.sqrt(np.diag(own))[:, None]
    parameters = criterion.parameters
    room = np.minimum(theta - parameters.lower, parameters.upper - theta)[:, known]
    lengths = 1 / np.maximum(2 * np.abs(moves[:, known]) / room, 1).max(axis=1)
    moves *= lengths[:, None]
    with np.errstate(invalid="ignore"):
        rises = [criterion.terms(theta + move) - criterion.terms(theta - move) for move in moves]
        slopes = np.transpose(rises) / (2 * lengths)
    return np.asarray(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))
