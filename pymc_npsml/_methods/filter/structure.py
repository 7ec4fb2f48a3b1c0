"""What a filter needs to know of a model, learnt by trying it at parameters all over its bounds."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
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
from .solvability import Shocks, affects, changes, find_effects, find_roles, has_index, round_trip

_NUDGE = 1e-7  # of a shock, which a discrete state all but never notices
_MOST_NOTICED = 0.1  # as a share of the draws that a whole new shock changes
_FAR = 5.0  # times a shock
_WIDTHS = (1.0, 5.0, 30.0)  # times the shocks
_STEEP = 30.0
_TINY = 1e-9  # times a state

_NONE = frozen(np.empty(0), np.int64)
NO_LATTICE = Lattice(False, _NONE, _NONE, _NONE, False, False, False)


class NoDensityError(ValueError):
    """A model has no density that the filter can find."""


class Structure(NamedTuple):
    """A model's structure. Fields that ``Particles`` or ``Layout`` have too are as there.

    A shock ``drives`` the state if it moves it or starts it. The model ``is_multimodal`` if a row
    may have explanations that are far apart. Without a lattice, ``off_grid`` says why.
    """

    roles: Roles
    drives: Bools
    supports: Floats
    touches: Bools
    is_multimodal: bool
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
    _require_noise(simulator, shocks)
    roles = find_roles(trials, shocks, solves)
    is_constant = not any(changes(trial.states, trial.following).any() for trial in trials)
    components, wanders = _find_components(simulator, trials)
    supports, touches = _find_bounds(simulator, trials)
    lattice = _find_lattice(simulator, trials, shocks, roles, is_constant)
    return Structure(
        roles=roles,
        drives=shocks.moves | shocks.starts,
        supports=supports,
        touches=touches,
        is_multimodal=_has_switches(trials) or _has_folds(trials),
        discrete=_is_discrete(trials, lambda t: t.following)
        | _is_discrete(trials, lambda t: t.started),
        is_constant=is_constant,
        components=components,
        wanders=wanders,
        lattice=NO_LATTICE if isinstance(lattice, str) else lattice,
        off_grid=lattice if isinstance(lattice, str) else "",
    )


def _require_noise(simulator: HiddenStateSimulator, shocks: Shocks) -> None:
    n_shocks = int(shocks.used.sum())
    if isinstance(simulator, HiddenDiffusionSimulator):
        n_shocks += simulator.process.n_jump_shocks
    n_continuous = (simulator.observation.columns.kind == CONTINUOUS).sum()
    if n_shocks < n_continuous:
        raise NoDensityError(
            f"The model has {n_continuous} continuous column(s) but uses {n_shocks} shock(s), so "
            "its rows have no density to filter by. Add measurement noise, leave a column out, or "
            "match moments with SNM."
        )


def _is_discrete(trials: Sequence[Trial], states: Callable[[Trial], Floats]) -> Bools:
    """Return which components the shocks move only by jumps."""
    moved, noticed = np.zeros((2, len(trials[0].states)), np.int64)
    for trial in trials:
        own = states(trial)
        moved += changes(own, states(trial.with_shocks(-3.0 * trial.z))).sum(axis=1)
        noticed += changes(own, states(trial.with_shocks(trial.z + _NUDGE))).sum(axis=1)
    # A component that jumps now and then to a new value, or is a copy of one, is not discrete.
    return np.asarray((noticed < _MOST_NOTICED * moved) & (noticed <= moved // 1000))


def _has_switches(trials: Sequence[Trial]) -> bool:
    """Return whether a shock acts on the results only by jumps, as in a mixture."""
    for j in range(len(trials[0].z)):
        noticed = [
            changes(t.results, t.with_shock(j, t.z[j] + _NUDGE).results).any() for t in trials
        ]
        moved = [affects(t.results, t.with_shock(j, -_FAR * t.z[j]).results).any() for t in trials]
        if any(moved) and not any(noticed):
            return True
    return False


def _has_folds(trials: Sequence[Trial]) -> bool:
    """Return whether a result both rises and falls with a state or a shock, as a square does."""
    if trials[0].process.model.advance.address == 0:
        return False  # a diffusion's results are solved for, and so have passed a stricter test
    for trial in trials:
        n_states, n = trial.following.shape
        draws = np.vstack([trial.following, trial.z])
        alike = replace(trial, given=np.repeat(trial.given[:, :1], n, axis=1))
        for j, values in enumerate(draws):
            swept = np.repeat(draws[:, :1], n, axis=1)
            swept[j] = np.sort(values)
            results = (
                alike.with_states(swept[:n_states]).with_shocks(swept[n_states:]).standing_results
            )
            with np.errstate(invalid="ignore"):
                steps = np.where(differ(results[:, :-1], results[:, 1:]), np.diff(results), 0.0)
            if ((steps > 0).any(axis=1) & (steps < 0).any(axis=1)).any():
                return True
    return False


def _find_bounds(simulator: HiddenStateSimulator, trials: Sequence[Trial]) -> tuple[Floats, Bools]:
    """Return the supports, and whether each component touches its own.

    They are a diffusion's, or else have a lower bound of 0 if nothing takes a component below.
    """
    if isinstance(simulator, HiddenDiffusionSimulator):
        supports = simulator.process.observation.columns.support
        return supports, np.isfinite(supports).any(axis=1)
    touches, is_negative = np.zeros((2, simulator.n_states), bool)
    for trial, width in itertools.product(trials, _WIDTHS):
        wide = trial.with_shocks(width * trial.z)
        for states in (
            wide.started,
            wide.following,
            wide.with_states(_TINY * wide.states).following,
        ):
            is_negative |= (states < 0).any(axis=1)
        # On a log scale, a component that is a product of its shocks has modest slopes.
        nudged = wide.with_shocks(wide.z + _NUDGE).following
        with np.errstate(all="ignore"):
            touches |= (np.abs(np.log(nudged / wide.following)) > _STEEP * _NUDGE).any(axis=1)
        touches |= (trial.following == 0).any(axis=1)
    supports = np.where(is_negative[:, None], [-np.inf, np.inf], [0.0, np.inf])
    return supports, touches & ~is_negative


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
    starts = shocks.starts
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
    alone = roles._replace(
        solvable=frozen(reads.any(axis=0), np.int64),
        pivots=frozen(np.where(solved, own_shocks, NOT_SOLVED), np.int64),
    )
    if not has_own or needs_draws.any() or not round_trip(trials, alone).is_unique:
        return "not each column has a Family, or just one shock of its own that can be solved for"
    is_gaussian = (
        simulator.observation.is_direct
        and normal[own_shocks].all()
        and _is_affine(trials, lambda trial: trial.standing_results)
        and not simulator.takes_x("observe")
    )
    is_linear = _is_affine(trials, lambda trial: trial.following, in_states=True)
    moving, starting = (frozen(np.flatnonzero(each), np.int64) for each in (shocks.moves, starts))
    own_shocks = frozen(own_shocks, np.int64)
    return Lattice(
        True, moving, starting, own_shocks, advance_reads_x, is_linear, bool(is_gaussian)
    )


def _reads(trials: Sequence[Trial], values: Callable[[Trial], Floats]) -> Bools:
    """Return whether each of some values depends on each shock."""
    found = [
        [
            affects(values(trial), values(trial.with_shock(j, -_FAR * z)))
            for j, z in enumerate(trial.z)
        ]
        for trial in trials
    ]
    return np.asarray(np.any(found, axis=(0, 3)).T)


def _is_affine(
    trials: Sequence[Trial], values: Callable[[Trial], Floats], in_states: bool = False
) -> bool:
    """Return whether some values are affine in the shocks, and perhaps the states, even far out."""
    for trial in trials:
        z = _FAR * np.roll(trial.z, 1, axis=1)
        far = _FAR * np.roll(trial.following, 1, axis=1) * np.geomspace(1e-3, 1e6, z.shape[1])
        states = far if in_states else trial.states
        ends = values(trial), values(trial.with_states(states).with_shocks(z))
        halfway = trial.with_states((trial.states + states) / 2).with_shocks((trial.z + z) / 2)
        with np.errstate(all="ignore"):
            size = np.abs(ends[0]) + np.abs(ends[1])
            is_lost = np.isfinite(ends[0]) & np.isnan(ends[1]) & np.isfinite(states).all(axis=0)
            if (is_lost | differ(size + values(halfway), size + (ends[0] + ends[1]) / 2)).any():
                return False
    return True
