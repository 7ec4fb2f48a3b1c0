"""Choose the backend: ``tuned`` if it works with the installed numba, and otherwise ``plain``.

Both modules have the same names, which ``plain`` documents.
"""

from typing import Any

import numba

from .._checks import warn

IS_DISABLED = bool(numba.config.DISABLE_JIT)


def require_compiler(*_: Any) -> None:
    """Raise an error if numba is switched off. In Python, kernels would differ at NaN and zero."""
    if IS_DISABLED:
        raise RuntimeError(
            "pymc-npsml cannot run with NUMBA_DISABLE_JIT set. Unset it. To step through your own "
            "function, put a breakpoint in it: building the model calls it in plain Python."
        )


def _choose() -> Any:
    if IS_DISABLED:  # a program that only imports the package should still run
        return _plain()
    try:
        from . import tuned
        from .tuned.self_test import require_working

        require_working()
    except Exception as error:  # changed internals can fail in any way
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        warn(
            f"numba {numba.__version__} has changed parts of its compiler that pymc-npsml uses for "
            f"speed ({cause}). Results are not affected, but compiling and running will be slower. "
            "Upgrade pymc-npsml, or install an earlier numba."
        )
        return _plain()
    return tuned


def _plain() -> Any:
    from . import plain

    return plain


BACKEND = _choose()
