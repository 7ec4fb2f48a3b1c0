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
from ...._compile.intrinsics import BLOCK
from ...._compile.jit import allocating, call_model, kernel, scalar
from ...._compile.simd import exp, log
from ...._models.kernels.state_space import begin, next_state_row, shock_row
from ...._numerics.euler import Substeps
from ...._numerics.vectors import LOG_2PI, copy, dot, fill, fill_rows
from .observation import Draws, Row, make_draws, make_row, set_row, weigh
from .plan import Plan
from .step import Step, make_shocks

N_NODES = 4096
N_WEIGHTS = 2**18
_CHUNK = 136  # nodes in one call of the model; no power of two, whose rows would share cache lines
_NARROWEST = 0.03  # spacings. A narrower move is as badly resolved, and its density may overflow
# A sixth difference is tiny for a smooth move. Around a step it adds up to half of the step.
_STENCIL = frozen(np.array([1, -6, 15, -20, 15, -6, 1]) / 64)
_FARTHEST = 1e9  # nodes, so that a place fits an integer

# The entries of ``marks``: the ranges of nodes whose moves and whose noise are known, the number of
# weights in use, and the frame's first node.
_MOVES = 0
_NOISE = 2
_N_USED = 4
_FRAME = 5


class Ruler(NamedTuple):
    """Where node 0 is, and the spacing. Normal tails are cut at ``reach`` standard deviations."""

    origin: float
    spacing: float
    reach: float


class Nodes(NamedTuple):
    """A frame.

    The mass at i spreads over ``lengths[i]`` nodes from ``targets[i]``, by the ``weights`` from
    ``offsets[i]``. ``sharpness[i]`` is the precision of that move, and ``aliasing[i]`` its error.
    ``noise[c]`` has a Gaussian column's mean, inverse standard deviation and log height.
    """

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


@allocating
def make_nodes(plan: Plan) -> Nodes:
    """Allocate for one thread."""
    process = plan.process
    d = plan.lattice.own_shocks.size
    nodes = Nodes(
        targets=np.empty(N_NODES, np.int64),
        lengths=np.empty(N_NODES, np.int64),
        offsets=np.empty(N_NODES, np.int64),
        weights=np.empty(N_WEIGHTS),
        sharpness=np.empty(N_NODES),
        aliasing=np.empty(N_NODES),
        noise=np.empty((d * plan.lattice.is_gaussian, 3, N_NODES + BLOCK)),
        marks=np.zeros(_FRAME + 1, np.int64),
        x=np.zeros(process.model.n_x),
        draws=make_draws(process, plan.roles, _CHUNK, plan.particles.jump_owners),
        row=make_row(process),
        moments=np.empty((3, _CHUNK)),
    )
    for c in range(d):
        nodes.row.equations.directions[c, plan.lattice.own_shocks[c]] = 1.0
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
def start_moments(plan: Plan, theta: Floats, nodes: Nodes) -> tuple[float, float, float]:
    """Return the start's mean and standard deviation, and that of a move from its mean.

    A linear state's start is that after its burn-in, since it stays normal.
    """
    model = plan.process.model
    inputs = nodes.draws.batch.inputs
    starting = plan.lattice.starting
    _set_inputs(plan, nodes, starting.size + 1)
    for a in range(starting.size):
        inputs[shock_row(model) + starting[a], a + 1] = 1.0
    begin(model, theta, 0, inputs, starting.size + 1)
    mean = inputs[0, 0]
    variance = 0.0
    for a in range(starting.size):
        variance += (inputs[0, a + 1] - mean) ** 2
    _set_inputs(plan, nodes, 1)
    _find_moves(plan, theta, nodes, 1)
    drift = nodes.moments[0, 0] - mean
    move_variance = nodes.moments[1, 0]
    if plan.lattice.is_linear and plan.lattice.moving.size:
        span = abs(mean) + math.sqrt(move_variance)
        inputs[0, 0] = mean + span
        _find_moves(plan, theta, nodes, 1)
        slope = (nodes.moments[0, 0] - mean - drift) / span
        for _ in range(model.burn_in):
            mean += drift
            drift *= slope
            variance = slope**2 * variance + move_variance
    return mean, math.sqrt(variance), math.sqrt(move_variance)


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
def _place_states(ruler: Ruler, nodes: Nodes, first: int, out: Floats) -> None:
    number = frame_of(nodes) + first
    for i in range(out.size):
        out[i] = ruler.origin + (number + i) * ruler.spacing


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
def know_moves(plan: Plan, theta: Floats, ruler: Ruler, nodes: Nodes, low: int, high: int) -> bool:
    """Find the moves of a range of the frame. Return whether their weights had room."""
    for _ in range(2):  # what was kept for other nodes may take the room
        known_low, known_high = _extend(nodes.marks[_MOVES:], low, high)
        has_room = _tabulate_moves(plan, theta, ruler, nodes, low, known_low)
        if has_room and _tabulate_moves(plan, theta, ruler, nodes, known_high, high):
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
    plan: Plan, theta: Floats, ruler: Ruler, nodes: Nodes, low: int, high: int
) -> bool:
    margin = _STENCIL.size // 2
    for first in range(low, high, _CHUNK - 2 * margin):
        n = min(high - first, _CHUNK - 2 * margin)
        _set_inputs(plan, nodes, n + 2 * margin)
        _place_states(ruler, nodes, first - margin, nodes.draws.batch.inputs[0, : n + 2 * margin])
        _find_moves(plan, theta, nodes, n + 2 * margin)
        means = nodes.moments[0, margin:]
        for i in range(n):
            variance = nodes.moments[1, margin + i]
            centre = (means[i] - ruler.origin) / ruler.spacing - frame_of(nodes)
            sd = math.sqrt(variance) / ruler.spacing
            slope = abs(means[i + 1] - means[i]) / ruler.spacing
            if not _tabulate_move(ruler.reach, nodes, first + i, centre, sd, slope):
                return False
            roughness = abs(dot(_STENCIL, nodes.moments[0, i:])) / math.sqrt(variance)
            roughness += abs(dot(_STENCIL, nodes.moments[1, i:])) / variance
            nodes.aliasing[first + i] += roughness if roughness < 1.0 else 1.0
    return True


