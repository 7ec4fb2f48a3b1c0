"""A gradient's first four evaluations as one pass over the grid, from Python or compiled code.

They are made in advance, and handed out when the finite differences ask for the same parameters.
Any others are evaluated as usual, as are all where particles take over.
"""

from typing import Any

import numba
import numpy as np

from ..._arrays import Floats
from ..._compile.jit import link
from ..._compile.quad_type import LANES
from ..._criterion.core import CompiledTerms, Terms
from ..._numerics.differences import DifferenceRule, find_probe, first_probes
from ..._numerics.table import take_rows
from .kernels.plan import Plan
from .kernels.rows import N_RESULTS, Panel, terms_of
from .kernels.units import grid_units, has_work_left

_MATRIX = np.zeros((1, 1))
_THETAS = np.zeros((1, 1, 1))


def _fills_the_lanes(plan: Plan, rule: DifferenceRule) -> bool:
    has_probes = np.count_nonzero(rule.wanted) >= LANES - 1 and not rule.discontinuous.any()
    return bool(plan.lattice.is_used and has_probes)


def in_python(plan: Plan, rows: Panel, theta: Floats, rule: DifferenceRule, alone: Terms) -> Terms:
    """Return a function like ``alone``, for a gradient at theta."""
    if not _fills_the_lanes(plan, rule):
        return alone
    probes = first_probes(theta, rule, LANES)
    out = np.zeros((len(rows.table), LANES * N_RESULTS))
    grid_units(plan, rows, take_rows(probes, rows.sources), 0, rows.firsts.size, out)
    if has_work_left(rows, 0, rows.firsts.size, out):
        return alone

    def terms(moved: Floats) -> Floats:
        run = find_probe(probes, moved)
        return alone(moved) if run < 0 else terms_of(rows, out, run)

    return terms


def compiled(
    plan: Plan, example: Panel, rule: DifferenceRule, alone: CompiledTerms
) -> CompiledTerms:
    """Return functions like ``alone``, for a gradient at the theta that ``prepare`` gets."""
    if not _fills_the_lanes(plan, rule):
        return alone
    find_rows, evaluate = alone
    make_probes = link(first_probes, _MATRIX, rule, LANES)
    find_run = link(find_probe, _THETAS, _MATRIX)
    on_grid = link(grid_units, plan, example, _THETAS, 0, 0, _MATRIX)
    is_left = link(has_work_left, example, 0, 0, _MATRIX)
    take = link(take_rows, _THETAS, example.sources)
    find_terms = link(terms_of, example, _MATRIX, 0)

    def prepare(theta: Floats, table: Floats) -> Any:
        rows = find_rows(theta, table)
        probes = make_probes(theta, rule, LANES)
        out = np.zeros((len(rows.table), LANES * N_RESULTS))
        on_grid(plan, rows, take(probes, rows.sources), 0, rows.firsts.size, out)
        return rows, probes, out, is_left(rows, 0, rows.firsts.size, out)

    def terms(prepared: Any, moved: Floats) -> Any:
        rows, probes, out, needs_particles = prepared
        run = -1 if needs_particles else find_run(probes, moved)
        return evaluate(rows, moved) if run < 0 else find_terms(rows, out, run)

    return CompiledTerms(numba.njit(prepare), numba.njit(terms))
