"""Shocks whose sign does not matter, as in a log squared return.

A row has two roots in such a shock, and so cannot be solved for. The model's law is the same if
the shock is drawn from its positive half alone, and the root is then unique.
"""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Bools
from ..._models.kernels.discrete_time import UNIFORM
from .probing import Trial, differ
from .solvability import FAR, affects


def find_unsigned(trials: Sequence[Trial], candidates: Bools) -> Bools:
    """Return which of some shocks are to be drawn from their positive half."""
    unsigned = candidates & (trials[0].process.shock_kinds != UNIFORM)
    for j in np.flatnonzero(unsigned).tolist():
        unsigned[j] = is_even(trials, j) and _ends_in_one_place(trials, j)
    return np.asarray(unsigned)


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
    ends = np.hstack([trial.with_shock(j, 0.0).results for trial in trials])
    moved = affects(results, ends).any(axis=1)
    return all(np.unique(end[np.isfinite(end)]).size <= 1 for end in ends[moved])
