"""The numba settings of the package, and calls to compiled code by its address."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from .subroutines import WholeProgram, subroutine

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Full fastmath would assume away NaN and infinity, which are how a failed draw shows itself.
_SUMS = {"contract", "reassoc", "nsz", "arcp"}

# numba checks only a function's own file for changes, not the files of the functions it calls.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
REVISION = hashlib.sha256(_SOURCES).hexdigest()[:8]


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    function.__qualname__ += f"_{REVISION}"
    compiled = numba.njit(
        nogil=True,
        error_model="numpy",
        fastmath=False,
        no_cfunc_wrapper=True,
        pipeline_class=WholeProgram,
    )(function)
    with contextlib.suppress(RuntimeError):  # no directory can be written: compile in each process
        compiled.enable_caching()
    return cast(_Function, compiled)


def _inner(function: _Function, **options: Any) -> _Function:
    subroutine(function, error_model="numpy", **options)
    return function


def allocating(function: _Function) -> _Function:
    """Compile a function that only compiled code calls, and that makes arrays."""
    return _inner(function, fastmath=False, _nrt=True)


def kernel(function: _Function) -> _Function:
    """Compile an inner loop. It may reorder sums; it allocates nothing and counts no references."""
    return _inner(function, fastmath=_SUMS, _nrt=False)


def scalar(function: _Function) -> _Function:
    """Compile a function of numbers, to be inlined in loops, with its order of operations kept."""
    return _inner(function, fastmath={"contract"}, _nrt=False, forceinline=True)


def address_of(function: Any, argument_types: tuple[Any, ...]) -> int:
    """Compile ``function`` for these types and return its address, valid in this process."""
    if argument_types not in function.overloads:
        function.compile(argument_types)
    result = function.overloads[argument_types]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def emit_call(context: Any, builder: Any, address: Any, signature: Any, values: Any) -> Any:
    """Emit a call by numba's own convention, so that the callee's exceptions reach Python."""
    convention = context.call_conv
    prototype = convention.get_function_type(signature.return_type, signature.args)
    function = builder.inttoptr(address, prototype.as_pointer())
    status, result = convention.call_function(
        builder, function, signature.return_type, signature.args, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def by_address(function: Any, *examples: Any) -> Any:
    """Return a stand-in for ``function`` that compiled code calls with a tuple of arguments.

    numba links a callee into every caller and optimises it again at each level. The stand-in
    hides the callee behind its address, which saves that time. ``examples`` give the types.
    """
    types = tuple(numba.typeof(example) for example in examples)
    address = address_of(function, types)
    callee = function.overloads[types].signature

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, __: Any, packed: Any) -> Any:
            given = cgutils.unpack_tuple(builder, packed[0])
            values = [
                context.cast(builder, *triple)
                for triple in zip(given, arguments, types, strict=True)
            ]
            pointer = context.get_constant(numba.uintp, address)
            return emit_call(context, builder, pointer, callee, values)

        return callee.return_type(arguments), emit

    return call


def frozen(values: Any, dtype: Any = np.float64) -> NDArray[Any]:
    """Return a read-only C array: the type that numba gives to arrays it holds as constants."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array
