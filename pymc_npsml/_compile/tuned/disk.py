"""A cache of compiled code that can only save time: no fault of its files reaches the user."""

import contextlib
from typing import Any

from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()  # so that the code compiled in its place can be saved
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            # The index is written first, and may now point to an older file under the same name.
            with contextlib.suppress(OSError):
                self.flush()


def keep_on_disk(compiled: Any) -> None:
    """Cache a compiled function."""
    with contextlib.suppress(RuntimeError):  # no directory can be written: compile in each process
        compiled._cache = _ForgivingCache(compiled.py_func)  # noqa: SLF001
