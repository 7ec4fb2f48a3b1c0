"""Build one draw's arguments with no allocation, so that the loop over draws vectorises.

Tuples live in registers, and an index past their end cannot compile. Arrays serve functions that
need them, as for ``eps.sum()``; they are on the stack.
"""

from collections.abc import Sequence
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from ..interface import Argument

_THETA, _SHARED, _COLUMNS, _DRAW = range(4)  # the arguments of gather
_BYTES = 8  # of a float64


def gatherer(theta_class: Any, arguments: Sequence[Argument], as_arrays: bool) -> Any:
    """Return ``gather(theta, shared, columns, i)``: a user's function's arguments for draw i."""
    named_tuple = numba.types.NamedUniTuple(numba.float64, len(theta_class._fields), theta_class)
    kinds = [_type_of(argument, as_arrays) for argument in arguments]
    result = numba.types.Tuple([named_tuple, *kinds])
    make_vector = _stack_array if as_arrays else _tuple

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def load(source: int, k: int) -> Any:
            kind = signature.args[source]
            array = context.make_array(kind)(context, builder, values[source])
            index = [context.get_constant(numba.intp, k)]
            if source == _COLUMNS:
                index.append(values[_DRAW])
            return builder.load(cgutils.get_item_pointer(context, builder, kind, array, index))

        parameters = [load(_THETA, k) for k in range(len(named_tuple))]
        packed = [_tuple(context, builder, named_tuple, parameters)]
        for (is_shared, start, length), kind in zip(arguments, kinds, strict=True):
            source = _SHARED if is_shared else _COLUMNS
            if length is None:
                packed.append(load(source, start))
            else:
                items = [load(source, start + k) for k in range(length)]
                packed.append(make_vector(context, builder, kind, items))
        return _tuple(context, builder, result, packed)

    return intrinsic(lambda _, theta, shared, columns, i: (result(theta, shared, columns, i), emit))


def _type_of(argument: Argument, as_arrays: bool) -> Any:
    if argument.length is None:
        return numba.float64
    if as_arrays:
        return numba.float64[::1]
    return numba.types.BaseTuple.from_types([numba.float64] * argument.length)


def _tuple(context: Any, builder: Any, kind: Any, items: list[Any]) -> Any:
    return context.make_tuple(builder, kind, items)


def _stack_array(context: Any, builder: Any, kind: Any, items: list[Any]) -> Any:
    data = cgutils.alloca_once(builder, context.get_value_type(kind.dtype), size=max(len(items), 1))
    for k, item in enumerate(items):
        builder.store(item, cgutils.gep(builder, data, k))
    array = context.make_array(kind)(context, builder)
    size = context.get_constant(numba.intp, len(items))
    stride = context.get_constant(numba.intp, _BYTES)
    populate_array(array, data=data, shape=[size], strides=[stride], itemsize=stride, meminfo=None)
    return array._getvalue()  # noqa: SLF001 (numba's own way to finish a structure)
