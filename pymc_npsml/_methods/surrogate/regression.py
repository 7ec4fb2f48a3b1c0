"""Regress values on a sieve (Martinoli, eq. 3.5), and find the highest point of the result."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import optimize

from ..._arrays import Floats, frozen
from ..._checks import one_of, whole_number, within_memory
from ..._numerics.sieve import (
    LEGENDRE,
    POWER,
    SPLINE,
    STRAIGHT_WIDTH,
    Blend,
    Sieve,
    evaluate_blend,
    expand,
    orders_up_to,
    shares,
)
from .designs import from_unit, neighbourhood, sobol, to_unit

BASES = {"power": POWER, "legendre": LEGENDRE, "spline": SPLINE}

_MIN_DEGREE = 2  # the lowest that has a maximum inside the box
_MAX_DEGREE = 100  # a round limit on a user's own degree, far above any that is useful
# The limits within which a rule chooses. A larger sieve can follow a sharper optimum, but fits more
# noise, and its decomposition costs the square of its terms.
_MAX_CHOSEN_DEGREE = 14
_MAX_CHOSEN_TERMS = 1000
_MIN_POINTS_PER_TERM = 3
_MATRICES_HELD = 3.0  # of points by terms: the terms, their singular vectors and the projection
_SPLINE_POINTS_PER_DEGREE = 20  # ample to match splines to polynomials by least squares

# Below this ratio of singular values, a solution would keep fewer than 4 of its 16 digits.
_RANK_TOLERANCE = 1e-12
# These keep an exact fit from dividing by zero, and from taking the log of zero.
_MIN_LEVERAGE_GAP = 1e-9
_TINY = 1e-300

# The candidates for a local search's start are Sobol points and the design's own. Their numbers are
# a trade-off: more can find a narrower peak, but slow every maximisation.
_CANDIDATES_PER_PARAMETER = 512
_MAX_SOBOL_CANDIDATES = 2048
_MAX_DESIGN_CANDIDATES = 4096
# How far apart starts are, on the unit cube. Nearer starts tend to find the same peak, and farther
# ones can skip a rival.
_START_SEPARATION = 0.15
# The search sees the unit cube and a surface whose range is 1, so absolute figures serve. The step
# is near the cube root of the rounding error, which suits central differences, and the tolerances
# are tighter than scipy's own.
_DIFFERENCE_STEP = 1e-6
_SEARCH_TOLERANCES = {"ftol": 1e-11, "gtol": 1e-6}


@dataclass(frozen=True)
class SieveSpace:
    """The options that choose a sieve. ``degree`` is a number, or the rule that picks one."""

    basis: str
    tensor: bool
    degree: int | str

    def __post_init__(self) -> None:
        one_of("basis", self.basis, BASES)
        if isinstance(self.degree, str):
            one_of("degree", self.degree, ("aic", "bic", "cv"))
        else:
            degree = whole_number("degree", self.degree, _MIN_DEGREE, _MAX_DEGREE)
            object.__setattr__(self, "degree", degree)  # the class is frozen

    def size(self, p: int, degree: int) -> int:
        """Return the number of terms."""
        if self.tensor:
            return int((degree + 1) ** p)
        return math.comb(degree + p, p)

    def degrees(self, p: int, n: int) -> list[int]:
        """Return the degrees to try on n points, or say why there is none."""
        lowest = _MIN_DEGREE if isinstance(self.degree, str) else self.degree
        n_terms = self.size(p, lowest)
        if n_terms >= n:
            raise ValueError(
                f"A sieve of degree {lowest} in {p} parameter(s) has {n_terms:,} terms, "
                f"and needs more than {n} usable points. Add points, or lower the degree."
            )
        within_memory("The regression", _MATRICES_HELD * n * n_terms, "Lower the degree.")
        if not isinstance(self.degree, str):
            return [lowest]
        max_terms = min(n / _MIN_POINTS_PER_TERM, _MAX_CHOSEN_TERMS)
        higher = range(lowest + 1, _MAX_CHOSEN_DEGREE + 1)
        return [lowest] + [degree for degree in higher if self.size(p, degree) <= max_terms]

    def sieve(self, axes: Floats, degree: int) -> Sieve:
        """Return the sieve of one degree. A spline's has as many functions as a polynomial's."""
        basis = BASES[self.basis]
        if basis == SPLINE and degree <= 3:
            basis = LEGENDRE  # a cubic spline with so few functions has no knot
        mixing = _rising_splines(degree) if basis == SPLINE else np.eye(degree + 1)
        orders = self._orders(len(axes), degree)
        return Sieve(basis, frozen(axes), frozen(orders, np.int64), frozen(mixing))

    def _orders(self, p: int, degree: int) -> list[tuple[int, ...]]:
        """Return each term's degree on each axis."""
        # Stored checkpoints depend on the order of the terms, since they hold coefficients.
        if self.tensor:
            return list(itertools.product(range(degree + 1), repeat=p))
        return orders_up_to(p, degree)


