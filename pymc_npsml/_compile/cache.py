"""The names under which compiled code is kept on disk.

numba checks only a function's own file for changes, and not those of the functions that it calls.
So each cached function's name carries a digest of every file that compiled code can come from.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]

# The import test holds these files to importing only each other, so the digest misses nothing.
COMPILED_SOURCES = ("_arrays.py", "_compile/**/*.py", "_numerics/*.py", "**/kernels/*.py")


def _digest(*patterns: str) -> str:
    paths = sorted(path for pattern in patterns for path in _PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


# Read at import, as the code is: after an upgrade, a running process must not cache its old code
# under the new sources' digest.
REVISION = _digest(*COMPILED_SOURCES)
_BUILT_IN_SOURCES = ("models", "_models/laws", "_models/passage/functions")
_MODELS_REVISION = _digest("draws.py", *(f"{source}.py" for source in _BUILT_IN_SOURCES))
_BUILT_IN = tuple(f"{_PACKAGE.name}.{source.replace('/', '.')}" for source in _BUILT_IN_SOURCES)


def built_in_key(functions: Sequence[Any], *details: Any) -> str | None:
    """Return a cache key for the package's own models, and None for any other.

    A user's function may depend on anything, and a stale loop would be a silently wrong one.
    """
    if not all(map(_is_built_in, functions)):
        return None
    identities = [_identify(function) for function in functions]
    text = repr((REVISION, _MODELS_REVISION, identities, details))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _closure(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _is_built_in(function: Any) -> bool:
    """Return whether a function is the package's own, as are any that it wraps."""
    if getattr(function, "__module__", None) not in _BUILT_IN:
        return False
    return all(_is_built_in(value) for value in _closure(function) if callable(value))


def _identify(function: Any) -> tuple[Any, ...]:
    """Return what tells one built-in function from another: its place, code and closure."""
    code = function.__code__
    constants = [_identify(value) if callable(value) else value for value in _closure(function)]
    return function.__module__, code.co_firstlineno, code.co_code, constants
