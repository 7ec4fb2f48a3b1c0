"""Arithmetic on four floats in one vector register, written with llvmlite's documented builder.

A plain loop over a few dozen values takes longer to choose its vector instructions, and to finish
what they leave over, than to run them. A loop over quads does neither. Quads add, subtract,
multiply and divide with each other and with floats, and ``quad[k]`` is one lane.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, type_callable

from .._arrays import Floats
from .jit import scalar
from .quad_type import LANES, QUAD, VECTOR

Quad = Any  # in annotations

_INDEX = ir.IntType(32)
_FUSED = ("contract",)  # lets a product and a sum become one instruction
_BYTES = 8  # of a float64


def widened(builder: Any, value: Any) -> Any:
    """Return a quad as it is, and a float in every lane."""
    if value.type == VECTOR:
        return value
    first = builder.insert_element(VECTOR(None), value, _INDEX(0))
    return builder.shuffle_vector(first, VECTOR(None), ir.VectorType(_INDEX, LANES)([0] * LANES))


def _alike(builder: Any, values: Sequence[Any]) -> Sequence[Any]:
    """Return floats as they are, unless a quad is among them."""
    if all(value.type != VECTOR for value in values):
        return values
    return [widened(builder, value) for value in values]


def _define(operation: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_alike(builder, values), flags=_FUSED)

    operands = [(QUAD, QUAD), (QUAD, numba.float64), (numba.float64, QUAD)]
    type_callable(operation)(lambda _: lambda a, b: QUAD if (a, b) in operands else None)
    for pair in operands:
        lower_builtin(operation, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@type_callable(operator.getitem)
def _type_of_lane(_: Any) -> Any:
    return lambda quad, k: numba.float64 if quad == QUAD else None


@lower_builtin(operator.getitem, QUAD, numba.types.Integer)
def _lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Return a float in every lane."""
    return QUAD(numba.float64), lambda context, builder, _, values: widened(builder, values[0])


@intrinsic
def quad_of(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return four floats as a quad."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        quad = VECTOR(None)
        for k, value in enumerate(values):
            quad = builder.insert_element(quad, value, _INDEX(k))
        return quad

    return QUAD(*[numba.float64] * LANES), emit


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then if a < b else otherwise``, for floats or lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, *choices = _alike(builder, values)
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    kinds = (a, b, then, otherwise)
    return (QUAD if QUAD in kinds else numba.float64)(*kinds), emit


@intrinsic
def any_less(_: Any, a: Any, b: Any) -> Any:
    """Return whether ``a < b``, for floats or in any lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_less = builder.fcmp_ordered("<", *_alike(builder, values))
        bits = builder.bitcast(is_less, ir.IntType(LANES if QUAD in (a, b) else 1))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return numba.types.boolean(a, b), emit


def _lane_by_lane(name: str) -> Any:
    """Return one of LLVM's own functions, of a float or of a quad."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        full_name = f"llvm.{name}.v{LANES}f64" if kind == VECTOR else f"llvm.{name}.f64"
        function = builder.module.declare_intrinsic(full_name, fnty=ir.FunctionType(kind, [kind]))
        return builder.call(function, values)

    return intrinsic(lambda _, value: (value(value), emit))


floor = _lane_by_lane("floor")
sqrt = _lane_by_lane("sqrt")


@intrinsic
def shift_bits(_: Any, value: Any, added: Any, places: Any) -> Any:
    """Add a number to the bits of a float or of each lane, and shift them to the left."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        floats = [values[0], *(builder.bitcast(each, ir.DoubleType()) for each in values[1:])]
        kind = ir.VectorType(word, LANES) if value == QUAD else word
        bits, more, distance = (builder.bitcast(each, kind) for each in _alike(builder, floats))
        return builder.bitcast(builder.shl(builder.add(bits, more), distance), values[0].type)

    return value(value, numba.int64, numba.int64), emit


def _pointer(builder: Any, address: Any, at: Any) -> Any:
    first = builder.inttoptr(address, ir.DoubleType().as_pointer())
    return builder.bitcast(builder.gep(first, [at]), VECTOR.as_pointer())


@intrinsic
def _load_at(_: Any, address: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(builder, *values), align=_BYTES)

    return QUAD(numba.uintp, numba.int64), emit


@intrinsic
def _store_at(_: Any, address: Any, at: Any, quad: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(builder, *values[:2]), align=_BYTES)

    return numba.none(numba.uintp, numba.int64, QUAD), emit


@scalar
def load(values: Floats, at: int) -> Quad:
    """Return ``values[at : at + 4]`` of a contiguous array, without a check of its bounds."""
    return _load_at(values.ctypes.data, at)


@scalar
def store(out: Floats, at: int, quad: Quad) -> None:
    """Set ``out[at : at + 4]`` of a contiguous array, without a check of its bounds."""
    _store_at(out.ctypes.data, at, quad)


@scalar
def sum_of(quad: Quad) -> float:
    """Return the sum of the lanes."""
    return float((quad[0] + quad[2]) + (quad[1] + quad[3]))
