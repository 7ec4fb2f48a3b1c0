"""The limited-information likelihood (Kristensen and Shin 2012, eq. 4).

With a hidden state, the density given some features ``x`` of the past comes from long paths::

    p(y | x, theta) = sum_i K_h(Y_i - y) K_h(X_i - x) / sum_i K_h(X_i - x)

Smoothing widens that density, which would bias a scale downward. The default smooths the data too:
a term is the mean of ``log p`` over the kernel around its observation. The sum is then largest, on
average, at the true parameters for any bandwidth (Basu and Lindsay's idea, 1994).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._models.base import Model
from .._numerics.differences import differentiate
from .._numerics.gauss_transform import gauss_sums
from .._numerics.jit import Floats
from .base import Criterion, Terms
from .replicated.base import Replicated, variance_of
from .replicated.lens import least_mass, sigma_points
from .replicated.past import View

_COPIES_FOR_VARIANCE = 200


class _Nodes(NamedTuple):
    """Where a view's density is read for each row, with what weights, and the defence there."""

    points: Floats
    weights: Floats
    defence: Floats


class LatentNPSML(Replicated):
    """What `NPSML` gives for a model with a hidden state, or when it is given ``lags``."""

    _value_name = "composite log-likelihood"
    _covariances = ("hac", "simulated", "cluster")

    def __init__(self, model: Model, data: Any, given: dict[str, Any]) -> None:
        super().__init__(model, given["differences"])
        self._set_up(model, data, given)
        self._spreads, self._offset = [], np.zeros(self._rows.size)
        for view, lens, share in zip(self._own_views, self._lenses, self._shares, strict=True):
            points, k = lens(self._smoothed(view)), len(view.given)
            self._spreads.append(3 * points[k:].std(axis=1, keepdims=True))
            slopes = lens.log_slopes(points)[k:].sum(axis=0) + np.ravel(self._past.log_slope(view))
            self._offset += share * slopes
        self._own_nodes = self._nodes(self._own_views)

    @property
    def _name(self) -> str:
        return "NPSML"

    def _rebuilt(self, data: Any = None, model: Model | None = None, **changes: Any) -> Criterion:
        given = (
            self._options
            | dict.fromkeys(("dt", "covariates", "groups"))
            | {"n_sim": self.n_sim}
            | changes
        )
        return LatentNPSML(model or self._model, data or self._data, given)

    def pointwise(self, theta: Any) -> Floats:
        """Return each term, in the order of the data: its log density, averaged over the views."""
        return self._terms(self._read(theta))[np.sort(self._rows)]

    def _nodes(self, views: list[View]) -> list[_Nodes]:
        found = []
        for view, points, spread in zip(views, self._points(views), self._spreads, strict=True):
            moves, weights = sigma_points(len(points), self._automatic)
            nodes = (moves[:, :, None] + points[:, None]).reshape(len(points), -1)
            cauchy = 1 / (math.pi * spread * (1 + (nodes[len(view.given) :] / spread) ** 2))
            found.append(_Nodes(nodes, weights, cauchy.prod(axis=0)))
        return found

    def _log_densities(self, theta: Floats, nodes: list[_Nodes]) -> Floats:
        """Return the terms of some series, as densities of what the lenses show."""
        views, excess = self._look_at(self._replicator(theta))
        terms = -0.5 * (excess @ excess) / self._rows.size
        for view, points, share, at in zip(
            views, self._points(views), self._shares, nodes, strict=True
        ):
            k = len(view.given)
            least = least_mass(k)
            joint = gauss_sums(points, at.points)[0] + least * at.defence
            marginal = gauss_sums(points[:k], at.points[:k])[0] + least
            terms += share * (at.weights @ np.log(joint / marginal).reshape(at.weights.size, -1))
        return np.where(np.isnan(terms), -np.inf, terms)

    def _score_variance(self, theta: Floats) -> Floats:
        scores = []
        for values in self._fresh_copies(theta, _COPIES_FOR_VARIANCE):
            nodes = self._nodes(self._past.views(values))
            terms = functools.partial(self._log_densities, nodes=nodes)
            slopes = differentiate(terms, theta, terms(theta), self._rule(rough=True))
            scores.append(slopes.reshape(self._rows.size, -1, theta.size).sum(axis=0))
        return variance_of(scores, theta.size)

    def _evaluator(self, theta: Floats, table: Floats, threads: int | None) -> Terms:
        own = self._data.table
        if len(theta) > 1 or not (table is own or np.array_equal(table, own, equal_nan=True)):
            raise ValueError(
                "A limited-information likelihood takes one value for each parameter, and only the "
                "data that it was built on. For other data, build another."
            )
        return lambda moved: self._by_row(
            self._offset + self._log_densities(moved, self._own_nodes)
        )

    def _settings_shown(self) -> dict[str, Any]:
        return {"views": len(self._lenses)}
