"""Find a likelihood's peak from noisy values, and add points until a surface through them is sure.

Each round scatters points over an ellipsoid, and fits a surface to all that lie in it. The next
ellipsoid is that of the surface's posterior. Far from the peak the values are tempered, so that the
ellipsoid moves and shrinks by steps that the points can support, as a trust region does.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats
from .._criterion.inspection import is_rough
from .._running.blas import one_blas_thread
from .._running.tasks import Runner
from .charts import Cloud, LogPrior, make_chart, moments, place_poles, scatter, to_ball, vague_prior
from .effort import FEWEST_PARTICLES, NOISE, Effort
from .evaluator import Evaluator
from .kernels.peak import Chart
from .placement import place_for_top
from .smoothing import (
    POINTS_PER_TERM,
    Design,
    Smoothing,
    affordable_degree,
    count_terms,
    enough_degree,
)
from .summit import Summit, TopErrors

_OUTSIDE = 1e-3  # the share of a normal posterior that a first ellipsoid leaves out
_WIDENING = 1.15
_MOST_WIDENINGS = 4
_AT_EDGE = 0.005  # the share of the posterior from which the ellipsoid is widened for it
_SLACK = 2.0  # on the goals, before a prior calls for more points
_FIRST_OFFSET = 0.2  # of the poles, which is nearly a log scale
_STEEPEST = 0.4  # the median fall of the tempered values, in squared radii; a normal's is 1 / 8
_REAL_GAIN = 0.2  # of the log-likelihood in a round
# The posterior has settled if it is this near the last one, in standard deviations and as a ratio.
_NEAR = 0.5
_ALIKE = 1.5

# The points of a round.
_SPREAD_PER_PARAMETER = 512  # those that stand for the ball, of which a few are evaluated
_LEAST_POINTS = 16
_LEAST_FOR_POSTERIOR = 100  # for each parameter, since no residual shows a gap between points
_REPEATS = 6  # of the centre, which measure the noise
_GROWTH = 0.5  # at most, as a share of those in use
_UNSETTLED_GROWTH = 0.25
_MOST_UNSETTLED = 4  # times the least
_THINNING = 6.0  # the fall, beyond a normal's usual one, at which a place gets half the points
_LEAST_CHANCE = 0.05  # that a place gets, since the surface may be wrong there

# When to give up.
_ROUNDS_TO_APPROACH = 12  # and two more for each parameter
_MOST_ROUNDS = 60
_MOST_RETREATS = 10
_MOST_POINTS = 600  # for each parameter
_MOST_WORK = 2500  # runs with the default particles, for each parameter


class NoLikelihoodError(ValueError):
    """Nearly all points that were tried have a likelihood of zero."""


class Goal(NamedTuple):
    """How many standard errors the ellipsoid is to ``reach``, if not over the whole posterior.

    Errors are to get under those at the ``top``, and over the ``bulk``. Each point gets enough
    particles for this ``noise`` in its log-likelihood.
    """

    reach: float = math.inf
    top: TopErrors | None = None
    bulk: float = math.inf
    noise: float = NOISE


# A shorter reach needs more points, and a longer one a higher degree.
FOR_FIT = Goal(reach=2.0, top=TopErrors(0.07, 0.06, 0.11), noise=0.15)
FOR_PROFILE = Goal(reach=2.4, top=TopErrors(0.06, 0.15, math.inf))
FOR_POSTERIOR = Goal(bulk=0.12)
FOR_SMOOTH_POSTERIOR = Goal(bulk=0.04)  # which costs far fewer points without noise


class Exploration:
    """The search of a ``source`` with its held parameters, from a ``cloud`` of likely values.

    Each ``run`` goes on from the last, and names its stages after ``name``.

    Attributes
    ----------
    prior : callable or None
        The user's log prior, if the surface is for its posterior.
    design, errors
        All the points so far, and the messages of those that raised one.
    smoothing, summit
        The last surface, and its top.
    is_settled : bool
        Whether that surface's posterior is about the one that its ellipsoid was made for.
    """

    smoothing: Smoothing
    summit: Summit

    def __init__(
        self,
        source: Any,
        cloud: Cloud,
        seed: list[int],
        goal: Goal,
        name: str = "design",
        particles: int = FEWEST_PARTICLES,
    ) -> None:
        self.source = source
        self.cloud = cloud
        self.seed = seed
        self.goal = goal
        self.name = name
        self.effort = Effort.of(source, particles)
        self.free = np.flatnonzero(~source.parameters.held)
        self.prior: LogPrior | None = None
        self.design = Design(cloud.points[:0], np.empty(0), np.empty(0))
        self.errors: dict[int, str] = {}
        self.is_settled = False
        self._evaluator = Evaluator(source)
        self._offsets = np.full((self.free.size, 2), _FIRST_OFFSET)
        self._radius = math.sqrt(special.chdtri(self.free.size, _OUTSIDE))
        self._most_radius = self._radius * _WIDENING**_MOST_WIDENINGS
        self._anchor = cloud.median  # of the vague prior
        self._last_cloud: Cloud | None = None
        self._is_near = False  # whether the last round needed no tempering
        self._n_rounds = 0
        self._n_retreats = 0

    def approach(self, runner: Runner) -> None:
        """Add rounds with few particles until the posterior settles, or there are too many."""
        n_rounds = _ROUNDS_TO_APPROACH + 2 * self.free.size
        with self._leaving_the_cores():
            while not self.is_settled and self._n_rounds - self._n_retreats < n_rounds:
                self._round(runner, self._points_to_settle(), is_thrifty=True)

    def run(self, runner: Runner) -> None:
        """Add rounds until the goal is met, or that has cost too much."""
        most_work = _MOST_WORK * self.free.size * self.effort.default + self.design.particles.sum()
        with self._leaving_the_cores():
            for _ in range(_MOST_ROUNDS):
                n = self._points_to_goal() if self.is_settled else self._points_to_settle()
                if not n or self.design.particles.sum() > most_work:
                    return
                self._round(runner, n)

    def _leaving_the_cores(self) -> contextlib.AbstractContextManager[None]:
        """Keep BLAS from a filter's threads. Another source may be a black box that needs it."""
        return one_blas_thread() if is_rough(self.source) else contextlib.nullcontext()

    @property
    def _least_points(self) -> int:
        return max(math.ceil(POINTS_PER_TERM * count_terms(self.free.size, 2)), _LEAST_POINTS)

    def _points_to_settle(self) -> int:
        """Return more as they pile up, so that the noise cannot keep the posterior moving."""
        wanted = _UNSETTLED_GROWTH * len(self.smoothing.design.values) if self._is_near else 0
        return int(np.clip(wanted, self._least_points, _MOST_UNSETTLED * self._least_points))

    def _points_to_goal(self) -> int:
        q = self.free.size
        goal = self.goal
        smoothing = self.smoothing
        n_used = len(smoothing.design.values)
        if smoothing.degree < enough_degree(q):
            missing = POINTS_PER_TERM * count_terms(q, smoothing.degree + 1) - n_used
            return max(math.ceil(missing), self._least_points)
        if goal.top:
            excess = np.divide(self.summit.errors, goal.top).max()
        elif n_used < _LEAST_FOR_POSTERIOR * q:
            return _LEAST_FOR_POSTERIOR * q - n_used + self._least_points
        elif smoothing.outer_mass > _AT_EDGE and self._radius < self._most_radius:
            self._radius *= _WIDENING
            return self._points_to_settle()
        else:
            excess = smoothing.bulk_error() / goal.bulk
        if excess < 1 or n_used > _MOST_POINTS * q:
            return 0
        return max(math.ceil(n_used * min(excess**2 - 1, _GROWTH)), self._least_points)

    def serves(self, prior: LogPrior) -> bool:
        """Return whether the surface is good enough for the posterior under another prior."""
        other = replace(self.smoothing, log_prior=prior, tilts=False)
        is_exact = other.bulk_error() < _SLACK * max(self.goal.bulk, self.smoothing.bulk_error())
        return is_exact and other.outer_mass < _SLACK * _AT_EDGE

    def _round(self, runner: Runner, n: int, is_thrifty: bool = False) -> None:
        """Add n points, and fit the surface."""
        parameters = self.source.parameters
        q = self.free.size
        self._n_rounds += 1
        rng = np.random.default_rng([*self.seed, self._n_rounds])
        median = self.cloud.median
        poles = place_poles(parameters, self.free, median, self._offsets)
        chart = make_chart(self.free, poles, self.cloud, self._radius, self._last_cloud)
        spread = scatter(chart, parameters, max(_SPREAD_PER_PARAMETER * q, 4 * n), rng)
        sharpest = max((self._radius / self.goal.reach) ** 2, 1.0)
        new = self._evaluate(runner, self._choose(spread.points, n, rng), median)
        heights = new.values + (self.prior(new.points) if self.prior else 0.0)
        finite = heights[np.isfinite(heights)]
        if finite.size < 2 * (q + 1):
            self._retreat()
            return
        # The best of a large round would be higher by its noise alone.
        best = np.quantile(finite, min(1 - 1 / self._least_points + 1 / n, 1))
        fall = best - np.median(finite)
        power = min(_STEEPEST * self._radius**2 / fall, sharpest) if fall else sharpest
        if is_rough(self.source):
            repeats = new.values[-_REPEATS:]
            self.effort = self.effort.adapted(
                repeats, min(power, 1.0), self._is_near, None if is_thrifty else self.goal.noise
            )

        design = self.design.within(chart)
        # A higher degree would overfit while the ellipsoid moves, and send it after a spike.
        is_steady = self._is_near and power == sharpest
        degree = affordable_degree(q, len(design.values)) if is_steady else 2
        prior = self.prior or vague_prior(parameters, self.free, self._anchor)
        self.smoothing = Smoothing(
            chart, self._radius, design, power, degree, spread, prior, bool(self.prior)
        )
        self.summit = Summit(self.smoothing, parameters)
        last = self.cloud
        self.cloud = self.smoothing.cloud
        self.is_settled = power == sharpest and self._is_like(chart)
        self._is_near = power == sharpest
        self._last_cloud = None if self.is_settled else last
        # On a plateau the vague prior must stay, or it would follow its own pull without end.
        before, after = self.smoothing.heights_at(np.array([median, self.cloud.median]))
        if after > before + _REAL_GAIN:
            self._anchor = self.cloud.median
        if power >= 1:
            self._offsets = self.smoothing.best_offsets(parameters, self._offsets)

    def _choose(self, points: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Return n of the points: those that the goal needs, or few where the surface is low."""
        if not self.is_settled:
            return points[:n]
        if self.goal.top and self.smoothing.degree >= enough_degree(self.free.size):
            return place_for_top(self.summit, self.goal.top, points, n, self.effort.noise, rng)
        heights = self.smoothing.heights_at(points)
        falls = heights.max() - heights - self.free.size / 2
        chances = _LEAST_CHANCE + special.expit((_THINNING - falls) / 2)
        return points[np.argsort(rng.random(len(points)) / chances)[:n]]

    def _evaluate(self, runner: Runner, points: Floats, centre: Floats) -> Design:
        if is_rough(self.source):
            points = np.vstack([points, np.tile(centre, (_REPEATS, 1))])
        particles = self.effort.particles
        stage = f"{self.name}, round {self._n_rounds}"
        values, errors = self._evaluator.at(points, particles, runner, stage)
        self.errors = self.errors | {
            len(self.design.values) + index: text for index, text in errors.items()
        }
        new = Design(points, values, np.full(len(points), float(particles)))
        self.design = self.design.joined(new)
        return new

    def _retreat(self) -> None:
        """Draw in around the best point, since the model failed at nearly all others."""
        self._n_retreats += 1
        values = self.design.values
        if self._n_retreats > _MOST_RETREATS:
            raise NoLikelihoodError(
                f"The likelihood is zero at nearly all of the {values.size} points that were "
                f"tried, around {self.source.parameters.describe(self.cloud.median)}. Give another "
                "start, or let the model's reports have some noise."
            )
        best = self.design.points[values.argmax()] if values.max() > -np.inf else self.cloud.median
        self.cloud = Cloud((self.cloud.points + best) / 2, self.cloud.weights)
        self.is_settled = False
        self._last_cloud = None
        self.effort = self.effort.raised()

    def _is_like(self, chart: Chart) -> bool:
        """Return whether the cloud is about the one that the chart was made for."""
        places = self._radius * to_ball(chart, self.cloud.points)
        mean, covariance = moments(places, self.cloud.weights)
        ratios = np.sqrt(np.linalg.eigvalsh(covariance))
        return bool(
            np.linalg.norm(mean) < _NEAR and np.abs(np.log(ratios)).max() < math.log(_ALIKE)
        )
