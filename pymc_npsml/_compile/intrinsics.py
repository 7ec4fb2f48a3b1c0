"""A float's bits as an integer, and back, which Python cannot spell."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


def _reinterpretation(source: Any, target: Any, llvm_type: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], llvm_type)

    return intrinsic(lambda _, value: (target(source), emit))


to_bits = _reinterpretation(numba.float64, numba.int64, ir.IntType(64))
from_bits = _reinterpretation(numba.int64, numba.float64, ir.DoubleType())
