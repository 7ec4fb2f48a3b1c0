"""Sums of a unit Gaussian kernel over many points, at many queries.

Points and queries are the columns of ``(d, n)`` arrays, in units of the bandwidth. The direct sum
costs points times queries. In one or two dimensions the binned sum costs points plus queries:
spread the points over a lattice with cubic B-splines, filter it, and read it off with B-splines
again. The filter is the Gaussian with both splines divided out, so only aliasing is left: under
1e-4 of one point's peak for each point, and far less where many overlap. The lattice never moves,
so the result has two continuous derivatives in the points.
"""

import math

import numpy as np

from .jit import Floats, Ints, entry, frozen, kernel, scalar
from .kernel_sums import add_spline, squared_distances
from .simd import LOG_2PI, dot, exp, total

REACH = 6.5  # bandwidths; the kernel is 7e-10 of its peak there
_CELLS = 4  # to a bandwidth
_RADIUS = int(REACH * _CELLS)
_MOST_CELLS = 2**22
_CHUNK = 1024


def _filter() -> Floats:
    """Return the taps whose spectrum is the Gaussian's over that of two cubic B-splines."""
    cycles = np.fft.rfftfreq(512)
    spectrum = np.exp(-2 * (math.pi * _CELLS * cycles) ** 2) / np.sinc(cycles) ** 8
    return frozen(_CELLS * np.roll(np.fft.irfft(spectrum), _RADIUS)[: 2 * _RADIUS + 1])


_TAPS = _filter()


def gauss_sums(
    points: Floats, queries: Floats, values: Floats | None = None, box: Floats | None = None
) -> Floats:
    """Return the sums of the normal density, then of that times each row of ``values``.

    A point that is not finite, or has a value that is not, is left out. ``box`` holds the lowest
    and highest query worth answering on each axis; those beyond it may get zeros.
    """
    d, n = points.shape
    values = np.empty((0, n)) if values is None else np.ascontiguousarray(values)
    points, queries = np.ascontiguousarray(points), np.ascontiguousarray(queries)
    if d == 0:
        return np.repeat(direct_sums(points, np.empty((0, 1)), values), queries.shape[1], axis=1)
    if d <= 2:
        box = bounding_box(queries) if box is None else box
        first, last = np.floor(_CELLS * box)
        if np.prod(last - first + 2 * _RADIUS) * (1 + len(values)) < _MOST_CELLS:
            first, extent = (first - 1).astype(np.int64), (last - first + 4).astype(np.int64)
            return binned_sums(points, queries, values, first, extent, _TAPS)
    return direct_sums(points, queries, values)


def bounding_box(points: Floats, margin: float = 0.0) -> Floats:
    """Return the lowest and the highest coordinates, a margin further out."""
    return np.array([points.min(axis=1) - margin, points.max(axis=1) + margin])


@scalar
def _usable(values: Floats, i: int) -> bool:
    check = 0.0
    for j in range(len(values)):
        check += values[j, i] * 0.0
    return check == 0.0


@entry
def direct_sums(points: Floats, queries: Floats, values: Floats) -> Floats:
    """Return the sums of ``gauss_sums``, term by term."""
    (d, n), out = points.shape, np.zeros((1 + len(values), queries.shape[1]))
    kept, weights = np.empty((d, _CHUNK)), np.empty((len(values), _CHUNK))
    near, query = np.empty(_CHUNK), np.empty(d)
    for start in range(0, n, _CHUNK):  # a chunk stays in the cache for all queries
        size = 0
        for i in range(start, min(start + _CHUNK, n)):
            for j in range(d):
                kept[j, size] = points[j, i]
            for j in range(len(values)):
                weights[j, size] = values[j, i]
            size += _usable(points, i) and _usable(values, i)
        for k in range(queries.shape[1]):
            for j in range(d):
                query[j] = queries[j, k]
            _weigh(kept, query, near[:size])
            out[0, k] += total(near[:size])
            for j in range(len(values)):
                out[1 + j, k] += dot(near[:size], weights[j])
    return out


@kernel
def _weigh(points: Floats, query: Floats, out: Floats) -> None:
    squared_distances(points, 0, query, out)
    shift = 0.5 * query.size * LOG_2PI
    for i in range(out.size):
        out[i] = exp(-0.5 * out[i] - shift)


@scalar
def _spline(f: float) -> tuple[float, float, float, float]:
    g, sixth = 1.0 - f, 1 / 6
    return (
        sixth * g * g * g,
        2 / 3 + f * f * (0.5 * f - 1.0),
        2 / 3 + g * g * (0.5 * g - 1.0),
        sixth * f * f * f,
    )


