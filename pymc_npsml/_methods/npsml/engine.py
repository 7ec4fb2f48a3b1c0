"""Choose the kernel of a one-step likelihood, and drive it from Python or from compiled code."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from ..._arrays import Floats, frozen
from ..._compile.interface import FunctionPointer
from ..._compile.jit import link
from ..._criterion.core import CompiledTerms
from ..._data import Data
from ..._models.diffusion import DiffusionSimulator
from ..._models.shocks import ShockSampler
from ..._models.simulator import DirectSimulator
from ..._models.transition import TransitionSimulator
from ..._numerics.columns import Columns
from ..._numerics.euler import NO_DYNAMICS
from ..._numerics.table import is_own_work
from ..._running.threads import split
from .bandwidths import fixed_bandwidths, local_smoother
from .draws import diffusion_draws, direct_draws
from .formulas import Formulas
from .fused import substep
from .kernels.adjustments import Adjustments, adjust
from .kernels.bridge import BridgePlan, bridge_terms
from .kernels.densities import density_terms
from .kernels.edges import Edges
from .kernels.roots import RootPlan, root_terms
from .kernels.row_interpolation import DIRECT_WEIGHT, RowInterpolant, fit_bands, interpolate
from .kernels.rows import N_RESULTS, Rows, one_by_one
from .kernels.smoothing import Smoother, SmoothingPlan, smoothed_terms
from .kernels.solving import solved_terms
from .kernels.weighted_paths import Draws
from .pivots import solving_plan
from .settings import Settings

# Handing work to a thread takes up to 0.1 ms, and so many shocks take four times that.
_WORTH_A_THREAD = 400_000
_SMOOTHING_COST = 2  # of a draw, in shocks
_SOLVING_COST = 100
_FORMULA_COST = 20
_ROOT_COST = 3  # of a step on the root, over a plain one
_MOST_REFLECTED = 8  # components, each of which can double a row's work
_MATRIX = np.zeros((1, 1))  # an example of the type of theta, and of the output


@dataclass(frozen=True)
class Engine:
    """One of the ``kernels``, its plan, and what keeps the plan's functions alive.

    ``cost`` is that of one simulation, in shocks. A ``checking_plan`` also counts failed draws.
    """

    kernel: Callable[..., Any]
    plan: Any
    in_python: bool
    cost: int
    owner: Any = None
    checking_plan: Any = None

    def run(
        self,
        threads: int | None,
        plan: Any,
        rows: Rows,
        theta: Floats,
        first: int,
        last: int,
        out: Floats,
    ) -> None:
        """Call the kernel with the arguments after ``threads``, sharing out its simulations."""
        if self.in_python:  # Python code holds the GIL, and may not be thread-safe
            threads = 1
        elif threads is None:
            worthwhile = 1 + (last - first) * self.cost // _WORTH_A_THREAD
            threads = min(numba.config.NUMBA_NUM_THREADS, worthwhile)

        def share(start: int, end: int) -> None:
            self.kernel(plan, rows, theta, first + start, first + end, out)

        split(share, last - first, threads)


def make_engine(settings: Settings, data: Data, rows: Rows, edges: Edges) -> Engine:
    """Compile the model if need be, and make the shocks."""
    simulator = settings.simulator
    rng = np.random.default_rng(settings.seed)
    sampler = ShockSampler(settings.sampling, rng, is_quick=settings.guided)
    if isinstance(simulator, DirectSimulator):
        step, owner = simulator.step(data.n_covariates, settings.seed)
        pivot = settings.pivot
        if pivot and pivot.shock is None and (formulas := Formulas.of(simulator, rows)):
            n = pivot.n_draws if pivot.n_draws > 1 else formulas.n_draws
            own = formulas.plan(n, settings.n_sim, sampler, edges)
            checking = own._replace(checks=formulas.checks(rows, sampler))
            cost = _FORMULA_COST * n * rows.order.size // (rows.starts.size - 1)
            return Engine(density_terms, own, False, cost, owner, checking)
        if pivot and pivot.shock is not None and isinstance(simulator, TransitionSimulator):
            sizes = settings.n_sim, settings.n_sets
            solving = solving_plan(simulator, step, pivot, sampler, *sizes, edges)
            return Engine(solved_terms, solving, False, _cost(solving.draws, _SOLVING_COST), owner)
        draws = direct_draws(simulator, sampler, settings.n_sim, settings.n_sets)
        plan = SmoothingPlan(
            step, simulator.weighted, NO_DYNAMICS, draws, *_smoothing(settings, data), edges
        )
        in_python = bool(step.handle or plan.columns.log_density[:, 1].any())
        return Engine(smoothed_terms, plan, in_python, _cost(draws), owner)
    if not isinstance(simulator, DiffusionSimulator):
        raise TypeError(f"A {simulator.name} cannot be simulated one step from the data.")

    dynamics = simulator.dynamics(data.usual_dt)
    in_python = bool(dynamics.coefficients.handle or dynamics.jump_size.handle)
    draws = diffusion_draws(
        simulator,
        sampler,
        settings.n_sim,
        settings.n_sets,
        settings.longest_span,
        settings.guided,
        settings.near_end,
    )
    if settings.quiet_ends is not None:
        roots = RootPlan(dynamics, draws, settings.quiet_ends, settings.near_end)
        return Engine(root_terms, roots, in_python, _ROOT_COST * _cost(draws))
    if simulator.is_scalar and (graph := simulator.over_substep):
        fused = simulator.coefficients.derived(substep(graph[0], graph[1], settings.guided))
        dynamics = dynamics._replace(fused=fused)
    if settings.guided:
        if simulator.n_reflected > _MOST_REFLECTED:
            raise ValueError(
                f"{simulator.n_reflected} components are reflected at their support, and the limit "
                f"is {_MOST_REFLECTED}. Leave out the support of those that stay clear of its ends."
            )
        bridge = BridgePlan(dynamics, draws, simulator.chooses_substeps, simulator.autonomous)
        return Engine(bridge_terms, bridge, in_python, _cost(draws))
    plan = SmoothingPlan(
        FunctionPointer(), False, dynamics, draws, *_smoothing(settings, data), edges
    )
    return Engine(smoothed_terms, plan, in_python, _cost(draws))


def _cost(draws: Draws, per_draw: int = _SMOOTHING_COST) -> int:
    return int(draws.shocks[0].size + per_draw * draws.weights[0].size)


def _smoothing(settings: Settings, data: Data) -> tuple[Columns, Smoother]:
    simulator = settings.simulator
    columns = simulator.observation.linked_columns()
    smoother = local_smoother(simulator, settings.n_sim, settings.sampling, settings.undersmooth)
    if settings.bandwidth is None:
        return columns, smoother
    widths = fixed_bandwidths(settings.bandwidth, simulator, data, settings.n_sim)
    fixed = frozen(settings.undersmooth * widths)
    # The paper's kernel works on the data's own scale, bounded or not.
    unbounded = columns._replace(support=frozen([(-np.inf, np.inf)] * widths.size))
    return unbounded, smoother._replace(fixed=fixed, order=int(settings.kernel_order))


@dataclass(frozen=True)
class Driver:
    """The way from rows and parameters to terms: simulate, perhaps interpolate, and adjust.

    It is written once, in ``_assemble``, in the part of Python that numba can compile. The
    ``own`` rows are those of the likelihood's data, which alone the interpolant serves.
    """

    engine: Engine
    adjustments: Adjustments
    interpolant: RowInterpolant | None
    own: Any

    def in_python(self, threads: int | None) -> Callable[[Rows, Floats], Floats]:
        """Return ``terms(rows, theta)`` for callers in Python."""
        simulate = functools.partial(self.engine.run, threads)
        return self._assemble(simulate, link=_unchanged, jit=_unchanged)

    def compiled(self, arrange: Any, layout: Any) -> CompiledTerms:
        """Return the same for compiled callers, on one thread, and a function to find the rows."""
        own = self.own
        find_rows = link(arrange, layout, _MATRIX, own.table)
        is_own = link(is_own_work, own.table, _MATRIX, own.table)

        def rows_of(known: Any, theta: Floats, table: Floats) -> Any:
            return known if is_own(known.table, theta, table) else find_rows(layout, theta, table)

        # By way of the link, the constant takes the type of the other result.
        choose = link(numba.njit(rows_of), own, _MATRIX, own.table)
        prepare = numba.njit(lambda theta, table: choose(own, theta, table))
        simulate = link(self.engine.kernel, self.engine.plan, own, _MATRIX, 0, 0, _MATRIX)
        return CompiledTerms(prepare, self._assemble(simulate, link=link, jit=numba.njit))

    def _assemble(self, simulate: Any, link: Any, jit: Any) -> Callable[[Rows, Floats], Floats]:
        plan = self.engine.plan
        adjustments = self.adjustments
        interpolant = self.interpolant

        def every_row(rows: Rows, theta: Floats, out: Floats) -> None:
            simulate(plan, rows, theta, 0, rows.starts.size - 1, out)

        fill_rows = jit(every_row)
        if interpolant is not None:
            table = self.own.table
            fill_rows = jit(_interpolating(interpolant, table, plan, simulate, fill_rows, link))
        finish = link(adjust, adjustments, self.own, _MATRIX, _MATRIX)

        def terms(rows: Rows, theta: Floats) -> Any:
            out = np.zeros((len(rows.table), N_RESULTS))
            fill_rows(rows, theta, out)
            return finish(adjustments, rows, theta, out)

        assembled: Callable[[Rows, Floats], Floats] = jit(terms)
        return assembled


def _interpolating(
    interpolant: RowInterpolant, table: Floats, plan: Any, simulate: Any, every_row: Any, link: Any
) -> Callable[[Rows, Floats, Floats], None]:
    """Return a function like ``every_row`` that simulates few rows, if their checks allow."""
    is_own = link(is_own_work, table, _MATRIX, table)
    fit = link(fit_bands, interpolant, _MATRIX)
    fill_rest = link(interpolate, interpolant, _MATRIX, _MATRIX)

    def few_rows(rows: Rows, theta: Floats, out: Floats) -> None:
        if not is_own(table, theta, rows.table):
            every_row(rows, theta, out)
            return
        starts = interpolant.starts
        direct = interpolant.order[: starts[0]]
        simulate(plan, one_by_one(rows, direct), theta, 0, direct.size, out)
        bands = fit(interpolant, out)
        for b in range(len(bands)):
            if bands[b, DIRECT_WEIGHT]:
                rest = interpolant.order[starts[b] : starts[b + 1]]
                simulate(plan, one_by_one(rows, rest), theta, 0, rest.size, out)
        fill_rest(interpolant, bands, out)

    return few_rows


def _unchanged(function: Any, *examples: Any) -> Any:
    return function
