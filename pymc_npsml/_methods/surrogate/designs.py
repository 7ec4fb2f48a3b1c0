"""Boxes of parameters, and the points in them at which a surrogate evaluates.

``axes`` is ``(parameters, 4)``: each one's lower end, upper end, centre and width. A sieve sees an
axis through ``asinh((x - centre) / width)``, so it is finest within a width of the centre.

Stored checkpoints hold digests of the points, so they depend on every number in this module.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Floats, frozen
from ..._checks import interval, one_of, whole_number, within_memory
from ..._data import read_frame
from ..._models.parameters import Parameters
from ..._numerics.sieve import STRAIGHT_WIDTH
from ..._numerics.sobol import unit_sobol

# A focused axis is this many standard deviations of the best points wide, and its neighbourhood
# reaches this many widths each way. Smaller values resolve the optimum more finely, but are
# likelier to leave it out.
_FOCUS_WIDTH = 2.0
_NEIGHBOURHOOD_WIDTHS = 2.0
_MIN_WIDTH = 1e-3  # in lengths of the axis; the best points of a grid may all share one value

# The default designs' sizes trade simulation time for resolution.
_GRID_POINTS = 441  # 21 by 21 for two parameters
_MIN_DEFAULT_GRID_VALUES = 4  # on each axis, which allows a cubic
_SOBOL_POINTS_PER_PARAMETER = 64
_SOBOL_DEGREE = 4  # a polynomial of this degree has no more terms than the design has points
_MAX_DEFAULT_SOBOL_POINTS = 4096

# The lowest sieve is a quadratic. It needs three values on an axis, and more points than terms.
_MIN_GRID_VALUES = 3
_MIN_SOBOL_POINTS = 4


def read_box(parameters: Parameters, bounds: Any) -> Parameters:
    """Return the parameters within these bounds, or else the model's; all must be finite."""
    if isinstance(bounds, pd.DataFrame):
        bounds = {name: tuple(row) for name, row in bounds.iterrows()}
    if bounds is None:
        bounds = {}
    given = parameters.by_name(bounds, "bounds", complete=False)
    box = Parameters(parameters.bounds | given)
    for j, name in enumerate(box.names):
        lower, upper = interval(f"The bounds of {name!r}", box.bounds[name])
        if not math.isfinite(upper - lower):
            raise ValueError(
                f"A surrogate needs a finite box, but {name!r} has the bounds {box.bounds[name]}. "
                f"Give bounds={{{name!r}: (lower, upper)}}."
            )
        if lower < parameters.lower[j] or upper > parameters.upper[j]:
            raise ValueError(
                f"The bounds of {name!r}, {box.bounds[name]}, must lie within the model's, "
                f"{parameters.bounds[name]}."
            )
    return box


def straight_axes(box: Parameters) -> Floats:
    """Return the axes of a sieve (see ``_numerics.sieve``) that treats all of the box alike."""
    centre = (box.lower + box.upper) / 2
    width = STRAIGHT_WIDTH * (box.upper - box.lower)
    return frozen(np.column_stack([box.lower, box.upper, centre, width]))


def focused_axes(axes: Floats, points: Floats, values: Floats, count: int) -> Floats:
    """Return axes that are finest around this many points with the highest values."""
    lower, upper, _, _ = axes.T
    heights = np.nan_to_num(values, nan=-np.inf)
    highest_first = np.argsort(-heights, kind="stable")
    best = points[highest_first[:count]]
    centre = np.median(best, axis=0)
    width = np.maximum(_FOCUS_WIDTH * best.std(axis=0), _MIN_WIDTH * (upper - lower))
    return frozen(np.column_stack([lower, upper, centre, width]))


def neighbourhood(axes: Floats) -> Floats:
    """Return the axes cut down to a few widths around their centres."""
    lower, upper, centre, width = axes.T
    lower = np.maximum(lower, centre - _NEIGHBOURHOOD_WIDTHS * width)
    upper = np.minimum(upper, centre + _NEIGHBOURHOOD_WIDTHS * width)
    return frozen(np.column_stack([lower, upper, centre, width]))


