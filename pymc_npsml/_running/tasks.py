"""The one way to run many tasks: designs, bootstraps and Monte Carlo studies alike.

A task is ``task(index, rng) -> numbers``. Its generator depends on the seed, the stage and the
index alone, so results do not depend on the workers, their order or a restart. joblib places the
work.
"""

import contextlib
import contextvars
import itertools
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .._arrays import Floats
from .._checks import Seed, seed_for, silenced, switched_on, whole_number
from .._progress import activity
from . import threads
from .checkpoint import Checkpoint, TaskResult, digest
from .storage import Location
from .watch import check_time

_MAX_ERROR_LENGTH = 300  # a few lines: enough to tell a cause, and small to keep for every task
_TASKS_IN_A_ROUND = 8  # for each worker, so that few wait for a round's last task
_MIN_N_JOBS = -(10**6)  # joblib counts back from the number of cores, so any low bound will do

# A task that is run again agrees with its record to within the sum of these: a share of the spread
# between tasks, too small to matter to their quantiles, and a share of the value, for a lone
# record.
_SHARE_OF_SPREAD = 0.05
_SHARE_OF_VALUE = 1e-5
_SPREADS_IF_OLDER = 5.0  # since another release may simulate another sample from the same seed
_N_REPEATED = 5  # more than one, since rounding can move a fit that does not converge much further

Task = Callable[[Any, np.random.Generator], Any]
_Call = tuple[list[int], int, Any]  # a stage's seed, an index, and the task's first argument
_IndexedResult = tuple[int, TaskResult]
_Arrivals = Generator[_IndexedResult, None, None]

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


def _attempt(task: Task, seed: list[int], index: int, item: Any) -> _IndexedResult:
    """Run one task, and return its error as a result if it raises one."""
    rng = np.random.default_rng([*seed, index])  # stored checkpoints depend on this seed
    try:
        with silenced(), switched_on(_inside_task):
            values = task(item, rng)
        return index, TaskResult(np.array(values, np.float64).ravel())
    except MemoryError:  # the machine's failure, which must not go on record as the task's
        raise
    except Exception as error:  # a user's simulator may raise anything, and hours must not be lost
        message = f"{type(error).__name__}: {error}"
        return index, TaskResult(np.empty(0), message[:_MAX_ERROR_LENGTH])


def _repeat(task: Task, seed: list[int], done: dict[int, TaskResult]) -> tuple[Floats, Floats]:
    """Return the records that have numbers, and how far the first few exceed today's results."""
    indices = [index for index in sorted(done) if not done[index].error]
    recorded = np.array([done[index].values for index in indices])
    excess = np.full_like(recorded[:_N_REPEATED], np.nan)
    for k, index in enumerate(indices[:_N_REPEATED]):
        _, again = _attempt(task, seed, index, index)
        if again.values.shape == recorded[k].shape:
            excess[k] = recorded[k] - again.values
    return recorded, excess


def _agree(recorded: Floats, excess: Floats, is_older: bool) -> bool:
    """Return whether most of the tasks that were run again gave what is on record."""
    if not len(recorded):
        return False
    if is_older and len(recorded) < _N_REPEATED:  # a few records show no spread to judge by
        return bool(np.isfinite(excess).all(axis=1).mean() > 0.5)
    tolerance = _SHARE_OF_SPREAD * recorded.std(axis=0)
    if is_older:  # a few records may lie close together by chance, so today's results count too
        todays = recorded[:_N_REPEATED] - np.nan_to_num(excess)
        tolerance = _SPREADS_IF_OLDER * np.maximum(recorded.std(axis=0), todays.std(axis=0))
    tolerance = tolerance + _SHARE_OF_VALUE * np.abs(recorded[:_N_REPEATED])
    return bool((np.abs(excess) <= tolerance).all(axis=1).mean() > 0.5)


def _unpickle_once(pickled: bytes) -> Any:
    """Return this thread's own copy of a task, which may therefore keep state."""
    if getattr(_worker, "pickled", None) != pickled:
        _worker.task = cloudpickle.loads(pickled)
        _worker.pickled = pickled
    return _worker.task


class _PickledTask:
    """A task that a worker unpickles, and so compiles, only once.

    It travels as the function and not as an argument, which Dask would store on one worker and lose
    with it.
    """

    def __init__(self, task: Task) -> None:
        self._pickled = cloudpickle.dumps(task)

    def __call__(self, seed: list[int], index: int, item: Any) -> _IndexedResult:
        # The workers already fill the cores.
        with threads.single_threaded():
            return _attempt(_unpickle_once(self._pickled), seed, index, item)


