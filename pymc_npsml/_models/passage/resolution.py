"""How fine a grid the draws of a first passage need."""

import math

import numpy as np

from ..._arrays import Floats, Ints
from .kernels.process import Process
from .kernels.sampling import N_UNIFORMS, draw_passages

_LAWS_TRIED = 3
_RANKS = (np.arange(32) + 0.5) / 32
_ERROR = 0.1  # of a distribution function, over the root of the rows: an eighth of its own noise
_ERROR_RANGE = (2e-4, 3e-3)


def allowed_error(n_rows: int) -> float:
    """Return the error in a distribution function that so many rows would not show."""
    return float(np.clip(_ERROR / math.sqrt(n_rows), *_ERROR_RANGE))


def quantiles(process: Process, theta: Floats, table: Floats, groups: tuple[Ints, Ints]) -> Floats:
    """Return ``(ranks, laws)`` times, for a few of the laws."""
    order, starts = groups
    rows = order[np.unique(starts[np.linspace(0, starts.size - 2, _LAWS_TRIED).astype(int)])]
    own = table[rows]
    own.flags.writeable = False
    uniforms = np.tile(_RANKS[:, None, None], (1, rows.size, N_UNIFORMS))
    uniforms[:, :, 1:] = 0.0
    out = np.empty((_RANKS.size, rows.size, 2))
    each_alone = np.arange(rows.size), np.arange(rows.size + 1)
    draw_passages(process, theta[rows % len(theta)], own, each_alone, uniforms, out)
    return out[:, :, 0]


def largest_gap(coarse: Floats, fine: Floats) -> float:
    """Return about the largest distance between two laws' distribution functions."""
    if (np.isnan(coarse) != np.isnan(fine)).any() or (np.isinf(coarse) != np.isinf(fine)).any():
        return 1.0
    with np.errstate(all="ignore"):
        gaps = np.abs(coarse - fine) / np.gradient(fine, _RANKS, axis=0)
    return float(gaps[np.isfinite(gaps)].max(initial=0.0))
