"""A compiler pass that gives an opaque function Python's meaning. No source code is generated.

Plain Python helpers are compiled too, and a power is the C library's: numba's whole numbers would
make ``2**-1`` zero. ``np.where`` and ``np.clip`` also take numbers.
"""

import itertools
import math
import operator
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import compiler, compiler_machinery, ir, ir_utils, untyped_passes
from numba.extending import overload, register_jitable

from ..interface import LOOP_OPTIONS
from ..intrinsics import c_power

INLINED = {
    **LOOP_OPTIONS,
    "forceinline": True,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}
_POWERS = (operator.pow, operator.ipow)
_NUMBER = numba.types.Float | numba.types.Integer | numba.types.Boolean | numba.types.NoneType


def _power(base: float, exponent: float) -> float:
    return float(c_power(1.0 * base, 1.0 * exponent))


def _where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other


def _clip(value: float, lower: float | None, upper: float | None) -> float:
    clipped = value
    if lower is not None:
        clipped = np.maximum(clipped, lower)
    if upper is not None:
        clipped = np.minimum(clipped, upper)
    return clipped


def _stand_in(original: Callable[..., Any], of_numbers: Any) -> Callable[..., Any]:
    """Return a function that is the original, unless all its arguments are numbers."""
    register_jitable(**LOOP_OPTIONS)(of_numbers)

    def function(*arguments: Any) -> Any:
        raise NotImplementedError  # only the overload below is ever called

    def implement(*kinds: Any) -> Any:
        chosen = of_numbers if all(isinstance(kind, _NUMBER) for kind in kinds) else original
        return lambda *arguments: chosen(*arguments)

    overload(function, jit_options=INLINED, strict=False)(implement)
    return function


_POWER = _stand_in(operator.pow, _power)
# By the ids of what they replace, since a constant may have no hash.
_STAND_INS = dict.fromkeys(map(id, (math.pow, np.power, operator.pow, pow)), _POWER)
_STAND_INS |= {id(np.where): _stand_in(np.where, _where), id(np.clip): _stand_in(np.clip, _clip)}


def _constant(function: Any, value: Any) -> Any:
    """Return the global, or the attribute of a module, that an expression is; or else None."""
    if isinstance(value, ir.Global | ir.FreeVar):
        return value.value
    if isinstance(value, ir.Expr) and value.op == "getattr":
        owner = _constant(function, ir_utils.guard(ir_utils.get_definition, function, value.value))
        return getattr(owner, value.attr, None) if isinstance(owner, ModuleType) else None
    return None


def _is_binary(value: Any) -> bool:
    return isinstance(value, ir.Expr) and value.op in ("binop", "inplace_binop")


def _rewrite(state: Any, block: Any, statement: Any) -> list[Any]:
    """Return the statements that take the place of one."""
    if not isinstance(statement, ir.Assign):
        return [statement]
    value = statement.value
    place = statement.loc
    known = _constant(state.func_ir, value)
    if id(known) in _STAND_INS:
        statement.value = ir.Global(known.__name__, _STAND_INS[id(known)], place)
    elif known is state.func_ir.func_id.func:
        raise numba.errors.UnsupportedError("it calls itself")
    elif isinstance(known, FunctionType) and state.is_helper(known):
        statement.value = ir.Global(known.__name__, compile_function(known, state.is_helper), place)
    elif _is_binary(value) and value.fn in _POWERS:
        callee = block.scope.redefine("$power", place)
        statement.value = ir.Expr.call(callee, [value.lhs, value.rhs], (), place)
        return [ir.Assign(ir.Global("power", _POWER, place), callee, place), statement]
    return [statement]


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Substitute(compiler_machinery.FunctionPass):
    _name = "pymc_npsml_substitute"

    def __init__(self) -> None:  # numba declares it abstract
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block in function.blocks.values():
            rewritten = [_rewrite(state, block, old) for old in block.body]
            block.body = list(itertools.chain.from_iterable(rewritten))
        # numba's later passes read this index, and it has no public way to refresh it.
        function._definitions = ir_utils.build_definitions(function.blocks)  # noqa: SLF001
        return True


def compile_function(function: Any, is_helper: Callable[[FunctionType], bool]) -> Any:
    """Return a user's function compiled with its helpers, and with every array index checked."""

    class Pipeline(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            self.state.is_helper = is_helper
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_Substitute, untyped_passes.IRProcessing)
            passes.finalize()
            return [passes]

    return numba.njit(pipeline_class=Pipeline, boundscheck=True, **INLINED)(function)
