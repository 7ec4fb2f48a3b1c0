"""Copies of users' functions that later assignments to a global or a closure cannot change.

numba freezes such values when it compiles, and a spawned chain compiles again. Without a copy, two
chains of one run could sample different models.
"""

import functools
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

_LIBRARIES = {"numpy", "scipy", "numba", "pandas", "random", "statistics"}


def is_users(function: FunctionType) -> bool:
    """Tell a helper, which we compile, from a library's function, which numba knows or not."""
    return (function.__module__ or "").partition(".")[0] not in _LIBRARIES


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def snapshot(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """Copy a function with the helpers and arrays that it refers to; leave other things alone."""
    seen = {} if seen is None else seen
    if isinstance(value, np.ndarray):
        return seen.setdefault(id(value), value.copy())
    if not isinstance(value, FunctionType) or not is_users(value):
        return value
    if id(value) in seen:
        return seen[id(value)]
    scope = {key: value.__globals__.get(key) for key in ("__builtins__", "__name__", "__package__")}
    cells = tuple(CellType() for _ in value.__closure__ or ())
    copy = seen[id(value)] = FunctionType(value.__code__, scope, value.__name__, None, cells)
    copy.__defaults__ = value.__defaults__ and tuple(snapshot(v, seen) for v in value.__defaults__)
    copy.__kwdefaults__ = value.__kwdefaults__
    functools.update_wrapper(copy, value, ("__module__", "__qualname__"), ())
    del copy.__wrapped__  # type: ignore[attr-defined]
    for name in set(_names(value.__code__)) & value.__globals__.keys():
        scope[name] = snapshot(value.__globals__[name], seen)
    for cell, original in zip(cells, value.__closure__ or (), strict=True):
        cell.cell_contents = snapshot(original.cell_contents, seen)
    return copy
