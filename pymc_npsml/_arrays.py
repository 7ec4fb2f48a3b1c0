"""The array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def frozen(values: Any, dtype: Any = np.float64) -> NDArray[Any]:
    """Return a read-only C array.

    That is the type which numba gives to the arrays that it holds as constants, so a kernel is
    compiled only once for callers in Python and in compiled code.
    """
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array
