"""The transition density of a diffusion, with its last Euler step as the kernel.

The last step is Gaussian given the state before it, so it can stand in for the kernel with no
smoothing bias (Pedersen 1995). Alone it is too narrow for more than a few draws to reach an
observation. So the earlier steps are steered toward the observation ``y``, and each draw is
weighted by the ratio of the model's density to the steered one (Durham and Gallant 2002)::

    e = L^-1 shift + c z,    u <- mean + L e,    weight *= prod(c) exp((|z|^2 - |e|^2) / 2)

``mean`` and ``L L'`` are the step's own mean and covariance, and ``z`` is the fixed shock. Any
``shift`` and ``c`` leave the estimate unbiased for the Euler density. Ours would be the exact
conditional law if each component's drift were linear and its diffusion constant: with ``A`` the
effect of the next state on the last one and ``S`` the sum of ``A**2`` over this step and the rest::

    shift = A (y - forecast of the last state) / S,    c**2 = 1 - A**2 / S

The drift is linearised along the straight line between the two observations.
"""

import math
from typing import NamedTuple

import numpy as np

from .blocks import run
from .euler import (
    Draws,
    Dynamics,
    Paths,
    apply_jumps,
    count_substeps,
    find_coefficients,
    jumps_before,
    make_paths,
    run_fused,
    size_jumps,
    start_paths,
)
from .fused import STEERING
from .jit import Floats, Ints, allocating, entry, kernel
from .rows import Rows
from .simd import LOG_2PI, copy, exp, fill, largest


class Bridge(NamedTuple):
    """A likelihood of steered draws."""

    dynamics: Dynamics
    draws: Draws


class _Guide(NamedTuple):
    """Working memory. ``effect``, ``aim``, ``gain`` and ``keep`` are indexed by step and component.

    The shift is ``gain * (aim - effect * mean - pending)``, where ``pending`` is what a draw's
    remaining jumps are expected to add, and ``keep`` is ``c``. ``order`` lists the observed
    components first.
    """

    effect: Floats
    aim: Floats
    gain: Floats
    keep: Floats
    pending: Floats
    expected: Floats
    order: Ints
    factor: Floats
    innovation: Floats
    points: Floats
    drifts: Floats


@allocating
def _make_guide(dynamics: Dynamics, draws: Draws) -> _Guide:
    d, n, steps = len(dynamics.loading), draws.weights.shape[1], draws.shocks.shape[1]
    return _Guide(
        np.empty((steps, d)),
        np.empty((steps, d)),
        np.empty((steps, d)),
        np.empty((steps, d)),
        np.zeros((d, n)),
        np.empty((d, draws.jump_time.size)),
        np.empty(d, np.int64),
        np.empty((d * d, n)),
        np.empty((d, n)),
        np.empty((d, d + 1)),
        np.zeros((dynamics.n_coefficients + 1, d + 1)),
    )


@kernel
def _plan(
    dynamics: Dynamics,
    guide: _Guide,
    time: Floats,
    theta: Floats,
    given: Floats,
    y: Floats,
    steps: int,
) -> None:
    """Work out the steering of every step, backwards from the observation."""
    d, h = y.size, given[y.size + 1] / steps
    for j in range(d):
        guide.effect[steps - 1, j], guide.aim[steps - 1, j] = 1.0, y[j]
    for k in range(steps - 1, 0, -1):
        for j in range(d):
            move = 0.0 if math.isnan(y[j]) else y[j] - given[j]
            fill(guide.points[j], given[j] + move * k / steps)
            guide.points[j, j + 1] += 0.5 * move / steps + 1e-4 * (given[j] if move == 0.0 else 0.0)
        time[0] = given[d] + k * h
        run(dynamics.coefficients, theta, time, guide.points, d + 1, guide.drifts)
        for j in range(d):
            point, drift = guide.points[j, 0], guide.drifts[j, 0]
            slope = (guide.drifts[j, j + 1] - drift) / (guide.points[j, j + 1] - point)
            slope = slope if math.isfinite(slope) else 0.0
            offset = (drift - slope * point) * h if math.isfinite(drift) else 0.0
            guide.effect[k - 1, j] = guide.effect[k, j] * (1.0 + slope * h)
            guide.aim[k - 1, j] = guide.aim[k, j] - guide.effect[k, j] * offset
    for j in range(d):
        later = 0.0
        for k in range(steps - 1, -1, -1):
            spread = later + guide.effect[k, j] ** 2
            guide.gain[k, j] = guide.effect[k, j] / spread
            guide.keep[k, j] = math.sqrt(later / spread)
            later = spread


