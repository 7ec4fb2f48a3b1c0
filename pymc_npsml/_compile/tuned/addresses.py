"""Calls to compiled code by its address, in numba's own convention.

Unlike a C function, a callee in that convention can raise an exception that reaches Python.
"""

from functools import cache
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic

from ..._arrays import Floats
from ..interface import LOOP_OPTIONS, LOOP_TYPES, CompiledLoop, FunctionPointer, back_to_python
from .whole_program import WholeProgram, subroutine


def address_of(function: Any, argument_types: tuple[Any, ...]) -> int:
    """Compile ``function`` for these types and return its address, valid in this process."""
    if argument_types not in function.overloads:
        function.compile(argument_types)
    result = function.overloads[argument_types]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _emit_call(context: Any, builder: Any, address: Any, signature: Any, values: Any) -> Any:
    convention = context.call_conv
    prototype = convention.get_function_type(signature.return_type, signature.args)
    function = builder.inttoptr(address, prototype.as_pointer())
    status, result = convention.call_function(
        builder, function, signature.return_type, signature.args, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def link(function: Any, *examples: Any) -> Any:
    """Return a stand-in that calls a compiled function by its address.

    numba links a callee into every caller and optimises it again at each level. Hiding the callee
    behind its address saves that time.
    """
    wanted = tuple(numba.typeof(example) for example in examples)
    address = address_of(function, wanted)

    @intrinsic
    def call(_: Any, *given: Any) -> Any:
        # Referring to the function keeps it alive, and with it the objects that its code uses.
        callee = function.overloads[wanted].signature

        def emit(context: Any, builder: Any, __: Any, packed: Any) -> Any:
            casts = zip(cgutils.unpack_tuple(builder, packed[0]), given, wanted, strict=True)
            values = [context.cast(builder, *value_from_to) for value_from_to in casts]
            pointer = context.get_constant(numba.uintp, address)
            return _emit_call(context, builder, pointer, callee, values)

        return callee.return_type(numba.types.StarArgTuple.from_types(given)), emit

    return call


@intrinsic
def _call_loop(_: Any, address: Any, arguments: Any) -> Any:
    for given, wanted in zip(arguments, LOOP_TYPES, strict=True):
        if isinstance(wanted, numba.types.Array) and given.copy(readonly=False) != wanted:
            return None  # a strided array would be misread

    def emit(context: Any, builder: Any, __: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        _emit_call(context, builder, values[0], numba.none(*LOOP_TYPES), unpacked)
        return context.get_dummy_value()

    return numba.none(address, arguments), emit


def call_model(
    pointer: FunctionPointer, theta: Floats, shared: Floats, columns: Floats, n: int, out: Floats
) -> None:
    """Run the loop at a pointer, from compiled code."""
    _call_loop(pointer.address, (pointer.handle, theta, shared, columns, n, out))


subroutine(call_model, fastmath=False, inline=True)
_back_to_python = numba.njit(back_to_python)


@cache
def python_address() -> int:
    """Return the address of the loop that hands its work to Python."""
    return address_of(_back_to_python, LOOP_TYPES)


def compile_loop(loop: Any) -> CompiledLoop:
    """Compile a loop that numba's own code makes."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": True, **LOOP_OPTIONS}
    compiled = numba.njit(pipeline_class=WholeProgram, **options)(loop)
    return CompiledLoop(FunctionPointer(address_of(compiled, LOOP_TYPES)), compiled)
