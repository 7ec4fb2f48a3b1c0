"""The ellipsoids on which a peak is fitted, and points in them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints, frozen
from .._models.parameters import Parameters
from .kernels.peak import Chart, on_scales

LogPrior = Callable[[Floats], Floats]

_VAGUE_SPREAD = 1.5  # in the log of the distance from a lone bound
_FIRST_POINTS = 256
_WIDE = 0.5  # of a value's distance from its bound, or else from zero
_AT_BOUND = 0.1  # in place of a distance of zero
# Shares of the last cloud's covariance, and of the squared move from it.
_KEPT = 0.1
_MOMENTUM = 0.3
_LEAST_VARIANCE = 1e-12  # of a direction, as a share of its parameters' own


@dataclass(frozen=True)
class Cloud:
    """Values of all the parameters, one point a row, with weights that add to one."""

    points: Floats
    weights: Floats

    @cached_property
    def median(self) -> Floats:
        """Each parameter's."""
        return np.quantile(self.points, 0.5, 0, weights=self.weights, method="inverted_cdf")


class Scatter(NamedTuple):
    """Points of a ball, as parameters and as ``places`` in it; and the log volume of each."""

    points: Floats
    places: Floats
    log_volumes: Floats


def place_poles(parameters: Parameters, free: Ints, typical: Floats, offsets: Floats) -> Floats:
    """Return poles that are ``offsets`` times as far beyond the bounds as a point is within them.

    A near pole gives a log scale, and a far one leaves the parameter as it is.
    """
    bounds = np.column_stack([parameters.lower, parameters.upper])[free]
    return np.asarray(bounds + offsets * (bounds - typical[free, None]))


def scale(poles: Floats, points: Floats, inverse: bool = False) -> Floats:
    """Return the free parameters of some points on the scales of their poles, or the reverse."""
    return on_scales(frozen(poles), np.array(points, order="C"), inverse)


def log_slopes(poles: Floats, points: Floats) -> Floats:
    """Return the log of the factor by which ``scale`` stretches a volume at each point."""
    slopes = 1 / (points - poles[:, 0]) + 1 / (poles[:, 1] - points)
    return np.asarray(np.log(np.where(slopes > 0, slopes, 1.0)).sum(axis=1))


def moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the covariance."""
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def make_chart(free: Ints, poles: Floats, cloud: Cloud, radius: float, last: Cloud | None) -> Chart:
    """Return the chart that reaches so many of a cloud's standard deviations.

    A search that is still moving gives its ``last`` cloud too. The chart then cannot shrink much at
    once, and is longer along the move, so that the search gathers speed.
    """
    centre, covariance = moments(scale(poles, cloud.points[:, free]), cloud.weights)
    if last is not None:
        last_centre, last_covariance = moments(scale(poles, last.points[:, free]), last.weights)
        move = centre - last_centre
        covariance += _KEPT * last_covariance + _MOMENTUM * np.outer(move, move)
    covariance += _LEAST_VARIANCE * np.diag(np.diag(covariance))
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)) / radius
    return Chart(frozen(free, np.int64), frozen(poles), frozen(centre), frozen(whitening))


def to_ball(chart: Chart, points: Floats) -> Floats:
    """Return the places of some values of the parameters."""
    return np.asarray(
        (scale(chart.poles, points[:, chart.free]) - chart.centre) @ chart.whitening.T
    )


def scatter(chart: Chart, parameters: Parameters, n: int, rng: np.random.Generator) -> Scatter:
    """Return those of n points that are within the bounds. Every radius is as likely as another.

    Points that filled the ball evenly would all be near its edge, and say little of the top.
    """
    q = chart.free.size
    directions = rng.standard_normal((n, q))
    radii = rng.permutation((np.arange(n) + 0.5) / n)
    places = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    own = scale(chart.poles, chart.centre + places @ np.linalg.inv(chart.whitening).T, inverse=True)
    points = np.tile(parameters.lower, (n, 1))
    points[:, chart.free] = own
    within = ((own > parameters.lower[chart.free]) & (own < parameters.upper[chart.free])).all(
        axis=1
    )
    log_volumes = (q - 1) * np.log(radii[within]) - log_slopes(chart.poles, own[within])
    return Scatter(points[within], places[within], log_volumes)


def vague_prior(parameters: Parameters, free: Ints, typical: Floats) -> LogPrior:
    """Return a prior that keeps a design in bounds where the likelihood is flat toward infinity."""
    poles = place_poles(parameters, free, typical, np.ones(1))
    has_lone_bound = np.isfinite(poles).sum(axis=1) == 1
    centre = scale(poles, typical[None, free])

    def log_prior(points: Floats) -> Floats:
        z = (scale(poles, points[:, free]) - centre)[:, has_lone_bound] / _VAGUE_SPREAD
        return np.asarray(log_slopes(poles, points[:, free]) - (z**2).sum(axis=1) / 2)

    return log_prior


def cloud_around(parameters: Parameters, theta: Floats, cov: Floats) -> Cloud:
    """Return a normal cloud, reflected at the bounds. A variance that is NaN is made a wide one."""
    lower = parameters.lower
    upper = parameters.upper
    room = np.minimum(theta - lower, upper - theta)
    sizes = np.where(np.isfinite(room), room, np.abs(theta))
    sizes = np.where(sizes > 0, sizes, np.minimum(_AT_BOUND * (upper - lower), _AT_BOUND))
    is_known = (np.diag(cov) > 0) & ~parameters.held
    sds = np.where(is_known, np.sqrt(np.abs(np.diag(cov))), _WIDE * sizes)
    correlations = np.eye(theta.size)
    block = np.ix_(is_known, is_known)
    correlations[block] = cov[block] / np.outer(sds, sds)[block]
    rng = np.random.default_rng(0)
    points = theta + sds * rng.multivariate_normal(
        0 * theta, correlations, _FIRST_POINTS, method="eigh"
    )
    points = np.where(points < lower, 2 * lower - points, points)
    points = np.where(points > upper, 2 * upper - points, points).clip(lower, upper)
    return Cloud(points, np.full(_FIRST_POINTS, 1 / _FIRST_POINTS))
