"""Start values from matching summary statistics, which have a slope where kernels have none.

The statistics' weights are meant to make them about equally noisy. They need not be
efficient: the match only has to end where the kernels overlap.
"""

import itertools
import math

import numpy as np

from ..._arrays import Floats
from ..._criterion.core import Description
from ..._criterion.least_squares import LeastSquares
from ..._data import Data
from ..._models.parameters import Parameters
from ..._models.simulator import Simulator
from ..._numerics.table import DT, UNIT
from ..._optimize.problem import Problem
from ..._optimize.scoring import fisher_scoring
from ..._optimize.start import search_for_start
from .location_scale import ROUGH_POINTS, TINY, LocationScale, finite_mean

_LAGS = (1, 2, 3, 7, 15, 31)  # at even lags alone, an alternating series looks persistent
_TOLERANCE = 0.2  # standard errors of the match
_OUTLIER = 3  # mean absolute deviations, beyond which a value counts by its logarithm
_LEAST_VARIOGRAM = 1e-6  # of a standardised series, under which its log stops falling
_SIZE_ROUNDING = 0.1  # makes an innovation's size smooth at zero

_TAIL_WEIGHT = 10
_CLUSTERING_WEIGHT = 3
_SHAPE_WEIGHT = 0.5  # of all that is not the level or the spread
_FAILURE_WEIGHT = 3


class SummaryMatch(LeastSquares):
    """A match of level, spread, variograms and correlations, on a few simulated paths."""

    description = Description("summary match", "criterion", calibrated=False)

    def __init__(
        self, simulator: Simulator, data: Data, parameters: Parameters, seed: list[int]
    ) -> None:
        super().__init__(simulator, data, {})
        self.parameters = parameters
        table = data.sorted_table
        n_paths = max(ROUGH_POINTS // len(table), 2)
        rng = np.random.default_rng(seed)
        self._simulate = simulator.path_simulator(table, data.usual_dt, n_paths, rng)

        values = table[:, : simulator.n_columns].T[:, :, None]
        covariates = table[:, simulator.n_columns : DT].T[:, :, None]
        centred = covariates - np.nanmean(covariates, 1, keepdims=True)
        self._covariates = list(centred / np.nanstd(covariates, 1, keepdims=True))
        # Masks are added to values: 0 where those count, and NaN where they do not.
        self._gaps = 0 * values
        units = table[:, UNIT]
        same_unit = {lag: units[lag:] == units[:-lag] for lag in _LAGS}
        self._within_unit = {
            lag: np.where(same, 0.0, np.nan)[:, None]
            for lag, same in same_unit.items()
            if same.sum() > len(units) / 2
        }
        self._location_scale = LocationScale(values)
        with np.errstate(all="ignore"):
            self._data_shape = self._shape(values)

    def starts_from(self, given: Floats) -> list[Floats]:
        """Return the user's start, and where it and a searched one lead. The best match is last."""
        problem = Problem(self)
        points = [search_for_start(problem, given)]
        if (~np.isnan(given) & ~problem.held).any():
            points.append(search_for_start(problem, np.where(problem.held, given, np.nan)))
        finite = [theta for theta in points if problem.is_finite(theta)]
        if finite:
            problem.look_for_discontinuities(finite[-1], quiet=True)
        matches = [fisher_scoring(problem, theta, _TOLERANCE) for theta in finite]
        return [points[0], *sorted(matches, key=problem.value)]

    def residuals(self, theta: Floats) -> Floats:
        """Return the statistics' differences from the data's, and the share of failed values."""
        paths = self._simulate(theta)
        with np.errstate(all="ignore"):
            shape = np.where(np.isnan(self._data_shape), 0.0, self._shape(paths) - self._data_shape)
            failed = 1 - np.isfinite(paths + self._gaps).mean() / np.isfinite(self._gaps).mean()
            location_scale = self._location_scale.differences(paths).ravel()
        misses = np.concatenate([location_scale, _SHAPE_WEIGHT * shape, [_FAILURE_WEIGHT * failed]])
        return np.asarray(math.sqrt(self.n_terms) * misses)

    def _shape(self, paths: Floats) -> Floats:
        """Return statistics that do not depend on the level and spread."""
        found = []
        columns = []
        innovations = []
        for column in paths + self._gaps:
            u = column - finite_mean(column)
            u = _OUTLIER * np.arcsinh(u / (_OUTLIER * finite_mean(np.abs(u)) + TINY))
            changes = [u[lag:] - u[:-lag] + mask for lag, mask in self._within_unit.items()]
            variogram = [finite_mean(change**2) for change in changes]
            found += [np.log(value + _LEAST_VARIOGRAM) for value in variogram]

            innovation = u
            if changes:  # what an AR(1) leaves, whose coefficient the variogram gives
                persistence = 1 - variogram[0] / (2 * finite_mean(u**2) + TINY)
                innovation = changes[0] + (1 - persistence) * u[:-1]
            innovation = innovation / (np.sqrt(finite_mean(innovation**2)) + TINY)
            found += self._shape_of_innovations(innovation)
            columns.append(u)
            innovations.append(innovation)
        found += [finite_mean(a * b) for a, b in itertools.combinations(innovations, 2)]
        found += [finite_mean(a * b) for a, b in itertools.product(columns, self._covariates)]
        return np.array(found)

    def _shape_of_innovations(self, innovation: Floats) -> list[float]:
        """Return their skew, the weight of their tails, and the clustering of their sizes."""
        size = np.sqrt(innovation**2 + _SIZE_ROUNDING)
        mean_size = finite_mean(size)
        centred = size - mean_size
        clustering = [
            _CLUSTERING_WEIGHT * finite_mean(centred[lag:] * centred[:-lag] + mask[1:])
            for lag, mask in self._within_unit.items()
        ]
        return [finite_mean(innovation * size), _TAIL_WEIGHT * mean_size, *clustering]
