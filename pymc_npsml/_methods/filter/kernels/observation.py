"""Weigh draws by the density of one row of the data, given their states and their other shocks.

==========================  ===================================================================
column                      its factor
==========================  ===================================================================
continuous                  the density of the shock that gives the value, over the slope
censored, threshold, choice the probability of the shock's interval that gives the category. The
                            shock is then drawn within it, as in the GHK simulator
family, probabilities       the density that the simulator's results give
discrete                    the probability of the shock's interval that gives the count (see
                            ``counts``), or else whether the result is the value
==========================  ===================================================================

Where no shock can be solved for, a Gaussian kernel takes the place of the first two.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, kernel, scalar
from ...._compile.simd import exp, log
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
from ...._numerics.normal import log_normal_between, softplus, truncated_normal
from ...._numerics.supports import unconstrain, unconstrain_log_jacobian
from ...._numerics.vectors import LOG_2PI, add_scaled, copy, dot, largest, total
from .counts import Brackets, Count, make_brackets, weigh_count
from .plan import NOT_SOLVED, Process, Roles
from .solve import Equations, Solver, is_censored_infinity, latent_index, make_solver, solve
from .step import Batch, Step, make_batch, simulate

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
    """A row's equations.

    The first ``counts[0]`` of the ``solved`` columns are to meet a value, and the rest of the first
    ``counts[1]`` to lie in an interval.
    """

    equations: Equations
    solved: Ints
    counts: Ints


class Draws(NamedTuple):
    """A batch, its solver, and its log weights, which are NaN for a draw that failed.

    Row c of ``places`` holds a standard normal that says where in its interval column c's shock is.
    """

    batch: Batch
    solver: Solver
    brackets: Brackets
    log_weight: Floats
    places: Floats
    scratch: Floats


@allocating
def make_row(process: Process) -> Row:
    """Allocate a row."""
    d = process.model.columns.kind.size
    equations = Equations(np.zeros((d, process.model.n_shocks)), np.empty(d), np.empty(d))
    return Row(equations, np.empty(d, np.int64), np.zeros(2, np.int64))


@allocating
def make_draws(process: Process, roles: Roles, n: int, jump_owners: Ints) -> Draws:
    """Allocate for n draws with these jumps."""
    m = 1
    for pivot in roles.pivots[1:]:
        m += pivot != NOT_SOLVED
    return Draws(
        make_batch(process, n, jump_owners),
        make_solver(process.model.n_shocks, m, n),
        make_brackets(n),
        np.empty(n),
        np.zeros((roles.pivots.size, n)),
        np.empty((2, n)),
    )


@scalar
def is_value(columns: Columns, c: int, y: float) -> bool:
    """Return whether y is a continuous column's value, and not censored."""
    return bool(columns.kind[c] == CONTINUOUS and columns.limits[c, 0] < y < columns.limits[c, 1])


@kernel
def interval_of(columns: Columns, c: int, y: float) -> tuple[float, float]:
    """Return the values of a latent index that are observed as y."""
    kind = columns.kind[c]
    if kind == CONTINUOUS:
        floor, ceiling = columns.limits[c]
        return (-math.inf, floor) if y <= floor else (ceiling, math.inf)
    if kind == CHOICE:
        return 0.0, math.inf
    return columns.cuts[c, int(y)], columns.cuts[c, int(y) + 1]


@kernel
def set_row(columns: Columns, pivots: Ints, y: Floats, row: Row) -> None:
    """List the columns of y that are to be solved."""
    count = 0
    for group in range(2):
        for c in range(y.size):
            is_solved = pivots[c] != NOT_SOLVED and not math.isnan(y[c])
            if is_solved and is_value(columns, c, y[c]) == (group == 0):
                row.solved[count] = c
                count += 1
        row.counts[group] = count
    for c in range(y.size):
        row.equations.y[c] = y[c]
        row.equations.targets[c] = y[c]
        kind = columns.kind[c]
        if kind in (THRESHOLD, CHOICE, PROBABILITIES) and not math.isnan(y[c]):
            width = columns.offset[c + 1] - columns.offset[c]
            n_categories = columns.cuts.shape[1] - 1 if kind == THRESHOLD else width
            if y[c] != int(y[c]) or not 0 <= y[c] < n_categories:
                raise ValueError("An observed category is not the model's: they count from 0.")


