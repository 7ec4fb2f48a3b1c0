"""Sums of a unit Gaussian kernel over many points, at many queries.

Points and queries are the columns of ``(d, n)`` arrays, in units of the bandwidth. In one or two
dimensions the sum costs points plus queries: bin the points (see ``binning``), filter the cells,
and read them off with B-splines again. The filter is the Gaussian with both splines divided out, so
only aliasing is left: under 1e-4 of one point's peak for each point, and far less where many
overlap.
"""

import math

import numpy as np

from .._arrays import Floats, Ints, frozen
from .._compile.jit import entry, kernel, scalar
from .._compile.simd import exp
from .binning import Lattice, bin_points, has_four_cells, is_finite_column, position, spline_weights
from .vectors import LOG_2PI, dot, fill, total

REACH = 6.5  # bandwidths; the kernel is 7e-10 of its peak there
_CELLS_PER_BANDWIDTH = 4.0  # which keeps the aliasing under 1e-4
_RADIUS = int(REACH * _CELLS_PER_BANDWIDTH)  # of the filter, in cells; it must be even
_MOST_CELLS = 2**22  # 32 MiB. Queries spread wider than this are summed directly
_CHUNK = 1024  # points that stay in the processor's cache while all queries pass
_SPECTRUM_SIZE = 512  # long enough that the filter does not wrap around


def _filter_taps() -> Floats:
    """Return the taps whose spectrum is the Gaussian's over that of two cubic B-splines."""
    cycles = np.fft.rfftfreq(_SPECTRUM_SIZE)
    gaussian = np.exp(-2 * (math.pi * _CELLS_PER_BANDWIDTH * cycles) ** 2)
    taps = np.fft.irfft(gaussian / np.sinc(cycles) ** 8)
    return frozen(_CELLS_PER_BANDWIDTH * np.roll(taps, _RADIUS)[: 2 * _RADIUS + 1])


_TAPS = _filter_taps()


def gauss_sums(
    points: Floats, queries: Floats, values: Floats | None = None, box: Floats | None = None
) -> Floats:
    """Return the sums of the normal density, then of that times each row of ``values``.

    A point that is not finite, or has a value that is not, is left out. ``box`` holds the lowest
    and highest query worth answering on each axis; those beyond it may get zeros.
    """
    d, n = points.shape
    values = np.empty((0, n)) if values is None else np.ascontiguousarray(values)
    points = np.ascontiguousarray(points)
    queries = np.ascontiguousarray(queries)
    if d == 0:  # all queries are alike
        return np.repeat(direct_sums(points, np.empty((0, 1)), values), queries.shape[1], axis=1)
    if d <= 2:
        box = bounding_box(queries) if box is None else box
        first, last = np.floor(_CELLS_PER_BANDWIDTH * box)
        if np.prod(last - first + 2 * _RADIUS) * (1 + len(values)) < _MOST_CELLS:
            corner = (first - 1).astype(np.int64)
            extent = (last - first + 4).astype(np.int64)
            return _binned_sums(points, queries, values, corner, extent, _TAPS)
    return direct_sums(points, queries, values)


def bounding_box(points: Floats, margin: float = 0.0) -> Floats:
    """Return the lowest and the highest coordinates, a margin further out."""
    return np.array([points.min(axis=1) - margin, points.max(axis=1) + margin])


@kernel
def squared_distances(points: Floats, first: int, query: Floats, out: Floats) -> None:
    """Write the squared distances from the query to the points, from the ``first`` on."""
    fill(out, 0.0)
    for j in range(query.size):
        z = points[j, first:]
        y = query[j]
        for i in range(out.size):
            out[i] += (z[i] - y) * (z[i] - y)


@entry
def direct_sums(points: Floats, queries: Floats, values: Floats) -> Floats:
    """Return the sums of ``gauss_sums``, term by term."""
    d, n = points.shape
    out = np.zeros((1 + len(values), queries.shape[1]))
    kept_points = np.empty((d, _CHUNK))
    kept_values = np.empty((len(values), _CHUNK))
    densities = np.empty(_CHUNK)
    query = np.empty(d)
    for start in range(0, n, _CHUNK):
        size = 0
        for i in range(start, min(start + _CHUNK, n)):
            for j in range(d):
                kept_points[j, size] = points[j, i]
            for j in range(len(values)):
                kept_values[j, size] = values[j, i]
            if is_finite_column(points, i) and is_finite_column(values, i):
                size += 1
        for k in range(queries.shape[1]):
            for j in range(d):
                query[j] = queries[j, k]
            _normal_densities(kept_points, query, densities[:size])
            out[0, k] += total(densities[:size])
            for j in range(len(values)):
                out[1 + j, k] += dot(densities[:size], kept_values[j])
    return out


