"""What a filter needs to know of a model, learnt by trying it at parameters all over its bounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Bools, Floats, Ints, frozen
from ..._models.hidden import HiddenDiffusionSimulator, HiddenStateSimulator
from ..._models.kernels.discrete_time import NORMAL
from ..._models.state_space import StateSpaceSimulator
from ..._numerics.columns import CHOICE, CONTINUOUS, DISCRETE
from .kernels.plan import NOT_SOLVED, Lattice, Roles
from .kernels.rows import NO_COMPONENT
from .probing import Trial, differ
from .solvability import Shocks, changes, find_effects, find_roles, has_index

_NUDGE = 1e-7  # of a shock, which a discrete state all but never notices
_MOST_NOTICED = 0.1  # as a share of the draws that a whole new shock changes
_EXTREME = 30.0  # times a shock
_TINY = 1e-9  # times a state

_NONE = frozen(np.empty(0), np.int64)
NO_LATTICE = Lattice(False, _NONE, _NONE, _NONE, advance_reads_x=False, is_gaussian=False)


class NoDensityError(ValueError):
    """A model has no density that the filter can find."""


class Structure(NamedTuple):
    """A model's structure. ``supports`` and ``discrete`` are for each component of the state.

    ``components`` and ``wanders`` are as in ``Layout``. Without a lattice, ``off_grid`` says why.
    """

    roles: Roles
    supports: Floats
    discrete: Bools
    is_constant: bool
    components: Ints
    wanders: Ints
    lattice: Lattice
    off_grid: str


def find_structure(
    simulator: HiddenStateSimulator, trials: Sequence[Trial], solves: bool
) -> Structure:
    """Return a model's structure, or raise an error if it cannot be filtered."""
    if not any(np.isfinite(trial.results).all(axis=0).any() for trial in trials):
        raise NoDensityError(
            "The model gives no finite value at any of the parameters that were tried, so the "
            "filter cannot learn what its shocks do. Narrow the bounds in params to where it works."
        )
    shocks = find_effects(trials)
    if isinstance(simulator, HiddenDiffusionSimulator):
        _require_noise(simulator, shocks.used.sum() + simulator.process.n_jump_shocks)
    else:
        _require_noise(simulator, shocks.used.sum())
    roles = find_roles(trials, shocks, solves)
    is_constant = not any(changes(trial.states, trial.following).any() for trial in trials)
    components, wanders = _find_components(simulator, trials)
    lattice = _find_lattice(simulator, trials, shocks, roles, is_constant)
    return Structure(
        roles=roles,
        supports=_find_supports(simulator, trials),
        discrete=_is_discrete(trials, lambda t: t.following)
        | _is_discrete(trials, lambda t: t.started),
        is_constant=is_constant,
        components=components,
        wanders=wanders,
        lattice=NO_LATTICE if isinstance(lattice, str) else lattice,
        off_grid=lattice if isinstance(lattice, str) else "",
    )


def _require_noise(simulator: HiddenStateSimulator, n_shocks: int) -> None:
    n_continuous = (simulator.observation.columns.kind == CONTINUOUS).sum()
    if n_shocks < n_continuous:
        raise NoDensityError(
            f"The model has {n_continuous} continuous column(s) but uses {n_shocks} shock(s), so "
            "its rows have no density to filter by. Add measurement noise, leave a column out, or "
            "match moments with SNM."
        )


