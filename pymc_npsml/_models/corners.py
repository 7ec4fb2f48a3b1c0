"""Find the edges of a transition's support that move with a parameter, as a shift's does.

A value has an edge if it settles as the shocks go to extremes. Such shocks can make a function
index out of bounds or loop for ever, which compiled code would not survive. So they are tried in
plain Python, with a limit on its steps.
"""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Bools, Floats
from .._compile.interface import leaves
from .kernels.discrete_time import NORMAL, UNIFORM
from .observation import Observation
from .outcomes import Continuous

MOST_CORNERS = 81  # all the mixtures of low, middle and high for four shocks
_MOST_LINES = 100_000  # of Python, for one call
# Each kind's low, middle and high: first far out, and then as far as is used. None is ever drawn.
_LEVELS = {
    NORMAL: [(-1e3, 0.0, 1e3), (-1e4, 0.0, 1e4)],
    UNIFORM: [(1e-12, 0.5, 1 - 1e-12), (1e-300, 0.5, 1 - 1e-16)],
}
_STUDENT_LEVELS = [(-1e9, 0.0, 1e9), (-1e12, 0.0, 1e12)]
_RETREAT = 0.01
_SETTLED = 0.02  # of the way from the edge to the median draw
_MOVED = 1e-6  # of that

Step = Callable[[Any, Floats, Floats], Any]


class Corners(NamedTuple):
    """Columns of extreme ``shocks``, and whether each column has a ``moving`` edge on each side."""

    shocks: Floats
    moving: Bools


class _EndlessError(Exception):
    """A function has run for too long."""


def find_corners(
    step: Step,
    observation: Observation,
    kinds: Floats,
    thetas: list[Any],
    x: Floats,
    simulate: Callable[[Any], Floats],
) -> Corners | None:
    """Try a step at some parameters. ``simulate(theta)`` gives ``(results, draws)`` for this x."""
    is_continuous = np.array([isinstance(each, Continuous) for each in observation.outcomes])
    if not is_continuous.any():
        return None
    rows = observation.columns.offset[:-1]
    nearer, corners = _corners(kinds)
    try:
        values = np.array([_at_corners(step, theta, x, corners, rows) for theta in thetas])
        # A corner that overflows here may give the edge at another x, so it only comes nearer.
        fails = ~_is_safe(values)
        corners[fails] = nearer[fails] = np.where(kinds == NORMAL, _RETREAT, 1) * corners[fails]
        values[:, fails] = [_at_corners(step, theta, x, corners[fails], rows) for theta in thetas]
        is_safe = _is_safe(values)
        if not is_safe.any():
            return None
        nearer[fails] /= np.where(kinds == NORMAL, 10, 1)
        edges = _extremes(values[:, is_safe])
        before = _extremes([_at_corners(step, theta, x, nearer[is_safe], rows) for theta in thetas])
    except Exception:  # whatever these shocks make it raise, drawn ones do not
        return None

    draws = np.array([simulate(theta)[rows] for theta in thetas])[:, :, None]
    with np.errstate(all="ignore"):
        inward = np.array([[1.0], [-1.0]]) * (draws - edges[..., None])
        reach = np.median(np.nan_to_num(inward, nan=np.inf), axis=-1)
        has_settled = np.abs(edges - before) < _SETTLED * reach
        # A draw on the edge itself is an atom, or else rounding, which is rare.
        is_edge = has_settled & ~(inward < 0).any(axis=-1) & ((inward == 0).sum(axis=-1) < 2)
        found = np.where(is_edge, edges, np.nan)  # a shape may give an edge in only some trials
        moves = np.fmax.reduce(found) - np.fmin.reduce(found) > _MOVED * reach.min(axis=0)
    moving = moves & is_continuous[:, None]
    return Corners(corners[is_safe].T.copy(), moving) if moving.any() else None


def _corners(kinds: Floats) -> Floats:
    """Return ``(2, corners, shocks)``: the same corners far out, and farther."""
    k = kinds.size
    choices = np.array(list(itertools.islice(itertools.product(range(3), repeat=k), MOST_CORNERS)))
    if 3**k > MOST_CORNERS:
        choices = 2 * np.random.default_rng(0).integers(2, size=choices.shape)
        choices[:3] = np.arange(3)[:, None]
    levels = np.array([_LEVELS.get(kind, _STUDENT_LEVELS) for kind in kinds])
    return np.moveaxis(levels[np.arange(k), :, choices], -1, 0)


def _is_safe(values: Floats) -> Bools:
    return np.asarray(~np.isnan(values).all(axis=2).any(axis=0))


def _extremes(values: Any) -> Floats:
    """Turn ``(trials, corners, columns)`` into ``(trials, columns, 2)``, passing over NaN."""
    return np.stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)], axis=-1)


def _at_corners(step: Step, theta: Any, x: Floats, corners: Floats, rows: Any) -> Floats:
    """Return ``(corners, columns)`` values; NaN where the arithmetic fails."""
    values = np.full((len(corners), len(rows)), np.nan)
    for shocks, out in zip(corners, values, strict=True):
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            with _limited():
                result = step(theta, x.copy(), shocks.copy())
            out[:] = np.array(leaves(result), float)[rows]
    return values


@contextlib.contextmanager
def _limited() -> Iterator[None]:
    """Raise an error in any function that is called meanwhile, once they have run many lines."""
    lines = itertools.count()

    def count(*_: Any) -> Any:
        if next(lines) > _MOST_LINES:
            raise _EndlessError
        return count

    earlier = sys.gettrace()
    sys.settrace(count)
    try:
        yield
    finally:
        sys.settrace(earlier)
