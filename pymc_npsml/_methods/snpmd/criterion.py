"""A surface through what simulations over a design have in common with the data.

A simulator that cannot reuse its shocks gives a distance that is noise around a smooth function::

    D(data, simulation at theta_i) = f(theta_i) + error_i        (eq. 3.2)

So evaluate it over a design, regress it on a sieve (eq. 3.5), and minimise the fitted surface. The
default regresses the statistics themselves, and takes the distance of the fitted ones.

The design's simulations do not depend on the data, so a bootstrap uses them for every new data set.
Their own noise is then the same each time, and is measured apart, from the residuals.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import warn, whole_number
from ..._criterion.core import Criterion, Options
from ..._criterion.options import draw_variations
from ..._criterion.protocols import Adjustable, Variation
from ..._data import Data
from ..._models.simulator import Simulator
from ..._running.tasks import Runner, describe_failures
from ..._sieve.criterion import SurfaceCriterion
from ..._sieve.designs import read_box
from ..._sieve.migrations import locate_records
from ..._sieve.summary import Summary, Traits
from .comparisons import ByDistance, ByStatistics

_MOST_BOOTSTRAP = 10**5
_RESHUFFLES = 32  # the simulation's share of the variance is small, so few suffice


class DistanceSurface(SurfaceCriterion, Adjustable):
    """The inside of `SNPMD`."""

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        box = read_box(simulator.parameters, options["bounds"])
        n_boot = whole_number("n_boot", options["n_boot"], 0, _MOST_BOOTSTRAP)
        kind = ByStatistics if options["distance"] is None else ByDistance
        comparison = kind(simulator, data, options)
        n_sim = comparison.n_sim
        search = comparison.search(box, options)

        def settings() -> dict[str, Any]:  # checkpoints depend on these names and values
            run = {"model": simulator.identity(data), "data": data.sorted_table, "n_sim": n_sim}
            run |= simulator.graph_setting(data)
            return run | {"method": options["class"]} | comparison.settings | search.settings

        runner = Runner.of(options, settings)
        locate_records(runner, search, is_distance=True)
        search.approach(runner)
        search.run(runner)
        summary = search.summary(Traits("negative distance", "bootstrap", copies=n_sim))
        if n_boot:
            summary = _bootstrap(summary, search, runner, n_boot)
        for note in summary.notes:
            warn(note)
        super().__init__(simulator, data, options, box, summary)

    @property
    def n_sim(self) -> int:
        """The number of paths at each point."""
        return self.summary.traits.copies or 0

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


def _bootstrap(summary: Summary, search: Any, runner: Runner, n: int) -> Summary:
    """Return the summary with the changes that other data and other simulations would make."""
    task = search.simulation.bootstrap_task(summary.top, search.regression)
    try:
        values, errors = runner.run("bootstrap", task, n, summary.surface.coefficients)
    except ValueError as error:
        return replace(summary, notes=(*summary.notes, f"There are no standard errors. {error}"))
    others = np.delete(values, list(errors), axis=0)
    resampled: Summary = search.simulation.with_bootstrap(summary, search, others)
    changes = search.regression.fit.reshuffled(_RESHUFFLES, search.seed) / summary.traits.unit
    notes = [describe_failures(errors, n, "bootstrap's runs")] if errors else []
    return replace(resampled, reshuffled=changes, notes=(*summary.notes, *notes))
