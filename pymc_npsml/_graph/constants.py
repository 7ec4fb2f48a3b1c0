"""Users' settings, in forms that numba can hold as constants.

A list becomes a tuple, an object a named tuple, a dict with text for keys a type of our own, and a
partial or a method a plain function. What these cannot do fails to compile, and runs in Python.
"""

import functools
import inspect
import keyword
import numbers
import operator
from collections import namedtuple
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted, models, overload, register_model, typeof_impl

from .snapshot import attributes, snapshot

_Compiler = Callable[[FunctionType], Any]


def with_plain_constants(function: Any, compiler: _Compiler) -> Any:
    """Return a copy of a function whose settings numba can read.

    The ``compiler`` is for functions that are held in settings, where no backend looks for them.
    """

    def held(value: Any) -> Any:
        return compiler(value) if isinstance(value, FunctionType) else value

    def convert(value: Any) -> Any:
        if isinstance(value, functools.partial):
            return _bound(value.func, value.args, value.keywords, held) or value
        if isinstance(value, MethodType):
            return _bound(value.__func__, (value.__self__,), {}, held) or value
        if isinstance(value, list):
            return tuple(value)
        if isinstance(value, dict):
            return _Table({key: held(item) for key, item in value.items()})
        if (fields := attributes(value)) is not None:
            return _record({name: held(item) for name, item in fields.items()})
        return value

    return snapshot(function, convert)


def _bound(
    function: Any, first: tuple[Any, ...], keywords: dict[str, Any], held: Callable[[Any], Any]
) -> Any:
    """Return a plain function that supplies these arguments and all defaults; None if none can."""
    if not isinstance(function, FunctionType):
        return None
    if function.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
        return None
    others = list(inspect.signature(function).parameters.values())[len(first) :]
    values = [keywords.get(other.name, other.default) for other in others]
    n_open = sum(value is inspect.Parameter.empty for value in values)
    if any(value is inspect.Parameter.empty for value in values[n_open:]):
        return None
    before = tuple(map(held, first))
    after = tuple(map(held, values[n_open:]))
    positional = _positional(function)
    return lambda *arguments: positional(*(before + arguments + after))


def _positional(function: FunctionType) -> FunctionType:
    """Return a function that takes all its arguments by position, and has no defaults."""
    code = function.__code__
    code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    return FunctionType(code, function.__globals__, function.__name__, None, function.__closure__)


def _record(fields: dict[str, Any]) -> Any:
    """Return a named tuple of those fields that numba can hold. The rest may never be read."""
    kept = {
        name: value for name, value in fields.items() if _is_field(name) and _is_constant(value)
    }
    return namedtuple("Settings", list(kept))(*kept.values())


def _is_field(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf"
    plain = numbers.Number | np.bool_ | str | _Table
    return value is None or isinstance(value, plain) or is_jitted(value)


class _Table:
    """A dict that compiled code can only look up, by keys that are written out."""

    def __init__(self, entries: dict[Any, Any]) -> None:
        self.entries = entries


class _TableType(numba.types.Dummy):
    """The type of one table. It carries the entries, so a value needs no memory."""

    def __init__(self, table: _Table) -> None:
        self.table = table
        super().__init__(f"dict of constants {id(table)}")


typeof_impl.register(_Table)(lambda table, _: _TableType(table))
register_model(_TableType)(models.OpaqueModel)


@overload(operator.getitem, prefer_literal=True, inline="always", strict=False)
def _look_up(table: Any, key: Any) -> Any:
    if not isinstance(table, _TableType) or not isinstance(key, numba.types.Literal):
        return None
    if key.literal_value not in table.table.entries:
        return None
    value = table.table.entries[key.literal_value]
    return lambda table, key: value
