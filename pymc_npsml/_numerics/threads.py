"""A pool of threads for kernels that release the GIL.

numba's own ``parallel=True`` is not used: once its OpenMP layer has run, a forked child that uses
it is killed, and PyMC forks its chains. This pool is shut down before a fork and made again on
need.
"""

import contextlib
import contextvars
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor


class _Pool:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executor: ThreadPoolExecutor | None = None

    def close(self) -> None:
        self.lock.acquire()
        if self.executor is not None:
            self.executor.shutdown()
        self.executor = None


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_pool.close, after_in_parent=_pool.lock.release, after_in_child=_pool.lock.release
    )


_alone = contextvars.ContextVar("alone", default=False)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Use one thread meanwhile, as a worker among others should."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def split(work: Callable[[int, int], object], n: int, threads: int) -> None:
    """Call ``work(first, last)`` on equal shares of ``range(n)``, one share a thread."""
    threads = 1 if _alone.get() else max(min(threads, n), 1)
    own, *others = itertools.pairwise(n * k // threads for k in range(threads + 1))
    if not others:
        work(*own)
        return
    with _pool.lock:
        _pool.executor = _pool.executor or ThreadPoolExecutor(os.cpu_count(), "pymc_npsml")
        futures = [_pool.executor.submit(work, *share) for share in others]
    work(*own)
    for future in futures:
        future.result()
