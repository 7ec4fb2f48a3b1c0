"""Draw passages by inverting their distribution function, so that no step can miss a crossing."""

import math

from ...._arrays import Floats, Ints
from ...._compile.jit import entry, kernel
from .cumulative import (
    MOST_MASS,
    Cumulative,
    find_cell,
    integrate,
    make_cumulative,
    mass_between,
    survival,
)
from .law import Law, Outset, choose_clock, find_law, find_outset, make_law
from .process import DELAY, DELAY_RANGE, Process, read_delay, read_trial
from .table import Clock, look_up

# The uniforms of one draw.
_FOR_TIME, _FOR_EXIT, _FOR_DELAY = range(3)
N_UNIFORMS = 3

# The first table ends after this many typical times. Draws beyond it get one that is so many times
# as long, and so on.
_FIRST_SPAN = 16.0
_GROWTH = 4.0
_MOST_TABLES = 28
_MOST_SHORTENINGS = 3
_MOST_STALLED = 3  # tables that add nothing, after which the paths that are left never arrive
_LOST = 1e-3  # a probability that the table's own error can account for
_MOST_LOST = 0.2  # and one that a finer table is left to make good
_NO_TAIL = 1e-7
_NEWTON_STEPS = 40
_TOLERANCE = 1e-10  # of a cell


@entry
def draw_passages(
    process: Process,
    theta: Floats,
    table: Floats,
    groups: tuple[Ints, Ints],
    uniforms: Floats,
    out: Floats,
) -> None:
    """Write ``(draws, rows, 2)`` times and exits, from as many sets of ``N_UNIFORMS``.

    A time is infinite if there is no passage by the deadline, and NaN if the model fails.
    """
    law = make_law(process)
    sums = make_cumulative(process.rules.n_steps)
    order, starts = groups
    for g in range(starts.size - 1):
        members = order[starts[g] : starts[g + 1]]
        _draw_group(process, law, sums, theta, table, members, uniforms, out)


@kernel
def _draw_group(
    process: Process,
    law: Law,
    sums: Cumulative,
    theta: Floats,
    table: Floats,
    members: Ints,
    uniforms: Floats,
    out: Floats,
) -> None:
    for r in members:
        for i in range(len(out)):
            out[i, r, 0] = math.inf
            out[i, r, 1] = math.nan
    read_trial(process, theta, table, members[0], law.trial)
    outset = find_outset(process, law)
    is_sound = outset.distance > 0.0 and _draw_times(
        process, law, sums, outset, members, uniforms, out
    )
    constants = law.trial.constants
    for r in members:
        read_delay(process, theta, table, r, law.trial)
        for i in range(len(out)):
            out[i, r, 0] += (
                constants[DELAY, 0] + constants[DELAY_RANGE, 0] * uniforms[i, r, _FOR_DELAY]
            )
            if not is_sound and out[i, r, 0] == math.inf:
                out[i, r, 0] = math.nan


@kernel
def _draw_times(
    process: Process,
    law: Law,
    sums: Cumulative,
    outset: Outset,
    members: Ints,
    uniforms: Floats,
    out: Floats,
) -> bool:
    """Fill in the draws that have a passage; return whether the others truly have none."""
    distance = outset.distance
    if process.n_exits == 2:
        distance = math.sqrt(distance * (outset.width - distance))
    typical = distance / (abs(outset.drift) + 1.0 / distance)
    end = _FIRST_SPAN * typical
    n_tables = 0
    n_stalled = 0
    is_sound = False
    for attempt in range(_MOST_TABLES):
        end = min(end, process.deadline)
        scale = min(typical, end) / 2
        clock = choose_clock(process, law, outset, scale, end)
        is_found = find_law(process, law, outset, clock)
        mass = integrate(process, law, outset, clock, sums) if is_found else math.nan
        is_sound = mass < MOST_MASS and sums.lost[0] < _MOST_LOST
        is_sound &= clock.end == end or mass > 1.0 - _LOST
        if not n_tables and attempt < _MOST_SHORTENINGS:
            # What happens at time 0 may say little of when the paths arrive.
            early = scale / _FIRST_SPAN
            is_missed = not is_sound or (mass < _LOST and sums.tail[0] < _NO_TAIL)
            if is_missed or survival(law, clock, process.n_exits, sums, early) < 0.5:
                typical = early
                end = _FIRST_SPAN * typical
                continue
        if not is_sound:
            break
        n_tables += 1
        n_stalled = n_stalled + 1 if sums.tail[0] < _NO_TAIL and mass > 0.0 else 0
        is_whole = clock.end < end or (n_stalled > 0 and mass > 1.0 - _LOST)
        n_left = _draw_from(process, law, clock, sums, is_whole, members, uniforms, out)
        if not n_left or end == process.deadline or n_stalled == _MOST_STALLED:
            return True
        end *= _GROWTH
    return n_stalled > 0 or is_sound


@kernel
def _draw_from(
    process: Process,
    law: Law,
    clock: Clock,
    sums: Cumulative,
    is_whole: bool,
    members: Ints,
    uniforms: Floats,
    out: Floats,
) -> int:
    """Fill in the draws that a table reaches, as a whole one does all; return how many are left."""
    mass = sums.before[sums.size[0] - 1]
    n_left = 0
    for r in members:
        for i in range(len(out)):
            u = uniforms[i, r, _FOR_TIME] * (mass if is_whole else 1.0)
            if out[i, r, 0] < math.inf:
                continue
            if u >= mass:
                n_left += 1
                continue
            time = _invert(law, clock, process.n_exits, sums, u)
            out[i, r, 0] = time
            out[i, r, 1] = _choose_exit(process, law, clock, sums, time, uniforms[i, r, _FOR_EXIT])
    return n_left


@kernel
def _invert(law: Law, clock: Clock, n_exits: int, sums: Cumulative, u: float) -> float:
    """Return the time by which a passage has the probability u: Newton's method, in a bracket."""
    k = find_cell(sums.before[: sums.size[0]], u)
    start = sums.edges[k]
    low = start
    high = sums.edges[k + 1]
    tolerance = _TOLERANCE * (high - low)
    wanted = u - sums.before[k]
    time = low + (high - low) * wanted / (sums.before[k + 1] - sums.before[k])
    for _ in range(_NEWTON_STEPS):
        mass, density = mass_between(law, clock, n_exits, sums, start, time)
        low, high = (time, high) if mass < wanted else (low, time)
        step = (wanted - mass) / density
        if abs(step) < tolerance:
            break
        time = time + step if low < time + step < high else 0.5 * (low + high)
    return float(time)


@kernel
def _choose_exit(
    process: Process, law: Law, clock: Clock, sums: Cumulative, time: float, u: float
) -> float:
    if process.n_exits == 1:
        return 0.0
    sums.times[0] = time
    for exit_ in range(2):
        look_up(law.table, clock, exit_, sums.times[:1], sums.logs[exit_:])
    return 1.0 if u * (1.0 + math.exp(sums.logs[0] - sums.logs[1])) < 1.0 else 0.0
