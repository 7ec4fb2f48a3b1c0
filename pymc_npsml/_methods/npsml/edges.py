"""The edges of a row's support that the user did not declare, such as a shift's."""

import numpy as np
import pandas as pd

from ..._arrays import Floats, Ints, frozen
from ..._compile.interface import FunctionPointer
from ..._compile.jit import run_loop
from ..._data import Data
from ..._graph.nodes import input_node
from ..._graph.ranges import LINE, ranges
from ..._models.blackbox import BlackBoxSimulator
from ..._models.shocks import support_of
from ..._models.simulator import Simulator
from ..._models.transition import TransitionSimulator
from ..._models.trials import trial_points
from ..._numerics.columns import CONTINUOUS
from .kernels.edges import Edges
from .kernels.rows import Rows

_SLIGHT_MOVE = 0.01  # of an edge, beside the largest that a parameter makes


def find_edges(simulator: Simulator, data: Data, rows: Rows, is_wanted: bool) -> tuple[Edges, Ints]:
    """Return the edges, and the parameters that move them most."""
    is_positive = np.zeros(simulator.n_columns, bool)
    if is_wanted and isinstance(simulator, BlackBoxSimulator):
        is_positive = simulator.is_positive & ~(data.frame.values <= 0).any(axis=0)
    fixed = Edges(FunctionPointer(), frozen([]), frozen(is_positive, bool))
    formula = None
    if is_wanted and isinstance(simulator, TransitionSimulator):
        formula = _formula(simulator, data.n_covariates)
    if formula is None:
        return fixed, np.empty(0, np.int64)
    spreads = pd.DataFrame(data.frame.values).std().to_numpy()
    edges = fixed._replace(formula=formula, units=frozen(np.where(spreads > 0, spreads, 1.0)))
    first, second = trial_points(simulator.parameters.lower, simulator.parameters.upper)[:2]
    points = np.vstack([first, np.where(np.eye(first.size, dtype=bool), second, first)])
    found = np.array([edges_at(edges, point, rows.given[rows.order[0]]) for point in points])
    found[~np.isfinite(found)] = 0.0
    moves = np.abs(found[1:] - found[0]).max(axis=(1, 2))
    return edges if moves.any() else fixed, np.flatnonzero(moves > _SLIGHT_MOVE * moves.max())


def edges_at(edges: Edges, theta: Floats, x: Floats) -> Floats:
    """Return each column's lower and upper edge."""
    out = np.empty((2 * edges.units.size, 1))
    run_loop(edges.formula, theta.copy(), x.copy(), out, out)
    return out.reshape(-1, 2)


def _formula(simulator: TransitionSimulator, n_covariates: int) -> FunctionPointer | None:
    """Return the loop of the edges, if they read a parameter."""
    (step,) = simulator.compiled_functions(n_covariates)
    if step.graph is None:
        return None
    columns = simulator.observation.columns
    results = [step.graph[k] for k in columns.offset[:-1]]
    kinds = simulator.shock_kinds
    shocks = {input_node("columns", j): support_of(kind) for j, kind in enumerate(kinds)}
    found = [
        own if kind == CONTINUOUS else LINE
        for own, kind in zip(ranges(results, shocks), columns.kind, strict=True)
    ]
    ends = [end for own in found for end in own]
    reads_theta = any(kind == "theta" for end in ends for kind, _ in end.reads)
    return step.derived(ends) if reads_theta else None
