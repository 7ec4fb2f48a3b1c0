"""The shape of a criterion at a point: which parameters are at a bound or flat, and its Hessian.

The Hessian is measured along *axes* on which the scores are uncorrelated with unit length. A unit
there is about one standard error, whatever the parameters' units and correlations.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._criteria.base import Criterion
from .._numerics.jit import Bools, Floats

_FLAT = 1e-10  # an eigenvalue of the scores' correlations; differencing alone leaves about 1e-13
_AT_BOUND = 1e-3  # standard errors
_STEP, _STEP_ACROSS_STAIRS = 0.02, 1.5  # standard errors


@dataclass(frozen=True)
class Curvature:
    """``slope`` and ``bend``, the negative Hessian, are in the coordinates of the ``axes``."""

    theta: Floats
    value: float
    at_bound: Bools
    flat: Bools
    axes: Floats
    slope: Floats
    bend: Floats

    @property
    def concave(self) -> bool:
        """Whether the criterion falls away along every axis."""
        return bool(np.isfinite(self.bend).all() and (np.linalg.eigvalsh(self.bend) > 1e-6).all())

    def newton_step(self) -> Floats:
        """Return Newton's step along the axes, uphill even where the bend is the wrong way."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.bend))
        along = vectors.T @ self.slope
        step: Floats = vectors @ np.where(
            values > 1e-6, along / np.maximum(values, 1e-6), np.copysign(0.5, along)
        )
        return step

    @property
    def distance(self) -> float:
        """How far the quadratic's maximum is, in standard errors."""
        return float(np.sqrt(abs(self.slope @ self.newton_step())))

    def covariance(self) -> Floats:
        """Return the inverse negative Hessian, with NaN where there is no standard error."""
        unknown = self.at_bound | self.flat | (not self.concave)
        if unknown.all():
            return np.full((unknown.size, unknown.size), np.nan)
        return np.where(
            unknown | unknown[:, None], np.nan, self.axes @ np.linalg.solve(self.bend, self.axes.T)
        )


def _axes(jacobian: Floats, free: Bools) -> tuple[Floats, Bools]:
    """Return the axes of the free parameters, and which of those lie on a flat direction."""
    lengths = np.linalg.norm(jacobian, axis=0)
    live, flat = free & (lengths > 0), free & (lengths == 0)
    scores = jacobian[:, live] / lengths[live]
    values, vectors = np.linalg.eigh(scores.T @ scores)
    kept = values > _FLAT
    flat[live] = np.linalg.norm(vectors[:, ~kept], axis=1) > 1e-3
    axes = np.zeros((free.size, kept.sum()))
    axes[live] = vectors[:, kept] / np.sqrt(values[kept]) / lengths[live, None]
    return axes, flat


def measure(criterion: Criterion, theta: Floats) -> Curvature:
    """Measure the criterion at ``theta``, where it is finite."""
    lower, upper = criterion._parameters.lower, criterion._parameters.upper
    terms, jacobian = criterion._linearise(theta[None])
    gradient, lengths = jacobian.sum(axis=0), np.linalg.norm(jacobian, axis=0)
    room, inward = (
        np.minimum(theta - lower, upper - theta),
        np.where(theta - lower < upper - theta, 1, -1),
    )
    with np.errstate(invalid="ignore"):
        near = (room == 0) | ((lengths > 0) & (room * lengths < _AT_BOUND))
    at_bound = near & (inward * gradient <= _AT_BOUND * lengths)
    axes, flat = _axes(jacobian, ~at_bound)

    return Curvature(
        theta,
        float(terms.sum()),
        at_bound,
        flat,
        axes,
        gradient @ axes,
        _bend(criterion, theta, axes),
    )


def remeasure(criterion: Criterion, shape: Curvature) -> Curvature:
    """Measure another criterion at the same point and along the same axes."""
    slope, bend = (
        _slope(criterion, shape.theta, shape.axes),
        _bend(criterion, shape.theta, shape.axes),
    )
    return replace(shape, slope=slope, bend=bend)


def _slope(criterion: Criterion, theta: Floats, axes: Floats) -> Floats:
    terms, jacobian = criterion._linearise(theta[None])
    return (
        jacobian.sum(axis=0) @ axes if np.isfinite(terms).all() else np.full(axes.shape[1], np.nan)
    )


def _bend(criterion: Criterion, theta: Floats, axes: Floats) -> Floats:
    """Return the negative Hessian, from differences of the slope that stay within the bounds."""
    lower, upper, bend = (
        criterion._parameters.lower,
        criterion._parameters.upper,
        np.zeros((axes.shape[1],) * 2),
    )
    step = _STEP_ACROSS_STAIRS if criterion._rule().stairs.any() else _STEP
    for k, axis in enumerate(axes.T):
        ahead, behind = (
            min(step, 0.3 * _reach(theta, sign * axis, lower, upper)) for sign in (1, -1)
        )
        if min(ahead, behind) > 0.01 * max(ahead, behind):
            ahead = behind = min(ahead, behind)
        for _ in range(4):  # nearer, if the model fails there
            fall = _slope(criterion, theta - behind * axis, axes) - _slope(
                criterion, theta + ahead * axis, axes
            )
            with np.errstate(invalid="ignore"):
                bend[k] = fall / (ahead + behind)
            if np.isfinite(bend[k]).all():
                break
            ahead, behind = ahead / 10, behind / 10
    return (bend + bend.T) / 2


def _reach(theta: Floats, direction: Floats, lower: Floats, upper: Floats) -> float:
    """Return how far one can go in a direction within the bounds."""
    moving = direction != 0
    return float(
        ((np.where(direction > 0, upper, lower) - theta)[moving] / direction[moving]).min()
    )
