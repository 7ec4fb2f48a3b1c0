"""The binned Gaussian kernel sum, in one or two dimensions.

A direct sum costs points times queries. Instead, spread each point over four cells an axis with a
cubic B-spline. That is twice differentiable in the point, keeps its mass and mean, and adds the
variance ``cell**2 / 3`` wherever the point lies, so a kernel narrower by that much undoes it.

The cells can then be read in two ways. For many queries at one bandwidth, ``gauss_transform``
filters them all at once. For a few queries, each with its own bandwidth, NPSML adds up the cells
within reach.
"""

from typing import NamedTuple

from .._arrays import Floats
from .._compile.jit import kernel, scalar
from .vectors import add_spline

# The rows of a matrix; or a tuple, whose length is known when compiling, so that its loop unrolls.
Vectors = Floats | tuple[Floats, ...]


class Lattice(NamedTuple):
    """``width`` by ``height`` cells, row after row; a line has the height 1.

    The first cell is at ``(left, bottom) / cells_per_unit``. These are whole numbers, so the cells
    never move with the points, and sums over them are smooth in the points.
    """

    left: int
    bottom: int
    width: int
    height: int
    cells_per_unit: float


@scalar
def spline_weights(f: float) -> tuple[float, float, float, float]:
    """Return the weights of four cells, for a point the fraction f of a cell past the second."""
    g = 1.0 - f
    sixth = 1 / 6
    return (
        sixth * g * g * g,
        2 / 3 + f * f * (0.5 * f - 1.0),
        2 / 3 + g * g * (0.5 * g - 1.0),
        sixth * f * f * f,
    )


@scalar
def position(coordinate: float, first_cell: int, cells_per_unit: float) -> float:
    """Return a coordinate in cells, so that its whole part is the first of its four cells."""
    return coordinate * cells_per_unit - (first_cell + 1)


@scalar
def has_four_cells(place: float, n_cells: int) -> bool:
    """Return whether all the cells of a ``position`` are on the lattice. For NaN they are not."""
    return 0.0 <= place < n_cells - 3


@scalar
def is_finite_column(values: Vectors, i: int) -> bool:
    """Return whether column i is all finite, with no branch: infinity times zero is NaN."""
    check = 0.0
    for j in range(len(values)):
        check += values[j][i] * 0.0
    return check == 0.0


@kernel
def bin_points(lattice: Lattice, points: Floats, weights: Vectors, cells: Vectors) -> None:
    """Add the points, which are columns, to the cells: one row of cells for each row of weights.

    If the cells have one more row, the first gets unit weights. A point is left out if it is beyond
    the lattice, or has a weight that is not finite.
    """
    if lattice.height == 1:
        _bin_on_line(lattice, points, weights, cells)
    else:
        _bin_on_plane(lattice, points, weights, cells)


@kernel
def _bin_on_line(lattice: Lattice, points: Floats, weights: Vectors, cells: Vectors) -> None:
    n_unweighted = len(cells) - len(weights)
    for i in range(points.shape[1]):
        x = position(points[0, i], lattice.left, lattice.cells_per_unit)
        if has_four_cells(x, lattice.width) and is_finite_column(weights, i):
            at = int(x)
            if n_unweighted:
                add_spline(cells[0], at, x - at, 1.0)
            for j in range(len(weights)):
                add_spline(cells[n_unweighted + j], at, x - at, weights[j][i])


@kernel
def _bin_on_plane(lattice: Lattice, points: Floats, weights: Vectors, cells: Vectors) -> None:
    n_unweighted = len(cells) - len(weights)
    width = lattice.width
    for i in range(points.shape[1]):
        x = position(points[0, i], lattice.left, lattice.cells_per_unit)
        y = position(points[1, i], lattice.bottom, lattice.cells_per_unit)
        inside = has_four_cells(x, width) and has_four_cells(y, lattice.height)
        if inside and is_finite_column(weights, i):
            at = int(y) * width + int(x)
            f = x - int(x)
            across = spline_weights(y - int(y))
            if n_unweighted:
                for b in range(4):
                    add_spline(cells[0], at + b * width, f, across[b])
            for j in range(len(weights)):
                weight = weights[j][i]
                for b in range(4):
                    add_spline(cells[n_unweighted + j], at + b * width, f, across[b] * weight)
