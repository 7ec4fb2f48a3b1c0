"""A row's *pattern* has a code for each column: all that decides the formula of its density.

That is the category, for a column that has some, or else one of the codes below.
"""

import math

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import entry, scalar
from ...._numerics.columns import CHOICE, PROBABILITIES, THRESHOLD, Columns

MISSING, VALUE, FLOOR, CEILING = range(-1, 3)


@scalar
def code_of(columns: Columns, c: int, y: float) -> int:
    """Return the code of a column's value."""
    if math.isnan(y):
        return MISSING
    if columns.kind[c] in (THRESHOLD, CHOICE, PROBABILITIES):
        return int(y)
    if y >= columns.limits[c, 1]:
        return CEILING
    return FLOOR if y <= columns.limits[c, 0] else VALUE


@entry
def patterns_of(columns: Columns, table: Floats, members: Ints) -> Ints:
    """Return the patterns of some rows of a table."""
    out = np.empty((members.size, columns.kind.size), np.int64)
    for k, r in enumerate(members):
        for c in range(columns.kind.size):
            out[k, c] = code_of(columns, c, table[r, c])
    return out
