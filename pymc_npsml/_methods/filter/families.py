"""A column whose shocks are its own has a law given the state, which its graph may show.

Such a column is a `Family` in disguise. A count's probability is then a formula, where a search
along its shock would call the simulator some seventy times. And a value that is folded or
mixed has the sum over all its branches, where the filter's solver would find one root.
"""

import itertools
import math

import numpy as np

from ..._data import Data
from ..._graph.algebra import downstream
from ..._graph.nodes import CONSTANT, Node, input_node, rewrite, walk, where
from ..._graph.quantiles import BINOMIAL, COUNTS
from ..._graph.trace import OpaqueError
from ..._models.hidden import HiddenStateSimulator
from ..._models.kernels.discrete_time import UNIFORM
from ..._models.observation import Observation
from ..._models.outcomes import Continuous, Discrete, Family
from ..._models.parameters import Parameters
from ..._models.state_space import StateSpaceSimulator
from ..density.kernels.patterns import VALUE
from ..density.row import row_density

_ALONE = [
    Observation([outcome], Parameters({"unused": (0, 1)})) for outcome in (Continuous(), Discrete())
]


def with_families(simulator: HiddenStateSimulator, data: Data) -> HiddenStateSimulator:
    """Return the same model, with a law for each column that gains by one."""
    if not isinstance(simulator, StateSpaceSimulator):
        return simulator
    if (graphs := simulator.graphs(data.n_covariates)) is None:
        return simulator
    observation = simulator.observation
    offset = observation.columns.offset
    columns = [graphs.results[a:b] for a, b in itertools.pairwise(offset)]
    for c, outcome in enumerate(observation.outcomes):
        result = columns[c][0]
        others = [*graphs.next, *(node for k, own in enumerate(columns) if k != c for node in own)]
        shocks = {node: kind for node, kind in graphs.shocks.items() if node.value in result.reads}
        if not shocks or downstream(others, shocks):
            continue
        if isinstance(outcome, Discrete) and _is_plain_draw(result, shocks):
            _, first, *rest = result.args
            if result.op is BINOMIAL:  # whose draw fails unless the trials are whole
                first = where(np.floor(first) == first, first, math.nan)
            columns[c] = [first, *rest]
            observation = observation.with_family(c, Family(result.op.name))
            observation.check(data.frame)
        # A missing lag would have to be drawn, which a density alone cannot do.
        elif not simulator.lags and (found := _as_law(simulator, c, result, shocks)):
            columns[c], log_density = found
            try:
                pointer = simulator.compile(data.n_covariates, [log_density])
            except OpaqueError:
                columns[c] = [result]
            else:
                observation = observation.with_law(c, len(columns[c]), pointer)
    if observation is simulator.observation:
        return simulator
    return simulator.observed_by(observation, [node for own in columns for node in own])


def _is_plain_draw(result: Node, shocks: dict[Node, float]) -> bool:
    is_draw = result.op in COUNTS and shocks.get(result.args[0]) == UNIFORM
    return is_draw and not downstream(result.args[1:], shocks)


def _as_law(
    simulator: StateSpaceSimulator, c: int, result: Node, shocks: dict[Node, float]
) -> tuple[list[Node], Node] | None:
    """Return a column's parameters, and its log density in a shared value and those as columns."""
    outcome = simulator.observation.outcomes[c]
    is_plain = np.isinf(simulator.observation.columns.limits[c]).all()
    if not (isinstance(outcome, Continuous | Discrete) and is_plain):
        return None
    parameters = _without_shocks(result, shocks)
    # These inputs are not among the shocks', whose rows they will take.
    own = [input_node("parameter", k) for k in range(len(parameters))]
    (general,) = rewrite([result], dict(zip(parameters, own, strict=True)))
    alone = _ALONE[isinstance(outcome, Discrete)]
    y = (input_node("shared", 0),)
    density = row_density((general,), tuple(shocks.items()), alone, y, (VALUE,), False)
    if density is None or density.drawn or density.n_terms is not None or not parameters:
        return None
    # One particle's atom would have to outweigh the densities of others.
    if len(density.logs) > 1 or not (isinstance(outcome, Discrete) or density.has_branches):
        return None
    rows = {node: input_node("columns", k) for k, node in enumerate(own)}
    return parameters, rewrite(density.logs, rows)[0]


def _without_shocks(result: Node, shocks: dict[Node, float]) -> list[Node]:
    """Return the largest parts of a result that read no shock, but are not constant."""
    random = downstream([result], shocks)
    parts = (arg for node in walk([result]) if node in random for arg in node.args)
    return list(
        dict.fromkeys(part for part in parts if part not in random and part.op is not CONSTANT)
    )
