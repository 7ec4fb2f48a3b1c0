"""The transition density of a diffusion, with its last Euler step as the kernel.

The last step is Gaussian given the state before it, so it can stand in for the kernel with no
smoothing bias (Pedersen 1995). Alone it is too narrow for more than a few draws to reach an
observation. So the earlier steps come from a proposal that is guided toward the observation ``y``,
and each draw is weighted by the model's density over the proposal's (Durham and Gallant 2002)::

    e = L^-1 shift + C z,    u <- mean + L e,    weight *= det(C) exp((|z|^2 - |e|^2) / 2)

``mean`` and ``L L'`` are the step's own mean and covariance, and ``z`` is the fixed shock. This is
Euler's step with the shock ``e``. Any ``shift`` and ``C`` leave the estimate unbiased for the Euler
density, and those of ``guide`` leave a linear model no noise.

An *exponential* step multiplies each component's drift by ``E(J h)`` and its variance by
``E(2 J h)``, where ``E(x) = (exp(x) - 1) / x`` and ``J`` is the drift's slope between the two
observations. That is Euler's step in the limit. But it is exact at any ``h`` for a scalar linear
model that reverts, and cannot overshoot, which would give the likelihood a false maximum. Where a
component's drift has the slope ``K`` in another, it also takes ``K h / 2`` of that one's drift and
noise, which leaves a linear system an error of order ``h**2``.

Near an end of the support the paths are reflected, as in ``simulate`` (see ``images``).
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, call_model, entry, kernel
from ...._compile.simd import exp
from ...._numerics.euler import Dynamics, Paths, Shocks, Substeps, integrate, set_time
from ...._numerics.vectors import LOG_2PI, add_scaled, copy, fill, fill_rows, largest
from .guide import Guide, Line, aim_guide, kind_of, make_guide
from .images import Images, find_images, held_back, make_images, next_image
from .rows import EFFECTIVE_DRAWS, FAILED_SHARE, LOG_DENSITY, Rows
from .weighted_paths import (
    GUIDE,
    Draws,
    WeightedPaths,
    add_jumps,
    begin_fused,
    jumps_in,
    make_weighted_paths,
    plan_substeps,
    run_fused,
    size_jumps,
    start_paths,
)

# The drift's slope is a difference over half a substep's move. Where the data did not move, it is
# over this share of the level.
RELATIVE_STEP = 1e-4
LEAST_MOVE = 1e-7  # of the level; over a shorter one, the drift's slope would be rounding
MOST_GROWTH = 1.0  # of J h, beyond which a steep drift is no guide to a whole substep


class BridgePlan(NamedTuple):
    """A likelihood of guided draws, with Euler's steps or ``exponential`` ones.

    An ``autonomous`` model does not read the time.
    """

    dynamics: Dynamics
    draws: Draws
    exponential: bool
    autonomous: bool


class _Work(NamedTuple):
    """Working memory. Rows of ``factor`` and ``shocks`` go by the guide's ``order``.

    ``misses`` are the draws' distances from their aims. ``expected[:, e]`` is what jump e should
    add to the last state, and ``pending`` its sum over a draw's remaining jumps. ``points`` and
    ``drifts`` serve to find the exponential step, and ``mixed`` holds its coefficients. A component
    that stays at zero has no scale for the drift's slope, and gets a substep's noise as its
    ``nudges``. A reflected draw is guided to its own ``targets``. When one is no longer what it was
    in ``earlier``, the draw's later shocks change their ``signs``, as its unfolded path's would.
    """

    paths: WeightedPaths
    guide: Guide
    line: Line
    factor: Floats
    loading: Ints
    shocks: Floats
    misses: Floats
    expected: Floats
    pending: Floats
    points: Floats
    drifts: Floats
    mixed: Floats
    nudges: Floats
    images: Images
    targets: Floats
    earlier: Floats
    signs: Floats


class _Row(NamedTuple):
    """What conditions a row, its fixed shocks, and how it is to be reached."""

    given: Floats
    shocks: Floats
    n_observed: int
    is_reflected: bool


@allocating
def _make_work(dynamics: Dynamics, draws: Draws, autonomous: bool) -> _Work:
    d = len(dynamics.loading)
    n = draws.weights.shape[1]
    n_steps = draws.shocks.shape[1]  # at most
    n_kinds = 1 if autonomous else n_steps
    on_line = np.empty((dynamics.n_coefficients + 1, (d + 1) * n_steps))
    return _Work(
        paths=make_weighted_paths(dynamics, draws),
        guide=make_guide(d, n_steps, n_kinds),
        line=Line(np.empty((d, (d + 1) * n_steps)), on_line, dynamics.loading),
        factor=np.empty((d * d, n)),
        loading=np.empty((d, d), np.int64),
        shocks=np.empty((d, n)),
        misses=np.empty((d, n)),
        expected=np.empty((d, draws.jump_time.size)),
        pending=np.zeros((d, n)),
        points=np.empty((d, d + 1)),
        drifts=np.zeros((dynamics.n_coefficients + 1, d + 1)),
        mixed=np.empty((d * (1 + dynamics.loading.shape[1]), n)),
        nudges=np.zeros(d),
        images=make_images(dynamics),
        targets=np.empty((d, n)),
        earlier=np.empty((d, n)),
        signs=np.ones((d, n)),
    )


@entry
def bridge_terms(
    plan: BridgePlan, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> None:
    """Fill ``out[r]`` for the rows of simulations ``first`` to ``last``."""
    work = _make_work(plan.dynamics, plan.draws, plan.autonomous)
    _fill_rows(plan, work, rows, theta, rows.order[rows.starts[first] : rows.starts[last]], out)


@kernel
def _fill_rows(
    plan: BridgePlan, work: _Work, rows: Rows, theta: Floats, members: Ints, out: Floats
) -> None:
    dynamics = plan.dynamics
    draws = plan.draws
    for r in members:
        values = theta[r % len(theta)]
        given = rows.given[r]
        y = rows.table[r, : len(dynamics.loading)]
        which = r % len(draws.weights)
        substeps = plan_substeps(dynamics, draws, given)
        n_observed = _order_components(y, work)
        for k in range(min(substeps.n, len(work.guide.mixing)) if plan.exponential else 0):
            _find_stretches(dynamics, work, values, substeps, k, given, y)
        _lay_line(work, substeps, given, y)
        _probe_drift(plan, work, values, substeps)
        aim_guide(work.guide, work.line, substeps.n, substeps.h, y, n_observed)
        is_reflected = find_images(dynamics, work.images, values, substeps, given, y)
        row = _Row(given, draws.shocks[which], n_observed, is_reflected)
        out[r, LOG_DENSITY] = -math.inf
        share = 1.0
        while share:
            start_paths(work.paths, given, draws.weights[which])
            _propose(plan, work, values, substeps, row)
            add_mean(work.paths, share, out[r])
            share = next_image(work.images)
        out[r, LOG_DENSITY] += _log_constant(work, substeps, n_observed)


@kernel
def _order_components(y: Floats, work: _Work) -> int:
    """List the observed components first, and return their number."""
    d = y.size
    n_observed = 0
    n_missing = 0
    for j in range(d):
        if math.isnan(y[j]):
            n_missing += 1
            place = d - n_missing
        else:
            place = n_observed
            n_observed += 1
        work.guide.order[place] = j
        for b in range(d):
            work.loading[j, b] = place * d + b if b <= place else -1
    return n_observed


@kernel
def _find_stretches(
    dynamics: Dynamics,
    work: _Work,
    theta: Floats,
    substeps: Substeps,
    k: int,
    given: Floats,
    y: Floats,
) -> None:
    """Work out the factors of the k-th exponential step."""
    mixing = work.guide.mixing[k]
    spread = work.guide.spread[k]
    time = work.paths.euler.time
    set_time(time, substeps, k)
    fill_rows(work.points, given[: y.size])
    fill(work.nudges, 0.0)
    for j in range(y.size):
        is_moved = abs(y[j] - given[j]) > LEAST_MOVE * abs(given[j])
        if given[j] == 0.0 and not is_moved:
            call_model(dynamics.coefficients, theta, time, work.points, 1, work.drifts)
            for row in dynamics.loading[j]:
                work.nudges[j] += abs(work.drifts[row, 0]) * math.sqrt(substeps.h)
        near = given[j] * (1.0 + RELATIVE_STEP) + work.nudges[j]
        work.points[j, j + 1] = y[j] if is_moved else near
    call_model(dynamics.coefficients, theta, time, work.points, y.size + 1, work.drifts)
    for j in range(y.size):
        slope = (work.drifts[j, j + 1] - work.drifts[j, 0]) / (work.points[j, j + 1] - given[j])
        growth = min(slope * substeps.h, MOST_GROWTH)
        is_usable = math.isfinite(slope) and growth != 0.0
        stretch = math.expm1(growth) / growth if is_usable else 1.0
        mixing[j, j] = stretch
        doubled = stretch * (1.0 + 0.5 * stretch * growth) if is_usable else 1.0  # E(2 J h)
        spread[j, j] = math.sqrt(doubled)
    for j in range(y.size):
        for c in range(y.size):
            slope = (work.drifts[j, c + 1] - work.drifts[j, 0]) / (work.points[c, c + 1] - given[c])
            share = 0.5 * slope * substeps.h * mixing[j, j] * mixing[c, c]
            if c != j:
                mixing[j, c] = share if math.isfinite(share) else 0.0
                spread[j, c] = mixing[j, c]


@kernel
def _mix(loading: Ints, coefficients: Floats, work: _Work, kind: int) -> None:
    """Write the step's drift to the coefficients, and its diffusion to ``mixed``.

    There the rows go by component, and then by the drift and each Brownian motion.
    """
    d, m = loading.shape
    for j in range(d):
        for k in range(1 + m):
            out = work.mixed[j * (1 + m) + k]
            fill(out, 0.0)
            for c in range(d):
                share = work.guide.spread[kind, j, c] if k else work.guide.mixing[kind, j, c]
                if share:
                    add_scaled(out, coefficients[loading[c, k - 1] if k else c], share)
    for j in range(d):
        copy(coefficients[j], work.mixed[j * (1 + m)])


@kernel
def _lay_line(work: _Work, substeps: Substeps, given: Floats, y: Floats) -> None:
    """Place the straight line's point at each later substep, and one beside it on each axis."""
    width = y.size + 1
    for j in range(y.size):
        move = 0.0 if math.isnan(y[j]) else (y[j] - given[j]) / substeps.n
        aside = 0.5 * move if move else RELATIVE_STEP * given[j] + work.nudges[j]
        for k in range(substeps.n - 1):
            for c in range(width):
                work.line.points[j, k * width + c] = given[j] + (k + 1) * move
            work.line.points[j, k * width + j + 1] += aside


