"""The decorators of the package's own kernels, and their calls to users' functions."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .._arrays import Floats
from . import tuned
from .cache import REVISION
from .interface import FunctionPointer, PythonLoop, register_python_loop
from .interrupts import guarded

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough to vectorise a sum. Full fastmath would assume away NaN and infinity, which are how a
# failed draw shows itself.
_REORDERED_SUMS = {"contract", "reassoc", "nsz", "arcp"}
_KEPT_ORDER = {"contract"}

IS_DISABLED = bool(numba.config.DISABLE_JIT)


def require_compiler(*_: Any) -> None:
    """Raise an error if numba is switched off. In Python, kernels would differ at NaN and zero."""
    if IS_DISABLED:
        raise RuntimeError(
            "pymc-npsml cannot run with NUMBA_DISABLE_JIT set. Unset it. To step through your own "
            "function, put a breakpoint in it: building the model calls it in plain Python."
        )


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls: cached on disk, and run without the GIL.

    It counts references to every array that it passes on, with atomic instructions. So a loop over
    rows that each take little time belongs in a ``kernel``.
    """
    compiled = brief_entry(function)
    return compiled if IS_DISABLED else cast(_Function, guarded(compiled))


def brief_entry(function: _Function) -> _Function:
    """Compile an ``entry`` that saves the microseconds of the guard against Ctrl-C.

    It must call no model, and return at most one number or one array.
    """
    if IS_DISABLED:
        return cast(_Function, require_compiler)
    function.__qualname__ += f"_{REVISION}"
    return cast(_Function, tuned.entry(function))


def allocating(function: _Function) -> _Function:
    """Compile a function that only compiled code calls, and that makes arrays."""
    tuned.subroutine(function, fastmath=False, allocates=True)
    return function


def kernel(function: _Function) -> _Function:
    """Compile an inner loop. It may reorder sums; it allocates nothing and counts no references.

    So it must not return an array, even in a tuple, to a function that does count them.
    """
    tuned.subroutine(function, fastmath=_REORDERED_SUMS)
    return function


def scalar(function: _Function) -> _Function:
    """Compile a function of numbers, to be inlined in loops, with its order of operations kept."""
    tuned.subroutine(function, fastmath=_KEPT_ORDER, inline=True)
    return function


# In a kernel, call_model(pointer, theta, shared, columns, n, out) runs a user's function on the
# first n columns.
call_model: Callable[..., None] = tuned.call_model


def python_pointer(loop: PythonLoop) -> FunctionPointer:
    """Return a pointer to ``loop(theta, shared, columns, out)``, valid while the loop lives."""
    register_python_loop(id(loop), loop)
    return FunctionPointer(tuned.python_address(), id(loop))


def link(function: Any, *examples: Any) -> Any:
    """Return a compiled function in the form that is cheapest to compile into a new caller.

    ``examples`` are arguments of the types that it will get.
    """
    return tuned.link(function, *examples)


def address_of(function: Any, *examples: Any) -> int:
    """Return where an ``entry`` is in this process, for arguments of these types."""
    return tuned.address_of(function, tuple(map(numba.typeof, examples)))


@entry
def run_loop(
    pointer: FunctionPointer, theta: Floats, shared: Floats, columns: Floats, out: Floats
) -> None:
    """Run a loop from Python, for all of some columns."""
    call_model(pointer, theta, shared, columns, out.shape[1], out)