@kernel
def _tabulate_move(
    reach: float, nodes: Nodes, i: int, centre: float, sd: float, slope: float
) -> bool:
    """Write node i's move, given in units of the spacing. One that fails is all error."""
    nodes.offsets[i] = nodes.marks[_N_USED]
    if not abs(centre) + sd + slope < _FARTHEST:
        centre = i
        sd = 0.0
        slope = 1.0
    sd = max(sd, _NARROWEST)
    nodes.sharpness[i] = (min(max(slope, 1.0) / sd, 1.0 / _NARROWEST)) ** 2
    nodes.aliasing[i] = quadrature_error(nodes.sharpness[i])
    first = math.ceil(centre - reach * sd) // BLOCK * BLOCK
    length = max((math.floor(centre + reach * sd) // BLOCK + 1) * BLOCK - first, BLOCK)
    if nodes.offsets[i] + length > N_WEIGHTS:
        return False
    nodes.targets[i] = first
    nodes.lengths[i] = length
    nodes.marks[_N_USED] += length
    normal_masses(centre - first, sd, nodes.weights[nodes.offsets[i] :][:length])
    return True


@kernel
def normal_masses(centre: float, sd: float, out: Floats) -> None:
    """Write a normal density at 0, 1, 2 and so on."""
    height = 1.0 / (sd * math.sqrt(2 * math.pi))
    for k in range(out.size):
        out[k] = height * exp(-0.5 * ((k - centre) / sd) ** 2)


@kernel
def observe_nodes(
    plan: Plan, theta: Floats, ruler: Ruler, nodes: Nodes, y: Floats, low: int, out: Floats
) -> None:
    """Write a row's log density at the nodes from ``low`` on; NaN where the model fails."""
    if plan.lattice.is_gaussian:
        _observe_gaussian(plan, theta, ruler, nodes, y, low, out)
        return
    process = plan.process
    draws = nodes.draws
    inputs = draws.batch.inputs
    step = Step(theta, Substeps(0, 0.0, 0.0, 0.0, False), False)
    set_row(process.model.columns, plan.roles.pivots, y, nodes.row)
    fill_rows(inputs[1:], nodes.x)
    for first in range(0, out.size, _CHUNK):
        n = min(out.size - first, _CHUNK)
        _place_states(ruler, nodes, low + first, inputs[next_state_row(process.model), :n])
        for j in range(len(draws.solver.base)):
            fill(draws.solver.base[j, :n], 0.0)
        fill(draws.log_weight[:n], 0.0)
        weigh(process, plan.roles, step, nodes.row, draws, n)
        copy(out[first:], draws.log_weight[:n])


@kernel
def _observe_gaussian(
    plan: Plan, theta: Floats, ruler: Ruler, nodes: Nodes, y: Floats, low: int, out: Floats
) -> None:
    high = low + out.size
    if not nodes.marks[_NOISE] <= low < high <= nodes.marks[_NOISE + 1]:
        known_low, known_high = _extend(nodes.marks[_NOISE:], low, high)
        _tabulate_noise(plan, theta, ruler, nodes, low, known_low)
        _tabulate_noise(plan, theta, ruler, nodes, known_high, high)
    fill(out, 0.0)
    for c in range(y.size):
        value = y[c]
        if not math.isnan(value):
            mean = nodes.noise[c, 0, low:high]
            inverse_sd = nodes.noise[c, 1, low:high]
            log_height = nodes.noise[c, 2, low:high]
            for i in range(out.size):
                out[i] += log_height[i] - 0.5 * ((value - mean[i]) * inverse_sd[i]) ** 2


@kernel
def _tabulate_noise(
    plan: Plan, theta: Floats, ruler: Ruler, nodes: Nodes, low: int, high: int
) -> None:
    model = plan.process.model
    batch = nodes.draws.batch
    for first in range(low, high, _CHUNK):
        n = min(high - first, _CHUNK)
        _set_inputs(plan, nodes, n)
        _place_states(ruler, nodes, first, batch.inputs[next_state_row(model), :n])
        call_model(model.observe, theta, theta, batch.inputs, n, batch.results)
        for c in range(len(nodes.noise)):
            copy(nodes.noise[c, 0, first:], batch.results[c, :n])
            fill(batch.inputs[shock_row(model) + plan.lattice.own_shocks[c], :n], 1.0)
        call_model(model.observe, theta, theta, batch.inputs, n, batch.results)
        for c in range(len(nodes.noise)):
            noise = nodes.noise[c]
            for i in range(n):
                sd = abs(batch.results[c, i] - noise[0, first + i])
                noise[1, first + i] = 1.0 / sd
                noise[2, first + i] = -log(sd) - 0.5 * LOG_2PI