@kernel
def _probe_drift(plan: BridgePlan, work: _Work, theta: Floats, substeps: Substeps) -> None:
    """Evaluate the model on the line: in one call, unless each substep needs its own time."""
    d, width = work.points.shape
    model = plan.dynamics.coefficients
    time = work.paths.euler.time
    if plan.autonomous and substeps.n > 1:
        call_model(
            model, theta, time, work.line.points, (substeps.n - 1) * width, work.line.coefficients
        )
        return
    for k in range(substeps.n - 1):
        set_time(time, substeps, k + 1)
        for j in range(d):
            copy(work.points[j], work.line.points[j, k * width :][:width])
        call_model(model, theta, time, work.points, width, work.drifts)
        for j in range(len(work.drifts)):
            copy(work.line.coefficients[j, k * width :], work.drifts[j])


@kernel
def _propose(plan: BridgePlan, work: _Work, theta: Floats, substeps: Substeps, row: _Row) -> None:
    """Take all the guided substeps of one interval, leaving the draws' weights."""
    dynamics = plan.dynamics
    draws = plan.draws
    paths = work.paths
    if dynamics.fused.address and not row.is_reflected:
        for k in range(substeps.n):
            if k < len(work.guide.mixing):
                begin_fused(
                    dynamics,
                    paths,
                    substeps,
                    work.guide.mixing[k, 0, 0],
                    work.guide.spread[k, 0, 0],
                )
            paths.program[GUIDE] = work.guide.effect[k, 0, 0]
            paths.program[GUIDE + 1] = work.guide.aim[k, 0]
            paths.program[GUIDE + 2] = work.guide.gain[k, 0, 0]
            paths.program[GUIDE + 3] = work.guide.narrowing[k, 0, 0] if k < substeps.n - 1 else 0.0
            run_fused(dynamics, paths, theta, substeps, row.shocks, k)
        return
    if draws.jump_time.size and substeps.n > 1:
        _foresee_jumps(plan, work, theta, substeps, row.n_observed)
        fill_rows(paths.state, row.given[: len(paths.state)])
    n_reflected = len(paths.state) if row.is_reflected else 0
    for j in range(n_reflected):
        fill(work.targets[j], work.images.values[j, work.images.chosen[j]])
        copy(work.earlier[j], work.targets[j])
        fill(work.signs[j], 1.0)
    own = paths.euler
    barriers = dynamics.barriers[:n_reflected]
    factored = Paths(
        own.state, own.time, own.coefficients, work.factor, work.loading, barriers, work.targets
    )
    source = (draws, work, row.shocks, row.n_observed, plan.exponential)
    integrate(dynamics, factored, theta, substeps, _perturb, source)


