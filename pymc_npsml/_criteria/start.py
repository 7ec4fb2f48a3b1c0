"""Find a start for the optimiser, in units that nobody has told us.

Each parameter has a ladder of values across many orders of magnitude. From the best of some plain
points, the search keeps making the one change that raises the criterion most. Small gains are
left to the optimiser: they would lead onto plateaus, such as a rate of zero, that it cannot leave.
"""

import itertools
import math

import numpy as np

from .._models.parameters import inside
from .._numerics.jit import Floats
from .base import Criterion

_MAGNITUDES = 10.0 ** np.arange(-9, 10)
_FRACTIONS = np.array([0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999])
_WORTHWHILE = 5.0
_FIRST_POINTS = 150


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


def hints(criterion: Criterion) -> Floats:
    """Return the data's level and spread, and the spread's root, which suits a volatility."""
    column = criterion._data.frame.values[:, 0]
    known = column[~np.isnan(column)]
    changes = np.abs(np.diff(known) if criterion.model._lags else known - known.mean())
    spread = changes.mean() if changes.size else 1.0
    return np.array([np.median(known) if known.size else 0.0, spread, math.sqrt(spread)])


def search(criterion: Criterion, given: Floats) -> Floats:
    """Fill in the NaN entries of ``given``. The result may still have no finite criterion."""
    parameters, free, typical = criterion._parameters, np.isnan(given), hints(criterion)
    if not free.any():
        return given
    ladders = {
        j: _ladder(parameters.lower[j], parameters.upper[j], typical) for j in np.flatnonzero(free)
    }

    def score(theta: Floats) -> tuple[int, float]:
        """Rank points by how many terms are possible, and then by their sum."""
        terms = criterion._terms(theta[None])
        return int(np.isfinite(terms).sum()), float(terms[np.isfinite(terms)].sum())

    theta = max(_first_points(criterion, given, typical), key=score)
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


def _first_points(criterion: Criterion, given: Floats, hints: Floats) -> list[Floats]:
    """Return mixes of plain values and hints: all of them, or a fixed sample if there are many."""
    options = []
    for value, lower, upper in zip(
        given, criterion._parameters.lower, criterion._parameters.upper, strict=True
    ):
        plain = inside(
            lower, upper, np.array([0.5, 0.05 if np.isinf(lower) != np.isinf(upper) else 0.75])
        )
        usable = hints[(hints > lower) & (hints < upper) & np.isinf(upper - lower)]
        options.append([*plain, *usable] if np.isnan(value) else [value])
    if math.prod(map(len, options)) <= _FIRST_POINTS:
        return [np.array(point) for point in itertools.product(*options)]
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.choice(values, _FIRST_POINTS) for values in options])
    return [np.array([values[0] for values in options]), *points]
