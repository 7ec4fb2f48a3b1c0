"""A noisy or slow log-likelihood at many points, as a runner's tasks."""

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
        n = len(points)
        n_tasks = math.ceil(n / source.runs_in_a_task(particles)) if is_rough(source) else n
        n_threads = source.threads_for_runs(particles, n) if is_rough(source) else 1
        size = math.ceil(n / n_tasks)
        items = np.full((n_tasks * size, points.shape[1] + 1), np.nan)
        items[:n] = np.column_stack([points, np.full(n, particles)])
        batches = items.reshape(n_tasks, size, -1)
        found, errors = runner.map(stage, self._task, batches, n_threads)
        values = found.ravel()[:n]
        return Evaluations(
            np.where(np.isnan(values), -np.inf, values),
            {i: errors[i // size] for i in range(n) if i // size in errors},
        )


def _estimate_batch(source: Any, batch: Floats, rng: np.random.Generator) -> Floats:
    """Return a value for each row of parameters and particles. Rows of NaN only fill a batch."""
    thetas = batch[~np.isnan(batch[:, -1]), :-1]
    if not is_rough(source):
        return np.array([value_at(source, thetas)])
    values = np.full(len(batch), np.nan)
    key = int(rng.integers(2**61))
    values[: len(thetas)] = source.unbiased_values(thetas, int(batch[0, -1]), key)
    return values
