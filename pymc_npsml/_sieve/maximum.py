"""The maximum of a surface, and how well a likelihood's runs have determined it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .._arrays import Floats, Ints
from .._models.parameters import Parameters
from .._optimize.curvature import curvature_root
from .likelihood_regression import LikelihoodRegression
from .regions import LogDensity, from_places, is_interior, radii, scale, to_places

STEP = 1e-2  # of a scale, for second differences of a surface
_INSIDE = 1e-4  # of a scale: far less than a pole's distance from its bound
_TOLERANCES = {"ftol": 1e-13, "gtol": 1e-5}
# The surface is flat if it falls by less than this, from this radius on. A normal's falls by 1.
_LEAST_FALL = 0.3
_EDGE = 0.8
_LEAST_CURVATURE = 0.05  # per squared scale, where a well identified maximum has about 1


def climb(heights: LogDensity, parameters: Parameters, starts: Floats, scales: Floats) -> Floats:
    """Return the maximum within the bounds, from the highest of some starts.

    The ``scales`` are about standard errors.
    """
    starts = starts.clip(parameters.lower, parameters.upper)
    start: Floats = starts[heights(starts).argmax()]
    free = ~parameters.held & (scales > 0)
    if not free.any():
        return start
    units = np.diag(scales)[free]
    stencil = _INSIDE * np.vstack([0 * start, units, -units])
    level = heights(start[None])[0]

    def loss(z: Floats) -> tuple[float, Floats]:
        found = heights(start + z @ units + stencil)
        ahead, behind = found[1:].reshape(2, -1)
        return level - found[0], (behind - ahead) / (2 * _INSIDE)

    ends = np.column_stack([parameters.lower, parameters.upper])
    bounds = (ends - start[:, None])[free] / scales[free, None]
    origin = np.zeros(free.sum())
    z = optimize.minimize(loss, origin, jac=True, bounds=bounds, options=_TOLERANCES).x
    theta = start + z @ units
    for side in range(2):  # exactly, whatever the rounding
        theta[free] = np.where(z == bounds[:, side], ends[free, side], theta[free])
    return np.asarray(theta)


class TopErrors(NamedTuple):
    """The errors of the height; of an estimate, in standard errors; and of a variance, relative."""

    height: Any
    estimate: Any
    variance: Any


@dataclass(frozen=True)
class Maximum:
    """That of a regression, whose region the ``points`` stand for."""

    regression: LikelihoodRegression
    parameters: Parameters
    points: Floats
    scales: Floats

    @cached_property
    def _heights(self) -> Floats:
        return self.regression.tempering * self.regression.lower_heights(self.points)

    @cached_property
    def theta(self) -> Floats:
        """The point. If the surface is ``flat``, any high one."""
        start: Floats = self.points[self._heights.argmax()]
        if self.flat.any():
            return start
        return climb(self.regression.heights_at, self.parameters, start[None], self.scales)

    @cached_property
    def flat(self) -> Floats:
        """Zeros; or if the surface has not fallen at the region's edge, each one's part in it."""
        region = self.regression.surface.region
        outer = np.where(radii(region, self.points) > _EDGE, self._heights, -np.inf)
        way = np.zeros(len(self.parameters))
        if outer.max() > self._heights.max() - _LEAST_FALL:
            scaled = scale(region.poles, self.points[:, region.free])
            way[region.free] = np.abs(scaled[outer.argmax()] - region.centre) / scaled.std(axis=0)
        return way

    def _differences(self, moves: Floats, h: float) -> tuple[Floats, Floats, Floats]:
        """Return the height, and the slope and curvature along each move, as rows of weights."""
        middle, ahead, behind = (
            self.regression.terms_at(self.theta + side * h * moves) for side in (0, 1, -1)
        )
        return middle, (ahead - behind) / (2 * h), (ahead + behind - 2 * middle) / h**2

    @property
    def gradient_variance(self) -> Floats:
        """The covariance of the surface's gradient."""
        slopes = self._differences(np.diag(self.scales), _INSIDE)[1]
        slopes /= np.where(self.scales > 0, self.scales, np.inf)[:, None]
        return np.asarray(slopes @ self.regression.covariance @ slopes.T)

    @cached_property
    def profiles(self) -> Floats:
        """The move of one standard error along the profile of each parameter not on a bound."""
        theta = self.theta
        lower = self.parameters.lower
        upper = self.parameters.upper
        inner = (theta > lower) & (theta < upper)
        steps = STEP * self.scales * inner
        root = curvature_root(self.regression.heights_at, theta, steps, lower, upper)
        root = (root * self.scales)[:, inner]
        curvatures, axes = np.linalg.eigh(root.T @ root)
        covariance = axes / np.maximum(curvatures, _LEAST_CURVATURE) @ axes.T
        moves = np.zeros((max(int(inner.sum()), 1), theta.size))
        moves[: inner.sum(), inner] = covariance / np.sqrt(np.diag(covariance))[:, None]
        return moves * self.scales

    def along(self, chosen: Ints, lengths: Floats) -> Floats:
        """Return the points so far along these profiles, which bend as the region's scales do."""
        region = self.regression.surface.region
        centre = to_places(region, self.theta[None])
        slopes = (to_places(region, self.theta + _INSIDE * self.profiles) - centre) / _INSIDE
        points = from_places(region, self.parameters, centre + lengths[:, None] * slopes[chosen])
        points = points[is_interior(self.parameters, points)]
        return np.asarray(points[radii(region, points) < 1])

    @cached_property
    def errors(self) -> TopErrors:
        """Those of the height, the slope and the curvature along each profile."""
        contrasts = self._differences(self.profiles, 10 * _INSIDE)
        return TopErrors(*map(self.regression.errors_of, contrasts))

    def excesses(self, goal: TopErrors) -> Floats:
        """Return each profile's largest error, over its goal."""
        return np.asarray((np.column_stack(self.errors) / goal).max(axis=1))
