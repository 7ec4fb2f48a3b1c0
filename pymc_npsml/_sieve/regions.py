"""The ellipsoids over which a search regresses, and weighted samples of parameters in them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._arrays import Bools, Floats, frozen
from .._models.parameters import Parameters
from .kernels.surface import Region, on_scales

LogDensity = Callable[[Floats], Floats]

_OUTSIDE = 1e-3  # the share of a normal law that its region leaves out
_POINTS_PER_PARAMETER = 512  # that stand for a region, of which a few are run
_TYPICAL_ROWS = 500
_LEAST_VARIANCE = 1e-12  # of a direction, as a share of its parameters' own
# Shares of the last sample's covariance, and of the squared move from it.
_KEPT = 0.1
_MOMENTUM = 0.3
# Adaptive importance sampling: each pass flattens the weights until so many of them count.
_MOST_PASSES = 8
_EFFECTIVE_PER_PARAMETER = 20
_FLATTENINGS = 0.7 ** np.arange(60)

_FIRST_POINTS = 256
_WIDE = 0.5  # of a value's distance from its bound, or else from zero
_AT_BOUND = 0.1  # in place of a distance of zero


@dataclass(frozen=True)
class Sample:
    """Values of all the parameters, one point a row, with weights that add to one."""

    points: Floats
    weights: Floats

    @classmethod
    def of(cls, points: Floats) -> Self:
        """Return these points with equal weights."""
        return cls(points, np.full(len(points), 1 / len(points)))

    @cached_property
    def median(self) -> Floats:
        """Each parameter's."""
        return np.quantile(self.points, 0.5, 0, weights=self.weights, method="inverted_cdf")

    @property
    def scales(self) -> Floats:
        """Each parameter's root mean square departure from the median."""
        return np.asarray(np.sqrt(self.weights @ (self.points - self.median) ** 2))


class Scatter(NamedTuple):
    """Points of a region, and the log of the volume that each stands for."""

    points: Floats
    log_volumes: Floats


def flat(points: Floats) -> Floats:
    """Return the log density of no prior."""
    return np.zeros(len(points))


def usual_radius(q: int) -> float:
    """Return how many standard deviations of a normal law in q parameters hold nearly all of it."""
    return math.sqrt(special.chdtri(q, _OUTSIDE))


def place_poles(parameters: Parameters, typical: Floats, offsets: Floats | float) -> Floats:
    """Return poles that are ``offsets`` times as far beyond the bounds as a point is within them.

    A near pole gives a log scale, and a far one leaves the parameter as it is.
    """
    free = ~parameters.held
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


def whole_box(centre: Floats, half_sides: Floats) -> Region:
    """Return the region of all parameters, which takes this box to the cube within 1 of zero."""
    poles = frozen(np.tile([-np.inf, np.inf], (centre.size, 1)))
    free = frozen(np.arange(centre.size), np.int64)
    return Region(free, poles, frozen(centre), frozen(np.diag(1 / half_sides)), np.inf)


def weakness(poles: Floats, covariance: Floats) -> Floats:
    """Return each parameter's variance, over the squared length in which a criterion may change.

    That is its distance from a pole, or what one row alone would tell of it if the others were
    known. The weaker a parameter is, the less is the criterion like a parabola over its error.
    """
    precisions = (np.linalg.inv(np.linalg.cholesky(covariance)) ** 2).sum(axis=0)
    return np.diag(covariance) * (np.isfinite(poles).any(axis=1) + precisions / _TYPICAL_ROWS)


def make_region(
    parameters: Parameters, poles: Floats, sample: Sample, radius: float, last: Sample | None = None
) -> Region:
    """Return the region that reaches so many of a sample's standard deviations.

    A search that is still moving gives its ``last`` sample too. The region then cannot shrink much
    at once, and is longer along the move, so that the search gathers speed.

    The first axes are those of the parameters of most ``weakness``.
    """
    free = frozen(np.flatnonzero(~parameters.held), np.int64)
    centre, covariance = moments(scale(poles, sample.points[:, free]), sample.weights)
    if last is not None:
        last_centre, last_covariance = moments(scale(poles, last.points[:, free]), last.weights)
        move = centre - last_centre
        covariance += _KEPT * last_covariance + _MOMENTUM * np.outer(move, move)
    covariance += _LEAST_VARIANCE * np.diag(np.diag(covariance))
    order = np.eye(free.size)[np.argsort(-weakness(poles, covariance))]
    whitening = np.linalg.inv(np.linalg.cholesky(order @ covariance @ order.T)) @ order / radius
    return Region(free, frozen(poles), frozen(centre), frozen(whitening), 1.0)


