"""Turn users' functions into a block (see ``_numerics.blocks``) with numba.

The block is a loop over draws with the functions inlined, which LLVM vectorises. Two things would
stop it, and a compiler pass removes both: calls of ``exp``, ``log`` and powers become the versions
in ``_numerics.simd``, and plain Python helpers are compiled too. No source code is generated.
"""

import contextlib
import hashlib
import math
import operator
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils, compiler, compiler_machinery, ir, ir_utils, untyped_passes
from numba.extending import intrinsic, overload
from numba.np.arrayobj import populate_array

from .._numerics import simd
from .._numerics.blocks import BLOCK_TYPES
from .._numerics.jit import REVISION, Floats
from .._numerics.subroutines import WholeProgram
from .snapshot import is_users

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "arcp"}, "no_cfunc_wrapper": True}
_INLINED = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}

# Read now, as the code is: after an upgrade, a running process must not cache it under new sources.
_SOURCES = Path(__file__).read_bytes() + (Path(__file__).parents[1] / "models.py").read_bytes()

Loop = Callable[[Any], Any]


class Argument(NamedTuple):
    """An argument after ``theta``: ``length`` shared values, or the draw's own, from ``start``.

    A ``length`` of None makes it one number and not a vector.
    """

    shared: bool
    start: int
    length: int | None


