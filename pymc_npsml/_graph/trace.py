"""Run a function on symbols, to get its graph.

The function is copied, with ``math``, some builtins and NumPy's makers of arrays swapped for
versions that take nodes. At an ``if`` on a node, it is run again each way, and the results are
merged by ``where``. An index is taken to be each of its possible values in the same way.
"""

import builtins
import contextlib
import dis
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted
from scipy import special

from .._compile.interface import leaves
from .nodes import (
    Node,
    Symbols,
    as_node,
    current_run,
    is_symbolic,
    larger,
    make,
    rebuilt,
    smaller,
    symbols,
    walk,
    where,
)
from .snapshot import snapshot

# Operations over all runs, which take a fifth of a second. A loop of unknown length ends here.
_MOST_WORK = 50_000
_MOST_NODES = 5000  # beyond which a loop that is not unrolled compiles sooner, and runs as fast
_INDEXED = 0  # in place of an id, once a run has chosen an index


class OpaqueError(Exception):
    """A function cannot be traced, for the reason that the message gives."""


class _Interruption(BaseException):
    """Ends a run, past any ``except Exception`` in the function."""

    def __init__(self, node: Node | None = None, is_index: bool = False) -> None:
        self.node = node
        self.is_index = is_index


@dataclass
class _Run:
    """A run in which the conditions and indices with these ids have these values."""

    values: dict[int, int]
    work: Any

    def count(self) -> None:
        if next(self.work) > _MOST_WORK:
            raise _Interruption

    def decide(self, condition: Node) -> bool:
        if condition.op is np.logical_not:
            return not self.decide(condition.args[0])
        return bool(self._value(condition, False))

    def choose(self, index: Node) -> int:
        return self._value(index, True)

    def _value(self, node: Node, is_index: bool) -> int:
        if id(node) not in self.values:
            raise _Interruption(node, is_index)
        return self.values[id(node)]


def trace(
    function: Callable[..., Any],
    arguments: Callable[[], Sequence[Any]],
    own: Mapping[Any, Any] = {},
) -> list[Node]:
    """Return a node for each of a function's results; NaN where it indexes past an end.

    ``arguments`` makes them afresh for each run. Each key of ``own`` gives way to its value.
    """
    try:
        copy = snapshot(function, _as_symbols, functools.partial(_stand_in, own))
        with np.errstate(all="ignore"):
            found = _explore(lambda: copy(*arguments()), {}, itertools.count())
    except Exception as error:  # the function may raise anything at a symbol
        raise OpaqueError(str(error) or type(error).__name__) from error
    works, *results = found or [as_node(0.0)]
    results = [make(where, works, result, math.nan) for result in results]
    if not results or sum(1 for _ in walk(results)) > _MOST_NODES:
        raise OpaqueError("it is too long")
    return results


def _explore(call: Callable[[], Any], values: dict[int, int], work: Any) -> list[Node] | None:
    """Return whether a call works, and then its results; None if it never does."""
    token = current_run.set(_Run(values, work))
    try:
        return list(map(as_node, leaves([1.0, call()])))
    except _Interruption as interruption:
        node, is_index = interruption.node, interruption.is_index
    finally:
        current_run.reset(token)
    if node is None:
        raise ValueError("it has a loop of unknown length, or too many branches")
    if not is_index:
        return _merged(node, *(_branch(call, values | {id(node): k}, work) for k in (1, 0)))
    cases = []
    for counter in (itertools.count(), itertools.count(-1, -1)):
        for k in counter:
            next(work)
            try:
                cases.append((k, _explore(call, values | {id(node): k, _INDEXED: 1}, work)))
            except IndexError:
                break
    results = None
    for k, case in reversed(cases):
        results = _merged(node == k, case, results)
    return results


def _branch(call: Callable[[], Any], values: dict[int, int], work: Any) -> list[Node] | None:
    """Explore one side of an ``if``, which may be what keeps an index from passing an end."""
    try:
        return _explore(call, values, work)
    except IndexError:
        if _INDEXED not in values:
            raise
        return None


