"""From a trial's parameters to the table of its log densities.

For each drift and start that the rules name, ``forward`` gives phi at each exit. It does so on two
meshes, whose errors cancel by Richardson's extrapolation. With constant coefficients phi is known.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats
from ...._compile.jit import allocating, kernel
from ...._compile.simd import exp, log
from ...._numerics.vectors import add_scaled, copy, fill
from .brownian import ABSORBS, IS_OPEN, log_exit_densities
from .forward import AT_LAST, Solver, make_solver, solve
from .mesh import (
    DISTANCE,
    DRIFT,
    FAR,
    NEAR,
    NOISE,
    STATE,
    TIME,
    Mesh,
    Probe,
    call_coefficients,
    find_clock,
    find_ends,
    lay_out,
    make_mesh,
    make_probe,
    measure,
    measure_widths,
)
from .process import DRIFT_SD, START, START_RANGE, Process, Trial, make_trial
from .table import Clock, Table, leading_term, make_table, tabulate

_STRONGEST = 1e6  # a drift times a distance, beyond which the terms of a log density would cancel


class Outset(NamedTuple):
    """At time 0 and the middle start, in units of the noise and away from the near boundary.

    ``distance`` is NaN if a start is not between the boundaries. A lone one's ``width`` is 1.
    ``nearest`` is the least distance from any start to any boundary.
    """

    distance: float
    nearest: float
    width: float
    drift: float
    drift_sd: float


class Law(NamedTuple):
    """A ``table``, and the working memory that makes it.

    ``distances`` are those of the solved starts and then of all. phi is kept for each drift in
    ``by_drift``, and averaged over those in ``by_start``; both have a result of ``solve`` for
    each case. ``far[0]`` is what the far end does.
    """

    table: Table
    far: Floats
    trial: Trial
    probe: Probe
    fine: Mesh
    coarse: Mesh
    fine_solver: Solver
    coarse_solver: Solver
    distances: Floats
    by_drift: Floats
    by_start: Floats
    coarse_phi: Floats
    terms: Floats


@allocating
def make_law(process: Process) -> Law:
    """Allocate a law."""
    rules = process.rules
    n = rules.n_steps + 1
    n_starts = rules.solved_starts.size + rules.starts.shape[1]
    fine = make_mesh(process, 1)
    coarse = make_mesh(process, 2)
    return Law(
        table=make_table(rules.n_steps),
        far=np.zeros(1),
        trial=make_trial(process),
        probe=make_probe(max(n, n_starts + 2)),
        fine=fine,
        coarse=coarse,
        fine_solver=make_solver(fine),
        coarse_solver=make_solver(coarse),
        distances=np.empty(n_starts),
        by_drift=np.zeros((rules.drifts.shape[1], AT_LAST + 1, n)),
        by_start=np.empty((rules.solved_starts.size, AT_LAST + 1, n)),
        coarse_phi=np.empty((AT_LAST + 1, coarse.times.size)),
        terms=np.empty((rules.starts.shape[1] + 2, n)),
    )


@kernel
def find_outset(process: Process, law: Law) -> Outset:
    """Measure the starts of the law's trial."""
    rules = process.rules
    theta = law.trial.theta
    points = law.probe.points
    start = law.trial.constants[START, 0]
    spread = law.trial.constants[START_RANGE, 0]
    n_solved = rules.solved_starts.size
    n = law.distances.size
    fill(points[TIME, : n + 2], 0.0)
    find_ends(process, theta, law.probe, n + 2)
    room = min(process.side * (start - points[NEAR, 0]), process.side * (points[FAR, 0] - start))
    for i in range(n):
        place = rules.solved_starts[i] if i < n_solved else rules.starts[0, i - n_solved]
        points[FAR, i] = start + spread * (place - 0.5)
    points[FAR, n] = start
    measure(process, theta, law.probe, n + process.n_exits)
    copy(law.distances, points[DISTANCE, :n])
    distance = points[DISTANCE, n] if room > 0.0 and room >= 0.5 * spread else math.nan
    width = points[DISTANCE, n + 1] if process.n_exits == 2 else 1.0

    points[STATE, 0] = start
    call_coefficients(process, theta, law.probe, 1)
    noise = abs(law.probe.results[NOISE, 0])
    drift = process.side * law.probe.results[DRIFT, 0] / noise
    if not process.is_constant and not math.isfinite(drift):  # no step uses it
        drift = 0.0
    drift_sd = law.trial.constants[DRIFT_SD, 0] / noise
    strength = (abs(drift) + drift_sd) * (width if process.n_exits == 2 else distance)
    is_sound = distance > 0.0 and strength < _STRONGEST
    nearest = distance
    for own in law.distances:
        nearest = min(nearest, own, width - own if process.n_exits == 2 else own)
    return Outset(distance if is_sound else math.nan, nearest, width, drift, drift_sd)


