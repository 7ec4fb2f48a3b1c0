"""The top of a smoothing's surface, and how well the design has determined it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._arrays import Floats
from .._models.parameters import Parameters
from .._optimize.curvature import curvature_root
from .charts import scale
from .smoothing import Smoothing

STEP = 1e-2  # of a scale, for differences of the surface
_INSIDE = 1e-4  # of a scale: far less than a pole's distance from its bound
# The surface is flat if it falls by less than this, from this radius on. A normal's falls by 1.
_LEAST_FALL = 0.3
_EDGE = 0.8
_LEAST_CURVATURE = 0.05  # per squared scale, where a sound peak has about 1


class TopErrors(NamedTuple):
    """The errors of the height; of an estimate, in standard errors; and of a variance, relative."""

    height: float
    estimate: float
    variance: float


@dataclass(frozen=True)
class Summit:
    """The highest point within the bounds."""

    smoothing: Smoothing
    parameters: Parameters

    @cached_property
    def scales(self) -> Floats:
        """About a standard error of each parameter; 0 for one that is held."""
        smoothing = self.smoothing
        cloud = smoothing.cloud
        variances = cloud.weights @ (cloud.points - cloud.median) ** 2
        return np.asarray(np.sqrt(variances * max(smoothing.power, 1.0)))

    @cached_property
    def theta(self) -> Floats:
        """The point. If the surface is ``flat``, any high one."""
        smoothing = self.smoothing
        start: Floats = smoothing.spread.points[smoothing.heights.argmax()]
        if self.flat.any():
            return start
        free = smoothing.chart.free
        units = np.diag(self.scales)[free]
        stencil = _INSIDE * np.vstack([0 * start, units, -units])

        def loss(z: Floats) -> tuple[float, Floats]:
            heights = smoothing.heights_at(start + z @ units + stencil)
            ahead, behind = heights[1:].reshape(2, -1)
            return -heights[0], (behind - ahead) / (2 * _INSIDE)

        ends = np.column_stack([self.parameters.lower, self.parameters.upper])
        bounds = (ends - start[:, None])[free] / self.scales[free, None]
        z = optimize.minimize(
            loss, np.zeros(free.size), jac=True, method="L-BFGS-B", bounds=bounds
        ).x
        theta = start + z @ units
        for side in range(2):  # exactly, whatever the rounding
            theta[free] = np.where(z == bounds[:, side], ends[free, side], theta[free])
        return np.asarray(theta)

    @cached_property
    def flat(self) -> Floats:
        """Zeros; or if the surface has not fallen at the ball's edge, each one's part in it."""
        smoothing = self.smoothing
        chart = smoothing.chart
        points, places, _ = smoothing.spread
        heights = smoothing.heights  # less their errors, which are largest at the edge
        outer = np.where(np.linalg.norm(places, axis=1) > _EDGE, heights, -np.inf)
        way = np.zeros(points.shape[1])
        if outer.max() > heights.max() - _LEAST_FALL:
            scaled = scale(chart.poles, points[:, chart.free])
            way[chart.free] = np.abs(scaled[outer.argmax()] - chart.centre) / scaled.std(axis=0)
        return way

    @property
    def gradient_variance(self) -> Floats:
        """The covariance of the surface's gradient."""
        h = _INSIDE * self.scales
        ahead, behind = (
            self.smoothing.terms_at(self.theta + move) for move in (np.diag(h), -np.diag(h))
        )
        slopes = (ahead - behind) / np.where(h > 0, 2 * h, np.inf)[:, None]
        return np.asarray(slopes @ self.smoothing.covariance @ slopes.T)

    @cached_property
    def contrasts(self) -> tuple[Floats, Floats, Floats]:
        """The height, slope and curvature as rows of weights on the coefficients.

        They are along the profile of each parameter that is not on a bound, in standard errors.
        """
        smoothing = self.smoothing
        theta = self.theta
        lower = self.parameters.lower
        upper = self.parameters.upper
        inner = (theta > lower) & (theta < upper)
        root = curvature_root(smoothing.heights_at, theta, STEP * self.scales * inner, lower, upper)
        root = (root * self.scales)[:, inner]
        curvatures, axes = np.linalg.eigh(root.T @ root)
        covariance = axes / np.maximum(curvatures, _LEAST_CURVATURE) @ axes.T
        moves = np.zeros((max(int(inner.sum()), 1), theta.size))
        moves[: inner.sum(), inner] = covariance / np.sqrt(np.diag(covariance))[:, None]
        h = 10 * _INSIDE
        middle, ahead, behind = (
            smoothing.terms_at(theta + side * h * moves * self.scales) for side in (0, 1, -1)
        )
        return middle, (ahead - behind) / (2 * h), (ahead + behind - 2 * middle) / h**2

    @property
    def errors(self) -> TopErrors:
        """The largest of each kind."""
        covariance = self.smoothing.covariance
        variances = [((each @ covariance) * each).sum(axis=1).max() for each in self.contrasts]
        return TopErrors(*np.sqrt(np.abs(variances)))