def _stand_in(original: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that is ``fast`` if its last argument is a float, else the original."""

    def function(*arguments: Any) -> Any:
        raise NotImplementedError

    @overload(function, jit_options=_INLINED, strict=False)
    def choose(*arguments: Any) -> Any:
        numbers = all(isinstance(a, numba.types.Float | numba.types.Integer) for a in arguments)
        vectorises = numbers and arguments[-1] == numba.float64
        if len(arguments) == 1:
            return (lambda *a: fast(a[0])) if vectorises else (lambda *a: original(a[0]))
        return (
            (lambda *a: fast(1.0 * a[0], a[1])) if vectorises else (lambda *a: original(a[0], a[1]))
        )

    return function


_FAST: list[tuple[Any, tuple[Any, ...]]] = [
    (simd.exp, (math.exp, np.exp)),
    (simd.log, (math.log, np.log)),
    (simd.power, (math.pow, np.power, operator.pow)),
]
_STAND_INS = {id(slow): _stand_in(slow, fast) for fast, originals in _FAST for slow in originals}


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
    """Find ``a ** b``, but not a square or a square root, with which LLVM does better."""
    is_power = isinstance(value, ir.Expr) and value.op == "binop" and value.fn is operator.pow
    exponent = _constant(function, value.rhs) if is_power else None
    return is_power and not (np.isscalar(exponent) and exponent in (0.5, 2))


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Substitute(compiler_machinery.FunctionPass):
    """Swap in the vectorising functions, and compiled versions of plain helpers."""

    _name = "pymc_npsml_substitute"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block in function.blocks.values():
            block.body = [new for old in block.body for new in self._rewrite(function, block, old)]
        function._definitions = ir_utils.build_definitions(function.blocks)
        return True

    @staticmethod
    def _rewrite(function: Any, block: Any, statement: Any) -> list[Any]:
        if not isinstance(statement, ir.Assign) or isinstance(statement.value, ir.Var):
            return [statement]
        value, loc = statement.value, statement.loc
        known = _constant(function, value)
        if id(known) in _STAND_INS:
            statement.value = ir.Global(known.__name__, _STAND_INS[id(known)], loc)
        elif known is function.func_id.func:
            raise numba.errors.UnsupportedError("it calls itself")
        elif isinstance(known, FunctionType) and is_users(known):
            statement.value = ir.Global(known.__name__, _inlined(known), loc)
        elif _is_general_power(function, value):
            callee = block.scope.redefine("$power", loc)
            statement.value = ir.Expr.call(callee, [value.lhs, value.rhs], (), loc)
            power = ir.Global("power", _STAND_INS[id(operator.pow)], loc)
            return [ir.Assign(power, callee, loc), statement]
        return [statement]


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Substitute, untyped_passes.IRProcessing)
        passes.finalize()
        return [passes]


def _inlined(function: FunctionType) -> Any:
    """Return a user's function as numba compiles it, with every array index checked."""
    return numba.njit(pipeline_class=_Pipeline, boundscheck=True, **_INLINED)(function)


def _gatherer(theta_class: Any, arguments: Sequence[Argument], as_arrays: bool) -> Any:
    """Return ``gather(theta, shared, columns, i)``, which makes the arguments of draw i.

    Tuples live in registers, and an index past their end cannot compile. Arrays serve functions
    that need them, as for ``eps.sum()``; they are on the stack.
    """
    number = numba.float64
    vectors = [
        number[::1]
        if as_arrays
        else numba.types.BaseTuple.from_types([number] * (argument.length or 0))
        for argument in arguments
    ]
    types = [number if a.length is None else v for a, v in zip(arguments, vectors, strict=True)]
    theta_type = numba.types.NamedUniTuple(number, len(theta_class._fields), theta_class)
    result = numba.types.Tuple([theta_type, *types])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def load(source: int, k: int) -> Any:
            kind, index = signature.args[source], [context.get_constant(numba.intp, k)]
            array = context.make_array(kind)(context, builder, values[source])
            index += [values[3]] if source == 2 else []
            return builder.load(cgutils.get_item_pointer(context, builder, kind, array, index))

        packed = [
            context.make_tuple(builder, theta_type, [load(0, k) for k in range(len(theta_type))])
        ]
        for (shared, start, count), kind in zip(arguments, types, strict=True):
            items = [
                load(1 if shared else 2, start + k) for k in range(1 if count is None else count)
            ]
            if count is None:
                packed.append(items[0])
            else:
                packed.append(
                    (_stack_array if as_arrays else _tuple)(context, builder, kind, items)
                )
        return context.make_tuple(builder, result, packed)

    return intrinsic(lambda _, theta, shared, columns, i: (result(theta, shared, columns, i), emit))


def _tuple(context: Any, builder: Any, kind: Any, items: list[Any]) -> Any:
    return context.make_tuple(builder, kind, items)


def _stack_array(context: Any, builder: Any, kind: Any, items: list[Any]) -> Any:
    data = cgutils.alloca_once(builder, context.get_value_type(kind.dtype), size=max(len(items), 1))
    for k, item in enumerate(items):
        builder.store(item, cgutils.gep(builder, data, k))
    array = context.make_array(kind)(context, builder)
    size, stride = (context.get_constant(numba.intp, n) for n in (len(items), 8))
    populate_array(array, data=data, shape=[size], strides=[stride], itemsize=stride, meminfo=None)
    return array._getvalue()


def _store(out: Floats, row: int, end: int, i: int, value: Any) -> int:
    """Write a number, or nested sequences of them, down column i; return the next free row."""
    raise NotImplementedError


@overload(_store, jit_options=_INLINED, strict=False)
def _store_by_type(out: Any, row: Any, end: Any, i: Any, value: Any) -> Any:
    def number(out: Floats, row: int, end: int, i: int, value: Any) -> int:
        if row < end:
            out[row, i] = value
        return row + 1

    def head_then_tail(out: Floats, row: int, end: int, i: int, value: Any) -> int:
        return _store(out, _store(out, row, end, i, value[0]), end, i, value[1:])

    def each(out: Floats, row: int, end: int, i: int, value: Any) -> int:
        for k in range(len(value)):
            row = _store(out, row, end, i, value[k])
        return row

    if isinstance(value, numba.types.BaseTuple):
        return head_then_tail if len(value) else lambda out, row, end, i, value: row
    return number if isinstance(value, numba.types.Number | numba.types.Boolean) else each


def _together(functions: Sequence[FunctionType]) -> Any:
    """Return one function that returns the results of them all, so that they share their work."""
    first = _inlined(functions[0])
    if len(functions) == 1:
        return first
    rest = _together(functions[1:])
    return numba.njit(**_INLINED)(lambda *arguments: (first(*arguments), rest(*arguments)))


class _NoAliases(WholeProgram):
    """Promise that a block's arrays do not overlap, which spares its loops dozens of checks."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def inline(
    functions: Sequence[FunctionType],
    theta_class: Any,
    arguments: Sequence[Argument],
    as_arrays: bool,
) -> Any:
    """Return ``apply(theta, shared, columns, i)``: the results of all these functions."""
    gather, function = _gatherer(theta_class, arguments, as_arrays), _together(functions)
    return numba.njit(**_INLINED)(
        lambda theta, shared, columns, i: function(*gather(theta, shared, columns, i))
    )


def each_draw(n_results: int) -> Loop:
    """Return the usual loop of a block, which writes this many results for each draw."""

    def loop(apply: Any) -> Any:
        def block(
            _: int, theta: Floats, shared: Floats, columns: Floats, n: int, out: Floats
        ) -> None:
            for i in range(n):
                if _store(out, 0, n_results, i, apply(theta, shared, columns, i)) != n_results:
                    raise ValueError(
                        "A model's function must always return the same number of values."
                    )

        return block

    return loop


def compile_block(apply: Any, loop: Loop, key: str | None = None) -> Any:
    """Return the compiled block that runs a loop over ``apply``; from disk if it has a ``key``."""
    block = loop(apply)
    block.__qualname__ += f"_{key}" if key else ""  # the key names the file and the machine code
    compiled = numba.njit(nogil=True, pipeline_class=_NoAliases, **_OPTIONS)(block)
    if key:
        with contextlib.suppress(RuntimeError):  # no directory can be written
            compiled.enable_caching()
            # numba's own key is a pickle of the closure, which differs in every process.
            compiled._cache._index_key = lambda types, codegen: (types, codegen.magic_tuple())
    compiled.compile(numba.none(*BLOCK_TYPES))
    compiled.disable_compile()
    return compiled


def built_in_key(functions: Sequence[Any], *details: Any) -> str | None:
    """Return a cache key for the package's own models, and None for any other.

    A user's function may depend on anything, and a stale block would be a silently wrong one.
    """
    package = __name__.partition(".")[0]
    if any(getattr(function, "__module__", None) != f"{package}.models" for function in functions):
        return None
    places = [
        (
            f.__code__.co_firstlineno,
            f.__code__.co_code,
            [c.cell_contents for c in f.__closure__ or ()],
        )
        for f in functions
    ]
    return hashlib.sha256(_SOURCES + repr((REVISION, places, details)).encode()).hexdigest()[:16]