@kernel
def weigh(process: Process, roles: Roles, step: Step, row: Row, draws: Draws, n: int) -> None:
    """Add the row's log density to n draws' log weights, and leave the batch at their next states.

    The draws' shocks are the solver's ``base``, which has no part along the row's directions.
    """
    batch = draws.batch
    solver = draws.solver
    log_weight = draws.log_weight[:n]
    n_values, n_solved = row.counts
    if n_values:
        solve(process, batch, step, row.equations, row.solved[:n_values], n, solver)
        add_scaled(log_weight, solver.log_slope[:n], -1.0)
        for a in range(n_values):
            t = solver.t[a]
            for i in range(n):
                log_weight[i] -= 0.5 * (t[i] * t[i] + LOG_2PI)
        if n_solved > n_values:
            for j in range(len(batch.z)):
                copy(solver.base[j], batch.z[j, :n])
    for a in range(n_values, n_solved):
        _weigh_interval(process, step, row.equations, row.solved[a : a + 1], draws, n)
    is_stale = not n_solved or (n_solved > n_values and step.moves)
    if n_solved > n_values or not n_solved:
        for j in range(len(batch.z)):
            copy(batch.z[j], solver.base[j, :n])
    columns = process.model.columns
    y = row.equations.y
    for c in range(y.size):
        if roles.count_pivots[c] != NOT_SOLVED and not math.isnan(y[c]):
            count = Count(y[c], columns.offset[c], roles.count_pivots[c], roles.is_smooth)
            weigh_count(process, step, count, batch, draws.brackets, log_weight)
            is_stale = True
    if is_stale:
        simulate(process, batch, step, n)
    if process.dynamics.jump_size.address:
        add_scaled(log_weight, batch.noise.log_weight[:n], 1.0)

    for c in range(y.size):
        if roles.pivots[c] == NOT_SOLVED and not math.isnan(y[c]):
            _weigh_directly(
                columns, c, y, roles.bandwidth, batch.results, log_weight, draws.scratch
            )


@kernel
def _weigh_interval(
    process: Process, step: Step, equations: Equations, solved: Ints, draws: Draws, n: int
) -> None:
    """Weigh by the probability of a column's interval, and move ``base`` to a place within it."""
    solver = draws.solver
    c = solved[0]
    cuts = interval_of(process.model.columns, c, equations.y[c])
    for side in range(2):
        end = draws.scratch[side, :n]
        if math.isinf(cuts[side]):
            for i in range(n):
                end[i] = math.copysign(_FAR, cuts[side])
            continue
        equations.targets[c] = cuts[side]
        solve(process, draws.batch, step, equations, solved, n, solver)
        for i in range(n):  # the ends are measured in the direction in which the index rises
            root = solver.t[0, i] if solver.first_slope[i] > 0.0 else -solver.t[0, i]
            never = -_FAR if solver.residual[0, i] > 0.0 else _FAR
            end[i] = never if math.isinf(solver.log_slope[i]) & (solver.at_edge[i] == 0.0) else root
            draws.log_weight[i] += math.nan if math.isnan(solver.log_slope[i]) else 0.0
    low = draws.scratch[0]
    high = draws.scratch[1]
    log_probability = solver.log_slope[:n]
    for i in range(n):
        log_probability[i] = log_normal_between(low[i], high[i])
    add_scaled(draws.log_weight, log_probability, 1.0)
    if not step.moves:
        return
    t = solver.t[0, :n]
    for i in range(n):
        inside = truncated_normal(low[i], high[i], log_probability[i], draws.places[c, i])
        inside = inside if log_probability[i] > -math.inf else 0.0
        t[i] = inside if solver.first_slope[i] > 0.0 else -inside
    for j in range(len(solver.base)):
        add_scaled(solver.base[j], t, equations.directions[c, j])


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
        latent_index(columns, c, y[c], results, scratch[0, :n])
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
    low, high = (y, y) if is_value(columns, c, y) else interval_of(columns, c, y)
    weight[0] = max(low, lower)
    weight[1] = min(high, upper)
    unconstrain(weight[:2], lower, upper)
    low = weight[0]
    high = weight[1]
    weight = weight[: index.size]
    unconstrain(index, lower, upper)
    for i in range(index.size):
        is_finite = (abs(index[i]) < math.inf) & (log_weight[i] < math.inf)
        is_beyond = is_censored_infinity(index[i], columns.limits[c, 0], columns.limits[c, 1])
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

    if not is_value(columns, c, y):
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
