"""What a filter needs to know of a model, learnt by trying it at parameters all over its bounds."""

import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Bools, Floats, Ints, frozen
from ..._data import Data
from ..._models.hidden import HiddenDiffusionSimulator, HiddenStateSimulator
from ..._models.kernels.discrete_time import UNIFORM
from ..._models.state_space import StateSpaceSimulator
from ..._numerics.columns import CONTINUOUS
from .count_pivots import with_count_pivots
from .kernels.plan import NOT_SOLVED, Lattice, Roles
from .kernels.rows import NO_COMPONENT
from .lattice import NO_LATTICE, find_lattice
from .probing import Trial, differ
from .signs import find_ends, find_unsigned
from .solvability import (
    NUDGE,
    Shocks,
    changes,
    find_effects,
    find_roles,
    read_effects,
)

_MOST_NOTICED = 0.1  # as a share of the draws that a whole new shock changes
_WIDTHS = (1.0, 5.0, 30.0)  # times the shocks
_STEEP = 30.0
_TINY = 1e-9  # times a state


class NoDensityError(ValueError):
    """A model has no density that the filter can find."""


class Structure(NamedTuple):
    """A model's structure. Fields of ``Process``, ``Particles`` or ``Layout`` are as there.

    A shock ``drives`` the state if it moves it or starts it. The model ``defies_guide`` if a
    row's explanations may be far apart, or end at an edge. Without a lattice, ``off_grid`` says
    why. A column's support ``ends`` where an unsigned shock is zero.
    """

    roles: Roles
    unsigned: Ints
    ends: Floats
    drives: Bools
    supports: Floats
    touches: Bools
    defies_guide: bool
    discrete: Bools
    is_constant: bool
    components: Ints
    wanders: Ints
    lattice: Lattice
    off_grid: str


def find_structure(
    simulator: HiddenStateSimulator,
    data: Data,
    trials: Sequence[Trial],
    paths: Sequence[Trial],
    solves: bool,
) -> Structure:
    """Return a model's structure, or raise an error if it cannot be filtered.

    The ``trials`` are near the start. The ``paths`` reach further, but may be too wild to solve.
    """
    if not any(np.isfinite(trial.results).all(axis=0).any() for trial in trials):
        raise NoDensityError(
            "The model gives no finite value at any of the parameters that were tried, so the "
            "filter cannot learn what its shocks do. Narrow the bounds in params to where it "
            "works. If it calls draws.binomial, round the number of trials."
        )
    every = [*trials, *paths]
    graphs = (
        simulator.graphs(data.n_covariates) if isinstance(simulator, StateSpaceSimulator) else None
    )
    shocks = find_effects(every) if graphs is None else read_effects(graphs)
    _require_noise(simulator, shocks)
    unsigned = frozen(find_unsigned(every, shocks.used & solves), np.int64)
    ends = find_ends(every, unsigned > 0)
    if unsigned.any():
        trials = [trial.with_unsigned(unsigned) for trial in trials]
        paths = [path.with_unsigned(unsigned) for path in paths]
        every = [*trials, *paths]
    roles = find_roles(trials, shocks, solves)
    roles = with_count_pivots(every, shocks, roles) if solves else roles
    is_constant = graphs is not None and all(map(operator.is_, graphs.next, graphs.state))
    components, wanders = _find_components(simulator, trials)
    supports, touches = _find_bounds(simulator, every)
    lattice = find_lattice(simulator, graphs, trials, shocks, roles, is_constant)
    discrete = _is_discrete(every, lambda t: t.following) | _is_discrete(
        trials, lambda t: t.started
    )
    return Structure(
        roles=roles,
        unsigned=unsigned,
        ends=ends,
        drives=shocks.moves | shocks.starts,
        supports=supports,
        touches=touches,
        defies_guide=bool(
            np.delete(shocks.switches, roles.count_pivots[roles.count_pivots != NOT_SOLVED]).any()
        )
        or _has_folds(trials)
        or _has_edges(simulator, roles),
        discrete=discrete | _has_fixed_jumps(simulator, trials),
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
    is_whole = np.ones(moved.size, bool)
    for trial in trials:
        own = states(trial)
        is_whole &= ~changes(own, np.round(own)).any(axis=1)
        moved += changes(own, states(trial.with_shocks(-3.0 * trial.z))).sum(axis=1)
        noticed += changes(own, states(trial.with_shocks(trial.z + NUDGE))).sum(axis=1)
    # A component that jumps now and then to a new value, or is a copy of one, is not discrete.
    is_rough = (noticed < _MOST_NOTICED * moved) & (noticed <= moved // 1000)
    return np.asarray(is_rough | (is_whole & (moved > 0)))  # a huge count notices a nudge


def _has_fixed_jumps(simulator: HiddenStateSimulator, trials: Sequence[Trial]) -> Bools:
    """Return which components of a diffusion move only by jumps whose sizes are not continuous."""
    jumps, slides = np.zeros((2, simulator.n_states), bool)
    if isinstance(simulator, HiddenDiffusionSimulator) and simulator.process.max_jumps:
        rng = np.random.default_rng(0)
        for trial in trials:
            z = rng.standard_normal((simulator.process.n_jump_shocks, trial.z.shape[1]))
            sizes, nudged = (
                simulator.process.jump_sizes(trial.theta[0], trial.states, trial.time, shocks)
                for shocks in (z, z + NUDGE)
            )
            jumps |= (np.abs(sizes) > 0).any(axis=1)
            slides |= (changes(sizes, nudged) | changes(trial.states, trial.following)).any(axis=1)
    return jumps & ~slides


def _has_edges(simulator: HiddenStateSimulator, roles: Roles) -> bool:
    """Return whether a value is solved for along a uniform shock, whose density may end."""
    is_value = (simulator.observation.columns.kind == CONTINUOUS) & (roles.pivots != NOT_SOLVED)
    return bool(is_value.any() and roles.solvable[simulator.shock_kinds == UNIFORM].any())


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
        nudged = wide.with_shocks(wide.z + NUDGE).following
        with np.errstate(all="ignore"):
            touches |= (np.abs(np.log(nudged / wide.following)) > _STEEP * NUDGE).any(axis=1)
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