@kernel
def _normal_densities(points: Floats, query: Floats, out: Floats) -> None:
    squared_distances(points, 0, query, out)
    shift = 0.5 * query.size * LOG_2PI
    for i in range(out.size):
        out[i] = exp(-0.5 * out[i] - shift)


@entry
def _binned_sums(
    points: Floats, queries: Floats, values: Floats, corner: Ints, extent: Ints, taps: Floats
) -> Floats:
    """Return the sums of ``gauss_sums`` for queries within ``extent`` cells from the ``corner``."""
    is_plane = len(points) == 2
    bottom = corner[1] if is_plane else 0
    height = extent[1] if is_plane else 1
    margin = _RADIUS if is_plane else 0  # above and below; there is always one at the sides
    inner = Lattice(corner[0], bottom, extent[0], height, _CELLS_PER_BANDWIDTH)
    outer = Lattice(
        left=inner.left - _RADIUS,
        bottom=bottom - margin,
        width=inner.width + 2 * _RADIUS,
        height=height + 2 * margin,
        cells_per_unit=_CELLS_PER_BANDWIDTH,
    )
    cells = np.zeros((1 + len(values), outer.width * outer.height))
    bin_points(outer, points, values, cells)

    smooth = np.empty((len(cells), inner.width * height))
    line = np.empty(outer.width)
    for j in range(len(cells)):
        for row in range(height):
            source = cells[j, row * outer.width :]
            if is_plane:  # the kernel is a product, so filter down the columns and then along
                _filter(source, outer.width, taps, line)
                source = line
            _filter(source, 1, taps, smooth[j, row * inner.width : (row + 1) * inner.width])

    out = np.zeros((len(cells), queries.shape[1]))
    if is_plane:
        _read_plane(inner, smooth, queries, out)
    else:
        _read_line(inner, smooth, queries, out)
    return out


@kernel
def _filter(cells: Floats, stride: int, taps: Floats, out: Floats) -> None:
    """Set ``out[i]`` to the sum of ``taps[k] cells[i + k stride]``. The taps are symmetric."""
    middle = cells[_RADIUS * stride :]
    for i in range(out.size):
        out[i] = taps[_RADIUS] * middle[i]
    for k in range(0, _RADIUS, 2):  # two pairs of taps a pass, which halves the writes to out
        far_before = cells[k * stride :]
        far_after = cells[(2 * _RADIUS - k) * stride :]
        before = cells[(k + 1) * stride :]
        after = cells[(2 * _RADIUS - k - 1) * stride :]
        far_tap = taps[k]
        tap = taps[k + 1]
        for i in range(out.size):
            out[i] += far_tap * (far_before[i] + far_after[i]) + tap * (before[i] + after[i])


@scalar
def _four_cells(cells: Floats, at: int, w: tuple[float, float, float, float]) -> float:
    i = np.uint64(at)  # an unsigned index needs no check for a negative one
    one = np.uint64(1)
    near: float = w[0] * cells[i] + w[1] * cells[i + one]
    far: float = w[2] * cells[i + one + one] + w[3] * cells[i + one + one + one]
    return near + far


@kernel
def _read_line(lattice: Lattice, smooth: Floats, queries: Floats, out: Floats) -> None:
    for k in range(queries.shape[1]):
        x = position(queries[0, k], lattice.left, lattice.cells_per_unit)
        if has_four_cells(x, lattice.width):
            along = spline_weights(x - int(x))
            for j in range(len(out)):
                out[j, k] = _four_cells(smooth[j], int(x), along)


@kernel
def _read_plane(lattice: Lattice, smooth: Floats, queries: Floats, out: Floats) -> None:
    width = lattice.width
    for k in range(queries.shape[1]):
        x = position(queries[0, k], lattice.left, lattice.cells_per_unit)
        y = position(queries[1, k], lattice.bottom, lattice.cells_per_unit)
        if has_four_cells(x, width) and has_four_cells(y, lattice.height):
            at = int(y) * width + int(x)
            along = spline_weights(x - int(x))
            across = spline_weights(y - int(y))
            for j in range(len(out)):
                value = 0.0
                for b in range(4):
                    value += across[b] * _four_cells(smooth[j], at + b * width, along)
                out[j, k] = value
