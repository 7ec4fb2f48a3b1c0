"""One regression of a likelihood's values on a chart, and what it says of where to look next."""

import functools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats, frozen
from .._models.parameters import Parameters
from .._numerics import sieve
from .._numerics.sieve import STRAIGHT_WIDTH, Sieve, expand, orders_up_to
from .charts import Cloud, LogPrior, Scatter, place_poles, scale, to_ball
from .kernels.peak import TRUSTED, Chart, Peak, evaluate_peak
from .tweedie import POWER, Shrinkage, Tweedie, Values, regress_likelihood, squared_misfit

# A quartic is the first sieve whose curvature at the top is not an average over the bulk.
_ENOUGH_DEGREE = 4
# Of the cubic and quartic terms. If they are shrunk as the others are, the top of a likelihood with
# heavy tails comes out too blunt, and its standard errors a tenth too large.
_FREEDOM = 3.0
_MOST_DEGREE = 8
_MOST_TERMS = 500
POINTS_PER_TERM = 2.5
_POINTS_PER_FURTHER_TERM = 8  # beyond a quartic
_OFFSETS = (0.03, 0.2, 1.0, 30.0)  # of a pole, as in ``place_poles``
_MOST_TILT = 100.0  # of a log prior, beyond which a weight might overflow


class Design(NamedTuple):
    """Points, their log-likelihoods, and the particles behind each: 1 where there are none."""

    points: Floats
    values: Floats
    particles: Floats

    def joined(self, other: "Design") -> "Design":
        """Return the points of both."""
        return Design(*map(np.concatenate, zip(self, other, strict=True)))

    def within(self, chart: Chart) -> "Design":
        """Return the points in a chart's ball."""
        inside = np.linalg.norm(to_ball(chart, self.points), axis=1) <= 1
        return Design(*(column[inside] for column in self))


def count_terms(q: int, degree: int) -> int:
    """Return the size of a polynomial in q parameters."""
    return math.comb(q + degree, degree)


def enough_degree(q: int) -> int:
    """Return the degree that a finished surface has at least."""
    return max([2] + [d for d in (3, _ENOUGH_DEGREE) if count_terms(q, d) <= _MOST_TERMS])


def affordable_degree(q: int, n: int) -> int:
    """Return the highest degree that n points bear. Its error is then mostly noise, and is seen."""
    degree = 2
    while degree < _MOST_DEGREE and count_terms(q, degree + 1) <= _MOST_TERMS:
        share = POINTS_PER_TERM if degree < _ENOUGH_DEGREE else _POINTS_PER_FURTHER_TERM
        if share * count_terms(q, degree + 1) > n:
            break
        degree += 1
    return degree


@functools.cache
def ball_sieve(q: int, degree: int) -> Sieve:
    """Return the powers of a place in the ball."""
    axes = np.tile([-1.0, 1.0, 0.0, STRAIGHT_WIDTH], (q, 1))
    orders = frozen(orders_up_to(q, degree), np.int64)
    return Sieve(sieve.POWER, frozen(axes), orders, frozen(np.eye(degree + 1)))


