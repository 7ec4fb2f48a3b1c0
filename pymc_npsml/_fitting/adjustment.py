"""Stretch a criterion so that it can stand for a log-likelihood.

This is Chandler and Bate's (2007) vertical adjustment. With ``d = theta - estimate``, the
criterion's curvature ``H`` and the estimates' covariance ``V``::

    adjusted(theta) = (criterion(theta) - maximum) (d' V^-1 d) / (d' H d)

Their horizontal one would move ``theta``, and so cross its bounds and turn a curved ridge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._checks import warn
from .._numerics.jit import Floats
from .result import Fit


class Adjustment(NamedTuple):
    """The two quadratic forms, and their mean ratio, which applies where both are zero."""

    estimate: Floats
    fall: Callable[[Any], Any]
    precision: Floats
    curvature: Floats
    ratio: float

    def __call__(self, theta: Any, value: Any) -> Any:
        """Return the adjusted value. The arguments are arrays or PyTensor variables."""
        d = theta - self.estimate
        wanted, found = (((d @ form) * d).sum(axis=-1) for form in (self.precision, self.curvature))
        return -self.fall(value) * (wanted + 1e-12 * self.ratio) / (found + 1e-12)


def adjustment(result: Fit) -> Adjustment:
    """Return the adjustment that gives a criterion the curvature of its fit's covariance."""
    known = result.std_errors.to_numpy() > 0
    if not known.any():
        raise ValueError(
            "The criterion's scale cannot be calibrated, since its fit has no standard errors. "
            "Pass a converged fit in its place, or adjust=False for a posterior that will not "
            "cover."
        )
    block, (precision, curvature) = np.ix_(known, known), np.zeros((2, known.size, known.size))
    cov = result.cov.to_numpy()[block]
    precision[block] = np.linalg.inv(cov)
    curvature[block] = np.linalg.inv(result._bread_inverse[block])
    ratio = float(known.sum() / np.sum(curvature[block] * cov))
    unknown = result.params.index[~known].difference(list(result.fixed))
    if len(unknown):
        warn(
            f"The fit has no standard error for {', '.join(unknown)}, so the criterion is scaled "
            "by one factor in all directions. Its credible intervals are only roughly calibrated."
        )
        precision = curvature = 0 * precision
    return Adjustment(result.params.to_numpy(), result._fall, precision, curvature, ratio)
