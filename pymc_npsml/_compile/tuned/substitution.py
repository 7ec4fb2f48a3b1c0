"""A compiler pass that makes a user's function fit for a vectorised loop.

Two things would stop LLVM, and the pass removes both: calls into the C library become versions
that vectorise, and plain Python helpers are compiled too. No source code is generated.
"""

import itertools
import operator
from collections.abc import Callable, Mapping
from functools import cache
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import compiler, compiler_machinery, ir, ir_utils, untyped_passes
from numba.extending import overload

from ..interface import LOOP_OPTIONS
from ..snapshot import is_users

INLINED = {
    **LOOP_OPTIONS,
    "forceinline": True,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}
_CHEAP_EXPONENTS = (0.5, 2)  # LLVM does better with a square root and a square


@cache
def _stand_in(original: Callable[..., Any], replace: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that is the original, unless ``replace`` has one for these types."""

    def function(*arguments: Any) -> Any:
        raise NotImplementedError  # only the overload below is ever called

    def implement(*kinds: Any) -> Any:
        chosen = replace(*map(numba.types.unliteral, kinds)) or original
        return lambda *arguments: chosen(*arguments)

    overload(function, jit_options=INLINED, strict=False)(implement)
    return function


def _constant(function: Any, value: Any) -> Any:
    """Return the Python object that an IR value stands for, if it is known when compiling."""
    if isinstance(value, ir.Var):
        value = ir_utils.guard(ir_utils.get_definition, function, value)
    if isinstance(value, ir.Global | ir.FreeVar | ir.Const):
        return value.value
    if isinstance(value, ir.Expr) and value.op == "getattr":
        owner = _constant(function, value.value)
        return getattr(owner, value.attr, None) if isinstance(owner, ModuleType) else None
    return None


def _is_general_power(function: Any, value: Any) -> bool:
    if not (isinstance(value, ir.Expr) and value.op == "binop" and value.fn is operator.pow):
        return False
    exponent = _constant(function, value.rhs)
    return not (np.isscalar(exponent) and exponent in _CHEAP_EXPONENTS)


def _rewrite(function: Any, block: Any, statement: Any, stand_ins: dict[int, Any]) -> list[Any]:
    """Return the statements that take the place of one."""
    if not isinstance(statement, ir.Assign) or isinstance(statement.value, ir.Var):
        return [statement]
    value = statement.value
    place = statement.loc
    known = _constant(function, value)
    if id(known) in stand_ins:  # by id, since a constant need not be hashable
        statement.value = ir.Global(known.__name__, stand_ins[id(known)], place)
    elif known is function.func_id.func:
        raise numba.errors.UnsupportedError("it calls itself")
    elif isinstance(known, FunctionType) and is_users(known):
        statement.value = ir.Global(known.__name__, _compile(known, stand_ins), place)
    elif _is_general_power(function, value):
        callee = block.scope.redefine("$power", place)
        power = ir.Global("power", stand_ins[id(operator.pow)], place)
        statement.value = ir.Expr.call(callee, [value.lhs, value.rhs], (), place)
        return [ir.Assign(power, callee, place), statement]
    return [statement]


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Substitute(compiler_machinery.FunctionPass):
    _name = "pymc_npsml_substitute"

    def __init__(self) -> None:  # numba declares it abstract
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block in function.blocks.values():
            rewritten = [_rewrite(function, block, old, state.stand_ins) for old in block.body]
            block.body = list(itertools.chain.from_iterable(rewritten))
        # numba's later passes read this index, and it has no public way to refresh it.
        function._definitions = ir_utils.build_definitions(function.blocks)  # noqa: SLF001
        return True


def compile_function(function: Any, replacements: Mapping[Any, Any]) -> Any:
    """Return a user's function compiled with its helpers, and with every array index checked."""
    # numba learns of new overloads only when a compilation starts, so they are made before it.
    stand_ins = {id(slow): _stand_in(slow, replace) for slow, replace in replacements.items()}
    return _compile(function, stand_ins)


def _compile(function: Any, stand_ins: dict[int, Any]) -> Any:
    class Pipeline(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            self.state.stand_ins = stand_ins
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_Substitute, untyped_passes.IRProcessing)
            passes.finalize()
            return [passes]

    return numba.njit(pipeline_class=Pipeline, boundscheck=True, **INLINED)(function)
