"""Whether a transition's shocks can be solved for, and the plan that searches for one."""

import math
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from ..._arrays import Floats, frozen
from ..._compile.interface import FunctionPointer
from ..._models.kernels.discrete_time import COUNT_REACH, NORMAL, UNIFORM, apply_step
from ..._models.shocks import ShockSampler, draw_shocks, transform
from ..._models.simulator import Simulator
from ..._models.transition import TransitionSimulator
from ..._numerics.columns import CONTINUOUS, DISCRETE, THRESHOLD
from ..density.sweeps import is_folded, sweep_of
from .draws import pack
from .formulas import Formulas
from .kernels.curve import Pivot
from .kernels.edges import Edges
from .kernels.rows import Rows
from .kernels.shock_laws import ShockLaw
from .kernels.solving import SolvingPlan

# The nodes, as normal quantiles. The inner ones go as far out as simulated shocks do.
_INNER = np.array([0.4, 1.2, 2.0, 3.0, 4.2, 5.5])
_OUTER_FOR_COUNTS = np.array([COUNT_REACH])
# Other outer nodes are coordinates; for Student's t, times the last inner one. Further out, a
# uniform near 1 has too few digits.
_OUTER = {NORMAL: np.array([8.0, 16.0, 40.0, 300.0, 1e4]), UNIFORM: np.array([21.0])}
_OUTER_FACTORS = np.array([1e2, 1e5])

_ROWS_TRIED = 6
_MOST_EXTREMES = 20  # columns of x, whose least and greatest rows are tried too
_TYPICAL = 256  # draws, which show an atom of a few percent
# Draws of the other shocks. One is on an even grid, whose error falls very fast.
_DRAWS_OF_ONE_OTHER = 64
_DRAWS_OF_SEVERAL_OTHERS = 256


class Solving(NamedTuple):
    """The ``shock`` that is searched for, or None if the graph gives formulas.

    Any other shocks get ``n_draws``, which is 1 if there are none. They may leave the likelihood
    ``smooth``, and it may be ``simple``, with no mixture.
    """

    shock: int | None
    n_draws: int
    smooth: bool = False
    simple: bool = False


def find_pivot(simulator: Simulator, rows: Rows, thetas: Floats) -> Solving | None:
    """Return formulas; or else a lone shock, or a count's lone uniform, if it has no fold."""
    if not isinstance(simulator, TransitionSimulator) or simulator.weighted:
        return None
    if formulas := Formulas.of(simulator, rows):
        smooth = not any(density.is_rough for density in formulas.densities)
        simple = not any(density.is_mixture or density.drawn for density in formulas.densities)
        return Solving(None, formulas.n_draws, smooth, smooth and simple)
    kind, *others = simulator.observation.columns.kind
    # Python would be called ten times for each row, where a kernel calls it once for many.
    if others or kind not in (CONTINUOUS, DISCRETE, THRESHOLD) or _step(simulator, rows).handle:
        return None
    kinds = simulator.shock_kinds
    shocks = np.flatnonzero(((kinds == UNIFORM) & (kind == DISCRETE)) | (kinds.size == 1)).tolist()
    if len(shocks) != 1 or has_folds(simulator, rows, thetas, shocks[0]):
        return None
    n_draws = {1: 1, 2: _DRAWS_OF_ONE_OTHER}.get(kinds.size, _DRAWS_OF_SEVERAL_OTHERS)
    return Solving(shocks[0], n_draws)


def has_folds(simulator: Any, rows: Rows, thetas: Floats, shock: int) -> bool:
    """Return whether the value both rises and falls with a shock, at one of these parameters."""
    # A fold shows first where a lag or a covariate is extreme.
    given = rows.given[rows.order, :_MOST_EXTREMES]
    spread = np.linspace(0, len(given) - 1, _ROWS_TRIED).astype(int)
    tried = rows.order[np.unique([*spread, *given.argmin(axis=0), *given.argmax(axis=0)])]
    step = _step(simulator, rows)
    sweep = sweep_of(simulator.shock_kinds[shock])
    held = draw_shocks(simulator.shock_kinds, tried.size, 1, np.random.default_rng(0))
    shocks = np.repeat(held, sweep.size, axis=2)
    shocks[:, shock] = sweep
    values = [
        apply_step(step, theta.copy(), rows.given[r].copy(), own, 1)[0]
        for theta in thetas
        for r, own in zip(tried, shocks, strict=True)
    ]
    return is_folded(np.array(values))


def typical_draws(simulator: Any, rows: Rows, theta: Floats) -> tuple[Floats, Floats]:
    """Return draws of a middle row, with NaN for those that fail or are censored, and weights."""
    kinds = simulator.shock_kinds
    normals, weights = ShockSampler("sobol", np.random.default_rng(0)).normals(kinds.size, _TYPICAL)
    r = rows.order[rows.order.size // 2]
    arguments = theta[r % len(theta)].copy(), rows.given[r].copy(), transform(normals, kinds).copy()
    draws = apply_step(_step(simulator, rows), *arguments, 1)
    floor, ceiling = simulator.observation.columns.limits[0]
    return np.where((draws > floor) & (draws < ceiling), draws, np.nan), weights


def _step(simulator: TransitionSimulator, rows: Rows) -> FunctionPointer:
    return simulator.step(rows.given.shape[1] - simulator.lags * simulator.n_columns, [])[0]


def solving_plan(
    simulator: TransitionSimulator,
    step: FunctionPointer,
    solving: Solving,
    sampler: ShockSampler,
    n_sim: int,
    n_sets: int,
    edges: Edges,
) -> SolvingPlan:
    """Return the plan that searches for a shock, in place of ``n_sim`` draws and a kernel."""
    shock = cast(int, solving.shock)
    columns = simulator.observation.columns
    kinds = simulator.shock_kinds
    kind = float(kinds[shock])
    inner = _coordinates(_INNER, kind)
    outer = _OUTER.get(kind, inner[-1] * _OUTER_FACTORS)
    if columns.kind[0] == DISCRETE:
        outer = _coordinates(_OUTER_FOR_COUNTS, kind)
    nodes = np.concatenate([inner, outer])
    floor, ceiling = columns.limits[0]
    lowest, highest = columns.support[0]
    pivot = Pivot(
        step=step,
        shock=shock,
        law=ShockLaw(kind, 0.0 if kind in _OUTER else _log_peak(kind)),
        nodes=frozen(np.concatenate([-nodes[::-1], nodes])),
        n_outer=outer.size,
        lowest=float(lowest),
        highest=float(highest),
        censored=(bool(floor > -math.inf == lowest), bool(ceiling < math.inf == highest)),
    )

    def other_shocks() -> tuple[Floats, Floats]:
        if kinds.size == 1:
            return np.zeros((1, 1)), np.ones(1)
        n_others = kinds.size - 1
        normals, weights = sampler.normals(n_others, solving.n_draws, widened=n_others)
        return transform(np.insert(normals, shock, 0.0, axis=0), kinds), weights

    return SolvingPlan(pivot, pack([other_shocks() for _ in range(n_sets)]), columns, n_sim, edges)


def _coordinates(normals: Floats, kind: float) -> Floats:
    if kind == UNIFORM:
        return np.asarray(special.log_ndtr(normals) - special.log_ndtr(-normals))
    return np.asarray(transform(normals[None], np.array([kind]))[0])


def _log_peak(df: float) -> float:
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)
