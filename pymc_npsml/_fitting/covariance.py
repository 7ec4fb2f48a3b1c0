"""The estimates' covariance: from the data's noise, and from the simulation's.

All are ``bread^-1 meat bread^-1`` along the axes of a ``Curvature``, where the outer product of a
likelihood's scores, or Gauss and Newton's matrix, is the identity.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from .._checks import one_of, whole_number
from .._criteria.base import Criterion
from .._data import read_units
from .._numerics.jit import Bools, Floats, Ints
from .._numerics.long_run import long_run_variance
from .._numerics.rows import UNIT
from .curvature import Curvature, remeasure

METHODS = ("hessian", "outer product", "sandwich", "hac", "cluster", "simulated", "bootstrap")
_SETS = 16
_SLIGHT = 0.05  # standard errors
_SAME_BEND = 1.25  # the ratio within which two sets of shocks agree on a curvature


class Request(NamedTuple):
    """Which covariance to compute. Unless it is ``firm``, a noisy Hessian may be replaced."""

    method: str
    firm: bool
    hac_lags: int | None
    clusters: Ints | None
    n_shock_sets: int | None


class Uncertainty(NamedTuple):
    """Covariances of the parameters and the bread's inverse, with NaN where there are none."""

    method: str
    sampling: Floats
    simulation: Floats
    bread_inverse: Floats
    value_error: float = math.nan
    resampled: Floats | None = None
    convexity: float = 0.0


