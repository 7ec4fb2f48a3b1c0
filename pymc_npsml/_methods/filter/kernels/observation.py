"""Weigh draws by the density of one row of the data, given their states and their other shocks.

The formulas of ``formulas`` give that density, or else ``solve`` searches for the shocks. Other
columns are weighed by what is simulated for them: a family's density, a category's probability,
whether a count is the one that was seen, or a Gaussian kernel around a value or an index.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.interface import FunctionPointer
from ...._compile.jit import allocating, call_model, kernel, scalar
from ...._compile.simd import exp, log
from ...._models.kernels.state_space import next_state_row
from ...._numerics.columns import (
    CHOICE,
    CONTINUOUS,
    DISCRETE,
    PROBABILITIES,
    THRESHOLD,
    Columns,
    family_log_density,
    is_family,
)
from ...._numerics.normal import log_normal_between, softplus
from ...._numerics.supports import unconstrain, unconstrain_log_jacobian
from ...._numerics.vectors import LOG_2PI, add_scaled, copy, dot, fill, largest, total
from ...density.kernels.patterns import code_of
from .plan import ANY, NOT_SOLVED, Process, Roles
from .solve import Equations, Solver, make_solver, solve
from .step import Batch, Step, make_batch, make_shocks, simulate

_SD_PER_DEVIATION = math.sqrt(math.pi / 2)  # a normal's, over its mean absolute deviation
# Where a kernel would rest on fewer draws than this, it widens, up to one standard deviation. They
# are counted by a pilot kernel that is so many times as wide.
_LEAST_DRAWS = 20.0
_PILOT = 4.0
# From a Cauchy density, since the model's tails may be heavier than they show.
_DEFENSIVE_DRAWS = 0.1
_INDEX_NARROWING = 2  # of an index's kernel, which has no correction for its bias
_FAR = 1e4  # standard deviations, which stand for infinity where a difference is taken
_HUGE = 1e150  # stands for an infinite draw, and can still be squared


class Row(NamedTuple):
    """A row's equations, and the shocks that it leaves ``free``.

    It has the first ``counts[0]`` of the ``solved`` columns, and ``counts[1]`` of the ``formulas``.
    """

    equations: Equations
    solved: Ints
    formulas: Ints
    counts: Ints
    free: Ints


class Draws(NamedTuple):
    """A batch, its solver, and its log weights, which are NaN for a draw that failed."""

    batch: Batch
    solver: Solver
    log_weight: Floats
    scratch: Floats


@allocating
def make_row(process: Process) -> Row:
    """Allocate a row."""
    d = process.model.columns.kind.size
    k = process.model.n_shocks
    return Row(
        Equations(np.zeros((d, k)), np.empty(d)),
        np.empty(d, np.int64),
        np.empty(d, np.int64),
        np.zeros(2, np.int64),
        np.empty(k, np.int64),
    )


@allocating
def make_draws(process: Process, roles: Roles, n: int, jump_owners: Ints) -> Draws:
    """Allocate for n draws with these jumps."""
    m = 1
    for pivot in roles.pivots[1:]:
        m += pivot != NOT_SOLVED
    solver = make_solver(process.model.n_shocks, m, n)
    return Draws(make_batch(process, n, jump_owners), solver, np.empty(n), np.empty((2, n)))


@scalar
def _is_value(columns: Columns, c: int, y: float) -> bool:
    """Return whether y is a continuous column's value, and not censored."""
    return bool(columns.kind[c] == CONTINUOUS and columns.limits[c, 0] < y < columns.limits[c, 1])


@kernel
def _interval_of(columns: Columns, c: int, y: float) -> tuple[float, float]:
    """Return the values of a latent index that are observed as y."""
    kind = columns.kind[c]
    if kind == CONTINUOUS:
        floor, ceiling = columns.limits[c]
        return (-math.inf, floor) if y <= floor else (ceiling, math.inf)
    if kind == CHOICE:
        return 0.0, math.inf
    return columns.cuts[c, int(y)], columns.cuts[c, int(y) + 1]


