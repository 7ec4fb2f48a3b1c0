"""The variance of a sum of dependent rows."""

import numpy as np

from .._arrays import Floats, Ints

# The factor in Andrews' rule for Bartlett's weights: the cube root of 3 / 2.
_BARTLETT_FACTOR = 1.1447
# The rule diverges as an autocorrelation nears -1 or 1, so it is clipped to this range.
_AUTOCORRELATION_RANGE = (-0.5, 0.99)
# The rule overlooks a slow component of small variance, as latent states leave. So the lags are at
# least this multiple of the root of the number of rows. More lags trade bias for noise.
_LEAST_LAGS_FACTOR = 0.5
# As the lags near the number of rows, the estimate for scores that sum to zero collapses.
_LEAST_ROWS_PER_LAG = 4


def long_run_variance(scores: Floats, units: Floats | Ints, lags: int | None = None) -> Floats:
    """Return Newey and West's estimate ``(p, p)`` for ``(n, p)`` scores in order of time.

    It is the sum of ``(1 - |s - t| / (lags + 1)) scores[s] scores[t]'`` over the pairs of rows in
    one unit that are at most ``lags`` apart. Units are independent.
    """
    order = units.argsort(kind="stable")
    scores = scores[order]
    units = units[order]
    n, p = scores.shape
    lags = _default_lags(scores) if lags is None else min(lags, n)
    window = lags + 1
    variance = np.zeros((p, p))
    for unit_scores in np.split(scores, np.flatnonzero(np.diff(units)) + 1):
        # Bartlett's weights are the overlap of two windows, so the estimate cannot be negative.
        cumulative = np.pad(unit_scores, ((window, lags), (0, 0))).cumsum(axis=0)
        window_sums = cumulative[window:] - cumulative[:-window]
        variance += window_sums.T @ window_sums / window
    return variance


def _default_lags(scores: Floats) -> int:
    """Return Andrews' (1991) AR(1) rule for the column that needs the most lags, within limits."""
    n = len(scores)
    squares = (scores**2).sum(axis=0)
    products = (scores[1:] * scores[:-1]).sum(axis=0)
    rho = np.clip(products / np.where(squares > 0, squares, 1.0), *_AUTOCORRELATION_RANGE)
    alpha = (4 * rho**2 / (1 - rho**2) ** 2).max(initial=0.0)
    lags = max(_BARTLETT_FACTOR * (alpha * n) ** (1 / 3), _LEAST_LAGS_FACTOR * n**0.5)
    return int(min(lags, n / _LEAST_ROWS_PER_LAG))
