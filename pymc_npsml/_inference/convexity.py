"""The curvature of a distance, which near its minimum is a cone and not a parabola.

At the very top, the curvature is mostly the sieve's rounding of the cone. So it is measured over a
few standard errors, with the ``convexity`` that makes the fall most nearly quadratic there.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Bools, Floats
from .._criterion.core import Criterion, value_at
from .._optimize.curvature import Curvature
from .estimate import Quadratic

_POINTS_PER_PARAMETER = 200
# The points lie from the nearest to the farthest of these standard errors, which is where intervals
# end. The farthest grows with the dimension, as a posterior's mass moves outward.
_NEAREST = 0.8
_FARTHEST = 2.2
_CONVEXITIES = np.array([0.0, 0.1, 0.3, 1.0, 3.0, 10.0])  # over the mean fall: a parabola to a cone
_LEAST_CORRELATION = 1e-12  # an eigenvalue, for a bootstrap whose estimates lie on a line
_FLATTEST = 10  # no direction curves less than the mean over this


class _Candidate(NamedTuple):
    misfit: float
    convexity: float
    form: Floats
    mean_curvature: float


def fit_quadratic(criterion: Criterion, optimum: Curvature, known: Bools, cov: Floats) -> Quadratic:
    """Return the fall's shape in the ``known`` parameters, whose covariance is ``cov``."""
    k = len(cov)
    errors = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(errors, errors))
    axes = errors[:, None] * vectors * np.sqrt(np.maximum(values, _LEAST_CORRELATION))

    z = np.random.default_rng(0).standard_normal((_POINTS_PER_PARAMETER * k, k))
    radii = np.linspace(_NEAREST, _FARTHEST + math.sqrt(k) / 2, len(z))
    z *= radii[:, None] / np.linalg.norm(z, axis=1, keepdims=True)
    points = np.tile(optimum.theta, (len(z), 1))
    points[:, known] += z @ axes.T
    falls = optimum.value - np.array([value_at(criterion, point[None]) for point in points])
    z = z[np.isfinite(falls)]
    falls = np.maximum(falls[np.isfinite(falls)], 0.0)
    if not falls.any():
        return Quadratic(cov)

    candidates = [_fit_form(z, falls, convexity) for convexity in _CONVEXITIES / falls.mean()]
    best = min(candidates, key=lambda candidate: candidate.misfit)
    curvatures, directions = np.linalg.eigh(best.form)
    axes = axes @ directions
    inverse = axes / np.maximum(curvatures, best.mean_curvature / _FLATTEST) @ axes.T
    return Quadratic(inverse, float(best.convexity))


def _fit_form(z: Floats, falls: Floats, convexity: float) -> _Candidate:
    """Regress the curvature along each point's direction on the products of its coordinates."""
    n, k = z.shape
    squares = (z * z).sum(axis=1)
    products = (z[:, :, None] * z[:, None]).reshape(n, -1) / squares[:, None]
    curvatures = 2 * (falls + convexity * falls**2) / squares
    form = np.linalg.lstsq(products, curvatures)[0]
    misfit = np.std(curvatures - products @ form) / curvatures.mean()
    return _Candidate(misfit, convexity, form.reshape(k, k), curvatures.mean())
