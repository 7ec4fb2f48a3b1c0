"""Coordinates in which the noise is constant and the boundaries stand still.

Lamperti's distance from a boundary is ``x = integral of dy / sigma``. With ``w(t)`` the interval's
width in that measure, ``z = x / w`` runs from 0 to 1. On the clock ``tau = integral of dt / w**2``
it is a standard Brownian motion with the drift::

    m = w (mu - speed of the point at this z) / sigma - (d log sigma / dz) / 2

A lone boundary gets an interval that is wide enough for its far end not to matter, unless the
support ends sooner. That end then reflects.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import allocating, call_model, kernel, scalar
from ...._compile.simd import exp, log
from ...._numerics.vectors import copy, fill
from .brownian import ABSORBS, IS_OPEN, N_MODES, REFLECTS, write_modes
from .process import Process
from .table import Clock, make_clock, time_at

# The rows of a probe. The first two are the arguments of the model's coefficients.
STATE, TIME, NEAR, FAR, DISTANCE, _SLOPES = range(6)
DRIFT, NOISE = range(2)

# Boundaries count as met under this share of their first gap, once a straight collapse to there
# would have taken this long on the clock of ``tau``. A Brownian motion survives that with exp(-50).
_CLOSED = 0.01
_LEAST_TAU = 10.0
_SCAN = 64  # times, among which the first at which they have met is sought again and again
_SCANS = 9
_ENDLESS = 0.01  # of a distance. A noise of y adds 0.12 at the last node, and one of y**0.8, 0.001.
# The last gaps shrink by this share at an end that reflects, where the drift may be infinite. With
# more, each gap would be too unlike the next.
_END_SQUEEZE = 0.6
_GREGORY = (3 / 8, 7 / 6, 23 / 24)  # the trapezoidal rule's last weights, to the fourth order


class Probe(NamedTuple):
    """Working memory for calls of the model at a few ``points``."""

    points: Floats
    results: Floats


@allocating
def make_probe(n: int) -> Probe:
    """Allocate a probe of at least n points."""
    return Probe(np.empty((_SLOPES + 1, max(n, _SCAN))), np.empty((2, max(n, _SCAN))))


class Mesh(NamedTuple):
    """``drifts[k]`` is m between the ``nodes`` at ``times[k]``; ``pushes`` its change with mu.

    ``points`` and ``coefficients`` are the model's arguments and results, a time after another.
    The ``weights`` integrate over the nodes.
    """

    nodes: Floats
    weights: Floats
    modes: Floats
    times: Floats
    widths: Floats
    taus: Floats
    drifts: Floats
    pushes: Floats
    points: Floats
    coefficients: Floats


@allocating
def make_mesh(process: Process, stride: int) -> Mesh:
    """Allocate a mesh with one in ``stride`` of the rules' nodes and steps."""
    rules = process.rules
    n_times = rules.n_steps // stride + 1
    n_nodes = 1 if process.is_constant else (rules.nodes.size - 1) // stride + 1
    nodes = rules.nodes[: n_nodes * stride : stride].copy()
    return Mesh(
        nodes=nodes,
        weights=np.empty(n_nodes),
        modes=np.empty((N_MODES, 2, n_nodes)),
        times=np.empty(n_times),
        widths=np.empty(n_times),
        taus=np.empty(n_times),
        drifts=np.empty((n_times, n_nodes - 1)),
        pushes=np.empty((n_times, n_nodes - 1)),
        points=np.empty((2, n_times * n_nodes)),
        coefficients=np.empty((2, n_times * n_nodes)),
    )


@kernel
def call_coefficients(process: Process, theta: Floats, probe: Probe, n: int) -> None:
    """Write the drift and the noise at the first n points."""
    call_model(process.coefficients, theta, theta, probe.points, n, probe.results)


@kernel
def find_ends(process: Process, theta: Floats, probe: Probe, n: int) -> None:
    """Write the near boundary at the first n times, and the other one or else the support's end."""
    call_model(process.boundaries, theta, theta, probe.points, n, probe.results)
    copy(probe.points[NEAR], probe.results[0 if process.side > 0 else 1, :n])
    copy(probe.points[FAR], probe.results[1, :n])
    if process.n_exits == 1:
        fill(probe.points[FAR], process.far_end)
    lowest, highest = process.support
    for row in (NEAR, FAR):  # a boundary outside the support could never be reached
        for i in range(n):
            end = probe.points[row, i]
            probe.points[row, i] = end if lowest <= end <= highest else math.nan