def _is_discrete(trials: Sequence[Trial], states: Callable[[Trial], Floats]) -> Bools:
    """Return which components the shocks move only by jumps."""
    moved = 0
    noticed = 0
    for trial in trials:
        own = states(trial)
        moved += changes(own, states(trial.with_shocks(-3.0 * trial.z))).sum(axis=1)
        noticed += changes(own, states(trial.with_shocks(trial.z + _NUDGE))).sum(axis=1)
    # A component that jumps now and then to a new value, or is a copy of one, is not discrete.
    return np.asarray((noticed < _MOST_NOTICED * moved) & (noticed <= moved // 1000))


def _find_supports(simulator: HiddenStateSimulator, trials: Sequence[Trial]) -> Floats:
    """Return each component's bounds: a diffusion's own, or else 0 if nothing takes it below."""
    if isinstance(simulator, HiddenDiffusionSimulator):
        return simulator.process.observation.columns.support
    positive = np.ones(simulator.n_states, bool)
    for trial in trials:
        positive &= ~(trial.following <= 0).any(axis=1)
        for z in (trial.z, _EXTREME * trial.z):
            positive &= ~(trial.with_shocks(z).started < 0).any(axis=1)
            for states in (trial.states, _TINY * trial.states):
                positive &= ~(trial.with_states(states).with_shocks(z).following < 0).any(axis=1)
    return frozen(np.where(positive[:, None], [0.0, np.inf], [-np.inf, np.inf]))


def _find_components(simulator: HiddenStateSimulator, trials: Sequence[Trial]) -> tuple[Ints, Ints]:
    """Return the component of a diffusion that each column is, and whether it wanders."""
    components = np.full(simulator.n_columns, NO_COMPONENT)
    wanders = np.zeros(simulator.n_columns, bool)
    if isinstance(simulator, HiddenDiffusionSimulator):
        for c, j in np.ndindex(simulator.n_columns, simulator.n_states):
            if not any(changes(trial.results[c], trial.following[j]).any() for trial in trials):
                components[c] = j
                shifts = _is_symmetric(trials, c, j, lambda values: values + 1.0)
                wanders[c] = shifts or _is_symmetric(trials, c, j, lambda values: 2.0 * values)
    return frozen(components, np.int64), frozen(wanders, np.int64)


def _is_symmetric(
    trials: Sequence[Trial], c: int, j: int, change: Callable[[Floats], Floats]
) -> bool:
    """Return whether a change of component j, which is column c, passes through a step as it is."""
    for trial in trials:
        states = trial.states.copy()
        states[j] = change(states[j])
        following = trial.following.copy()
        following[j] = change(following[j])
        other = trial.with_states(states)
        if differ(other.following, following).any():
            return False
        if differ(np.delete(other.results, c, 0), np.delete(trial.results, c, 0)).any():
            return False
    return True


def _find_lattice(
    simulator: HiddenStateSimulator,
    trials: Sequence[Trial],
    shocks: Shocks,
    roles: Roles,
    is_constant: bool,
) -> Lattice | str:
    """Return how the state goes on a grid, or why it cannot."""
    if not isinstance(simulator, StateSpaceSimulator) or simulator.n_states > 1:
        return "its state is not one number that moves in discrete time"
    columns = simulator.observation.columns
    normal = simulator.shock_kinds == NORMAL
    starts = _reads(trials, lambda trial: trial.started)[0]
    if not (shocks.moves.any() or (is_constant and starts.any())):
        return "no shock moves its state"
    is_normal = normal[shocks.moves | starts].all()
    is_normal &= _is_affine(trials, lambda t: t.following) and _is_affine(
        trials, lambda t: t.started
    )
    if not is_normal:
        return "its start and its next state are not both normal"
    advance_reads_x = simulator.takes_x("advance")
    if advance_reads_x and simulator.lags and simulator.burn_in:
        return "its lags are a second state during the burn-in"

    reads = _reads(trials, lambda trial: trial.standing_results)
    reads = np.logical_or.reduceat(reads, columns.offset[:-1])
    solved = roles.pivots != NOT_SOLVED
    own_shocks = reads.argmax(axis=1)
    has_own = (reads.sum(axis=1) == solved).all() and (reads.sum(axis=0) + shocks.moves <= 1).all()
    needs_draws = np.isin(columns.kind, (CHOICE, DISCRETE)) | (has_index(columns) & ~solved)
    if not has_own or needs_draws.any():
        return "not each column has a Family, or just one shock of its own that can be solved for"
    is_gaussian = (
        simulator.observation.is_direct
        and normal[own_shocks].all()
        and _is_affine(trials, lambda trial: trial.standing_results)
        and not simulator.takes_x("observe")
    )
    moving, starting = (frozen(np.flatnonzero(each), np.int64) for each in (shocks.moves, starts))
    own_shocks = frozen(own_shocks, np.int64)
    return Lattice(True, moving, starting, own_shocks, advance_reads_x, bool(is_gaussian))


def _reads(trials: Sequence[Trial], values: Callable[[Trial], Floats]) -> Bools:
    """Return whether each of some values depends on each shock."""
    found = [
        [
            changes(values(trial), values(trial.with_shock(j, -5.0 * z)))
            for j, z in enumerate(trial.z)
        ]
        for trial in trials
    ]
    return np.asarray(np.any(found, axis=(0, 3)).T)


def _is_affine(trials: Sequence[Trial], values: Callable[[Trial], Floats]) -> bool:
    """Return whether some values are affine in the shocks, far into their tails."""
    for trial in trials:
        other = 5.0 * np.roll(trial.z, 1, axis=1)
        ends = values(trial), values(trial.with_shocks(other))
        middle = values(trial.with_shocks((trial.z + other) / 2))
        with np.errstate(all="ignore"):
            size = np.abs(ends[0]) + np.abs(ends[1])
            if differ(size + middle, size + (ends[0] + ends[1]) / 2).any():
                return False
    return True
