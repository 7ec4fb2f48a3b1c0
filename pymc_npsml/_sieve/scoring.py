"""The way in to a likelihood's maximum in many parameters, by the method of scoring.

Opposite runs along each axis give the rows' scores, and their outer product gives a step (Berndt,
Hall, Hall and Hausman 1974) and the next axes. The runs lie so far apart that the noise hardly
shows. A step is taken only as far as runs along it confirm.
"""

import math

import numpy as np
from scipy import optimize

from .._arrays import Floats
from .._running.tasks import Runner
from .search import Search

_MOST_STEPS = 40
_LEAST_REACH = 2.0  # standard errors, to either side
_REACH_PER_NOISE = 3.0
_FIRST_SHARE = 0.1  # of the first sample's spread, which stands for a standard error
_MOST_GROWTH = 3.0  # of an axis in one step
_TOWARD_BOUND = 0.7  # the share of the way that a run or a step may go
_LENGTHS = np.repeat([0.0, 0.0, 0.25, 0.5, 1.0, 2.0, 4.0], 2)  # of a step, as it is tried
_NOISE = 0.7  # the sd of a run that is aimed for near the maximum
_NEAR = 1.0  # the gain under which the maximum is near


def score(search: Search, runner: Runner, name: str, most_effort: int) -> tuple[Floats, Floats]:
    """Return a point near the maximum, and its covariance. The search's effort rises as needed."""
    parameters = search.parameters
    theta = search.sample.median
    free = ~parameters.held
    axes = np.diag(_FIRST_SHARE * search.sample.scales)[free]
    noise = 0.0
    for k in range(_MOST_STEPS):
        lower = theta - _TOWARD_BOUND * (theta - parameters.lower)
        upper = theta + _TOWARD_BOUND * (parameters.upper - theta)
        moves = max(_LEAST_REACH, _REACH_PER_NOISE * noise) * axes
        points = np.vstack([theta + moves, theta - moves]).clip(lower, upper)
        runs = search.add(runner, f"{name}, scores {k + 1}", points)
        if not np.isfinite(runs.totals).all():
            axes /= _MOST_GROWTH
            search.effort = min(2 * search.effort, most_effort)
            continue
        spans = np.subtract(*np.split(runs.points, 2)) @ np.linalg.pinv(axes)
        scores = np.linalg.lstsq(spans, np.subtract(*np.split(runs.outputs, 2)))[0]
        information = scores @ scores.T + np.eye(len(axes)) / _MOST_GROWTH**2 / (1 + k)
        root = np.linalg.cholesky(information)
        gradient = np.linalg.solve(root, scores.sum(axis=1))
        axes = np.linalg.solve(root, axes)
        step = _bounded_step(axes[:, free], gradient, (lower - theta)[free], (upper - theta)[free])
        tried = theta + np.outer(_LENGTHS, step @ axes)
        runs = search.add(runner, f"{name}, step {k + 1}", tried.clip(lower, upper))
        pairs = runs.totals.reshape(-1, 2)
        heights = pairs.mean(axis=1)
        heights[:2] = heights[:2].mean()
        best = int(heights.argmax())
        theta = runs.points[2 * best]
        variances = np.var(pairs[np.unique([0, 1, best])], axis=1, ddof=1)
        noise = math.sqrt(np.nan_to_num(variances).mean())
        gain = max(heights[best] - heights[0], gradient @ step / 4 if best < 2 else 0.0)
        aim = max(_NOISE, math.sqrt(gain) / 2)
        if gain < _NEAR + noise and (noise < 2 * aim or search.effort == most_effort):
            break
        if noise > aim:
            search.effort = min(2 * search.effort, most_effort)
    return theta, axes.T @ axes


def _bounded_step(axes: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the step along the axes that is nearest to the gradient, within bounds on its move."""
    errors = np.linalg.norm(axes, axis=0)
    along = np.linalg.inv((axes / errors).T)
    ends = lower / errors, np.maximum(upper / errors, np.nextafter(lower / errors, np.inf))
    return np.asarray(along @ optimize.lsq_linear(along, gradient, ends, "bvls").x)