@kernel
def _expect_jumps(draws: Draws, guide: _Guide, first: int, last: int, sign: float) -> None:
    """Add jumps ``first`` to ``last`` to what is pending, or take them off again."""
    for j in range(len(guide.pending)):
        for e in range(first, last):
            guide.pending[j, draws.jump_owner[e]] += sign * guide.expected[j, e]


@kernel
def _foresee_jumps(
    bridge: Bridge, paths: Paths, guide: _Guide, theta: Floats, given: Floats, steps: int
) -> None:
    """Guess what each draw's jumps add to its last state, from a path that only jumps."""
    (dynamics, draws), d, first = bridge, len(paths.state), 0
    for k in range(steps):
        paths.time[0] = given[d] + given[d + 1] * k / steps
        last = jumps_before(draws, first, (k + 1) / steps)
        size_jumps(dynamics, draws, paths, theta, first, last)
        for j in range(d):
            for e in range(first, last):
                size = paths.jump_sizes[j, e - first]
                size = size if math.isfinite(size) else 0.0
                paths.state[j, draws.jump_owner[e]] += size
                guide.expected[j, e] = size * guide.effect[k, j]
        first = last
    _expect_jumps(draws, guide, 0, first, 1.0)
    for j in range(d):
        fill(paths.state[j], given[j])


@kernel
def _factorise(loading: Ints, coefficients: Floats, guide: _Guide, h: float) -> None:
    """Put every draw's Cholesky factor of ``B B' h`` in ``factor``, components in ``order``."""
    d = len(loading)
    for a in range(d):
        for b in range(a + 1):
            out = guide.factor[a * d + b]
            fill(out, 0.0)
            for k in range(loading.shape[1]):
                left = coefficients[loading[guide.order[a], k]]
                right = coefficients[loading[guide.order[b], k]]
                for i in range(out.size):
                    out[i] += left[i] * right[i] * h
            for k in range(b):
                left, right = guide.factor[a * d + k], guide.factor[b * d + k]
                for i in range(out.size):
                    out[i] -= left[i] * right[i]
            if a == b:
                for i in range(out.size):
                    out[i] = math.sqrt(out[i])
            else:
                pivot = guide.factor[b * d + b]
                for i in range(out.size):
                    out[i] /= pivot[i]


@kernel
def _step(
    paths: Paths, guide: _Guide, shocks: Floats, k: int, h: float, n_observed: int, last: bool
) -> None:
    """Take one steered step. Components that were not observed move freely."""
    d, log_weight, weight = len(paths.state), paths.log_weight, paths.weight
    for a in range(d):
        j = guide.order[a]
        u, drift, e, z = paths.state[j], paths.coefficients[j], guide.innovation[a], shocks[a]
        for i in range(u.size):
            u[i] += drift[i] * h
        if a >= n_observed:
            copy(e, z)
            continue
        effect = guide.effect[k, j]
        aim = guide.aim[k, j]
        gain = guide.gain[k, j]
        pending = guide.pending[j]
        for i in range(u.size):
            e[i] = gain * (aim - effect * u[i] - pending[i])
        for b in range(a):
            entry_ab, solved = guide.factor[a * d + b], guide.innovation[b]
            for i in range(u.size):
                e[i] -= entry_ab[i] * solved[i]
        pivot = guide.factor[a * d + a]
        for i in range(u.size):
            e[i] /= pivot[i]
        if last:
            for i in range(u.size):
                log_weight[i] -= 0.5 * e[i] * e[i]
                weight[i] /= pivot[i]
    if last:
        return
    for a in range(d):
        u, e, z = paths.state[guide.order[a]], guide.innovation[a], shocks[a]
        if a < n_observed:
            keep = guide.keep[k, guide.order[a]]
            for i in range(u.size):
                e[i] += keep * z[i]
                log_weight[i] += 0.5 * (z[i] * z[i] - e[i] * e[i])
        for b in range(a + 1):
            entry_ab, e = guide.factor[a * d + b], guide.innovation[b]
            for i in range(u.size):
                u[i] += entry_ab[i] * e[i]


