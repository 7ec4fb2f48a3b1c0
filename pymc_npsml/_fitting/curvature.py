"""The shape of a criterion at a point: which parameters are at a bound or flat, and its Hessian.

The Hessian is measured along *axes* on which the scores are uncorrelated with unit length. A unit
there is about one standard error, whatever the parameters' units and correlations.
"""

import itertools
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
        """How far the quadratic's maximum is, in standard errors.

        A steep slope counts even beside a huge bend, which may be nothing but rounding.
        """
        newton = np.sqrt(abs(self.slope @ self.newton_step()))
        return max(float(newton), float(np.linalg.norm(self.slope)) / 100)

    def in_parameters(self, variance: Floats) -> Floats:
        """Return a variance along the axes as the parameters', with NaN where there is none."""
        unknown = self.at_bound | self.flat
        return np.where(unknown | unknown[:, None], np.nan, self.axes @ variance @ self.axes.T)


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
    value, gradient, root = criterion._slope(theta[None])
    lengths = np.linalg.norm(root, axis=0)
    room = np.minimum(theta - lower, upper - theta)
    inward = np.where(theta - lower < upper - theta, 1, -1)
    with np.errstate(invalid="ignore"):
        near = (room == 0) | ((lengths > 0) & (room * lengths < _AT_BOUND))
    at_bound = near & (inward * gradient <= _AT_BOUND * lengths)
    axes, flat = _axes(root, ~at_bound)

    return Curvature(
        theta,
        value,
        at_bound,
        flat,
        axes,
        gradient @ axes,
        _bend(criterion, theta, axes),
    )


def remeasure(criterion: Criterion, shape: Curvature) -> Curvature:
    """Measure another criterion at the same point and along the same axes."""
    slope = criterion._slope(shape.theta[None]).gradient @ shape.axes
    return replace(shape, slope=slope, bend=_bend(criterion, shape.theta, shape.axes))


def _bend(criterion: Criterion, theta: Floats, axes: Floats) -> Floats:
    """Return the negative Hessian, from second differences that stay within the bounds."""
    lower, upper = criterion._parameters.lower, criterion._parameters.upper
    if not axes.size:
        return np.empty((0, 0))
    margin = np.minimum(_AT_BOUND * np.linalg.norm(axes, axis=1), (upper - lower) / 4)
    centre = np.clip(theta, lower + margin, upper - margin)  # a free parameter may sit on its bound
    room, top = np.minimum(centre - lower, upper - centre), criterion._terms(centre[None])
    reach = np.divide(room[:, None], np.abs(axes), out=np.full(axes.shape, np.inf), where=axes != 0)
    steps = np.minimum(
        0.3 * reach.min(axis=0), _STEP_ACROSS_STAIRS if criterion._rule().stairs.any() else _STEP
    )

    def fall(move: Floats) -> float:
        ahead, behind = (criterion._terms((centre + sign * move)[None]) for sign in (1, -1))
        return float((2 * top - ahead - behind).sum())

    with np.errstate(invalid="ignore"):
        for _ in range(4):
            moves = (axes * steps).T
            falls = np.diag([fall(move) for move in moves])
            for i, j in itertools.combinations(range(len(moves)), 2):
                falls[i, j] = falls[j, i] = (
                    fall(moves[i] + moves[j]) - falls[i, i] - falls[j, j]
                ) / 2
            if np.isfinite(falls).all():
                return np.asarray(falls / np.outer(steps, steps))
            steps = steps / 10  # nearer, since the model fails out there
    return np.full(falls.shape, np.nan)
