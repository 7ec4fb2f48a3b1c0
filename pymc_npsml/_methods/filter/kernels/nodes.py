"""The nodes of a scalar state's grid, and what the model does at each.

Nodes are equally spaced without end. The arrays hold a *frame* of them, which is moved when the
state nears its edge. What the model does at a node is simulated when it is first needed, and kept
for as long as the parameters and x stay the same.

The next state is normal, so a node's mass spreads in proportion to the normal density at the nodes.
That is the trapezoidal rule, whose error falls as ``exp(-2 pi^2 / precision)`` for a normal
integrand, with the precision in units of the spacing.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints, frozen
from ...._compile.jit import allocating, call_model, kernel, scalar
from ...._compile.quad_type import LANES
from ...._compile.quads import Quad, if_less, load, store
from ...._compile.simd import exp, log
from ...._models.kernels.state_space import begin, next_state_row, shock_row
from ...._numerics.euler import Substeps
from ...._numerics.vectors import LOG_2PI, dot, fill, fill_rows
from .observation import Draws, Row, make_draws, make_row, set_row, weigh
from .plan import NOT_SOLVED, Plan
from .rows import Panel, read_x, vary_x
from .runs import first_nodes, of_node
from .step import Step, make_shocks

N_NODES = 4096
_N_WEIGHTS = 2**18
BLOCK = 2 * LANES  # a move's weights are a multiple of this
_CHUNK = 136  # nodes in one call of the model; no power of two, whose rows would share cache lines
_NARROWEST = 0.03  # spacings. A narrower move is as badly resolved, and its density may overflow
# A sixth difference is tiny for a smooth move. Around a step it adds up to half of the step.
_STENCIL = frozen(np.array([1, -6, 15, -20, 15, -6, 1]) / 64)
_MARGIN = _STENCIL.size // 2
_FARTHEST = 1e9  # nodes, so that a place fits an integer

# The entries of ``marks``: the ranges of nodes whose moves and whose noise are known, the number of
# weights in use, and the frame's first node.
_MOVES = 0
_NOISE = 2
_N_USED = 4
_FRAME = 5


class Nodes(NamedTuple):
    """A frame, for each of ``n_runs``.

    A run's node 0 is at its entry of ``origins``, and its nodes are ``spacings`` apart. The mass at
    i spreads over ``lengths[i]`` entries from ``targets[i]``, by ``weights`` from ``offsets[i]``.
    In the first run, ``sharpness[i]`` is the precision of that move, and ``aliasing[i]`` its error.
    ``noise[c]`` has a Gaussian column's mean, inverse standard deviation and log height.
    """

    n_runs: int
    origins: Floats
    spacings: Floats
    targets: Ints
    lengths: Ints
    offsets: Ints
    weights: Floats
    sharpness: Floats
    aliasing: Floats
    noise: Floats
    marks: Ints
    x: Floats
    draws: Draws
    row: Row
    moments: Floats
    centres: Floats
    sds: Floats


@allocating
def make_nodes(plan: Plan, n_runs: int) -> Nodes:
    """Allocate for one thread."""
    process = plan.process
    roles = plan.lattice.roles
    d = plan.lattice.own_shocks.size
    nodes = Nodes(
        n_runs=n_runs,
        origins=np.empty(n_runs),
        spacings=np.empty(n_runs),
        targets=np.empty(N_NODES, np.int64),
        lengths=np.empty(N_NODES, np.int64),
        offsets=np.empty(N_NODES, np.int64),
        weights=np.empty(_N_WEIGHTS * n_runs),
        sharpness=np.empty(N_NODES),
        aliasing=np.empty(N_NODES),
        noise=np.empty((d, 3, N_NODES * n_runs + BLOCK)),
        marks=np.zeros(_FRAME + 1, np.int64),
        x=np.zeros(process.model.n_x),
        draws=make_draws(process, roles, _CHUNK, plan.particles.jump_owners),
        row=make_row(process),
        moments=np.empty((3, _CHUNK)),
        centres=np.empty(_CHUNK * n_runs),
        sds=np.empty(_CHUNK * n_runs),
    )
    if roles.pivots[0] != NOT_SOLVED:
        nodes.row.equations.directions[0, roles.pivots[0]] = 1.0
    return nodes


@scalar
def quadrature_error(precision: float) -> float:
    """Return the trapezoidal rule's relative error for a normal density."""
    return 2.0 * exp(-2.0 * math.pi**2 / precision)


