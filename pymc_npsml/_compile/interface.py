"""The one way in which kernels call a user's function.

It is compiled into a loop that applies it to ``n`` draws at once::

    loop(handle, theta, shared, columns, n, out)

``theta`` holds the parameters, ``shared`` the arguments common to all draws (lags, the time),
``columns[:, i]`` those of draw ``i`` (shocks, the state), and ``out[:, i]`` receives its results.
Kernels know a loop only by its address. So they are compiled once for all models, and a function
that numba cannot compile needs no second set of kernels.
"""

from collections import namedtuple
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numba
import numpy as np

from .._arrays import Floats

_VECTOR = numba.float64[::1]
_MATRIX = numba.float64[:, ::1]
LOOP_TYPES = (numba.int64, _VECTOR, _VECTOR, _MATRIX, numba.int64, _MATRIX)

# Users' arithmetic is Python's to the last digit. With a reciprocal for a division, or a fused
# multiply and add, 35 / 100 > 0.35 would be true.
LOOP_OPTIONS = {"error_model": "numpy", "fastmath": False}

PythonLoop = Callable[[Floats, Floats, Floats, Floats], None]
_python_loops: WeakValueDictionary[int, PythonLoop] = WeakValueDictionary()


class FunctionPointer(NamedTuple):
    """Where a loop is in this process; all zeros for none. One in Python also has a ``handle``."""

    address: int = 0
    handle: int = 0


class CompiledLoop(NamedTuple):
    """A loop's pointer, and what must stay alive for it."""

    pointer: FunctionPointer
    owner: Any


class Argument(NamedTuple):
    """An argument after ``theta``: ``length`` shared values, or the draw's own, from ``start``.

    A ``length`` of None makes it one number and not a vector.
    """

    shared: bool
    start: int
    length: int | None


@cache
def theta_type(names: tuple[str, ...]) -> Any:
    """Return the named tuple in which users' functions receive these parameters."""
    return namedtuple("Theta", names)


def leaves(value: Any, depth: int = 0) -> list[Any]:
    """Flatten a function's nested results down to numbers, or to arrays of ``depth`` dimensions."""
    if isinstance(value, tuple | list) or np.ndim(value) > depth:
        return [leaf for item in value for leaf in leaves(item, depth)]
    return [value]


def register_python_loop(handle: int, loop: PythonLoop) -> None:
    """Let kernels reach ``loop(theta, shared, columns, out)``, while the caller keeps it alive."""
    _python_loops[handle] = loop


def _run_python_loop(
    handle: int, theta: Floats, shared: Floats, columns: Floats, n: int, out: Floats
) -> None:
    _python_loops[handle](theta, shared, columns[:, :n], out[:, :n])


def back_to_python(
    handle: int, theta: Floats, shared: Floats, columns: Floats, n: int, out: Floats
) -> None:
    """Take the GIL and run a registered loop. Kernels call this function, compiled."""
    with numba.objmode():
        _run_python_loop(handle, theta, shared, columns, n, out)
