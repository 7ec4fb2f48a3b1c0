"""The rows whose covariates could stand for those before the data."""

import numpy as np

from ..._arrays import Ints
from ..._numerics.table import DT
from .kernels.rows import Rows

_EARLY = 20  # rows: enough to show what is usual, and too few for a trend to go far


def usual_rows(rows: Rows) -> Ints:
    """Return each unit's early row whose covariates are nearest to the early rows' mean.

    The mean itself might be no valid value, as of a condition's code.
    """
    covariates = rows.table[:, rows.components.size : DT]
    chosen = rows.before.copy()
    for unit, (first, end) in enumerate(zip(rows.firsts, rows.starts[1:], strict=True)):
        early = rows.order[first : min(first + _EARLY, end)]
        if early.size:
            x = covariates[early]
            spreads = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
            distances = (((x - x.mean(axis=0)) / spreads) ** 2).sum(axis=1)
            chosen[unit] = early[distances.argmin()]
    return chosen
