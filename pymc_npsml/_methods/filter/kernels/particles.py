"""The particle filters: the smooth one, and the bootstrap filter that checks it.

For each row, draw states from the filtered distribution and shocks from their own; weigh them by
the row; and take the weighted next states as the new filtered distribution. The mean weight is the
row's density given its past.

The smooth filter draws at fixed quasi-random points, by a ``guide`` and a ``quantile_map``. The
bootstrap filter (Gordon, Salmond and Smith 1993) draws at random and resamples, which is noisy in
the parameters but unbiased for the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, kernel, scalar
from ...._compile.simd import exp
from ...._models.kernels.observation import Observer, make_observer, observe
from ...._models.kernels.state_space import begin, next_state_row, push_lags
from ...._numerics.euler import Substeps
from ...._numerics.normal import derived_key, normal_log_odds
from ...._numerics.table import DT, count_known
from ...._numerics.vectors import copy, copy_rows, dot, fill, fill_rows, largest, scale, total
from .bootstrap import draw_shocks, resample
from .directions import Axes, find_directions, make_axes
from .guide import Guide, Target, count_probes, fit_guide, make_guide, place, reset_guide, steer
from .observation import Draws, Row, make_draws, make_row, set_row, weigh
from .plan import Particles, Plan
from .quantile_map import (
    MapWork,
    QuantileMap,
    copy_map,
    fit_map,
    fix_component,
    make_map,
    make_map_work,
    redraw,
    redraw_normal,
)
from .rows import (
    EFFECTIVE_DRAWS,
    FAILED_SHARE,
    LOG_DENSITY,
    Panel,
    read_x,
    starts_alike,
    vary_x,
)
from .step import Step, count_coordinates, count_steps, is_diffusion, make_shocks, set_noise

# Directions are found at this point of the map. At its centre a slope may vanish by symmetry.
_OFF_CENTRE = 0.3
_SOLVER_ERROR = 1e-6  # of a step's noise: far above what solving leaves in an observed component
_ROUNDING = 1e-11  # of its last value: and far above what a formula leaves


class Work(NamedTuple):
    """Working memory.

    ``carried`` has the particles' carried inputs after a step. The smooth filter keeps the law
    with which a unit ``opened``, and what it was made from, since the next unit's may be the same.
    """

    draws: Draws
    probes: Draws
    row: Row
    axes: Axes
    guide: Guide
    law: QuantileMap
    map_work: MapWork
    opened: QuantileMap
    opened_from: Floats
    observer: Observer
    points: Floats
    carried: Floats
    weights: Floats
    scratch: Floats
    ranks: Ints
    x: Floats
    nothing: Floats


class Move(NamedTuple):
    """A step's values to be weighed and pinned, and its ``number``, which picks its draws."""

    step: Step
    seen: Floats
    pinned: Floats
    number: int


class Outcome(NamedTuple):
    """What a step found."""

    log_density: float
    effective_draws: float
    failed_share: float


@scalar
def _is_smooth(particles: Particles) -> bool:
    return len(particles.points) > 0


@allocating
def make_work(plan: Plan) -> Work:
    """Allocate for one thread."""
    process = plan.process
    model = process.model
    particles = plan.particles
    n = particles.log_weights.shape[1]
    c = model.n_carried
    most = c + model.n_shocks
    n_probes = max(2 * model.n_shocks, count_probes(most if particles.n_guided else 0))
    return Work(
        draws=make_draws(process, plan.roles, n, particles.jump_owners),
        probes=make_draws(process, plan.roles, n_probes, particles.jump_owners[:0]),
        row=make_row(process),
        axes=make_axes(process),
        guide=make_guide(most, n_probes),
        law=make_map(particles.supports, particles.touches),
        map_work=make_map_work(c, n, particles.tail),
        opened=make_map(particles.supports, particles.touches),
        opened_from=np.full(2, -1.0),
        observer=make_observer(model.columns, n),
        points=np.zeros((count_coordinates(process), n)),
        carried=np.zeros((c, n)),
        weights=np.empty(n),
        scratch=np.empty((most + 1, n)),
        ranks=np.empty((2, n + 1), np.int64),
        x=np.empty(model.n_x),
        nothing=np.full(model.columns.kind.size, np.nan),
    )


