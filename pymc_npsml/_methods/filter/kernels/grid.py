"""The filter of a scalar state on a grid (Kitagawa 1987), which measures its own error.

The state's mass is kept on a *window* of nodes, which follows it. Two things can go wrong. The
spacing may be too wide for a precise observation, an edge or a step: the unit is then filtered
again on a finer grid, and in the end left to the particles. One result fades into the next, so that
the likelihood stays continuous. Or an outlier may call for states in the tails that were cut off:
those are then cut further out, while the loss is still too small to matter.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.intrinsics import BLOCK, add_blocks
from ...._compile.jit import allocating, kernel, scalar
from ...._compile.simd import exp
from ...._numerics.table import count_known
from ...._numerics.vectors import add_scaled, copy, dot, fill, largest, smoothstep
from .nodes import (
    N_NODES,
    N_WEIGHTS,
    Nodes,
    Ruler,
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
    Rows,
    read_x,
    same_parameters,
    starts_alike,
)

# The first spacing, in standard deviations of a move or, if the state is constant, of its start.
_MOVE_SPACING = 1.05
_START_SPACING = 0.6
_REFINEMENT = 0.6
_N_SPACINGS = 7  # a finer grid would take longer than the particles
# The mean error of a row's density at which a grid starts to fade out, and at which it is gone.
_GOOD = 2e-6
_BAD = 2e-5
_FIRST_REACH = 7.0
_LONGER_REACH = 1.3
_LAST_REACH = 37.0  # beyond which the normal density underflows
_MOST_LOST = 1e-5  # of the mass, in the tails
_LANE = 4  # nodes. A window is whole lanes, so that its loops need no scalar ending
_MOST_NODES = N_NODES // 2  # in a window, so that a frame seldom has to move

# The entries of ``tally``: the sum of the rows' errors; the mass that the lower and the upper tail
# may have lost; the largest share of its room that the grid took; and the filtered precision.
_ERROR = 0
_LOST = 1
_CROWDING = 3
_PRECISION = 4


class Window(NamedTuple):
    """The state's ``mass`` on the frame's nodes from ``ends[0]`` up to ``ends[1]``."""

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
def make_grid(plan: Plan, n_rows: int) -> Grid:
    """Allocate for one thread."""
    window = Window(np.empty(N_NODES), np.zeros(2, np.int64), np.zeros(_PRECISION + 1))
    return Grid(
        nodes=make_nodes(plan),
        window=window,
        spare=np.empty(N_NODES),
        opened=np.empty((_N_SPACINGS, _MOST_NODES)),
        openings=np.zeros((_N_SPACINGS, 5 + window.tally.size)),
        results=np.empty((n_rows, N_RESULTS)),
    )


@kernel
def filter_on_grid(
    plan: Plan, rows: Rows, theta: Floats, unit: int, grid: Grid, out: Floats
) -> None:
    """Add to ``out`` the grid's share of a unit's results."""
    own = rows.order[rows.firsts[unit] : rows.starts[unit + 1]]
    if not own.size:
        return
    tally = grid.window.tally
    left = 1.0
    reach = _FIRST_REACH
    level = 0
    while left and level < _N_SPACINGS:
        finished = _run(plan, rows, theta, unit, level, reach, grid)
        if not tally[_CROWDING] < 1.0:
            break
        if not finished and tally[_ERROR] < _BAD * own.size:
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
    plan: Plan, rows: Rows, theta: Floats, unit: int, level: int, reach: float, grid: Grid
) -> bool:
    """Filter a unit on one grid. Return whether that finished; if not, the tally says why."""
    model = plan.process.model
    nodes = grid.nodes
    tally = grid.window.tally
    first = rows.firsts[unit]
    end = rows.starts[unit + 1]
    ruler = Ruler(0.0, 0.0, reach)
    cutoff = math.exp(-0.5 * reach**2)
    for k in range(first, end):
        r = rows.order[k]
        values = theta[r % len(theta)] if len(theta) > 1 else theta[0]
        if model.n_x:
            read_x(rows, model.lags, k, nodes.x)
        if k == first:
            ruler = _open_unit(plan, rows, theta, r, level, reach, grid)
        elif len(theta) > 1 and not same_parameters(theta, r, rows.order[k - 1]):
            forget(nodes, True)
        elif plan.lattice.advance_reads_x:
            forget(nodes, False)
        n_lags = model.n_carried - 1
        if n_lags and count_known(nodes.x[:n_lags]) < n_lags:  # a missing lag is a second state
            tally[_CROWDING] = math.inf
        if plan.lattice.moving.size and tally[_CROWDING] < 1.0:
            _advance(plan, values, ruler, cutoff, grid)
        if not tally[_CROWDING] < 1.0:
            return False
        fill(grid.results[r], 0.0)
        if rows.has_term[r]:
            is_last = k == end - 1 or not plan.lattice.moving.size
            _observe(plan, values, ruler, cutoff, rows.seen[r], is_last, grid, grid.results[r])
        if not (
            tally[_ERROR] < _BAD * (end - first) and tally[_LOST] + tally[_LOST + 1] < _MOST_LOST
        ):
            return False
    return True


@kernel
def _open_unit(
    plan: Plan, rows: Rows, theta: Floats, r: int, level: int, reach: float, grid: Grid
) -> Ruler:
    """Lay out the grid, start the state on it, and burn it in."""
    window = grid.window
    values = theta[r % len(theta)]
    mean, start_sd, move_sd = start_moments(plan, values, grid.nodes)
    widest = _MOVE_SPACING * move_sd if plan.lattice.moving.size else _START_SPACING * start_sd
    ruler = Ruler(mean, widest * _REFINEMENT**level, reach)
    opening = grid.openings[level]
    reads_x = plan.particles.start_reads_x
    if opening[1] == reach and starts_alike(rows, theta, r, int(opening[0]), reads_x):
        set_frame(grid.nodes, int(opening[2]))
        window.ends[0] = int(opening[3])
        window.ends[1] = int(opening[4])
        copy(window.tally, opening[5:])
        copy(window.mass[window.ends[0] :], grid.opened[level, : window.ends[1] - window.ends[0]])
        return ruler

    set_frame(grid.nodes, -N_NODES // 2)
    _start(start_sd / ruler.spacing if math.isfinite(mean) else math.nan, reach, window)
    cutoff = math.exp(-0.5 * reach**2)
    burn_in = 0 if plan.lattice.is_linear else plan.process.model.burn_in
    for _ in range(burn_in):
        if window.tally[_CROWDING] < 1.0:
            _advance(plan, values, ruler, cutoff, grid)
    if window.tally[_CROWDING] < 1.0:
        # The burn-in forgets its errors as it does its start.
        window.tally[_ERROR] /= max(burn_in, 1)
        opening[0] = r
        opening[1] = reach
        opening[2] = frame_of(grid.nodes)
        opening[3] = window.ends[0]
        opening[4] = window.ends[1]
        copy(opening[5:], window.tally)
        copy(grid.opened[level], window.mass[window.ends[0] : window.ends[1]])
    return ruler


@kernel
def _start(sd: float, reach: float, window: Window) -> None:
    """Put a normal law at the frame's middle. Its standard deviation is in units of the spacing."""
    tally = window.tally
    fill(tally, 0.0)
    tally[_CROWDING] = 2 * (reach * sd + _LANE) / _MOST_NODES
    if not tally[_CROWDING] < 1.0:
        return
    half = (int(reach * sd) // _LANE + 1) * _LANE
    window.ends[0] = N_NODES // 2 - half
    window.ends[1] = N_NODES // 2 + half
    mass = window.mass[window.ends[0] : window.ends[1]]
    if sd:
        normal_masses(half, sd, mass)
        tally[_PRECISION] = 1.0 / sd**2
        tally[_ERROR] = quadrature_error(tally[_PRECISION])
    else:
        fill(mass, 0.0)
        mass[half] = 1.0
        tally[_PRECISION] = -math.inf  # a known state needs no quadrature


@kernel
def _advance(plan: Plan, theta: Floats, ruler: Ruler, cutoff: float, grid: Grid) -> None:
    """Move the mass by one step."""
    nodes = grid.nodes
    window = grid.window
    tally = window.tally
    first, end = _find_targets(plan, theta, ruler, grid)
    if not tally[_CROWDING] < 1.0:
        return
    low, high = window.ends
    mass = window.mass[low:high]
    sharpness = nodes.sharpness[low:high]
    aliasing = nodes.aliasing[low:high]
    precision = tally[_PRECISION]
    error = 0.0
    for i in range(mass.size):
        precision += mass[i] * sharpness[i]
        error += mass[i] * aliasing[i]
    tally[_ERROR] += error + (quadrature_error(precision) if precision > 0.0 else 0.0)
    tally[_PRECISION] = 0.0

    moved = grid.spare
    fill(moved[first:end], 0.0)
    targets = nodes.targets[low:high]
    offsets = nodes.offsets[low:high]
    lengths = nodes.lengths[low:high]
    # Neighbours add to the same nodes and would wait for each other, so two halves take turns.
    half = mass.size // 2
    for i in range(half):
        add_blocks(moved, targets[i], nodes.weights, offsets[i], lengths[i], mass[i])
        k = np.uint64(half + i)
        add_blocks(moved, targets[k], nodes.weights, offsets[k], lengths[k], mass[k])
    _trim(moved, first, end, cutoff, window)
    copy(window.mass[window.ends[0] :], moved[window.ends[0] : window.ends[1]])


@kernel
def _find_targets(plan: Plan, theta: Floats, ruler: Ruler, grid: Grid) -> tuple[int, int]:
    """Return the range that the window moves to, after bringing the frame around both."""
    nodes = grid.nodes
    window = grid.window
    for _ in range(2):
        low, high = window.ends
        if not know_moves(plan, theta, ruler, nodes, low, high):
            break
        targets = nodes.targets[low:high]
        lengths = nodes.lengths[low:high]
        first = targets[0]
        end = first
        n_weights = 0
        for i in range(targets.size):
            first = min(first, targets[i])
            end = max(end, targets[i] + lengths[i])
            n_weights += lengths[i]
        crowding = max((end - first) / _MOST_NODES, n_weights / N_WEIGHTS)
        window.tally[_CROWDING] = max(window.tally[_CROWDING], crowding)
        if 0 <= first < end <= N_NODES:
            return first, end
        shift = (min(first, low) + max(end, high) - N_NODES) // (2 * BLOCK) * BLOCK
        if low - shift < 0 or high - shift > N_NODES:
            break
        copy(grid.spare, window.mass[low:high])
        copy(window.mass[low - shift :], grid.spare[: high - low])
        window.ends[0] -= shift
        window.ends[1] -= shift
        set_frame(nodes, frame_of(nodes) + shift)
    window.tally[_CROWDING] = math.inf
    return 0, 0


@scalar
def _lane_mass(mass: Floats, first: int) -> float:
    result = 0.0
    for k in range(_LANE):
        result += mass[np.uint64(first + k)]
    return result


@kernel
def _trim(mass: Floats, first: int, end: int, cutoff: float, window: Window) -> None:
    """Make the window a range without its outer lanes that have only a trace of the mass."""
    while end - first > _LANE and _lane_mass(mass, first) < cutoff:
        first += _LANE
    while end - first > _LANE and _lane_mass(mass, end - _LANE) < cutoff:
        end -= _LANE
    window.ends[0] = first
    window.ends[1] = end


@kernel
def _observe(
    plan: Plan,
    theta: Floats,
    ruler: Ruler,
    cutoff: float,
    y: Floats,
    is_last: bool,
    grid: Grid,
    out: Floats,
) -> None:
    """Weigh the mass by a row, and write the row's results."""
    window = grid.window
    tally = window.tally
    low, high = window.ends
    mass = window.mass[low:high]
    density = grid.spare[: high - low]
    observe_nodes(plan, theta, ruler, grid.nodes, y, low, density)
    failed = 0.0
    for i in range(mass.size):
        is_sound = density[i] < math.inf
        failed += 0.0 if is_sound else mass[i]
        density[i] = density[i] if is_sound else -math.inf
    top = largest(density)
    marginal = 0.0
    for i in range(mass.size):
        density[i] = exp(density[i] - top)
        marginal += mass[i] * density[i]
    if not marginal > 0.0:
        tally[_ERROR] = math.inf
        return
    squares = 0.0
    for i in range(mass.size):
        mass[i] *= density[i] / marginal
        squares += mass[i] ** 2
    out[LOG_DENSITY] = top + math.log(marginal)
    out[EFFECTIVE_DRAWS] = 1.0 / squares

    # The row would have weighed a lost tail at least as it does the window's end.
    tally[_LOST] = (tally[_LOST] + cutoff) * density[0] / marginal
    tally[_LOST + 1] = (tally[_LOST + 1] + cutoff) * density[-1] / marginal
    # Neighbours' masses have the correlation exp(-precision / 4), however many modes there are.
    correlation = dot(mass[1:], mass) / squares
    tally[_PRECISION] = 8.0 * (1.0 - correlation) / (1.0 + correlation)
    # A move that follows counts this precision too.
    tally[_ERROR] += (
        failed + _aliasing(mass) + (quadrature_error(tally[_PRECISION]) if is_last else 0.0)
    )
    _trim(window.mass, low, high, cutoff, window)


@kernel
def _aliasing(mass: Floats) -> float:
    """Return the trapezoidal rule's error for a density of any shape, such as one with an edge.

    That is its Fourier transform at a period of one node, which is extrapolated from two and four.
    """
    first = 0.0
    second = 0.0
    third = 0.0
    fourth = 0.0
    for lane in range(mass.size // _LANE):
        own = mass[_LANE * lane :]
        first += own[0]
        second += own[1]
        third += own[2]
        fourth += own[3]
    at_two = abs(first - second + third - fourth)
    at_four_squared = (first - third) ** 2 + (second - fourth) ** 2
    return at_two**3 / at_four_squared if at_two**2 < at_four_squared else at_two
