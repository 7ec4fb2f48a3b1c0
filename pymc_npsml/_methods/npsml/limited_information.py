"""The limited-information likelihood (Kristensen and Shin 2012, eq. 4).

With a hidden state, the density given some features ``x`` of the past comes from long paths::

    p(y | x, theta) = sum_i K_h(Y_i - y) K_h(X_i - x) / sum_i K_h(X_i - x)

Smoothing widens that density, which would bias a scale downward. The default smooths the data too:
a term is the mean of ``log p`` over the kernel around its observation. The sum is then largest, on
average, at the true parameters for any bandwidth (Basu and Lindsay's idea, 1994).
"""

import functools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ..._criterion.core import Description, Options, Terms, difference_rule
from ..._criterion.protocols import Likelihood
from ..._data import Data
from ..._models.simulator import Simulator
from ..._numerics.differences import differentiate
from ..._numerics.gauss_transform import gauss_sums
from ..replication.criterion import PathCriterion, variance_of
from ..replication.standardiser import least_mass, sigma_points
from ..replication.views import View

# Data sets for the scores' variance, which gives a standard error to 5%. Each costs a gradient.
_PATHS_FOR_VARIANCE = 200
# Where no path comes near, the density is a Cauchy one this many of the data's sds wide.
_DEFENSIVE_WIDTH = 3


class _Nodes(NamedTuple):
    """Where a view's density is read for each row, with what weights, and the Cauchy one there."""

    points: Floats
    weights: Floats
    defensive_density: Floats


class LimitedInformation(PathCriterion, Likelihood):
    """The inside of `NPSML` for a model with a hidden state, or when it is given ``lags``."""

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        super().__init__(simulator, data, options)
        self._defensive_widths = []
        # The densities are of standardised variables, and this takes them to the data's units.
        self._log_jacobian = np.zeros(self.rows.size)
        each = zip(self.data_views, self.points(self.data_views), self.standardisers, strict=True)
        for (view, points, standardiser), weight in zip(each, self.view_weights, strict=True):
            k = len(view.given)
            self._defensive_widths.append(_DEFENSIVE_WIDTH * points[k:].std(axis=1, keepdims=True))
            slopes = standardiser.log_slopes(points)[k:].sum(axis=0)
            self._log_jacobian += weight * (slopes + np.ravel(self.view_builder.log_slope(view)))
        self._data_nodes = self._nodes(self.data_views)

    @cached_property
    def description(self) -> Description:
        """A composite likelihood, whose curvature is not a precision."""
        facts = {"views": len(self.data_views)}
        return self.describe("composite log-likelihood", facts, ("hac", "simulated", "cluster"))

    @property
    def term_rows(self) -> Ints:
        """The rows that have a term."""
        return np.sort(self.rows)

    def terms(self, theta: Floats) -> Floats:
        """Return each row's log density, averaged over the views."""
        return self.by_row(self._log_jacobian + self._log_densities(theta, self._data_nodes))

    def terms_on(self, table: Floats, theta: Floats, threads: int | None = None) -> Terms:
        """Refuse any data but its own, from which the views learnt their constants."""
        own = self.data.table
        if len(theta) > 1 or not (table is own or np.array_equal(table, own, equal_nan=True)):
            raise ValueError(
                "A limited-information likelihood takes one value for each parameter, and only the "
                "data that it was built on. For other data, build another."
            )
        return self.terms

    def score_variance(self, theta: Floats) -> Floats:
        """Take fresh paths as the data, a batch at a time."""
        rule = difference_rule(self, forward=True)
        gradients = []
        for paths in self.fresh_paths(theta, _PATHS_FOR_VARIANCE):
            nodes = self._nodes(self.view_builder.views(paths))
            terms = functools.partial(self._log_densities, nodes=nodes)
            scores = differentiate(terms, theta, terms(theta), rule)
            gradients.append(scores.reshape(self.rows.size, -1, theta.size).sum(axis=0))
        return variance_of(gradients, theta.size)

    def _nodes(self, views: list[View]) -> list[_Nodes]:
        found = []
        for view, points, width in zip(
            views, self.points(views), self._defensive_widths, strict=True
        ):
            moves, weights = sigma_points(len(points), self.automatic)
            nodes = (moves[:, :, None] + points[:, None]).reshape(len(points), -1)
            targets = nodes[len(view.given) :]
            cauchy = 1 / (math.pi * width * (1 + (targets / width) ** 2))
            found.append(_Nodes(nodes, weights, cauchy.prod(axis=0)))
        return found

    def _log_densities(self, theta: Floats, nodes: list[_Nodes]) -> Floats:
        """Return the terms of some series, as densities of the standardised variables."""
        views, penalties = self.view_paths(self.simulate(theta))
        terms = -0.5 * (penalties @ penalties) / self.rows.size
        each = zip(views, self.points(views), self.view_weights, nodes, strict=True)
        for view, points, weight, at in each:
            k = len(view.given)
            least = least_mass(k)
            joint = gauss_sums(points, at.points)[0] + least * at.defensive_density
            marginal = gauss_sums(points[:k], at.points[:k])[0] + least
            terms += weight * (at.weights @ np.log(joint / marginal).reshape(at.weights.size, -1))
        return np.where(np.isnan(terms), -np.inf, terms)
