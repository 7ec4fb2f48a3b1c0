"""Boxes of parameters, and the points in them at which a surrogate evaluates."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import interval, one_of, whole_number, within_memory
from ..._data import read_frame
from ..._models.parameters import Parameters
from ..._numerics.jit import Floats, frozen

_LINEAR = 1e6  # a width, in lengths of the axis, at which the sieve's map is straight
_NEAR = 2.0


def read_box(parameters: Parameters, bounds: Any) -> Parameters:
    """Return the parameters within these bounds, or else the model's; all must be finite."""
    if isinstance(bounds, pd.DataFrame):
        bounds = {name: tuple(row) for name, row in bounds.iterrows()}
    given = parameters.by_name({} if bounds is None else bounds, "bounds", complete=False)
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
    lower, upper = box.lower, box.upper
    return frozen(np.column_stack([lower, upper, (lower + upper) / 2, _LINEAR * (upper - lower)]))


def focused_axes(axes: Floats, points: Floats, values: Floats, count: int) -> Floats:
    """Return axes that are finest around this many points with the highest values."""
    best = points[np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:count]]
    width = np.maximum(2 * best.std(axis=0), 1e-3 * (axes[:, 1] - axes[:, 0]))
    return frozen(np.column_stack([axes[:, :2], np.median(best, axis=0), width]))


def neighbourhood(axes: Floats) -> Floats:
    """Return the axes cut down to a few widths around their centres."""
    lower, upper, centre, width = axes.T
    ends = np.maximum(lower, centre - _NEAR * width), np.minimum(upper, centre + _NEAR * width)
    return frozen(np.column_stack([*ends, centre, width]))


def to_unit(axes: Floats, points: Floats) -> Floats:
    """Return points on the unit cube, as the sieve sees them."""
    left, right = np.arcsinh((axes.T[:2] - axes[:, 2]) / axes[:, 3])
    return np.asarray((np.arcsinh((points - axes[:, 2]) / axes[:, 3]) - left) / (right - left))


def from_unit(axes: Floats, unit: Floats) -> Floats:
    """Invert ``to_unit``."""
    left, right = np.arcsinh((axes.T[:2] - axes[:, 2]) / axes[:, 3])
    points = axes[:, 2] + axes[:, 3] * np.sinh(left + unit * (right - left))
    return np.where(
        unit <= 0, axes[:, 0], np.where(unit >= 1, axes[:, 1], points.clip(*axes.T[:2]))
    )


def unit_sobol(p: int, n: int, seed: Any) -> Floats:
    """Return n points that are spread evenly over the unit cube."""
    from scipy.stats import qmc

    sampler = qmc.Sobol(p, seed=np.random.default_rng(seed))
    return np.asarray(sampler.random_base2(math.ceil(math.log2(n)))[:n])


def sobol(axes: Floats, n: int, seed: Any) -> Floats:
    """Return n points that are spread evenly as the sieve sees them."""
    return from_unit(axes, unit_sobol(len(axes), n, seed))


def make_design(box: Parameters, design: Any, n_points: Any, width: int, seed: Any) -> Floats:
    """Return the first points. Each will store ``width`` numbers, which must fit in memory."""
    p, axes = len(box), straight_axes(box)
    if not isinstance(design, str):
        if n_points is not None:
            raise ValueError("n_points has no meaning with your own design. Leave it out.")
        points = _read_points(box, design)
        within_memory(f"{len(points):,} points", len(points) * (p + width), "Use fewer.")
        return points
    if one_of("design", design, ("auto", "grid", "sobol")) == "grid":
        sides = np.broadcast_to(max(round(441 ** (1 / p)), 4) if n_points is None else n_points, p)
        counts = [whole_number("n_points", side, 3) for side in sides.tolist()]
        size = math.prod(counts)
        remedy = 'Use design="sobol", or fewer points on each axis.'
        within_memory(f"A full grid of {size:,} points", size * (p + width), remedy)
        lines = map(np.linspace, box.lower, box.upper, counts)
        return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(size, p)
    usual = 2 ** math.ceil(math.log2(min(max(64 * p, math.comb(p + 4, 4)), 4096)))
    size = usual if n_points is None else whole_number("n_points", n_points, 4)
    within_memory(f"n_points={size:,}", size * (p + width), "Use fewer.")
    return sobol(axes, size, seed)


def _read_points(box: Parameters, design: Any) -> Floats:
    if hasattr(design, "keys") and not isinstance(design, pd.Series):
        design = pd.DataFrame(box.by_name(design, "design"))
    frame = read_frame("design", design)
    if len(frame.names) != len(box):
        raise ValueError(f"design must have a row for each point, with {', '.join(box.names)}.")
    for j, (name, column) in enumerate(zip(box.names, frame.values.T, strict=True)):
        inside = (column >= box.lower[j]) & (column <= box.upper[j])
        frame.reject(~inside, j, f"the bounds of {name!r} are {box.bounds[name]}.")
    return np.array(frame.values)
