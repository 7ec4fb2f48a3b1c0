"""Notice a series that is not stationary, or whose memory is too long for one sample to show.

The measures use ranks, so that they hold for heavy tails and for exponential growth.
"""

import numpy as np
from scipy import stats

from ..._arrays import Floats
from .location_scale import finite_mean

# Of a path's variance, the share between the means of its halves: 5/6 for a random walk and 3/4 for
# a trend. A stationary series has less than this if its length is over seven times its memory.
_DRIFTING = 0.4
_LONGEST_WALK = 25  # the length over the memory, which 99% of random walks seem to have less than
_ROUGHER = 10  # times the data, from which the paths cannot be its model
# Nearer changes are alike in size under any model. Over these lags, the autocorrelations add up to
# 1.7 for Altissimo and Mele's returns, and to 0 +/- 0.02 for a noisy AR(1) (64 paths of 500 rows).
_VOLATILITY_LAGS = range(3, 21)
_PERSISTENT = 0.15


def describe_wandering(values: Floats, paths: Floats, is_ordered: bool) -> list[str]:
    """Say so if ``(columns, rows, paths)`` simulations drift, or the data walks and they do not."""
    for column, simulated in zip(map(_ranks, values), map(_ranks, paths), strict=True):
        halves = np.array_split(simulated, 2)
        between = np.mean([finite_mean(_means(half) ** 2) for half in halves])
        drifts = between > _DRIFTING * finite_mean(simulated**2)
        roughness = _roughness(column)
        walks = is_ordered and len(column) * roughness < _LONGEST_WALK
        if drifts or (walks and _roughness(simulated) > _ROUGHER * roughness):
            return [
                f"This method needs a stationary series, but the {'model' if drifts else 'data'} "
                "wanders like a random walk or a trend, so the estimates and their errors cannot "
                "be trusted. Fit differences, such as returns, or use a full likelihood: "
                "ParticleFilter for a hidden state, and otherwise NPSML."
            ]
    return []


def describe_hidden_volatility(paths: Floats) -> list[str]:
    """Say so if the size of the paths' changes has a long memory, which few lags cannot show."""
    for simulated in paths:
        sizes = _ranks(np.abs(np.diff(simulated, axis=0)))
        sizes = sizes - _means(sizes.T)[:, None]  # what the covariates and steps explain
        lags = [lag for lag in _VOLATILITY_LAGS if lag < len(sizes)]
        memory = sum(finite_mean(sizes[lag:] * sizes[:-lag]) for lag in lags)
        if memory > _PERSISTENT * finite_mean(sizes**2):
            return [
                "The model has persistent volatility. This method's 90% intervals then cover only "
                "75 to 88% of the time, and its estimates are less precise than they could be. Use "
                "ParticleFilter, which needs a StateSpace or Diffusion.observed_as; or else SNM."
            ]
    return []


def _ranks(values: Floats) -> Floats:
    ranks = stats.rankdata(values, nan_policy="omit").reshape(values.shape)
    return np.asarray(ranks - finite_mean(ranks))


def _means(values: Floats) -> Floats:
    return np.asarray(np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0))


def _roughness(values: Floats) -> float:
    """Return one less the first autocorrelation, which is one over the memory."""
    return float(finite_mean(np.diff(values, axis=0) ** 2) / (2 * finite_mean(values**2)))