def to_places(region: Region, points: Floats) -> Floats:
    """Return the places of some values of the parameters."""
    departures = scale(region.poles, points[:, region.free]) - region.centre
    return np.asarray(departures @ region.whitening.T)


def from_places(region: Region, parameters: Parameters, places: Floats) -> Floats:
    """Invert ``to_places``."""
    scaled = region.centre + places @ np.linalg.inv(region.whitening).T
    points = np.tile(parameters.lower, (len(places), 1))
    points[:, region.free] = scale(region.poles, scaled, inverse=True)
    return points


def radii(region: Region, points: Floats) -> Floats:
    """Return how far out each point is, with 1 for the region's edge."""
    return np.asarray(np.linalg.norm(to_places(region, points), axis=1) / region.radius)


def is_interior(parameters: Parameters, points: Floats) -> Bools:
    """Return which points have each free parameter strictly within its bounds."""
    is_between = (points > parameters.lower) & (points < parameters.upper)
    return np.asarray((is_between | parameters.held).all(axis=1))


def scatter(
    region: Region, parameters: Parameters, rng: np.random.Generator, least: int = 0
) -> Scatter:
    """Return those of many points that are within the bounds. Each radius is as likely as another.

    Points that filled the ellipsoid evenly would all be near its edge, and say little of the top.
    """
    q = region.free.size
    n = max(_POINTS_PER_PARAMETER * q, least)
    if region.radius == math.inf:  # all of a box
        return Scatter(rng.uniform(parameters.lower, parameters.upper, (n, q)), np.zeros(n))
    directions = rng.standard_normal((n, q))
    lengths = rng.permutation((np.arange(n) + 0.5) / n)
    places = directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]
    points = from_places(region, parameters, places)
    kept = is_interior(parameters, points)
    stretches = log_slopes(region.poles, points[kept][:, region.free])
    return Scatter(points[kept], (q - 1) * np.log(lengths[kept]) - stretches)


def posterior(
    log_density: LogDensity,
    region: Region,
    parameters: Parameters,
    first: Scatter,
    rng: np.random.Generator,
) -> Sample:
    """Return a density's sample within a region, by importance sampling from the ``first`` points.

    While few points carry the weight, others are drawn around them.
    """
    q = region.free.size
    points, log_volumes = first
    for _ in range(_MOST_PASSES):
        log_weights = log_density(points) + log_volumes
        wanted = min(_EFFECTIVE_PER_PARAMETER * q, np.isfinite(log_weights).sum() / 2)
        for power in _FLATTENINGS:
            sample = Sample(points, special.softmax(power * log_weights))
            if sample.weights @ sample.weights * wanted < 1:
                break
        if power == 1:
            break
        nearer = make_region(parameters, region.poles, sample, usual_radius(q))
        points, log_volumes = scatter(nearer, parameters, rng)
        is_inside = radii(region, points) <= 1
        if is_inside.sum() < _EFFECTIVE_PER_PARAMETER * q:  # as in a corner of the bounds
            break
        points, log_volumes = points[is_inside], log_volumes[is_inside]
    return sample


def sample_around(parameters: Parameters, theta: Floats, cov: Floats) -> Sample:
    """Return a normal sample, reflected at the bounds. A variance of NaN is made a wide one."""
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
    shocks = rng.multivariate_normal(0 * theta, correlations, _FIRST_POINTS, method="eigh")
    points = theta + sds * shocks
    points = np.where(points < lower, 2 * lower - points, points)
    return Sample.of(np.where(points > upper, 2 * upper - points, points).clip(lower, upper))
