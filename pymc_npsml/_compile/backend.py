"""Choose the backend: ``tuned`` if it works with the installed numba, and otherwise ``plain``.

Both modules have the same names, which ``plain`` documents.
"""

from typing import Any

import numba

from .._checks import warn


def _choose() -> Any:
    try:
        from . import tuned
        from .tuned.self_test import require_working

        require_working()
    except Exception as error:  # changed internals can fail in any way
        from . import plain

        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        warn(
            f"numba {numba.__version__} has changed parts of its compiler that pymc-npsml uses for "
            f"speed ({cause}). Results are not affected, but compiling and running will be slower. "
            "Upgrade pymc-npsml, or install an earlier numba."
        )
        return plain
    return tuned


BACKEND = _choose()
