"""The tasks of `SNPMD`, which simulate copies of the data and reduce them to a few numbers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Floats
from ..._checks import whole_number
from ..._criterion.core import Options
from ..._criterion.options import is_auto, wants_enough_draws
from ..._data import Data
from ..._models.parameters import Parameters
from ..._models.simulator import Memory, Simulator, check_path_memory
from ..._numerics.table import DT, UNIT
from ..._sieve.box_search import BoxSearch
from ..._sieve.runs import Simulation
from ..._sieve.statistics_regression import StatisticsRegression, StatisticsSearch
from ..._sieve.summary import Summary
from ..._sieve.value_regression import DistanceRegression
from .distances import make_distance
from .misses import measure_misses
from .statistics import Statistics

_POINTS_PER_PARAMETER = 64  # in each round of statistics
_MIN_ROWS = 10  # a judgement: below it, the data's quantiles say next to nothing
_MAX_BLOCK = 1024  # a round limit, since a block of m rows needs matrices of m by m
_MAX_STATISTICS = 4000  # whose covariance is a matrix of 128 MB
_PROBE_SCALE = 1.1  # the data, scaled and shifted, identifies a distance; checkpoints depend on it


def resolve_block(simulator: Simulator, options: Options) -> int | None:
    """Return the longest block: as given, 1 for independent rows, or None for the default."""
    has_function = callable(options["distance"]) or options["sum_stat"] is not None
    if options["block"] is None:
        are_independent = simulator.memory is Memory.LAGS and not simulator.lags
        return 1 if are_independent and not has_function else None
    if has_function:
        raise ValueError("block has no meaning with your own distance or sum_stat. Leave it out.")
    return whole_number("block", options["block"], 1, _MAX_BLOCK)


class _Comparison(Simulation):
    """Series are arrays of ``(columns, rows, copies)``, with each unit's rows together.

    Each kind makes its own ``search``, and a ``bootstrap_task`` whose results it adds to a summary.
    """

    n_sim: int  # the copies of the data at each point

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        if options["n_sim"] is not None and not wants_enough_draws(options):
            self.n_sim = whole_number("n_sim", options["n_sim"], 1)
        check_path_memory(self.n_sim, data.table.size)
        self._simulator = simulator
        self._table = table = data.sorted_table
        self._usual_dt = data.usual_dt
        self._block = resolve_block(simulator, options)
        d = simulator.n_columns
        self._values = np.ascontiguousarray(table[:, :d].T[:, :, None])
        self._known = ~np.isnan(self._values[:, :, 0])
        self._varying = np.flatnonzero(np.nanstd(table[:, d:DT], axis=0) > 0)
        self._covariates = table[:, d + self._varying].T
        is_short = self._known.sum(axis=1).min() < _MIN_ROWS
        if is_short or not np.nanstd(self._values, axis=1).all():
            raise ValueError(f"The data needs at least {_MIN_ROWS} rows, and no constant column.")

    def _simulate(self, theta: Floats, n: int, rng: np.random.Generator) -> Floats:
        paths = self._simulator.paths(theta, self._table, self._usual_dt, n, rng)
        if not np.isfinite(paths[self._known]).all():
            raise ArithmeticError("the simulation is not finite")
        return paths


class ByStatistics(_Comparison):
    """A run gives the statistics of each copy."""

    n_sim = 4

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        self._function: Callable[[Floats], Any] | None = options["sum_stat"]
        if self._function is None:
            columns = [str(name) for name in data.frame.names]
            columns = [f"column {name}" if name.isdigit() else name for name in columns]
            names = columns + [f"x[{k}]" for k in self._varying]
            longest = None if self._block is None else self._block - 1
            values = self._values[:, :, 0]
            units = self._table[:, UNIT]
            self._default = Statistics(values, self._covariates, units, longest, names)
            self.names = self._default.names
        elif callable(self._function):
            self.names = [str(name) for name in pd.Series(self._own(self._values[:, :, 0])).index]
        else:
            raise TypeError(f"sum_stat must be a function of a data set, not {self._function!r}.")
        p = len(simulator.parameters)
        if not p <= len(self.names) <= _MAX_STATISTICS:
            raise ValueError(
                f"There are {len(self.names)} statistics, where {p} to {_MAX_STATISTICS} are "
                "needed. Give a sum_stat that returns so many."
            )
        self.observed = self._statistics(self._values)[0]
        self.settings = {"sum_stat": self.observed}
        self.width = self.n_sim * len(self.names)

    def outputs(self, points: Floats, effort: int, rng: np.random.Generator) -> Floats:
        """Return the statistics of so many copies."""
        return self._statistics(self._simulate(points, effort, rng))

    def search(self, box: Parameters, options: Options) -> BoxSearch:
        """Return one whose rounds grow only in proportion to the parameters."""
        if options["n_points"] is None and is_auto(options["design"]):
            options = {**options, "n_points": _POINTS_PER_PARAMETER * len(box)}
        search = StatisticsSearch(box, options, self, self.n_sim, StatisticsRegression)
        search.observed = self.observed
        return search

    def bootstrap_task(self, theta: Floats, regression: Any) -> Any:
        """Return one that gives the statistics of a data set simulated at ``theta``."""
        return lambda index, rng: self.outputs(theta[None].copy(), 1, rng)

    def with_bootstrap(self, summary: Summary, search: Any, others: Floats) -> Summary:
        """Add how other statistics move the variates, and the test of fit."""
        variates = search.regression.squashed(others) @ search.regression.loadings
        rng = np.random.default_rng(search.seed)
        of_box = rng.standard_normal((len(others), search.is_weak.sum()))
        misses = measure_misses(self.names, self.observed, others)
        return replace(summary, resampled=-np.hstack([variates, of_box])[..., None], misses=misses)

    def _own(self, values: Floats) -> Any:
        """Return the user's statistics of an array that is shaped like the data, with its gaps."""
        assert self._function is not None
        rows = np.where(self._known, values, np.nan).T
        found = self._function(rows[:, 0] if len(values) == 1 else rows)
        return found if hasattr(found, "keys") else np.ravel(found)

    def _statistics(self, paths: Floats) -> Floats:
        if self._function is None:
            return self._default(paths.transpose(0, 2, 1))
        found = [self._own(path) for path in paths.transpose(2, 0, 1)]
        rows = np.array([list(dict(f).values()) if hasattr(f, "keys") else f for f in found], float)
        if rows.shape[1:] != (len(self.names),) or not np.isfinite(rows).all():
            raise ValueError(
                f"sum_stat must return {len(self.names)} finite numbers, not {found[0]}."
            )
        return rows