@kernel
def set_row(columns: Columns, roles: Roles, y: Floats, row: Row) -> None:
    """List the columns of y that are to be searched for, and its formulas."""
    copy(row.equations.y, y)
    n_solved = 0
    for c in range(y.size):
        if math.isnan(y[c]):
            continue
        row.solved[n_solved] = c
        n_solved += roles.pivots[c] != NOT_SOLVED
        kind = columns.kind[c]
        if kind in (THRESHOLD, CHOICE, PROBABILITIES):
            width = columns.offset[c + 1] - columns.offset[c]
            n_categories = columns.cuts.shape[1] - 1 if kind == THRESHOLD else width
            if y[c] != int(y[c]) or not 0 <= y[c] < n_categories:
                raise ValueError("An observed category is not the model's: they count from 0.")
    for j in range(row.free.size):
        row.free[j] = roles.free[j]
    n_formulas = 0
    for f in range(len(roles.patterns)):
        is_matched = True
        for c in range(y.size):
            is_matched &= roles.patterns[f, c] in (ANY, code_of(columns, c, y[c]))
        if is_matched:
            row.formulas[n_formulas] = f
            n_formulas += 1
            for j in range(row.free.size):
                row.free[j] |= roles.reads[f, j]
    if n_formulas < roles.n_groups:
        raise ValueError("A row has gaps, limits or categories that the first data did not have.")
    row.counts[0] = n_solved
    row.counts[1] = n_formulas


@kernel
def weigh(process: Process, roles: Roles, step: Step, row: Row, draws: Draws, n: int) -> None:
    """Add the row's log density to n draws' log weights, and leave the batch at their next states.

    The draws' shocks are the batch's ``z``; or for a search the solver's ``base``, which has no
    part along the row's directions.
    """
    batch = draws.batch
    solver = draws.solver
    log_weight = draws.log_weight[:n]
    y = row.equations.y
    n_solved, n_formulas = row.counts
    if n_solved:
        solve(process, batch, step, row.equations, row.solved[:n_solved], n, solver)
        add_scaled(log_weight, solver.log_slope[:n], -1.0)
        for a in range(n_solved):
            t = solver.t[a]
            for i in range(n):
                log_weight[i] -= 0.5 * (t[i] * t[i] + LOG_2PI)
    elif n_formulas:
        following = batch.inputs[next_state_row(process.model) :]
        make_shocks(process, batch.z, n, batch.inputs)
        if step.moves and not roles.is_joint:
            call_model(process.model.advance, step.theta, y, batch.inputs, n, following)
        copy(batch.log_density, log_weight)
        for f in row.formulas[:n_formulas]:
            formula = FunctionPointer(roles.addresses[f], 0)
            call_model(formula, step.theta, y, batch.inputs, n, following)
        copy(log_weight, batch.log_density[:n])
    else:
        simulate(process, batch, step, n)
    if process.dynamics.jump_size.address:
        add_scaled(log_weight, batch.noise.log_weight[:n], 1.0)
    columns = process.model.columns
    for c in range(y.size):
        if roles.direct[c] and not math.isnan(y[c]):
            _weigh_directly(
                columns, c, y, roles.bandwidth, batch.results, log_weight, draws.scratch
            )


@kernel
def _latent_index(columns: Columns, c: int, y: float, results: Floats, out: Floats) -> None:
    """Write column c's result; for a choice, by how much the chosen utility beats the next."""
    first = columns.offset[c]
    if columns.kind[c] != CHOICE:
        copy(out, results[first, : out.size])
        return
    chosen = first + int(y)
    fill(out, math.inf)
    for rival in range(first, columns.offset[c + 1]):
        if rival != chosen:
            for i in range(out.size):
                margin = results[chosen, i] - results[rival, i]
                out[i] = out[i] if (margin > out[i]) | math.isnan(out[i]) else margin