def _stretch(axes: Floats, points: Floats) -> Floats:
    """Return ``asinh((points - centre) / width)``."""
    _, _, centre, width = axes.T
    return np.asarray(np.arcsinh((points - centre) / width))


def to_unit(axes: Floats, points: Floats) -> Floats:
    """Return points on the unit cube, as the sieve sees them."""
    left, right = _stretch(axes, axes.T[:2])
    return np.asarray((_stretch(axes, points) - left) / (right - left))


def from_unit(axes: Floats, unit: Floats) -> Floats:
    """Invert ``to_unit``."""
    lower, upper, centre, width = axes.T
    left, right = _stretch(axes, axes.T[:2])
    points = centre + width * np.sinh(left + unit * (right - left))
    # Whatever the rounding, points stay in the box, and the cube's faces give its bounds exactly.
    points = points.clip(lower, upper)
    points = np.where(unit >= 1, upper, points)
    return np.asarray(np.where(unit <= 0, lower, points))


def sobol(axes: Floats, n: int, seed: Any) -> Floats:
    """Return n points that are spread evenly as the sieve sees them."""
    return from_unit(axes, unit_sobol(len(axes), n, seed))


def make_design(box: Parameters, design: Any, n_points: Any, width: int, seed: Any) -> Floats:
    """Return the first points. Each will store ``width`` numbers, which must fit in memory."""
    p = len(box)
    floats_per_point = p + width
    if not isinstance(design, str):
        if n_points is not None:
            raise ValueError("n_points has no meaning with your own design. Leave it out.")
        points = _read_points(box, design)
        within_memory(f"{len(points):,} points", len(points) * floats_per_point, "Use fewer.")
        return points
    if one_of("design", design, ("auto", "grid", "sobol")) == "grid":
        return _grid(box, n_points, floats_per_point)
    if n_points is None:
        size = _default_sobol_size(p)
    else:
        size = whole_number("n_points", n_points, _MIN_SOBOL_POINTS)
    within_memory(f"n_points={size:,}", size * floats_per_point, "Use fewer.")
    return sobol(straight_axes(box), size, seed)


def _default_sobol_size(p: int) -> int:
    n_terms = math.comb(p + _SOBOL_DEGREE, _SOBOL_DEGREE)
    size = max(_SOBOL_POINTS_PER_PARAMETER * p, n_terms)
    size = min(size, _MAX_DEFAULT_SOBOL_POINTS)
    return int(2 ** math.ceil(math.log2(size)))  # Sobol points are balanced at powers of two


def _grid(box: Parameters, n_points: Any, floats_per_point: int) -> Floats:
    """Return a full grid. ``n_points`` counts the values on an axis, for all or for each."""
    p = len(box)
    if n_points is None:
        n_points = max(round(_GRID_POINTS ** (1 / p)), _MIN_DEFAULT_GRID_VALUES)
    requested = np.broadcast_to(n_points, p).tolist()
    counts = [whole_number("n_points", count, _MIN_GRID_VALUES) for count in requested]
    size = math.prod(counts)
    remedy = 'Use design="sobol", or fewer points on each axis.'
    within_memory(f"A full grid of {size:,} points", size * floats_per_point, remedy)
    axis_values = map(np.linspace, box.lower, box.upper, counts)
    coordinates = np.meshgrid(*axis_values, indexing="ij")
    return np.stack(coordinates, axis=-1).reshape(size, p)


def _read_points(box: Parameters, design: Any) -> Floats:
    if hasattr(design, "keys") and not isinstance(design, pd.Series):
        design = pd.DataFrame(box.by_name(design, "design"))
    frame = read_frame("design", design)
    if len(frame.names) != len(box):
        raise ValueError(f"design must have a row for each point, with {', '.join(box.names)}.")
    for j, name in enumerate(box.names):
        column = frame.values[:, j]
        inside = (column >= box.lower[j]) & (column <= box.upper[j])
        frame.reject(~inside, j, f"the bounds of {name!r} are {box.bounds[name]}.")
    return np.array(frame.values)
