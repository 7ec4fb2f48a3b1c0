"""Whether a model's state can go on a grid, and how."""

from collections.abc import Collection, Sequence

import numpy as np

from ..._arrays import Ints, frozen
from ..._data import Data
from ..._graph.algebra import affine
from ..._graph.nodes import Node
from ..._models.hidden import HiddenStateSimulator
from ..._models.kernels.discrete_time import NORMAL
from ..._models.state_space import Graphs, StateSpaceSimulator
from ..._numerics.columns import PROBABILITIES
from .kernels.plan import Lattice, Roles
from .roles import make_roles
from .structure import Structure

_NONE = frozen(np.empty(0), np.int64)


def no_lattice(roles: Roles) -> Lattice:
    """Return the lattice of a filter that has none."""
    return Lattice(False, roles, _NONE, _NONE, _NONE, False, False)


def find_lattice(
    simulator: HiddenStateSimulator, data: Data, structure: Structure, codes: Ints
) -> Lattice | str:
    """Return how the state goes on a grid, or why it cannot."""
    if not isinstance(simulator, StateSpaceSimulator) or simulator.n_states > 1:
        return "its state is not one number that moves in discrete time"
    graphs = simulator.graphs(data.n_covariates)
    if not all(each.graph for each in simulator.compiled_functions(data.n_covariates)):
        return "one of its functions cannot be traced"
    if reason := _check_moves(simulator, graphs, structure):
        return reason
    roles = make_roles(simulator, data, structure, codes, on_grid=True)
    seen = graphs.shocks_of(graphs.results)
    left = roles.reads.any(axis=0) if roles.n_groups else seen & ~structure.solvable
    needs_draws = roles.direct & (simulator.observation.columns.kind < PROBABILITIES)
    if left.any() or roles.n_spares or needs_draws.any():
        return "its rows' density given the state has no formula"
    reads = np.array([graphs.shocks_of([result]) for result in graphs.results])
    is_gaussian = (
        simulator.observation.is_direct
        and (reads.sum(axis=1) == 1).all()
        and (simulator.shock_kinds[seen] == NORMAL).all()
        and _are_affine(graphs.results, graphs.shocks)
        and not simulator.takes_x("observe")
    )
    return Lattice(
        is_used=True,
        roles=roles,
        moving=frozen(np.flatnonzero(structure.moves), np.int64),
        starting=frozen(np.flatnonzero(structure.starts), np.int64),
        own_shocks=frozen(reads.argmax(axis=1), np.int64) if is_gaussian else _NONE,
        advance_reads_x=simulator.takes_x("advance"),
        is_linear=_are_affine(graphs.next, {*graphs.shocks, *graphs.state}),
    )


def _check_moves(simulator: StateSpaceSimulator, graphs: Graphs, structure: Structure) -> str:
    """Say why the state's own moves keep it off a grid, if they do."""
    if not (structure.moves.any() or (structure.is_constant and structure.starts.any())):
        return "no shock moves its state"
    is_normal = (simulator.shock_kinds[structure.moves | structure.starts] == NORMAL).all()
    if not (is_normal and _are_affine([*graphs.start, *graphs.next], graphs.shocks)):
        return "its start and its next state are not both normal"
    if simulator.takes_x("advance") and simulator.lags and simulator.burn_in:
        return "its lags are a second state during the burn-in"
    return ""


def _are_affine(nodes: Sequence[Node], sources: Collection[Node]) -> bool:
    return all(affine(node, sources) is not None for node in nodes)
