"""Find a likelihood's maximum from noisy values, and add runs until a surface through them is sure.

Far from the maximum the values are tempered, and a filter gets few particles.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Floats
from .._criterion.inspection import is_rough
from .._criterion.options import is_auto
from .._models.parameters import Parameters
from .._running.blas import one_blas_thread
from .._running.tasks import Runner
from . import regions
from .least_squares import count_terms
from .likelihood_regression import POINTS_PER_TERM, LikelihoodRegression, Sieves
from .maximum import Maximum, TopErrors
from .regions import LogDensity, Sample
from .runs import Evaluation
from .scoring import score
from .search import AT_EDGE, Search
from .summary import Summary, Traits

_WIDENING = 1.15
_MOST_WIDENING = 1.7
_STEEPEST = 0.4  # the median fall of the tempered values, in squared radii; a normal's is 1 / 8
_REAL_GAIN = 0.2  # of the log-likelihood in a round
_VAGUE_SPREAD = 1.5  # in the log of the distance from a lone bound

# The rows' scores serve from so many parameters, if each has so many rows.
_MANY_PARAMETERS = 6
_ROWS_PER_PARAMETER = 10
_MOST_BLOCKS = 1024  # of consecutive rows, whose sums have the same outer product
_FARTHER = 1.4  # the reach, since a point in many parameters moves each one little
_POINTS_WITH_SCORES = 4  # in a round, for each parameter

# The points of a round.
_LEAST_POINTS = 16
_REPEATS = 6  # of the centre, which measure the noise
_UNSETTLED_GROWTH = 0.25  # as a share of those in use
_MOST_UNSETTLED = 4  # times the least
_ON_PROFILES = 0.7  # the share of a fit's
# In reaches: about the best design for a quartic's curvature, which is at Chebyshev's nodes.
_ALONG_PROFILE = np.array([0.0, -0.6, 0.6, -0.85, 0.85, 0.0, -0.5, 0.5, 0.0])
_THINNING = 6.0  # the fall, beyond a normal's usual one, at which a place gets half the points
_LEAST_CHANCE = 0.05  # that a place gets, since the surface may be wrong there

# The particles of a point.
FEWEST_PARTICLES = 32
_LOST = 3.0  # the sd that a run with no likelihood counts as
_MEMORY = 2 / 3  # the weight of earlier rounds' variance, near the maximum
_MOST_AT_ONCE = 4  # the factor by which they rise; and their saving far from the maximum
_THRIFTY = 1 / 8  # of the filter's default, while a search approaches
_LAVISH = 16  # times the default, near the maximum

# When to give up.
_ROUNDS_TO_APPROACH = 25  # and two more for each parameter
_MOST_RETREATS = 10
_HOPELESS = 5.0  # times the goal: errors that leave a search only a fifth of its budget
_COSTLY = 4  # times the default particles, beyond which a run counts as more than one
_VERY_NOISY = 1.5  # the sd of a log-likelihood, from which a few lucky runs carry its mean
_TOLERABLE_ERROR = 0.3  # of the surface over the posterior; and of a variance, relative


class NoLikelihoodError(ValueError):
    """Nearly all points that were tried have a likelihood of zero."""


class Goal(NamedTuple):
    """How many standard errors the region is to ``reach``, if not over the whole posterior.

    Errors are to get under those at the ``top``, or over the ``bulk``. Each parameter gets at
    ``least`` so many points, out of a ``budget``. Each point gets enough particles for this
    ``noise`` in its log-likelihood: more points with fewer particles show more of the shape, but an
    even spread of shocks gains less from them.
    """

    reach: float = math.inf
    top: TopErrors | None = None
    bulk: float = math.inf
    least: int = 0
    budget: int = 1000
    noise: float = 0.35


# A shorter reach needs more points, and a longer one a higher degree.
FOR_FIT = Goal(reach=2.0, top=TopErrors(0.07, 0.07, 0.12), noise=0.25)
FOR_PROFILE = Goal(reach=2.4, top=TopErrors(0.06, 0.15, math.inf), budget=2000)
FOR_POSTERIOR = Goal(bulk=0.12, least=100, budget=700)  # no residual shows a gap between points
FOR_SMOOTH_POSTERIOR = Goal(bulk=0.04, least=100, budget=700)


class LikelihoodSearch(Search):
    """The search of a ``source`` with its held parameters. Each ``run`` goes on from the last.

    Its stages are called after its ``name``, and its ``effort`` is a filter's particles.
    """

    regression: LikelihoodRegression
    maximum: Maximum

    def __init__(
        self,
        source: Any,
        sample: Sample,
        seed: list[int],
        goal: Goal,
        name: str = "design",
        particles: int = FEWEST_PARTICLES,
    ) -> None:
        q = int((~source.parameters.held).sum())
        blocks = min(source.n_terms, _MOST_BLOCKS)
        self._has_scores = q >= _MANY_PARAMETERS and blocks >= _ROWS_PER_PARAMETER * q
        self._usual_effort = source.n_sim if is_rough(source) else 1
        self.adapts = is_rough(source) and not source.has_kernel  # whose width goes by particles
        run = Evaluation(source, blocks if self._has_scores else 1)
        effort = particles if self.adapts else self._usual_effort
        super().__init__(source.parameters, sample, seed, run, effort)
        self.source = source
        self.goal = goal
        self.name = name
        self._least_points = max(math.ceil(POINTS_PER_TERM * count_terms(q, 2)), _LEAST_POINTS)
        if self._has_scores:
            self._least_points = _POINTS_WITH_SCORES * (q + 1)
        self._anchor = sample.median  # of the vague prior
        self._power = 0.0  # of the likelihood in the last round
        self._variance = 0.0  # of the log-likelihood that one particle would give
        self._n_retreats = 0

    @property
    def noise(self) -> float:
        """The standard deviation of a run's log-likelihood."""
        return math.sqrt(self._variance / self.effort)

    @property
    def is_at_top(self) -> bool:
        """Whether it has settled within the goal's reach."""
        return self.is_settled and self._power == self._sharpest

    @property
    def _sharpest(self) -> float:
        """The power of the likelihood whose region has the goal's reach."""
        reach = self.goal.reach * (_FARTHER if self._has_scores else 1.0)
        return max((self._radius / reach) ** 2, 1.0)

    def approach(self, runner: Runner) -> None:
        """Add rounds with few particles until the search is at a top, or there are too many."""
        with self._leaving_the_cores():
            if self._has_scores:
                theta, cov = score(self, runner, self.name, max(self._usual_effort, self.effort))
                self.sample = regions.sample_around(self.parameters, theta, cov / self._sharpest)
                self._anchor = theta
            while not self.is_at_top and self._n_rounds < _ROUNDS_TO_APPROACH + 2 * self.n_free:
                self._round(runner, self._least_points, _THRIFTY)

    def run(self, runner: Runner) -> None:
        """Add rounds until the goal is met, or that has cost too much.

        Errors fall as the root of the runs, which tells how many to add. Those at a top that are
        far above their goal, as along a ridge, are not worth the whole budget. Those over a
        posterior leap in any round whose surface rises falsely, so the best round's state stays.
        """
        spent = 0.0
        least = math.inf  # the excess of the best state
        best: dict[str, Any] = {}
        with self._leaving_the_cores():
            while True:
                n, excess = self._shortfall()
                cost = max(self.effort / self._usual_effort / _COSTLY, 1)
                share = 1.0
                if self.goal.top and excess < math.inf:
                    excess /= math.sqrt(cost)  # costly runs settle for the errors of as much work
                    share /= min(max(excess, 1), _HOPELESS)
                elif excess < least:
                    least = excess
                    best = dict(vars(self))
                left = share * self.goal.budget * self.n_free - spent
                if excess < 1 or left < cost * self._least_points:
                    break
                n = min(n, int(left / cost))
                spent += n * cost
                self._round(runner, n, _LAVISH)
        vars(self).update(best, runs=self.runs, _n_rounds=self._n_rounds)

    def _leaving_the_cores(self) -> contextlib.AbstractContextManager[None]:
        """Keep BLAS from a filter's threads. Another source may be a black box that needs it."""
        return one_blas_thread() if is_rough(self.source) else contextlib.nullcontext()

    def _lacking(self, each: int = 0) -> int:
        """Return how many more points a finished surface needs, with so many for each parameter."""
        enough = max(self._sieves.enough_points, each * self.n_free)
        return enough - len(self.regression.runs.points)

    def _shortfall(self) -> tuple[int, float]:
        """Return the points for the next round, and a finished surface's errors over its goal."""
        least = self._least_points
        if self._power != self._sharpest:
            return least, math.inf
        runs = self.regression.runs
        # More as they pile up, so that the noise cannot keep the posterior moving.
        more = int(np.clip(_UNSETTLED_GROWTH * len(runs.points), least, _MOST_UNSETTLED * least))
        if not self.is_settled:
            return more, math.inf
        if (lacking := self._lacking(self.goal.least)) > 0:
            return max(lacking, least), math.inf
        if self.goal.top:
            excess = float(self.maximum.excesses(self.goal.top).max())
            worth = runs.efforts.sum() / self.effort  # in runs of the next round
            return max(math.ceil(worth * min(excess**2 - 1, 1)), least), excess
        # Over a posterior the rounds stay small, since each can remove only the last's false rises.
        draws = self.draws_under(self._log_prior)
        is_widest = self._radius > _MOST_WIDENING * regions.usual_radius(self.n_free)
        if self.share_at_edge(draws) > AT_EDGE and not is_widest:
            self._radius *= _WIDENING
            return more, math.inf
        return more, self.regression.error_over(draws) / self.goal.bulk

    @property
    def _vague_prior(self) -> LogDensity:
        has_prior = self.prior is not regions.flat
        return regions.flat if has_prior else _vague_prior(self.parameters, self._anchor)

    def _log_prior(self, points: Floats) -> Floats:
        return self.prior(points) + self._vague_prior(points)

    def serves(self, draws: Floats) -> bool:
        """Return whether the region holds a posterior, and the error over that is small."""
        return super().serves(draws) and self.regression.error_over(draws) < 2 * self.goal.bulk

    def _round(self, runner: Runner, n: int, most_effort: float) -> None:
        """Add n points, and fit the surface. The next get at most so many times the default."""
        median = self.sample.median
        region, spread, rng = self._begin_round(n)
        points = self._choose(spread.points, n, rng)
        if is_rough(self.source):
            points = np.vstack([points, np.tile(median, (_REPEATS, 1))])
        new = self.add(runner, f"{self.name}, round {self._n_rounds}", points)
        values = new.totals + self.prior(new.points)
        finite = values[np.isfinite(values)]
        if finite.size < 2 * (self.n_free + 1):
            self._retreat()
            return
        # The best of a large round would be higher by its noise alone.
        fall = np.quantile(finite, min(1 - 1 / self._least_points + 1 / n, 1)) - np.median(finite)
        sharpest = self._sharpest
        was_near = self._power == sharpest
        power = min(_STEEPEST * self._radius**2 / fall, sharpest) if fall else sharpest
        if is_rough(self.source):
            self._adapt_effort(new.totals[-_REPEATS:], min(power, 1.0), was_near, most_effort)
        self._power = power

        # A higher degree would overfit while the region moves, and send it after a spike.
        runs = self._runs_in(region)
        is_sparse = self._has_scores and self.goal.top is not None
        self._sieves = Sieves.of(region, self._radius / math.sqrt(sharpest), is_sparse)
        sieve = self._sieves.borne_by(len(runs.points) if was_near and power == sharpest else 0)
        priors = self.prior, self._vague_prior
        regression = LikelihoodRegression(region, self._radius, runs, sieve, power, *priors)
        self._end_round(regression, spread, rng)
        if power >= 1:
            self._move_poles()
        scales = self.sample.scales * math.sqrt(max(power, 1.0))
        self.maximum = Maximum(regression, self.parameters, spread.points, scales)
        # On a plateau the vague prior must stay, or it would follow its own pull without end.
        before, after = regression.heights_at(np.array([median, self.sample.median]))
        if after > before + _REAL_GAIN:
            self._anchor = self.sample.median

    def _choose(self, points: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Return n points: those that the goal needs most, and some anywhere in the region."""
        if self._power != self._sharpest or self._lacking() > 0:
            return points[:n]
        if self.goal.top:  # an estimate and its error are the slope and curvature of its profile
            need = self.maximum.excesses(self.goal.top) ** 4
            chosen = rng.choice(len(need), int(_ON_PROFILES * n), p=need / need.sum())
            reach = self._radius / math.sqrt(self._power)
            needed = self.maximum.along(chosen, reach * np.resize(_ALONG_PROFILE, chosen.size))
        else:
            needed = rng.permutation(np.unique(self.draws_under(self._log_prior), axis=0))[: n // 2]
            fitted = self.regression.heights_at(points)
            falls = fitted.max() - fitted - self.n_free / 2
            chances = _LEAST_CHANCE + special.expit((_THINNING - falls) / 2)
            points = points[np.argsort(rng.random(len(points)) / chances)]
        return np.vstack([needed, points[: n - len(needed)]])

    def _adapt_effort(self, repeats: Floats, tempering: float, was_near: bool, most: float) -> None:
        """Choose the next round's particles, given this one's values at a single point."""
        spread = _LOST / tempering if np.isinf(repeats).any() else repeats.std(ddof=1)
        memory = _MEMORY if was_near else 0.0
        self._variance = memory * self._variance + (1 - memory) * self.effort * spread**2
        wanted = self._variance * (tempering / self.goal.noise) ** 2
        asked = self.source.options["n_sim"]
        if tempering < 1:
            wanted /= _MOST_AT_ONCE
            most = min(most, 1)
        wanted = min(wanted, _MOST_AT_ONCE * self.effort, most * self._usual_effort)
        if not self.adapts or (most > 1 and asked is not None and not is_auto(asked)):
            self.effort = self._usual_effort
        else:
            self.effort = int(max(wanted, self.effort // 2, FEWEST_PARTICLES))

    def _retreat(self) -> None:
        """Draw in around the best point, since the model failed at nearly all others."""
        self._n_retreats += 1
        values = self.runs.totals
        if self._n_retreats > _MOST_RETREATS:
            raise NoLikelihoodError(
                f"The likelihood is zero at nearly all of the {values.size} points that were "
                f"tried, around {self.parameters.describe(self.sample.median)}. Give another "
                "start, or let the model's reports have some noise."
            )
        best = self.runs.points[values.argmax()] if values.max() > -np.inf else self.sample.median
        self.sample = Sample((self.sample.points + best) / 2, self.sample.weights)
        self.is_settled = False
        self._last_sample = None
        self.effort = max(min(_MOST_AT_ONCE * self.effort, self._usual_effort), self.effort)

    def notes(self) -> list[str]:
        """Tell of much noise, too."""
        notes = super().notes()
        if self.noise > _VERY_NOISY:
            notes.append(
                f"The filter's log-likelihood has a standard deviation of {self.noise:.2g} with "
                f"{self.effort:,} particles, which may bias the results. Pass a larger n_sim, or "
                "let the model's reports have more noise."
            )
        return notes

    def _describe_misfit(self) -> str:
        if not self.is_at_top:
            error = math.inf
            cause = "it does not settle on one maximum"
        elif self._lacking() > 0:
            error = math.inf
            cause = "it has too few points to show a skew"
        elif self.goal.top:
            error = self.maximum.errors.variance.max()
            cause = f"its curvature, and so each variance, is uncertain by {error:.0%}"
        else:
            error = self.regression.error_over(self.draws_under(self._log_prior))
            cause = f"its error over the posterior is {error:.2g}"
        remedy = (
            "The likelihood may have an edge, a curved ridge or several maxima. Reparametrise, or "
            "fix a parameter."
        )
        return f"{cause}. {remedy}" if error > _TOLERABLE_ERROR else ""

    def summary(self, traits: Traits) -> Summary:
        """Return what is to remain."""
        runs = self.runs
        maximum = self.maximum
        return Summary(
            self.regression.surface,
            traits,
            runs.points.copy(),
            runs.totals,
            maximum.theta,
            maximum.scales,
            runs.failures,
            tuple(self.notes()),
            shock_variance=maximum.gradient_variance,
        )


def _vague_prior(parameters: Parameters, typical: Floats) -> LogDensity:
    """Return a prior that keeps a design in bounds where the likelihood is flat toward infinity."""
    free = ~parameters.held
    poles = regions.place_poles(parameters, typical, 1.0)
    has_lone_bound = np.isfinite(poles).sum(axis=1) == 1
    centre = regions.scale(poles, typical[None, free])

    def log_prior(points: Floats) -> Floats:
        z = (regions.scale(poles, points[:, free]) - centre)[:, has_lone_bound] / _VAGUE_SPREAD
        return np.asarray(regions.log_slopes(poles, points[:, free]) - (z**2).sum(axis=1) / 2)

    return log_prior
