"""The one way to run many tasks: designs, bootstraps and Monte Carlo studies alike.

A task is ``task(index, rng) -> numbers``. Its generator depends on the seed, the stage and the
index alone, so results do not depend on the workers, their order or a restart. joblib places the
work.
"""

import contextvars
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .._checks import Seed, SimulationWarning, seed_for, whole_number
from .._numerics import threads
from .._numerics.jit import Floats
from .checkpoint import Checkpoint, Outcome, digest
from .storage import Location

Task = Callable[[int, np.random.Generator], Any]
_inside_task = contextvars.ContextVar("inside_task", default=False)
_worker = threading.local()


class Results(NamedTuple):
    """Each task's numbers as a row, which is NaN if it failed, and each failure's message."""

    values: Floats
    errors: dict[int, str]


def describe_failures(errors: dict[int, str], n: int, what: str) -> str:
    """Say how many of n tasks failed, and most often why."""
    cause, count = Counter(errors.values()).most_common(1)[0]
    return f"{len(errors)} of the {n} {what} failed, {count} of them with: {cause.rstrip('.')}."


def _attempt(task: Task, seed: list[int], index: int) -> tuple[int, Outcome]:
    token = _inside_task.set(True)
    try:
        with warnings.catch_warnings(action="ignore", category=SimulationWarning):
            values = task(index, np.random.default_rng([*seed, index]))
        return index, Outcome(np.array(values, np.float64).ravel())
    except MemoryError:
        raise
    except Exception as error:  # a user's simulator may raise anything, and hours must not be lost
        return index, Outcome(np.empty(0), f"{type(error).__name__}: {error}"[:300])
    finally:
        _inside_task.reset(token)


def _unpack(packed: bytes) -> Any:
    """Return this thread's own copy of a task, which may therefore keep state."""
    if getattr(_worker, "packed", None) != packed:
        _worker.task, _worker.packed = cloudpickle.loads(packed), packed
    return _worker.task


class _Parcel:
    """A task that a worker unpacks, and so compiles, only once.

    It travels as the function and not as an argument, which Dask would store on one worker and lose
    with it.
    """

    def __init__(self, task: Task, seed: list[int]) -> None:
        self._packed, self._seed = cloudpickle.dumps(task), seed

    def __call__(self, index: int) -> tuple[int, Outcome]:
        with threads.alone():
            return _attempt(_unpack(self._packed), self._seed, index)


class Runner:
    """Runs stages of tasks. Within another's task it is serial, quiet and keeps no checkpoint."""

    def __init__(
        self,
        n_jobs: int | None,
        progressbar: bool,
        checkpoint: Location | None,
        random_seed: Seed,
        settings: Callable[[], dict[str, Any]],
    ) -> None:
        if n_jobs is not None and whole_number("n_jobs", n_jobs, -(10**6)) == 0:
            raise ValueError("n_jobs cannot be 0. Use 1 for this process, or -1 for every core.")
        nested, self._seed = _inside_task.get(), seed_for("tasks", random_seed)
        self._n_jobs, self._progressbar = 1 if nested else n_jobs, progressbar and not nested
        self._checkpoint = None
        if checkpoint is not None and not nested:
            self._checkpoint = Checkpoint(checkpoint, settings() | {"random_seed": self._seed})

    def run(self, stage: str, task: Task, n: int, inputs: Any = None) -> Results:
        """Run the tasks 0 to n - 1 that are not on record. Raise an error if all n failed.

        ``inputs`` are what the stage took from earlier ones. Records made with others do not count.
        """
        key = stage if inputs is None or self._checkpoint is None else f"{stage} {digest(inputs)}"
        known = {} if self._checkpoint is None else self._checkpoint.outcomes
        done = {index: known[key, index] for index in range(n) if (key, index) in known}
        if all(outcome.error for outcome in done.values()):
            done = {}  # nothing worked, and the cause may have been mended since
        pending = [index for index in range(n) if index not in done]
        arrivals = self._dispatch(task, [*self._seed, *stage.encode()], pending)
        for index, outcome in self._shown(arrivals, stage, n, len(done)):
            done[index] = outcome
            if self._checkpoint is not None:
                self._checkpoint.add(key, index, outcome)
        errors = {index: done[index].error for index in range(n) if done[index].error}
        if len(errors) == n:
            raise ValueError(describe_failures(errors, n, f"runs of the {stage}"))
        values = np.full((n, max(outcome.values.size for outcome in done.values())), np.nan)
        for index in done.keys() - errors.keys():
            values[index] = done[index].values
        return Results(values, errors)

    def _dispatch(self, task: Task, seed: list[int], pending: list[int]) -> Iterator[Any]:
        import joblib

        if not pending or joblib.effective_n_jobs(self._n_jobs) == 1:
            return (_attempt(task, seed, index) for index in pending)
        parallel = joblib.Parallel(self._n_jobs, return_as="generator_unordered")
        arrivals: Iterator[Any] = parallel(map(joblib.delayed(_Parcel(task, seed)), pending))
        return arrivals

    def _shown(self, arrivals: Iterator[Any], stage: str, n: int, done: int) -> Iterator[Any]:
        if not self._progressbar:
            return arrivals
        from rich.console import Console
        from rich.progress import track

        console = Console(stderr=True)
        return iter(track(arrivals, stage.capitalize(), n, completed=done, console=console))
