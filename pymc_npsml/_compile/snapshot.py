"""Copies of users' functions that later assignments to a global or a closure cannot change.

numba freezes such values when it compiles, and a spawned chain compiles again. Without a copy, two
chains of one run could sample different models.
"""

from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

_LIBRARIES = {"numpy", "scipy", "numba", "pandas", "random", "statistics"}
_MODULE_GLOBALS = ("__builtins__", "__name__", "__package__")  # which Python itself reads


def is_users(function: FunctionType) -> bool:
    """Tell a helper, which we compile, from a library's function, which numba knows or not."""
    package = (function.__module__ or "").partition(".")[0]
    return package not in _LIBRARIES


def _names(code: CodeType) -> Iterator[str]:
    """Yield the names that code, or a function defined within it, may look up as globals."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def snapshot(value: Any, convert: Callable[[FunctionType], Any] = lambda function: function) -> Any:
    """Copy a function with the helpers and arrays that it refers to; leave other things alone.

    Each copied function passes through ``convert``.
    """
    copies: dict[int, Any] = {}  # by the id of each original, so that what is shared stays shared

    def copy_of(original: Any) -> Any:
        if id(original) not in copies:
            if isinstance(original, np.ndarray):
                copies[id(original)] = original.copy()
            elif isinstance(original, FunctionType) and is_users(original):
                # The copy is on record before it is filled, since a function may refer to itself.
                empty = _empty_copy(original)
                copies[id(original)] = empty
                _fill(empty, original, copy_of)
                copies[id(original)] = convert(empty)
        return copies.get(id(original), original)

    return copy_of(value)


def _empty_copy(function: FunctionType) -> FunctionType:
    scope = {name: function.__globals__.get(name) for name in _MODULE_GLOBALS}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, scope, function.__name__, None, cells)
    copy.__module__ = function.__module__
    copy.__qualname__ = function.__qualname__
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _fill(copy: FunctionType, function: FunctionType, copy_of: Callable[[Any], Any]) -> None:
    if function.__defaults__ is not None:
        copy.__defaults__ = tuple(map(copy_of, function.__defaults__))
    for name in set(_names(function.__code__)) & function.__globals__.keys():
        copy.__globals__[name] = copy_of(function.__globals__[name])
    for cell, original in zip(copy.__closure__ or (), function.__closure__ or (), strict=True):
        cell.cell_contents = copy_of(original.cell_contents)
