"""Criteria of the form ``-|residuals|^2 / 2``."""

import math
from abc import abstractmethod

import numpy as np

from .._numerics import differences
from .._numerics.jit import Floats
from .base import Criterion, Slope, Terms


class Squares(Criterion):
    """A sum of squares, scaled to be about a log-likelihood, and shared equally among the rows."""

    _least_squares = True

    @abstractmethod
    def _residuals(self, theta: Floats) -> Floats:
        """Return the residuals at one row of parameters: NaN if there are none."""

    def _evaluator(self, theta: Floats, table: Floats, threads: int | None) -> Terms:
        def terms(moved: Floats) -> Floats:
            value = -0.5 * np.sum(self._residuals(moved) ** 2)
            return np.full(len(table), value / len(table) if value > -math.inf else -math.inf)

        return terms

    def _slope(self, theta: Floats, rough: bool = False) -> Slope:
        residuals = self._residuals(theta)
        if not np.isfinite(residuals).all():
            return Slope(-math.inf, np.zeros(theta.size), np.zeros((1, theta.size)))
        # At this scale they change as much as a likelihood's terms, for which the steps are made.
        scale = math.sqrt(residuals.size / len(self._data.table))
        jacobian = differences.differentiate(
            lambda moved: scale * self._residuals(moved),
            theta,
            scale * residuals,
            self._rule(rough=rough),
        )
        root = jacobian / scale
        return Slope(float(-0.5 * residuals @ residuals), -residuals @ root, root)
