"""A search for a shock needs a value that is monotone in it. Where no graph proves that, sweep."""

import numpy as np

from ..._arrays import Floats
from ..._models.shocks import transform

_SWEEP = np.linspace(-4.5, 4.5, 61)  # normal quantiles
_ROUNDING = 1e-10  # of a value


def sweep_of(kind: float) -> Floats:
    """Return rising values of a kind of shock."""
    return np.array(transform(_SWEEP[None], np.array([kind]))[0])


def is_folded(values: Floats) -> bool:
    """Return whether any row of values, one for each of a sweep's shocks, both rises and falls."""
    with np.errstate(all="ignore"):
        rises = np.diff(values)
        rises = np.where(np.abs(rises) > _ROUNDING * np.abs(values[:, 1:]), rises, 0.0)
    return bool(((rises > 0).any(axis=1) & (rises < 0).any(axis=1)).any())
