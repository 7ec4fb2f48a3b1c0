"""A surface through another criterion's values: over a box, or over a likelihood's posterior."""

import copy
import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._checks import seed_for, warn
from ..._criterion.core import Criterion, Options, holding, value_at
from ..._criterion.inspection import is_rough
from ..._criterion.options import checkpoint_settings
from ..._criterion.protocols import Reseedable, StandIn
from ..._data import Data
from ..._models.simulator import Simulator
from ..._numerics.differences import within
from ..._running.checkpoint import digest
from ..._running.pickling import replaced
from ..._running.tasks import Runner
from ..._sieve.box_search import BoxSearch
from ..._sieve.criterion import SurfaceCriterion
from ..._sieve.designs import read_box
from ..._sieve.likelihood_search import FOR_POSTERIOR, FOR_SMOOTH_POSTERIOR, LikelihoodSearch
from ..._sieve.migrations import locate_records
from ..._sieve.regions import LogDensity, sample_around
from ..._sieve.runs import Simulation
from ..._sieve.starts import search_from
from ..._sieve.summary import Summary, Traits
from ..._sieve.value_regression import ValueRegression

_SETS = 8  # of other shocks, which give the source's simulation error to about a quarter
_MORE_PARTICLES = 2  # than the design had, for weights whose noise loses a tenth of the draws


class Around(NamedTuple):
    """Where to look: a point, its covariance, and the fixed values with NaN for the rest."""

    theta: Floats
    cov: Floats
    held: Floats


class CriterionSurface(SurfaceCriterion, StandIn):
    """The inside of `Surrogate`. Its source is the option ``criterion``.

    If it ``finds_region``, it starts ``around`` a fit or else looks for a start.
    """

    _search: LikelihoodSearch | BoxSearch

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        self.source = source = options["criterion"]
        self.options = options
        self._traits = Traits.of(source.description)
        if (
            self._traits.covariance == "simulated"
            and "simulated" not in source.description.covariances
        ):
            raise TypeError(f"A surrogate of {source.description.name} would have no covariance.")
        box = source.parameters
        if options["finds_region"]:
            held = options["around"] and options["around"].held
            runner = self._runner({"kind": "surrogate of a peak", "fixed": held})
            self._search = self._search_of_posterior(runner)
        else:
            box = read_box(box, options["bounds"])
            self._search = BoxSearch(box, options, _Values(source), 1, ValueRegression)
            runner = self._runner(self._search.settings)
            locate_records(runner, self._search, is_distance=False)
            self._search.approach(runner)
        super().__init__(simulator, data, options, box, self._finish(runner))

    def _runner(self, settings: dict[str, Any]) -> Runner:
        """Checkpoints depend on the settings' names and values."""
        return Runner.of(self.options, lambda: checkpoint_settings(self.source) | settings)

    def _search_of_posterior(self, runner: Runner) -> LikelihoodSearch:
        source = self.source
        seed = seed_for("design", self.options["random_seed"])
        goal = FOR_POSTERIOR if is_rough(source) else FOR_SMOOTH_POSTERIOR
        if (around := self.options["around"]) is None:
            unknown = np.full(len(source.parameters), np.nan)
            search = search_from(source, unknown, seed, goal, runner, "design")
            search.approach(runner)
            return search
        source = holding(source, around.held)
        sample = sample_around(source.parameters, around.theta, around.cov)
        return LikelihoodSearch(source, sample, seed, goal)

    def _finish(self, runner: Runner) -> Summary:
        """Run the search, and measure what a surface could not later, least of all once stored."""
        source: Any = self.source
        search = self._search
        search.run(runner)
        summary = search.summary(self._traits)
        self.particles = getattr(source, "n_sim", 1)
        if self._traits.covariance == "simulated":
            summary = replace(summary, score_variance=source.score_variance(summary.top[None]))
        if isinstance(search, LikelihoodSearch) and is_rough(source):  # each run had its own shocks
            self.particles = search.effort * (_MORE_PARTICLES if search.adapts else 1)
        elif self._traits.simulation_share is None and isinstance(source, Reseedable):
            source = holding(source, summary.held)
            task = functools.partial(_gradient_with_other_shocks, source, summary.top)
            gradients = runner.run("other shocks", task, _SETS, summary.top).values
            own = summary.shock_variance if summary.shock_variance.size else 0.0
            summary = replace(summary, shock_variance=own + np.atleast_2d(np.cov(gradients.T)))
        for note in summary.notes:
            warn(note)
        return summary

    def widened(self, prior: LogDensity, constants: Floats) -> "CriterionSurface":
        """Return a surface that holds the posterior, with the ``constants`` that are not NaN."""
        search = copy.copy(self._search)
        box = self.parameters
        held = np.where(box.held, box.lower, constants)
        theta = np.where(np.isnan(held), self.summary.top, held)
        if not np.isnan(held).any() or not within(theta[None], box.lower, box.upper):
            return self
        if isinstance(search, LikelihoodSearch) and np.isnan(held).sum() < search.n_free:
            source = holding(self.source, held)
            sample = sample_around(source.parameters, theta, np.diag(self.summary.scales**2))
            name = f"slice at {digest(held)}"  # so that a checkpoint keeps each one's runs apart
            search = LikelihoodSearch(source, sample, search.seed, search.goal, name)
        elif search.serves(search.draws_under(prior)):
            return self
        elif isinstance(search, BoxSearch):
            search.is_open = True
        search.prior = prior
        search.is_settled = False
        other = replaced(self, _search=search)
        other.summary = other._finish(self._runner({}))  # noqa: SLF001
        other.parameters = search.parameters
        return other

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> Criterion:
        """Search the rebuilt source in the same box, or from this surface's top."""
        summary = self.summary
        return super().rebuilt(
            simulator,
            data,
            criterion=self.source.rebuilt(simulator, data, **changes),
            around=Around(summary.top, np.diag(summary.scales**2), summary.held),
            checkpoint=None,
            progressbar=False,
        )


class _Values(Simulation):
    """A run gives the criterion's value, with its own shocks."""

    def __init__(self, source: Criterion) -> None:
        self._source = source

    def outputs(self, points: Floats, effort: int, rng: np.random.Generator) -> Floats:
        value = value_at(self._source, points)
        if not np.isfinite(value):
            raise ArithmeticError(f"the {self._source.description.value_name} is not finite")
        return np.array([value])


def _gradient_with_other_shocks(source: Any, theta: Floats, index: int, rng: Any) -> Floats:
    return np.asarray(source.reseeded(index).linearise(theta[None], forward=True).gradient)