class ByDistance(_Comparison):
    """A run gives the negated distance of its copies from the data, and then their summary."""

    n_sim = 8  # which leaves most of a distance's noise to the data

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        if options["sum_stat"] is not None:
            raise ValueError("Give sum_stat or distance, not both: the design weights sum_stat.")
        is_own = callable(options["distance"])
        if is_own:  # which gets arrays shaped like the data, and so no covariates
            self._covariates = self._covariates[:0]
        values = self._with_covariates(self._values)
        units = self._table[:, UNIT]
        self._distance = make_distance(options["distance"], self._block, values, units)
        self._summary = self._distance.summarise(values)
        # One distance that needs no simulation also shows a faulty function at once.
        other = self._distance.summarise(_PROBE_SCALE * np.roll(values, 1, axis=1))
        self.settings = {"distance": self._distance.compare(self._summary, other[None])}
        self.width = 1 + self._summary.size * (self.n_sim if is_own else 1)  # every path, if so

    def _with_covariates(self, paths: Floats) -> Floats:
        shape = (len(self._covariates), *paths.shape[1:])
        return np.concatenate([paths, np.broadcast_to(self._covariates[:, :, None], shape)])

    def outputs(self, points: Floats, effort: int, rng: np.random.Generator) -> Floats:
        """Return those of so many copies."""
        paths = self._with_covariates(self._simulate(points, effort, rng))
        summary = self._distance.summarise(paths)
        return np.append(-self._distances(self._summary, summary[None]), summary)

    def search(self, box: Parameters, options: Options) -> BoxSearch:
        """Return Martinoli's."""
        return BoxSearch(box, options, self, self.n_sim, DistanceRegression)

    def bootstrap_task(self, theta: Floats, regression: Any) -> Any:
        """Return one that gives the coefficients for a data set simulated at ``theta``."""
        projection = regression.fit.projection / regression.unit
        summaries = regression.runs.outputs[:, 1:]

        def task(index: int, rng: np.random.Generator) -> Floats:
            own = self.outputs(theta[None].copy(), 1, rng)[1:]
            return np.asarray(-self._distances(own, summaries) @ projection)

        return task

    def with_bootstrap(self, summary: Summary, search: Any, others: Floats) -> Summary:
        """Add how other data moves the coefficients."""
        return replace(summary, resampled=others[:, None] - summary.surface.coefficients)

    def _distances(self, own: Floats, summaries: Floats) -> Floats:
        distances = self._distance.compare(own, summaries)
        if not np.isfinite(distances).all():
            raise ArithmeticError("the distance is not finite")
        return distances
