"""The moment conditions of all the views together, for the data or for any series like it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._graph.snapshot import snapshot
from ..._models.trials import adopt, trial_points
from ..replication.criterion import PathCriterion
from ..replication.standardiser import Standardiser
from ..replication.views import View, call_on_arrays, require_finite, require_rowwise
from .conditions import FAMILIES, InstrumentNodes, MomentCondition

_DEFAULT_DEGREE = 2  # the conditional mean and variance


class Moments(NamedTuple):
    """The conditions under one simulation, and its penalties (see ``view_paths``).

    ``of(series, summed)`` gives ``(conditions, rows, paths)``, or the sums over the rows. A series
    of None is the data.
    """

    of: Callable[[Floats | None, bool], Floats]
    penalties: Floats

    def sums(self) -> Floats:
        """Return the data's conditions, summed over its rows."""
        return self.of(None, True)[:, 0]

    def by_row(self) -> Floats:
        """Return the data's ``(conditions, rows)``."""
        return self.of(None, False)[:, :, 0]


class MomentSystem:
    """The test functions and instruments that the options name, checked on the data."""

    def __init__(self, criterion: PathCriterion) -> None:
        options = criterion.options
        self._parameters = criterion.parameters
        self._view_builder = criterion.view_builder
        self._data_views = criterion.data_views
        self._degree = int(options["degree"] or _DEFAULT_DEGREE)
        self._tests = options["tests"]
        self.conditions = [
            MomentCondition(
                standardiser,
                view.given,
                options["instruments"],
                view.first_of_target,
                options["kind"],
                criterion.automatic,
                options["trim"],
            )
            for view, standardiser in zip(self._data_views, criterion.standardisers, strict=True)
        ]
        self._target_scales = [
            Standardiser.of(view.targets, "auto", True) for view in self._data_views
        ]
        if callable(options["instruments"]):
            self._check_instruments(criterion)
        if callable(self._tests):
            self._tests = adopt("tests", self._tests, ("theta", "y", "x"), self._parameters)
            self._tests = snapshot(self._tests)
            # They see all the columns, so the first column's views suffice.
            del self.conditions[sum(view.column == 0 for view in self._data_views) :]
            self._check_tests(criterion)
        self._data_nodes = self._instrument_nodes(self._data_views)

    def _check_instruments(self, criterion: PathCriterion) -> None:
        given = self._data_views[0].given
        points = criterion.standardisers[0](given) if given else np.empty((0, criterion.rows.size))
        instruments = self.conditions[0].instruments
        require_rowwise("instruments", lambda rows: list(instruments(points[:, rows])))
        require_finite("instruments", list(instruments(points)[:, :, None]), criterion.name_term)

    def _check_tests(self, criterion: PathCriterion) -> None:
        theta = trial_points(self._parameters.lower, self._parameters.upper)[0]
        tests = functools.partial(self._users_tests, theta, self._view_builder.values)
        require_rowwise("tests", tests)
        require_finite("tests", tests(), criterion.name_term)

    def learn(self, theta: Floats, paths: Floats, views: list[View], penalties: Floats) -> Moments:
        """Regress the tests on the features in simulated paths, and return the conditions."""
        with np.errstate(all="ignore"):
            tests = self._test_values(theta, paths, views)
            # With a user's tests there may be fewer conditions than views.
            each = zip(self.conditions, self._data_nodes, views, tests, strict=False)
            residuals = [
                condition.residuals(nodes, view.given, values)
                for condition, nodes, view, values in each
            ]

        def of(series: Floats | None, summed: bool) -> Floats:
            with np.errstate(all="ignore"):
                if series is None:
                    nodes = self._data_nodes
                    tests = self._test_values(theta, self._view_builder.values, self._data_views)
                else:
                    own_views = self._view_builder.views(series)
                    nodes = self._instrument_nodes(own_views)
                    tests = self._test_values(theta, series, own_views)
                each = zip(residuals, nodes, tests, strict=True)
                return np.concatenate(
                    [function(at, values, summed) for function, at, values in each]
                )

        return Moments(of, penalties)

    def _instrument_nodes(self, views: list[View]) -> list[InstrumentNodes]:
        return [
            condition.instrument_nodes(view.given, view.targets[0].shape)
            for condition, view in zip(self.conditions, views, strict=False)
        ]

    def _test_values(self, theta: Floats, series: Floats, views: list[View]) -> list[Floats]:
        """Return each condition's ``(tests, rows, paths)``."""
        if callable(self._tests):
            return [np.array(self._users_tests(theta[0], series))] * len(self.conditions)
        family = FAMILIES[self._tests]
        shape = views[0].targets[0].shape
        return [
            family(scale(view.targets), self._degree).reshape(-1, *shape)
            for view, scale in zip(views, self._target_scales, strict=True)
        ]

    def _users_tests(
        self, theta: Floats, series: Floats, rows: slice = slice(None)
    ) -> list[Floats]:
        columns = self._view_builder.at(series)[:, rows]
        y = (columns[0] if len(columns) == 1 else columns).copy()
        x = np.array([feature[rows] for feature in self._view_builder.x(series)])
        named = self._parameters.named(theta)
        return call_on_arrays("tests", self._tests, columns[0].shape, named, y, x)
