"""One regression of a likelihood's estimates over a region.

A polynomial has more terms than a search in many parameters can afford runs. But a run gives every
row's term, and not only their sum. Regressed on the place, those give the rows' scores, whose outer
product is nearly the curvature (Berndt, Hall, Hall and Hausman 1974). The quadratic terms are then
shrunk toward that, and the runs need only grow in proportion to the parameters. Only the few
weakest parameters then get terms of a higher degree. They need them: over two standard errors their
ridge bends, and a quadratic takes it for shorter than it is.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import Floats, frozen
from .kernels.basis import Sieve, expand
from .kernels.surface import Region, heights
from .least_squares import count_terms, make_surface, polynomial
from .regions import LogDensity, to_places, weakness
from .runs import Runs
from .tweedie import POWER, Shrinkage, Values, regress_likelihood

# A quartic is the first sieve whose curvature at the top is not an average over the bulk.
_ENOUGH_DEGREE = 4
# Of the cubic and quartic terms. If they are shrunk as the others are, the top of a likelihood with
# heavy tails comes out too blunt, and its standard errors a tenth too large.
_FREEDOM = 3.0
_DEGREES = (2, 3, 4, 6, 8)  # a higher odd one would rise toward one side, where the runs are few
_MOST_TERMS = 500
# If all parameters would have too many, at most so many get higher terms, from such a ``weakness``.
_MOST_WEAK = 4
_WEAK = 0.006  # as of a variance that correlations make three times as large
POINTS_PER_TERM = 2.5
_POINTS_PER_FURTHER_TERM = 8  # beyond a quartic
_MOST_TILT = 100.0  # of a log prior, beyond which a weight might overflow
_SCORES_ERROR = 0.15  # a first guess at that of their outer product, relative to the curvature
_LEAST_CURVATURE = 0.01  # as a share of that which a region was made for


class Sieves(NamedTuple):
    """Quadratics in ``q`` places, with terms of up to the ``most`` degree in the first ``m``."""

    q: int
    m: int
    most: int

    @classmethod
    def of(cls, region: Region, reach: float, is_sparse: bool) -> Self:
        """Return those for a region that reaches so many standard errors."""
        q = region.free.size
        if is_sparse or count_terms(q, 3) > _MOST_TERMS:
            axes = np.linalg.inv(reach * region.whitening)
            n_weak = np.sum(weakness(region.poles, axes @ axes.T) > _WEAK)
            return cls(q, int(np.clip(n_weak, 1, _MOST_WEAK)), _ENOUGH_DEGREE)
        most = max(d for d in _DEGREES if count_terms(q, d) <= _MOST_TERMS)
        return cls(q, q, most)

    def _points_for(self, degree: int) -> int:
        share = POINTS_PER_TERM if degree <= _ENOUGH_DEGREE else _POINTS_PER_FURTHER_TERM
        higher = count_terms(self.m, degree) - count_terms(self.m, 2)
        return math.ceil(share * (count_terms(self.q, 2) + higher))

    @property
    def enough_points(self) -> int:
        """Those that a finished surface needs at least."""
        return self._points_for(min(self.most, _ENOUGH_DEGREE))

    def borne_by(self, n: int) -> Sieve:
        """Return the largest that n points bear. Its error is then mostly noise, and is seen."""
        degree = max(
            (d for d in _DEGREES if d <= self.most and self._points_for(d) <= n), default=2
        )
        quadratic = polynomial(self.q, 2)
        _, _, orders, mixing = polynomial(self.m, degree)
        higher = np.pad(orders[orders.sum(axis=1) > 2], [(0, 0), (0, self.q - self.m)])
        return quadratic._replace(
            orders=frozen([*quadratic.orders, *higher], np.int64), mixing=mixing
        )


class LikelihoodRegression:
    """A polynomial through the runs within a region.

    The region's ``radius`` is in standard deviations of a posterior: that of the likelihood and the
    ``prior`` to a ``power``, times a ``vague`` prior. A power under 1 tempers the values, and one
    above 1 draws the posterior in around the top. The prior tilts the fit, which is then best where
    the posterior is and not where the likelihood is.

    The ``surface`` and the ``covariance`` of its coefficients are without the tempering.
    """

    def __init__(
        self,
        region: Region,
        radius: float,
        runs: Runs,
        sieve: Sieve,
        power: float,
        prior: LogDensity,
        vague: LogDensity,
    ) -> None:
        self.runs = runs
        self.tempering = tempering = min(power, 1.0)
        self._power = power
        self._prior = prior
        self._vague = vague
        places = to_places(region, runs.points)
        tilts = prior(runs.points)
        best = np.argmax(runs.totals + tilts)
        level = runs.totals[best]
        tilts = np.clip(tempering * (tilts - tilts[best]), -_MOST_TILT, _MOST_TILT)
        weights = runs.efforts / runs.efforts.max() * np.exp(POWER * tilts)
        values = Values(expand(sieve, places), tempering * (runs.totals - level), weights)
        fall = radius**2 * tempering / power / 2
        fit = regress_likelihood(values, self._shrinkage(sieve.orders, places, fall))
        self.responses = fit.responses[:, None]
        self.weights = fit.weights
        self.covariance = fit.covariance / tempering**2
        coefficients = fit.coefficients / tempering
        coefficients[0] += level
        self.surface = make_surface(region, sieve, coefficients, level)

    def _shrinkage(self, orders: Any, places: Floats, fall: float) -> Shrinkage:
        """Toward the normal law that the region was made for, or that the rows' scores give."""
        degrees = orders.sum(axis=1)
        curvature = 2 * fall * np.eye(places.shape[1])
        sds = np.where((degrees > 2) & (degrees <= _ENOUGH_DEGREE), _FREEDOM * fall, fall)
        groups = np.maximum(degrees - 2, 0)
        quadratic = orders[degrees == 2]
        if self.runs.outputs.shape[1] > 1:
            of_scores = self.tempering * _curvature_of_scores(self.runs, places)
            curvature = _LEAST_CURVATURE * curvature + of_scores
            sds[degrees == 2] = _SCORES_ERROR * np.exp(quadratic @ np.log(np.diag(curvature)) / 2)
            groups = np.maximum(degrees - 1, 0)
        first, second = np.argmax(quadratic > 0, axis=1), np.argmax(quadratic.cumsum(1) > 1, axis=1)
        means = np.zeros(len(orders))
        means[degrees == 2] = -curvature[first, second] / quadratic.max(axis=1)
        return Shrinkage(means, sds, groups)

    def heights_at(self, points: Floats) -> Floats:
        """Return the surface anywhere, with the prior."""
        return heights(self.surface, points) + self._prior(points)

    def lower_heights(self, points: Floats) -> Floats:
        """Return that less one standard error, so that a place with no runs cannot look high."""
        terms = self.terms_at(points)
        fitted = terms @ self.surface.coefficients[0] + self._prior(points)
        return np.asarray(fitted - self.errors_of(terms))

    def log_density(self, points: Floats) -> Floats:
        """Return that of the posterior to its power."""
        return self._power * self.lower_heights(points) + self._vague(points)

    def terms_at(self, points: Floats) -> Floats:
        """Return the sieve's terms at some values of the parameters."""
        return expand(self.surface.sieve, to_places(self.surface.region, points))

    def errors_of(self, contrasts: Floats) -> Floats:
        """Return the standard error of each row's weighted sum of the coefficients."""
        return np.asarray(np.sqrt(np.abs(((contrasts @ self.covariance) * contrasts).sum(axis=1))))

    def error_over(self, draws: Floats) -> float:
        """Return the surface's root mean square error over some draws, but for its level."""
        terms = self.terms_at(draws)
        return math.sqrt(np.mean(self.errors_of(terms - terms.mean(axis=0)) ** 2))


def _curvature_of_scores(runs: Runs, places: Floats) -> Floats:
    """Return the scores' outer product, at the size that the runs' sums show."""
    places = places[np.isfinite(runs.totals)]
    runs = runs.where(np.isfinite(runs.totals))
    roots = np.sqrt(runs.efforts)[:, None]
    linear = roots * np.column_stack([np.ones(len(places)), places])
    slopes = np.linalg.lstsq(linear, roots * runs.outputs)[0][1:]
    product = slopes @ slopes.T
    falls = roots * np.einsum("ij,jk,ik->i", places, product, places)[:, None] / 2
    size = np.linalg.lstsq(np.hstack([linear, -falls]), roots[:, 0] * runs.totals)[0][-1]
    return np.asarray(max(size, _LEAST_CURVATURE) * product)
