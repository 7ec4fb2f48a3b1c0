"""Functions that only compiled code calls, optimised once, as part of their outermost caller.

With ``numba.njit``, every function is optimised and turned into machine code along with all that it
calls, so a helper five levels down is processed five times. That would double the wait for the
first fit after an install.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable


class _Deferred(JITCodeLibrary):
    """LLVM code that is kept as it is, to be linked into a caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(JITCodeLibrary):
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
        """Compile the function into a ``_Whole``."""
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def subroutine(function: Callable[..., Any], **options: Any) -> None:
    """Let compiled code call ``function``, with positional arguments. These are njit's options."""
    typing, target = cpu_target.typing_context, cpu_target.target_context

    @cache
    def compiled(types: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        cpu_target.options.parse_as_flags(flags, {"nopython": True, **wrappers, **options})
        flags.no_compile = True
        library = _Deferred(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, types, None, flags, {}, library)

    def infer(*types: Any) -> Any:
        return compiled(tuple(map(numba.types.unliteral, types))).signature

    infer.__signature__ = numba.core.utils.pysignature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda _: infer)

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(tuple(signature.args))
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, callee.signature, values)