def _merged(condition: Node, yes: list[Node] | None, no: list[Node] | None) -> list[Node] | None:
    if yes is None or no is None:
        only = yes or no
        return only and [only[0] & (condition if yes else ~condition), *only[1:]]
    if len(yes) != len(no):
        raise ValueError("it does not always return the same number of values")
    known: dict[tuple[int, int], Node] = {}

    def either(a: Node, b: Node) -> Node:
        """Put the choice as far inside as it goes, so that what follows an ``if`` is there once."""
        key = id(a), id(b)
        if a is not b and key not in known:
            pairs = list(zip(a.args, b.args, strict=False))
            n_different = sum(left is not right for left, right in pairs)
            is_alike = a.op is b.op and bool(pairs) and a.value == b.value
            if is_alike and (n_different == 1 or a.depth == b.depth):
                known[key] = rebuilt(a, [either(*pair) for pair in pairs])
            else:
                known[key] = make(where, condition, a, b)
        return known.get(key, a)

    works = (condition & yes[0]) | (~condition & no[0]) if yes[0] is not no[0] else yes[0]
    return [works, *map(either, yes[1:], no[1:])]


def _as_symbols(value: Any) -> Any:
    if isinstance(value, FunctionType):
        names = [instruction.opname for instruction in dis.get_instructions(value)]
        if names.count("PUSH_EXC_INFO") > names.count("WITH_EXCEPT_START"):
            raise ValueError("it catches exceptions, which symbols do not raise")
        value.__globals__["__builtins__"] = _BUILTINS
        return _with_its_globals(value)
    return value.view(Symbols) if isinstance(value, np.ndarray) else value


def _with_its_globals(function: FunctionType) -> FunctionType:
    """Return a function again, since one looks up its builtins when it is made."""
    parts = function.__name__, function.__defaults__, function.__closure__
    again = FunctionType(function.__code__, function.__globals__, *parts)
    again.__kwdefaults__ = function.__kwdefaults__
    return again


class _Module:
    """A module whose attributes are copied as they are read."""

    def __init__(self, module: ModuleType, copy: Callable[[Any], Any]) -> None:
        self.__module = module
        self.__copy = copy

    def __getattr__(self, name: str) -> Any:
        return self.__copy(getattr(self.__module, name))


def _stand_in(own: Mapping[Any, Any], original: Any, copy: Callable[[Any], Any]) -> Any:
    if isinstance(original, ModuleType):
        return _Module(original, copy)
    for known, other in itertools.chain(own.items(), _STAND_INS.items()):
        if known is original:
            return other
    return copy(original.py_func) if is_jitted(original) else None


def _of_nodes(plain: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        if not is_symbolic(args):
            # A branch that no value takes may have the log of zero.
            with contextlib.suppress(OverflowError, ValueError):
                return plain(*args)
        return symbolic(*args)

    return function


def _extreme(plain: Callable[..., Any], op: Any) -> Callable[..., Any]:
    def extreme(*args: Any, **kwargs: Any) -> Any:
        values = list(args[0] if len(args) == 1 else args)
        if kwargs or not is_symbolic(values):
            return plain(values, **kwargs)
        return functools.reduce(functools.partial(make, op), values)

    return extreme


def _maker(plain: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function whose arrays of floats can hold nodes."""

    def maker(*args: Any, dtype: Any = None) -> Any:
        if dtype not in (None, _float):
            return plain(*args, dtype=dtype).view(Symbols)
        made = plain(*args, dtype=object if is_symbolic(args) else dtype and float)
        return symbols(made) if made.dtype.kind in "fO" else made.view(Symbols)

    return maker


_float = _of_nodes(float, lambda value: value + 0.0)
_int = _of_nodes(int, np.trunc)
_BUILTINS = vars(builtins) | {
    "float": _float,
    "int": _int,
    "max": _extreme(max, larger),
    "min": _extreme(min, smaller),
}
_SAME_IN_NUMPY = "exp expm1 log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh floor ceil trunc"
_SAME_IN_NUMPY += " fabs fmod copysign isnan isinf isfinite"
_MATH = {name: getattr(np, name) for name in _SAME_IN_NUMPY.split()}
_MATH |= {
    f"a{name}": getattr(np, f"arc{name}")
    for name in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]
}
_MATH |= {"erf": special.erf, "erfc": special.erfc, "lgamma": special.gammaln}
_MATH |= {"gamma": special.gamma, "pow": np.power}
_MATH["hypot"] = lambda *sides: functools.reduce(np.hypot, sides, 0.0)
_MATH["log"] = lambda value, *base: np.log(value) / np.log(*base or [math.e])
_MAKERS = (np.array, np.asarray, np.zeros, np.ones, np.empty, np.full)
_STAND_INS = {getattr(math, name): _of_nodes(getattr(math, name), f) for name, f in _MATH.items()}
_STAND_INS |= {plain: _maker(plain) for plain in _MAKERS} | {np.float64: _float}
