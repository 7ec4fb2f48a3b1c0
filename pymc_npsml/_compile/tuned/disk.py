"""A cache of compiled code that can only save time: no fault of its files reaches the user."""

import contextlib
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

MODEL = "_model_"  # in the name of a model's loop, before its key
_MOST_MODELS = 1000  # loops in one folder. A study may make a new one for each value of a constant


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


class _NamedCache(_ForgivingCache):
    """numba's own key holds a pickle of the closure, which differs in every process."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, Any]:
        return signature, codegen.magic_tuple()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.lifted or compiled.library.has_dynamic_globals:  # of which numba would warn
            return
        super().save_overload(signature, compiled)
        with contextlib.suppress(OSError):  # another process may be at the same work
            _remove_oldest(Path(self.cache_path))


def _remove_oldest(folder: Path) -> None:
    indices = list(folder.glob(f"*{MODEL}*.nbi"))
    if len(indices) <= _MOST_MODELS:
        return
    for index in sorted(indices, key=lambda path: path.stat().st_mtime)[: -_MOST_MODELS // 2]:
        index.unlink()
        for code in folder.glob(f"{index.stem}.*.nbc"):
            code.unlink()


def keep_on_disk(compiled: Any, by_name: bool = False) -> None:
    """Cache a compiled function; ``by_name`` if its name alone tells it from all others."""
    kind = _NamedCache if by_name else _ForgivingCache
    with contextlib.suppress(RuntimeError):  # no directory can be written: compile in each process
        compiled._cache = kind(compiled.py_func)  # noqa: SLF001
