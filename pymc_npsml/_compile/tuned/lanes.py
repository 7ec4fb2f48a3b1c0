"""Tell LLVM's vectoriser of a function's version for four lanes, by its vector function ABI.

It will not otherwise vectorise a loop that has a call in it, or a loop within.
"""

from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core.utils import pysignature
from numba.extending import lower_builtin, type_callable

from ..quad_type import LANES, QUAD
from .whole_program import deferred

# The vectoriser takes only a call with no effects; and one in a branch, if any arguments will do.
_PURE = ("noinline", "nounwind", "readnone", "speculatable", "willreturn")
_POINTER = ir.IntType(8).as_pointer()
_INDEX = ir.IntType(32)


def in_lanes(function: Any, four: Any, fastmath: Any) -> None:
    """Let compiled code call a function of floats, and vectorised loops call ``four`` first."""
    n = len(pysignature(function).parameters)
    floats = (numba.float64,) * n
    versions = [deferred(each, fastmath, allocates=False, inline=True) for each in (function, four)]

    def infer(*_: Any) -> Any:
        return numba.float64(*floats)

    infer.__signature__ = pysignature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda _: infer)

    @lower_builtin(function, *floats)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        module = builder.module
        narrow = versions[0](floats)
        name = f"pure{narrow.fndesc.llvm_func_name}"
        if name not in module.globals:
            one, body, result = _wrap(context, module, name, narrow)
            body.ret(result)
            wide, body, result = _wrap(context, module, f"{name}_wide", versions[1]((QUAD,) * n))
            body.ret(_fill_gaps(body, result, one, wide.args))
            variant = f"_ZGV_LLVM_N{LANES}{'v' * n}_{name}({wide.name})"
            set.add(one.attributes, f'"vector-function-abi-variant"="{variant}"')
            _keep(module, [one, wide])
        return builder.call(module.globals[name], values)


def _wrap(context: Any, module: Any, name: str, callee: Any) -> tuple[Any, Any, Any]:
    """Begin a function in C's convention. Return it, its builder, and the callee's result."""
    signature = callee.signature
    result, *arguments = map(context.get_value_type, (signature.return_type, *signature.args))
    function = ir.Function(module, ir.FunctionType(result, arguments), name)
    function.linkage = "linkonce_odr"
    set.update(function.attributes, _PURE)  # llvmlite's own ``add`` knows only some of them
    body = ir.IRBuilder(function.append_basic_block())
    context.add_linking_libs([callee.library])
    _, value = context.call_internal_no_propagate(body, callee.fndesc, signature, function.args)
    return function, body, value


def _fill_gaps(builder: Any, results: Any, one: Any, arguments: Sequence[Any]) -> Any:
    """Return a vector with the scalar function's results in place of its NaN."""
    for k in map(_INDEX, range(LANES)):
        lane = builder.extract_element(results, k)
        before = builder.block
        with builder.if_then(builder.fcmp_unordered("uno", lane, lane), likely=False):
            own = builder.call(one, [builder.extract_element(each, k) for each in arguments])
            filled = builder.insert_element(results, own, k)
            within = builder.block
        either = builder.phi(results.type)
        either.add_incoming(results, before)
        either.add_incoming(filled, within)
        results = either
    return results


def _keep(module: Any, functions: Sequence[Any]) -> None:
    """Stop LLVM from dropping or changing functions before the vectoriser has run."""
    kept = ir.Constant.literal_array([each.bitcast(_POINTER) for each in functions])
    used = ir.GlobalVariable(module, kept.type, "llvm.compiler.used")
    used.linkage = "appending"
    used.section = "llvm.metadata"
    used.initializer = kept
