"""Which shocks a row can be solved for.

The test is a round trip: simulate a row, solve for its shocks as the filter would, and see whether
they come back. They do not if the row has two roots, as a square gives. The widest set of
shocks that passes is used, and a column for which none does gets a kernel.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._arrays import Bools, Floats, Ints, frozen
from ..._graph.algebra import is_step
from ..._graph.nodes import Node, walk
from ..._models.kernels.discrete_time import UNIFORM
from ..._models.state_space import Graphs
from ..._numerics.columns import CHOICE, CONTINUOUS, THRESHOLD, Columns
from .kernels.plan import NOT_SOLVED, Roles
from .kernels.probes import solve_back
from .probing import Trial, differ

NUDGE = 1e-7  # of a shock, which a comparison all but never notices
FAR = 5.0  # times a shock
_OTHER_ROOT = 1e-3  # standard deviations from the true shock
MOST_OTHER_ROOTS = 0.005  # as a share of the draws
# A draw may have no noise, as when a variance is cut off at 0. It then has no root and no density.
_MOST_ROOTLESS = 0.5
_STEP = 1e-4
_NEW = 1e-4  # of a column's gradient: with less beyond those of other columns, it has none
_MOST_SUBSETS = 20
_TINY = 1e-12


class Shocks(NamedTuple):
    """Whether each shock ``starts`` the state, ``moves`` it, and is ``used`` in a step at all.

    One that ``switches`` acts only by jumps, as it does when it is compared with a probability.
    """

    starts: Bools
    moves: Bools
    used: Bools
    switches: Bools


def read_effects(graphs: Graphs) -> Shocks:
    """Return what each shock does, by the model's graph."""

    def reach(nodes: Iterable[Node]) -> Bools:
        found = set(nodes)
        return np.array([shock in found for shock in graphs.shocks])

    steps = [*graphs.next, *graphs.results]
    used = reach(walk(steps))
    slides = reach(walk(steps, is_step))
    return Shocks(reach(walk(graphs.start)), reach(walk(graphs.next)), used, used & ~slides)


def find_effects(trials: Sequence[Trial]) -> Shocks:
    """Return what each shock does. Far out, a comparison with a rare event shows too."""
    k = len(trials[0].z)
    starts, moves, used, slides = np.zeros((4, k), bool)
    for trial, j in itertools.product(trials, range(k)):
        other = trial.with_shock(j, -FAR * trial.z[j])
        starts[j] |= affects(trial.started, other.started).any()
        moves[j] |= affects(trial.following, other.following).any()
        used[j] |= moves[j] or affects(trial.results, other.results).any()
        if not slides[j]:
            nudged = trial.with_shock(j, trial.z[j] + NUDGE)
            slides[j] |= changes(trial.following, nudged.following).any()
            slides[j] |= changes(trial.results, nudged.results).any()
    return Shocks(starts, moves, used, used & ~slides)


def changes(a: Floats, b: Floats) -> Bools:
    """Return where two finite values are not the same to the last bit."""
    return np.asarray(np.isfinite(a) & np.isfinite(b) & (a != b))


def affects(a: Floats, b: Floats) -> Bools:
    """Return where a value changes, or where only one of the two has failed."""
    return np.asarray(changes(a, b) | (np.isfinite(a) != np.isfinite(b)))


def has_index(columns: Columns) -> Bools:
    """Return which columns need either a shock to be solved for or a kernel."""
    return np.isin(columns.kind, (CONTINUOUS, THRESHOLD, CHOICE))


def needs_kernel(columns: Columns, roles: Roles) -> Bools:
    """Return which columns have no shock that can be solved for, and need one."""
    return np.asarray(has_index(columns) & (roles.pivots == NOT_SOLVED))


def find_roles(trials: Sequence[Trial], shocks: Shocks, solves: bool) -> Roles:
    """Return the roles that solve for the most columns, with no counts or bandwidth yet."""
    columns = trials[0].process.model.columns
    used = frozen(shocks.used, np.int64)
    none = _pivots(columns.kind.size, [], [])
    best = Roles(used, frozen(0 * used, np.int64), none, none)
    if not solves:
        return best
    gradients = np.concatenate([_gradients(trial) for trial in trials])
    wanted = [has_index(columns), columns.kind == CONTINUOUS]
    wanted += list(np.diag(has_index(columns))) if columns.kind.size > 1 else []
    for own, solvable in itertools.product(wanted, _candidates(trials[0], shocks)):
        solved = _independent(gradients * solvable, np.flatnonzero(own))
        if len(solved) <= (best.pivots != NOT_SOLVED).sum():
            continue
        pivots = _pivots(columns.kind.size, solved, np.flatnonzero(solvable)[: len(solved)])
        roles = Roles(used, frozen(solvable, np.int64), pivots, none)
        trip = round_trip(trials, roles)
        if trip.is_unique:
            best = roles._replace(pivots=_steadiest_pivots(trip.directions, solved, solvable))
    return best