@kernel
def _foresee_jumps(
    plan: BridgePlan, work: _Work, theta: Floats, substeps: Substeps, n_observed: int
) -> None:
    """Guess what each draw's jumps add to its last state, from a path that only jumps."""
    dynamics = plan.dynamics
    draws = plan.draws
    paths = work.paths
    for j in range(len(work.pending)):
        fill(work.pending[j], 0.0)
    for k in range(substeps.n):
        set_time(paths.euler.time, substeps, k)
        first, last = jumps_in(draws, substeps, k)
        size_jumps(dynamics, draws, paths, theta, first, last)
        for e in range(first, last):
            owner = draws.jump_owner[e]
            for a in range(len(work.expected)):
                work.expected[a, e] = 0.0
            for b, j in enumerate(work.guide.order):
                size = paths.jump_sizes[j, e - first]
                size = size if math.isfinite(size) else 0.0
                paths.state[j, owner] += size
                for a in range(n_observed):
                    work.expected[a, e] += size * work.guide.effect[k, a, b]
            for a in range(n_observed):
                work.pending[a, owner] += work.expected[a, e]


@kernel
def _perturb(
    source: tuple[Draws, _Work, Floats, int, bool],
    dynamics: Dynamics,
    paths: Paths,
    theta: Floats,
    substeps: Substeps,
    k: int,
) -> Shocks:
    """Add substep k's jumps, and return its guided shocks ``e`` (see ``integrate``)."""
    draws, work, fixed_shocks, n_observed, is_exponential = source
    d = len(paths.state)
    if draws.jump_time.size:
        add_jumps(dynamics, draws, work.paths, theta, substeps, k)
        _update_pending(draws, work, substeps, k)
    _mix(dynamics.loading, paths.coefficients, work, kind_of(work.guide, k))
    _factorise(work)
    for a in range(n_observed):
        _find_miss(work, paths, a, k, substeps)
    for a in range(n_observed):
        fill(work.shocks[a], 0.0)
        for b in range(n_observed):
            gain = work.guide.gain[k, a, b] / math.sqrt(substeps.h)  # L is the factor times sqrt(h)
            add_scaled(work.shocks[a], work.misses[b], gain)
        _solve_for_shift(work, a)
    for a in range(n_observed):
        if k == substeps.n - 1:
            _weigh_by_density(work, a, substeps.h)
        else:
            _add_own_shock(work, a, k, fixed_shocks[k * d :], len(paths.barriers) > 0)
    for a in range(n_observed, d):  # a component that was not observed moves freely
        copy(work.shocks[a], fixed_shocks[k * d + a])
    for a in range(len(paths.barriers) if is_exponential else 0):
        _weigh_reflection(work, paths, a, substeps.h)
    return Shocks(work.shocks)


