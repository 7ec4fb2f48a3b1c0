"""Likelihood terms from draws: Kristensen and Shin's eq. 7, a simulation at a time.

For each set of rows with the same parameters and conditioning values: simulate; then for each
pattern of categories and censoring among them, weight the draws; then for each row, estimate the
density of its continuous columns. Only one simulation's draws are in memory at once.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.interface import FunctionPointer
from ...._compile.jit import allocating, call_model, entry, kernel
from ...._numerics.columns import CHOICE, CONTINUOUS, DISCRETE, THRESHOLD, Columns
from ...._numerics.euler import Dynamics
from ...._numerics.supports import unconstrain, unconstrain_log_jacobian
from ...._numerics.vectors import LOG_2PI, copy, dot, fill, smoothstep, total
from .edges import Edges, largest_excess, locate_edges, mark_outside, narrow_support
from .factors import index_scale, unconstrain_draws, weigh, weigh_by_distance
from .kernel_sums import (
    Grid,
    Sample,
    bin_sample,
    covers,
    log_kernel_sum,
    make_grid,
    make_sample,
    moments,
    set_mass,
)
from .local_density import draws_reached, log_density
from .rows import EFFECTIVE_DRAWS, FAILED_SHARE, LOG_DENSITY, MARGIN, Rows
from .standardise import (
    KNEE,
    Shape,
    fit_shape,
    johnson_transform,
    make_shape,
    set_shape,
    standardise,
    whiten,
)
from .weighted_paths import Draws, WeightedPaths, make_weighted_paths, simulate_draws

# The rows of one pattern from which a grid is cheaper than direct sums, times d**2 in d dimensions.
# Spreading the draws costs several direct sums, and then each row costs little.
_LEAST_ROWS_FOR_GRID = 12
# A grid is least accurate in a kernel's tail. So with the paper's kernel, a row that reaches fewer
# draws than this gets the direct sum, and one that reaches twice as many gets the grid's.
_LEAST_DRAWS_FOR_GRID = 8
# ``exp`` drops terms below 1e-307. In a kernel sum above this, they cannot matter.
_LEAST_PLAIN_SUM = 1e-200
# A pattern with less mass counts as impossible, because dividing by the mass could overflow.
_LEAST_MASS = 1e-290
# The logistic distribution function of this times x is the nearest to the standard normal one.
_LOGISTIC_SLOPE = 1.702
# A rare pattern has few effective draws, so a kernel never needs to reach more than one in this
# many of them. Asking for more widens the kernel, which trades noise for bias.
_EFFECTIVE_PER_REACHED = 8.0
# Each dimension adds ``base + factor * knee**2`` to the squared distance up to which the density is
# extrapolated as a Gaussian's, since a high knee means light tails. A longer reach suits Gaussian
# tails, and gives heavier ones too little density.
_TAIL_START_BASE = 6.0
_TAIL_START_FACTOR = 2.0


class Smoother(NamedTuple):
    """How draws become a density.

    With ``fixed`` empty it is the local estimate, where ``bandwidth[d]``, in standard deviations,
    serves d continuous columns, and a kernel should reach ``enough`` draws. Otherwise it is the
    paper's kernel of this ``order``, with the bandwidth ``fixed[c]`` for column c. ``index_width``
    is the logistic scale for latent indices. The draws are ``even`` if they come from one evenly
    spaced shock.
    """

    bandwidth: Floats
    enough: float
    index_width: float
    fixed: Floats
    order: int
    even: bool


class SmoothingPlan(NamedTuple):
    """A likelihood of smoothed draws, from ``step`` or else from ``dynamics``."""

    step: FunctionPointer
    weighted: bool
    dynamics: Dynamics
    draws: Draws
    columns: Columns
    smoother: Smoother
    edges: Edges


class _Work(NamedTuple):
    """Working memory. A pattern's *active* columns are its observed, uncensored continuous ones."""

    columns: Columns  # with the support of one simulation
    edges: Floats
    values: Floats  # the draws; the last row takes a weighted model's own weights
    weights: Floats
    sample: Sample  # the active columns' standardised draws, with the pattern's masses
    grid: Grid
    shape: Shape
    index_shape: Shape
    widths: Floats  # each column's logistic scale, or NaN until a pattern needs it
    active: Ints
    active_rows: Ints  # their rows in ``values``; the last entry is scratch for ``index_scale``
    query: Floats
    sums: Floats


