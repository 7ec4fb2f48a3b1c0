"""A view's variables in units of the bandwidth, by one map for the data and the simulations."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg, stats

from ..._checks import one_of, positive
from ..._numerics.features import whiten
from ..._numerics.gauss_transform import gauss_sums
from ..._numerics.jit import Floats

RULES = ("auto", "silverman", "scott", "amse")
_LIMIT = 5.0  # standard deviations, within which the default squashes every point


@dataclass(frozen=True)
class Lens:
    """The map ``squash(matrix (x - centre)) / widths``, for a lower-triangular matrix.

    Conditioning variables come first, so the map keeps conditional densities conditional.
    """

    centre: Floats
    matrix: Floats
    limit: float
    widths: Floats

    @classmethod
    def of(cls, variables: list[Floats], bandwidth: Any, prewhiten: bool) -> Self:
        """Fit a lens to the data's variables. A rule's widths are left at one sd."""
        x = np.hstack(variables) if variables else np.empty((1, 0))
        q, centre = x.shape[1], x.mean(axis=0)
        spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        factor = np.linalg.qr((x - centre) / spread / math.sqrt(len(x)), mode="r").T
        if len(x) <= q or (np.abs(np.diag(factor)) < 1e-7).any():
            raise ValueError(
                "The data cannot be smoothed: a column, a covariate or a conditioning variable is "
                "constant, or an exact linear function of the others. Leave it out."
            )
        factor = factor * np.sign(np.diag(factor)) if prewhiten else np.eye(q)
        matrix = linalg.solve_triangular(factor, np.diag(1 / spread), lower=True) if q else factor
        if not isinstance(bandwidth, str):
            return cls(centre, matrix if prewhiten else factor, math.inf, _widths(bandwidth, q))
        if one_of("bandwidth", bandwidth, RULES) != "auto":
            return cls(centre, np.ascontiguousarray(matrix), math.inf, np.ones(q))
        # A few outliers must not set the scale, nor many ties bring it to zero.
        robust = 1.5 * stats.iqr((x - centre) @ matrix.T, axis=0, scale="normal") if q else spread
        matrix = matrix / np.where(robust > 1e-3, np.minimum(robust, 1.0), 1.0)[:, None]
        return cls(centre, np.ascontiguousarray(matrix), _LIMIT, np.ones(q))

    def widened(self, factor: float) -> Self:
        """Return the lens with its bandwidths multiplied."""
        return replace(self, widths=factor * self.widths)

    def __call__(self, variables: list[Floats]) -> Floats:
        """Return the points, one a column, with a row's copies next to each other."""
        points = np.array(variables).reshape(len(variables), -1)
        whiten(points, self.centre, np.ascontiguousarray(self.matrix), self.limit, self.widths)
        return points

    def log_slopes(self, points: Floats) -> Floats:
        """Return the log derivative of each coordinate of these points in its own variable."""
        squashed = points * self.widths[:, None] / self.limit
        slopes: Floats = np.log(np.diag(self.matrix) / self.widths)[:, None]
        return slopes + 1.5 * np.log1p(-np.minimum(squashed**2, 1 - 1e-15))

    def restore(self, points: Floats) -> Floats:
        """Return the variables, as far as the lens can tell them, that give these points."""
        u = points * self.widths[:, None]
        u = u / np.sqrt(1 - np.minimum((u / self.limit) ** 2, 1 - 1e-15))
        variables: Floats = linalg.solve_triangular(self.matrix, u, lower=True, check_finite=False)
        return variables + self.centre[:, None]


def _widths(bandwidth: Any, q: int) -> Floats:
    if not q:
        return np.ones(0)
    if np.shape(bandwidth) not in ((), (q,)):
        raise ValueError(
            f"bandwidth must be one number, or {q}: one for each conditioning variable in a "
            "kernel, and then for each smoothed column."
        )
    return np.array([positive("bandwidth", h) for h in np.broadcast_to(bandwidth, q).tolist()])


def rule_of_thumb(rule: str, q: int, n: int) -> float:
    """Return Scott's or Silverman's bandwidth for n standardised points in q dimensions."""
    return float((n * ((q + 2) / 4 if rule == "silverman" else 1.0)) ** (-1 / (q + 4)))


def least_error(points: Floats, n_given: int) -> float:
    """Return the bandwidth of least asymptotic squared error, over standardised sample points.

    This is Altissimo and Mele's (2003) appendix E for a conditional density ``f2 / f1``. With the
    Laplacian ``L``, its bias is ``h^2 (L f2 - (f2 / f1) L f1) / (2 f1)``, and its variance is
    ``f2 / (f1^2 n (2 sqrt(pi) h)^q)``. The densities come from a normal-reference pilot.
    """
    q, n = points.shape
    pilot = rule_of_thumb("silverman", q, n)
    (f2, bend2), (f1, bend1) = (_density_and_laplacian(points[:k], pilot) for k in (q, n_given))
    bias, variance = (bend2 - f2 / f1 * bend1) / (2 * f1), f2 / f1**2 / (4 * math.pi) ** (q / 2)
    return float((q * variance.mean() / (4 * n * np.mean(bias**2))) ** (1 / (q + 4)))


def _density_and_laplacian(points: Floats, h: float) -> tuple[Floats, Floats]:
    (q, n), u = points.shape, points / h
    squares = (u * u).sum(axis=0)
    sums = gauss_sums(u, u, np.vstack([u, squares])) / (n * h**q)
    distances = sums[-1] - 2 * (u * sums[1:-1]).sum(axis=0) + squares * sums[0]
    return sums[0], (distances - q * sums[0]) / h**2


def least_mass(q: int) -> float:
    """Return a tenth of one draw's kernel: added to a denominator, it keeps a ratio finite."""
    return float(0.1 * (2 * math.pi) ** (-q / 2))


def fade_in(density: Floats, floor: float) -> Floats:
    """Rise smoothly from 0 at the floor to 1 at twice the floor: the papers' trimming function."""
    x = np.clip(density / floor - 1, 0.0, 1.0) if floor > 0 else np.ones_like(density)
    return x**3 * (10 + x * (6 * x - 15))


def sigma_points(q: int, spread: bool) -> tuple[Floats, Floats]:
    """Return ``(q, k)`` nodes and weights for a mean over the unit kernel; or just its centre.

    They are exact for cubics and, up to three dimensions, for a coordinate's fourth power.
    """
    if not spread:
        return np.zeros((q, 1)), np.ones(1)
    reach = max(q, 3)
    nodes = math.sqrt(reach) * np.hstack([np.zeros((q, 1)), np.eye(q), -np.eye(q)])
    weights = np.append(1 - q / reach, np.full(2 * q, 0.5 / reach))
    return nodes[:, weights > 0], weights[weights > 0]
