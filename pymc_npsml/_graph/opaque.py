"""The loop over draws around functions that cannot be traced, compiled by numba."""

from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import numba
from numba.extending import overload

from .._arrays import Floats
from .._compile import tuned
from .._compile.interface import Argument, CompiledLoop
from .constants import with_plain_constants
from .snapshot import is_users


def compile_opaque(
    functions: Sequence[Callable[..., Any]],
    theta_class: Any,
    arguments: Sequence[Argument],
    n_results: int,
    as_arrays: bool,
) -> CompiledLoop:
    """Return the loop of all these functions. They get vectors as tuples, or ``as_arrays``."""
    with tuned.without_warnings():
        gather = tuned.gatherer(theta_class, arguments, as_arrays)
        function = _together(functions)

        def loop(
            _: int, theta: Floats, shared: Floats, columns: Floats, n: int, out: Floats
        ) -> None:
            for i in range(n):
                results = function(*gather(theta, shared, columns, i))
                if _store(out, 0, n_results, i, results) != n_results:
                    raise ValueError(
                        "A model's function must always return the same number of values."
                    )

        return tuned.compile_loop(loop)


def _compile(function: Any) -> Any:
    if not isinstance(function, FunctionType):
        raise TypeError("it is not a plain function")
    return tuned.compile_function(function, is_users)


def _together(functions: Sequence[Callable[..., Any]]) -> Any:
    """Return one function that returns the results of them all, so that they share their work."""
    first = _compile(with_plain_constants(functions[0], _compile))
    if len(functions) == 1:
        return first
    rest = _together(functions[1:])
    return numba.njit(**tuned.INLINED)(lambda *arguments: (first(*arguments), rest(*arguments)))


def _store(out: Floats, row: int, end: int, i: int, value: Any) -> int:
    """Write a number, or nested sequences of them, down column i; return the next free row."""
    raise NotImplementedError  # only the overload below is ever called


@overload(_store, jit_options=tuned.INLINED, strict=False)
def _store_by_type(out: Any, row: Any, end: Any, i: Any, value: Any) -> Any:
    def number(out: Floats, row: int, end: int, i: int, value: Any) -> int:
        if row < end:
            out[row, i] = value
        return row + 1

    def nothing(out: Floats, row: int, end: int, i: int, value: Any) -> int:
        return row

    def head_then_tail(out: Floats, row: int, end: int, i: int, value: Any) -> int:
        return _store(out, _store(out, row, end, i, value[0]), end, i, value[1:])

    def each(out: Floats, row: int, end: int, i: int, value: Any) -> int:
        for k in range(len(value)):
            row = _store(out, row, end, i, value[k])
        return row

    if isinstance(value, numba.types.BaseTuple):  # its items may differ in type, so unroll it
        return head_then_tail if len(value) else nothing
    return number if isinstance(value, numba.types.Number | numba.types.Boolean) else each
