"""A surface through distances between the data and simulations.

A simulator that cannot reuse its shocks gives a distance that is noise around a smooth function::

    D(data, simulation at theta_i) = f(theta_i) + error_i        (eq. 3.2)

So evaluate it over a design, regress it on a sieve (eq. 3.5), and minimise the fitted surface.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Floats
from ..._checks import whole_number
from ..._criterion.core import Criterion, Options
from ..._criterion.options import draw_variations, wants_enough_draws
from ..._criterion.protocols import Adjustable, Variation
from ..._data import Data
from ..._models.simulator import Memory, Simulator, check_path_memory
from ..._numerics.table import DT, UNIT
from ..._running.tasks import describe_failures
from ..surrogate.criterion import SurfaceCriterion, with_notes
from ..surrogate.designs import read_box
from ..surrogate.evaluations import DesignRun, Evaluations
from ..surrogate.misfit import describe_surface
from ..surrogate.surface import Surface, Traits
from .distances import make_distance

DEFAULT_PATHS = 8  # at each point, which leaves most of a distance's noise to the data
_MOST_BOOTSTRAP = 10**5
_MOST_RESHUFFLES = 100  # the simulation's share of the variance is small, so few suffice
_SUMMARY_COPIES = 3  # held at once of each point's summary, for the check of memory
_PROBE_SCALE = 1.1  # the data, scaled and shifted, identifies a distance; checkpoints depend on it


def resolve_block(simulator: Simulator, options: Options) -> int | None:
    """Return the longest block: as given, 1 for independent rows, or None for the default."""
    are_independent = simulator.memory is Memory.LAGS and not simulator.lags
    if options["block"] is None and are_independent and not callable(options["distance"]):
        return 1
    block: int | None = options["block"]
    return block


class _Comparison:
    """The tasks of a run, which summarise the data and simulated paths by one distance."""

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        self._simulator = simulator
        self._table = data.sorted_table
        self._usual_dt = data.usual_dt
        d = simulator.n_columns
        covariates = self._table[:, d:DT].T[:, :, None]
        # A user's distance gets arrays shaped like the data, and so no covariates.
        is_used = (np.nanstd(covariates, axis=(1, 2)) > 0) & (not callable(options["distance"]))
        self._covariates = covariates[is_used]
        self._values = self._with_covariates(np.ascontiguousarray(self._table[:, :d].T[:, :, None]))
        block = resolve_block(simulator, options)
        self._distance = make_distance(
            options["distance"], block, self._values, self._table[:, UNIT]
        )
        self.data_summary = self._distance.summarise(self._values)

    def _with_covariates(self, paths: Floats) -> Floats:
        if not len(self._covariates):
            return paths
        shape = (len(self._covariates), *paths.shape[1:])
        return np.concatenate([paths, np.broadcast_to(self._covariates, shape)])

    def probe(self) -> Floats:
        """Return one distance that needs no simulation. It shows a faulty function at once."""
        other = self._distance.summarise(_PROBE_SCALE * np.roll(self._values, 1, axis=1))
        return self._distance.compare(self.data_summary, other[None])

    def _summarise_simulation(self, theta: Floats, n: int, rng: np.random.Generator) -> Floats:
        paths = self._simulator.paths(theta[None].copy(), self._table, self._usual_dt, n, rng)
        if not np.isfinite(paths[:, self._distance.known]).all():
            raise ArithmeticError("the simulation is not finite")
        return self._distance.summarise(self._with_covariates(paths))

    def _distances(self, own: Floats, summaries: Floats) -> Floats:
        distances = self._distance.compare(own, summaries)
        if not np.isfinite(distances).all():
            raise ArithmeticError("the distance is not finite")
        return distances

    def design_point(self, points: Floats, n: int, index: int, rng: np.random.Generator) -> Floats:
        """Return the negated distance of n paths at one of the points, and then their summary."""
        summary = self._summarise_simulation(points[index], n, rng)
        return np.append(-self._distances(self.data_summary, summary[None]), summary)

    def new_data(
        self,
        theta: Floats,
        summaries: Floats,
        projection: Floats,
        index: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Return the surface's coefficients for one data set simulated at ``theta``."""
        return -projection @ self._distances(self._summarise_simulation(theta, 1, rng), summaries)