def _candidates(trial: Trial, shocks: Shocks) -> Iterator[Bools]:
    """Yield sets of shocks, the widest first. A uniform one is often compared with a number."""
    sliding = shocks.used & ~shocks.switches
    smooth = sliding & (trial.process.shock_kinds != UNIFORM)
    private = sliding & ~shocks.moves
    masks = [sliding, smooth, private, private & smooth]
    m = int(has_index(trial.process.model.columns).sum())
    private_first = sorted(np.flatnonzero(sliding), key=lambda j: shocks.moves[j])
    for size in range(m, 0, -1):
        subsets = itertools.islice(itertools.combinations(private_first, size), _MOST_SUBSETS)
        masks += [np.isin(range(private.size), subset) for subset in subsets]
    for mask in dict.fromkeys(map(tuple, masks)):
        yield np.array(mask)


def _gradients(trial: Trial) -> Floats:
    """Return ``(draws, columns, shocks)`` slopes; for a choice, of its first utility's lead."""
    columns = trial.process.model.columns
    first = columns.offset[:-1]
    is_choice = columns.kind == CHOICE
    slopes = []
    for j, z in enumerate(trial.z):
        moved = trial.with_shock(j, z + _STEP).results
        with np.errstate(all="ignore"):
            rise = np.where(changes(moved, trial.results), moved - trial.results, 0.0)
        slopes.append(rise[first] - is_choice[:, None] * rise[first + is_choice])
    return np.transpose(slopes)


def _independent(gradients: Floats, wanted: Ints) -> list[int]:
    """Return as many of the columns as the shocks can move apart from each other."""
    size = np.abs(gradients).max(axis=2, keepdims=True)
    unit = np.divide(gradients, size, out=np.zeros_like(gradients), where=size > 0)
    kept: list[int] = []
    for c in wanted:
        ranks = np.linalg.matrix_rank(unit[:, [*kept, c]], tol=_NEW)
        if (ranks > len(kept)).mean() > (1 - _MOST_ROOTLESS) / 2:
            kept.append(int(c))
    return kept


def _pivots(n_columns: int, solved: Sequence[int], axes: Sequence[int] | Ints) -> Ints:
    pivots = np.full(n_columns, NOT_SOLVED)
    pivots[list(solved)] = axes
    return frozen(pivots, np.int64)


def _steadiest_pivots(directions: Floats, solved: Sequence[int], solvable: Bools) -> Ints:
    """Give each column the axis that its direction is least often at right angles to."""
    axes = np.flatnonzero(solvable)
    closeness = np.log(np.abs(directions[:, solved][:, :, axes]) + _TINY).mean(axis=0)
    _, chosen = optimize.linear_sum_assignment(closeness, maximize=True)
    return _pivots(directions.shape[1], solved, axes[chosen])


class RoundTrip(NamedTuple):
    """The shares of the draws that gave another root and none, and the others' directions."""

    other_roots: float
    rootless: float
    directions: Floats

    @property
    def is_unique(self) -> bool:
        """Whether the shocks came back."""
        return self.other_roots <= MOST_OTHER_ROOTS and self.rootless <= _MOST_ROOTLESS


def round_trip(trials: Sequence[Trial], roles: Roles) -> RoundTrip:
    """Solve for the shocks of the trials' draws."""
    columns = trials[0].process.model.columns
    widths = np.diff(columns.offset)
    misses = []
    directions = []
    for trial in trials:
        sound = np.isfinite(trial.results).all(axis=0) & np.isfinite(trial.following).all(axis=0)
        # Noise that is lost in a value's rounding cannot be found again.
        quiet = trial.with_shocks(trial.z * (1 + _OTHER_ROOT))
        sound &= ~(
            changes(trial.results, quiet.results) & ~differ(trial.results, quiet.results)
        ).any(0)
        values = np.clip(trial.results[columns.offset[:-1]].T, *columns.limits.T)
        categories = np.arange(len(values))[:, None] % np.where(columns.kind == CHOICE, widths, 1)
        y = np.where(columns.kind == CONTINUOUS, values, categories)
        given, z, y = map(
            np.ascontiguousarray, (trial.given[:, sound], trial.z[:, sound], y[sound])
        )
        found = solve_back(trial.process, roles, trial.theta, trial.time, given, z, y)
        misses.append(found[0])
        directions.append(found[1])
    miss = np.concatenate(misses)
    n = max(miss.size, 1)
    rooted = np.isfinite(miss)
    return RoundTrip(
        (miss > _OTHER_ROOT).sum() / n, 1.0 - rooted.sum() / n, np.concatenate(directions)[rooted]
    )
