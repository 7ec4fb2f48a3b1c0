"""Covariates that could have come before the data: a unit's early ones, in a random order.

Each is a value that was observed. A mean might be no valid value, as of a condition's code.
"""

import numpy as np

from ..._arrays import Ints
from ..._numerics.table import DT
from .kernels.rows import EARLY_ROWS, Panel

_PERIOD = 1024  # steps, after which a past repeats


def with_other_past(rows: Panel, k: int) -> Panel | None:
    """Return the rows with the k-th random past, unless no covariate would vary in it."""
    varying = _varying_columns(rows)
    picks = np.random.default_rng(k).integers(2**31, size=_PERIOD)
    return rows._replace(varying=varying, picks=picks) if varying.size else None


def _varying_columns(rows: Panel) -> Ints:
    """Return the covariates that both rise and fall early on: no trend, step or constant."""
    d = rows.components.size
    units = np.repeat(np.arange(rows.firsts.size), np.diff(rows.starts))
    ages = np.arange(units.size) - rows.firsts[units]
    places = np.flatnonzero((ages > 0) & (ages < EARLY_ROWS))
    changes = rows.table[rows.order[places], d:DT] - rows.table[rows.order[places - 1], d:DT]
    return d + np.flatnonzero((changes > 0).any(axis=0) & (changes < 0).any(axis=0))
