"""Sums of a Gaussian kernel over weighted draws: directly, or over bins that stand in for them.

Points are the columns of a ``(d, n)`` array. Over bins (see ``_numerics.binning``), a query reads a
few dozen cells an axis, however many points there are.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, kernel
from ...._compile.simd import exp
from ...._numerics.binning import Lattice, bin_points
from ...._numerics.gauss_transform import squared_distances
from ...._numerics.vectors import LOG_2PI, dot, fill, largest, total

_CELLS_PER_BANDWIDTH = 2.5  # the binned sum is then within about 1e-4 of the direct one
_REACH = 8.0  # bandwidths; the kernel is 1e-14 there
# The cells for 0, 1 and 2 dimensions: some 6,500 bandwidths each way on a line, and 100 in a plane.
_GRID_SIZES = (0, 2**15, 2**18)
# The coefficients of 1, u^2 and u^4 that turn a Gaussian kernel into one of a higher order.
_FOURTH_ORDER = (1.5, -0.5, 0.0)
_SIXTH_ORDER = (1.875, -1.25, 0.125)


class Sample(NamedTuple):
    """Weighted points, and working memory."""

    points: Floats
    mass: Floats
    mass_squared: Floats
    scratch: Floats


class Grid(NamedTuple):
    """Cells as a sample. Axis j has ``extent[j]`` cells, the first at ``first[j] * cell[0]``."""

    cells: Sample
    first: Ints
    extent: Ints
    cell: Floats


@allocating
def make_sample(d: int, n: int) -> Sample:
    """Allocate a sample of n points in d dimensions."""
    return Sample(np.empty((d, n)), np.empty(n), np.empty(n), np.empty((2, n)))


@allocating
def make_grid(d: int) -> Grid:
    """Allocate a grid for up to ``d`` of one or two dimensions."""
    cells = make_sample(2, _GRID_SIZES[min(d, 2)])
    return Grid(cells, np.zeros(2, np.int64), np.ones(2, np.int64), np.ones(1))


@kernel
def set_mass(sample: Sample, factor: float) -> None:
    """Multiply the masses by a factor, and bring their squares up to date."""
    mass = sample.mass
    squared = sample.mass_squared
    for i in range(mass.size):
        mass[i] *= factor
        squared[i] = mass[i] * mass[i]


@kernel
def add_moments(
    sample: Sample, first: int, last: int, query: Floats, variance: float, sums: Floats
) -> None:
    """Add kernel sums over the points ``first`` to ``last``.

    With ``u = point - query`` and ``K = exp(-|u|^2 / (2 variance))``, ``sums`` holds those of
    ``mass K``, of ``mass**2 K``, of ``mass K u`` and of the lower triangle of ``mass K u u'``.
    """
    d = query.size
    rate = -0.5 / variance
    mass = sample.mass[first:last]
    squared = sample.mass_squared[first:last]
    if d == 1:
        _add_moments_on_line(sample.points[0, first:last], mass, squared, query[0], rate, sums)
        return
    kernels = sample.scratch[0, : mass.size]
    weighted = sample.scratch[1, : mass.size]
    squared_distances(sample.points, first, query, kernels)
    for i in range(kernels.size):
        kernels[i] = exp(rate * kernels[i])
    sums[0] += dot(kernels, mass)
    sums[1] += dot(kernels, squared)
    for a in range(d):
        z = sample.points[a, first:last]
        y = query[a]
        for i in range(z.size):
            weighted[i] = kernels[i] * mass[i] * (z[i] - y)
        sums[2 + a] += total(weighted)
        for b in range(a + 1):
            z = sample.points[b, first:last]
            y = query[b]
            moment = 0.0
            for i in range(z.size):
                moment += weighted[i] * (z[i] - y)
            sums[2 + d + a * d + b] += moment


@kernel
def _add_moments_on_line(
    z: Floats, mass: Floats, squared: Floats, y: float, rate: float, sums: Floats
) -> None:
    """Do ``add_moments`` in one pass, since this is the hottest loop of most likelihoods."""
    zeroth = 0.0
    squares = 0.0
    first = 0.0
    second = 0.0
    for i in range(z.size):
        u = z[i] - y
        k = exp(rate * u * u)
        squares += squared[i] * k
        k *= mass[i]
        zeroth += k
        first += k * u
        second += k * u * u
    sums[0] += zeroth
    sums[1] += squares
    sums[2] += first
    sums[3] += second


@kernel
def log_kernel_sum(sample: Sample, query: Floats, order: int) -> float:
    """Return the log of Kristensen and Shin's eq. 2 for a unit bandwidth, without underflow.

    The kernel is a product of Gaussians, each times the polynomial that gives it ``order`` 2, 4 or
    6. A sum that is not positive, as higher orders allow, gives minus infinity.
    """
    mass = sample.mass
    kernels = sample.scratch[0]
    squared_distances(sample.points, 0, query, kernels)
    for i in range(kernels.size):
        kernels[i] = -0.5 * kernels[i] if mass[i] > 0.0 else -math.inf
    top = largest(kernels)
    for i in range(kernels.size):
        kernels[i] = exp(kernels[i] - top)
    if order > 2:
        c0, c1, c2 = _FOURTH_ORDER if order == 4 else _SIXTH_ORDER
        for j in range(query.size):
            z = sample.points[j]
            y = query[j]
            for i in range(kernels.size):
                u2 = (z[i] - y) * (z[i] - y)
                kernels[i] *= c0 + u2 * (c1 + u2 * c2) if kernels[i] != 0.0 else 0.0
    density = dot(kernels, mass)
    if not density > 0.0:
        return -math.inf
    return top + math.log(density) - 0.5 * query.size * LOG_2PI


@kernel
def _half_width(grid: Grid, d: int) -> float:
    """Return how many cells from the origin the grid's memory reaches, less a spline's four."""
    size = grid.cells.mass.size
    return (size if d == 1 else math.sqrt(size)) / 2 - 4


@kernel
def covers(grid: Grid, query: Floats) -> bool:
    """Return whether the grid holds every point that its first kernel reaches from this query."""
    farthest = max(abs(query[0]), abs(query[-1])) / grid.cell[0]
    return bool(farthest + _REACH * _CELLS_PER_BANDWIDTH < _half_width(grid, query.size))


@kernel
def _lay_out(sample: Sample, d: int, cell: float, grid: Grid) -> None:
    """Cover the points with empty cells, as far from the origin as the memory allows."""
    cells = grid.cells
    mirrored = sample.scratch[0]
    limit = _half_width(grid, d)
    grid.cell[0] = cell
    grid.first[1] = 0
    grid.extent[1] = 1
    for j in range(d):
        for i in range(mirrored.size):
            mirrored[i] = -sample.points[j, i]
        low = min(max(-largest(mirrored) / cell, -limit), 0.0)
        high = max(min(largest(sample.points[j]) / cell, limit), 0.0)
        grid.first[j] = math.floor(low) - 2  # with room for the splines
        grid.extent[j] = math.floor(high) + 4 - grid.first[j]
    width, height = grid.extent
    for row in range(height):
        along = cells.points[0, row * width : (row + 1) * width]
        for i in range(width):
            along[i] = (grid.first[0] + i) * cell
        fill(cells.points[1, row * width : (row + 1) * width], (grid.first[1] + row) * cell)
    fill(cells.mass[: width * height], 0.0)
    fill(cells.mass_squared[: width * height], 0.0)


@kernel
def bin_sample(sample: Sample, d: int, bandwidth: float, grid: Grid) -> None:
    """Bin a sample of one or two dimensions on the grid. Points beyond it are left out."""
    cell = bandwidth / _CELLS_PER_BANDWIDTH
    _lay_out(sample, d, cell, grid)
    lattice = Lattice(grid.first[0], grid.first[1], grid.extent[0], grid.extent[1], 1.0 / cell)
    masses = (sample.mass, sample.mass_squared)
    bin_points(lattice, sample.points, masses, (grid.cells.mass, grid.cells.mass_squared))


@kernel
def _window(grid: Grid, axis: int, centre: float, reach: float) -> tuple[int, int]:
    """Return the range of an axis's cells that lie within reach of a centre."""
    middle = centre / grid.cell[0] - grid.first[axis]
    radius = reach / grid.cell[0]
    end = float(grid.extent[axis])
    first = int(min(max(middle - radius, 0.0), end))
    last = int(min(max(middle + radius + 1.0, 0.0), end))
    return first, last


@kernel
def moments(
    sample: Sample, grid: Grid, gridded: bool, query: Floats, bandwidth: float, sums: Floats
) -> float:
    """Compute the sums of ``add_moments`` for one query; return the kernel variance they used."""
    fill(sums, 0.0)
    variance = bandwidth * bandwidth
    if not gridded:
        add_moments(sample, 0, sample.mass.size, query, variance, sums)
        return variance
    variance -= float(grid.cell[0]) ** 2 / 3  # which the binning has added
    first, last = _window(grid, 0, query[0], _REACH * bandwidth)
    bottom, top = _window(grid, 1, query[1], _REACH * bandwidth) if query.size == 2 else (0, 1)
    for row in range(bottom, top):
        at = row * grid.extent[0]
        add_moments(grid.cells, at + first, at + last, query, variance, sums)
    return variance
