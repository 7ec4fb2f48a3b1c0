"""Shocks whose sign does not matter, as in a log squared return.

A row has two roots in such a shock, and so cannot be solved for. The model's law is the same if
the shock is drawn from its positive half alone, and the root is then unique.
"""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Bools, Floats
from ..._models.kernels.discrete_time import UNIFORM
from ..._numerics.columns import CONTINUOUS
from .probing import Trial, differ
from .solvability import FAR, affects

_BESIDE = 1e-6  # of the data's usual distance from an end


def find_unsigned(trials: Sequence[Trial], candidates: Bools) -> Bools:
    """Return which of some shocks are to be drawn from their positive half."""
    unsigned = candidates & (trials[0].process.shock_kinds != UNIFORM)
    for j in np.flatnonzero(unsigned).tolist():
        unsigned[j] = is_even(trials, j) and _ends_in_one_place(trials, j)
    return np.asarray(unsigned)


def find_ends(trials: Sequence[Trial], unsigned: Bools) -> Floats:
    """Return the value that each column takes at an unsigned shock's zero; NaN if not just one."""
    columns = trials[0].process.model.columns
    ends = np.full(columns.kind.size, np.nan)
    is_plain = (columns.kind == CONTINUOUS) & np.isinf(columns.limits).all(axis=1)
    for j in np.flatnonzero(unsigned).tolist():
        for c, values in enumerate(_at_zero(trials, j)[columns.offset[:-1]]):
            if is_plain[c] and (found := np.unique(values[np.isfinite(values)])).size == 1:
                ends[c] = found[0]
    return ends


def beside_ends(ends: Floats, values: Floats) -> Floats:
    """Return each column's end, and a value so near it that the density has reached its limit.

    The end's own root is infinitely far out. An absolute return of exactly zero is such a value.
    """
    gaps = np.ma.masked_equal(np.ma.masked_invalid(values - ends), 0.0)
    usual = np.ma.median(gaps, axis=0).filled(np.nan)
    return np.column_stack([ends, ends + _BESIDE * usual])


def is_even(trials: Sequence[Trial], j: int) -> bool:
    """Return whether no start, step or result changes with the sign of shock j, even far out."""
    for trial in trials:
        for z in (trial.z[j], FAR * trial.z[j]):
            up = trial.with_shock(j, z)
            down = trial.with_shock(j, -z)
            a = np.vstack([up.started, up.following, up.results])
            b = np.vstack([down.started, down.following, down.results])
            if (differ(a, b) | (np.isfinite(a) != np.isfinite(b))).any():
                return False
    return True


def _ends_in_one_place(trials: Sequence[Trial], j: int) -> bool:
    """Return whether the results that shock j moves are infinite, or always the same, at its zero.

    Otherwise the density has an edge or a pole that moves with the state, as in ``s + eps**2``.
    Particles beside it would get weights without limit.
    """
    results = np.hstack([trial.results for trial in trials])
    ends = _at_zero(trials, j)
    moved = affects(results, ends).any(axis=1)
    return all(np.unique(end[np.isfinite(end)]).size <= 1 for end in ends[moved])


def _at_zero(trials: Sequence[Trial], j: int) -> Floats:
    return np.hstack([trial.with_shock(j, 0.0).results for trial in trials])
