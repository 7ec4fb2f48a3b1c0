"""The units of a panel, in plain NumPy. ``units`` has the number of each row's unit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Bools, Ints


def order_by_unit(units: NDArray[Any]) -> Ints:
    """Return the order that puts each unit's rows together."""
    # A stable sort keeps each unit's rows in their order in time.
    return np.argsort(units, kind="stable")


def opens_unit(units: NDArray[Any]) -> Bools:
    """Return whether each row is its unit's first, for rows sorted by unit."""
    first = np.ones(len(units), bool)
    first[1:] = units[1:] != units[:-1]
    return first


def split_by_unit(values: NDArray[Any], units: NDArray[Any]) -> list[NDArray[Any]]:
    """Return each unit's rows of ``values``, for rows sorted by unit."""
    starts = np.flatnonzero(opens_unit(units))
    return np.split(values, starts[1:])
