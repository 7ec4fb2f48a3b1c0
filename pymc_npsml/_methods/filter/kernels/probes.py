"""Single steps of a model, from which ``structure`` learns what it does with its shocks.

``given`` has the states and x of some draws, and ``z`` their standard normals.
"""

import math

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import allocating, entry, kernel
from ...._models.kernels.state_space import begin, next_state_row
from ...._numerics.euler import Substeps
from ...._numerics.vectors import add_scaled, copy, copy_rows, dot, fill
from .directions import Axes, find_directions, make_axes
from .observation import Draws, Row, make_draws, make_row, set_row
from .plan import Process, Roles
from .solve import latent_index, solve
from .step import Batch, Step, make_batch, make_shocks, simulate


@allocating
def _usual_step(process: Process, theta: Floats, time: float) -> Step:
    dynamics = process.dynamics
    h = dynamics.usual_dt / dynamics.substeps
    return Step(theta[0], Substeps(dynamics.substeps, h, time, h, False), True)


@allocating
def _filled_batch(process: Process, given: Floats, z: Floats) -> Batch:
    batch = make_batch(process, z.shape[1], np.empty(0, np.int64))
    copy_rows(batch.inputs, given)
    copy_rows(batch.z, z)
    return batch


@entry
def try_start(process: Process, theta: Floats, given: Floats, z: Floats) -> Floats:
    """Return the initial states."""
    batch = _filled_batch(process, given, z)
    make_shocks(process, batch.z, z.shape[1], batch.inputs)
    begin(process.model, theta[0], 0, batch.inputs, z.shape[1])
    return batch.inputs[: process.model.n_states]


@entry
def try_step(
    process: Process, theta: Floats, time: float, given: Floats, z: Floats, moves: bool
) -> tuple[Floats, Floats]:
    """Return the next states and the results. Unless the state ``moves``, it is only observed."""
    batch = _filled_batch(process, given, z)
    following = batch.inputs[next_state_row(process.model) :]
    copy_rows(following, given[: len(following)])
    step = _usual_step(process, theta, time)
    simulate(process, batch, Step(step.theta, step.substeps, moves), z.shape[1])
    return following, batch.results


@entry
def try_path(
    process: Process, theta: Floats, time: float, given: Floats, z: Floats, limit: float
) -> None:
    """Give each draw after the first the state that the draw before it moves to.

    A state that fails or passes the limit stays where it was.
    """
    batch = make_batch(process, 1, np.empty(0, np.int64))
    _follow_path(process, batch, _usual_step(process, theta, time), given, z, limit)


@kernel
def _follow_path(
    process: Process, batch: Batch, step: Step, given: Floats, z: Floats, limit: float
) -> None:
    following = batch.inputs[next_state_row(process.model) :]
    for i in range(z.shape[1] - 1):
        for j in range(len(given)):
            batch.inputs[j, 0] = given[j, i]
        for j in range(len(z)):
            batch.z[j, 0] = z[j, i]
        simulate(process, batch, step, 1)
        for j in range(len(following)):
            given[j, i + 1] = following[j, 0] if abs(following[j, 0]) < limit else given[j, i]


@entry
def solve_back(
    process: Process, roles: Roles, theta: Floats, time: float, given: Floats, z: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """Solve for the shocks that gave each draw's results, which were observed as a row of y.

    Return how far each root is from the shocks, or NaN without one; and each draw's directions.
    """
    n = z.shape[1]
    k = process.model.n_shocks
    draws = make_draws(process, roles, 2 * k, np.empty(0, np.int64))
    row = make_row(process)
    axes = make_axes(process)
    step = _usual_step(process, theta, time)
    misses = np.empty(n)
    directions = np.empty((n, y.shape[1], k))
    for i in range(n):
        set_row(process.model.columns, roles.pivots, y[i], row)
        misses[i] = _solve_draw(process, roles, step, given, z, i, row, axes, draws)
        copy_rows(directions[i], row.equations.directions)
    return misses, directions


@kernel
def _solve_draw(
    process: Process,
    roles: Roles,
    step: Step,
    given: Floats,
    z: Floats,
    i: int,
    row: Row,
    axes: Axes,
    draws: Draws,
) -> float:
    batch = draws.batch
    solver = draws.solver
    equations = row.equations
    # As in the filter, the directions are found at another state than the draw's own.
    n_states = process.model.n_states
    for j in range(len(given)):
        fill(batch.inputs[j], given[j, i - 1 if j < n_states else i])
    find_directions(process, roles, step, batch, row, axes)
    for j in range(len(given)):
        fill(batch.inputs[j], given[j, i])
    shocks = axes.mirror
    for j in range(shocks.size):
        shocks[j] = z[j, i]
        batch.z[j, 0] = z[j, i]
    simulate(process, batch, step, 1)
    solved = row.solved[: row.counts[1]]
    for c in solved:
        own = equations.targets[c : c + 1]
        latent_index(process.model.columns, c, equations.y[c], batch.results, own)

    # Each interval is solved for alone, while the later ones' shocks are still 0.
    miss = 0.0
    first = 0
    while first < solved.size:
        end = max(row.counts[0], first + 1)
        base = axes.rotation[0]
        copy(base, shocks)
        for c in solved[first:]:
            add_scaled(base, equations.directions[c], -dot(shocks, equations.directions[c]))
        for j in range(base.size):
            solver.base[j, 0] = base[j]
        solve(process, batch, step, equations, solved[first:end], 1, solver)
        if not math.isfinite(solver.log_slope[0]):
            return math.nan
        for a in range(first, end):
            miss += abs(solver.t[a - first, 0] - dot(shocks, equations.directions[solved[a]]))
        first = end
    return miss
