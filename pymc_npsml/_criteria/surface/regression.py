"""Regress values on a sieve (Martinoli, eq. 3.5), and find the highest point of the result."""

import contextlib
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import optimize

from ..._checks import one_of, whole_number, within_memory
from ..._numerics.jit import Floats, frozen
from ..._numerics.sieve import LEGENDRE, POWER, SPLINE, Blend, Sieve, evaluate, expand, shares
from .designs import from_unit, neighbourhood, sobol, to_unit

BASES = {"power": POWER, "legendre": LEGENDRE, "spline": SPLINE}
_HIGHEST_DEGREE, _MOST_TERMS = 14, 1000  # that a rule may choose
_POINTS_A_TERM = 3


@dataclass(frozen=True)
class Space:
    """The options that choose a sieve. ``degree`` is a number, or the rule that picks one."""

    basis: str
    tensor: bool
    degree: int | str

    def __post_init__(self) -> None:
        one_of("basis", self.basis, BASES)
        if isinstance(self.degree, str):
            one_of("degree", self.degree, ("aic", "bic", "cv"))
        else:
            object.__setattr__(self, "degree", whole_number("degree", self.degree, 2, 100))

    def size(self, p: int, degree: int) -> int:
        """Return the number of terms."""
        return int((degree + 1) ** p if self.tensor else math.comb(degree + p, p))

    def degrees(self, p: int, n: int) -> list[int]:
        """Return the degrees to try on n points, or say why there is none."""
        least = 2 if isinstance(self.degree, str) else self.degree
        if self.size(p, least) >= n:
            raise ValueError(
                f"A sieve of degree {least} in {p} parameter(s) has {self.size(p, least):,} terms, "
                f"and needs more than {n} usable points. Add points, or lower the degree."
            )
        within_memory("The regression", 3.0 * n * self.size(p, least), "Lower the degree.")
        most = min(n / _POINTS_A_TERM, _MOST_TERMS) if isinstance(self.degree, str) else 0
        return [least, *(k for k in range(3, _HIGHEST_DEGREE + 1) if self.size(p, k) <= most)]

    def sieve(self, axes: Floats, degree: int) -> Sieve:
        """Return the sieve of one degree. A spline's has as many functions as a polynomial's."""
        p, basis = len(axes), BASES[self.basis]
        if self.tensor:
            orders = list(itertools.product(range(degree + 1), repeat=p))
        else:
            picks = itertools.combinations_with_replacement(range(p + 1), degree)
            orders = [tuple(pick.count(j + 1) for j in range(p)) for pick in picks]
        basis = LEGENDRE if basis == SPLINE and degree <= 3 else basis  # there is no knot yet
        mixing = _rising_splines(degree) if basis == SPLINE else np.eye(degree + 1)
        return Sieve(basis, frozen(axes), frozen(orders, np.int64), frozen(mixing))


def _rising_splines(degree: int) -> Floats:
    """Return the splines nearest to Legendre's polynomials, to which a total degree can apply."""
    u, orders = np.linspace(-1, 1, 20 * degree), frozen(np.arange(degree + 1)[:, None], np.int64)
    plain = Sieve(SPLINE, frozen([[-1, 1, 0, 1e6]]), orders, frozen(np.eye(degree + 1)))
    return np.linalg.lstsq(expand(plain, u[:, None].copy()), legendre.legvander(u, degree))[0].T


class Regression(NamedTuple):
    """``projection @ values`` gives the coefficients; ``left_out`` are leave-one-out residuals."""

    blend: Blend
    projection: Floats
    left_out: Floats


