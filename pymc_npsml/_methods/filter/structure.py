"""What a filter needs to know of a model, as its graph shows it."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Bools, Floats, Ints, frozen
from ..._data import Data
from ..._graph.algebra import downstream, is_discrete, is_step
from ..._graph.nodes import Node, input_node, larger, walk, where
from ..._graph.ranges import LINE, Range, between, is_monotone, ranges
from ..._models.kernels.discrete_time import UNIFORM
from ..._models.shocks import support_of
from ..._models.state_space import Graphs, StateSpaceSimulator
from ..._models.trials import trial_points
from ..._numerics.columns import CONTINUOUS
from .formulas import Group, Weighing
from .kernels.plan import NOT_SOLVED
from .kernels.rows import NO_COMPONENT
from .steps import Steps

_FIRST_STEPS = 3  # enough to fill a state's lags, and too few for it to explode
_REFLECTIONS = (np.absolute, np.square, np.maximum, larger, where)


class NoDensityError(ValueError):
    """A model has no density that the filter can find."""


class Structure(NamedTuple):
    """A model's structure. Fields of ``Roles``, ``Particles`` or ``PanelLayout`` are as there.

    A shock ``moves`` the state, ``starts`` it, or is ``used`` in a step at all. The columns are
    weighed in ``groups``, and on a grid they are kept ``apart``. The model ``defies_guide`` if a
    row's explanations may be far apart, or end at an edge. An ``opaque`` one hides its moves.
    """

    moves: Bools
    starts: Bools
    used: Bools
    solvable: Bools
    pivots: Ints
    supports: Floats
    touches: Bools
    discrete: Bools
    components: Ints
    wanders: Ints
    groups: tuple[Group, ...] = ()
    apart: tuple[Group, ...] = ()
    defies_guide: bool = False
    is_constant: bool = False
    is_opaque: bool = False

    @property
    def solved_shocks(self) -> Bools:
        """Which shocks a formula or a search solves for."""
        places = [j for group in self.groups for j in group.shocks]
        return np.asarray(self.solvable | np.isin(range(self.used.size), places))

    @property
    def solved_columns(self) -> Bools:
        """Which columns those serve."""
        places = [c for group in self.groups if group.shocks for c in group.columns]
        return np.asarray((self.pivots != NOT_SOLVED) | np.isin(range(self.pivots.size), places))


def require_noise(n_continuous: int, n_shocks: int) -> None:
    """Raise an error if the continuous columns are too many to have a joint density."""
    if n_shocks < n_continuous:
        raise NoDensityError(
            f"The model has {n_continuous} continuous column(s) but uses {n_shocks} shock(s), so "
            "its rows have no density to filter by. Add measurement noise, leave a column out, or "
            "match moments with SNM."
        )


def find_structure(
    simulator: StateSpaceSimulator, data: Data, x: Floats, codes: Ints, solves: bool
) -> Structure:
    """Return a state-space model's structure, for rows with these x and these codes."""
    graphs = simulator.graphs(data.n_covariates)
    columns = simulator.observation.columns
    simulator.observation.check_counts(graphs.results, data.frame)
    thetas = trial_points(simulator.parameters.lower, simulator.parameters.upper)
    steps = Steps(simulator, data, x, thetas, _FIRST_STEPS)
    moves = graphs.shocks_of(graphs.next)
    seen = graphs.shocks_of(graphs.results)
    if not graphs.next:  # which reads them all, though a column's noise need not move it
        moves[seen] = [steps.moves_state(j) for j in np.flatnonzero(seen).tolist()]
    require_noise(int((columns.kind == CONTINUOUS).sum()), int((moves | seen).sum()))
    known = _ranges_of_inputs(simulator, graphs, data)
    discrete = np.zeros(simulator.n_states, bool)
    for nodes in filter(None, [graphs.next, graphs.start]):
        discrete |= [_moves_by_jumps(node, graphs) for node in nodes]
    supports = np.array([[end.value for end in known[node]] for node in graphs.state])
    reflects = [_reflects(node, graphs) for node in graphs.next] or False
    structure = Structure(
        moves=moves,
        starts=graphs.shocks_of(graphs.start) & ("initial" in simulator.arguments),
        used=moves | seen,
        solvable=np.zeros(moves.size, bool),
        pivots=frozen([NOT_SOLVED] * simulator.n_columns, np.int64),
        supports=supports,
        touches=np.isfinite(supports[:, 0]) & reflects,
        discrete=discrete,
        components=frozen([NO_COMPONENT] * simulator.n_columns, np.int64),
        wanders=frozen([False] * simulator.n_columns, np.int64),
        is_constant=bool(graphs.next) and all(map(operator.is_, graphs.next, graphs.state)),
        is_opaque=not graphs.next,
    )
    if solves:
        weighing = Weighing(graphs, simulator.observation, codes, discrete)
        structure = _with_solutions(structure, weighing, steps)
    return structure._replace(defies_guide=_defies_guide(simulator, graphs, structure, known))


