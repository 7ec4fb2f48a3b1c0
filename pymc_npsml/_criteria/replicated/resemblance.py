"""Rough likeness of simulations and data, which still has a slope where kernels have none."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from ..._data import Data
from ..._models.base import Model, Replicator
from ..._numerics.jit import Floats
from ..._numerics.rows import DT, UNIT
from ..squares import Squares

_POINTS = 4096
_LAGS = (1, 2, 3, 7, 15, 31)  # at even lags alone, an alternating series looks persistent


def sorted_table(data: Data) -> Floats:
    """Return the data's table with each unit's rows together."""
    return data.table[data.table[:, UNIT].argsort(kind="stable")]


def _mean(values: Floats) -> Any:
    """Return the mean of the finite values; NaN if there are none."""
    total = values.sum()
    if np.isfinite(total):
        return total / values.size
    finite = values[np.isfinite(values)]
    return finite.mean() if finite.size else np.nan


class Gauge:
    """Measures each column's level and spread against the data's, on logarithmic scales."""

    def __init__(self, values: Floats) -> None:
        self.centre = np.nanmedian(values, axis=(1, 2), keepdims=True)
        deviations = np.abs(values - self.centre)
        spread = np.nanmedian(deviations, axis=(1, 2), keepdims=True)
        self.spread = 3 * np.where(
            spread > 0, spread, np.nanmean(deviations, (1, 2), keepdims=True)
        )
        self._own = self._measure(self._standardise(values))

    def _standardise(self, values: Floats) -> Floats:
        stride = max(min(values[0].size // _POINTS, values.shape[2] // 4), 1)  # enough copies
        return np.asarray(np.arcsinh((values[:, :, ::stride] - self.centre) / self.spread))

    def _measure(self, u: Floats) -> Floats:
        # Far from the data, the second measure is the log of how far, and where the simulations
        # hardly vary it is the log of how little.
        levels = np.array([_mean(column) for column in u])
        spreads = np.array([_mean((u[c] - levels[c]) ** 2) for c in range(len(u))])
        sizes = np.sqrt(spreads + np.maximum(np.abs(levels) - 1, 0) ** 2)
        return np.array([levels, np.log(sizes + 1e-100) + sizes / 2])

    def __call__(self, values: Floats) -> Floats:
        """Return the differences in level, then those in spread."""
        return self._measure(self._standardise(values)) - self._own

    def excess(self, values: Floats) -> Floats:
        """Return zeros, unless the level is some 3 sd off or the spread by a factor of about 3.

        Copies that wander apart, as random walks do, are allowed up to twice as much.
        """
        u = self._standardise(values)
        wander = np.where(np.isfinite(u), u, 0.0).mean(axis=1).std(axis=1)
        allowed = 1.25 * (1 + np.tanh(wander) ** 2)
        beyond = np.maximum(np.abs(self._measure(u) - self._own) - allowed, 0.0).ravel()
        excess: Floats = beyond**2 / (beyond + 0.5)
        return excess


class Resemblance(Squares):
    """A match of level, spread, variograms and correlations, on a few copies of the data."""

    def __init__(self, model: Model, data: Data, seed: list[int]) -> None:
        super().__init__(model)
        self._data, self._seed, self._table = data, seed, sorted_table(data)
        d, units = len(model._outcomes), self._table[:, UNIT]
        values = self._table[:, :d].T[:, :, None]
        covariates = self._table[:, d:DT].T[:, :, None]
        self._gauge, self._gaps = Gauge(values), 0 * values
        self._covariates = list(
            (covariates - np.nanmean(covariates, 1, keepdims=True))
            / np.nanstd(covariates, 1, keepdims=True)
        )
        self._lags = {
            lag: np.where(units[lag:] == units[:-lag], 0.0, np.nan)[:, None]
            for lag in _LAGS
            if (units[lag:] == units[:-lag]).sum() > len(units) / 2
        }
        with np.errstate(all="ignore"):
            self._own = self._shape(values)

    @cached_property
    def _replicator(self) -> Replicator:
        n, rng = max(_POINTS // len(self._table), 2), np.random.default_rng([*self._seed, 2])
        return self._model._replicator(self._table, self._data.usual_dt, n, rng)

    def _shape(self, values: Floats) -> Floats:
        """Return statistics that do not depend on the level and spread."""
        found, columns, innovations = [], [], []
        for column in values + self._gaps:
            u = column - _mean(column)
            u = 3 * np.arcsinh(u / (3 * _mean(np.abs(u)) + 1e-100))
            changes = [u[lag:] - u[:-lag] + apart for lag, apart in self._lags.items()]
            found += [np.log(_mean(change**2) + 1e-6) for change in changes]
            memory = 1 - _mean(changes[0] ** 2) / (2 * _mean(u**2) + 1e-100) if changes else 0.0
            innovation = changes[0] + (1 - memory) * u[:-1] if changes else u
            innovation = innovation / (np.sqrt(_mean(innovation**2)) + 1e-100)
            size = np.sqrt(innovation**2 + 0.1)
            found += [_mean(innovation * size), 10 * _mean(size)]
            size = size - _mean(size)
            found += [3 * _mean(size[k:] * size[:-k] + gap[1:]) for k, gap in self._lags.items()]
            columns.append(u)
            innovations.append(innovation)
        found += [_mean(a * b) for a, b in itertools.combinations(innovations, 2)]
        found += [_mean(a * b) for a, b in itertools.product(columns, self._covariates)]
        return np.array(found)

    def _residuals(self, theta: Floats) -> Floats:
        values = self._replicator(theta)
        with np.errstate(all="ignore"):
            shape = np.where(np.isnan(self._own), 0.0, self._shape(values) - self._own)
            failed = 1 - np.isfinite(values + self._gaps).mean() / np.isfinite(self._gaps).mean()
            misses = np.concatenate([self._gauge(values).ravel(), 0.5 * shape, [3 * failed]])
        return np.asarray(math.sqrt(len(self._table)) * misses)

    def _facts(self) -> dict[str, Any]:
        return {}