@kernel
def forget(nodes: Nodes, noise_too: bool) -> None:
    """Drop what is known of the nodes' moves, and perhaps of their noise."""
    nodes.marks[_MOVES + 1] = nodes.marks[_MOVES]
    nodes.marks[_N_USED] = 0
    if noise_too:
        nodes.marks[_NOISE + 1] = nodes.marks[_NOISE]


@scalar
def frame_of(nodes: Nodes) -> int:
    """Return the number of the frame's first node."""
    return int(nodes.marks[_FRAME])


@kernel
def set_frame(nodes: Nodes, first: int) -> None:
    """Start the frame at this node."""
    nodes.marks[_FRAME] = first
    forget(nodes, True)


@kernel
def start_moments(
    plan: Plan, theta: Floats, rows: Panel, unit: int, nodes: Nodes
) -> tuple[float, float, float]:
    """Return the start's mean and standard deviation, and that of a move from its mean.

    A linear state's start is that after its burn-in, since it stays normal.
    """
    model = plan.process.model
    inputs = nodes.draws.batch.inputs
    starting = plan.lattice.starting
    if model.n_x:
        read_x(rows, model.lags, rows.firsts[unit], nodes.x)
    _set_inputs(plan, nodes, starting.size + 1)
    for a in range(starting.size):
        inputs[shock_row(model) + starting[a], a + 1] = 1.0
    begin(model, theta, 0, inputs, starting.size + 1)
    mean = inputs[0, 0]
    variance = 0.0
    for a in range(starting.size):
        variance += (inputs[0, a + 1] - mean) ** 2
    drift, slope, move_variance = _linear_move(plan, theta, mean, nodes)
    move_sd = math.sqrt(move_variance)
    if plan.lattice.is_linear and plan.lattice.moving.size:
        for step in range(model.burn_in, 0, -1):
            if rows.varying.size:
                vary_x(rows, unit, step, nodes.x)
                drift, slope, move_variance = _linear_move(plan, theta, mean, nodes)
            mean += drift
            drift *= slope
            variance = slope**2 * variance + move_variance
    return mean, math.sqrt(variance), move_sd


@kernel
def _linear_move(
    plan: Plan, theta: Floats, state: float, nodes: Nodes
) -> tuple[float, float, float]:
    """Return the mean change from a state, the next state's slope in it, and its variance."""
    inputs = nodes.draws.batch.inputs
    _set_inputs(plan, nodes, 1)
    inputs[0, 0] = state
    _find_moves(plan, theta, nodes, 1)
    drift = nodes.moments[0, 0] - state
    variance = nodes.moments[1, 0]
    span = abs(state) + math.sqrt(variance)
    inputs[0, 0] = state + span
    _find_moves(plan, theta, nodes, 1)
    return drift, (nodes.moments[0, 0] - state - drift) / span, variance


@kernel
def _set_inputs(plan: Plan, nodes: Nodes, n: int) -> None:
    """Give n draws x, and the middle of each shock."""
    batch = nodes.draws.batch
    for j in range(nodes.x.size):
        fill(batch.inputs[1 + j, :n], nodes.x[j])
    for j in range(len(batch.z)):
        fill(batch.z[j, :n], 0.0)
    make_shocks(plan.process, batch.z, n, batch.inputs)


@kernel
def _place_states(nodes: Nodes, run: int, first: int, out: Floats) -> None:
    number = frame_of(nodes) + first
    origin = nodes.origins[run]
    spacing = nodes.spacings[run]
    for i in range(out.size):
        out[i] = origin + (number + i) * spacing


@kernel
def _find_moves(plan: Plan, theta: Floats, nodes: Nodes, n: int) -> None:
    """Write the next state's mean and variance to the moments, for n draws of the inputs."""
    model = plan.process.model
    inputs = nodes.draws.batch.inputs
    mean = nodes.moments[0]
    variance = nodes.moments[1, :n]
    call_model(model.advance, theta, theta, inputs, n, nodes.moments)
    fill(variance, 0.0)
    for j in plan.lattice.moving:
        fill(inputs[shock_row(model) + j, :n], 1.0)
        call_model(model.advance, theta, theta, inputs, n, nodes.moments[2:])
        fill(inputs[shock_row(model) + j, :n], 0.0)
        for i in range(n):
            variance[i] += (nodes.moments[2, i] - mean[i]) ** 2


