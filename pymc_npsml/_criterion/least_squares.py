"""Criteria of the form ``-|residuals|^2 / 2``."""

import math
from abc import abstractmethod

import numpy as np

from .._arrays import Floats
from .._numerics.differences import differentiate
from .core import Criterion, Linearisation, difference_rule


class LeastSquares(Criterion):
    """A sum of squares on the scale of a log-likelihood, shared equally among the rows.

    The root of its linearisation is the residuals' Jacobian. So ``root' root`` is Gauss and
    Newton's matrix, which serves a covariance in place of the Hessian.
    """

    @abstractmethod
    def residuals(self, theta: Floats) -> Floats:
        """Return the residuals: NaN if there are none."""

    def terms(self, theta: Floats) -> Floats:
        """Return equal shares of the value."""
        value = -0.5 * np.sum(self.residuals(theta) ** 2)
        return np.full(self.n_terms, value / self.n_terms if value > -math.inf else -math.inf)

    def linearise(self, theta: Floats, forward: bool = False) -> Linearisation:
        """Difference the residuals, and not their sum of squares."""
        residuals = self.residuals(theta)
        if not np.isfinite(residuals).all():
            return Linearisation(-math.inf, np.zeros(theta.size), np.zeros((1, theta.size)))
        # At this scale they change as much as a likelihood's terms, for which the steps are made.
        scale = math.sqrt(residuals.size / self.n_terms)

        def scaled(moved: Floats) -> Floats:
            return scale * self.residuals(moved)

        rule = difference_rule(self, forward=forward)
        root = differentiate(scaled, theta, scale * residuals, rule) / scale
        return Linearisation(float(-0.5 * residuals @ residuals), -residuals @ root, root)
