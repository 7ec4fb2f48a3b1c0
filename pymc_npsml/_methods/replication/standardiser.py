"""A view's variables in units of the bandwidth, by one map for the data and the simulations.

Variables are arrays of ``(rows, paths)``. The map turns q of them into points of the shape
``(q, rows * paths)``, on which every kernel is the standard normal density.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg, stats

from ..._arrays import Floats
from ..._checks import one_of, positive
from ..._numerics.gauss_transform import gauss_sums
from ..bandwidth_rules import normal_reference_factor
from .kernels.features import whiten

RULES = ("auto", "silverman", "scott", "amse")

# The default maps every point to within this many standard deviations. A lower limit distorts the
# bulk of the data, and a higher one leaves outliers with no draws nearby.
_SOFT_LIMIT = 5.0
# The default's scale is at most this many of the standard deviations that the quartiles imply, so
# that a few outliers cannot set it. The margin leaves near-normal data alone.
_ROBUST_MARGIN = 1.5
# A robust scale below this share of the standard deviation is put down to ties, and is not used.
_MIN_ROBUST_SCALE = 1e-3
# A variable counts as a linear function of the others if they leave less than this share of its
# standard deviation. That is 1e-14 of its variance, which is close to rounding error.
_COLLINEAR = 1e-7
# A few rounding errors below 1, which keeps the inverse and the log slope finite at the limit.
_ALMOST_ONE = 1 - 1e-15
# The draws' worth that is added to a kernel sum in a denominator. More biases the ratio where draws
# are sparse, and less lets a single distant draw decide it.
_PSEUDO_DRAWS = 0.1


@dataclass(frozen=True)
class Standardiser:
    """The map ``u / sqrt(1 + (u / limit)**2) / widths``, where ``u = matrix (x - centre)``.

    The matrix is lower triangular and conditioning variables come first, so the map keeps
    conditional densities conditional. With an infinite ``limit`` it is linear.
    """

    centre: Floats
    matrix: Floats
    limit: float
    widths: Floats

    @classmethod
    def of(cls, variables: list[Floats], bandwidth: Any, prewhiten: bool) -> Self:
        """Fit the map to the data's variables. A rule's widths are left at one sd."""
        x = np.hstack(variables) if variables else np.empty((1, 0))
        q = x.shape[1]
        centre = x.mean(axis=0)
        matrix = _standardising_matrix(x, centre, prewhiten)
        if not isinstance(bandwidth, str):
            if not prewhiten:
                matrix = np.eye(q)  # the bandwidths are in the data's own units
            return cls(centre, matrix, math.inf, _read_widths(bandwidth, q))
        if one_of("bandwidth", bandwidth, RULES) != "auto":
            return cls(centre, np.ascontiguousarray(matrix), math.inf, np.ones(q))
        if q > 0:
            matrix = matrix / _robust_scales((x - centre) @ matrix.T)[:, None]
        return cls(centre, np.ascontiguousarray(matrix), _SOFT_LIMIT, np.ones(q))

    def widened(self, factor: float) -> Self:
        """Return the map with its bandwidths multiplied."""
        return replace(self, widths=factor * self.widths)

    def __call__(self, variables: list[Floats]) -> Floats:
        """Return the points, one a column, with a row's paths next to each other."""
        points = np.array(variables).reshape(len(variables), -1)
        whiten(points, self.centre, np.ascontiguousarray(self.matrix), self.limit, self.widths)
        return points

    def log_slopes(self, points: Floats) -> Floats:
        """Return the log derivative of each coordinate of these points in its own variable."""
        linear_part: Floats = np.log(np.diag(self.matrix) / self.widths)[:, None]
        # Where the soft limit gives the value v, its derivative is (1 - (v / limit)**2) ** 1.5.
        limited = points * self.widths[:, None]
        return linear_part + 1.5 * np.log1p(-self._saturation(limited))

    def restore(self, points: Floats) -> Floats:
        """Return the variables that give these points, or very distant ones beyond the limit."""
        limited = points * self.widths[:, None]
        u = limited / np.sqrt(1 - self._saturation(limited))
        centred: Floats = linalg.solve_triangular(self.matrix, u, lower=True, check_finite=False)
        return centred + self.centre[:, None]

    def _saturation(self, limited: Floats) -> Floats:
        """Return ``(limited / limit)**2``, kept below 1."""
        return np.minimum((limited / self.limit) ** 2, _ALMOST_ONE)