@allocating
def _make_work(plan: SmoothingPlan, with_grid: bool) -> _Work:
    kinds = plan.columns.kind
    n = plan.draws.weights.shape[1]
    d = 0
    for kind in kinds:
        if kind == CONTINUOUS:
            d += 1
    _, offset, support, limits, cuts, log_densities, quantiles = plan.columns
    return _Work(
        columns=Columns(kinds, offset, support.copy(), limits, cuts, log_densities, quantiles),
        edges=np.empty((support.size, 1)),
        values=np.empty((plan.columns.offset[-1] + 1, n)),
        weights=np.empty(n),
        sample=make_sample(d, n),
        grid=make_grid(d if with_grid else 0),
        shape=make_shape(d, n),
        index_shape=make_shape(1, 0),
        widths=np.empty(kinds.size),
        active=np.empty(d, np.int64),
        active_rows=np.empty(d + 1, np.int64),
        query=np.empty(kinds.size),
        sums=np.empty((2, 2 + d + d * d)),
    )


@kernel
def _apply_weights(weights: Floats, model_weights: Floats) -> None:
    """Multiply by a model's own weights over their mean, since ``simulate`` sees only ratios."""
    before = 0.0
    after = 0.0
    for i in range(weights.size):
        valid = (model_weights[i] >= 0.0) & (model_weights[i] < math.inf)
        before += weights[i] if valid else 0.0
        after += weights[i] * model_weights[i] if valid else 0.0
    scale = before / after if after > 0.0 else 0.0
    for i in range(weights.size):
        weights[i] *= model_weights[i] * scale


@kernel
def _simulate(
    plan: SmoothingPlan, paths: WeightedPaths, work: _Work, theta: Floats, given: Floats, s: int
) -> float:
    """Fill ``values`` and ``weights`` for simulation s, and return the share that failed."""
    shock_set = s % len(plan.draws.weights)
    base_weights = plan.draws.weights[shock_set]
    weights = work.weights
    if plan.step.address:
        call_model(plan.step, theta, given, plan.draws.shocks[shock_set], weights.size, work.values)
        copy(weights, base_weights)
        if plan.weighted:
            _apply_weights(weights, work.values[-1])
    else:
        simulate_draws(plan.dynamics, plan.draws, shock_set, paths, theta, given)
        copy(weights, paths.weight)
        for j in range(len(paths.state)):
            copy(work.values[j], paths.state[j])
    if plan.edges.formula.address or plan.edges.is_positive.any():
        locate_edges(plan.edges, theta, given, work.edges)
        narrow_support(plan.columns, work.values, weights, work.edges, work.columns.support)
    unconstrain_draws(work.columns, work.values, weights)
    failed = 0.0
    for i in range(weights.size):  # selects in place of branches, so that the loop vectorises
        valid = (weights[i] >= 0.0) & (weights[i] < math.inf)
        failed += 0.0 if valid else base_weights[i]
        weights[i] = weights[i] if valid else 0.0
    return failed / total(base_weights)


