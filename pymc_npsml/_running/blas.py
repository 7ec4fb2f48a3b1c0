"""Keep BLAS to one thread for matrices that are too small to gain from more.

After a matrix product its threads spin for a while, waiting for the next. After a small
regression or decomposition, they would take the cores from the simulations that follow.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401, which loads scipy's own BLAS before the libraries are listed
from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit is the process's, so the first thread to come sets it and the last lifts it."""

    def __init__(self) -> None:
        self.renew_lock()
        self._n_holders = 0
        self._undo = contextlib.ExitStack()

    def renew_lock(self) -> None:
        """Make a lock that nobody holds, as a forked child must."""
        self._lock = threading.Lock()

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Use one BLAS thread meanwhile."""
        with self._lock:
            if not self._n_holders:
                self._undo.enter_context(self._libraries.limit(limits=1))
            self._n_holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_holders -= 1
                if not self._n_holders:
                    self._undo.close()


_limit = _Limit()
one_blas_thread = _limit.held
if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(after_in_child=_limit.renew_lock)
