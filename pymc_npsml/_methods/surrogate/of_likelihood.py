"""A surface over a likelihood's posterior, which finds its own region."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._checks import seed_for, warn
from ..._criterion.core import Criterion, Options, holding
from ..._criterion.inspection import is_rough
from ..._criterion.options import identity
from ..._criterion.protocols import SelfDesigning
from ..._data import Data
from ..._models.simulator import Simulator
from ..._numerics.differences import within
from ..._peaks.cautions import describe_exploration
from ..._peaks.charts import LogPrior, cloud_around
from ..._peaks.criterion import PeakCriterion, PeakSurface
from ..._peaks.exploration import FOR_POSTERIOR, FOR_SMOOTH_POSTERIOR, Exploration
from ..._peaks.search import first_cloud
from ..._running.pickling import replaced
from ..._running.tasks import Runner
from .of_criterion import measure_shock_variance

_MORE_PARTICLES = 2  # than the design had, for weights whose noise loses a tenth of the draws


class Around(NamedTuple):
    """A fit's estimates, their covariance, and its fixed values with NaN for the rest."""

    theta: Floats
    cov: Floats
    held: Floats


class LikelihoodSurface(PeakCriterion, SelfDesigning):
    """The inside of a `Surrogate` with no box. It has the options ``criterion`` and ``around``."""

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        self.source = options["criterion"]
        self.options = options
        around: Around | None = options["around"]
        seed = seed_for("design", options["random_seed"])
        goal = FOR_POSTERIOR if is_rough(self.source) else FOR_SMOOTH_POSTERIOR
        runner = self._runner()
        if around is None:
            cloud, particles = first_cloud(
                self.source, np.full(len(simulator.parameters), np.nan), runner
            )
            exploration = Exploration(self.source, cloud, seed, goal, particles=particles)
        else:
            restricted = holding(self.source, around.held)
            cloud = cloud_around(restricted.parameters, around.theta, around.cov)
            exploration = Exploration(restricted, cloud, seed, goal)
        n_rows = self.source.description.n_observations
        super().__init__(simulator, data, options, self._explore(exploration, runner), n_rows)
        exploration.smoothing = replace(exploration.smoothing)  # without its large caches
        del exploration.summit
        self._exploration = exploration

    def _runner(self) -> Runner:
        options = self.options

        def settings() -> dict[str, Any]:  # checkpoints depend on these names and values
            return identity(self.source) | {"kind": "surrogate of a peak"}

        return Runner(
            options["n_jobs"],
            options["progressbar"],
            options["checkpoint"],
            options["random_seed"],
            settings,
        )

    def _explore(self, exploration: Exploration, runner: Runner) -> PeakSurface:
        exploration.run(runner)
        effort = exploration.effort
        self.particles = effort.particles * (1 if effort.is_fixed else _MORE_PARTICLES)
        surface = PeakSurface.of(exploration)
        variance = surface.shock_variance
        if not is_rough(self.source):
            variance = variance + measure_shock_variance(exploration.source, surface.top, runner)
        notes = describe_exploration(exploration)
        for note in notes:
            warn(note)
        return replace(surface, shock_variance=variance, notes=tuple(notes))

    def widened(self, prior: LogPrior, constants: Floats) -> "LikelihoodSurface":
        """Return a surface that holds the posterior, with the ``constants`` that are not NaN."""
        exploration = copy.copy(self._exploration)
        held = np.where(self.parameters.held, self.surface.held, constants)
        theta = np.where(np.isnan(held), self.surface.top, held)
        if not np.isnan(held).any() or not within(
            theta[None], self.parameters.lower, self.parameters.upper
        ):
            return self
        if np.isnan(held).sum() < exploration.free.size:
            source = holding(self.source, held)
            cloud = cloud_around(source.parameters, theta, np.diag(self.surface.scales**2))
            exploration = Exploration(source, cloud, exploration.seed, exploration.goal, "slice")
        elif exploration.serves(prior):
            return self
        exploration.prior = prior
        exploration.is_settled = False
        other = replaced(self)
        other.surface = other._explore(exploration, self._runner())  # noqa: SLF001
        other.parameters = exploration.source.parameters
        return other

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> Criterion:
        """Explore the rebuilt source, from this surface's top."""
        surface = self.surface
        return super().rebuilt(
            simulator,
            data,
            criterion=self.source.rebuilt(simulator, data, **changes),
            around=Around(surface.top, np.diag(surface.scales**2), surface.held),
            checkpoint=None,
            progressbar=False,
        )
