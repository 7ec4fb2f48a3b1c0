"""How far the level and spread of simulated paths are from the data's, at any distance."""

from typing import Any

import numpy as np

from ..._arrays import Floats

ROUGH_POINTS = 4096  # simulated values that are enough for a rough statistic
_LEAST_PATHS = 4  # that are kept when the paths are thinned to that
_UNIT = 3  # median absolute deviations of the data; beyond, the scale turns logarithmic
TINY = 1e-100  # keeps a logarithm or a ratio finite where paths do not vary
_ALLOWED = 1.25  # in these measures: some 3 sd in the level, or a factor of about 3 in the spread
_ROUNDING_OFF = 0.5  # the excess starts as a square over this distance, and so has no kink


def finite_mean(values: Floats) -> Any:
    """Return the mean of the finite values; NaN if there are none."""
    total = values.sum()
    if np.isfinite(total):
        return total / values.size
    finite = values[np.isfinite(values)]
    return finite.mean() if finite.size else np.nan


class LocationScale:
    """Measures each column's level and spread against the data's, on logarithmic scales."""

    def __init__(self, values: Floats) -> None:
        self._centre = np.nanmedian(values, axis=(1, 2), keepdims=True)
        deviations = np.abs(values - self._centre)
        median = np.nanmedian(deviations, axis=(1, 2), keepdims=True)
        mean = np.nanmean(deviations, axis=(1, 2), keepdims=True)  # for data that is mostly tied
        self._unit = _UNIT * np.where(median > 0, median, mean)
        self._of_data = _level_and_spread(self._standardise(values))

    def differences(self, paths: Floats) -> Floats:
        """Return the differences in level, then those in spread."""
        return _level_and_spread(self._standardise(paths)) - self._of_data

    def excess(self, paths: Floats) -> Floats:
        """Return zeros, but for the differences that are larger than chance would explain.

        Paths that wander apart, as random walks do, are allowed up to twice as much.
        """
        u = self._standardise(paths)
        wander = np.where(np.isfinite(u), u, 0.0).mean(axis=1).std(axis=1)
        allowed = _ALLOWED * (1 + np.tanh(wander) ** 2)
        beyond = np.maximum(np.abs(_level_and_spread(u) - self._of_data) - allowed, 0.0).ravel()
        return np.asarray(beyond**2 / (beyond + _ROUNDING_OFF))

    def _standardise(self, paths: Floats) -> Floats:
        stride = max(min(paths[0].size // ROUGH_POINTS, paths.shape[2] // _LEAST_PATHS), 1)
        return np.asarray(np.arcsinh((paths[:, :, ::stride] - self._centre) / self._unit))


def _level_and_spread(u: Floats) -> Floats:
    # Far from the data, the second measure is the log of how far, and where the simulations hardly
    # vary it is the log of how little.
    levels = np.array([finite_mean(column) for column in u])
    variances = np.array([finite_mean((u[c] - levels[c]) ** 2) for c in range(len(u))])
    sizes = np.sqrt(variances + np.maximum(np.abs(levels) - 1, 0) ** 2)
    return np.array([levels, np.log(sizes + TINY) + sizes / 2])
