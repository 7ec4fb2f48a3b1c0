"""A pool of threads for kernels that release the GIL.

numba's own ``parallel=True`` is not used: once its OpenMP layer has run, a forked child that uses
it is killed, and PyMC forks its chains. This pool is shut down before a fork and made again on
need.
"""

import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any
from weakref import WeakValueDictionary

from .._checks import switched_on


class _Pool:
    """An executor that is made on first use, and the lock that guards it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executor: ThreadPoolExecutor | None = None

    def before_fork(self) -> None:
        """Shut the executor down, and keep the lock so that no thread makes another meanwhile."""
        self.lock.acquire()
        if self.executor is not None:
            self.executor.shutdown()
        self.executor = None

    def after_fork(self) -> None:
        """Allow a new executor, in the parent or the child."""
        self.lock.release()


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(
        before=_pool.before_fork, after_in_parent=_pool.after_fork, after_in_child=_pool.after_fork
    )

_single_threaded = contextvars.ContextVar("single_threaded", default=False)


def single_threaded() -> contextlib.AbstractContextManager[None]:
    """Use one thread meanwhile, as a worker among others should."""
    return switched_on(_single_threaded)


def split(work: Callable[[int, int], object], n: int, threads: int) -> None:
    """Call ``work(first, last)`` on equal shares of ``range(n)``, one share a thread."""
    threads = min(threads, n)
    if threads <= 1 or _single_threaded.get():
        work(0, n)
        return
    bounds = [n * k // threads for k in range(threads + 1)]
    own, *others = itertools.pairwise(bounds)
    with _pool.lock:
        if _pool.executor is None:
            _pool.executor = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="pymc_npsml")
        futures = [_pool.executor.submit(work, *share) for share in others]
    work(*own)  # the calling thread would otherwise only wait
    for future in futures:
        future.result()


def as_finished(
    work: Callable[[Any], Any], items: Iterable[Any], threads: int
) -> Generator[Any, None, None]:
    """Yield each item's result when it is ready. Once this is closed, no more are begun."""
    if _single_threaded.get():
        yield from map(work, items)
        return
    executor = ThreadPoolExecutor(threads, thread_name_prefix="pymc_npsml")
    try:
        for future in as_completed([executor.submit(work, item) for item in items]):
            yield future.result()
    finally:
        executor.shutdown(cancel_futures=True)


class _Turns:
    """A lock for each object that some thread is using."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget all locks, as a forked child must: their holders are not there."""
        self._guard = threading.Lock()
        self._locks: WeakValueDictionary[int, Any] = WeakValueDictionary()

    def lock_of(self, owner: object) -> Any:
        """Return the object's lock."""
        with self._guard:
            return self._locks.setdefault(id(owner), threading.RLock())


_turns = _Turns()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_turns.reset)


def one_at_a_time(function: Callable[..., Any]) -> contextlib.AbstractContextManager[Any]:
    """Return the lock under which to call a user's function, which may keep state."""
    while isinstance(function, functools.partial):
        function = function.func
    lock: contextlib.AbstractContextManager[Any] = _turns.lock_of(
        getattr(function, "__self__", function)
    )
    return lock