@kernel
def know_moves(plan: Plan, thetas: Floats, reach: float, nodes: Nodes, low: int, high: int) -> bool:
    """Find the moves of a range of the frame. Return whether their weights had room."""
    for _ in range(2):  # what was kept for other nodes may take the room
        known_low, known_high = _extend(nodes.marks[_MOVES:], low, high)
        has_room = _tabulate_moves(plan, thetas, reach, nodes, low, known_low)
        if has_room and _tabulate_moves(plan, thetas, reach, nodes, known_high, high):
            return True
        forget(nodes, False)
    return False


@kernel
def _extend(known: Ints, low: int, high: int) -> tuple[int, int]:
    """Make a range include another, and return it as it was."""
    if known[0] == known[1]:
        known[0] = low
        known[1] = low
    before = (known[0], known[1])
    known[0] = min(known[0], low)
    known[1] = max(known[1], high)
    return before


@kernel
def _tabulate_moves(
    plan: Plan, thetas: Floats, reach: float, nodes: Nodes, low: int, high: int
) -> bool:
    n_runs = nodes.n_runs
    for first in range(low, high, _CHUNK - 2 * _MARGIN):
        n = min(high - first, _CHUNK - 2 * _MARGIN)
        for run in range(n_runs):
            _place_moves(plan, thetas[run], nodes, run, first, n)
            if run == 0:
                _judge_moves(nodes, first, n)
        for i in range(n):
            centre = of_node(nodes.centres, i, n_runs)
            if not _tabulate_move(reach, nodes, first + i, centre, of_node(nodes.sds, i, n_runs)):
                return False
    return True


@kernel
def _place_moves(plan: Plan, theta: Floats, nodes: Nodes, run: int, first: int, n: int) -> None:
    """Write a run's centres and sds for n nodes, in spacings. A failed move stays where it is."""
    _set_inputs(plan, nodes, n + 2 * _MARGIN)
    _place_states(nodes, run, first - _MARGIN, nodes.draws.batch.inputs[0, : n + 2 * _MARGIN])
    _find_moves(plan, theta, nodes, n + 2 * _MARGIN)
    origin = nodes.origins[run]
    spacing = nodes.spacings[run]
    for i in range(n):
        centre = (nodes.moments[0, _MARGIN + i] - origin) / spacing - frame_of(nodes)
        sd = math.sqrt(nodes.moments[1, _MARGIN + i]) / spacing
        is_sound = abs(centre) + sd < _FARTHEST
        nodes.centres[i * nodes.n_runs + run] = centre if is_sound else first + i
        nodes.sds[i * nodes.n_runs + run] = max(sd, _NARROWEST) if is_sound else _NARROWEST


@kernel
def _judge_moves(nodes: Nodes, first: int, n: int) -> None:
    """Write the sharpness and the error of the moves just placed. One that failed is all error."""
    means = nodes.moments[0, _MARGIN:]
    for i in range(n):
        slope = abs(means[i + 1] - means[i]) / nodes.spacings[0]
        steepness = max(slope, 1.0) / nodes.sds[i * nodes.n_runs]
        sharpness = (steepness if steepness < 1.0 / _NARROWEST else 1.0 / _NARROWEST) ** 2
        variance = nodes.moments[1, _MARGIN + i]
        roughness = abs(dot(_STENCIL, nodes.moments[0, i:])) / math.sqrt(variance)
        roughness += abs(dot(_STENCIL, nodes.moments[1, i:])) / variance
        nodes.sharpness[first + i] = sharpness
        nodes.aliasing[first + i] = quadrature_error(sharpness)
        nodes.aliasing[first + i] += roughness if roughness < 1.0 else 1.0


@kernel
def _tabulate_move(reach: float, nodes: Nodes, i: int, centre: Quad, sd: Quad) -> bool:
    """Write node i's move, which the first run cuts off for all. Return whether it had room."""
    n_runs = nodes.n_runs
    first = math.ceil(centre[0] - reach * sd[0]) * n_runs // BLOCK * BLOCK
    last = math.floor(centre[0] + reach * sd[0]) * n_runs // BLOCK * BLOCK
    length = max(last + BLOCK - first, BLOCK)
    offset = nodes.marks[_N_USED]
    if offset + length > nodes.weights.size:
        return False
    nodes.targets[i] = first
    nodes.lengths[i] = length
    nodes.offsets[i] = offset
    nodes.marks[_N_USED] += length
    normal_masses(
        centre - first / n_runs, sd, reach, n_runs, nodes.weights[offset : offset + length]
    )
    return True


