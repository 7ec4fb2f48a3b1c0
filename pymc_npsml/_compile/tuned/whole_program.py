"""Optimise functions that only compiled code calls once, as part of their outermost caller.

With ``numba.njit``, every function is optimised and turned into machine code along with all that it
calls, so a helper five levels down is processed five times. That would double the wait for the
first fit after an install.
"""

import contextlib
import gc
from collections.abc import Iterator
from functools import cache
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.utils import pysignature
from numba.extending import lower_builtin, type_callable


class _DeferredLibrary(JITCodeLibrary):
    """LLVM code that is kept as it is, to be linked into a caller."""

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
    """The pipeline of an outermost caller. Named tuples of arrays are hundreds of words to pass."""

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


def entry(function: Any) -> Any:
    """Return a function compiled for calls from Python."""
    compiled = numba.njit(
        nogil=True,
        error_model="numpy",
        fastmath=False,
        no_cfunc_wrapper=True,
        pipeline_class=WholeProgram,
    )(function)
    with contextlib.suppress(RuntimeError):  # no directory can be written: compile in each process
        compiled.enable_caching()
    return compiled


def subroutine(function: Any, fastmath: Any, allocates: bool = False, inline: bool = False) -> None:
    """Let compiled code call a function, with positional arguments."""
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

    def infer(*argument_types: Any) -> Any:
        return compiled(tuple(map(numba.types.unliteral, argument_types))).signature

    infer.__signature__ = pysignature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda _: infer)

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(tuple(signature.args))
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, callee.signature, values)
