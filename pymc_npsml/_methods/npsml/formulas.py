"""A transition's rows by the formulas that its graph gives, in place of a kernel."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._arrays import Floats, Ints, frozen
from ..._data import Data
from ..._graph.functions import CompiledFunction
from ..._graph.nodes import Node, input_node, rewrite, walk
from ..._graph.trace import OpaqueError
from ..._models.shocks import ShockSampler, transform
from ..._models.simulator import Simulator
from ..._models.transition import TransitionSimulator
from ..._numerics.columns import CONTINUOUS
from ..density.kernels.patterns import patterns_of
from ..density.row import SUMMING, Density, row_density
from .bandwidths import default_draws
from .draws import pack
from .kernels.densities import DensityPlan
from .kernels.edges import Edges
from .kernels.rows import Rows

_MOST_PATTERNS = 64  # each of which takes some milliseconds to compile
# Draws of the shocks that are left. One is on an even grid, whose error falls very fast.
_DRAWS_OF_ONE = 64
_DRAWS_OF_SEVERAL = 256
_MORE_IF_SHARP = 4  # since a large count pins its rate
_TERMS_OF_SUM = 512  # at most
_NODES_PER_DRAW = 200  # of a formula, which take about as long as two draws of a kernel
_SETS = 16  # among which the rows are shared out, so that their errors cancel
_CHECKS = (32, 4096)  # the least for a row, and for all of them


@dataclass(frozen=True)
class Formulas:
    """The ``densities`` of a transition's ``step``, for rows with these ``patterns``."""

    simulator: TransitionSimulator
    step: CompiledFunction
    patterns: Ints
    densities: list[Density]

    @classmethod
    def of(cls, simulator: Simulator, rows: Rows) -> Self | None:
        """Return them if every row has one."""
        if not isinstance(simulator, TransitionSimulator) or simulator.weighted:
            return None
        n_x = rows.given.shape[1]
        d = simulator.n_columns
        (step,) = simulator.compiled_functions(n_x - simulator.lags * d)
        codes = patterns_of(simulator.observation.columns, rows.table, rows.order)
        patterns = np.unique(codes[np.unique(rows.pattern, return_index=True)[1]], axis=0)
        if step.graph is None or len(patterns) > _MOST_PATTERNS:
            return None
        shocks = tuple((input_node("columns", j), k) for j, k in enumerate(simulator.shock_kinds))
        y = tuple(input_node("shared", n_x + c) for c in range(d))
        density = functools.partial(
            row_density, tuple(step.graph), shocks, simulator.observation, y
        )
        densities = [density(tuple(pattern)) for pattern in patterns.tolist()]
        if any(each is None for each in densities):
            return None
        if any(_is_too_slow(each, simulator, rows) for each in densities if each):
            return None
        found = cls(simulator, step, frozen(patterns, np.int64), densities)  # type: ignore[arg-type]
        try:
            _ = found._addresses
        except OpaqueError:  # a law calls a function that cannot be compiled
            return None
        return found

    @property
    def n_draws(self) -> int:
        """How many draws they need by default; 1 if they are exact."""
        return max(map(_count_draws, self.densities))

    @functools.cached_property
    def _drawn(self) -> dict[Node, tuple[int, float]]:
        return {node: kind for each in self.densities for node, kind in each.drawn.items()}

    @functools.cached_property
    def _addresses(self) -> list[int]:
        rows = {node: input_node("columns", k) for k, node in enumerate([*SUMMING, *self._drawn])}
        return [self.step.derived(rewrite(_outputs(each), rows)).address for each in self.densities]

    def plan(self, n: int, n_sim: int, sampler: ShockSampler, edges: Edges) -> DensityPlan:
        """Return the plan with n draws, in place of ``n_sim`` and a kernel."""
        coordinates = [k for k, _ in self._drawn.values()]
        kinds = np.array([kind for _, kind in self._drawn.values()])
        size = len(set(coordinates))

        def one_set() -> tuple[Floats, Floats]:
            normals, weights = np.empty((0, n)), np.full(n, 1 / n)
            if size:
                normals, weights = sampler.normals(size, n, widened=size)
            summing = np.arange(n), np.full(n, n), np.log(weights)
            return np.vstack([*summing, transform(normals[coordinates], kinds)]), weights

        formulas = [
            (address, len(each.logs), n if _count_draws(each) > 1 else 1, each.n_terms is not None)
            for address, each in zip(self._addresses, self.densities, strict=True)
        ]
        return DensityPlan(
            patterns=self.patterns,
            formulas=frozen(formulas, np.int64),
            draws=pack([one_set() for _ in range(_SETS if size else 1)]),
            n_sim=n_sim,
            step=self.step.pointer,
            columns=self.simulator.observation.columns,
            edges=edges,
            checks=np.empty((0, 0)),
        )

    def checks(self, rows: Rows, sampler: ShockSampler) -> Floats:
        """Return shocks on which to count the draws that fail."""
        kinds = self.simulator.shock_kinds
        n = max(_CHECKS[0], _CHECKS[1] // (rows.starts.size - 1))
        return transform(sampler.normals(kinds.size, n)[0], kinds).copy()


def require_counts(simulator: Simulator, data: Data) -> None:
    """Raise an error if a column that comes straight from a count's draw has another value."""
    if isinstance(simulator, TransitionSimulator):
        (step,) = simulator.compiled_functions(data.n_covariates)
        simulator.observation.check_counts(step.graph, data.frame)


def _is_too_slow(density: Density, simulator: Simulator, rows: Rows) -> bool:
    """Return whether a kernel, whose draws serve many rows, would do as well in far less time."""
    has_values = CONTINUOUS in simulator.observation.columns.kind
    if not (has_values and _draws_several(density)) or len(density.logs) > 1:
        return False
    n_rows, n_simulations = rows.order.size, rows.starts.size - 1
    kernel = n_simulations * default_draws(simulator, "sobol", n_rows, n_simulations)
    n_nodes = sum(1 for _ in walk(density.logs))
    return bool(n_rows * _count_draws(density) * n_nodes > _NODES_PER_DRAW * kernel)


def _draws_several(density: Density) -> bool:
    return any(k for k, _ in density.drawn.values())


def _outputs(density: Density) -> list[Node]:
    return density.logs if density.n_terms is None else [*density.logs, density.n_terms]


def _count_draws(density: Density) -> int:
    if not density.drawn:
        return _TERMS_OF_SUM if density.n_terms is not None else 1
    least = _DRAWS_OF_SEVERAL if _draws_several(density) else _DRAWS_OF_ONE
    return least * (_MORE_IF_SHARP if density.is_sharp else 1)
