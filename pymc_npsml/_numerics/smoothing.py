"""Likelihood terms from draws: Kristensen and Shin's eq. 7, a simulation at a time.

For each set of rows with the same parameters and conditioning values: simulate; then for each
pattern of categories and censoring among them, weight the draws; then for each row, estimate the
density of its continuous columns. Only one simulation's draws are in memory at once.
"""

import math
from typing import NamedTuple

import numpy as np

from . import euler
from .blocks import Block, run
from .euler import Draws, Dynamics, make_paths
from .factors import (
    CONTINUOUS,
    DISCRETE,
    PROBABILITIES,
    Columns,
    clean,
    index_scale,
    log_unbind_slope,
    unbind,
    weigh,
)
from .jit import Floats, Ints, allocating, entry, kernel
from .kernel_sums import (
    Grid,
    Sample,
    covers,
    log_kernel_sum,
    make_grid,
    make_sample,
    moments,
    set_mass,
    spread,
)
from .local_density import log_density
from .rows import Rows
from .simd import LOG_2PI, copy, dot, smoothstep, total
from .standardise import Shape, draw_in, fit_shape, make_shape, set_shape, standardise, whiten

_GRID_FROM = 12  # rows of one pattern, from which a grid is cheaper than direct sums


class Smoother(NamedTuple):
    """How draws become a density.

    With ``fixed`` empty it is the local estimate, where ``bandwidth[d]``, in standard deviations,
    serves d continuous columns. Otherwise it is the paper's kernel of this ``order``, with the
    bandwidth ``fixed[c]`` for column c. ``index_width`` is the logistic scale for latent indices.
    The draws are ``even`` if they come from one evenly spaced shock.
    """

    bandwidth: Floats
    enough: float
    index_width: float
    fixed: Floats
    order: int
    even: bool


class Smoothed(NamedTuple):
    """A likelihood of smoothed draws, from ``step`` or else from ``dynamics``."""

    step: Block
    weighted: bool
    dynamics: Dynamics
    draws: Draws
    columns: Columns
    smoother: Smoother


class _Work(NamedTuple):
    """Working memory. ``live`` lists the continuous columns in use, ``live_rows`` their draws."""

    values: Floats
    weights: Floats
    sample: Sample
    grid: Grid
    shape: Shape
    index_shape: Shape
    widths: Floats
    live: Ints
    live_rows: Ints
    query: Floats
    sums: Floats


@allocating
def _make_work(plan: Smoothed, shared: bool) -> _Work:
    kinds, n = plan.columns.kind, plan.draws.weights.shape[1]
    d = 0
    for kind in kinds:
        d += kind == CONTINUOUS
    return _Work(
        np.empty((plan.columns.offset[-1] + 1, n)),
        np.empty(n),
        make_sample(d, n),
        make_grid(d if shared else 0),
        make_shape(d, n),
        make_shape(1, 0),
        np.empty(kinds.size),
        np.empty(d, np.int64),
        np.empty(d + 1, np.int64),
        np.empty(kinds.size),
        np.empty((2, 2 + d + d * d)),
    )


@kernel
def _simulate(
    plan: Smoothed, paths: euler.Paths, work: _Work, theta: Floats, given: Floats, s: int
) -> float:
    """Fill ``values`` and ``weights`` for simulation s, and return the share that failed."""
    which, weights = s % len(plan.draws.weights), work.weights
    base = plan.draws.weights[which]
    if plan.step.address:
        run(plan.step, theta, given, plan.draws.shocks[which], weights.size, work.values)
        copy(weights, base)
        if plan.weighted:
            own = work.values[-1]
            for i in range(weights.size):
                weights[i] *= own[i]
    else:
        euler.simulate(plan.dynamics, plan.draws, which, paths, theta, given)
        copy(weights, paths.weight)
        for j in range(len(paths.state)):
            copy(work.values[j], paths.state[j])
    clean(plan.columns, work.values, weights)
    failed = 0.0
    for i in range(weights.size):
        sound = (weights[i] >= 0.0) & (weights[i] < math.inf)
        failed += 0.0 if sound else base[i]
        weights[i] = weights[i] if sound else 0.0
    return failed / total(base)


@kernel
def _weigh_pattern(plan: Smoothed, work: _Work, y: Floats, placed: int) -> tuple[float, int, bool]:
    """Give the sample the masses of y's pattern, and list its continuous columns in ``live``.

    Return the log of the masses' scale, the number of those columns, and whether they are the
    ``placed`` ones that were there before.
    """
    columns, sample = plan.columns, work.sample
    shift, d, same = 0.0, 0, True
    copy(sample.mass, work.weights)
    for c in range(y.size):
        kind = columns.kind[c]
        if math.isnan(y[c]):
            continue
        if kind == CONTINUOUS and columns.limits[c, 0] < y[c] < columns.limits[c, 1]:
            same = same and d < placed and work.live[d] == c
            work.live[d], work.live_rows[d] = c, columns.offset[c]
            d += 1
            continue
        if kind == CONTINUOUS and plan.smoother.fixed.size:
            work.widths[c] = plan.smoother.fixed[c] / 1.702  # the logistic nearest to the kernel
        elif math.isnan(work.widths[c]) and kind != DISCRETE and kind != PROBABILITIES:
            work.widths[c] = plan.smoother.index_width * index_scale(
                columns,
                c,
                work.values,
                work.weights,
                work.index_shape,
                work.live_rows[-1:],
                sample.scratch,
            )
        shift += weigh(columns, c, y[c], work.values, work.widths[c], sample.mass, sample.scratch)
    mass = total(sample.mass)
    if not mass > 1e-290:
        return -math.inf, d, same and d == placed
    set_mass(sample, 1.0 / mass)
    return shift + math.log(mass), d, same and d == placed


