"""The rounds that every search takes.

Each scatters points over a region, runs them, and regresses on all the runs that lie in it. The
next region is that of the regression's posterior, and moves and shrinks by steps that the runs can
support, as a trust region does.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._arrays import Floats
from .._models.parameters import Parameters
from .._running.tasks import Runner, describe_failures
from . import regions
from .kernels.basis import expand
from .kernels.surface import TRUSTED, Region, heights
from .least_squares import polynomial
from .regions import LogDensity, Sample, Scatter
from .runs import NO_RUNS, Runs, Simulation

_OFFSETS = np.array([0.03, 0.2, 1.0, 30.0])  # of a pole, as in ``place_poles``
_FIRST_OFFSET = 1  # which is nearly a log scale
# The posterior has settled if it is this near the last one, in standard deviations and as a ratio.
_NEAR = 0.5
_ALIKE = 1.5
_FEW = 6  # parameters, for which those hold
_SPARE_POINTS = 4  # times those of a round, since many may lie beyond the bounds
_TO_FIND_RISES = 4096  # points for each parameter, at which the surface alone is evaluated
_DRAWS = 2048  # that stand for a posterior
AT_EDGE = 0.005  # the share of a posterior from which its region is too small


class Search(ABC):
    """A search from a ``sample`` of likely values, whose runs have this ``effort``.

    Attributes
    ----------
    prior : callable
        The user's log prior, if the surface is for its posterior.
    runs : Runs
        All so far.
    regression, spread, sample
        The last round's regression, points that stand for its region, and its posterior. A
        regression has a ``surface``, the ``log_density`` of that posterior, and the ``responses``
        and ``weights`` of its ``runs`` as a problem of least squares.
    is_settled : bool
        Whether that posterior is about the one that the region was made for.
    """

    regression: Any
    spread: Scatter

    def __init__(
        self, parameters: Parameters, sample: Sample, seed: list[int], run: Simulation, effort: int
    ) -> None:
        self.parameters = parameters
        self.sample = sample
        self.seed = seed
        self.simulation = run
        self.effort = effort
        self.n_free = int((~parameters.held).sum())
        self.prior: LogDensity = regions.flat
        self.runs = NO_RUNS
        self.is_settled = False
        self._radius = regions.usual_radius(self.n_free)
        self._offsets = np.full((self.n_free, 2), _FIRST_OFFSET)
        self._last_sample: Sample | None = None
        self._n_rounds = 0

    @abstractmethod
    def _describe_misfit(self) -> str:
        """Say how the surface fits badly, if it does."""

    def notes(self) -> list[str]:
        """Return what a user should know of a search that fell short."""
        notes = []
        if cause := self._describe_misfit():
            notes.append(f"The surface fits badly: {cause}")
        if failures := self.runs.failures:
            counted = describe_failures(failures, len(self.runs.points), "design points")
            notes.append(f"{counted} The search keeps away from them.")
        return notes

    def draws_under(self, prior: LogDensity) -> Floats:
        """Return the posterior as a sampler would find it, with any rise where no run has been."""
        surface = self.regression.surface
        rng = np.random.default_rng([*self.seed, self._n_rounds, 0])
        spread = regions.scatter(surface.region, self.parameters, rng, _TO_FIND_RISES * self.n_free)

        def log_density(points: Floats) -> Floats:
            return heights(surface, points) + prior(points)

        sample = regions.posterior(log_density, surface.region, self.parameters, spread, rng)
        return rng.choice(sample.points, _DRAWS, p=sample.weights)

    def share_at_edge(self, draws: Floats) -> float:
        """Return the share of some draws that the region does not hold well."""
        return float(np.mean(regions.radii(self.regression.surface.region, draws) > TRUSTED))

    def serves(self, draws: Floats) -> bool:
        """Return whether the surface is good enough for a posterior."""
        return self.share_at_edge(draws) < 2 * AT_EDGE

    def _begin_round(self, n: int) -> tuple[Region, Scatter, np.random.Generator]:
        """Return the next region, points in it from which to choose n, and its random numbers."""
        self._n_rounds += 1
        rng = np.random.default_rng([*self.seed, self._n_rounds])
        parameters = self.parameters
        poles = self._poles(self._offsets)
        region = regions.make_region(
            parameters, poles, self.sample, self._radius, self._last_sample
        )
        return region, regions.scatter(region, parameters, rng, _SPARE_POINTS * n), rng

    def add(self, runner: Runner, stage: str, points: Floats) -> Runs:
        """Return the runs at some more points, and keep them."""
        new = self.simulation.run(runner, stage, points, self.effort)
        self.runs = self.runs.joined(new)
        return new

    def _runs_in(self, region: Region) -> Runs:
        return self.runs.where(regions.radii(region, self.runs.points) <= 1)

    def _end_round(self, regression: Any, spread: Scatter, rng: np.random.Generator) -> None:
        """Take the regression's posterior as the sample for the next round."""
        region = regression.surface.region
        last = self.sample
        self.regression = regression
        self.spread = spread
        sample = regions.posterior(regression.log_density, region, self.parameters, spread, rng)
        places = self._radius * regions.to_places(region, sample.points)
        mean, covariance = regions.moments(places, sample.weights)
        ratios = np.sqrt(np.linalg.eigvalsh(covariance).clip(_NEAR**4))
        slack = max(math.sqrt(self.n_free / _FEW), 1.0)  # as the noise in both measures grows
        is_alike = np.abs(np.log(ratios)).max() < slack * math.log(_ALIKE)
        self.is_settled = bool(np.linalg.norm(mean) < slack * _NEAR and is_alike)
        self.sample = sample
        self._last_sample = None if self.is_settled else last

    def _poles(self, offsets: Any) -> Floats:
        return regions.place_poles(self.parameters, self.sample.median, _OFFSETS[offsets])

    def _move_poles(self) -> None:
        """Move each pole in turn to where a parabola fits best, as Box and Cox's method does."""
        regression = self.regression
        points = regression.runs.points[:, ~self.parameters.held]
        roots = np.sqrt(regression.weights)[:, None]
        values = roots * (regression.responses - regression.responses.mean(axis=0))
        quadratic = polynomial(self.n_free, 2)

        def explained(offsets: Any) -> float:
            scaled = regions.scale(self._poles(offsets), points)
            terms = roots * expand(quadratic, (scaled - scaled.mean(axis=0)) / scaled.std(axis=0))
            right = terms.T @ values
            return float(np.sum(right * np.linalg.solve(terms.T @ terms, right)))

        if np.count_nonzero(roots) < 2 * len(quadratic.orders):
            return
        for end in np.flatnonzero(np.isfinite(self._poles(self._offsets))):
            move = np.arange(self._offsets.size).reshape(-1, 2) == end
            trials = [(self._offsets + k * move).clip(0, _OFFSETS.size - 1) for k in (0, -1, 1)]
            self._offsets = max(trials, key=explained)
