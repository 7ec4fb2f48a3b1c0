"""Optimise functions that only compiled code calls once, as part of their outermost caller.

With ``numba.njit``, every function is optimised and turned into machine code along with all that it
calls, so a helper five levels down is processed five times. That would double the wait for the
first fit after an install.
"""

import contextlib
import gc
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.utils import pysignature
from numba.extending import lower_builtin, type_callable

from .disk import keep_on_disk
from .references import as_passed, promise_unchanged, refer


class _DeferredLibrary(JITCodeLibrary):
    """LLVM code that is kept as it is, to be linked into a caller."""

    def add_ir_module(self, module: Any) -> None:
        promise_unchanged(module, cpu_target.target_context.get_abi_sizeof)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _WholeLibrary(JITCodeLibrary):
    """LLVM code whose callees are its own, so that LLVM may drop the arguments they never read."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                # With internal linkage the JIT would list the symbol, and offer the changed
                # function to later modules that expect the original.
                function.linkage = Linkage.private
        super()._optimize_final_module()


class WholeProgram(compiler.Compiler):
    """The pipeline of an outermost caller."""

    def compile_extra(self, function: Any) -> Any:
        """Compile the function into a ``_WholeLibrary``."""
        self.state.library = _WholeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _collector_paused():
            return super().compile_extra(function)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Spare compilation the full collections that its many small objects would set off."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Drop the compiler's warnings.

    numba swaps the process's filters too. Its lock keeps two threads from restoring each other's.
    """
    with (
        global_compiler_lock,
        warnings.catch_warnings(action="ignore", category=numba.errors.NumbaWarning),
    ):
        yield


def entry(function: Any) -> Any:
    """Return a function compiled for calls from Python."""
    compiled = numba.njit(
        nogil=True,
        error_model="numpy",
        fastmath=False,
        no_cfunc_wrapper=True,
        pipeline_class=WholeProgram,
    )(function)
    keep_on_disk(compiled)
    return compiled


def deferred(function: Any, fastmath: Any, allocates: bool, inline: bool) -> Any:
    """Return what compiles a function for some types, to be linked into a caller."""
    typing_context = cpu_target.typing_context
    target_context = cpu_target.target_context
    options = {
        "nopython": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "forceinline": inline,
        "_nrt": allocates,  # counting references to each slice would cost more than a short loop
    }

    @cache
    def compiled(argument_types: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, options)
        flags.no_compile = True
        library = _DeferredLibrary(target_context.codegen(), function.__name__)
        return compiler.compile_extra(
            typing_context, target_context, function, argument_types, None, flags, {}, library
        )

    return compiled


def subroutine(function: Any, fastmath: Any, allocates: bool = False, inline: bool = False) -> None:
    """Let compiled code call a function, with positional arguments."""
    compiled = deferred(function, fastmath, allocates, inline)

    def passed(kind: Any) -> Any:
        # What an allocating function returns may hold its arguments, and outlive the call.
        return kind if allocates else as_passed(kind)

    def infer(*argument_types: Any) -> Any:
        given = tuple(map(numba.types.unliteral, argument_types))
        return compiled(tuple(map(passed, given))).signature.return_type(*given)

    infer.__signature__ = pysignature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda _: infer)

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(tuple(map(passed, signature.args)))
        values = [
            value if kind == passed(kind) else refer(context, builder, kind, value)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, callee.signature, values)
