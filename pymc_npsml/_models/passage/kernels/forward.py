"""The forward equation, for the logarithm of what the drift does to the surviving density.

Write that density as ``G exp(phi)``, where G is the one without a drift (see ``brownian``). G holds
the spike at the start and the zeros at the boundaries, so phi is smooth and few nodes suffice. With
the drift m of ``mesh``, ``a = phi' - m`` and ``gamma = G' / G``::

    d phi / d tau = gamma a + (a' + a**2) / 2 - (m' + m**2) / 2

At a boundary a is 0, and ``gamma a`` tends to ``a'``. The density of leaving there is G's, times
``exp(phi)``. At an end that reflects, a is m. Each step is BDF2, with one Newton iteration.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import allocating, kernel
from ...._numerics.vectors import copy, fill
from .brownian import ABSORBS, REFLECTS, log_slopes
from .mesh import Mesh, backward_weights

AT_LAST = 2


class Solver(NamedTuple):
    """Working memory. ``m``, ``a`` and ``per_gap`` lie between nodes, and the others on them.

    ``rate`` is the equation's right side, and ``down`` and ``up`` its slopes in the phi beside it.
    ``lean`` is the upper gap's weight in a value at the node, and ``per_cell`` makes a slope of a
    difference across it.
    """

    phi: Floats
    change: Floats
    gamma: Floats
    m: Floats
    a: Floats
    rate: Floats
    down: Floats
    up: Floats
    per_gap: Floats
    per_cell: Floats
    lean: Floats


@allocating
def make_solver(mesh: Mesh) -> Solver:
    """Allocate a solver for a mesh."""
    n = mesh.nodes.size
    return Solver(
        phi=np.empty(n),
        change=np.empty(n),
        gamma=np.empty(n),
        m=np.empty(n - 1),
        a=np.empty(n - 1),
        rate=np.empty(n),
        down=np.empty(n),
        up=np.empty(n),
        per_gap=np.empty(n - 1),
        per_cell=np.empty(n),
        lean=np.empty(n),
    )


@kernel
def solve(mesh: Mesh, solver: Solver, far: float, z0: float, shift: float, out: Floats) -> None:
    """Write phi at each end and every time, and then at every node ``AT_LAST``.

    Paths start from z0, and ``shift`` is added to their drift.
    """
    _set_spacing(mesh.nodes, solver)
    out[0, 0] = 0.0
    out[1, 0] = 0.0
    for k in range(1, mesh.times.size):
        for j in range(solver.m.size):
            solver.m[j] = mesh.drifts[k, j] + shift * mesh.pushes[k, j]
        if k == 1:
            _start(mesh.nodes, solver, z0)
        log_slopes(z0, far, mesh.taus[k], mesh.nodes, mesh.modes, solver.rate, solver.gamma)
        _linearise(solver)
        _linearise_ends(solver, far)
        last, second_last = backward_weights(mesh.times, k)
        _step(solver, last * mesh.widths[k] ** 2, second_last * mesh.widths[k] ** 2)
        out[0, k] = solver.phi[0]
        out[1, k] = solver.phi[-1]
    copy(out[AT_LAST], solver.phi)


@kernel
def _set_spacing(nodes: Floats, solver: Solver) -> None:
    for j in range(nodes.size - 1):
        solver.per_gap[j] = 1.0 / (nodes[j + 1] - nodes[j])
    for j in range(1, nodes.size - 1):
        solver.per_cell[j] = 2.0 / (nodes[j + 1] - nodes[j - 1])
        solver.lean[j] = (nodes[j] - nodes[j - 1]) / (nodes[j + 1] - nodes[j - 1])


@kernel
def _start(nodes: Floats, solver: Solver, z0: float) -> None:
    """Set phi to the integral of m from z0, which is its limit at short times."""
    phi = solver.phi
    m = solver.m
    phi[0] = 0.0
    cell = 0
    for j in range(m.size):
        phi[j + 1] = phi[j] + m[j] * (nodes[j + 1] - nodes[j])
        cell = j if nodes[j] <= z0 else cell
    below = max(cell - 1, 0)
    above = min(cell + 1, m.size - 1)
    run = nodes[above] + nodes[above + 1] - nodes[below] - nodes[below + 1]
    bend = (m[above] - m[below]) / run * (z0 - nodes[cell + 1])
    at_start = phi[cell] + (m[cell] + bend) * (z0 - nodes[cell])
    for j in range(phi.size):
        phi[j] -= at_start
    fill(solver.change, 0.0)


@kernel
def _linearise(solver: Solver) -> None:
    a = solver.a
    m = solver.m
    per_gap = solver.per_gap
    n = m.size
    for j in range(n):
        a[j] = (solver.phi[j + 1] - solver.phi[j]) * per_gap[j] - m[j]
    # a and m are treated alike, so that they cancel where an infinite drift holds the paths in.
    for i in range(n - 1):
        j = i + 1
        lean = solver.lean[j]
        half_per_cell = 0.5 * solver.per_cell[j]
        own_a = a[i] + lean * (a[j] - a[i])
        own_m = m[i] + lean * (m[j] - m[i])
        squares = 0.5 * (own_a * own_a - own_m * own_m)
        slopes = half_per_cell * (a[j] - a[i] - m[j] + m[i])
        solver.rate[j] = solver.gamma[j] * own_a + squares + slopes
        flow = solver.gamma[j] + own_a
        solver.up[j] = (half_per_cell + flow * lean) * per_gap[j]
        solver.down[j] = (half_per_cell - flow * (1.0 - lean)) * per_gap[i]


@kernel
def _linearise_ends(solver: Solver, far: float) -> None:
    """At short times a boundary's layer is thinner than a gap, and phi only flows out of it."""
    a = solver.a
    m = solver.m
    per_gap = solver.per_gap
    n = m.size
    slope = (m[1] - m[0]) * solver.per_cell[1]
    at_end = m[0] - 0.5 * slope / per_gap[0]
    pull = max(solver.gamma[1], per_gap[0]) + 2.0 * per_gap[0]
    solver.rate[0] = pull * a[0] - 0.5 * (slope + at_end**2)
    solver.up[0] = pull * per_gap[0]
    solver.down[0] = 0.0
    solver.up[n] = 0.0
    if far == ABSORBS:
        slope = (m[-1] - m[-2]) * solver.per_cell[n - 1]
        at_end = m[-1] + 0.5 * slope / per_gap[-1]
        pull = max(-solver.gamma[n - 1], per_gap[-1]) + 2.0 * per_gap[-1]
        solver.rate[n] = -pull * a[-1] - 0.5 * (slope + at_end**2)
        solver.down[n] = pull * per_gap[-1]
        return
    gamma = 0.5 * (solver.gamma[n - 1] + solver.gamma[n])
    if far == REFLECTS:
        # No flux makes a equal m. This is 1 / gap - (a + m) / 2, but positive under any drift.
        half = 0.5 * (a[-1] + m[-1])
        pull = math.hypot(per_gap[-1], half) - half
        solver.rate[n] = gamma * a[-1] - pull * (a[-1] - m[-1])
        solver.down[n] = (pull + max(-gamma, 0.0) + max(0.5 * (m[-1] - a[-1]), 0.0)) * per_gap[-1]
    else:
        solver.rate[n] = gamma * a[-1] + 0.5 * (a[-1] ** 2 - m[-1] ** 2)
        solver.down[n] = max(-gamma - a[-1], 0.0) * per_gap[-1]


@kernel
def _step(solver: Solver, last: float, second_last: float) -> None:
    """Solve the tridiagonal system for the change of phi, by Thomas's algorithm."""
    up = solver.up
    change = solver.change
    carried_up = 0.0
    carried = 0.0
    for j in range(change.size):
        down = solver.down[j]
        per_pivot = 1.0 / (last + up[j] + down - down * carried_up)
        carried_up = up[j] * per_pivot
        carried = (solver.rate[j] - second_last * change[j] + down * carried) * per_pivot
        up[j] = carried_up
        change[j] = carried
    carried = 0.0
    for j in range(change.size - 1, -1, -1):
        carried = change[j] + up[j] * carried
        change[j] = carried
        solver.phi[j] += carried