@kernel
def choose_clock(process: Process, law: Law, outset: Outset, scale: float, end: float) -> Clock:
    """Return the clock for a table. Whatever its scale, it resolves the nearest start's peak."""
    scale = 1.0 / (1.0 / scale + 1.0 / outset.nearest**2)
    return find_clock(process, law.trial.theta, law.probe, scale, end)


@kernel
def constant_log_densities(
    outset: Outset, n_exits: int, exit_: int, times: Floats, scratch: Floats, out: Floats
) -> None:
    """Write the exact log densities, with constant coefficients and one start."""
    per_area = 1.0 / outset.width**2
    for i in range(times.size):
        scratch[i] = times[i] * per_area
    distance = outset.width - outset.distance if exit_ else outset.distance
    far = ABSORBS if n_exits == 2 else IS_OPEN
    log_exit_densities(distance / outset.width, far, scratch[: times.size], out)
    toward = outset.drift if exit_ else -outset.drift
    variance = outset.drift_sd**2
    constant = toward * distance + math.log(per_area)
    for i in range(times.size):
        value = out[i] + constant - 0.5 * toward * toward * times[i]
        out[i] = value if times[i] > 0.0 else -math.inf
    for i in range(times.size if variance else 0):
        widening = 1.0 + variance * max(times[i], 0.0)
        out[i] += 0.5 * (variance * (distance - toward * times[i]) ** 2 / widening - log(widening))


@kernel
def find_law(process: Process, law: Law, outset: Outset, clock: Clock) -> bool:
    """Fill the table for the law's trial; return whether it is finite."""
    theta = law.trial.theta
    fine = law.fine
    far = measure_widths(process, theta, law.probe, clock, outset.distance, fine)
    law.far[0] = far
    if not process.is_constant:
        lay_out(process, theta, law.probe, outset.distance, far, fine)
        measure_widths(process, theta, law.probe, clock, outset.distance, law.coarse)
        lay_out(process, theta, law.probe, outset.distance, far, law.coarse)
    for i in range(len(law.by_start)):
        for k in range(len(law.by_drift)):
            _find_phi(process, law, outset, far, law.distances[i], k)
        for part in range(process.n_exits if process.is_constant else AT_LAST + 1):
            _average_over_drifts(process.rules.drifts, law.by_drift, part, law.by_start[i, part])
    if not process.is_constant:
        _extrapolate(fine.taus, law.coarse.taus)
    is_finite = True
    for exit_ in range(process.n_exits):
        _average_over_starts(process, law, far, exit_)
        is_finite &= tabulate(law.terms[-1], law.table.cubics[exit_])
    return is_finite