@kernel
def measure(process: Process, theta: Floats, probe: Probe, n: int) -> None:
    """Write the distances from near to far: negative if those have crossed.

    One is infinite if the rule's last node still adds much, as it does where the integral diverges.
    """
    points = probe.points
    fill(points[DISTANCE, :n], 0.0)
    for q in range(process.rules.lengths.shape[1]):
        u = process.rules.lengths[0, q]
        for i in range(n):
            span = points[FAR, i] - points[NEAR, i]
            stretch = 1.0
            if math.isinf(span):
                span = process.side * (abs(points[NEAR, i]) + 1.0)
                stretch = 1.0 / (1.0 - u)
            points[STATE, i] = points[NEAR, i] + u * stretch * span
            points[_SLOPES, i] = process.side * span * stretch * stretch
        call_coefficients(process, theta, probe, n)
        for i in range(n):
            weight = process.rules.lengths[1, q] * points[_SLOPES, i]
            points[_SLOPES, i] = weight / abs(probe.results[NOISE, i])
            points[DISTANCE, i] += points[_SLOPES, i]
    for i in range(n if process.noise_varies else 0):
        is_endless = abs(points[_SLOPES, i]) > _ENDLESS * abs(points[DISTANCE, i])
        points[DISTANCE, i] *= math.inf if is_endless else 1.0


@scalar
def _least_gap(first_gap: float, time: float) -> float:
    return min(_CLOSED * first_gap, time / (_LEAST_TAU * first_gap))


@kernel
def find_clock(process: Process, theta: Floats, probe: Probe, scale: float, end: float) -> Clock:
    """Return a clock that runs to ``end``, or until the boundaries meet."""
    if process.is_constant or (process.n_exits == 1 and math.isinf(process.far_end)):
        return make_clock(scale, 0.0, end)
    times = probe.points[TIME]
    gaps = probe.points[DISTANCE]
    left = 0.0
    first_gap = 0.0
    share = 1.0
    for scan in range(_SCANS):
        for i in range(_SCAN):
            times[i] = left + (end - left) * i / (_SCAN - 1)
        times[_SCAN - 1] = end  # without rounding
        find_ends(process, theta, probe, _SCAN)
        measure(process, theta, probe, _SCAN)
        first_gap = first_gap if scan else gaps[0]
        if math.isinf(first_gap):
            return make_clock(scale, 0.0, end)
        n_open = 1
        while n_open < _SCAN and gaps[n_open] > _least_gap(first_gap, times[n_open]):
            n_open += 1
        left = times[n_open - 1]
        share = min(gaps[n_open - 1] / first_gap, 1.0)
        if n_open == _SCAN:
            break
        end = times[n_open]
    # As if they met in a straight line. The cubic takes that to no closing without a kink.
    return make_clock(scale, (1.0 - share) ** 2 * (1.0 + share) / left, left)


@kernel
def measure_widths(
    process: Process, theta: Floats, probe: Probe, clock: Clock, distance: float, mesh: Mesh
) -> float:
    """Set a mesh's times, widths and taus for a start at this distance; return its ``far`` end."""
    n = mesh.times.size
    for k in range(n):
        mesh.times[k] = time_at(clock, k / (n - 1))
    copy(probe.points[TIME], mesh.times)
    find_ends(process, theta, probe, n)
    measure(process, theta, probe, n)
    copy(mesh.widths, probe.points[DISTANCE, :n])
    far = ABSORBS
    if process.n_exits == 1:
        width = distance + process.rules.reach * math.sqrt(clock.end)
        may_end = process.noise_varies or math.isfinite(process.far_end)
        far = REFLECTS if may_end and min(mesh.widths[0], mesh.widths[-1]) < width else IS_OPEN
        if far == IS_OPEN:
            fill(mesh.widths, width)
    mesh.taus[0] = 0.0
    for k in range(1, n):  # exact if the width changes in a straight line
        step = mesh.times[k] - mesh.times[k - 1]
        mesh.taus[k] = mesh.taus[k - 1] + step / (mesh.widths[k - 1] * mesh.widths[k])
    return far


@kernel
def lay_out(
    process: Process, theta: Floats, probe: Probe, distance: float, far: float, mesh: Mesh
) -> None:
    """Place the nodes and find the drift between them, straight after ``measure_widths``."""
    n_nodes = mesh.nodes.size
    _place_nodes(distance, far, mesh)
    if far != IS_OPEN:
        write_modes(far, mesh.nodes, mesh.modes)
    if far == REFLECTS:  # the model may not be defined at the very end
        mesh.nodes[-1] = 0.5 * (mesh.nodes[-2] + 1.0)
    for k in range(mesh.times.size):
        fill(mesh.points[TIME, k * n_nodes : (k + 1) * n_nodes], mesh.times[k])
    if process.noise_varies:
        _march_states(process, theta, probe, mesh)
    else:
        _space_states(process, probe, mesh)
    n = mesh.points.shape[1]
    call_model(process.coefficients, theta, theta, mesh.points, n, mesh.coefficients)
    for k in range(1, mesh.times.size):
        _find_drifts(process, mesh, k)
    mesh.nodes[-1] = 1.0


