"""The maximum of a likelihood that is known only through noisy estimates."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats
from .._criterion.core import holding
from .._criterion.inspection import explain_failure, is_rough
from .._optimize.curvature import Curvature
from .._optimize.maximise import is_maximum, maximise
from .._optimize.problem import Problem
from .._optimize.start import search_for_start
from .._running.tasks import Runner
from .charts import Cloud, cloud_around
from .criterion import PeakCriterion, PeakSurface
from .effort import FEWEST_PARTICLES
from .evaluator import Evaluator
from .exploration import Exploration, Goal, NoLikelihoodError

_MORE_PARTICLES = 8  # the factor, while no start has a likelihood
_DECADES = 10.0 ** np.arange(-10, 9)
_IDLE_DECADES = 3
_CLEAR_FALL = 10.0
_ON_FLAT_DIRECTION = 0.5  # of the largest part in it, from which a parameter is named
_RUNS_TO_COMPARE = 4
_RUNS_AT_A_POINT = 16


class Top(NamedTuple):
    """An exploration, its surface as a criterion, that one's maximum, and whether it is one."""

    exploration: Exploration
    surface: PeakCriterion
    optimum: Curvature
    converged: bool


def quiet_runner(seed: Any = 0) -> Runner:
    """Return a runner for a search that is part of something else."""
    return Runner(1, False, None, seed, dict)


def first_cloud(
    source: Any, given: Floats, runner: Runner, name: str = "search"
) -> tuple[Cloud, int]:
    """Return a wide cloud around start values, whose NaN are filled in; and enough particles."""
    found = runner.map(
        f"{name}, start", functools.partial(_find_start, source), given[None]
    ).values[0]
    theta, sds = found[:-1].reshape(2, -1)
    if not found[-1]:
        cause = explain_failure(source, theta[None].copy())
        raise NoLikelihoodError(f"{cause} Give a start at which the model can produce the data.")
    return cloud_around(source.parameters, theta, np.diag(sds**2)), int(found[-1])


def _find_start(source: Any, given: Floats, rng: np.random.Generator) -> Floats:
    """Return a start, its scales, and the particles with which it has a likelihood, or 0."""
    n = FEWEST_PARTICLES
    while True:
        problem = Problem(source.unbiased(n, 0)) if is_rough(source) else Problem(source).coarse()
        theta = search_for_start(problem, given)
        if problem.is_finite(theta):
            return np.array([*theta, *_unbounded_scales(problem, theta), n])
        if not is_rough(source) or n > source.n_sim:
            return np.array([*theta, *theta, 0])
        n *= _MORE_PARTICLES


def _unbounded_scales(problem: Problem, theta: Floats) -> Floats:
    """Return the longest step that loses little, in each parameter with no bound to scale it."""
    scales = np.full(theta.size, np.nan)
    for j in np.flatnonzero(np.isinf(problem.room(theta))):
        moves = np.outer(_DECADES, np.arange(theta.size) == j)
        values = np.array(
            [[problem.value(theta + side * move) for side in (-1, 1)] for move in moves]
        )
        # The least steps show only the noise.
        nearby = np.append(values[:_IDLE_DECADES], problem.value(theta))
        nearby = nearby[np.isfinite(nearby)]
        is_near = values.max(axis=1) > nearby.min() - np.ptp(nearby) - _CLEAR_FALL
        if is_near.any() and not is_near[-1]:
            scales[j] = _DECADES[is_near].max()
    return scales


def height_of(exploration: Exploration, runner: Runner) -> float:
    """Return the log-likelihood where an exploration has come to, with the default particles."""
    points = np.tile(exploration.cloud.median, (_RUNS_TO_COMPARE, 1))
    return _log_mean(exploration.source, points, runner, f"{exploration.name}, height")


def _log_mean(source: Any, points: Floats, runner: Runner, stage: str) -> float:
    values, _ = Evaluator(source).at(points, source.n_sim, runner, stage)
    return float(special.logsumexp(values, b=1 / values.size))


def find_top(exploration: Exploration, runner: Runner) -> Top:
    """Run an exploration, and maximise its surface. A flat direction is left where it ended."""
    exploration.run(runner)
    source = exploration.source
    n_rows = source.description.n_observations
    surface = PeakCriterion(
        source.simulator, source.data, source.options, PeakSurface.of(exploration), n_rows
    )
    way = exploration.summit.flat
    is_left = (way > 0) & (way == way.max())
    problem = Problem(holding(surface, np.where(is_left, surface.surface.top, np.nan)))
    optimum = maximise(problem, surface.surface.top)
    converged = is_maximum(problem, optimum) and exploration.is_settled
    converged &= bool(way.any() or not surface.at_edge(optimum.theta[None])[0])
    flat = optimum.flat | (way > _ON_FLAT_DIRECTION * way.max())
    optimum = replace(optimum, flat=flat, at_bound=optimum.at_bound & ~is_left)
    return Top(exploration, surface, optimum, converged)


def top_near(
    source: Any, theta: Floats, cov: Floats, goal: Goal, seed: Sequence[int] = (0,)
) -> tuple[Floats, float, bool]:
    """Return the maximum, its height and whether it is one, searching from a normal cloud."""
    runner = quiet_runner(int(np.random.default_rng(seed).integers(2**62)))
    if source.parameters.held.all():
        points = np.tile(theta, (_RUNS_AT_A_POINT, 1))
        return theta, _log_mean(source, points, runner, "held point"), True
    exploration = Exploration(source, cloud_around(source.parameters, theta, cov), list(seed), goal)
    try:
        top = find_top(exploration, runner)
    except NoLikelihoodError:
        return theta, -np.inf, False
    is_plateau = exploration.is_settled and bool(top.optimum.flat.any())  # whose height is known
    return top.optimum.theta, top.optimum.value, top.converged or is_plateau
