"""A digest of all that a function's compiled code can depend on, under which to keep it on disk.

A stale loop would be a silently wrong model. So only kinds of value that are known to be described
whole are allowed, and a function that refers to anything else has no digest.
"""

import builtins
import dis
import functools
import hashlib
import math
import operator
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .cache import REVISION
from .snapshot import attributes, is_users

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_MOST_BYTES = 10**6  # of an array, beyond which numba compiles in its address and not its values
_THIS_PACKAGE = __name__.partition(".")[0]
# Their contents go by their versions. A user's module may change between two compilations.
_PACKAGES = ("math", "operator", "numpy", _THIS_PACKAGE)
_LIBRARIES = (builtins, math, operator, np)
_OF_CODE = (
    "co_code",
    "co_exceptiontable",
    "co_flags",
    "co_argcount",
    "co_posonlyargcount",
    "co_kwonlyargcount",
    "co_names",
    "co_varnames",
    "co_freevars",
    "co_cellvars",
    "co_consts",
)


class _UnknownError(Exception):
    """A function refers to something that cannot be described whole."""


def fingerprint(*values: Any) -> str | None:
    """Return a digest of functions and settings that is the same in any process, or else None."""
    try:
        description = _Describer()(values)
    except Exception:  # a user's object may raise anything when it is looked at
        return None
    text = repr((REVISION, np.__version__, description))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class _Describer:
    """Turns values into nested tuples of text."""

    def __init__(self) -> None:
        self._functions: dict[FunctionType, int] = {}

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        return kind.__module__.partition(".")[0] == "numpy", kind.__name__, self._contents(value)

    def _each(self, *values: Any) -> tuple[Any, ...]:
        return tuple(map(self, values))

    def _contents(self, value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN:
            return repr(value)
        if kind is np.ndarray or isinstance(value, np.generic):
            return _describe_array(np.asarray(value))
        if kind in (tuple, list):
            return self._each(*value)
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return self._each(value._fields, *value)
        if kind is frozenset:  # whose order differs between processes
            return sorted(self._each(*value), key=repr)
        if kind is dict:
            return self._each(*value.items())
        if kind is CodeType:
            return self._each(*(getattr(value, name) for name in _OF_CODE))
        if kind is FunctionType and is_users(value):
            return self._describe_function(value)
        if kind is functools.partial:
            return self._each(value.func, value.args, value.keywords)
        if kind is MethodType:
            return self._each(value.__func__, value.__self__)
        if (held := attributes(value)) is not None:
            return self(held)
        return _name_in_library(value)

    def _describe_function(self, function: FunctionType) -> Any:
        if function in self._functions:  # as when two helpers share a third
            return self._functions[function]
        self._functions[function] = len(self._functions)
        code = function.__code__
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        closure = dict(zip(code.co_freevars, cells, strict=True))
        scope = vars(builtins) | function.__globals__
        read = _values_read(code, scope, closure)
        return self._each(code, function.__defaults__, function.__kwdefaults__, *read)


def _values_read(code: CodeType, scope: dict[str, Any], closure: dict[str, Any]) -> Iterator[Any]:
    """Yield each value that code takes from outside. For a module, that is its attribute."""
    module = None
    for step in dis.get_instructions(code):
        name = step.argval
        if step.opname == "EXTENDED_ARG":
            continue
        if module is not None:
            if step.opname not in ("LOAD_ATTR", "LOAD_METHOD") or not hasattr(module, name):
                raise _UnknownError
            value = getattr(module, name)
        elif step.opcode in dis.hasname and not step.opname.endswith(("ATTR", "METHOD")):
            if step.opname != "LOAD_GLOBAL" or name not in scope:
                raise _UnknownError
            value = scope[name]
        elif step.opname.endswith("DEREF") and name in closure:
            value = closure[name]
        else:
            continue
        is_open = isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _PACKAGES
        module = value if is_open else None
        if not is_open:
            yield value
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _values_read(constant, scope, closure)


def _describe_array(array: Any) -> Any:
    if array.dtype.kind not in "biufc" or array.nbytes > _MOST_BYTES or not array.flags.forc:
        raise _UnknownError
    digest = hashlib.sha256(array.tobytes()).hexdigest()
    return array.dtype.str, array.shape, array.strides, digest


def _name_in_library(value: Any) -> tuple[str, str]:
    """Return where a function or a class of Python, NumPy or ``draws`` is found."""
    name = getattr(value, "__name__", None)
    for module in (*_LIBRARIES, sys.modules[f"{_THIS_PACKAGE}.draws"]):
        if callable(value) and isinstance(name, str) and vars(module).get(name) is value:
            return module.__name__, name
    raise _UnknownError
