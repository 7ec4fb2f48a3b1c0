"""The filter of a scalar state on a grid (Kitagawa 1987), which measures its own error.

The state's mass is kept on a *window* of nodes, which follows it. Two things can go wrong. The
spacing may be too wide for a precise observation, an edge or a step: the unit is then filtered
again on a finer grid, and in the end left to the particles. One result fades into the next, so that
the likelihood stays continuous. Or an outlier may call for states in the tails that were cut off:
those are then cut further out, while the loss is still too small to matter.

``thetas`` is ``(rows, runs, parameters)``. Four ``runs`` go side by side in about twice the time of
one. The first makes every choice and measures the error for all, so the others' parameters must be
within a finite difference's step of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, kernel, scalar
from ...._compile.quad_type import LANES
from ...._compile.quads import Quad, if_less, load, spread, store
from ...._compile.simd import exp
from ...._numerics.table import count_known
from ...._numerics.vectors import add_scaled, copy, fill, smoothstep
from .nodes import (
    BLOCK,
    N_NODES,
    Nodes,
    forget,
    frame_of,
    know_moves,
    make_nodes,
    normal_masses,
    observe_nodes,
    quadrature_error,
    set_frame,
    start_moments,
)
from .plan import Plan
from .rows import (
    EFFECTIVE_DRAWS,
    GRID_SHARE,
    LOG_DENSITY,
    N_RESULTS,
    Panel,
    read_x,
    same_parameters,
    starts_alike,
    vary_x,
)
from .runs import largest_by_run, of_node, sum_by_run

# The first spacing, in standard deviations of a move or, if the state is constant, of its start.
_MOVE_SPACING = 1.05
_START_SPACING = 0.6
_REFINEMENT = 0.6
_N_SPACINGS = 7  # a finer grid would take longer than the particles
# The mean error of a row's density at which a grid starts to fade out, and at which it is gone.
_GOOD = 2e-6
_BAD = 2e-5
_FIRST_REACH = 7.0  # the standard deviations at which a normal tail is cut
_LONGER_REACH = 1.3
_LAST_REACH = 37.0  # beyond which the normal density underflows
_MOST_LOST = 1e-5  # of the mass, in the tails
_MOST_NODES = N_NODES // 2  # in a window, so that a frame seldom has to move

# The entries of ``tally``: the sum of the rows' errors; the mass that the lower and the upper tail
# may have lost; the largest share of its room that the grid took; and the filtered precision.
_ERROR = 0
_LOST = 1
_CROWDING = 3
_PRECISION = 4


class Window(NamedTuple):
    """The state's ``mass`` on the frame's nodes from ``ends[0]`` up to ``ends[1]``.

    Both ends are multiples of four, so that the mass is whole quads.
    """

    mass: Floats
    ends: Ints
    tally: Floats


class Grid(NamedTuple):
    """Working memory.

    ``opened[k]`` is a unit's mass after its burn-in, at the k-th spacing, since the next unit's may
    be the same. ``openings[k]`` has that unit's row, the reach, the frame, the ends and the tally.
    """

    nodes: Nodes
    window: Window
    spare: Floats
    opened: Floats
    openings: Floats
    results: Floats


@allocating
def make_grid(plan: Plan, n_rows: int, n_runs: int) -> Grid:
    """Allocate for one thread."""
    size = N_NODES * n_runs + LANES
    window = Window(np.empty(size), np.zeros(2, np.int64), np.zeros(_PRECISION + 1))
    return Grid(
        nodes=make_nodes(plan, n_runs),
        window=window,
        spare=np.empty(size),
        opened=np.empty((_N_SPACINGS, _MOST_NODES * n_runs)),
        openings=np.zeros((_N_SPACINGS, 5 + window.tally.size)),
        results=np.zeros((n_rows, N_RESULTS * n_runs)),
    )


@kernel
def filter_on_grid(
    plan: Plan, rows: Panel, thetas: Floats, unit: int, grid: Grid, out: Floats
) -> None:
    """Add to ``out`` the grid's share of a unit's results. Later runs' follow the first's."""
    own = rows.order[rows.firsts[unit] : rows.starts[unit + 1]]
    if not own.size:
        return
    tally = grid.window.tally
    left = 1.0
    reach = _FIRST_REACH
    level = 0
    while left and level < _N_SPACINGS:
        finished = _run(plan, rows, thetas, unit, level, reach, grid)
        if not tally[_CROWDING] < 1.0:
            break
        # A tail that was cut off leaves an edge, whose error no finer grid would mend.
        if not finished and not tally[_LOST] + tally[_LOST + 1] < _MOST_LOST:
            reach *= _LONGER_REACH
            if reach > _LAST_REACH:
                break
            continue
        trust = 1.0 - smoothstep((tally[_ERROR] / own.size - _GOOD) / (_BAD - _GOOD))
        share = left * trust * (1.0 - smoothstep(2.0 * tally[_CROWDING] - 1.0))
        if finished and share:
            for r in own:
                add_scaled(out[r], grid.results[r], share)
            left -= share
        level += 1
    for r in own:
        out[r, GRID_SHARE] = 1.0 - left


@kernel
def _run(
    plan: Plan, rows: Panel, thetas: Floats, unit: int, level: int, reach: float, grid: Grid
) -> bool:
    """Filter a unit on one grid. Return whether that finished; if not, the tally says why."""
    model = plan.process.model
    nodes = grid.nodes
    tally = grid.window.tally
    first = rows.firsts[unit]
    end = rows.starts[unit + 1]
    cutoff = math.exp(-0.5 * reach**2)
    for k in range(first, end):
        r = rows.order[k]
        values = thetas[r % len(thetas)] if len(thetas) > 1 else thetas[0]
        if k == first:
            _open_unit(plan, rows, thetas, unit, level, reach, grid)
        if model.n_x:
            read_x(rows, model.lags, k, nodes.x)
        if (
            k > first
            and len(thetas) > 1
            and not same_parameters(thetas[:, 0], r, rows.order[k - 1])
        ):
            forget(nodes, True)
        elif plan.lattice.advance_reads_x:
            forget(nodes, False)
        n_lags = model.n_carried - 1
        if n_lags and count_known(nodes.x[:n_lags]) < n_lags:  # a missing lag is a second state
            tally[_CROWDING] = math.inf
        if plan.lattice.moving.size and tally[_CROWDING] < 1.0:
            _advance(plan, values, reach, cutoff, grid)
        if not tally[_CROWDING] < 1.0:
            return False
        if rows.has_term[r]:
            is_last = k == end - 1 or not plan.lattice.moving.size
            _observe(plan, values, cutoff, rows.seen[r], is_last, grid, grid.results[r])
        if not (
            tally[_ERROR] < _BAD * (end - first) and tally[_LOST] + tally[_LOST + 1] < _MOST_LOST
        ):
            return False
    return True


@kernel
def _open_unit(
    plan: Plan, rows: Panel, thetas: Floats, unit: int, level: int, reach: float, grid: Grid
) -> None:
    """Lay out the grid, start the state on it, and burn it in."""
    r = rows.order[rows.firsts[unit]]
    nodes = grid.nodes
    n_runs = nodes.n_runs
    window = grid.window
    values = thetas[r % len(thetas)]
    sds = grid.spare
    for run in range(n_runs):
        mean, start_sd, move_sd = start_moments(plan, values[run], rows, unit, nodes)
        widest = _MOVE_SPACING * move_sd if plan.lattice.moving.size else _START_SPACING * start_sd
        nodes.origins[run] = mean
        nodes.spacings[run] = widest * _REFINEMENT**level
        sds[run] = start_sd / nodes.spacings[run] if math.isfinite(mean) else math.nan
    opening = grid.openings[level]
    reads_x = plan.particles.start_reads_x
    if opening[1] == reach and starts_alike(rows, thetas[:, 0], r, int(opening[0]), reads_x):
        set_frame(nodes, int(opening[2]))
        low = window.ends[0] = int(opening[3])
        high = window.ends[1] = int(opening[4])
        copy(window.tally, opening[5:])
        copy(window.mass[low * n_runs :], grid.opened[level, : (high - low) * n_runs])
        return

    set_frame(nodes, -N_NODES // 2)
    _start(of_node(sds, 0, n_runs), reach, n_runs, window)
    cutoff = math.exp(-0.5 * reach**2)
    burn_in = 0 if plan.lattice.is_linear else plan.process.model.burn_in
    for step in range(burn_in, 0, -1):
        if rows.varying.size:
            vary_x(rows, unit, step, nodes.x)
            forget(nodes, False)
        if window.tally[_CROWDING] < 1.0:
            _advance(plan, values, reach, cutoff, grid)
    if window.tally[_CROWDING] < 1.0:
        # The burn-in forgets its errors as it does its start.
        window.tally[_ERROR] /= max(burn_in, 1)
        low, high = window.ends
        opening[0] = r
        opening[1] = reach
        opening[2] = frame_of(nodes)
        opening[3] = low
        opening[4] = high
        copy(opening[5:], window.tally)
        copy(grid.opened[level], window.mass[low * n_runs : high * n_runs])


@kernel
def _start(sd: Quad, reach: float, n_runs: int, window: Window) -> None:
    """Put a normal law at the frame's middle. Its standard deviation is in units of the spacing."""
    tally = window.tally
    fill(tally, 0.0)
    tally[_CROWDING] = 2 * (reach * sd[0] + LANES) / _MOST_NODES
    if not tally[_CROWDING] < 1.0:
        return
    half = (int(reach * sd[0]) // LANES + 1) * LANES
    window.ends[0] = N_NODES // 2 - half
    window.ends[1] = N_NODES // 2 + half
    mass = window.mass[window.ends[0] * n_runs : window.ends[1] * n_runs]
    if sd[0]:
        normal_masses(spread(half), sd, reach, n_runs, mass)
        tally[_PRECISION] = 1.0 / sd[0] ** 2
        tally[_ERROR] = quadrature_error(tally[_PRECISION])
    else:
        fill(mass, 0.0)
        fill(mass[half * n_runs : (half + 1) * n_runs], 1.0)
        tally[_PRECISION] = -math.inf  # a known state needs no quadrature


@kernel
def _advance(plan: Plan, thetas: Floats, reach: float, cutoff: float, grid: Grid) -> None:
    """Move the mass by one step."""
    nodes = grid.nodes
    n_runs = nodes.n_runs
    window = grid.window
    tally = window.tally
    first, end = _find_targets(plan, thetas, reach, grid)
    if not tally[_CROWDING] < 1.0:
        return
    low, high = window.ends
    moved = grid.spare
    for k in range(first * n_runs, end * n_runs, LANES):
        store(moved, k, spread(0.0))
    precision = tally[_PRECISION]
    error = 0.0
    # Neighbours add to the same nodes and would wait for each other, so two halves take turns.
    half = (high - low) // 2
    for i in range(low, low + half):
        pair: Any = (np.uint64(i), np.uint64(i + half))
        for node in pair:
            mass = of_node(window.mass, node, n_runs)
            _spread_mass(nodes, node, mass, moved)
            precision += mass[0] * nodes.sharpness[node]
            error += mass[0] * nodes.aliasing[node]
    tally[_ERROR] += error + (quadrature_error(precision) if precision > 0.0 else 0.0)
    tally[_PRECISION] = 0.0
    _trim(moved, n_runs, first, end, cutoff, window)
    for k in range(window.ends[0] * n_runs, window.ends[1] * n_runs, LANES):
        store(window.mass, k, load(moved, k))


@scalar
def _spread_mass(nodes: Nodes, i: int, mass: Quad, out: Floats) -> None:
    at = nodes.targets[i]
    k = nodes.offsets[i]
    end = k + nodes.lengths[i]
    while True:
        store(out, at, load(out, at) + mass * load(nodes.weights, k))
        store(out, at + LANES, load(out, at + LANES) + mass * load(nodes.weights, k + LANES))
        at += BLOCK
        k += BLOCK
        if k >= end:
            break


@kernel
def _find_targets(plan: Plan, thetas: Floats, reach: float, grid: Grid) -> tuple[int, int]:
    """Return the range that the window moves to, after bringing the frame around both."""
    nodes = grid.nodes
    n_runs = nodes.n_runs
    window = grid.window
    for _ in range(2):
        low, high = window.ends
        if not know_moves(plan, thetas, reach, nodes, low, high):
            break
        targets = nodes.targets[low:high]
        lengths = nodes.lengths[low:high]
        # Counted in blocks of nodes, so that the grid's share does not depend on the runs.
        block = BLOCK * n_runs
        first = targets[0]
        end = first
        n_weights = 0
        for i in range(targets.size):
            own_first = targets[i] & -block
            own_end = (targets[i] + lengths[i] + block - 1) & -block
            first = min(first, own_first)
            end = max(end, own_end)
            n_weights += own_end - own_first
        first //= n_runs
        end //= n_runs
        crowding = max((end - first) / _MOST_NODES, n_weights / nodes.weights.size)
        window.tally[_CROWDING] = max(window.tally[_CROWDING], crowding)
        if 0 <= first < end <= N_NODES:
            return first, end
        shift = (min(first, low) + max(end, high) - N_NODES) // (2 * BLOCK) * BLOCK
        if low - shift < 0 or high - shift > N_NODES:
            break
        copy(grid.spare, window.mass[low * n_runs : high * n_runs])
        copy(window.mass[(low - shift) * n_runs :], grid.spare[: (high - low) * n_runs])
        window.ends[0] -= shift
        window.ends[1] -= shift
        set_frame(nodes, frame_of(nodes) + shift)
    window.tally[_CROWDING] = math.inf
    return 0, 0


@scalar
def _mass_of_four(mass: Floats, n_runs: int, first: int) -> float:
    result = 0.0
    for k in range(LANES):
        result += mass[np.uint64((first + k) * n_runs)]
    return result


@kernel
def _trim(mass: Floats, n_runs: int, first: int, end: int, cutoff: float, window: Window) -> None:
    """Make the window a range without its outer nodes that have only a trace of the mass."""
    while end - first > LANES and _mass_of_four(mass, n_runs, first) < cutoff:
        first += LANES
    while end - first > LANES and _mass_of_four(mass, n_runs, end - LANES) < cutoff:
        end -= LANES
    window.ends[0] = first
    window.ends[1] = end


@kernel
def _observe(
    plan: Plan, thetas: Floats, cutoff: float, y: Floats, is_last: bool, grid: Grid, out: Floats
) -> None:
    """Weigh the mass by a row, and write the row's results."""
    n_runs = grid.nodes.n_runs
    window = grid.window
    tally = window.tally
    low, high = window.ends
    mass = window.mass[low * n_runs :]
    size = (high - low) * n_runs
    density = grid.spare
    observe_nodes(plan, thetas, grid.nodes, y, low, high, density)
    failed = spread(0.0)
    top = spread(-math.inf)
    for k in range(0, size, LANES):
        value = load(density, k)
        failed += if_less(value, math.inf, 0.0, load(mass, k))
        value = _unless_failed(value)
        top = if_less(top, value, value, top)
    top = largest_by_run(top, n_runs)
    marginal = spread(0.0)
    for k in range(0, size, LANES):
        value = exp(_unless_failed(load(density, k)) - top)
        store(density, k, value)
        value = value * load(mass, k)
        store(mass, k, value)
        marginal += value
    marginal = sum_by_run(marginal, n_runs)
    if not marginal[0] > 0.0:
        tally[_ERROR] = math.inf
        return
    store(mass, size, spread(0.0))  # the last node's neighbour
    inverse = 1.0 / marginal
    squares = spread(0.0)
    products = spread(0.0)
    for k in range(0, size, LANES):
        value = load(mass, k) * inverse
        squares += value * value
        products += value * (load(mass, k + n_runs) * inverse)
        store(mass, k, value)
    square = sum_by_run(squares, n_runs)[0]
    out[EFFECTIVE_DRAWS] = 1.0 / square
    for run in range(n_runs):
        out[run * N_RESULTS + LOG_DENSITY] = top[run] + math.log(marginal[run])

    # The row would have weighed a lost tail at least as it does the window's end.
    tally[_LOST] = (tally[_LOST] + cutoff) * density[0] * inverse[0]
    tally[_LOST + 1] = (tally[_LOST + 1] + cutoff) * density[size - n_runs] * inverse[0]
    # Neighbours' masses have the correlation exp(-precision / 4), however many modes there are.
    correlation = sum_by_run(products, n_runs)[0] / square
    tally[_PRECISION] = 8.0 * (1.0 - correlation) / (1.0 + correlation)
    tally[_ERROR] += sum_by_run(failed, n_runs)[0] + _aliasing(mass[:size], n_runs)
    if is_last:  # a move that follows would count this precision
        tally[_ERROR] += quadrature_error(tally[_PRECISION])
    _trim(window.mass, n_runs, low, high, cutoff, window)


@scalar
def _unless_failed(log_density: Quad) -> Quad:
    return if_less(log_density, math.inf, log_density, -math.inf)


@kernel
def _aliasing(mass: Floats, n_runs: int) -> float:
    """Return the trapezoidal rule's error for a density of any shape, such as one with an edge.

    That is its Fourier transform at a period of one node, which is extrapolated from two and four.
    """
    first = 0.0
    second = 0.0
    third = 0.0
    fourth = 0.0
    k = 0
    while k < mass.size:
        first += mass[np.uint64(k)]
        second += mass[np.uint64(k + n_runs)]
        third += mass[np.uint64(k + 2 * n_runs)]
        fourth += mass[np.uint64(k + 3 * n_runs)]
        k += 4 * n_runs
    at_two = abs(first - second + third - fourth)
    at_four_squared = (first - third) ** 2 + (second - fourth) ** 2
    return at_two**3 / at_four_squared if at_two**2 < at_four_squared else at_two