@kernel
def _place_nodes(distance: float, far: float, mesh: Mesh) -> None:
    """From a lone boundary, put the nodes close together at first and then ever wider apart."""
    nodes = mesh.nodes
    last = nodes.size - 1
    if far == ABSORBS:  # they are Chebyshev's
        for j in range(nodes.size):
            mesh.weights[j] = math.pi * math.sqrt(nodes[j] * (1.0 - nodes[j])) / last
        return
    length = math.asinh(math.sqrt(mesh.widths[0] / distance))
    squeeze = _END_SQUEEZE if far == REFLECTS else 0.0
    for j in range(nodes.size):
        angle = math.pi * j / last
        x = length * (angle + squeeze * math.sin(angle)) / math.pi
        nodes[j] = (math.sinh(x) / math.sinh(length)) ** 2
        step = length * (1.0 + squeeze * math.cos(angle)) / last
        mesh.weights[j] = step * math.sinh(2.0 * x) / math.sinh(length) ** 2
    for j, factor in enumerate(_GREGORY):
        mesh.weights[last - j] *= factor


@kernel
def _space_states(process: Process, probe: Probe, mesh: Mesh) -> None:
    n_nodes = mesh.nodes.size
    for k in range(mesh.times.size):
        near = probe.points[NEAR, k]
        span = process.side * mesh.widths[k] * abs(probe.results[NOISE, k])
        states = mesh.points[STATE, k * n_nodes : (k + 1) * n_nodes]
        for j in range(n_nodes):
            states[j] = near + span * mesh.nodes[j]


@kernel
def _march_states(process: Process, theta: Floats, probe: Probe, mesh: Mesh) -> None:
    """Solve ``dy / dz = w sigma`` by Runge and Kutta's method, for all times side by side.

    Toward a finite end of the support the steps are in the log of the way left, and cannot pass it.
    """
    end = process.far_end if process.n_exits == 1 else math.inf
    n = mesh.times.size
    n_nodes = mesh.nodes.size
    points = probe.points
    for j in range(n_nodes):
        for k in range(n):
            mesh.points[STATE, k * n_nodes + j] = points[NEAR, k]
            points[STATE, k] = points[NEAR, k]
            points[_SLOPES, k] = 0.0
        h = process.side * (mesh.nodes[min(j + 1, n_nodes - 1)] - mesh.nodes[j])
        for weight, advance in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
            call_coefficients(process, theta, probe, n)
            for k in range(n):
                rise = h * mesh.widths[k] * abs(probe.results[NOISE, k])
                rise = rise if math.isinf(end) else rise / (points[STATE, k] - end)
                points[_SLOPES, k] += weight * rise
                points[STATE, k] = _advanced(points[NEAR, k], advance * rise, end)
        for k in range(n):
            points[NEAR, k] = _advanced(points[NEAR, k], points[_SLOPES, k], end)


@scalar
def _advanced(state: float, rise: float, end: float) -> float:
    return state + rise if math.isinf(end) else end + (state - end) * exp(rise)


@scalar
def backward_weights(times: Floats, k: int) -> tuple[float, float]:
    """Return what the last two changes of a value each add to its slope at time k, by BDF2."""
    step = times[k] - times[k - 1]
    ratio = step / (times[k - 1] - times[k - 2]) if k > 1 else 0.0
    return (1.0 + 2.0 * ratio) / ((1.0 + ratio) * step), -ratio * ratio / ((1.0 + ratio) * step)


@kernel
def _find_drifts(process: Process, mesh: Mesh, k: int) -> None:
    n = mesh.nodes.size
    now = mesh.points[STATE, k * n : (k + 1) * n]
    before = mesh.points[STATE, (k - 1) * n : k * n]
    earlier = mesh.points[STATE, max(k - 2, 0) * n :]
    mu = mesh.coefficients[DRIFT, k * n : (k + 1) * n]
    sigma = mesh.coefficients[NOISE, k * n : (k + 1) * n]
    last, second_last = backward_weights(mesh.times, k)
    half_width = 0.5 * process.side * mesh.widths[k]
    for j in range(n):
        speed = last * (now[j] - before[j]) + second_last * (before[j] - earlier[j])
        sigma[j] = half_width / abs(sigma[j])
        mu[j] = (mu[j] - speed) * sigma[j]
    drifts = mesh.drifts[k]
    pushes = mesh.pushes[k]
    for j in range(n - 1):
        drifts[j] = mu[j] + mu[j + 1]
        pushes[j] = sigma[j] + sigma[j + 1]
    for j in range(n - 1 if process.noise_varies else 0):
        drifts[j] += 0.5 * log(sigma[j + 1] / sigma[j]) / (mesh.nodes[j + 1] - mesh.nodes[j])