@kernel
def _spread_line(points: Floats, values: Floats, left: int, width: int, cells: Floats) -> None:
    for i in range(points.shape[1]):
        x = _CELLS * points[0, i] - (left + 1)
        if 0.0 <= x < width - 3 and _usable(values, i):
            at = int(x)
            add_spline(cells, at, x - at, 1.0)
            for j in range(len(values)):
                add_spline(cells, at + (j + 1) * width, x - at, values[j, i])


@kernel
def _spread_plane(
    points: Floats, values: Floats, corner: tuple[int, int], width: int, height: int, cells: Floats
) -> None:
    for i in range(points.shape[1]):
        x, y = _CELLS * points[0, i] - (corner[0] + 1), _CELLS * points[1, i] - (corner[1] + 1)
        if 0.0 <= x < width - 3 and 0.0 <= y < height - 3 and _usable(values, i):
            at, f, across = int(y) * width + int(x), x - int(x), _spline(y - int(y))
            for b in range(4):
                add_spline(cells, at + b * width, f, across[b])
            for j in range(len(values)):
                at, value = at + width * height, values[j, i]
                for b in range(4):
                    add_spline(cells, at + b * width, f, across[b] * value)


@kernel
def _filter_along(cells: Floats, stride: int, taps: Floats, out: Floats) -> None:
    """Set ``out[i]`` to the sum of ``taps[k] cells[i + k stride]``. The taps are symmetric."""
    middle = cells[_RADIUS * stride :]
    for i in range(out.size):
        out[i] = taps[_RADIUS] * middle[i]
    for k in range(0, _RADIUS, 2):
        a, b = cells[k * stride :], cells[(2 * _RADIUS - k) * stride :]
        c, e = cells[(k + 1) * stride :], cells[(2 * _RADIUS - k - 1) * stride :]
        outer, inner = taps[k], taps[k + 1]
        for i in range(out.size):
            out[i] += outer * (a[i] + b[i]) + inner * (c[i] + e[i])


@scalar
def _along(cells: Floats, at: int, w: tuple[float, float, float, float]) -> float:
    i, one = np.uint64(at), np.uint64(1)  # an unsigned index needs no check for a negative one
    near: float = w[0] * cells[i] + w[1] * cells[i + one]
    far: float = w[2] * cells[i + one + one] + w[3] * cells[i + one + one + one]
    return near + far


@kernel
def _read_line(smooth: Floats, queries: Floats, left: int, width: int, out: Floats) -> None:
    for k in range(queries.shape[1]):
        x = _CELLS * queries[0, k] - (left + 1)
        if 0.0 <= x < width - 3:
            w = _spline(x - int(x))
            for j in range(len(out)):
                out[j, k] = _along(smooth, j * width + int(x), w)


@kernel
def _read_plane(smooth: Floats, queries: Floats, first: Ints, extent: Ints, out: Floats) -> None:
    width, height, left, bottom = extent[0], extent[1], first[0] + 1, first[1] + 1
    for k in range(queries.shape[1]):
        x, y = _CELLS * queries[0, k] - left, _CELLS * queries[1, k] - bottom
        if 0.0 <= x < width - 3 and 0.0 <= y < height - 3:
            w, (a, b, c, e) = _spline(x - int(x)), _spline(y - int(y))
            for j in range(len(out)):
                at = (j * height + int(y)) * width + int(x)
                near = a * _along(smooth, at, w) + b * _along(smooth, at + width, w)
                far = c * _along(smooth, at + 2 * width, w) + e * _along(smooth, at + 3 * width, w)
                out[j, k] = near + far


@entry
def binned_sums(
    points: Floats, queries: Floats, values: Floats, first: Ints, extent: Ints, taps: Floats
) -> Floats:
    """Return the sums of ``gauss_sums`` for queries within ``extent`` cells from the ``first``."""
    plane, out = len(points) == 2, np.zeros((1 + len(values), queries.shape[1]))
    inner, rows = extent[0], extent[1] if plane else 1
    width, height = inner + 2 * _RADIUS, rows + 2 * _RADIUS if plane else 1
    cells, line = np.zeros(len(out) * width * height), np.empty(width)
    smooth = np.empty(len(out) * rows * inner)
    if not plane:
        _spread_line(points, values, first[0] - _RADIUS, width, cells)
        for j in range(len(out)):
            _filter_along(cells[j * width :], 1, taps, smooth[j * inner : (j + 1) * inner])
        _read_line(smooth, queries, first[0], inner, out)
        return out
    _spread_plane(points, values, (first[0] - _RADIUS, first[1] - _RADIUS), width, height, cells)
    for j in range(len(out)):
        for row in range(rows):
            at = (j * rows + row) * inner
            _filter_along(cells[(j * height + row) * width :], width, taps, line)
            _filter_along(line, 1, taps, smooth[at : at + inner])
    _read_plane(smooth, queries, first, extent, out)
    return out
