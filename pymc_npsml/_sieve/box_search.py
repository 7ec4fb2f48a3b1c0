"""A search that begins with a design over a whole box, and regresses by least squares."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._arrays import Floats
from .._checks import seed_for, whole_number
from .._criterion.core import Options
from .._criterion.options import is_auto
from .._models.parameters import Parameters
from .._running.blas import one_blas_thread
from .._running.tasks import Runner
from .designs import make_design
from .kernels.surface import Region, Surface, heights
from .least_squares import LeastSquares, SieveSpace
from .regions import Sample, Scatter, scatter, to_places, whole_box
from .runs import Runs, Simulation
from .search import Search
from .summary import Summary, Traits

_USUAL_REFINEMENTS = 3
_MOST_REFINEMENTS = 30
_HELD_AT_ONCE = 3  # copies of each point's outputs, for the check of memory
ON_BOUNDARY = 1e-6  # of the box's side
_AROUND_OPTIMUM = 8  # points, of which most must have a value
# A failed run borrows its nearest neighbour's outputs, with this many times their error: the
# surface must not run wild where nothing holds it.
_ERROR_OF_FAILED = 30.0


class BoxRegression(ABC):
    """Of the runs in a region. The next region is that of the posterior to a ``power``."""

    power: float
    fit: LeastSquares
    surface: Surface
    unit = 1.0  # the factor from the surface to the runs' values

    def __init__(self, search: "BoxSearch", region: Region, runs: Runs) -> None:
        self._prior = search.prior
        self._places = places = to_places(region, runs.points)
        failed = runs.failed
        worked = np.flatnonzero(~failed)
        donors = np.arange(len(places))
        donors[failed] = worked[KDTree(places[worked]).query(places[failed])[1]]
        self.runs = runs._replace(outputs=runs.outputs[donors])
        self._errors = np.where(failed, _ERROR_OF_FAILED, 1.0)

    def log_density(self, points: Floats) -> Floats:
        """Return the posterior's. It is zero where the nearest run failed, so a search leaves."""
        log_density = self.power * (heights(self.surface, points) + self._prior(points))
        if self.runs.failed.any():
            nearest = KDTree(self._places).query(to_places(self.surface.region, points), eps=1.0)[1]
            log_density[self.runs.failed[nearest]] = -math.inf
        return log_density

    def values(self, runs: Runs) -> Floats:
        """Return the criterion that each of some runs gives by itself."""
        return runs.outputs[:, 0]

    @abstractmethod
    def describe_misfit(self) -> str:
        """Say how the surface fits badly, if it does."""


class BoxSearch(Search):
    """Checks the options that `SNPMD` and `Surrogate` share, before anything slow is done.

    Each round makes a regression of this ``kind``.
    """

    regression: BoxRegression
    _most_rounds = 10  # where the user left that open; each can narrow the region threefold

    def __init__(
        self, box: Parameters, options: Options, run: Simulation, effort: int, kind: type
    ) -> None:
        seed = seed_for("design", options["random_seed"])
        self._kind = kind
        self.space = SieveSpace(options["basis"], bool(options["tensor"]), options["degree"])
        self.refinements = _USUAL_REFINEMENTS if is_auto(options["design"]) else 0
        self.is_open = options["refine"] is None and is_auto(options["design"])
        if options["refine"] is not None:
            self.refinements = whole_number("refine", options["refine"], 0, _MOST_REFINEMENTS)
        width = _HELD_AT_ONCE * run.width * (1 + self.refinements)
        self.first = make_design(box, options["design"], options["n_points"], width, seed)
        self.space.degrees(len(box), len(self.first))  # raises if they are too few
        super().__init__(box, Sample.of(self.first), seed, run, effort)

    @property
    def settings(self) -> dict[str, Any]:
        """What tells this design from another. Checkpoints depend on the names and values."""
        return {"bounds": self.parameters.bounds, "design": self.first, "refine": self.refinements}

    def approach(self, runner: Runner) -> None:
        """Run the first design."""
        box = self.parameters
        region = whole_box((box.lower + box.upper) / 2, (box.upper - box.lower) / 2)
        rng = np.random.default_rng(self.seed)
        self.add(runner, "design", self.first)
        self._learn(region, scatter(region, box, rng), rng)

    def run(self, runner: Runner) -> None:
        """Refine the design."""
        for _ in range(self._most_rounds if self.is_open else self.refinements):
            region, spread, rng = self._begin_round(len(self.first))
            points = spread.points[: len(self.first)]
            self.add(runner, f"refinement {self._n_rounds}", points)
            self._learn(region, spread, rng)
            if self.is_open and self._is_done():
                return

    def _is_done(self) -> bool:
        return self._n_rounds >= self.refinements and self.is_settled

    def _learn(self, region: Region, spread: Scatter, rng: np.random.Generator) -> None:
        with one_blas_thread():  # for matrices so small, more threads only wait for each other
            self._end_round(self._kind(self, region, self._runs_in(region)), spread, rng)
            self._move_poles()

    def _describe_misfit(self) -> str:
        return self.regression.describe_misfit()

    def summary(self, traits: Traits) -> Summary:
        """Return what is to remain, with notes on where the optimum lies."""
        box = self.parameters
        runs = self.runs
        margins = ON_BOUNDARY * (box.upper - box.lower)
        scales = np.maximum(self.sample.scales, margins)
        values = self.regression.values(runs)
        surface = self.regression.surface
        traits = replace(traits, unit=self.regression.unit)
        summary = Summary(surface, traits, runs.points.copy(), values, self.sample.median, scales)
        top = summary.maximum(box)
        notes = self.notes()
        nearest = np.argsort((((runs.points - top) / scales) ** 2).sum(axis=1))[:_AROUND_OPTIMUM]
        if runs.failed[nearest].mean() > 0.5:
            notes.append("The optimum lies where most points failed. Narrow the bounds.")
        room = np.minimum(top - box.lower, box.upper - top)
        if names := ", ".join(np.array(box.names)[room < margins]):
            notes.append(
                f"The surface's optimum is on the boundary in {names}. Widen the bounds, if the "
                "model allows."
            )
        return replace(summary, top=top, errors=runs.failures, notes=tuple(notes))
