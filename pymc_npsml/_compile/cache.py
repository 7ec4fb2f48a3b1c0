"""The names under which compiled code is kept on disk.

numba checks only a function's own file for changes, and not those of the functions that it calls.
So each cached function's name carries a digest of every file that compiled code can come from.
"""

import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]

# The import test holds these files to importing only each other, so the digest misses nothing.
COMPILED_SOURCES = ("_arrays.py", "_compile/**/*.py", "_numerics/*.py", "**/kernels/*.py")


def _digest(*patterns: str) -> str:
    paths = sorted(path for pattern in patterns for path in _PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


# Read at import, as the code is: after an upgrade, a running process must not cache its old code
# under the new sources' digest.
REVISION = _digest(*COMPILED_SOURCES)
