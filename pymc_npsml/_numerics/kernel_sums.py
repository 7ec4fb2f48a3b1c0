"""Sums of a Gaussian kernel over weighted points: directly, or over a grid that stands in for them.

Points are the columns of a ``(d, n)`` array. A grid spreads each point over four cells an axis with
a cubic B-spline. That is twice differentiable in the point, keeps its mass and mean, and adds the
variance ``cell**2 / 3`` wherever the point lies, so a kernel narrower by that variance gives nearly
the direct sum. A query then reads a few dozen cells an axis, however many points there are.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .jit import Floats, Ints, allocating, kernel
from .simd import LOG_2PI, dot, exp, fill, largest, total

CELLS_PER_BANDWIDTH = 2.5
_REACH = 8.0  # bandwidths; the kernel is 1e-14 there
# The coefficients of 1, f, f^2 and f^3 in the B-spline's four weights.
_SPLINE = (np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6).tolist()


class Sample(NamedTuple):
    """Weighted points, their squared weights, and working memory as long as they are."""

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
    size = (0, 2**15, 2**18)[min(d, 2)]
    return Grid(make_sample(2, size), np.zeros(2, np.int64), np.ones(2, np.int64), np.ones(1))


@kernel
def add_moments(
    sample: Sample, first: int, last: int, query: Floats, variance: float, sums: Floats
) -> None:
    """Add kernel sums over the points ``first`` to ``last``.

    With ``u = point - query`` and ``K = exp(-|u|^2 / (2 variance))``, ``sums`` holds those of
    ``mass K``, of ``mass**2 K``, of ``mass K u`` and of the lower triangle of ``mass K u u'``.
    """
    d, rate = query.size, -0.5 / variance
    mass, squared = sample.mass[first:last], sample.mass_squared[first:last]
    if d == 1:
        z, y = sample.points[0, first:last], query[0]
        s0 = s1 = s2 = q = 0.0
        for i in range(z.size):
            u = z[i] - y
            k = exp(rate * u * u)
            q += squared[i] * k
            k *= mass[i]
            s0, s1, s2 = s0 + k, s1 + k * u, s2 + k * u * u
        sums[0], sums[1], sums[2], sums[3] = sums[0] + s0, sums[1] + q, sums[2] + s1, sums[3] + s2
        return
    near, pull = sample.scratch[0, : mass.size], sample.scratch[1, : mass.size]
    squared_distances(sample.points, first, query, near)
    for i in range(near.size):
        near[i] = exp(rate * near[i])
    sums[0] += dot(near, mass)
    sums[1] += dot(near, squared)
    for a in range(d):
        z, y = sample.points[a, first:last], query[a]
        for i in range(z.size):
            pull[i] = near[i] * mass[i] * (z[i] - y)
        sums[2 + a] += total(pull)
        for b in range(a + 1):
            z, y, moment = sample.points[b, first:last], query[b], 0.0
            for i in range(z.size):
                moment += pull[i] * (z[i] - y)
            sums[2 + d + a * d + b] += moment


@kernel
def squared_distances(points: Floats, first: int, query: Floats, out: Floats) -> None:
    """Write the squared distances from the query to the points, from the ``first`` on."""
    fill(out, 0.0)
    for j in range(query.size):
        z, y = points[j, first:], query[j]
        for i in range(out.size):
            out[i] += (z[i] - y) * (z[i] - y)


@kernel
def log_kernel_sum(sample: Sample, query: Floats, order: int) -> float:
    """Return the log of Kristensen and Shin's eq. 2 for a unit bandwidth, without underflow.

    The kernel is a product of Gaussians, each times the polynomial that gives it ``order`` 2, 4 or
    6. A sum that is not positive, as higher orders allow, gives minus infinity.
    """
    mass, near = sample.mass, sample.scratch[0]
    squared_distances(sample.points, 0, query, near)
    for i in range(near.size):
        near[i] = -0.5 * near[i] if mass[i] > 0.0 else -math.inf
    top = largest(near)
    for i in range(near.size):
        near[i] = exp(near[i] - top)
    if order > 2:
        c0, c1, c2 = (1.5, -0.5, 0.0) if order == 4 else (1.875, -1.25, 0.125)
        for j in range(query.size):
            z, y = sample.points[j], query[j]
            for i in range(near.size):
                u2 = (z[i] - y) * (z[i] - y)
                near[i] *= c0 + u2 * (c1 + u2 * c2) if near[i] != 0.0 else 0.0
    density = dot(near, mass)
    return top + math.log(density) - 0.5 * query.size * LOG_2PI if density > 0.0 else -math.inf


@intrinsic
def add_spline(_: Any, cells: Any, at: Any, f: Any, weight: Any) -> Any:
    """Add a point's B-spline weights to ``cells[at : at + 4]``, as one vector operation.

    The point lies the fraction ``f`` of a cell past the second of the four.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        four, flags = ir.VectorType(ir.DoubleType(), 4), ("contract",)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), 4), [0] * 4)
        fraction, mass = (
            builder.shuffle_vector(
                builder.insert_element(four(None), v, ir.IntType(32)(0)), four(None), lanes
            )
            for v in values[2:]
        )
        spline = four(_SPLINE[-1])
        for coefficients in _SPLINE[-2::-1]:
            spline = builder.fadd(
                builder.fmul(spline, fraction, flags=flags), four(coefficients), flags=flags
            )
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        target = builder.bitcast(builder.gep(data, [values[1]]), four.as_pointer())
        total = builder.fadd(
            builder.fmul(spline, mass, flags=flags), builder.load(target, align=8), flags=flags
        )
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return numba.none(cells, numba.int64, numba.float64, numba.float64), emit