def regress(space: Space, axes: Floats, points: Floats, values: Floats, sds: Floats) -> Regression:
    """Fit the whole box; and again the axes' neighbourhood, if that is smaller and has points."""
    wide, projection, left_out = _least_squares(space, axes, points, values, sds)
    box = neighbourhood(axes)
    inside = ((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=1)
    if not inside.all():
        with contextlib.suppress(ValueError):  # too few points
            near, own, errors = _least_squares(
                space, box, points[inside], values[inside], sds[inside]
            )
            blend, spread = Blend(wide, near), np.zeros((len(own), len(points)))
            spread[:, inside] = own
            left_out[inside] += shares(blend, points[inside]) * (errors - left_out[inside])
            return Regression(blend, np.vstack([projection, spread]), left_out)
    unused = wide._replace(orders=frozen(np.empty((0, len(axes))), np.int64))
    return Regression(Blend(wide, unused), projection, left_out)


def _least_squares(
    space: Space, axes: Floats, points: Floats, values: Floats, sds: Floats
) -> tuple[Sieve, Floats, Floats]:
    """Return the sieve of the best degree, its projection and its leave-one-out residuals."""
    n, least = len(points), math.inf
    best: list[tuple[Sieve, Floats, Floats]] = []
    for degree in space.degrees(len(axes), n):
        sieve = space.sieve(axes, degree)
        u, s, vt = np.linalg.svd(expand(sieve, points) / sds[:, None], full_matrices=False)
        if s[-1] < 1e-12 * s[0]:  # as on a grid with too few values on an axis
            if best:
                break
            raise ValueError(
                f"The design's points cannot tell a surface of degree {degree}. Each parameter "
                "needs more distinct values than that, or the degree must be lower."
            )
        residuals = values / sds - u @ (u.T @ (values / sds))
        left_out = residuals / np.maximum(1 - (u * u).sum(axis=1), 1e-9)
        errors = left_out if space.degree == "cv" else residuals
        price = {"aic": 2.0, "bic": math.log(n)}.get(str(space.degree), 0.0)
        score = n * math.log(errors @ errors + 1e-300) + price * s.size
        if score < least:
            least, best = score, [(sieve, vt.T / s @ (u.T / sds), left_out * sds)]
    return best[0]


class Summits:
    """Finds the global maximum of expansions on one sieve, within a box."""

    def __init__(self, blend: Blend, points: Floats, lower: Floats, upper: Floats) -> None:
        self._blend, self._axes, self._ends = blend, blend.wide.axes, np.array([lower, upper])
        spread = sobol(self._axes, 512 * min(lower.size, 4), 0)
        self._points = np.clip(np.vstack([spread, points[:4096]]), lower, upper)
        share = shares(blend, self._points)[:, None]
        wide, near = (expand(sieve, self._points) for sieve in blend)
        self._terms = np.hstack([(1 - share) * wide, share * near])

    def __call__(self, coefficients: Floats, tries: int = 1) -> Floats:
        """Climb from the best of some thousand points, or from several that lie apart."""
        axes, values = self._axes, self._terms @ coefficients
        unit, found = to_unit(axes, self._points), []
        scale = np.ptp(values) or 1.0
        for _ in range(tries):
            start = unit[values.argmax()]
            found.append(self._climb(frozen(coefficients / scale), start))
            values = np.where(np.abs(unit - start).max(axis=1) < 0.15, -np.inf, values)
        return np.asarray(np.clip(from_unit(axes, min(found, key=lambda r: r.fun).x), *self._ends))

    def _climb(self, coefficients: Floats, start: Floats) -> Any:
        axes, steps = self._axes, 1e-6 * np.eye(start.size)

        def loss(unit: Floats) -> tuple[float, Floats]:
            near = np.clip(np.vstack([unit, unit + steps, unit - steps]), 0.0, 1.0)
            values = -evaluate(self._blend, coefficients, from_unit(axes, near))
            ahead, behind = np.split(values[1:], 2)
            return values[0], (ahead - behind) / np.diag(np.subtract(*np.split(near[1:], 2)))

        bounds, options = to_unit(axes, self._ends).T, {"ftol": 1e-11, "gtol": 1e-6}
        return optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