def _rising_splines(degree: int) -> Floats:
    """Return the splines nearest to Legendre's polynomials, to which a total degree can apply.

    Row k has the weights of the B-splines in the spline that stands for degree k.
    """
    axes = frozen([[-1, 1, 0, STRAIGHT_WIDTH]])
    orders = frozen(np.arange(degree + 1)[:, None], np.int64)
    unmixed = Sieve(SPLINE, axes, orders, frozen(np.eye(degree + 1)))
    u = np.linspace(-1, 1, _SPLINE_POINTS_PER_DEGREE * degree)
    b_splines = expand(unmixed, u[:, None].copy())
    polynomials = legendre.legvander(u, degree)
    return np.linalg.lstsq(b_splines, polynomials)[0].T


class Regression(NamedTuple):
    """``projection @ values`` gives the coefficients; ``left_out`` are leave-one-out residuals."""

    blend: Blend
    projection: Floats
    left_out: Floats


class _SieveFit(NamedTuple):
    """A regression on a single sieve. ``projection`` is ``(terms, points)``."""

    sieve: Sieve
    projection: Floats
    left_out: Floats


def regress(
    space: SieveSpace, axes: Floats, points: Floats, values: Floats, sds: Floats
) -> Regression:
    """Fit the whole box; and again the axes' neighbourhood, if that is smaller and has points."""
    wide = _least_squares(space, axes, points, values, sds)
    box = neighbourhood(axes)
    inside = ((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=1)
    if inside.all():
        return _unblended(wide)
    try:
        near = _least_squares(space, box, points[inside], values[inside], sds[inside])
    except ValueError:  # too few points
        return _unblended(wide)
    blend = Blend(wide.sieve, near.sieve)
    near_projection = np.zeros((len(near.projection), len(points)))
    near_projection[:, inside] = near.projection
    # The surface is a weighted mean of the two fits, and so are its residuals.
    left_out = wide.left_out.copy()
    left_out[inside] += shares(blend, points[inside]) * (near.left_out - left_out[inside])
    return Regression(blend, np.vstack([wide.projection, near_projection]), left_out)


def _unblended(fit: _SieveFit) -> Regression:
    """Return one fit as a blend whose second sieve has no terms."""
    wide = fit.sieve
    no_orders = frozen(np.empty((0, len(wide.axes))), np.int64)
    empty = Sieve(wide.basis, wide.axes, no_orders, wide.mixing)
    return Regression(Blend(wide, empty), fit.projection, fit.left_out)


def _least_squares(
    space: SieveSpace, axes: Floats, points: Floats, values: Floats, sds: Floats
) -> _SieveFit:
    """Return the fit of the best degree, with each point weighted by ``1 / sds**2``."""
    weighted = values / sds
    best = None
    best_score = math.inf
    for degree in space.degrees(len(axes), len(points)):
        sieve = space.sieve(axes, degree)
        # The normal equations would square the condition number, which is large for powers.
        u, s, vt = np.linalg.svd(expand(sieve, points) / sds[:, None], full_matrices=False)
        if s[-1] < _RANK_TOLERANCE * s[0]:  # as on a grid with too few values on an axis
            if best is not None:
                break
            raise ValueError(
                f"The design's points cannot tell a surface of degree {degree}. Each parameter "
                "needs more distinct values than that, or the degree must be lower."
            )
        residuals = weighted - u @ (u.T @ weighted)
        leverages = (u * u).sum(axis=1)
        left_out = residuals / np.maximum(1 - leverages, _MIN_LEVERAGE_GAP)
        score = _selection_score(space.degree, residuals, left_out, s.size)
        if score < best_score:
            best_score = score
            projection = (vt.T / s) @ (u.T / sds)
            best = _SieveFit(sieve, projection, left_out * sds)
    assert best is not None  # finite values have a finite score
    return best


def _selection_score(rule: int | str, residuals: Floats, left_out: Floats, n_terms: int) -> float:
    """Return ``n log(sum of squared errors)`` plus the rule's penalty. The lowest is the best."""
    n = len(residuals)
    errors = left_out if rule == "cv" else residuals
    score = n * math.log(errors @ errors + _TINY)
    if rule == "aic":
        score += 2 * n_terms
    elif rule == "bic":
        score += math.log(n) * n_terms
    return score


class SurfaceMaximiser:
    """Finds the global maximum of expansions on one sieve, within a box."""

    def __init__(self, blend: Blend, points: Floats, lower: Floats, upper: Floats) -> None:
        self._blend = blend
        self._axes = blend.wide.axes
        self._bounds = np.array([lower, upper])
        n_sobol = min(_CANDIDATES_PER_PARAMETER * lower.size, _MAX_SOBOL_CANDIDATES)
        candidates = np.vstack([sobol(self._axes, n_sobol, 0), points[:_MAX_DESIGN_CANDIDATES]])
        self._candidates = np.clip(candidates, lower, upper)
        # A bootstrap maximises many surfaces on one sieve, so its terms are expanded only once.
        near_share = shares(blend, self._candidates)[:, None]
        wide_terms = (1 - near_share) * expand(blend.wide, self._candidates)
        near_terms = near_share * expand(blend.near, self._candidates)
        self._terms = np.hstack([wide_terms, near_terms])

    def __call__(self, coefficients: Floats, tries: int = 1) -> Floats:
        """Search from the best of some thousand points, or from several that lie apart."""
        heights = self._terms @ coefficients
        scale = np.ptp(heights) or 1.0
        scaled = frozen(coefficients / scale)
        candidates = to_unit(self._axes, self._candidates)
        searches = []
        for _ in range(tries):
            start = candidates[heights.argmax()]
            searches.append(self._local_search(scaled, start))
            too_near = np.abs(candidates - start).max(axis=1) < _START_SEPARATION
            heights[too_near] = -np.inf
        best = min(searches, key=lambda search: search.fun)
        return np.asarray(np.clip(from_unit(self._axes, best.x), *self._bounds))

    def _local_search(self, coefficients: Floats, start: Floats) -> Any:
        """Return scipy's result for the least loss from a start on the unit cube."""
        return optimize.minimize(
            self._loss_and_gradient,
            start,
            args=(coefficients,),
            jac=True,
            method="L-BFGS-B",
            bounds=to_unit(self._axes, self._bounds).T,
            options=_SEARCH_TOLERANCES,
        )

    def _loss_and_gradient(self, unit: Floats, coefficients: Floats) -> tuple[float, Floats]:
        """Return minus the surface at a point of the unit cube, and its central differences."""
        steps = _DIFFERENCE_STEP * np.eye(unit.size)
        stencil = np.clip(np.vstack([unit, unit + steps, unit - steps]), 0.0, 1.0)
        losses = -evaluate_blend(self._blend, coefficients, from_unit(self._axes, stencil))
        loss_ahead, loss_behind = np.split(losses[1:], 2)
        # A face of the cube cuts a step short, so divide by the distance that it really spans.
        ahead, behind = np.split(stencil[1:], 2)
        return losses[0], (loss_ahead - loss_behind) / np.diag(ahead - behind)
