"""Which shock each count is monotone in, so that the filter can search along it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import Bools, Floats, Ints, frozen
from ..._models.kernels.discrete_time import COUNT_REACH
from ..._numerics.columns import DISCRETE
from .kernels.plan import NOT_SOLVED, Roles
from .probing import Trial
from .solvability import Shocks, changes

_SWEEP = COUNT_REACH * np.linspace(-1, 1, 51)  # the standard normals at which monotony is checked
_N_SWEEPS = 4  # in each trial


def with_count_pivots(trials: Sequence[Trial], shocks: Shocks, roles: Roles) -> Roles:
    """Give each count the shock that moves it most, of those that leave earlier columns alone.

    A shock that does not move the state comes first: it needs no luck in the others.
    """
    columns = trials[0].process.model.columns
    counts = np.flatnonzero(columns.kind == DISCRETE)
    candidates = np.flatnonzero(shocks.used & (roles.solvable == 0))
    if not (counts.size and candidates.size):
        return roles
    sweeps = np.array([_sweep(trials, j)[columns.offset[:-1]] for j in candidates.tolist()])
    rises = _rises(sweeps)
    moves = changes(sweeps[..., :1], sweeps).any(axis=(2, 3))
    effects = np.log1p(np.abs(rises).sum(axis=3)).mean(axis=2)
    is_settled = roles.pivots != NOT_SOLVED
    pivots = np.full(is_settled.size, NOT_SOLVED)
    for c in counts:
        is_sound = moves[:, c] & ~_folds(rises[:, c]) & ~moves[:, is_settled].any(axis=1)
        if is_sound.any():
            ranks = np.lexsort([effects[:, c], ~shocks.moves[candidates], is_sound])
            pivots[c] = candidates[ranks[-1]]
            is_settled[c] = True
    return roles._replace(count_pivots=frozen(pivots, np.int64))


def folded_counts(trials: Sequence[Trial], count_pivots: Ints) -> list[int]:
    """Return the columns that both rise and fall with their pivots, in these trials."""
    offset = trials[0].process.model.columns.offset
    return [
        c
        for c, j in enumerate(count_pivots)
        if j != NOT_SOLVED and _folds(_rises(_sweep(trials, j)[offset[c]]))
    ]


def _sweep(trials: Sequence[Trial], j: int) -> Floats:
    """Return ``(results, sweeps, places)``, as shock j moves and all else is held."""
    found = []
    for trial in trials:
        own = np.repeat(np.linspace(0, trial.z.shape[1] - 1, _N_SWEEPS).astype(int), _SWEEP.size)
        held = replace(trial, given=trial.given.take(own, axis=1), z=trial.z.take(own, axis=1))
        results = held.with_shock(j, np.tile(_SWEEP, _N_SWEEPS)).results
        found.append(results.reshape(len(results), _N_SWEEPS, -1))
    return np.concatenate(found, axis=1)


def _rises(sweeps: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.diff(sweeps), posinf=0.0, neginf=0.0)


def _folds(rises: Floats) -> Bools:
    """Return whether any of ``(sweeps, places)`` rises has both signs."""
    return np.asarray(((rises > 0).any(axis=-1) & (rises < 0).any(axis=-1)).any(axis=-1))