@kernel
def _weigh_pattern(
    plan: SmoothingPlan, work: _Work, y: Floats, n_standardised: int, by_distance: bool
) -> tuple[float, int, bool]:
    """Give the sample the masses of y's pattern, scaled to sum to one, and list its active columns.

    Return the pattern's log probability, the number of active columns, and whether they are the
    ``n_standardised`` that the sample holds already. A draw must equal y in the discrete columns,
    unless it is weighed ``by_distance``.
    """
    columns = work.columns
    sample = work.sample
    shift = 0.0
    d = 0
    same = True
    copy(sample.mass, work.weights)
    for c in range(y.size):
        if math.isnan(y[c]):
            continue
        kind = columns.kind[c]
        if kind == CONTINUOUS and columns.limits[c, 0] < y[c] < columns.limits[c, 1]:
            same = same and d < n_standardised and work.active[d] == c
            work.active[d] = c
            work.active_rows[d] = columns.offset[c]
            d += 1
            continue
        if kind == DISCRETE and by_distance:
            shift += weigh_by_distance(work.values[columns.offset[c]], y[c], sample.mass)
            continue
        if kind == CONTINUOUS and plan.smoother.fixed.size:
            work.widths[c] = plan.smoother.fixed[c] / _LOGISTIC_SLOPE
        elif math.isnan(work.widths[c]) and kind in (CONTINUOUS, THRESHOLD, CHOICE):
            spare_row = work.active_rows[-1:]
            scale = index_scale(
                columns, c, work.values, work.weights, work.index_shape, spare_row, sample.scratch
            )
            work.widths[c] = plan.smoother.index_width * scale
        shift += weigh(columns, c, y[c], work.values, work.widths[c], sample.mass, sample.scratch)
    same = same and d == n_standardised
    mass = total(sample.mass)
    if not mass > _LEAST_MASS:
        return -math.inf, d, same
    set_mass(sample, 1.0 / mass)
    return shift + math.log(mass), d, same


@kernel
def _standardise_draws(smoother: Smoother, work: _Work, d: int) -> bool:
    """Standardise the active columns' draws into the sample; return whether they have spread."""
    fixed = smoother.fixed.size > 0
    if fixed:
        # Any centre would do for direct sums. A grid reaches only so far from it, so take a row's.
        set_shape(work.shape, work.query, smoother.fixed, work.active[:d])
    elif not fit_shape(work.shape, work.values, work.active_rows[:d], work.weights, smoother.even):
        return False
    for a in range(d):
        whiten(work.shape, a, work.values[work.active_rows[a]], work.sample.points)
    # A second loop, because whitening one dimension reads the earlier ones untransformed.
    if not fixed:
        for a in range(d):
            johnson_transform(work.shape, a, work.sample.points[a])
    return True


@kernel
def _fixed_density(work: _Work, gridded: bool, query: Floats, order: int) -> tuple[float, float]:
    """Return the paper's log density, and the number of draws that its kernel reaches.

    The plain sum of ``moments`` serves where it is accurate, and ``log_kernel_sum`` elsewhere.
    """
    sums = work.sums[0]
    on_grid = gridded and covers(work.grid, query)
    variance = moments(work.sample, work.grid, on_grid, query, 1.0, sums)
    reached = draws_reached(sums)
    if on_grid:
        share = smoothstep(reached / _LEAST_DRAWS_FOR_GRID - 1.0)
    elif order == 2 and sums[0] > _LEAST_PLAIN_SUM:
        share = 1.0
    else:
        share = 0.0
    result = 0.0
    if share > 0.0:
        result = share * (math.log(sums[0]) - 0.5 * query.size * (LOG_2PI + math.log(variance)))
    if share < 1.0:
        result += (1.0 - share) * log_kernel_sum(work.sample, query, order)
    return result, reached


@kernel
def _set_query(work: _Work, y: Floats, d: int) -> float:
    """Put y's active columns, unconstrained, at the start of ``query``; return the log Jacobian."""
    log_jacobian = 0.0
    for a in range(d):
        c = work.active[a]
        lower, upper = work.columns.support[c]
        work.query[a] = y[c]
        unconstrain(work.query[a : a + 1], lower, upper)
        log_jacobian += unconstrain_log_jacobian(y[c], lower, upper)
    return log_jacobian