@kernel
def _weigh_directly(
    columns: Columns,
    c: int,
    y: Floats,
    bandwidth: float,
    results: Floats,
    log_weight: Floats,
    scratch: Floats,
) -> None:
    """Weigh by a column for which no shock is solved."""
    n = log_weight.size
    first = columns.offset[c]
    if is_family(columns, c):
        family_log_density(columns, c, y[c : c + 1], results, n, scratch)
        add_scaled(log_weight, scratch[0, :n], 1.0)
    elif columns.kind[c] == PROBABILITIES:
        probability = results[first + int(y[c])]
        for i in range(n):
            log_weight[i] += log(probability[i])
    elif columns.kind[c] == DISCRETE:
        for i in range(n):
            otherwise = math.nan if math.isnan(results[first, i]) else -math.inf
            log_weight[i] += 0.0 if results[first, i] == y[c] else otherwise
    else:
        _latent_index(columns, c, y[c], results, scratch[0, :n])
        _weigh_by_kernel(columns, c, y[c], bandwidth, scratch[0, :n], log_weight, scratch[1])


@kernel
def _weigh_by_kernel(
    columns: Columns,
    c: int,
    y: float,
    bandwidth: float,
    index: Floats,
    log_weight: Floats,
    weight: Floats,
) -> None:
    """Weigh by Kristensen and Shin's Gaussian kernel, or by its integral over an interval.

    The rest is ours. Values are taken to the log or logit scale of their support. They are then
    drawn toward their mean, so that smoothing leaves a normal's variance as it was.
    """
    lower, upper = columns.support[c]
    least, most = columns.limits[c]
    low, high = (y, y) if _is_value(columns, c, y) else _interval_of(columns, c, y)
    weight[0] = max(low, lower)
    weight[1] = min(high, upper)
    unconstrain(weight[:2], lower, upper)
    low = weight[0]
    high = weight[1]
    weight = weight[: index.size]
    unconstrain(index, lower, upper)
    for i in range(index.size):
        is_finite = (abs(index[i]) < math.inf) & (log_weight[i] < math.inf)
        is_beyond = math.isinf(index[i]) & ((index[i] < least) | (index[i] > most))
        weight[i] = log_weight[i] if is_finite else -math.inf
        log_weight[i] = log_weight[i] if is_finite | is_beyond else math.nan
        index[i] = index[i] if is_finite else math.copysign(_HUGE, index[i])
    top = largest(weight)
    for i in range(index.size):
        weight[i] = exp(weight[i] - top)
    mean = dot(weight, index) / total(weight)
    spread = 0.0
    for i in range(index.size):
        spread += weight[i] * abs(index[i] - mean)
    spread *= _SD_PER_DEVIATION / total(weight)

    if not _is_value(columns, c, y):
        width = bandwidth * spread / _INDEX_NARROWING
        for i in range(index.size):
            below = max((low - index[i]) / width, -_FAR)
            log_weight[i] += log_normal_between(below, min((high - index[i]) / width, _FAR))
        return
    near = 0.0
    for i in range(index.size):
        near += weight[i] * exp(-0.5 * ((low - index[i]) / (_PILOT * bandwidth * spread)) ** 2)
    plenty = (index.size * near / (_PILOT * _LEAST_DRAWS * total(weight))) ** 2
    h = bandwidth * math.sqrt((1.0 + plenty) / (bandwidth**2 + plenty))
    shrinkage = math.sqrt(1.0 - bandwidth**2)
    log_unit = unconstrain_log_jacobian(y, lower, upper) - math.log(spread)
    log_height = log_unit - math.log(h) - 0.5 * LOG_2PI
    cauchy = 1.0 / (math.pi * (1.0 + ((low - mean) / spread) ** 2))
    floor = log_unit + math.log(_DEFENSIVE_DRAWS * cauchy / index.size)
    for i in range(index.size):
        distance = (low - mean - shrinkage * (index[i] - mean)) / (h * spread)
        log_weight[i] += floor + softplus(log_height - 0.5 * distance * distance - floor)