@kernel
def _weigh_reflection(work: _Work, paths: Paths, a: int, h: float) -> None:
    """Weight a mirrored step of component a as one that its nearer end holds back."""
    d = len(paths.state)
    j = work.guide.order[a]
    lower, upper = paths.barriers[j]
    root = math.sqrt(h)
    for i in range(paths.state.shape[1]):
        u = paths.state[j, i]
        side = 0 if u - lower < upper - u else 1
        end = paths.barriers[j, side]
        moved = u + paths.coefficients[j, i] * h
        variance = 0.0
        for b in range(a + 1):
            load = work.factor[a * d + b, i] * root
            moved += load * work.shocks[b, i]
            variance += load * load
        inward = (1.0 - 2.0 * side) / math.sqrt(variance)
        push = inward * work.images.drifts[j, side] * h
        work.paths.weight[i] *= held_back(inward * (u - end), inward * (moved - end), push)


@kernel
def _update_pending(draws: Draws, work: _Work, substeps: Substeps, k: int) -> None:
    """Take substep k's jumps off what is pending."""
    first, last = jumps_in(draws, substeps, k)
    for j in range(len(work.pending)):
        if k == substeps.n - 1:  # exactly nothing is left, also if nothing was foreseen
            fill(work.pending[j], 0.0)
            continue
        for e in range(first, last):
            work.pending[j, draws.jump_owner[e]] -= work.expected[j, e]


@kernel
def _factorise(work: _Work) -> None:
    """Put every draw's Cholesky factor of ``B B'`` in ``factor``."""
    d = work.guide.order.size
    width = len(work.mixed) // d
    for a in range(d):
        for b in range(a + 1):
            out = work.factor[a * d + b]
            fill(out, 0.0)
            for k in range(1, width):
                left = work.mixed[work.guide.order[a] * width + k]
                right = work.mixed[work.guide.order[b] * width + k]
                for i in range(out.size):
                    out[i] += left[i] * right[i]
            for k in range(b):
                left = work.factor[a * d + k]
                right = work.factor[b * d + k]
                for i in range(out.size):
                    out[i] -= left[i] * right[i]
            if a == b:
                for i in range(out.size):
                    out[i] = math.sqrt(out[i])
            else:
                pivot = work.factor[b * d + b]
                for i in range(out.size):
                    out[i] /= pivot[i]


