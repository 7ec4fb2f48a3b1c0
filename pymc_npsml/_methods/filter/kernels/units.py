"""The ways into the filters: each runs over a range of a table's units."""

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import entry, kernel
from .grid import Grid, filter_on_grid, make_grid
from .particles import Work, filter_unit, make_work
from .plan import Plan
from .rows import GRID_SHARE, N_RESULTS, Panel


@entry
def grid_units(plan: Plan, rows: Panel, thetas: Floats, first: int, last: int, out: Floats) -> None:
    """Add to ``out``, which starts at zero, as much of the units' results as the grid can give."""
    _run_grid(plan, rows, thetas, first, last, make_grid(plan, len(out), thetas.shape[1]), out)


@kernel
def _run_grid(
    plan: Plan, rows: Panel, thetas: Floats, first: int, last: int, grid: Grid, out: Floats
) -> None:
    for unit in range(first, last):
        filter_on_grid(plan, rows, thetas, unit, grid, out)


@entry
def particle_units(
    plan: Plan, rows: Panel, theta: Floats, first: int, last: int, out: Floats, history: Floats
) -> None:
    """Add to ``out`` what the grid has left of the units' results.

    ``history`` is as in ``filter_unit``, and so of use for one unit only.
    """
    results = np.empty((len(out), N_RESULTS))
    _run_particles(plan, rows, theta, first, last, make_work(plan), results, out, history)


@entry
def has_work_left(rows: Panel, first: int, last: int, out: Floats) -> bool:
    """Return whether the grid has left any of the units' results to the particles."""
    while first < last and not _share_left(rows, first, out):
        first += 1
    return first < last


@kernel
def _share_left(rows: Panel, unit: int, out: Floats) -> float:
    if rows.firsts[unit] == rows.starts[unit + 1]:
        return 0.0
    return float(1.0 - out[rows.order[rows.firsts[unit]], GRID_SHARE])


@kernel
def _run_particles(
    plan: Plan,
    rows: Panel,
    theta: Floats,
    first: int,
    last: int,
    work: Work,
    results: Floats,
    out: Floats,
    history: Floats,
) -> None:
    for unit in range(first, last):
        share = _share_left(rows, unit, out)
        if share:
            filter_unit(plan, rows, theta, unit, work, results, history)
            for r in rows.order[rows.firsts[unit] : rows.starts[unit + 1]]:
                for j in range(GRID_SHARE):
                    out[r, j] += share * results[r, j]
