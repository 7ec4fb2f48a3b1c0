"""The one way in which compiled kernels call a user's function.

A *block* applies the function to ``n`` draws at once::

    block(handle, theta, shared, columns, n, out)

``theta`` holds the parameters, ``shared`` the arguments common to all draws (lags, the time),
``columns[:, i]`` those of draw ``i`` (shocks, the state), and ``out[:, i]`` receives its results.
Kernels know a block only by its address. So they are compiled once for all models, and a function
that numba cannot compile needs no second set of kernels.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numba
from numba.extending import intrinsic

from .jit import Floats, address_of, emit_call, scalar

_VECTOR, _MATRIX = numba.float64[::1], numba.float64[:, ::1]
BLOCK_TYPES = (numba.int64, _VECTOR, _VECTOR, _MATRIX, numba.int64, _MATRIX)

PythonBlock = Callable[[Floats, Floats, Floats, Floats], None]
_python_blocks: WeakValueDictionary[int, PythonBlock] = WeakValueDictionary()


class Block(NamedTuple):
    """Where a block is in this process. ``handle`` names the callable if it runs in Python."""

    address: int = 0
    handle: int = 0


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    for given, wanted in zip(arguments, BLOCK_TYPES, strict=True):
        if isinstance(wanted, numba.types.Array) and given.copy(readonly=False) != wanted:
            return None

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        unpacked = [builder.extract_value(values[1], k) for k in range(len(BLOCK_TYPES))]
        emit_call(context, builder, values[0], numba.none(*BLOCK_TYPES), unpacked)
        return context.get_dummy_value()

    return numba.none(address, arguments), emit


@scalar
def run(block: Block, theta: Floats, shared: Floats, columns: Floats, n: int, out: Floats) -> None:
    """Apply a block to the first ``n`` columns."""
    _call(block.address, (block.handle, theta, shared, columns, n, out))


def _dispatch(
    handle: int, theta: Floats, shared: Floats, columns: Floats, n: int, out: Floats
) -> None:
    _python_blocks[handle](theta, shared, columns[:, :n], out[:, :n])


@numba.njit
def _to_python(
    handle: int, theta: Floats, shared: Floats, columns: Floats, n: int, out: Floats
) -> None:
    with numba.objmode():
        _dispatch(handle, theta, shared, columns, n, out)


@cache
def _python_address() -> int:
    return address_of(_to_python, BLOCK_TYPES)


def python_block(function: PythonBlock) -> Block:
    """Make ``function(theta, shared, columns, out)`` a block, while the caller keeps it alive."""
    _python_blocks[id(function)] = function
    return Block(_python_address(), id(function))