@dataclass(frozen=True)
class Smoothing:
    """A polynomial of some degree through a design within a chart.

    The chart's ``radius`` is in standard deviations of a posterior: that of the likelihood to a
    ``power``, and the ``log_prior``. A power under 1 tempers the values, and one above 1 draws the
    posterior in around the top. The points of ``spread`` stand for the ball. If the prior ``tilts``
    the fit, that is best where the posterior is and not where the likelihood is.
    """

    chart: Chart
    radius: float
    design: Design
    power: float
    degree: int
    spread: Scatter
    log_prior: LogPrior
    tilts: bool

    @property
    def tempering(self) -> float:
        """The factor on the values in the regression."""
        return min(self.power, 1.0)

    @property
    def reach(self) -> float:
        """The ball's radius in standard errors of the tempered likelihood."""
        return self.radius / math.sqrt(self.power / self.tempering)

    @property
    def _sieve(self) -> Sieve:
        return ball_sieve(self.chart.free.size, self.degree)

    @cached_property
    def _tilts(self) -> Floats:
        points = self.design.points
        return self.tempering * self.log_prior(points) if self.tilts else np.zeros(len(points))

    @cached_property
    def _best(self) -> int:
        return int(np.argmax(self.tempering * self.design.values + self._tilts))

    @cached_property
    def _fit(self) -> Tweedie:
        points, values, particles = self.design
        terms = self.terms_at(points)
        falls = self.tempering * (values - values[self._best])
        tilts = self._tilts - self._tilts[self._best]
        weights = (
            particles / particles.max() * np.exp(POWER * np.clip(tilts, -_MOST_TILT, _MOST_TILT))
        )
        return regress_likelihood(Values(terms, falls, weights), self._shrinkage)

    @property
    def _shrinkage(self) -> Shrinkage:
        """Toward the normal law that the chart was made for."""
        orders = self._sieve.orders
        degrees = orders.sum(axis=1)
        fall = self.reach**2 / 2
        means = np.where((degrees == 2) & (orders.max(axis=1) == 2), -fall, 0.0)
        sds = np.where((degrees > 2) & (degrees <= _ENOUGH_DEGREE), _FREEDOM * fall, fall)
        return Shrinkage(means, sds, np.maximum(degrees - 2, 0))

    @cached_property
    def peak(self) -> Peak:
        """The surface, without its tempering."""
        coefficients = frozen(self._fit.coefficients / self.tempering)
        return Peak(self.chart, self._sieve, coefficients, float(self.design.values[self._best]))

    @cached_property
    def _spread_terms(self) -> Floats:
        return expand(self._sieve, self.spread.places)

    @cached_property
    def heights(self) -> Floats:
        """The tempered surface at the ``spread``, with the prior if that tilts; at most 0."""
        terms = self._spread_terms
        heights = terms @ self._fit.coefficients
        # Less one standard error, so that a place with no points cannot look like a peak.
        heights -= np.sqrt(np.abs(((terms @ self._fit.covariance) * terms).sum(axis=1)))
        if self.tilts:
            heights += self.tempering * self.log_prior(self.spread.points)
        return np.asarray(heights - heights.max())

    def heights_at(self, points: Floats) -> Floats:
        """Return the surface anywhere, with the prior if that tilts."""
        return evaluate_peak(self.peak, points) + (self.log_prior(points) if self.tilts else 0.0)

    @cached_property
    def cloud(self) -> Cloud:
        """The tempered posterior, within the ball."""
        points, _, log_volumes = self.spread
        log_prior = 0.0 if self.tilts else self.log_prior(points)
        return Cloud(
            points,
            special.softmax(self.power / self.tempering * self.heights + log_prior + log_volumes),
        )

    def terms_at(self, points: Floats) -> Floats:
        """Return the sieve's terms at some values of the parameters."""
        return expand(self._sieve, to_ball(self.chart, points))

    @property
    def covariance(self) -> Floats:
        """That of the peak's coefficients."""
        return self._fit.covariance / self.tempering**2

    @property
    def outer_mass(self) -> float:
        """The posterior's share that is at the ball's edge."""
        return float(self.cloud.weights @ (np.linalg.norm(self.spread.places, axis=1) > TRUSTED))

    def bulk_error(self) -> float:
        """Return the surface's root mean square error over the posterior, but for its level."""
        weights = self.cloud.weights
        departures = self._spread_terms - weights @ self._spread_terms
        return math.sqrt(np.sum((departures.T * weights) @ departures * self._fit.covariance))

    def best_offsets(self, parameters: Parameters, offsets: Floats) -> Floats:
        """Move each pole in turn to where a parabola fits best, as Box and Cox's method does."""
        free = self.chart.free
        typical = self.cloud.median
        points = self.design.points[:, free]

        def misfit(trial: Floats) -> float:
            scaled = scale(place_poles(parameters, free, typical, trial), points)
            standard = (scaled - scaled.mean(axis=0)) / scaled.std(axis=0)
            return squared_misfit(expand(ball_sieve(free.size, 2), standard), self._fit)

        best = misfit(offsets)
        for end in map(tuple, np.argwhere(np.isfinite(self.chart.poles))):
            k = _OFFSETS.index(offsets[end])
            for offset in {_OFFSETS[max(k - 1, 0)], *_OFFSETS[k + 1 : k + 2]} - {_OFFSETS[k]}:
                trial = offsets.copy()
                trial[end] = offset
                if (value := misfit(trial)) < best:
                    best = value
                    offsets = trial
        return offsets
