"""The record of a search's runs, and the making of them."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Bools, Floats
from .._criterion.core import evaluate
from .._criterion.inspection import is_rough
from .._running.tasks import Runner, describe_failures
from .._running.watch import note_point


class Runs(NamedTuple):
    """Points, their ``efforts`` in particles or copies of the data, and a row of outputs for each.

    A run that raised an error has its text, and NaN for outputs.
    """

    points: Floats
    efforts: Floats
    outputs: Floats
    errors: Any

    def joined(self, other: "Runs") -> "Runs":
        """Return the runs of both."""
        return (
            Runs(*map(np.concatenate, zip(self, other, strict=True))) if self.points.size else other
        )

    def where(self, chosen: Any) -> "Runs":
        """Return some of the runs."""
        return Runs(*(column[chosen] for column in self))

    @property
    def failed(self) -> Bools:
        """Which runs raised an error."""
        return np.asarray(self.errors != "")

    @property
    def failures(self) -> dict[int, str]:
        """Those runs' messages."""
        return {k: error for k, error in enumerate(self.errors) if error}

    @property
    def totals(self) -> Floats:
        """The sum of each run's outputs, as of a likelihood's terms: minus infinity for NaN."""
        return np.fmax(self.outputs.sum(axis=1), -np.inf)


NO_RUNS = Runs(*np.empty((4, 0)))


class Simulation(ABC):
    """Makes runs as a runner's tasks. Workers keep it from one stage to the next."""

    width = 1  # of a run's outputs

    @abstractmethod
    def outputs(self, points: Floats, effort: int, rng: np.random.Generator) -> Floats:
        """Return a row for each of ``(n, parameters)`` points."""

    def __call__(self, batch: Floats, rng: np.random.Generator) -> Floats:
        """Return the outputs for rows that hold a point and then its effort."""
        return self.outputs(batch[:, :-1].copy(), int(batch[0, -1]), rng)

    def _sharing(self, effort: int, n: int) -> tuple[int, int]:
        """Return how many of n runs go in one task, and among how many threads the tasks go."""
        return 1, 1

    def run(self, runner: Runner, stage: str, points: Floats, effort: int) -> Runs:
        """Return the runs at these points, or at those that a checkpoint has in their place."""
        rows = np.column_stack([points, np.full(len(points), effort)])
        size, n_threads = self._sharing(effort, len(points))
        batches = np.array_split(rows, math.ceil(len(rows) / size))
        records = runner.records(stage, self, batches, n_threads)
        for k in reversed(range(len(records))):
            singles = records[k].item.reshape(-1, 1, rows.shape[1])
            if records[k].error and len(singles) > 1:  # an error must cost only its own point
                records[k : k + 1] = runner.records(f"{stage}, task {k}", self, singles, n_threads)
        missing = np.full(self.width, np.nan)
        rows = np.concatenate([each.item for each in records]).reshape(-1, rows.shape[1])
        outputs = np.concatenate([missing if each.error else each.values for each in records])
        errors = [each.error for each in records for _ in range(each.item.size // rows.shape[1])]
        outputs = outputs.reshape(len(rows), -1)
        runs = Runs(rows[:, :-1], rows[:, -1], outputs, np.array(errors, "O"))
        if runs.failed.all():
            raise ValueError(describe_failures(runs.failures, len(rows), f"runs of the {stage}"))
        return runs


class Evaluation(Simulation):
    """Runs of a criterion, whose outputs are its terms summed in so many ``blocks``."""

    def __init__(self, source: Any, blocks: int = 1) -> None:
        self.width = blocks
        self._source = source

    def outputs(self, points: Floats, effort: int, rng: np.random.Generator) -> Floats:
        """Give a rough filter so many particles, and shocks of their own."""
        source = self._source
        if is_rough(source):
            terms = source.unbiased_terms(points, effort, int(rng.integers(2**61)))
        else:
            terms = evaluate(source, points)[None]
        return np.add.reduceat(terms, np.arange(self.width) * source.n_terms // self.width, axis=1)

    def run(self, runner: Runner, stage: str, points: Floats, effort: int) -> Runs:
        """Report the best run to a fit that may have to stop."""
        runs = super().run(runner, stage, points, effort)
        best = runs.totals.argmax()
        note_point(runs.points[best], runs.totals[best], self._source.source_of_rows)
        return runs

    def _sharing(self, effort: int, n: int) -> tuple[int, int]:
        if not is_rough(self._source):
            return 1, 1
        return self._source.runs_in_a_task(effort), self._source.threads_for_runs(effort, n)