def _standardising_matrix(x: Floats, centre: Floats, prewhiten: bool) -> Floats:
    """Return the matrix that scales x's columns to variance 1, and decorrelates them if asked."""
    n, q = x.shape
    # An infinite spread turns a constant column into zeros, which the check below refuses.
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    # QR gives the correlations' Cholesky factor, up to signs, without squaring their condition.
    factor = np.linalg.qr((x - centre) / spread / math.sqrt(n), mode="r").T
    if n <= q or (np.abs(np.diag(factor)) < _COLLINEAR).any():
        raise ValueError(
            "The data cannot be smoothed: a column, a covariate or a conditioning variable is "
            "constant, or an exact linear function of the others. Leave it out."
        )
    if q == 0:
        return np.eye(0)
    factor = factor * np.sign(np.diag(factor)) if prewhiten else np.eye(q)
    matrix: Floats = linalg.solve_triangular(factor, np.diag(1 / spread), lower=True)
    return matrix


def _robust_scales(standardised: Floats) -> Floats:
    """Return a scale of at most 1 for each column, all of which have the standard deviation 1."""
    robust = _ROBUST_MARGIN * stats.iqr(standardised, axis=0, scale="normal")
    return np.where(robust > _MIN_ROBUST_SCALE, np.minimum(robust, 1.0), 1.0)


def _read_widths(bandwidth: Any, q: int) -> Floats:
    if q == 0:
        return np.ones(0)
    if np.shape(bandwidth) not in ((), (q,)):
        raise ValueError(
            f"bandwidth must be one number, or {q}: one for each conditioning variable in a "
            "kernel, and then for each smoothed column."
        )
    widths = np.broadcast_to(bandwidth, q).tolist()
    return np.array([positive("bandwidth", width) for width in widths])


def amse_bandwidth(points: Floats, n_given: int) -> float:
    """Return the bandwidth of least asymptotic mean squared error, over standardised points.

    This is Altissimo and Mele's (2003) appendix E for a conditional density ``f2 / f1``, where
    ``f1`` is the density of the first ``n_given`` coordinates. With the Laplacian ``L``, its bias
    is ``h^2 (L f2 - (f2 / f1) L f1) / (2 f1)``, and its variance is
    ``f2 / (f1^2 n (2 sqrt(pi) h)^q)``. The densities come from a normal-reference pilot.
    """
    q, n = points.shape
    pilot = normal_reference_factor(q, n)
    f2, laplacian2 = _density_and_laplacian(points, pilot)
    f1, laplacian1 = _density_and_laplacian(points[:n_given], pilot)
    bias = (laplacian2 - f2 / f1 * laplacian1) / (2 * f1)
    variance = f2 / f1**2 / (4 * math.pi) ** (q / 2)
    # The error h^4 bias^2 + variance / (n h^q) is least where h^(q + 4) is this ratio.
    ratio = q * variance.mean() / (4 * n * np.mean(bias**2))
    return float(ratio ** (1 / (q + 4)))


def _density_and_laplacian(points: Floats, h: float) -> tuple[Floats, Floats]:
    """Return the kernel density of ``(q, n)`` points at each of them, and its Laplacian.

    The Laplacian of the kernel ``K(u - v)`` is ``(|u - v|^2 - q) K(u - v)``.
    """
    q, n = points.shape
    u = points / h
    squares = (u * u).sum(axis=0)
    # Expanding |u - v|^2 leaves kernel sums of 1, v and |v|^2, which one transform gives.
    sums = gauss_sums(u, u, np.vstack([u, squares])) / (n * h**q)
    density = sums[0]
    cross_terms = (u * sums[1:-1]).sum(axis=0)
    squared_distances = sums[-1] - 2 * cross_terms + squares * density
    return density, (squared_distances - q * density) / h**2


def least_mass(q: int) -> float:
    """Return a small share of one kernel's peak, which keeps a ratio of kernel sums finite."""
    peak = (2 * math.pi) ** (-q / 2)
    return float(_PSEUDO_DRAWS * peak)


def fade_in(density: Floats, floor: float) -> Floats:
    """Rise smoothly from 0 at the floor to 1 at twice the floor: the papers' trimming function."""
    x = np.clip(density / floor - 1, 0.0, 1.0) if floor > 0 else np.ones_like(density)
    # This quintic has no slope or curvature at either end, so criteria stay twice differentiable.
    return x**3 * (10 + x * (6 * x - 15))


def sigma_points(q: int, spread: bool) -> tuple[Floats, Floats]:
    """Return ``(q, k)`` nodes and weights for a mean over the unit kernel; or just its centre.

    They are exact for cubics and, up to three dimensions, for a coordinate's fourth power.
    """
    if not spread:
        return np.zeros((q, 1)), np.ones(1)
    # 3 matches the normal's fourth moment, but less than q would give the centre a negative weight.
    squared_radius = max(q, 3)
    nodes = math.sqrt(squared_radius) * np.hstack([np.zeros((q, 1)), np.eye(q), -np.eye(q)])
    weights = np.append(1 - q / squared_radius, np.full(2 * q, 0.5 / squared_radius))
    used = weights > 0
    return nodes[:, used], weights[used]