@kernel
def _limit(grid: Grid, d: int) -> float:
    """Return how many cells from the origin the grid's memory reaches."""
    size = grid.cells.mass.size
    return (size if d == 1 else math.sqrt(size)) / 2 - 4


@kernel
def covers(grid: Grid, query: Floats) -> bool:
    """Return whether the grid holds every point that its first kernel reaches from this query."""
    farthest = max(abs(query[0]), abs(query[-1])) / grid.cell[0]
    return bool(farthest + _REACH * CELLS_PER_BANDWIDTH < _limit(grid, query.size))


@kernel
def _lay_out(sample: Sample, d: int, cell: float, grid: Grid) -> None:
    """Cover the points with empty cells, as far from the origin as the memory allows."""
    cells, mirrored = grid.cells, sample.scratch[0]
    limit = _limit(grid, d)
    grid.cell[0], grid.first[1], grid.extent[1] = cell, 0, 1
    for j in range(d):
        for i in range(mirrored.size):
            mirrored[i] = -sample.points[j, i]
        low = min(max(-largest(mirrored) / cell, -limit), 0.0)
        high = max(min(largest(sample.points[j]) / cell, limit), 0.0)
        grid.first[j] = math.floor(low) - 2
        grid.extent[j] = math.floor(high) + 4 - grid.first[j]
    width = grid.extent[0]
    for row in range(grid.extent[1]):
        along = cells.points[0, row * width : (row + 1) * width]
        for i in range(width):
            along[i] = (grid.first[0] + i) * cell
        fill(cells.points[1, row * width : (row + 1) * width], (grid.first[1] + row) * cell)
    fill(cells.mass[: width * grid.extent[1]], 0.0)
    fill(cells.mass_squared[: width * grid.extent[1]], 0.0)


@kernel
def spread(sample: Sample, d: int, bandwidth: float, grid: Grid) -> None:
    """Spread a sample of one or two dimensions over the grid. Points beyond it are left out."""
    cell = bandwidth / CELLS_PER_BANDWIDTH
    _lay_out(sample, d, cell, grid)
    mass, squared, (width, height) = grid.cells.mass, grid.cells.mass_squared, grid.extent
    across, per_cell, (left, bottom) = grid.cells.scratch[0, :4], 1.0 / cell, grid.first
    for i in range(sample.mass.size):
        x = sample.points[0, i] * per_cell - (left + 1)
        w = sample.mass[i]
        w2 = sample.mass_squared[i]
        if not 0.0 <= x < width - 3:
            continue
        if d == 1:
            add_spline(mass, int(x), x - int(x), w)
            add_spline(squared, int(x), x - int(x), w2)
            continue
        y = sample.points[1, i] * per_cell - (bottom + 1)
        if 0.0 <= y < height - 3:
            fill(across, 0.0)
            add_spline(across, 0, y - int(y), 1.0)
            for b in range(4):
                add_spline(mass, (int(y) + b) * width + int(x), x - int(x), w * across[b])
                add_spline(squared, (int(y) + b) * width + int(x), x - int(x), w2 * across[b])


@kernel
def _window(grid: Grid, axis: int, centre: float, reach: float) -> tuple[int, int]:
    middle, cells = centre / grid.cell[0] - grid.first[axis], reach / grid.cell[0]
    end = float(grid.extent[axis])
    first = int(min(max(middle - cells, 0.0), end))
    return first, int(min(max(middle + cells + 1.0, 0.0), end))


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
    variance -= float(grid.cell[0]) ** 2 / 3
    first, last = _window(grid, 0, query[0], _REACH * bandwidth)
    bottom, top = _window(grid, 1, query[1], _REACH * bandwidth) if query.size == 2 else (0, 1)
    for row in range(bottom, top):
        at = row * grid.extent[0]
        add_moments(grid.cells, at + first, at + last, query, variance, sums)
    return variance


@kernel
def set_mass(sample: Sample, factor: float) -> None:
    """Multiply the masses by a factor, and bring their squares up to date."""
    mass, squared = sample.mass, sample.mass_squared
    for i in range(mass.size):
        mass[i] *= factor
        squared[i] = mass[i] * mass[i]