@kernel
def filter_unit(
    plan: Plan, rows: Panel, theta: Floats, unit: int, work: Work, out: Floats, history: Floats
) -> None:
    """Fill ``out`` for a unit's rows.

    If ``history`` has room, it receives each step from the first row's on: the particles' carried
    inputs before and after, and their weights. The start comes first, as a step that does nothing.
    """
    process = plan.process
    dynamics = process.dynamics
    first = rows.firsts[unit]
    n_recorded = 1
    unclaimed = 0.0  # the log mass that steps without a term have lost
    for k in range(first, rows.starts[unit + 1]):
        r = rows.order[k]
        values = theta[r % len(theta)]
        if k == first:
            read_x(rows, process.model.lags, k, work.x)
            unclaimed = _open_unit(plan, rows, theta, unit, work)
            if len(history):
                _record_start(plan.particles, work, history[0])
            n_steps = 1
            substeps = _standing(plan, rows.times[r], process.model.burn_in > 0)
        else:
            n_steps = count_steps(process, rows.table[r, DT])
            h = rows.table[r, DT] / (n_steps * dynamics.substeps)
            substeps = Substeps(dynamics.substeps, h, rows.times[rows.order[k - 1]], h, False)
        read_x(rows, process.model.lags, k, work.x)
        outcome = Outcome(-math.inf, 0.0, 0.0)
        for j in range(n_steps):  # a long interval takes several steps of the usual length
            if not unclaimed > -math.inf:
                break
            start = substeps.start + j * substeps.n * substeps.tick
            step = Step(values, Substeps(substeps.n, substeps.h, start, substeps.tick, False), True)
            number = r + j * len(rows.table)
            move = Move(step, rows.seen[r], rows.pinned[r], number)
            if j < n_steps - 1:
                move = Move(step, work.nothing, work.nothing, number)
            outcome = _filter_step(plan, rows, move, work, history[n_recorded : n_recorded + 1])
            unclaimed += outcome.log_density
            n_recorded += 1
        out[r, LOG_DENSITY] = unclaimed if rows.has_term[r] else 0.0
        out[r, EFFECTIVE_DRAWS] = outcome.effective_draws
        out[r, FAILED_SHARE] = outcome.failed_share
        if count_known(rows.seen[r]) and unclaimed > -math.inf:
            unclaimed = 0.0


@kernel
def _record_start(particles: Particles, work: Work, record: Floats) -> None:
    c = len(work.carried)
    n = work.weights.size
    copy_rows(record[:c], work.carried)
    fill(record[-1], 1.0 / n)
    if _is_smooth(particles):
        redraw(work.law, particles.points[0], n, work.scratch[0], record)
        for i in range(n):
            record[-1, i] = exp(particles.log_weights[0, i])
        scale(record[-1], 1.0 / total(record[-1]))
    copy_rows(record[c : 2 * c], record[:c])


@kernel
def _standing(plan: Plan, time: float, moves: bool) -> Substeps:
    """Return a diffusion's substeps in the burn-in, during which the clock stands still."""
    dynamics = plan.process.dynamics
    h = dynamics.usual_dt / dynamics.substeps
    return Substeps(dynamics.substeps if moves else 0, h, time, 0.0, False)


@kernel
def _open_unit(plan: Plan, rows: Panel, theta: Floats, unit: int, work: Work) -> float:
    """Start the state and burn it in, up to the first row's step. Return the log mass left."""
    r = rows.order[rows.firsts[unit]]
    process = plan.process
    model = process.model
    particles = plan.particles
    values = theta[r % len(theta)]
    smooth = _is_smooth(particles)
    earlier = int(work.opened_from[0])
    if smooth and earlier >= 0 and starts_alike(rows, theta, r, earlier, particles.start_reads_x):
        copy_map(work.law, work.opened)
    else:
        # The bootstrap filter's units must be independent, and the smooth one's all alike.
        number = -1 if smooth else -1 - r * (model.burn_in + 1)
        lost = _begin(plan, values, number, work)
        step = Step(values, _standing(plan, rows.times[r], True), True)
        # A diffusion's step into its first row is the last of its burn-in. Steps count down, so
        # that a longer burn-in ends with the same draws.
        for j in range(model.burn_in - is_diffusion(process), 0, -1):
            if lost > -math.inf:
                vary_x(rows, unit, j, work.x)
                move = Move(step, work.nothing, work.nothing, number - j)
                lost += _filter_step(plan, rows, move, work, work.law.quantiles[:0]).log_density
        copy_map(work.opened, work.law)
        work.opened_from[0] = r
        work.opened_from[1] = lost
    for j in range(model.n_states, model.n_carried):  # the burn-in made lags of its own
        fix_component(work.law, j, work.x[j - model.n_states])
        fill(work.carried[j], work.x[j - model.n_states])
    log_mass: float = work.opened_from[1]
    return log_mass