class Runner:
    """Runs stages of tasks. Within another's task it is serial, quiet and keeps no checkpoint."""

    def __init__(
        self,
        n_jobs: int | None,
        progressbar: bool,
        checkpoint: Location | None,
        random_seed: Seed,
        settings: Callable[[], dict[str, Any]],
        computed: Collection[str] = (),
    ) -> None:
        if n_jobs is not None and whole_number("n_jobs", n_jobs, _MIN_N_JOBS) == 0:
            raise ValueError("n_jobs cannot be 0. Use 1 for this process, or -1 for every core.")
        nested = _inside_task.get()
        self._seed = seed_for("tasks", random_seed)
        self._n_jobs = 1 if nested else n_jobs
        self._progressbar = progressbar and not nested
        self._sent: tuple[Task, _PickledTask] | None = None
        self._checkpoint = None
        if checkpoint is not None and not nested:
            identity = settings() | {"random_seed": self._seed}
            self._checkpoint = Checkpoint(checkpoint, identity, computed)

    @classmethod
    def of(cls, options: Mapping[str, Any], settings: Callable[[], dict[str, Any]]) -> "Runner":
        """Return the runner that a criterion's options ask for."""
        chosen = (options[name] for name in ("n_jobs", "progressbar", "checkpoint", "random_seed"))
        return cls(*chosen, settings)  # type: ignore[call-arg]

    def run(self, stage: str, task: Task, n: int, inputs: Any = None) -> Results:
        """Run the tasks 0 to n - 1 that are not on record. Raise an error if all n failed.

        ``inputs`` are what the stage took from earlier ones. Records made with others do not count.
        """
        # Stored checkpoints depend on how the key and the seed are made from the stage's name.
        key = stage if inputs is None or self._checkpoint is None else f"{stage} {digest(inputs)}"
        done = self._on_record(key, n)
        kept = self._checkpoint
        if (
            kept
            and kept.in_doubt
            and not _agree(*_repeat(task, self._seed_of(stage), done), kept.is_older)
        ):
            kept.refuse(kept.in_doubt)
        return _collect(self._run(stage, key, task, range(n), done), stage, n)

    def records(self, stage: str, task: Task, items: Any, n_threads: int = 1) -> list[TaskResult]:
        """Run ``task(item, rng)`` for each of some arrays. A record holds its own item.

        So one that is on record stands in for today's, which other rounding may have moved. If
        there are no workers, a task that releases the GIL can be shared among threads.
        """
        done = self._run(stage, stage, task, items, self._on_record(stage, len(items)), n_threads)
        return [done[index] for index in range(len(items))]

    def older_records(self, stage: str, inputs: Any) -> dict[int, TaskResult]:
        """Return the records of a stage that had a task for each row of its inputs."""
        return self._on_record(f"{stage} {digest(inputs)}", len(inputs)) if self._checkpoint else {}

    def adopt(self, stage: str, index: int, record: TaskResult) -> None:
        """Count a translated record among a stage's. The file keeps it as it was."""
        if self._checkpoint is not None:
            self._checkpoint.outcomes.setdefault((stage, index), record)

    def _seed_of(self, stage: str) -> list[int]:
        return [*self._seed, *stage.encode()]

    def _run(
        self,
        stage: str,
        key: str,
        task: Task,
        items: Sequence[Any],
        done: dict[int, TaskResult],
        n_threads: int = 1,
    ) -> dict[int, TaskResult]:
        seed = self._seed_of(stage)
        pending = [(seed, index, item) for index, item in enumerate(items) if index not in done]
        with (
            activity(stage, len(items), len(done), self._progressbar) as progress,
            contextlib.closing(self._dispatch(task, pending, n_threads)) as arrivals,
        ):
            for index, result in arrivals:
                if isinstance(item := items[index], np.ndarray):
                    result = result._replace(item=item.ravel())
                done[index] = result
                progress.done += 1
                if self._checkpoint is not None:
                    self._checkpoint.add(key, index, result)
                check_time()
        return done

    def _on_record(self, key: str, n: int) -> dict[int, TaskResult]:
        """Return the results of a stage that need not be computed again."""
        if self._checkpoint is None:
            return {}
        stored = self._checkpoint.outcomes
        done = {index: stored[key, index] for index in range(n) if (key, index) in stored}
        if all(result.error for result in done.values()):
            return {}  # nothing worked, and the cause may have been mended since
        return done

    def _dispatch(self, task: Task, pending: list[_Call], n_threads: int) -> _Arrivals:
        """Start the pending tasks, and return their results in the order in which they finish."""
        import joblib

        if not pending or joblib.effective_n_jobs(self._n_jobs) == 1:
            if n_threads > 1:
                return _on_threads(task, pending, n_threads)
            return (_attempt(task, *call) for call in pending)
        if self._sent is None or self._sent[0] is not task:
            self._sent = task, _PickledTask(task)
        return _in_parallel(self._sent[1], pending, self._n_jobs)


def _on_threads(task: Task, pending: list[_Call], n_threads: int) -> _Arrivals:
    def attempt(call: _Call) -> _IndexedResult:
        with threads.single_threaded():
            return _attempt(task, *call)

    return threads.as_finished(attempt, pending, n_threads)


def _in_parallel(task: _PickledTask, pending: list[_Call], n_jobs: int | None) -> _Arrivals:
    import joblib

    delayed = joblib.delayed(task)
    backend, _ = joblib.parallel.get_active_backend()
    # Libraries swap the process's warning filters in and out, and on threads they can leave the
    # wrong ones behind. This puts the program's own back.
    with warnings.catch_warnings():
        if backend.supports_return_generator:
            yield from joblib.Parallel(n_jobs, return_as="generator_unordered")(
                itertools.starmap(delayed, pending)
            )
            return
        # Results come only when all are done, so short rounds keep the checkpoint up to date.
        size = _TASKS_IN_A_ROUND * joblib.effective_n_jobs(n_jobs)
        with joblib.Parallel(n_jobs) as parallel:
            for first in range(0, len(pending), size):
                yield from parallel(itertools.starmap(delayed, pending[first : first + size]))


def _collect(done: dict[int, TaskResult], stage: str, n: int) -> Results:
    """Put the n tasks' results in order. Raise an error if all failed."""
    errors = {index: done[index].error for index in range(n) if done[index].error}
    if len(errors) == n:
        raise ValueError(describe_failures(errors, n, f"runs of the {stage}"))
    width = max(result.values.size for result in done.values())
    values = np.full((n, width), np.nan)
    for index, result in done.items():
        if not result.error:
            values[index] = result.values
    return Results(values, errors)
