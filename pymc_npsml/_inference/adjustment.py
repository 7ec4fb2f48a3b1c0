"""Stretch a criterion so that it can stand for a log-likelihood.

This is Chandler and Bate's (2007) vertical adjustment. With ``d = theta - estimate``, the
criterion's curvature ``H`` and the estimates' covariance ``V``::

    adjusted(theta) = (criterion(theta) - maximum) (d' V^-1 d) / (d' H d)

Their horizontal one would move ``theta``, and so cross its bounds and turn a curved ridge.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from .._checks import warn
from .estimate import Estimate, Quadratic

_NEAR_ZERO = 1e-12  # of the quadratic forms: within a millionth of a standard error of the estimate


class Adjustment(NamedTuple):
    """The two quadratic forms, and their mean ratio, which applies where both are zero."""

    estimate: Floats
    top: float
    quadratic: Quadratic
    precision: Floats
    curvature: Floats
    ratio: float

    def __call__(self, theta: Any, value: Any) -> Any:
        """Return the adjusted value. The arguments are arrays or PyTensor variables."""
        d = theta - self.estimate
        wanted = ((d @ self.precision) * d).sum(axis=-1)
        found = ((d @ self.curvature) * d).sum(axis=-1)
        fall = self.quadratic.fall(self.top - value)
        return -fall * (wanted + _NEAR_ZERO * self.ratio) / (found + _NEAR_ZERO)


def make_adjustment(estimate: Estimate) -> Adjustment:
    """Return the adjustment that gives a criterion the curvature of its fit's covariance."""
    known = estimate.std_errors > 0
    if not known.any():
        raise ValueError(
            "The criterion's scale cannot be calibrated, since its fit has no standard errors. "
            "Pass a converged fit in its place, or adjust=False for a posterior that will not "
            "cover."
        )
    block = np.ix_(known, known)
    known_curvature = np.linalg.inv(estimate.quadratic.inverse_curvature[block])
    ratio = float(known.sum() / np.sum(known_curvature * estimate.cov[block]))
    precision = np.zeros((known.size, known.size))
    curvature = np.zeros((known.size, known.size))
    if (unknown := estimate.free & ~known).any():
        warn(
            f"The fit has no standard error for {estimate.names(unknown)}, so the criterion is "
            "scaled by one factor in all directions. Its credible intervals are only roughly "
            "calibrated."
        )
    else:
        precision[block] = np.linalg.inv(estimate.cov[block])
        curvature[block] = known_curvature
    return Adjustment(estimate.theta, estimate.top, estimate.quadratic, precision, curvature, ratio)