def choose(
    criterion: Criterion, cov: str | None, hac_lags: Any, clusters: Any, n_shock_sets: Any
) -> Request:
    """Check the options of `fit` that concern the covariance."""
    implied = "cluster" if clusters is not None else "hac" if hac_lags is not None else None
    method = one_of("cov", cov or implied or criterion._covariances[0], METHODS)
    if method not in criterion._covariances:
        raise ValueError(
            f"cov={method!r} would be wrong for this {criterion._value_name}. Choose from "
            f"{', '.join(map(repr, dict.fromkeys([*criterion._covariances, 'bootstrap'])))}."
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
    if (
        n_shock_sets is not None
        and (n_shock_sets := whole_number("n_shock_sets", n_shock_sets, 0)) == 1
    ):
        raise ValueError("n_shock_sets must be 0, or at least 2 to show a spread.")
    return Request(method, cov is not None or method != "hessian", lags, units, n_shock_sets)


def assess(criterion: Criterion, shape: Curvature, request: Request) -> Uncertainty:
    """Return the covariances at a maximum."""
    k, method = shape.axes.shape[1], request.method
    if method == "bootstrap":
        return _from_resampling(criterion, shape)
    if not k or not (shape.concave or criterion._least_squares):
        unknown = np.full((shape.theta.size,) * 2, np.nan)
        return Uncertainty(method, unknown, unknown, unknown)
    bread = np.eye(k) if criterion._least_squares or method == "outer product" else shape.bend
    twin = criterion._twin(0) if criterion._noisy_hessian and method != "outer product" else None
    if twin is not None:
        # Simulation noise shows most in second derivatives, and a maximum tends to sit on a ripple,
        # which makes standard errors too small.
        other = remeasure(twin, shape)
        ratios = linalg.eigvalsh(other.bend, shape.bend) if other.concave else np.zeros(1)
        if request.firm or 1 / _SAME_BEND < ratios.min() <= ratios.max() < _SAME_BEND:
            bread = (shape.bend + other.bend) / 2 if other.concave else bread
        else:
            bread, method = np.eye(k), "outer product"
    sampling = inverse = np.linalg.inv(bread)
    if method not in ("hessian", "outer product"):
        sampling = inverse @ _meat(criterion, shape, request) @ inverse
    simulation, value_error = _simulation_error(
        criterion, shape, inverse, sampling, request.n_shock_sets
    )
    sampling, simulation, inverse = map(shape.in_parameters, (sampling, simulation, inverse))
    return Uncertainty(method, sampling, simulation, inverse, value_error)


def _simulation_error(
    criterion: Criterion, shape: Curvature, inverse: Floats, sampling: Floats, n_sets: int | None
) -> tuple[Floats, float]:
    """Return the variance of the estimates over sets of shocks, and the value's sd.

    Other shocks tilt the criterion, and one Newton step says where its maximum then lies
    (Kristensen and Shin, Theorem 3.3). Copies of the data need no such steps: S of them add 1 / S
    of its noise.
    """
    share, theta = criterion._simulation_share, shape.theta[None]
    variance = sampling * (np.nan if share is None else share)
    if (stored := criterion._shock_variance()) is not None:
        variance = inverse @ shape.axes.T @ stored @ shape.axes @ inverse
    values, steps = [], []
    for k in range(n_sets if n_sets is not None else _SETS if share is None else _SETS // 2):
        if (twin := criterion._twin(k)) is None:
            break
        if share is not None:
            values.append(float(twin._terms(theta).sum()))
            continue
        value, gradient, _ = twin._slope(theta, rough=True)
        if np.isfinite(value):
            values.append(value)
            steps.append(_shift(twin, shape, value, gradient @ shape.axes, inverse))
        if (
            n_sets is None
            and len(steps) == 3
            and np.sum(np.square(steps) / np.diag(sampling)) < 3 * _SLIGHT**2
        ):
            break
    if len(steps) > 1:
        variance = np.atleast_2d(np.cov(np.transpose(steps)))
    values = [value for value in values if np.isfinite(value)]
    return variance, float(np.std(values, ddof=1)) if len(values) > 1 else math.nan


def _shift(
    twin: Criterion, shape: Curvature, value: float, slope: Floats, inverse: Floats
) -> Floats:
    """Return Newton's step for other shocks. A long one is resized to the twin's own curvature."""
    step: Floats = inverse @ slope
    if (promise := step @ slope) < _SLIGHT**2:
        return step
    gain = twin._terms((shape.theta + shape.axes @ step)[None]).sum() - value
    return (
        step * float(promise / max(2 * (promise - gain), promise / 2))
        if np.isfinite(gain)
        else step
    )


def _from_resampling(criterion: Criterion, shape: Curvature) -> Uncertainty:
    p, estimates = shape.theta.size, criterion._resampled_estimates()
    inverse, convexity = shape.in_parameters(np.eye(shape.axes.shape[1])), 0.0
    sampling, simulation = (
        np.where(np.isnan(inverse), np.nan, np.cov(rows.T) if len(rows) > p else np.nan)
        for rows in estimates
    )
    known = np.diag(sampling) > 0
    if known.any():
        block = np.ix_(known, known)
        inverse[block], convexity = _bowl(criterion, shape, known, (sampling + simulation)[block])
    resampled = estimates[0] if len(estimates[0]) else None
    return Uncertainty("bootstrap", sampling, simulation, inverse, math.nan, resampled, convexity)


def _bowl(
    criterion: Criterion, shape: Curvature, known: Bools, cov: Floats
) -> tuple[Floats, float]:
    """Return the inverse curvature of a distance over a few standard errors, and its convexity.

    At the very top the curvature is mostly the sieve's rounding of a cone. Further out, a cone's
    fall ``g`` is linear, and ``g + convexity g^2`` is the quadratic that a log-likelihood would be.
    """
    k, (values, vectors) = len(cov), np.linalg.eigh(cov / np.sqrt(np.outer(*[np.diag(cov)] * 2)))
    axes = np.sqrt(np.diag(cov))[:, None] * vectors * np.sqrt(np.maximum(values, 1e-12))
    z = np.random.default_rng(0).standard_normal((200 * k, k))
    z *= np.linspace(0.8, 2.2 + math.sqrt(k) / 2, len(z))[:, None] / np.linalg.norm(
        z, axis=1, keepdims=True
    )
    points = np.tile(shape.theta, (len(z), 1))
    points[:, known] += z @ axes.T
    falls = shape.value - np.array([criterion._terms(point[None]).sum() for point in points])
    z, falls = z[np.isfinite(falls)], np.maximum(falls[np.isfinite(falls)], 0.0)
    if not falls.any():
        return cov, 0.0
    squares, fits = (z * z).sum(axis=1), []
    products = (z[:, :, None] * z[:, None]).reshape(len(z), -1) / squares[:, None]
    for convexity in np.array([0.0, 0.1, 0.3, 1.0, 3.0, 10.0]) / falls.mean():
        bends = 2 * (falls + convexity * falls**2) / squares
        form = np.linalg.lstsq(products, bends)[0]
        fits.append((np.std(bends - products @ form) / bends.mean(), convexity, form, bends.mean()))
    _, convexity, form, mean = min(fits, key=lambda fit: fit[0])
    values, vectors = np.linalg.eigh(form.reshape(k, k))
    axes = axes @ vectors
    return axes / np.maximum(values, mean / 10) @ axes.T, float(convexity)


def _meat(criterion: Criterion, shape: Curvature, request: Request) -> Floats:
    theta, axes = shape.theta[None], shape.axes
    if request.method == "simulated":
        return np.asarray(axes.T @ criterion._score_variance(theta) @ axes)
    scores = criterion._scores(theta) @ axes
    if request.method == "hac":
        variance = long_run_variance(scores, criterion._data.table[:, UNIT], request.hac_lags)
        if request.hac_lags is None and "simulated" in criterion._covariances:
            # One series cannot show a memory that is long beside its length, but its copies can.
            return _at_least(variance, axes.T @ criterion._score_variance(theta) @ axes)
        return variance
    if request.clusters is None:
        return np.asarray(scores.T @ scores)
    sums = pd.DataFrame(scores).groupby(request.clusters).sum().to_numpy()
    return np.asarray(sums.T @ sums * len(sums) / (len(sums) - 1))


def _at_least(variance: Floats, floor: Floats) -> Floats:
    """Raise a variance to another along each of the directions that both have as axes."""
    if not np.isfinite(floor).all():
        return variance
    ridge = 1e-12 * np.trace(floor) * np.eye(len(floor))
    ratios, vectors = linalg.eigh(variance, floor + ridge)
    back = np.linalg.inv(vectors)
    return np.asarray(back.T * np.maximum(ratios, 1.0) @ back)
