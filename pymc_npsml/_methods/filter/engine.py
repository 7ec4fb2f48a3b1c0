"""Run a filter's kernels: from Python on several threads, or from compiled code."""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from ..._arrays import Floats, frozen
from ..._compile.jit import link
from ..._criterion.core import CompiledTerms
from ..._numerics.table import take_rows
from ..._running.threads import split
from .kernels.plan import Plan
from .kernels.rows import N_RESULTS, Panel, PanelLayout, arrange, terms_of
from .kernels.units import grid_units, has_work_left, particle_units

_DRAWS_PER_THREAD = 20_000  # with fewer, handing the work over takes longer than doing it
_NODES = 40  # as many draws as a row on the grid costs, roughly
_MATRIX = np.zeros((1, 1))
_THETAS = np.zeros((1, 1, 1))
_NO_HISTORY = np.empty((0, 0, 0))


@dataclass(frozen=True)
class FilterEngine:
    """A plan, and how it reads a table."""

    plan: Plan
    layout: PanelLayout

    def arrange(self, table: Floats) -> Panel:
        """Return a table's units."""
        return arrange(self.layout, frozen(table))

    def with_key(self, key: int) -> "FilterEngine":
        """Return a bootstrap filter with other random draws."""
        particles = self.plan.particles._replace(key=key)
        return FilterEngine(self.plan._replace(particles=particles), self.layout)

    def run(self, rows: Panel, theta: Floats, threads: int | None) -> Floats:
        """Return the results of every recorded row."""
        plan = self.plan
        theta = take_rows(theta, rows.sources)
        out = np.zeros((len(rows.table), N_RESULTS))

        def share(first: int, last: int) -> None:
            if plan.lattice.is_used:
                grid_units(plan, rows, theta[:, None].copy(), first, last, out)
            if not plan.lattice.is_used or has_work_left(rows, first, last, out):
                particle_units(plan, rows, theta, first, last, out, _NO_HISTORY)

        split(share, rows.firsts.size, self.count_threads(len(out), threads))
        return out[rows.places]

    @property
    def in_python(self) -> bool:
        """Whether some function of the model is not compiled."""
        model, dynamics = self.plan.process[:2]
        pointers = [model.advance, model.observe, model.start.function]
        pointers += [dynamics.coefficients, dynamics.jump_size]
        families = model.columns.log_density[:, 1].any() or model.columns.quantile[:, 1].any()
        return bool(families) or any(pointer.handle for pointer in pointers)

    def count_threads(self, n_rows: int, asked: int | None) -> int:
        """Return how many threads are worth using for this many rows."""
        if self.in_python:  # which holds the GIL
            return 1
        if asked is not None:
            return asked
        draws = _NODES if self.plan.lattice.is_used else self.plan.particles.log_weights.shape[1]
        return int(min(numba.config.NUMBA_NUM_THREADS, n_rows * draws // _DRAWS_PER_THREAD))

    def record(self, rows: Panel, theta: Floats, unit: int, n_steps: int) -> Floats:
        """Return the history of a unit's particles, as ``filter_unit`` writes it."""
        n = self.plan.particles.log_weights.shape[1]
        history = np.zeros((n_steps, 2 * self.plan.process.model.n_carried + 1, n))
        out = np.zeros((len(rows.table), N_RESULTS))
        theta = take_rows(theta, rows.sources)
        particle_units(self.plan, rows, theta, unit, unit + 1, out, history)
        return history

    def compiled(self, example: Panel) -> CompiledTerms:
        """Return the filter for compiled callers, on one thread."""
        plan = self.plan
        layout = self.layout
        find_rows = link(arrange, layout, frozen(_MATRIX))
        on_grid = link(grid_units, plan, example, _THETAS, 0, 0, _MATRIX)
        is_left = link(has_work_left, example, 0, 0, _MATRIX)
        by_particles = link(particle_units, plan, example, _MATRIX, 0, 0, _MATRIX, _NO_HISTORY)
        take = link(take_rows, _MATRIX, example.sources)
        find_terms = link(terms_of, example, _MATRIX, 0)

        def terms(rows: Panel, given: Floats) -> Any:
            theta = take(given, rows.sources)
            out = np.zeros((len(rows.table), N_RESULTS))
            if plan.lattice.is_used:
                on_grid(plan, rows, theta.reshape(len(theta), 1, -1), 0, rows.firsts.size, out)
            if is_left(rows, 0, rows.firsts.size, out):
                by_particles(plan, rows, theta, 0, rows.firsts.size, out, np.empty((0, 0, 0)))
            return find_terms(rows, out, 0)

        prepare = numba.njit(lambda theta, table: find_rows(layout, table))
        return CompiledTerms(prepare, numba.njit(terms))