@kernel
def _order_components(y: Floats, order: Ints) -> int:
    """List the observed components first, and return their number."""
    front, back = 0, y.size
    for j in range(y.size):
        if math.isnan(y[j]):
            back -= 1
            order[back] = j
        else:
            order[front] = j
            front += 1
    return front


@kernel
def _average(paths: Paths, out: Floats) -> None:
    """Write the log of the weights' sum, their effective number and the share that failed."""
    weight, log_weight, failed = paths.weight, paths.log_weight, 0
    for i in range(weight.size):
        failed += not weight[i] + abs(log_weight[i]) < math.inf
        counts = (weight[i] > 0.0) & (weight[i] + abs(log_weight[i]) < math.inf)
        log_weight[i] = log_weight[i] if counts else -math.inf
    top, mass, squares = largest(log_weight), 0.0, 0.0
    for i in range(weight.size):
        term = weight[i] * exp(log_weight[i] - top) if log_weight[i] > -math.inf else 0.0
        mass, squares = mass + term, squares + term * term
    out[0], out[1] = (
        (top + math.log(mass), mass * mass / squares) if mass > 0.0 else (-math.inf, 0.0)
    )
    out[2] = failed / weight.size


@kernel
def _steer(
    bridge: Bridge,
    paths: Paths,
    guide: _Guide,
    theta: Floats,
    given: Floats,
    shocks: Floats,
    steps: int,
    n_observed: int,
) -> None:
    """Take all the steered steps of one interval."""
    (dynamics, draws), d = bridge, len(paths.state)
    elapsed, h, jump = given[d + 1], given[d + 1] / steps, 0
    if dynamics.fused.address:
        for k in range(steps):
            at = paths.time[STEERING + 4 * k :]
            at[0] = guide.effect[k, 0]
            at[1] = guide.aim[k, 0]
            at[2] = guide.gain[k, 0]
            at[3] = guide.keep[k, 0]
        run_fused(dynamics, paths, theta, given, shocks, steps)
        return
    foreseen = draws.jump_time.size > 0 and steps > 1
    for j in range(d):
        fill(guide.pending[j], 0.0)
    if foreseen:
        _foresee_jumps(bridge, paths, guide, theta, given, steps)
    for k in range(steps):
        find_coefficients(dynamics, paths, theta, given[d] + k * h, k == 0)
        if draws.jump_time.size:
            end = jumps_before(draws, jump, (k + 1) / steps)
            apply_jumps(dynamics, draws, paths, theta, (jump, end), h, elapsed)
            _expect_jumps(draws, guide, jump, end if foreseen else jump, -1.0)
            jump = end
        _factorise(dynamics.loading, paths.coefficients, guide, h)
        _step(paths, guide, shocks[k * d :], k, h, n_observed, k == steps - 1)


@entry
def bridge_terms(
    bridge: Bridge, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> None:
    """Fill ``out[r]`` as ``_average`` does, for the rows ``order[first:last]``."""
    (dynamics, draws), d = bridge, len(bridge.dynamics.loading)
    paths, guide = make_paths(dynamics, draws), _make_guide(dynamics, draws)
    for r in rows.order[first:last]:
        values, given, y = theta[r % len(theta)], rows.given[r], rows.table[r, :d]
        which, steps = r % len(draws.weights), count_substeps(dynamics, draws, given[d + 1])
        n_observed = _order_components(y, guide.order)
        _plan(dynamics, guide, paths.time, values, given, y, steps)
        start_paths(paths, given, draws.weights[which])
        _steer(bridge, paths, guide, values, given, draws.shocks[which], steps, n_observed)
        _average(paths, out[r])
        narrowing = 1.0
        for j in guide.order[:n_observed]:
            for k in range(steps - 1):
                narrowing *= guide.keep[k, j]
        out[r, 0] += math.log(narrowing) - 0.5 * n_observed * LOG_2PI