@kernel
def _begin(plan: Plan, theta: Floats, number: int, work: Work) -> float:
    """Draw the initial states, and return the log mass of those that do not fail."""
    model = plan.process.model
    inputs = work.draws.batch.inputs
    n = work.weights.size
    _draw_points(plan.particles, number, True, work.points, work.draws.log_weight)
    _share_jumpless(plan.particles, work.draws.log_weight)
    fill(work.draws.log_weight[plan.particles.n_jumpless :], -math.inf)
    fill_rows(inputs[model.n_states :], work.x)
    make_shocks(plan.process, work.points[model.n_carried :][: model.n_shocks], n, inputs)
    begin(model, theta, 0, inputs, n)
    copy_rows(work.carried, inputs[: model.n_carried])
    outcome = _normalise(n, work)
    fill(work.map_work.floors, 0.0)
    if outcome.log_density > -math.inf:
        _keep(plan.particles, number, n, work)
    return outcome.log_density


@kernel
def _draw_points(
    particles: Particles, number: int, is_idle: bool, points: Floats, log_weight: Floats
) -> None:
    if _is_smooth(particles):
        n_idle = particles.n_idle
        which = number % n_idle if is_idle else n_idle + number % (len(particles.points) - n_idle)
        copy(log_weight, particles.log_weights[which])
        copy_rows(points, particles.points[which])
        return
    copy(log_weight, particles.log_weights[0])
    draw_shocks(particles, number, points)


@kernel
def _share_jumpless(particles: Particles, log_weight: Floats) -> None:
    """Without a guide, let the two blocks of particles without jumps each count by its size."""
    if particles.n_guided:
        guided = math.log(particles.n_guided / particles.n_jumpless)
        blind = math.log(1.0 - particles.n_guided / particles.n_jumpless)
        for i in range(particles.n_jumpless):
            log_weight[i] += guided if i < particles.n_guided else blind


@kernel
def _filter_step(plan: Plan, rows: Panel, move: Move, work: Work, record: Floats) -> Outcome:
    """Take one step, and leave the new filtered distribution in the work."""
    process = plan.process
    model = process.model
    particles = plan.particles
    draws = work.draws
    inputs = draws.batch.inputs
    set_row(model.columns, plan.roles, move.seen, work.row)
    n = _propose(plan, move, work)
    for j in range(model.n_carried - model.n_states, model.n_x):
        fill(inputs[model.n_states + j, :n], work.x[j])
    rest = work.points[model.n_carried + model.n_shocks :]
    copy_rows(draws.batch.spares, rest[: process.n_spares])
    if is_diffusion(process):
        key = derived_key(derived_key(particles.key, move.number), 1)
        set_noise(process.dynamics, draws.batch.noise, rest, key)
    place(process, plan.roles, work.row, work.axes, work.points, n, draws)
    weigh(process, plan.roles, move.step, work.row, draws, n)
    if is_diffusion(process) and not move.step.substeps.n:
        fill(draws.log_weight[particles.n_jumpless :], -math.inf)  # no time, and so no jumps

    _carry(plan, rows, move, n, work)
    outcome = _normalise(n, work)
    if len(record):
        c = model.n_carried
        copy_rows(record[0], inputs[:c])
        copy_rows(record[0, c:], work.carried)
        fill(record[0, -1], 0.0)
        copy(record[0, -1], work.weights[:n])
    floors = work.map_work.floors
    fill(floors, 0.0)
    for j in range(model.n_states):
        floors[j] = _SOLVER_ERROR * work.axes.noise[j] + _ROUNDING * abs(inputs[j, 0])
    if outcome.log_density > -math.inf:
        _keep(particles, move.number, n, work)
    return outcome


