"""The limited-information likelihood (Kristensen and Shin 2012, eq. 4).

With a hidden state, the density given some features ``x`` of the past comes from long paths::

    p(y | x, theta) = sum_i K_h(Y_i - y) K_h(X_i - x) / sum_i K_h(X_i - x)

Smoothing widens that density, which would bias a scale downward. The default smooths the data too:
a term is the mean of ``log p`` over the kernel around its observation. The sum is then largest, on
average, at the true parameters for any bandwidth (Basu and Lindsay's idea, 1994).
"""

import math
from typing import Any

import numpy as np

from .._models.base import Model
from .._numerics.gauss_transform import gauss_sums
from .._numerics.jit import Floats
from .base import Criterion, Terms
from .replicated.base import Replicated
from .replicated.lens import sigma_points

_DEFENCE = 0.1  # draws' worth of a wide density, so that no observation is impossible


class LatentNPSML(Replicated):
    """What `NPSML` gives for a model with a hidden state, or when it is given ``lags``."""

    _value_name = "composite log-likelihood"
    _covariances = ("hac", "cluster")

    def __init__(self, model: Model, data: Any, given: dict[str, Any]) -> None:
        super().__init__(model, given["differences"])
        self._set_up(model, data, given)
        self._nodes, self._offset = [], np.zeros(self._rows.size)
        columns = [view.column for view in self._own_views]
        self._shares = [1 / columns.count(c) for c in columns]
        for view, lens, share in zip(self._own_views, self._lenses, self._shares, strict=True):
            points, k = lens(self._smoothed(view)), len(view.given)
            moves, weights = sigma_points(len(points))
            if not self._automatic:
                moves, weights = np.zeros((len(points), 1)), np.ones(1)
            nodes = (moves[:, :, None] + points[:, None]).reshape(len(points), -1)
            wide = 3 * points[k:].std(axis=1, keepdims=True)
            cauchy = np.prod(1 / (math.pi * wide * (1 + (nodes[k:] / wide) ** 2)), axis=0)
            self._nodes.append((nodes, weights, cauchy))
            slopes = lens.log_slopes(points)[k:].sum(axis=0) + np.ravel(self._past.log_slope(view))
            self._offset += share * slopes

    @property
    def _name(self) -> str:
        return "NPSML"

    def _rebuilt(self, data: Any = None, model: Model | None = None, **changes: Any) -> Criterion:
        given = self._options | dict.fromkeys(("dt", "covariates", "groups")) | changes
        return LatentNPSML(model or self._model, data or self._data, given)

    def pointwise(self, theta: Any) -> Floats:
        """Return each term, in the order of the data: its log density, averaged over the views."""
        return self._terms(self._read(theta))[np.sort(self._rows)]

    def _log_densities(self, theta: Floats) -> Floats:
        views, excess = self._look_at(self._replicator(theta))
        terms = self._offset - 0.5 * (excess @ excess) / self._rows.size
        for view, lens, share, (nodes, weights, cauchy) in zip(
            views, self._lenses, self._shares, self._nodes, strict=True
        ):
            points, k = lens(self._smoothed(view)), len(view.given)
            defence = _DEFENCE * (2 * math.pi) ** (-k / 2)
            joint = gauss_sums(points, nodes)[0] + defence * cauchy
            marginal = gauss_sums(points[:k], nodes[:k])[0] + defence
            terms += share * (weights @ np.log(joint / marginal).reshape(weights.size, -1))
        return np.where(np.isnan(terms), -np.inf, terms)

    def _evaluator(self, theta: Floats, table: Floats, threads: int | None) -> Terms:
        own = self._data.table
        if len(theta) > 1 or not (table is own or np.array_equal(table, own, equal_nan=True)):
            raise ValueError(
                "A limited-information likelihood takes one value for each parameter, and only the "
                "data that it was built on. For other data, build another."
            )
        return lambda moved: self._by_row(self._log_densities(moved))

    def _settings_shown(self) -> dict[str, Any]:
        return {"views": len(self._lenses)}
