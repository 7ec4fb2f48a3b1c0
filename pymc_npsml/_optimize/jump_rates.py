"""The rate of a model's jumps: starts at other rates, and a rate that the data leave open.

A few large jumps, or many small ones beside a small diffusion, can explain the same tails. No path
uphill leads from one to the other, and a search that loses its jumps cannot get them back.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from .._arrays import Floats
from .curvature import Curvature
from .problem import Problem
from .scoring import adapted_to
from .start import search_for_start, start_grid

_COUNTS = (0.02, 0.2, 1.5)  # jumps in a step: rare, common, and most of the variance
# Standard errors of that count by the scores, as multiples of it.
_VAGUE = 0.1
_UNKNOWN = 5.0
_COMMON = 0.1  # jumps in a step. Rarer ones are in too few rows for the scores to be a guide
# A parameter's move with the count, as a share of its standard error or of its way to a bound. A
# lesser one would add under 5% to that error.
_ON_RIDGE = 0.3
_STEPS = 10.0 ** -np.arange(2, 16)  # in standard errors, of which the first short one is taken


def has_vague_jump_rate(problem: Problem, optimum: Curvature) -> bool:
    """Return whether the data leave the number of jumps in doubt."""
    count, slopes = _count_and_slopes(problem, optimum)
    return bool(np.linalg.norm(slopes) > _VAGUE * count)


def with_unknown_jump_rate_flat(problem: Problem, optimum: Curvature) -> Curvature:
    """Return a maximum with the number of jumps as a flat direction, if the data say nothing of it.

    Jumps that are small beside the diffusion show only in their variance. The draws' noise and the
    cap on their count then make a peak along that ridge, whose curvature is no standard error.
    """
    if not problem.has_jumps:
        return optimum
    count, slopes = _count_and_slopes(problem, optimum)
    error = np.linalg.norm(slopes)
    if not (count > _COMMON and error > _UNKNOWN * count):
        return optimum
    rest = linalg.null_space(slopes[None])
    sizes = np.minimum(optimum.scales, problem.room(optimum.theta))
    on_ridge = np.abs(optimum.axes @ slopes) / error > _ON_RIDGE * sizes
    return replace(
        optimum,
        flat=optimum.flat | on_ridge,
        axes=optimum.axes @ rest,
        gradient=optimum.gradient @ rest,
        information=rest.T @ optimum.information @ rest,
    )


def starts_by_jump_rate(problem: Problem, theta: Floats, given: Floats) -> Iterator[Floats]:
    """Yield a start for each of a few rates, if a parameter that was not ``given`` sets it."""
    typical = problem.likely_sizes()
    grids = {
        j: start_grid(problem.lower[j], problem.upper[j], typical)
        for j in np.flatnonzero(np.isnan(given)).tolist()
    }
    scans = {j: _scan(problem, theta, j, grid) for j, grid in grids.items()}
    movers = [j for j, (_, counts) in scans.items() if np.unique(counts).size > 1]
    coarse = problem.coarse()
    for wanted in _COUNTS:
        for j in movers:
            values, counts = scans[j]
            crossings = np.flatnonzero(np.diff(np.sign(counts - wanted)))
            if not crossings.size:
                continue
            ends = values[crossings[0] :][:2]
            held = np.full(theta.size, np.nan)
            held[movers] = theta[movers]
            held[j] = optimize.bisect(_excess, *ends, (problem, theta, j, wanted), rtol=1e-3)
            start = search_for_start(coarse, np.where(np.isnan(held), given, held))
            if coarse.is_finite(start):
                yield adapted_to(coarse, held, start)
            break


def _count_and_slopes(problem: Problem, optimum: Curvature) -> tuple[float, Floats]:
    """Return the mean number of jumps in a step, and its slope along each axis."""
    count = problem.expected_jumps(optimum.theta)
    slopes = np.zeros(optimum.axes.shape[1])
    for k, axis in enumerate(optimum.axes.T):
        # The standard error of the logarithm of a vanishing rate is vast.
        for step in _STEPS:
            moved = np.clip(optimum.theta + step * axis, problem.lower, problem.upper)
            change = problem.expected_jumps(moved) - count
            if abs(change) <= _VAGUE * count:
                slopes[k] = change / step
                break
    return count, slopes


def _scan(problem: Problem, theta: Floats, j: int, grid: Floats) -> tuple[Floats, Floats]:
    """Return the values of parameter j at which the model works, and the counts there."""
    counts = np.array([_count_at(value, problem, theta, j) for value in grid])
    works = np.isfinite(counts)
    return grid[works], counts[works]


def _count_at(value: float, problem: Problem, theta: Floats, j: int) -> float:
    moved = theta.copy()
    moved[j] = value
    return problem.expected_jumps(moved)


def _excess(value: float, problem: Problem, theta: Floats, j: int, wanted: float) -> float:
    return float(np.nan_to_num(_count_at(value, problem, theta, j))) - wanted