@kernel
def normal_masses(centre: Quad, sd: Quad, reach: float, n_runs: int, out: Floats) -> None:
    """Write each run's normal density at the nodes 0, 1, 2 and so on.

    It is 0 beyond ``reach`` standard deviations, so that padding, which depends on the number of
    runs, changes no result.
    """
    inverse_sd = 1.0 / sd
    height = inverse_sd * (1.0 / math.sqrt(2 * math.pi))
    node = first_nodes(n_runs)
    for k in range(0, out.size, LANES):
        z = (node - centre) * inverse_sd
        store(out, k, if_less(reach * reach, z * z, 0.0, height * exp(-0.5 * z * z)))
        node += LANES / n_runs


@kernel
def observe_nodes(
    plan: Plan, thetas: Floats, nodes: Nodes, y: Floats, low: int, high: int, out: Floats
) -> None:
    """Write a row's log density at a range of nodes; NaN where the model fails."""
    if plan.lattice.own_shocks.size:
        _observe_gaussian(plan, thetas, nodes, y, low, high, out)
        return
    process = plan.process
    draws = nodes.draws
    inputs = draws.batch.inputs
    set_row(process.model.columns, plan.lattice.roles, y, nodes.row)
    fill_rows(inputs[1:], nodes.x)
    for run in range(nodes.n_runs):
        step = Step(thetas[run], Substeps(0, 0.0, 0.0, 0.0, False), False)
        for first in range(low, high, _CHUNK):
            n = min(high - first, _CHUNK)
            _place_states(nodes, run, first, inputs[next_state_row(process.model), :n])
            fill(draws.log_weight[:n], 0.0)
            weigh(process, plan.lattice.roles, step, nodes.row, draws, n)
            for i in range(n):
                out[np.uint64((first - low + i) * nodes.n_runs + run)] = draws.log_weight[i]


@kernel
def _observe_gaussian(
    plan: Plan, thetas: Floats, nodes: Nodes, y: Floats, low: int, high: int, out: Floats
) -> None:
    n_runs = nodes.n_runs
    if not nodes.marks[_NOISE] <= low < high <= nodes.marks[_NOISE + 1]:
        known_low, known_high = _extend(nodes.marks[_NOISE:], low, high)
        for run in range(n_runs):
            _tabulate_noise(plan, thetas[run], nodes, run, low, known_low)
            _tabulate_noise(plan, thetas[run], nodes, run, known_high, high)
    is_first = True
    for c in range(y.size):
        if math.isnan(y[c]):
            continue
        mean = nodes.noise[c, 0]
        inverse_sd = nodes.noise[c, 1]
        log_height = nodes.noise[c, 2]
        start = low * n_runs
        for k in range(0, (high - low) * n_runs, LANES):
            z = (y[c] - load(mean, start + k)) * load(inverse_sd, start + k)
            density = load(log_height, start + k) - 0.5 * z * z
            store(out, k, density if is_first else load(out, k) + density)
        is_first = False


@kernel
def _tabulate_noise(plan: Plan, theta: Floats, nodes: Nodes, run: int, low: int, high: int) -> None:
    model = plan.process.model
    batch = nodes.draws.batch
    for first in range(low, high, _CHUNK):
        n = min(high - first, _CHUNK)
        _set_inputs(plan, nodes, n)
        _place_states(nodes, run, first, batch.inputs[next_state_row(model), :n])
        call_model(model.observe, theta, theta, batch.inputs, n, batch.results)
        for c in range(len(nodes.noise)):
            for i in range(n):
                nodes.noise[c, 0, (first + i) * nodes.n_runs + run] = batch.results[c, i]
            fill(batch.inputs[shock_row(model) + plan.lattice.own_shocks[c], :n], 1.0)
        call_model(model.observe, theta, theta, batch.inputs, n, batch.results)
        for c in range(len(nodes.noise)):
            noise = nodes.noise[c]
            for i in range(n):
                k = (first + i) * nodes.n_runs + run
                sd = abs(batch.results[c, i] - noise[0, k])
                noise[1, k] = 1.0 / sd
                noise[2, k] = -log(sd) - 0.5 * LOG_2PI
