"""Whether a model's state can go on a grid, and how."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._arrays import Bools, Floats, frozen
from ..._models.hidden import HiddenStateSimulator
from ..._models.kernels.discrete_time import NORMAL
from ..._models.state_space import StateSpaceSimulator
from ..._numerics.columns import CHOICE, DISCRETE
from .kernels.plan import NOT_SOLVED, Lattice, Roles
from .probing import Trial, differ
from .solvability import FAR, Shocks, affects, needs_kernel, round_trip

_NONE = frozen(np.empty(0), np.int64)
NO_LATTICE = Lattice(False, _NONE, _NONE, _NONE, False, False, False)


def find_lattice(
    simulator: HiddenStateSimulator,
    trials: Sequence[Trial],
    paths: Sequence[Trial],
    shocks: Shocks,
    roles: Roles,
    is_constant: bool,
) -> Lattice | str:
    """Return how the state goes on a grid, or why it cannot."""
    if not isinstance(simulator, StateSpaceSimulator) or simulator.n_states > 1:
        return "its state is not one number that moves in discrete time"
    every = [*trials, *paths]
    reason = _check_moves(simulator, every, shocks, is_constant)
    return reason or _lay_out(simulator, trials, every, shocks, roles)


def _check_moves(
    simulator: StateSpaceSimulator, trials: Sequence[Trial], shocks: Shocks, is_constant: bool
) -> str:
    """Say why the state's own moves keep it off a grid, if they do."""
    if not (shocks.moves.any() or (is_constant and shocks.starts.any())):
        return "no shock moves its state"
    is_normal = (simulator.shock_kinds[shocks.moves | shocks.starts] == NORMAL).all()
    is_affine = _is_affine(trials, lambda t: t.following) and _is_affine(
        trials, lambda t: t.started
    )
    if not (is_normal and is_affine):
        return "its start and its next state are not both normal"
    if simulator.takes_x("advance") and simulator.lags and simulator.burn_in:
        return "its lags are a second state during the burn-in"
    return ""


def _lay_out(
    simulator: StateSpaceSimulator,
    trials: Sequence[Trial],
    every: Sequence[Trial],
    shocks: Shocks,
    roles: Roles,
) -> Lattice | str:
    """Return how a state-space model goes on a grid, or why its columns keep it off."""
    columns = simulator.observation.columns
    reads = _reads(every, lambda trial: trial.standing_results)
    reads = np.logical_or.reduceat(reads, columns.offset[:-1])
    solved = roles.pivots != NOT_SOLVED
    own_shocks = reads.argmax(axis=1)
    counted = roles.count_pivots != NOT_SOLVED
    has_own = (reads.sum(axis=1) == solved | counted).all() and (
        reads.sum(axis=0) + shocks.moves <= 1
    ).all()
    needs_draws = (columns.kind == CHOICE) | needs_kernel(columns, roles)
    needs_draws |= (columns.kind == DISCRETE) & ~(counted & (own_shocks == roles.count_pivots))
    alone = roles._replace(
        solvable=frozen(reads[solved].any(axis=0), np.int64),
        pivots=frozen(np.where(solved, own_shocks, NOT_SOLVED), np.int64),
    )
    if not has_own or needs_draws.any() or not round_trip(trials, alone).is_unique:
        return "not each column has a Family, or just one shock of its own that can be solved for"
    is_gaussian = (
        simulator.observation.is_direct
        and (simulator.shock_kinds[own_shocks] == NORMAL).all()
        and _is_affine(every, lambda trial: trial.standing_results)
        and not simulator.takes_x("observe")
    )
    is_linear = _is_affine(every, lambda trial: trial.following, in_states=True)
    moving, starting = (
        frozen(np.flatnonzero(each), np.int64) for each in (shocks.moves, shocks.starts)
    )
    advance_reads_x = simulator.takes_x("advance")
    own_shocks = frozen(own_shocks, np.int64)
    return Lattice(
        True, moving, starting, own_shocks, advance_reads_x, is_linear, bool(is_gaussian)
    )


def _reads(trials: Sequence[Trial], values: Callable[[Trial], Floats]) -> Bools:
    """Return whether each of some values depends on each shock."""
    found = [
        [
            affects(values(trial), values(trial.with_shock(j, -FAR * z))).any(axis=1)
            for j, z in enumerate(trial.z)
        ]
        for trial in trials
    ]
    return np.asarray(np.any(found, axis=0).T)


def _is_affine(
    trials: Sequence[Trial], values: Callable[[Trial], Floats], in_states: bool = False
) -> bool:
    """Return whether some values are affine in the shocks, and perhaps the states, even far out."""
    for trial in trials:
        z = FAR * np.roll(trial.z, 1, axis=1)
        far = FAR * np.roll(trial.following, 1, axis=1) * np.geomspace(1e-3, 1e6, z.shape[1])
        states = far if in_states else trial.states
        ends = values(trial), values(trial.with_states(states).with_shocks(z))
        halfway = trial.with_states((trial.states + states) / 2).with_shocks((trial.z + z) / 2)
        with np.errstate(all="ignore"):
            size = np.abs(ends[0]) + np.abs(ends[1])
            is_lost = np.isfinite(ends[0]) & np.isnan(ends[1]) & np.isfinite(states).all(axis=0)
            if (is_lost | differ(size + values(halfway), size + (ends[0] + ends[1]) / 2)).any():
                return False
    return True
