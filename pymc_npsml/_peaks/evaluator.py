"""A noisy or slow log-likelihood at many points, as a runner's tasks."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from .._criterion.core import value_at
from .._criterion.inspection import is_rough
from .._running.tasks import Runner


class Evaluations(NamedTuple):
    """A value for each point, which is minus infinity if it failed; and each failure's message."""

    values: Floats
    errors: dict[int, str]


class Evaluator:
    """Evaluates a source. Workers keep it from one stage to the next."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self._task = functools.partial(_estimate_batch, source)

    def at(self, points: Floats, particles: int, runner: Runner, stage: str) -> Evaluations:
        """Return the values. A filter runs on so many particles, and short runs share a task."""
        source = self._source
        most = source.runs_in_a_task(particles) if is_rough(source) else 1
        values, errors = self._in_batches(points, particles, runner, stage, most)
        if most > 1 and np.isnan(values).any():  # an error must cost only its own point
            values, errors = self._in_batches(points, particles, runner, f"{stage}, singly", 1)
        return Evaluations(np.where(np.isnan(values), -np.inf, values), errors)

    def _in_batches(
        self, points: Floats, particles: int, runner: Runner, stage: str, most: int
    ) -> tuple[Floats, dict[int, str]]:
        source = self._source
        n = len(points)
        n_tasks = math.ceil(n / most)
        size = math.ceil(n / n_tasks)
        items = np.full((n_tasks * size, points.shape[1] + 1), np.nan)
        items[:n] = np.column_stack([points, np.full(n, particles)])
        n_threads = source.threads_for_runs(particles, n) if is_rough(source) else 1
        values, errors = runner.map(stage, self._task, items.reshape(n_tasks, size, -1), n_threads)
        return values.ravel()[:n], errors


def _estimate_batch(source: Any, batch: Floats, rng: np.random.Generator) -> Floats:
    """Return a value for each row of parameters and particles. Rows of NaN only fill a batch.

    Where one of several raises an error, all are NaN.
    """
    thetas = batch[~np.isnan(batch[:, -1]), :-1]
    if not is_rough(source):
        return np.array([value_at(source, thetas)])
    values = np.full(len(batch), np.nan)
    key = int(rng.integers(2**61))
    with contextlib.suppress(Exception) if len(batch) > 1 else contextlib.nullcontext():
        values[: len(thetas)] = source.unbiased_values(thetas, int(batch[0, -1]), key)
    return values