@kernel
def _pattern_terms(
    plan: SmoothingPlan, work: _Work, table: Floats, members: Ints, n_standardised: int, out: Floats
) -> int:
    """Fill ``out`` for the rows of one pattern; return how many columns the sample then holds.

    A row's density is its pattern's probability times the density of its active columns given that.
    """
    smoother = plan.smoother
    first_row = table[members[0], : plan.columns.kind.size]
    log_probability, d, same = _weigh_pattern(plan, work, first_row, n_standardised, False)
    n_discrete = 0
    for kind in plan.columns.kind:
        n_discrete += kind == DISCRETE
    if log_probability == -math.inf and n_discrete > 1 and not smoother.fixed.size:
        # Even at the truth, a draw seldom meets several counts at once.
        log_probability, d, same = _weigh_pattern(plan, work, first_row, n_standardised, True)
    possible = log_probability > -math.inf
    if possible and d > 0 and not same:
        _set_query(work, first_row, d)
        possible = _standardise_draws(smoother, work, d)
    effective = 1.0 / dot(work.sample.mass, work.sample.mass) if possible else 0.0
    if not possible or d == 0:
        for r in members:
            out[r, LOG_DENSITY] = log_probability if possible else -math.inf
            out[r, EFFECTIVE_DRAWS] = effective
        return 0

    fixed = smoother.fixed.size > 0
    bandwidth = 1.0 if fixed else smoother.bandwidth[d]  # fixed ones are the draws' units already
    gridded = members.size >= _LEAST_ROWS_FOR_GRID * d * d and d <= 2 and smoother.order == 2
    if gridded:
        bin_sample(work.sample, d, bandwidth, work.grid)
    enough = 1.0 / (1.0 / smoother.enough + _EFFECTIVE_PER_REACHED / effective)  # a smooth minimum
    tail_start = 0.0
    for a in range(d):
        knee = work.shape.johnson[a, KNEE]
        tail_start += _TAIL_START_BASE + _TAIL_START_FACTOR * knee**2
    work.sums[1, 0] = math.nan  # tells ``log_density`` that the sample has changed

    query = work.query[:d]
    has_edges = plan.edges.formula.address > 0
    for r in members:
        if has_edges and largest_excess(plan.edges, plan.columns, work.edges, table[r]) >= MARGIN:
            continue
        log_jacobian = _set_query(work, table[r], d)
        log_jacobian += standardise(work.shape, query, not fixed)
        if fixed:
            value, reached = _fixed_density(work, gridded, query, smoother.order)
        else:
            value, reached = log_density(
                work.sample, work.grid, gridded, query, bandwidth, enough, tail_start, work.sums
            )
        if math.isfinite(log_jacobian + value):
            out[r, LOG_DENSITY] = log_probability + log_jacobian + value
        else:
            out[r, LOG_DENSITY] = -math.inf
        out[r, EFFECTIVE_DRAWS] = reached
    return d


@entry
def smoothed_terms(
    plan: SmoothingPlan, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> tuple[Floats, Floats]:
    """Fill ``out``, ``(rows, N_RESULTS)``, for the rows of simulations ``first`` to ``last``.

    Return the last simulation's draws, unconstrained, and their weights.
    """
    # A grid is large, so it is allocated only if some simulation could have enough rows for it.
    n_simulations = rows.starts.size - 1
    most_rows = rows.order.size - (n_simulations - 1)
    work = _make_work(plan, most_rows >= _LEAST_ROWS_FOR_GRID)
    paths = make_weighted_paths(plan.dynamics, plan.draws)
    _fill_rows(plan, work, paths, rows, theta, first, last, out)
    return work.values, work.weights


@kernel
def _fill_rows(
    plan: SmoothingPlan,
    work: _Work,
    paths: WeightedPaths,
    rows: Rows,
    theta: Floats,
    first: int,
    last: int,
    out: Floats,
) -> None:
    for s in range(first, last):
        start = rows.starts[s]
        end = rows.starts[s + 1]
        r = rows.order[start]
        failed = _simulate(plan, paths, work, theta[r % len(theta)], rows.given[r], s)
        fill(work.widths, math.nan)
        n_standardised = 0
        pattern_start = start
        for k in range(start, end):
            out[rows.order[k], FAILED_SHARE] = failed
            if k + 1 == end or rows.pattern[k + 1] != rows.pattern[k]:
                members = rows.order[pattern_start : k + 1]
                n_standardised = _pattern_terms(
                    plan, work, rows.table, members, n_standardised, out
                )
                pattern_start = k + 1
        mark_outside(plan.edges, plan.columns, work.edges, rows.table, rows.order[start:end], out)
