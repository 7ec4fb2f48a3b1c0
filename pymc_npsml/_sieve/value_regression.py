"""Regress one number on the parameters: a criterion's value, or a negated distance."""

import math

import numpy as np
from scipy.spatial import KDTree

from .._arrays import Floats
from .box_search import BoxRegression, BoxSearch
from .kernels.surface import Region
from .least_squares import count_terms, make_surface, regress
from .runs import Runs

_BULK = 5.0  # plus the number of parameters: the fall of a log-likelihood that holds its posterior
_TOLERABLE_ERROR = 0.3  # of a log-likelihood in its bulk, by leave-one-out

_NEIGHBOURS = 12  # whose median says how far below the top a noisy point lies
_NEAR_TOP = 0.25  # the share of the points that are all allowed about the least error
# Shares of the distances' variance that the surface leaves: mostly noise, and enough to matter if
# the errors have a pattern.
_MOSTLY_NOISE = 0.5
_NOTICEABLE = 0.02
_PATTERNED = 0.8  # the share of nearest neighbours that err on the same side; noise gives a half


class ValueRegression(BoxRegression):
    """Of a criterion on the scale of a log-likelihood. Points near its top get most weight."""

    # The next region reaches three times as far as a criterion's own posterior, since a prior or an
    # adjustment of its curvature may call for that.
    power = 1 / 9

    def __init__(self, search: BoxSearch, region: Region, runs: Runs) -> None:
        super().__init__(search, region, runs)
        self.responses = values = self.runs.outputs[:, :1]
        self._heights = values[:, 0] + search.prior(runs.points)
        sds = self._allowed_errors(region) * self._errors
        self.weights = sds**-2
        self.fit = regress(search.space, self._places, values, sds)
        coefficients = values.T @ self.fit.projection / self.unit
        self.surface = make_surface(region, self.fit.sieve, coefficients, values.max() / self.unit)

    def _allowed_errors(self, region: Region) -> Floats:
        return np.asarray(_BULK + self._heights.max() - self._heights)

    def describe_misfit(self) -> str:
        """Judge by the points near the top."""
        q = self.surface.region.free.size
        in_bulk = (self._heights > self._heights.max() - _BULK - q) & ~self.runs.failed
        error = math.sqrt(np.mean(self.fit.left_out[in_bulk] ** 2))
        if error < _TOLERABLE_ERROR and in_bulk.sum() > count_terms(q, 2):
            return ""
        return (
            f"near the top it has {in_bulk.sum()} point(s), and misses them by {error:.2g}. Narrow "
            "the bounds, or raise n_points or refine."
        )


class DistanceRegression(ValueRegression):
    """Of a negated distance (Martinoli, eq. 3.2). Over a whole box it is his, with no weights."""

    power = 1.5  # since a cone's tails are heavy

    def _allowed_errors(self, region: Region) -> Floats:
        places = self._places
        _, self._neighbours = KDTree(places).query(places, min(len(places), _NEIGHBOURS))
        self._falls = self._heights.max() - np.median(self._heights[self._neighbours], axis=1)
        if region.radius == math.inf:
            return np.ones(len(places))
        return np.asarray(self._falls + (np.quantile(self._falls, _NEAR_TOP) or 1.0))

    @property
    def unit(self) -> float:  # type: ignore[override]
        """A distance has no natural scale. Its noise for one data set, near the top, serves."""
        is_near = self._falls <= np.quantile(self._falls, _NEAR_TOP)
        return math.sqrt(np.mean(self.fit.left_out[is_near] ** 2) * self.runs.efforts[0]) or 1.0

    def describe_misfit(self) -> str:
        """Judge by how much is left unexplained, and by its pattern."""
        errors = self.fit.left_out[:, 0]
        # Medians, since a few points may have huge distances.
        left = np.median(errors**2)
        spread = np.median((self._heights - np.median(self._heights)) ** 2)
        if self.surface.region.radius == math.inf and left >= _MOSTLY_NOISE * spread:
            return (
                "it explains little of how the distances vary. They may be mostly noise; raise "
                "n_sim, or check that the parameters affect the distance."
            )
        same_side = np.sign(errors) == np.sign(errors[self._neighbours[:, 1]])
        if left > _NOTICEABLE * spread and same_side.mean() > _PATTERNED:
            return (
                "neighbouring points miss it on the same side. Raise the degree, refine the design "
                "or narrow the bounds."
            )
        return ""