@kernel
def _propose(plan: Plan, move: Move, work: Work) -> int:
    """Find the row's directions; set the points, their log weights and their states.

    Return how many particles the step needs: one, if nothing is left to chance.
    """
    process = plan.process
    model = process.model
    particles = plan.particles
    draws = work.draws
    probes = work.probes
    guide = work.guide
    smooth = _is_smooth(particles)
    typical = probes.batch.inputs
    fill_rows(typical[model.n_states :], work.x)
    for j in range(model.n_carried):
        fill(guide.points[j], _OFF_CENTRE)
        fill(typical[j], work.carried[j, 0])
    if smooth:
        redraw_normal(work.law, guide.points, typical.shape[1], typical)
    find_directions(process, plan.roles, move.step, probes.batch, work.row, work.axes)

    n = work.weights.size
    is_idle = not count_known(move.seen)
    if not smooth:
        _draw_points(particles, move.number, is_idle, work.points, draws.log_weight)
        copy_rows(draws.batch.inputs, work.carried)
        return n
    size = reset_guide(guide, work.law, plan.roles, work.row)
    draws_lags = model.n_carried > model.n_states and count_known(move.seen) < move.seen.size
    if not (size or draws_lags or process.n_spares or is_diffusion(process)):
        n = 1
        draws.log_weight[0] = 0.0
    else:
        _draw_points(particles, move.number, is_idle, work.points, draws.log_weight)
        if particles.n_guided and not is_idle:
            target = Target(process, plan.roles, move.step, work.row, work.axes, work.law)
            fit_guide(target, guide, probes)
            steer(guide, particles, work.points, draws.log_weight, work.scratch)
        else:
            _share_jumpless(particles, draws.log_weight)
    redraw(work.law, work.points, n, draws.scratch[0], draws.batch.inputs)
    return n


@kernel
def _carry(plan: Plan, rows: Panel, move: Move, n: int, work: Work) -> None:
    """Gather the next states and lags. A lag that is missing is each particle's own draw."""
    model = plan.process.model
    batch = work.draws.batch
    d = model.n_states
    for j in range(model.n_carried):
        copy(work.carried[j], batch.inputs[next_state_row(model) + j if j < d else j, :n])
    for c in range(move.pinned.size):
        if not math.isnan(move.pinned[c]):
            fill(work.carried[rows.components[c]], move.pinned[c])
    if model.n_carried == d:
        return
    observer = work.observer
    known = rows.table[move.number, : move.seen.size] if move.number >= 0 else move.seen
    if count_known(known) < known.size:
        for c in range(known.size):
            normals = work.points[len(work.points) - known.size + c]
            for i in range(n):
                observer.uniforms[c, i] = 1.0 / (1.0 + exp(-normal_log_odds(normals[i])))
        observe(model.columns, batch.results, n, observer)
    for c in range(known.size):
        if not math.isnan(known[c]):
            fill(observer.values[c], known[c])
    push_lags(work.carried[d:], observer.values)


@kernel
def _normalise(n: int, work: Work) -> Outcome:
    """Turn log weights into weights that add to one. A draw that failed gets none."""
    log_weight = work.draws.log_weight[:n]
    weights = work.weights[:n]
    for j in range(len(work.carried)):
        values = work.carried[j]
        for i in range(n):
            is_sound = abs(values[i]) < math.inf
            log_weight[i] = log_weight[i] if is_sound | (log_weight[i] == -math.inf) else math.nan
    n_failed = 0
    for i in range(n):
        is_sound = log_weight[i] < math.inf
        n_failed += not is_sound
        log_weight[i] = log_weight[i] if is_sound else -math.inf
    top = largest(log_weight)
    if top == -math.inf:
        fill(weights, 0.0)
        return Outcome(-math.inf, 0.0, n_failed / n)
    for i in range(n):
        weights[i] = exp(log_weight[i] - top)
    mass = total(weights)
    scale(weights, 1.0 / mass)
    effective = 1.0 / dot(weights, weights) if n > 1 else work.weights.size
    return Outcome(top + math.log(mass), effective, n_failed / n)


@kernel
def _keep(particles: Particles, number: int, n: int, work: Work) -> None:
    """Make the weighted particles the filtered distribution: a map, or else by resampling."""
    weights = work.weights[:n]
    if _is_smooth(particles):
        fit_map(work.law, work.carried, weights, work.map_work)
    else:
        resample(particles, number, weights, work.carried, work.scratch, work.ranks)
