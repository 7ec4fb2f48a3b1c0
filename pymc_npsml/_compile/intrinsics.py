"""Operations that Python cannot spell, written with llvmlite's documented builder."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .._arrays import Floats
from .jit import scalar

_FOUR_DOUBLES = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)
_FUSED = ("contract",)  # lets a product and a sum become one instruction
_BYTES = 8  # of a float64
BLOCK = 8

# The coefficients of 1, f, f^2 and f^3 in the cubic B-spline's four weights.
_SPLINE = (np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6).tolist()


def _reinterpretation(source: Any, target: Any, llvm_type: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], llvm_type)

    return intrinsic(lambda _, value: (target(source), emit))


to_bits = _reinterpretation(numba.float64, numba.int64, ir.IntType(64))
from_bits = _reinterpretation(numba.int64, numba.float64, ir.DoubleType())


def _in_every_lane(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_FOUR_DOUBLES(None), value, _LANE(0))
    return builder.shuffle_vector(first, _FOUR_DOUBLES(None), ir.VectorType(_LANE, 4)([0] * 4))


@intrinsic
def _add_spline_at(_: Any, address: Any, at: Any, f: Any, weight: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

        fraction = _in_every_lane(builder, values[2])
        mass = _in_every_lane(builder, values[3])
        spline = _FOUR_DOUBLES(_SPLINE[-1])
        for coefficients in reversed(_SPLINE[:-1]):  # Horner's rule
            spline = multiply_add(spline, fraction, _FOUR_DOUBLES(coefficients))
        first = builder.inttoptr(values[0], ir.DoubleType().as_pointer())
        target = builder.bitcast(builder.gep(first, [values[1]]), _FOUR_DOUBLES.as_pointer())
        total = multiply_add(spline, mass, builder.load(target, align=_BYTES))
        builder.store(total, target, align=_BYTES)

    return numba.none(numba.uintp, numba.int64, numba.float64, numba.float64), emit


@scalar
def add_spline(cells: Floats, at: int, f: float, weight: float) -> None:
    """Add a point's cubic B-spline weights to ``cells[at : at + 4]``, as one vector operation.

    The point lies the fraction ``f`` of a cell past the second of the four.
    """
    _add_spline_at(cells.ctypes.data, at, f, weight)


@intrinsic
def _add_blocks_at(_: Any, out: Any, values: Any, n: Any, factor: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        target, source = (builder.inttoptr(at, _FOUR_DOUBLES.as_pointer()) for at in given[:2])
        factors = _in_every_lane(builder, given[3])
        word = given[2].type
        before = builder.block
        body = builder.append_basic_block()
        after = builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        done = builder.phi(word)
        done.add_incoming(word(0), before)
        for k in range(BLOCK // _FOUR_DOUBLES.count):
            index = [builder.add(done, word(k))]
            term = builder.load(builder.gep(source, index), align=_BYTES)
            total = builder.load(builder.gep(target, index), align=_BYTES)
            total = builder.fadd(builder.fmul(term, factors, flags=_FUSED), total, flags=_FUSED)
            builder.store(total, builder.gep(target, index), align=_BYTES)
        more = builder.add(done, word(BLOCK // _FOUR_DOUBLES.count))
        done.add_incoming(more, body)
        n_done = builder.mul(more, word(_FOUR_DOUBLES.count))
        builder.cbranch(builder.icmp_signed("<", n_done, given[2]), body, after)
        builder.position_at_end(after)

    return numba.none(numba.int64, numba.int64, numba.int64, numba.float64), emit


@scalar
def add_blocks(out: Floats, at: int, values: Floats, start: int, n: int, factor: float) -> None:
    """Add a multiple of n values from ``start`` to those of ``out`` from ``at``.

    n is a positive multiple of ``BLOCK``. A plain loop this short would take longer to choose its
    vector instructions than to run them.
    """
    target = np.int64(out.ctypes.data) + _BYTES * at
    _add_blocks_at(target, np.int64(values.ctypes.data) + _BYTES * start, n, factor)
