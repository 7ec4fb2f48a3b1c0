"""Find a local maximum of a criterion, and check that it is one."""

from typing import Any

import numpy as np

from .._criteria.base import Criterion
from .._criteria.scoring import score_up, score_up_and_off_bounds
from .._criteria.start import search
from .._numerics.jit import Floats
from .climb import climb, crawl
from .curvature import Curvature, measure

# How near the maximum counts as converged, in standard errors.
_NEAR, _NEAR_ON_STAIRS = 0.01, 0.5
_NEWTON_STEPS = 12
_RESTARTS = 6


def read_values(criterion: Criterion, values: Any, what: str) -> Floats:
    """Return values for some or all parameters in order, with NaN for those not given."""
    parameters = criterion._parameters
    if values is None or hasattr(values, "keys"):
        given = parameters.by_name({} if values is None else values, what, complete=False)
        theta = parameters.matrix(dict.fromkeys(parameters.names, np.nan) | given, what=what)
        known = np.isin(parameters.names, list(given))
    else:
        theta, known = parameters.matrix(values, what=what), np.ones(len(parameters), bool)
    parameters.require_within(
        np.where(known, theta, np.clip(0.0, parameters.lower, parameters.upper))
    )
    return theta.ravel()


def value_at(criterion: Criterion, theta: Floats) -> float:
    """Return the criterion at a vector of parameters."""
    return float(criterion._terms(theta[None]).sum())


def _near(criterion: Criterion) -> float:
    return _NEAR_ON_STAIRS if criterion._rule().stairs.any() else _NEAR


def is_maximum(criterion: Criterion, shape: Curvature) -> bool:
    """Return whether a point has been checked to be a local maximum."""
    all_flat = shape.flat[~criterion._parameters.held].all()
    return shape.concave and shape.distance < _near(criterion) and not all_flat


def maximise(criterion: Criterion, given: Floats, gradients: bool = True) -> Curvature:
    """Climb from start values, of which those that are NaN are searched for."""
    starts = criterion._starts(given)
    if not gradients:
        return _without_gradients(criterion, starts or [search(criterion._sketch(), given)])
    if starts:
        return finish(criterion, _best_of(criterion, starts))
    theta = search(criterion._sketch(), given)
    if criterion._well_behaved and value_at(criterion, theta) > -np.inf:
        nearer = score_up(criterion, theta, 0.02, steps=25)
        if not criterion._look_for_stairs(nearer[None]).any():
            shape = _polish(criterion, measure(criterion, nearer), _NEAR)
            if is_maximum(criterion, shape) and not (shape.at_bound | shape.flat).any():
                return shape
    return finish(criterion, _approach(criterion, given, theta), scoring=False)


def _without_gradients(criterion: Criterion, starts: list[Floats]) -> Curvature:
    """Restart Nelder and Mead's search until it gains nothing. Slopes only judge the result."""
    parameters, theta = criterion._parameters, _best_of(criterion, starts)
    for stage in [criterion._sketch(), *[criterion] * _RESTARTS]:
        sizes = np.minimum(
            np.where(theta == 0, 1.0, np.abs(theta)), parameters.upper - parameters.lower
        )
        steps = 0.2 * np.where(theta + 0.2 * sizes > parameters.upper, -sizes, sizes)
        before = value_at(criterion, theta)
        found = crawl(stage, theta, np.diag(steps)[:, sizes > 0], 1e-3)
        theta = found if value_at(criterion, found) > -np.inf else theta
        if stage is criterion and value_at(criterion, theta) < before + 0.01:
            break
    criterion._look_for_stairs(theta[None])
    return measure(
        criterion, crawl(criterion, theta, measure(criterion, theta).axes, _near(criterion) / 10)
    )


def restricted(criterion: Criterion, held: Floats, start: Floats) -> tuple[Floats, float]:
    """Return the maximum with some parameters held, climbing from near it, and its height."""
    free, theta = criterion._holding(held), np.where(np.isnan(held), start, held)
    if np.isnan(held).any() and value_at(free, theta) > -np.inf:
        theta = score_up(free, theta, 0.05, steps=8)
        theta = _polish(free, measure(free, theta), _near(free)).theta
    return theta, value_at(free, theta)


def finish(criterion: Criterion, theta: Floats, scoring: bool = True) -> Curvature:
    """Climb from a point where the criterion is finite, and measure the top."""
    stairs = criterion._look_for_stairs(theta[None]).any()
    near = _near(criterion)
    if scoring:
        theta = score_up_and_off_bounds(criterion, theta, 5 * near)
    else:
        theta = climb(criterion, theta, near / 10)
    if stairs:
        theta = crawl(criterion, theta, measure(criterion, theta).axes, 0.05)
    return _polish(criterion, measure(criterion, theta), near)


def _refuse(criterion: Criterion, theta: Floats) -> ValueError:
    return ValueError(
        f"{criterion._explain(theta[None])} Give a start at which the model can produce the data."
    )


def _best_of(criterion: Criterion, starts: list[Floats]) -> Floats:
    values = [value_at(criterion, theta) for theta in starts]
    if max(values) == -np.inf:
        raise _refuse(criterion, starts[0])
    return starts[int(np.argmax(values))]


def _approach(criterion: Criterion, given: Floats, theta: Floats) -> Floats:
    """Return a finite point near the maximum, found on the criterion's cheaper sketch."""
    sketch = criterion._sketch()
    if sketch is not criterion and value_at(sketch, theta) > -np.inf:
        sketch._look_for_stairs(theta[None], quiet=True)
        nearer = climb(sketch, theta, 0.05, rough=True)
        if value_at(criterion, nearer) > -np.inf:
            return nearer
    if sketch is not criterion and np.isnan(given).any() and value_at(criterion, theta) == -np.inf:
        theta = search(criterion, given)
    if not value_at(criterion, theta) > -np.inf:
        raise _refuse(criterion, theta)
    return theta if sketch is not criterion else climb(criterion, theta, 0.05, rough=True)


def _polish(criterion: Criterion, shape: Curvature, near: float) -> Curvature:
    """Take Newton steps, halved until they gain, while the point is not a checked maximum."""
    lower, upper = criterion._parameters.lower, criterion._parameters.upper
    for _ in range(_NEWTON_STEPS):
        if shape.concave and shape.distance < near:
            break
        step = shape.axes @ shape.newton_step()
        trials = (np.clip(shape.theta + step / 2**k, lower, upper) for k in range(25))
        better = next((t for t in trials if value_at(criterion, t) > shape.value + 1e-9), None)
        if better is None:
            break
        if not shape.concave:
            better = climb(criterion, better, near / 10, rounds=1)
        before, shape = shape.value, measure(criterion, better)
        if not shape.concave and shape.value - before < near**2 / 10:  # creeping along a ridge
            break
    return shape