@kernel
def _place(smoother: Smoother, work: _Work, d: int) -> bool:
    """Standardise the live columns' draws into the sample; return whether they have any spread."""
    if smoother.fixed.size:
        # Any centre would do for direct sums. A grid reaches only so far from it.
        set_shape(work.shape, work.query, smoother.fixed, work.live[:d])
    elif not fit_shape(work.shape, work.values, work.live_rows[:d], work.weights, smoother.even):
        return False
    for a in range(d):
        whiten(work.shape, a, work.values[work.live_rows[a]], work.sample.points)
    for a in range(0 if smoother.fixed.size else d):
        draw_in(work.shape, a, work.sample.points[a])
    return True


@kernel
def _fixed_density(work: _Work, gridded: bool, query: Floats, order: int) -> tuple[float, float]:
    """Return the paper's log density, by the grid where it has enough draws, and their number."""
    sums, gridded = work.sums[0], gridded and covers(work.grid, query)
    variance = moments(work.sample, work.grid, gridded, query, 1.0, sums)
    reached = sums[0] * sums[0] / sums[1] if sums[1] > 1e-280 else 0.0
    share = smoothstep(reached / 8 - 1.0) if gridded else 1.0 * (order == 2 and sums[0] > 1e-200)
    result = 0.0
    if share > 0.0:
        result = share * (math.log(sums[0]) - 0.5 * query.size * (LOG_2PI + math.log(variance)))
    if share < 1.0:
        result += (1.0 - share) * log_kernel_sum(work.sample, query, order)
    return result, reached


@kernel
def _unbind_row(columns: Columns, work: _Work, y: Floats, d: int) -> float:
    """Put y's unbound continuous columns at the start of ``query``; return the log Jacobian."""
    slope = 0.0
    for a in range(d):
        c = work.live[a]
        lower, upper = columns.support[c]
        work.query[a] = y[c]
        unbind(work.query[a : a + 1], lower, upper)
        slope += log_unbind_slope(y[c], lower, upper)
    return slope


@kernel
def _serve(
    plan: Smoothed, work: _Work, table: Floats, members: Ints, placed: int, out: Floats
) -> int:
    """Fill ``out`` for rows of one pattern; return how many columns the sample now holds."""
    smoother, first = plan.smoother, table[members[0], : plan.columns.kind.size]
    shift, d, same = _weigh_pattern(plan, work, first, placed)
    possible = shift > -math.inf
    if possible and d and not same:
        _unbind_row(plan.columns, work, first, d)
        possible = _place(smoother, work, d)
    effective = 1.0 / dot(work.sample.mass, work.sample.mass) if possible else 0.0
    if not (possible and d):
        for r in members:
            out[r, 0], out[r, 1] = shift if possible else -math.inf, effective
        return 0
    fixed, query = smoother.fixed.size > 0, work.query[:d]
    bandwidth = 1.0 if fixed else smoother.bandwidth[d]
    gridded = members.size >= _GRID_FROM * d * d and d <= 2 and smoother.order == 2
    if gridded:
        spread(work.sample, d, bandwidth, work.grid)
    enough = 1.0 / (1.0 / smoother.enough + 8.0 / effective)
    trusted = 0.0
    for a in range(d):
        trusted += 6.0 + 2.0 * work.shape.johnson[a, 1] ** 2  # a high knee means light tails
    work.sums[1, 0] = math.nan
    for r in members:
        slope = _unbind_row(plan.columns, work, table[r], d) + standardise(
            work.shape, query, not fixed
        )
        if fixed:
            value, out[r, 1] = _fixed_density(work, gridded, query, smoother.order)
        else:
            value, out[r, 1] = log_density(
                work.sample, work.grid, gridded, query, bandwidth, enough, trusted, work.sums
            )
        out[r, 0] = shift + slope + value if math.isfinite(slope + value) else -math.inf
    return d


@entry
def smoothed_terms(
    plan: Smoothed, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> tuple[Floats, Floats]:
    """Fill ``out[r]`` for the rows of simulations ``first`` to ``last``.

    Its entries are the log density, the number of draws that reach the row, and the failed share.
    Return the last simulation's draws, unbound, and their weights.
    """
    work = _make_work(plan, rows.order.size >= rows.starts.size - 2 + _GRID_FROM)
    paths = make_paths(plan.dynamics, plan.draws)
    for s in range(first, last):
        start, end = rows.starts[s], rows.starts[s + 1]
        leader, placed = rows.order[start], 0
        failed = _simulate(plan, paths, work, theta[leader % len(theta)], rows.given[leader], s)
        for c in range(work.widths.size):
            work.widths[c] = math.nan
        for k in range(start, end):
            out[rows.order[k], 2] = failed
            if k + 1 == end or rows.pattern[k + 1] != rows.pattern[k]:
                placed = _serve(plan, work, rows.table, rows.order[start : k + 1], placed, out)
                start = k + 1
    return work.values, work.weights
