"""Find a start for the optimiser, in units that nobody has told us.

Each parameter has a ladder of values across many orders of magnitude. From the plainest point in
the bounds, the search keeps making the one change that raises the criterion most. Small gains are
left to the optimiser: they would lead onto plateaus, such as a rate of zero, that it cannot leave.
"""

import itertools

import numpy as np

from .._criteria.base import Criterion
from .._models.parameters import inside
from .._numerics.jit import Bools, Floats

_MAGNITUDES = 10.0 ** np.arange(-9, 10)
_FRACTIONS = np.array([0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999])
_WORTHWHILE = 5.0


def _ladder(lower: float, upper: float, hints: Floats) -> Floats:
    if np.isfinite(lower) and np.isfinite(upper):
        values = lower + _FRACTIONS * (upper - lower)
    elif np.isfinite(lower) or np.isfinite(upper):
        values = lower + _MAGNITUDES if np.isfinite(lower) else upper - _MAGNITUDES
    else:  # this may be the logarithm of a scale
        steps = np.append(_MAGNITUDES[3:-3], [3, 6, 15, 20, 30])
        values = np.concatenate([[0.0], steps, -steps])
    values = np.append(values, hints)
    return np.unique(values[(values > lower) & (values < upper)])


def _hints(criterion: Criterion) -> Floats:
    """Return the level and spread of the data, which a location or a scale may be near."""
    hints: list[float] = []
    for column in criterion._data.frame.values.T[:3]:
        known = column[~np.isnan(column)]
        hints += [np.median(known), known.std(), known.min() / 2] if known.size else []
    return np.array(hints)


def search(criterion: Criterion, given: Floats) -> Floats:
    """Fill in the NaN entries of ``given``. The result may still have no finite criterion."""
    parameters, free, hints = criterion._parameters, np.isnan(given), _hints(criterion)
    ladders = {
        j: _ladder(parameters.lower[j], parameters.upper[j], hints) for j in np.flatnonzero(free)
    }

    def score(theta: Floats) -> tuple[int, float]:
        """Rank points by how many terms are possible, and then by their sum."""
        terms = criterion._terms(theta[None])
        return int(np.isfinite(terms).sum()), float(terms[np.isfinite(terms)].sum())

    theta = max(_plain_points(criterion, given, free), key=score)
    best = score(theta)
    for _ in range(3 * len(ladders)):
        moves = []
        for j, ladder in ladders.items():
            trials = [np.where(np.arange(theta.size) == j, value, theta) for value in ladder]
            scores = [score(trial) for trial in trials]
            top = max(scores)
            good = [
                k for k, s in enumerate(scores) if s >= (top[0], top[1] - _slack(top[1] - best[1]))
            ]
            nearest = min(good, key=lambda k: abs(k - np.searchsorted(ladder, theta[j])))
            moves.append((scores[nearest], trials[nearest]))
        found, point = max(moves, key=lambda move: move[0])
        if found <= (best[0], best[1] + _WORTHWHILE + 0.02 * best[0]):
            break
        best, theta = found, point
    return theta


def _slack(gain: float) -> float:
    """Return how much of a gain to give up for a shorter move."""
    return min(_WORTHWHILE, 0.1 * abs(gain))


def _plain_points(criterion: Criterion, given: Floats, free: Bools) -> list[Floats]:
    """Return the plainest point, and ones where all positive parameters are smaller or larger."""
    lower, upper = criterion._parameters.lower, criterion._parameters.upper
    half_open = np.isfinite(lower) != np.isfinite(upper)
    return [
        np.where(free, inside(lower, upper, np.where(half_open, size / 2, fraction)), given)
        for size, fraction in itertools.product((1.0, 0.1), (0.5, 0.75))
    ]