def _with_solutions(structure: Structure, weighing: Weighing, steps: Steps) -> Structure:
    """Take formulas if the graph has them, or else search along a lone column's lone shock."""
    graphs = weighing.graphs
    private = structure.used & ~structure.moves
    apart = weighing.apart(private) if graphs.results else []
    is_lone = weighing.observation.is_direct and structure.pivots.size == private.sum() == 1
    if is_lone and not any(group.shocks for group in apart):
        pivots = frozen(np.flatnonzero(private), np.int64)
        if not steps.folds(int(pivots[0])):
            return structure._replace(solvable=private, pivots=pivots)
    groups = weighing.jointly(apart, private) if graphs.next else apart
    return structure._replace(
        groups=tuple(groups) * any(group.shocks for group in groups),
        apart=tuple(apart) * any(group.shocks for group in apart),
    )


def _moves_by_jumps(node: Node, graphs: Graphs) -> bool:
    return bool(graphs.shocks_of([node]).any()) and is_discrete(node, graphs.shocks)


def _ranges_of_inputs(
    simulator: StateSpaceSimulator, graphs: Graphs, data: Data
) -> dict[Node, Range]:
    """Return them with a lower bound of 0 for each component that no step can take below it."""
    table = np.nan_to_num(data.table[:, : simulator.n_columns + data.n_covariates])
    d = simulator.n_columns
    is_positive = [False] * (simulator.lags * d) + (table[:, d:] >= 0).all(axis=0).tolist()
    known = simulator.parameters.ranges | {n: support_of(k) for n, k in graphs.shocks.items()}
    for k, own in enumerate(is_positive, simulator.n_states):
        known[input_node("columns", k)] = between(0.0, math.inf) if own else LINE
    start = np.full(simulator.n_states, bool(graphs.next))
    if graphs.start:
        start &= [own.low.value >= 0 for own in ranges(graphs.start, known)]
    elif "initial" not in simulator.arguments:
        start &= ~(simulator.trial_initial_state() < 0)
    while True:
        for nodes in (graphs.state, graphs.following):
            for node, own in zip(nodes, start, strict=True):
                known[node] = between(0.0, math.inf) if own else LINE
        stays = start & ([own.low.value >= 0 for own in ranges(graphs.next, known)] or False)
        if (stays == start).all():
            return known
        start = stays


def _reflects(node: Node, graphs: Graphs) -> bool:
    """Return whether a positive component may be held at zero, and is not a product of shocks."""
    random = downstream([node], graphs.shocks)
    outer = walk([node], lambda part: part.op is np.exp)
    return any(part.op in _REFLECTIONS and part in random for part in outer)


def _defies_guide(
    simulator: StateSpaceSimulator, graphs: Graphs, structure: Structure, known: dict[Node, Range]
) -> bool:
    def slides(nodes: Sequence[Node]) -> Bools:
        smooth = set(walk(nodes, is_step))
        return np.array([shock in smooth for shock in graphs.shocks])

    if not (graphs.next and graphs.results):
        return not graphs.next
    solved = structure.solved_shocks
    switches = structure.used & ~slides([*graphs.next, *graphs.results]) & ~solved
    columns = simulator.observation.columns
    values = [graphs.results[k] for k in columns.offset[:-1][columns.kind == CONTINUOUS]]
    has_edge = slides(values) & solved & (simulator.shock_kinds == UNIFORM)
    pairs = ((result, node) for result in graphs.results for node in graphs.following)
    return bool(switches.any() or has_edge.any()) or any(
        is_monotone(*pair, known) is False for pair in pairs
    )
