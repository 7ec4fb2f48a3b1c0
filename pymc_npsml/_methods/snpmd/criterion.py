"""A surface through what simulations over a design have in common with the data.

A simulator that cannot reuse its shocks gives a distance that is noise around a smooth function::

    D(data, simulation at theta_i) = f(theta_i) + error_i        (eq. 3.2)

So evaluate it over a design, regress it on a sieve (eq. 3.5), and minimise the fitted surface. The
default regresses the statistics themselves, and takes the distance of the fitted ones.

The design's simulations do not depend on the data, so a bootstrap uses them for every new data set.
Their own noise is then the same each time, and is measured apart, from the residuals.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Floats
from ..._checks import warn, whole_number
from ..._criterion.core import Criterion, Options
from ..._criterion.options import draw_variations, is_auto, wants_enough_draws
from ..._criterion.protocols import Adjustable, Variation
from ..._data import Data
from ..._models.simulator import Simulator, check_path_memory
from ..._running.tasks import Runner, describe_failures
from ..._sieve.criterion import SurfaceCriterion, summarise_box
from ..._sieve.designs import read_box
from ..._sieve.migrations import locate_records
from ..._sieve.runs import Simulation
from ..._sieve.statistics_regression import StatisticsSearch
from ..._sieve.summary import Summary, Traits
from ..._sieve.value_regression import DistanceSearch
from .comparisons import ByDistance, ByStatistics
from .misses import measure_misses

# The copies of the data at each point. For a distance, these leave most of its noise to the data.
_COPIES_FOR_DISTANCE = 8
_COPIES_FOR_STATISTICS = 4
_POINTS_PER_PARAMETER = 64  # in each round of statistics
_MOST_BOOTSTRAP = 10**5
_RESHUFFLES = 32  # the simulation's share of the variance is small, so few suffice
_HELD_AT_ONCE = 3  # copies of each point's outputs, for the check of memory


class DistanceSurface(SurfaceCriterion, Adjustable):
    """The inside of `SNPMD`."""

    def __init__(self, simulator: Simulator, data: Data, options: Options) -> None:
        box = read_box(simulator.parameters, options["bounds"])
        has_distance = options["distance"] is not None
        n_sim = _COPIES_FOR_DISTANCE if has_distance else _COPIES_FOR_STATISTICS
        if options["n_sim"] is not None and not wants_enough_draws(options):
            n_sim = whole_number("n_sim", options["n_sim"], 1)
        n_boot = whole_number("n_boot", options["n_boot"], 0, _MOST_BOOTSTRAP)
        check_path_memory(n_sim, data.table.size)
        comparison = (ByDistance if has_distance else ByStatistics)(simulator, data, options)
        width = comparison.width(n_sim)
        design = dict(options)
        if not has_distance and options["n_points"] is None and is_auto(options["design"]):
            design["n_points"] = _POINTS_PER_PARAMETER * len(box)
        kind = DistanceSearch if has_distance else StatisticsSearch
        search = kind(box, design, Simulation(comparison, width), n_sim, _HELD_AT_ONCE * width)

        def settings() -> dict[str, Any]:  # checkpoints depend on these names and values
            run = {"model": simulator.identity(data), "data": data.sorted_table, "n_sim": n_sim}
            run |= simulator.graph_setting(data)
            return run | {"method": options["class"]} | comparison.settings | search.settings

        runner = Runner.of(options, settings)
        traits = Traits("negative distance", "bootstrap", copies=n_sim)
        summarise = _by_distance if has_distance else _by_statistics
        summary = summarise(search, comparison, runner, traits, n_boot)
        if len(summary.resampled):
            changes = search.regression.fit.reshuffled(_RESHUFFLES, search.seed)
            summary = replace(summary, reshuffled=changes / summary.traits.unit)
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


def _by_statistics(search: Any, comparison: Any, runner: Runner, traits: Traits, n: int) -> Summary:
    search.observed = comparison.observed
    search.run(runner)
    regression = search.regression
    is_weak = search.anchor()
    summary = summarise_box(search, traits, regression.values(search.runs))
    if names := ", ".join(np.array(search.parameters.names)[is_weak]):
        note = (
            f"The data says little of {names} within the bounds, which so shape those estimates "
            "and their standard errors. Fix some, or give a sum_stat that tells more of them."
        )
        summary = replace(summary, notes=(*summary.notes, note))
    task = functools.partial(_other_statistics, comparison, summary.top)
    summary, others = _bootstrap(summary, runner, task, n)
    if not len(others):
        return summary
    of_box = np.random.default_rng(search.seed).standard_normal((len(others), is_weak.sum()))
    return replace(
        summary,
        resampled=-np.hstack([regression.squashed(others) @ regression.weights, of_box])[..., None],
        misses=measure_misses(comparison.names, comparison.observed, others),
    )


def _other_statistics(comparison: Any, theta: Floats, index: int, rng: Any) -> Floats:
    return np.asarray(comparison(theta[None].copy(), 1, rng))


def _by_distance(search: Any, comparison: Any, runner: Runner, traits: Traits, n: int) -> Summary:
    locate_records(runner, search, is_distance=True)
    search.run(runner)
    regression = search.regression
    traits = replace(traits, unit=regression.unit)
    summary = summarise_box(search, traits, search.runs.outputs[:, 0])
    projection = regression.fit.projection / regression.unit
    summaries = regression.used.outputs[:, 1:]
    task = functools.partial(comparison.other_surface, summary.top, summaries, projection)
    summary, others = _bootstrap(summary, runner, task, n)
    if not len(others):
        return summary
    return replace(summary, resampled=others[:, None] - summary.surface.coefficients)


def _bootstrap(summary: Summary, runner: Runner, task: Any, n: int) -> tuple[Summary, Floats]:
    """Return the summary with a note of any failures, and a row for each task that worked."""
    if not n:
        return summary, np.empty(0)
    try:
        values, errors = runner.run("bootstrap", task, n, summary.surface.coefficients)
    except ValueError as error:
        note = f"There are no standard errors. {error}"
        return replace(summary, notes=(*summary.notes, note)), np.empty(0)
    notes = [describe_failures(errors, n, "bootstrap's runs")] if errors else []
    return replace(summary, notes=(*summary.notes, *notes)), np.delete(values, list(errors), axis=0)