class DistanceSurface(SurfaceCriterion, Adjustable):
    """The inside of `SNPMD`."""

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        box = read_box(simulator.parameters, options["bounds"])
        n_paths = DEFAULT_PATHS
        if not wants_enough_draws(options):
            n_paths = whole_number("n_sim", options["n_sim"], 1)
        n_boot = whole_number("n_boot", options["n_boot"], 0, _MOST_BOOTSTRAP)
        check_path_memory(n_paths, data.table.size)
        comparison = _Comparison(simulator, data, options)
        probe = comparison.probe()

        def identify_run() -> dict[str, Any]:  # checkpoints depend on these names and values
            return {
                "model": simulator.identity(data),
                "data": data.sorted_table,
                "distance": probe,
                "method": options["class"],
                "n_sim": n_paths,
            }

        width = _SUMMARY_COPIES * comparison.data_summary.size
        if callable(options["distance"]):  # whose summary is every path
            width *= n_paths
        design = DesignRun(box, options, width, identify_run)
        traits = Traits("negative distance", "bootstrap", copies=n_paths)
        evaluations = design.run(
            lambda points: functools.partial(comparison.design_point, points, n_paths), traits
        )
        surface = evaluations.surface
        optimum = surface.maximum(box)
        notes = describe_surface(evaluations, box, optimum)
        if n_boot:
            surface, failures = _bootstrap(design, comparison, evaluations, optimum, n_boot)
            notes += failures
        super().__init__("SNPMD", simulator, data, options, box, with_notes(surface, notes))

    @property
    def n_sim(self) -> int:
        """The number of paths at each point."""
        return self.surface.traits.copies or 0

    def variations(self) -> Iterator[Variation]:
        """Yield other numbers of paths."""
        return draw_variations(self.n_sim)

    def rebuilt(self, simulator: Simulator, data: Data, **changes: Any) -> Criterion:
        """Run the design again. Only a run with more or fewer paths keeps a checkpoint, its own."""
        settings: dict[str, Any] = {"checkpoint": None}
        if data is not self.data:  # a sample of a bootstrap, which needs no bootstrap of its own
            settings["n_boot"] = 0
        elif self.options["checkpoint"] and changes.keys() == {"n_sim"}:
            settings["checkpoint"] = f"{self.options['checkpoint']}.{changes['n_sim']}"
        return super().rebuilt(simulator, data, **settings | changes)


def _bootstrap(
    design: DesignRun, comparison: _Comparison, evaluations: Evaluations, optimum: Floats, n: int
) -> tuple[Surface, list[str]]:
    """Add the coefficients that other data, and other simulations, would have given; and notes.

    The design's simulations do not depend on the data, so they serve for every new data set. Their
    own noise is then the same each time, and is measured apart, by a wild bootstrap of the
    residuals.
    """
    surface, (_, projection, left_out), summaries = evaluations
    task = functools.partial(comparison.new_data, optimum, summaries, projection)
    try:
        values, errors = design.runner.run("bootstrap", task, n, surface.coefficients)
    except ValueError as error:
        return surface, [f"There are no standard errors. {error}"]
    shape = (min(n, _MOST_RESHUFFLES), left_out.size)
    signs = np.random.default_rng(design.seed).choice([-1.0, 1.0], shape)
    surface = replace(
        surface,
        resampled=np.delete(values, list(errors), axis=0),
        reshuffled=(surface(surface.points) + signs * left_out) @ projection.T,
    )
    return surface, [describe_failures(errors, n, "bootstrap's runs")] if errors else []
