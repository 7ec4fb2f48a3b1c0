"""Whether a model's state can go on a grid, and how."""

from collections.abc import Collection, Sequence

import numpy as np

from ..._arrays import frozen
from ..._graph.algebra import affine
from ..._graph.nodes import Node
from ..._models.hidden import HiddenStateSimulator
from ..._models.kernels.discrete_time import NORMAL
from ..._models.state_space import Graphs, StateSpaceSimulator
from ..._numerics.columns import CHOICE, DISCRETE
from .kernels.plan import NOT_SOLVED, Lattice, Roles
from .probing import Trial
from .solvability import Shocks, needs_kernel, round_trip

_NONE = frozen(np.empty(0), np.int64)
NO_LATTICE = Lattice(False, _NONE, _NONE, _NONE, False, False, False)


def find_lattice(
    simulator: HiddenStateSimulator,
    graphs: Graphs | None,
    trials: Sequence[Trial],
    shocks: Shocks,
    roles: Roles,
    is_constant: bool,
) -> Lattice | str:
    """Return how the state goes on a grid, or why it cannot."""
    if not isinstance(simulator, StateSpaceSimulator) or simulator.n_states > 1:
        return "its state is not one number that moves in discrete time"
    if graphs is None:
        return "one of its functions cannot be traced"
    reason = _check_moves(simulator, graphs, shocks, is_constant)
    return reason or _lay_out(simulator, graphs, trials, shocks, roles)


def _check_moves(
    simulator: StateSpaceSimulator, graphs: Graphs, shocks: Shocks, is_constant: bool
) -> str:
    """Say why the state's own moves keep it off a grid, if they do."""
    if not (shocks.moves.any() or (is_constant and shocks.starts.any())):
        return "no shock moves its state"
    is_normal = (simulator.shock_kinds[shocks.moves | shocks.starts] == NORMAL).all()
    if not (is_normal and _are_affine([*graphs.start, *graphs.next], graphs.shocks)):
        return "its start and its next state are not both normal"
    if simulator.takes_x("advance") and simulator.lags and simulator.burn_in:
        return "its lags are a second state during the burn-in"
    return ""


def _lay_out(
    simulator: StateSpaceSimulator,
    graphs: Graphs,
    trials: Sequence[Trial],
    shocks: Shocks,
    roles: Roles,
) -> Lattice | str:
    """Return how a state-space model goes on a grid, or why its columns keep it off."""
    columns = simulator.observation.columns
    reads = np.array(
        [[shock.value in own.reads for shock in graphs.shocks] for own in graphs.results]
    )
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
        and _are_affine(graphs.results, graphs.shocks)
        and not simulator.takes_x("observe")
    )
    is_linear = _are_affine(graphs.next, {*graphs.shocks, *graphs.state})
    moving, starting = (
        frozen(np.flatnonzero(each), np.int64) for each in (shocks.moves, shocks.starts)
    )
    advance_reads_x = simulator.takes_x("advance")
    own_shocks = frozen(own_shocks, np.int64)
    return Lattice(
        True, moving, starting, own_shocks, advance_reads_x, is_linear, bool(is_gaussian)
    )


def _are_affine(nodes: Sequence[Node], sources: Collection[Node]) -> bool:
    return all(affine(node, sources) is not None for node in nodes)
