"""The estimates' covariance: from the data's noise, and from the simulation's.

All are sandwiches, ``bread^-1 meat bread^-1``, along the axes of a ``Curvature``. There the outer
product of a likelihood's scores, or Gauss and Newton's matrix, is the identity.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from .._arrays import Floats
from .._criterion.core import Criterion
from .._criterion.least_squares import LeastSquares
from .._criterion.protocols import Emulator
from .._numerics.long_run import long_run_variance
from .._optimize.curvature import Curvature
from .._progress import shows_progress
from .bread import choose_bread
from .convexity import fit_quadratic
from .estimate import Quadratic
from .request import CURVATURE_COVARIANCES, Request
from .simulation_error import OtherShocks, simulation_error

_RIDGE = 1e-12  # of a variance's trace, which makes a singular one definite


class Uncertainty(NamedTuple):
    """Covariances of the parameters, with NaN where there are none, and what else a fit keeps."""

    method: str
    sampling: Floats
    simulation: Floats
    quadratic: Quadratic
    value_error: float = math.nan
    resampled: Floats | None = None
    doubt: str | None = None
    sim_offset: Floats | None = None


@shows_progress("measuring the standard errors")
def measure_uncertainty(criterion: Criterion, optimum: Curvature, request: Request) -> Uncertainty:
    """Return the covariances at a maximum."""
    if request.method == "bootstrap" and isinstance(criterion, Emulator):
        return _from_resampling(criterion, optimum)
    if not optimum.axes.size or not (optimum.concave or isinstance(criterion, LeastSquares)):
        unknown = np.full((optimum.theta.size,) * 2, np.nan)
        return Uncertainty(request.method, unknown, unknown, Quadratic(unknown))

    others = OtherShocks(criterion)
    bread, method, doubt = choose_bread(criterion, others, optimum, request)
    inverse = np.linalg.inv(bread)
    sampling = inverse
    if method not in CURVATURE_COVARIANCES:
        # A row that a parameter fits exactly shows no variance, so the model's own must serve.
        missed = np.reshape(optimum.missed, (-1, optimum.theta.size)) @ optimum.axes
        is_of_rows = request.method != "simulated"
        meat = _meat(criterion, optimum, request) + is_of_rows * missed.T @ missed
        sampling = inverse @ meat @ inverse
    simulation, value_error, offset = simulation_error(
        others, optimum, inverse, sampling, request.n_shock_sets
    )
    return Uncertainty(
        method,
        optimum.in_parameters(sampling),
        optimum.in_parameters(simulation),
        Quadratic(optimum.in_parameters(inverse)),
        value_error,
        doubt=doubt,
        sim_offset=offset,
    )


def _meat(criterion: Criterion, optimum: Curvature, request: Request) -> Floats:
    """Return the variance of the gradient along the axes."""
    theta = optimum.theta[None]
    axes = optimum.axes
    if request.method == "simulated":
        return np.asarray(axes.T @ criterion.score_variance(theta) @ axes)
    scores = criterion.row_scores(theta) @ axes
    if request.method == "hac":
        variance = long_run_variance(scores, criterion.data.units, request.hac_lags)
        if request.hac_lags is None and "simulated" in criterion.description.covariances:
            # One series cannot show a memory that is long beside its length, but its paths can.
            return _at_least(variance, axes.T @ criterion.score_variance(theta) @ axes)
        return variance
    if request.clusters is None:
        return np.asarray(scores.T @ scores)
    sums = pd.DataFrame(scores).groupby(request.clusters).sum().to_numpy()
    return np.asarray(sums.T @ sums * len(sums) / (len(sums) - 1))


def _at_least(variance: Floats, floor: Floats) -> Floats:
    """Raise a variance to another along each of the directions that both have as axes."""
    if not np.isfinite(floor).all():
        return variance
    ratios, directions = linalg.eigh(
        variance, floor + _RIDGE * np.trace(floor) * np.eye(len(floor))
    )
    inverse = np.linalg.inv(directions)
    return np.asarray(inverse.T * np.maximum(ratios, 1.0) @ inverse)


def _from_resampling(criterion: Emulator, optimum: Curvature) -> Uncertainty:
    for_other_data, for_other_shocks = criterion.resampled_estimates()
    inverse = optimum.in_parameters(np.eye(optimum.axes.shape[1]))

    def covariance(estimates: Floats) -> Floats:
        if len(estimates) <= optimum.theta.size:
            return np.full_like(inverse, np.nan)
        return np.where(np.isnan(inverse), np.nan, np.cov(estimates.T))

    sampling = covariance(for_other_data)
    simulation = covariance(for_other_shocks)
    known = np.diag(sampling) > 0
    convexity = 0.0
    if known.any():
        block = np.ix_(known, known)
        inverse[block], convexity = fit_quadratic(
            criterion, optimum, known, (sampling + simulation)[block]
        )
    resampled = for_other_data if len(for_other_data) else None
    return Uncertainty(
        "bootstrap", sampling, simulation, Quadratic(inverse, convexity), resampled=resampled
    )
