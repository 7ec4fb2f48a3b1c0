"""The variance of a sum of dependent rows."""

import numpy as np

from .jit import Floats, Ints


def long_run_variance(scores: Floats, units: Floats | Ints, lags: int | None = None) -> Floats:
    """Return Newey and West's estimate for rows in order of time. Units are independent.

    The default number of lags is Andrews' (1991) AR(1) rule, but at least half the root of the
    number of rows: the rule overlooks a slow component of small variance, as latent states leave.
    """
    order = units.argsort(kind="stable")
    scores, units = scores[order], units[order]
    lags = _enough_lags(scores) if lags is None else min(lags, len(scores))
    variance = np.zeros((scores.shape[1],) * 2)
    for part in np.split(scores, np.flatnonzero(np.diff(units)) + 1):
        # Bartlett's weights are the overlap of two windows, so the estimate cannot be negative.
        sums = np.pad(part, ((lags + 1, lags), (0, 0))).cumsum(axis=0)
        windows = sums[lags + 1 :] - sums[: -lags - 1]
        variance += windows.T @ windows / (lags + 1)
    return variance


def _enough_lags(scores: Floats) -> int:
    n, squares = len(scores), (scores**2).sum(axis=0)
    products = (scores[1:] * scores[:-1]).sum(axis=0)
    rho = np.clip(products / np.where(squares > 0, squares, 1.0), -0.5, 0.99)
    alpha = (4 * rho**2 / (1 - rho**2) ** 2).max(initial=0.0)
    return int(min(max(1.1447 * (alpha * n) ** (1 / 3), 0.5 * n**0.5), n / 4))