@kernel
def _find_phi(
    process: Process, law: Law, outset: Outset, far: float, distance: float, k: int
) -> None:
    """Find phi for the k-th drift."""
    out = law.by_drift[k]
    fine = law.fine
    normal = process.rules.drifts[0, k]
    if process.is_constant:
        drift = outset.drift + normal * outset.drift_sd
        for i in range(fine.times.size):
            out[0, i] = -drift * (distance + 0.5 * drift * fine.times[i])
            out[1, i] = out[0, i] + drift * outset.width
        return
    shift = normal * law.trial.constants[DRIFT_SD, 0]
    coarse = law.coarse
    solve(fine, law.fine_solver, far, distance / fine.widths[0], shift, out)
    solve(coarse, law.coarse_solver, far, distance / coarse.widths[0], shift, law.coarse_phi)
    for part in range(AT_LAST):
        _extrapolate(out[part], law.coarse_phi[part])
    _extrapolate(out[AT_LAST], law.coarse_phi[AT_LAST, : coarse.nodes.size])


@kernel
def _extrapolate(fine: Floats, coarse: Floats) -> None:
    """Remove an error of the second order, given the values from steps that are twice as long."""
    previous = (coarse[0] - fine[0]) / 3
    fine[0] -= previous
    for k in range(1, coarse.size):
        error = (coarse[k] - fine[2 * k]) / 3
        fine[2 * k] -= error
        # The first steps grow as squares, in time and in space.
        fine[2 * k - 1] -= previous + (0.5 if k > 1 else 0.25) * (error - previous)
        previous = error


@kernel
def _average_over_drifts(rule: Floats, phi: Floats, part: int, out: Floats) -> None:
    """Write the log mean of ``exp(phi)`` over a normal drift.

    phi is a parabola in the drift, unless that depends on the state. So the parabola through the
    middle nodes is integrated exactly, and Gauss and Hermite's rule only corrects for the rest.
    """
    middle = len(phi) // 2
    if not middle:
        copy(out, phi[0, part])
        return
    h = rule[0, middle + 1]
    for i in range(out.size):
        centre = phi[middle, part, i]
        below = phi[middle - 1, part, i]
        above = phi[middle + 1, part, i]
        slope = (above - below) / (2 * h)
        bend = max((2 * centre - above - below) / (h * h), 0.0)
        out[i] = centre + 0.5 * (slope * slope / (1.0 + bend) - log(1.0 + bend))
        if middle == 1:
            continue
        top = centre
        for k in range(len(phi)):
            top = max(top, phi[k, part, i])
        found = 0.0
        expected = 0.0
        for k in range(len(phi)):
            x = rule[0, k]
            found += rule[1, k] * exp(phi[k, part, i] - top)
            expected += rule[1, k] * exp(centre + x * (slope - 0.5 * bend * x) - top)
        out[i] += log(found / expected)


@kernel
def _average_over_starts(process: Process, law: Law, far: float, exit_: int) -> None:
    """Put the smooth part of an exit's log density in the last row of the terms."""
    rules = process.rules
    fine = law.fine
    n_starts = rules.starts.shape[1]
    top = law.terms[-2]
    out = law.terms[-1]
    nearest = math.inf
    fill(top, -math.inf)
    for q in range(n_starts):
        z0 = law.distances[rules.solved_starts.size + q] / fine.widths[0]
        z0 = 1.0 - z0 if exit_ else z0
        nearest = min(nearest, z0 * fine.widths[0])
        own = law.terms[q]
        log_exit_densities(z0, far, fine.taus, own)
        for i in range(len(law.by_start)):
            add_scaled(own, law.by_start[i, exit_], rules.to_starts[q, i])
        for k in range(own.size):
            top[k] = own[k] if own[k] > top[k] else top[k]
    fill(out, 0.0)
    for q in range(n_starts):
        for k in range(out.size):
            out[k] += rules.starts[1, q] * exp(law.terms[q, k] - top[k])
    for k in range(out.size):
        value = top[k] + log(out[k] / fine.widths[k] ** 2)
        out[k] = value - leading_term(nearest, fine.times[k])
    law.table.distances[exit_] = nearest