@kernel
def _find_miss(work: _Work, paths: Paths, a: int, k: int, substeps: Substeps) -> None:
    """Write how far each draw's forecast falls short of observed component a."""
    h = substeps.h
    aim = work.guide.aim[k, a]
    miss = work.misses[a]
    fill(miss, aim)
    for b, j in enumerate(work.guide.order):
        effect = work.guide.effect[k, a, b]
        u = paths.state[j]
        drift = paths.coefficients[j]
        for i in range(miss.size if effect else 0):
            miss[i] -= effect * (u[i] + drift[i] * h)
    if len(paths.barriers):
        j = work.guide.order[a]
        for i in range(miss.size):
            miss[i] += paths.targets[j, i] - work.images.values[j, 0]
    add_scaled(miss, work.pending[a], -1.0)


@kernel
def _solve_for_shift(work: _Work, a: int) -> None:
    """Turn row a of the shift into that of ``L^-1 shift``, by forward substitution."""
    d = len(work.guide.order)
    e = work.shocks[a]
    for b in range(a):
        factor = work.factor[a * d + b]
        solved = work.shocks[b]
        for i in range(e.size):
            e[i] -= factor[i] * solved[i]
    pivot = work.factor[a * d + a]
    for i in range(e.size):
        e[i] /= pivot[i]


@kernel
def _add_own_shock(work: _Work, a: int, k: int, fixed: Floats, is_reflected: bool) -> None:
    """Add ``C z`` to a shock, and weight the draws by the model's density over the proposal's."""
    e = work.shocks[a]
    log_weight = work.paths.log_weight
    for b in range(a + 1):
        add_scaled(e, fixed[b], work.guide.narrowing[k, a, b])
    z = fixed[a]
    j = work.guide.order[a]
    for i in range(e.size if is_reflected else 0):
        work.signs[j, i] *= 1.0 if work.targets[j, i] == work.earlier[j, i] else -1.0
        work.earlier[j, i] = work.targets[j, i]
        e[i] += (work.signs[j, i] - 1.0) * work.guide.narrowing[k, a, a] * z[i]
    for i in range(e.size):
        log_weight[i] += 0.5 * (z[i] * z[i] - e[i] * e[i])


@kernel
def _weigh_by_density(work: _Work, a: int, h: float) -> None:
    """Weight the draws by the density of the shock that lands them on the observation."""
    e = work.shocks[a]
    pivot = work.factor[a * len(work.guide.order) + a]
    log_weight = work.paths.log_weight
    weight = work.paths.weight
    root = math.sqrt(h)
    for i in range(e.size):
        log_weight[i] -= 0.5 * e[i] * e[i]
        weight[i] /= pivot[i] * root


@kernel
def add_mean(paths: WeightedPaths, share: float, out: Floats) -> None:
    """Add a share of the weights' sum to a density. Its largest part gives the other results."""
    weight = paths.weight
    log_weight = paths.log_weight
    n_failed = 0
    for i in range(weight.size):
        is_finite = weight[i] + abs(log_weight[i]) < math.inf
        n_failed += not is_finite
        log_weight[i] = log_weight[i] if is_finite & (weight[i] > 0.0) else -math.inf
    top = largest(log_weight)
    mass = 0.0
    squares = 0.0
    for i in range(weight.size):
        term = weight[i] * exp(log_weight[i] - top) if log_weight[i] > -math.inf else 0.0
        mass += term
        squares += term * term
    earlier = out[LOG_DENSITY]
    own = top + math.log(share * mass) if mass > 0.0 else -math.inf
    if own >= earlier:
        out[EFFECTIVE_DRAWS] = mass * mass / squares if mass > 0.0 else 0.0
        out[FAILED_SHARE] = n_failed / weight.size
    rest = math.log1p(math.exp(-abs(own - earlier))) if earlier > -math.inf else 0.0
    out[LOG_DENSITY] = max(own, earlier) + rest


@kernel
def _log_constant(work: _Work, substeps: Substeps, n_observed: int) -> float:
    """Return the log of what all the weights share: each ``det(C)``, and a normal's constant."""
    product = 1.0
    for a in range(n_observed):
        for k in range(substeps.n - 1):
            product *= work.guide.narrowing[k, a, a]
    return math.log(product) - 0.5 * n_observed * LOG_2PI
