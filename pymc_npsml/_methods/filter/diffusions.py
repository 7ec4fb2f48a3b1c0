"""The structure of a diffusion that is seen only in part.

Its step is many substeps, so a row is not solved for by a formula. A search moves each Brownian
motion's whole increment over the step, until the columns have their values.
"""

import numpy as np
from scipy import optimize

from ..._arrays import Bools, Ints, frozen
from ..._data import Data
from ..._graph.algebra import ZERO, affine, is_discrete, substitute
from ..._graph.nodes import Node, input_node, is_constant
from ..._graph.ranges import LINE, between, is_monotone
from ..._models.hidden import HiddenDiffusionSimulator
from ..._models.substeps import are_near_end
from .kernels.plan import NOT_SOLVED
from .kernels.rows import NO_COMPONENT
from .structure import Structure, require_noise

_UNREACHED = 1e3  # the cost of pairing a column with a Brownian motion that does not move it


def diffusion_structure(simulator: HiddenDiffusionSimulator, data: Data, solves: bool) -> Structure:
    """Return a hidden diffusion's structure."""
    process = simulator.process
    d = simulator.n_states
    state = [input_node("columns", j) for j in range(d)]
    coefficients, *jumps, results = (each.graph for each in simulator.compiled_functions(0))
    acts = np.ones(process.loading.max() + 2, bool)
    acts[:-1] = [not is_constant(node, 0.0) for node in coefficients or []][: acts.size - 1] or True
    loads = acts[process.loading] & (process.loading >= 0)
    used = loads.any(axis=0)
    require_noise(simulator.n_columns, int(used.sum()) + process.n_jump_shocks)
    supports = process.observation.columns.support

    discrete = np.zeros(d, bool)
    if jumps and jumps[0]:
        shocks = {input_node("columns", d + k): 0.0 for k in range(process.n_jump_shocks)}
        is_fixed = [not is_constant(size, 0.0) and is_discrete(size, shocks) for size in jumps[0]]
        discrete = np.array(is_fixed) & ~acts[:d] & ~loads.any(axis=1)

    components = np.full(simulator.n_columns, NO_COMPONENT)
    wanders = np.zeros(simulator.n_columns, bool)
    sees = np.zeros((simulator.n_columns, d), bool)
    known = simulator.parameters.ranges | {input_node("shared", 0): LINE}
    known |= {node: between(*ends) for node, ends in zip(state, supports, strict=True)}
    for c, result in enumerate(results or []):
        if solves and all(is_monotone(result, node, known) for node in state):
            sees[c] = [node.value in result.reads for node in state]
        is_folded = sees[c] & process.reflects  # so that a value has a root for each image
        if result in set(state):
            j = components[c] = result.value[1]
            values = data.sorted_table[:, c : c + 1]
            is_folded &= are_near_end(np.minimum(values - supports[j, 0], supports[j, 1] - values))
            others = [node for k, node in enumerate(results or []) if k != c]
            if coefficients and all(jumps):
                sizes = [size for each in jumps for size in each or []]
                rows = {j, *process.loading[j]}
                own = [node for k, node in enumerate(coefficients) if k in rows] + sizes[j : j + 1]
                others += [node for k, node in enumerate(coefficients) if k not in rows]
                wanders[c] = _wanders(result, own, others + sizes[:j] + sizes[j + 1 :])
        sees[c] &= not is_folded.any()

    feeds = np.ones((d, d), bool)
    if coefficients:
        feeds = np.array([[node.value in own.reads for node in state] for own in coefficients[:d]])
    reach = np.linalg.matrix_power(feeds | np.eye(d, dtype=bool), min(d, process.substeps) - 1)
    return Structure(
        moves=used,
        starts=np.zeros(used.size, bool),
        used=used,
        solvable=used,
        pivots=frozen(_pivots(sees, reach, loads), np.int64),
        supports=supports,
        touches=np.isfinite(supports).any(axis=1),
        discrete=discrete,
        components=frozen(components, np.int64),
        wanders=frozen(wanders, np.int64),
    )


def _wanders(level: Node, own: list[Node], others: list[Node]) -> bool:
    """Return whether a shift or a scaling of a component passes through its ``own`` moves."""
    if any(level.value in node.reads for node in others):
        return False
    if not any(level.value in node.reads for node in own):
        return True
    is_linear = all(affine(node, {level}) is not None for node in own)
    return is_linear and all(node is ZERO for node in substitute(own, {level: 0.0}))


def _pivots(sees: Bools, reach: Bools, loads: Bools) -> Ints:
    """Pair each column with a Brownian motion that moves it: at best directly, and it alone."""
    is_shared = loads[~sees.any(axis=0)].any(axis=0)
    costs = np.select([sees @ loads, sees @ reach @ loads], [1.0 * is_shared, 2.0], _UNREACHED)
    columns, motions = optimize.linear_sum_assignment(costs)
    pivots = np.full(len(sees), NOT_SOLVED)
    pivots[columns] = np.where(costs[columns, motions] < _UNREACHED, motions, NOT_SOLVED)
    return pivots
