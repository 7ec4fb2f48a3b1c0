"""The estimates' covariance: from the data's noise, and from the simulation's.

All are ``bread^-1 meat bread^-1`` along the axes of a ``Curvature``, where the outer product of a
likelihood's scores, or Gauss and Newton's matrix, is the identity.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from .._checks import one_of, whole_number
from .._criteria.base import Criterion
from .._data import read_units
from .._numerics.jit import Floats, Ints
from .._numerics.long_run import long_run_variance
from .._numerics.rows import UNIT
from .curvature import Curvature, remeasure

METHODS = ("hessian", "outer product", "sandwich", "hac", "cluster", "simulated", "bootstrap")
_SAME_BEND = 1.25  # the ratio within which two sets of shocks agree on a curvature


class Choice(NamedTuple):
    """Which covariance to compute. Unless it is ``firm``, a noisy Hessian may be replaced."""

    method: str
    firm: bool
    hac_lags: int | None
    clusters: Ints | None


class Uncertainty(NamedTuple):
    """Covariances of the parameters, and the ``bread``'s inverse, with NaN where there are none."""

    method: str
    sampling: Floats
    simulation: Floats
    bread_inverse: Floats


def choose(criterion: Criterion, cov: str | None, hac_lags: Any, clusters: Any) -> Choice:
    """Check the options of `fit` that concern the covariance."""
    implied = "cluster" if clusters is not None else "hac" if hac_lags is not None else None
    method = one_of("cov", cov or implied or criterion._covariances[0], METHODS)
    if method not in criterion._covariances:
        raise ValueError(
            f"cov={method!r} would be wrong for this {criterion._value_name}. Choose from "
            f"{', '.join(map(repr, criterion._covariances))}."
        )
    if implied and (method != implied or (clusters is not None and hac_lags is not None)):
        raise ValueError('clusters goes with cov="cluster" only, and hac_lags with cov="hac".')
    units = None
    if method == "cluster":
        units = criterion._data.table[:, UNIT].astype(np.int64)
        if clusters is not None:
            units = read_units("clusters", clusters, criterion._data.frame)
        if np.unique(units).size <= len(criterion._parameters):
            raise ValueError(
                f"There are {np.unique(units).size} cluster(s), and there must be many more than "
                "parameters. Give clusters= a label for each row."
            )
    lags = None if hac_lags is None else whole_number("hac_lags", hac_lags, 0)
    return Choice(method, cov is not None, lags, units)


def assess(criterion: Criterion, shape: Curvature, choice: Choice) -> Uncertainty:
    """Return the covariances at a maximum."""
    k, method = shape.axes.shape[1], choice.method
    if method == "bootstrap":
        return _from_resampling(criterion, shape)
    if not k or not (shape.concave or criterion._least_squares):
        unknown = np.full((shape.theta.size,) * 2, np.nan)
        return Uncertainty(method, unknown, unknown, unknown)
    bread = np.eye(k) if criterion._least_squares or method == "outer product" else shape.bend
    twin = criterion._twin()
    if twin is not None:
        other = remeasure(twin, shape)
        # Simulation noise shows most in second derivatives, and a maximum tends to sit on a ripple,
        # which makes standard errors too small.
        ratios = linalg.eigvalsh(other.bend, shape.bend) if other.concave else np.zeros(1)
        steady = ratios.min() > 1 / _SAME_BEND and ratios.max() < _SAME_BEND
        if method != "outer product" and (steady or choice.firm):
            bread = (shape.bend + other.bend) / 2 if other.concave else bread
        else:
            bread, method = np.eye(k), "outer product"
    inverse = np.linalg.inv(bread)
    sampling = inverse
    if method not in ("hessian", "outer product"):
        sampling = inverse @ _meat(criterion, shape, choice) @ inverse
    simulation = sampling * (criterion._simulation_share or 0.0)
    return Uncertainty(method, *map(shape.in_parameters, (sampling, simulation, inverse)))


def _from_resampling(criterion: Criterion, shape: Curvature) -> Uncertainty:
    p = shape.theta.size
    inverse = shape.in_parameters(np.eye(shape.axes.shape[1]))
    sampling, simulation = (
        np.where(np.isnan(inverse), np.nan, np.cov(rows.T) if len(rows) > p else np.nan)
        for rows in criterion._resampled_estimates()
    )
    return Uncertainty("bootstrap", sampling, simulation, inverse)


def _meat(criterion: Criterion, shape: Curvature, choice: Choice) -> Floats:
    theta, axes = shape.theta[None], shape.axes
    if choice.method == "simulated":
        return np.asarray(axes.T @ criterion._score_variance(theta) @ axes)
    scores = criterion._scores(theta) @ axes
    if choice.method == "hac":
        variance = long_run_variance(scores, criterion._data.table[:, UNIT], choice.hac_lags)
        if choice.hac_lags is None and "simulated" in criterion._covariances:
            # One series cannot show a memory that is long beside its length, but its copies can.
            return _at_least(variance, axes.T @ criterion._score_variance(theta) @ axes)
        return variance
    if choice.clusters is None:
        return np.asarray(scores.T @ scores)
    sums = pd.DataFrame(scores).groupby(choice.clusters).sum().to_numpy()
    return np.asarray(sums.T @ sums * len(sums) / (len(sums) - 1))


def _at_least(variance: Floats, floor: Floats) -> Floats:
    """Raise a variance to another along each of the directions that both have as axes."""
    if not np.isfinite(floor).all():
        return variance
    ridge = 1e-12 * np.trace(floor) * np.eye(len(floor))
    ratios, vectors = linalg.eigh(variance, floor + ridge)
    back = np.linalg.inv(vectors)
    return np.asarray(back.T * np.maximum(ratios, 1.0) @ back)
