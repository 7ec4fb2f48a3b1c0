"""The maximum of a likelihood that is known only through noisy estimates."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats
from .._checks import seed_for
from .._criterion.core import holding
from .._criterion.inspection import explain_failure, is_rough
from .._optimize.curvature import Curvature
from .._optimize.maximise import is_maximum, maximise
from .._optimize.problem import Problem
from .._optimize.start import search_for_start
from .._running.tasks import Runner
from .criterion import SurfaceCriterion
from .likelihood_search import (
    FEWEST_PARTICLES,
    FOR_POSTERIOR,
    Goal,
    LikelihoodSearch,
    NoLikelihoodError,
)
from .regions import LogDensity, Sample, sample_around
from .runs import Evaluation
from .summary import Traits

_MORE_PARTICLES = 8  # the factor, while no start has a likelihood
_DECADES = 10.0 ** np.arange(-10, 9)
_IDLE_DECADES = 3
_CLEAR_FALL = 10.0
_ON_FLAT_DIRECTION = 0.5  # of the largest part in it, from which a parameter is named
_BUDGET = 0.25  # an error in a log posterior, which moves no mean by more standard deviations
_MOST_AT_EDGE = 0.02
_RUNS_AT_A_POINT = 16


class Top(NamedTuple):
    """A search, its surface as a criterion, that one's maximum, and whether it is one."""

    search: LikelihoodSearch
    surface: SurfaceCriterion
    optimum: Curvature
    converged: bool


def quiet_runner(seed: Sequence[int] = (0,)) -> Runner:
    """Return a runner for a search that is part of something else."""
    return Runner(1, False, None, int(np.random.default_rng(seed).integers(2**62)), dict)


def search_from(
    source: Any, given: Floats, seed: list[int], goal: Goal, runner: Runner, name: str
) -> LikelihoodSearch:
    """Return a search from a wide sample around start values, whose NaN are filled in."""
    task = functools.partial(_find_start, source, given)
    found = runner.run(f"{name}, start", task, 1, given[None]).values[0]
    theta, sds = found[:-1].reshape(2, -1)
    if not found[-1]:
        cause = explain_failure(source, theta[None].copy())
        raise NoLikelihoodError(f"{cause} Give a start at which the model can produce the data.")
    sample = sample_around(source.parameters, theta, np.diag(sds**2))
    return LikelihoodSearch(source, sample, seed, goal, name, int(found[-1]))


def _find_start(source: Any, given: Floats, index: int, rng: np.random.Generator) -> Floats:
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
        values = np.array([[problem.value(theta + k * move) for k in (-1, 1)] for move in moves])
        # The least steps show only the noise.
        nearby = np.append(values[:_IDLE_DECADES], problem.value(theta))
        nearby = nearby[np.isfinite(nearby)]
        is_near = values.max(axis=1) > nearby.min() - np.ptp(nearby) - _CLEAR_FALL
        if is_near.any() and not is_near[-1]:
            scales[j] = _DECADES[is_near].max()
    return scales


def height_at(source: Any, theta: Floats, n: int, runner: Runner, stage: str) -> float:
    """Return the log of the mean of n runs at a point, with the default particles."""
    values = Evaluation(source).run(runner, stage, np.tile(theta, (n, 1)), source.n_sim).totals
    return float(special.logsumexp(values, b=1 / n))


def _surface_of(search: LikelihoodSearch) -> SurfaceCriterion:
    source = search.source
    summary = replace(search.summary(Traits.of(source.description)), notes=())
    box = source.simulator.parameters
    return SurfaceCriterion(source.simulator, source.data, source.options, box, summary)


def find_top(search: LikelihoodSearch, runner: Runner) -> Top:
    """Run a search, and maximise its surface. A flat direction is left where it ended."""
    search.run(runner)
    surface = _surface_of(search)
    summary = surface.summary
    way = search.maximum.flat
    is_left = (way > 0) & (way == way.max())
    problem = Problem(holding(surface, np.where(is_left, summary.top, np.nan)))
    optimum = maximise(problem, summary.top)
    converged = is_maximum(problem, optimum) and search.is_at_top
    converged &= bool(way.any() or not surface.at_edge(optimum.theta[None])[0])
    flat = optimum.flat | (way > _ON_FLAT_DIRECTION * way.max())
    optimum = replace(optimum, flat=flat, at_bound=optimum.at_bound & ~is_left)
    return Top(search, surface, optimum, converged)


def top_near(
    source: Any, theta: Floats, cov: Floats, goal: Goal, seed: Sequence[int] = (0,)
) -> tuple[Floats, float, bool]:
    """Return the maximum, its height and whether it is one, searching from a normal sample."""
    runner = quiet_runner(seed)
    if source.parameters.held.all():
        return theta, height_at(source, theta, _RUNS_AT_A_POINT, runner, "held point"), True
    sample = sample_around(source.parameters, theta, cov)
    search = LikelihoodSearch(source, sample, list(seed), goal)
    try:
        top = find_top(search, runner)
    except NoLikelihoodError:
        return theta, -np.inf, False
    is_plateau = search.is_at_top and bool(top.optimum.flat.any())  # whose height is known
    return top.optimum.theta, top.optimum.value, top.converged or is_plateau


def surface_of_posterior(source: Any, prior: LogDensity, draws: Floats) -> SurfaceCriterion:
    """Return a surface that is within the budget over a posterior, or raise an error.

    The search begins from the prior's draws; or if they are too vague, from a start of its own.
    """
    seed = seed_for("design", source.options["random_seed"])
    runner = quiet_runner(seed)
    held = np.where(source.parameters.held, source.parameters.lower, np.nan)
    notes = ["The likelihood is zero at nearly all of the priors' draws."]
    for name in ("from the prior", "from a start"):
        with contextlib.suppress(NoLikelihoodError):
            search = LikelihoodSearch(source, Sample.of(draws), seed, FOR_POSTERIOR, name)
            if name == "from a start":
                search = search_from(source, held, seed, FOR_POSTERIOR, runner, name)
            search.prior = prior
            search.approach(runner)
            if search.is_at_top:
                search.run(runner)
            found = search.draws_under(prior)
            error = search.regression.error_over(found)
            notes = search.notes()
            if not notes and error < _BUDGET and search.share_at_edge(found) < _MOST_AT_EDGE:
                return _surface_of(search)
            notes = notes or [f"Its error over the posterior is {error:.2g}."]
    raise ValueError(" ".join(notes))
