"""Copies of users' functions that later assignments to a global or a closure cannot change.

numba freezes such values when it compiles, and a spawned chain compiles again. Without a copy, two
chains of one run could sample different models.
"""

import copy
import dataclasses
import functools
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

_LIBRARIES = {"numpy", "scipy", "numba", "pandas", "random", "statistics"}
_MODULE_GLOBALS = ("__builtins__", "__name__", "__package__")  # which Python itself reads
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_THIS_PACKAGE = __name__.partition(".")[0]
DRAWS = f"{_THIS_PACKAGE}.draws"


def is_users(function: FunctionType) -> bool:
    """Tell a helper, which we compile, from a library's function, which numba knows or not."""
    module = function.__module__ or ""
    return module.partition(".")[0] not in _LIBRARIES and module != DRAWS


def attributes(value: Any) -> dict[str, Any] | None:
    """Return the attributes of an object that only holds a user's settings, or else None."""
    kind = type(value)
    if isinstance(value, type) or hasattr(kind, "__del__"):  # a copy would free a resource twice
        return None
    if dataclasses.is_dataclass(value) and not kind.__module__.startswith(_THIS_PACKAGE):
        names = [field.name for field in dataclasses.fields(value) if hasattr(value, field.name)]
        return {name: getattr(value, name) for name in names} | getattr(value, "__dict__", {})
    is_plain = kind is SimpleNamespace or all(map(_is_users_class, kind.__mro__[:-1]))
    return dict(vars(value)) if is_plain and hasattr(value, "__dict__") else None


def _is_users_class(kind: type) -> bool:
    package = kind.__module__.partition(".")[0]
    if package == _THIS_PACKAGE or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    return not file.startswith(_INSTALLED)


def _names(code: CodeType) -> Iterator[str]:
    """Yield the names that code, or a function defined within it, may look up as globals."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def snapshot(
    value: Any,
    convert: Callable[[Any], Any] = lambda value: value,
    stand_in: Callable[[Any, Callable[[Any], Any]], Any] = lambda original, copy: None,
) -> Any:
    """Copy a function with the helpers, arrays and settings that it refers to.

    Other things, such as modules and libraries' objects, are left alone. Each copy passes through
    ``convert``, after its parts have. What ``stand_in(original, copy)`` returns, unless that is
    None, takes an original's place.
    """
    return _Copier(convert, stand_in)(value)


class _Copier:
    def __init__(self, convert: Callable[[Any], Any], stand_in: Callable[..., Any]) -> None:
        self._convert = convert
        self._stand_in = stand_in
        self._copies: dict[int, Any] = {}  # by each original's id, so that what is shared stays so
        self._originals: list[Any] = []  # whose ids must not be used again

    def __call__(self, original: Any) -> Any:
        if id(original) not in self._copies:
            self._originals.append(original)
            own = self._stand_in(original, self)
            if own is None:
                own = self._copy(original)
                own = own if own is original else self._convert(own)
            self._copies[id(original)] = own
        return self._copies[id(original)]

    def _copy(self, original: Any) -> Any:
        kind = type(original)
        if isinstance(original, np.ndarray):
            return original.copy()
        if isinstance(original, FunctionType):
            return self._copy_function(original) if is_users(original) else original
        if kind is functools.partial:
            keywords = {name: self(value) for name, value in original.keywords.items()}
            return functools.partial(self(original.func), *map(self, original.args), **keywords)
        if kind is MethodType and attributes(original.__self__) is not None:
            return MethodType(self(original.__func__), self(original.__self__))
        if kind is tuple:
            return tuple(map(self, original))
        if isinstance(original, tuple) and hasattr(original, "_make"):
            return original._make(map(self, original))
        if kind in (dict, list) and original:  # an empty one is a log, and no setting
            return self._copy_container(original)
        return self._copy_object(original)

    def _begin(self, original: Any, empty: Any) -> Any:
        """Put a copy on record before it is filled, since the original may refer to itself."""
        self._copies[id(original)] = empty
        return empty

    def _copy_container(self, original: Any) -> Any:
        own = self._begin(original, original.copy())
        for key in original if isinstance(original, dict) else range(len(original)):
            own[key] = self(original[key])
        return own

    def _copy_object(self, original: Any) -> Any:
        held = attributes(original)
        if held is None:
            return original
        own = self._begin(original, copy.copy(original))
        for name, value in held.items():
            object.__setattr__(own, name, self(value))  # which a frozen dataclass allows
        return own

    def _copy_function(self, function: FunctionType) -> FunctionType:
        scope = {name: function.__globals__.get(name) for name in _MODULE_GLOBALS}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        own = FunctionType(function.__code__, scope, function.__name__, None, cells)
        self._begin(function, own)
        own.__module__ = function.__module__
        own.__qualname__ = function.__qualname__
        if function.__kwdefaults__ is not None:
            own.__kwdefaults__ = {k: self(value) for k, value in function.__kwdefaults__.items()}
        if function.__defaults__ is not None:
            own.__defaults__ = tuple(map(self, function.__defaults__))
        for name in set(_names(function.__code__)) & function.__globals__.keys():
            scope[name] = self(function.__globals__[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self(original.cell_contents)
        return own
