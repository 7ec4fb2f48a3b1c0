"""The transition density of a scalar diffusion whose noise vanishes at an end, as CIR's does.

Near that end a step is far from normal, and Euler's draws fall through it. So this bridge (see
``bridge``) runs on ``z``, the root of the distance ``v`` from the end. If the drift and the squared
noise are linear in ``v``, then ``z`` is the length of a normal vector in ``d`` dimensions that
reverts to zero, and a step has the noncentral chi law (Feller 1951). Each draw takes that step,
with the ``d`` and the variance ``c`` of one component that the model has where the draw is. That is
exact for CIR, and right to first order for any model.

The bridge to the observation ``y`` is the vector's, so the proposal is a folded normal with the
mean square::

    (a z)**2 + (b y)**2 + 2 a b z y R + d c

``a`` and ``b`` weight the two ends of a normal bridge, and ``R`` is the mean cosine between them.
Under two dimensions the law has a cusp or a pole at zero, which would make the likelihood ripple
as draws pass it. There the proposal is bent, so that a weight has a slope in its shock.

The weights are then uneven. So for data near an end, the same draws also estimate the density of
one linear model, which is known, and serve as a control: CIR has no noise left.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import call_model, entry, kernel, scalar
from ...._compile.simd import exp, expm1, log
from ...._numerics.euler import Dynamics, Paths, Substeps, set_time
from ...._numerics.vectors import LOG_2PI, add_scaled, fill
from .bridge import MOST_GROWTH, RELATIVE_STEP, add_mean
from .rows import EFFECTIVE_DRAWS, FAILED_SHARE, LOG_DENSITY, Rows
from .weighted_paths import Draws, WeightedPaths, make_weighted_paths, plan_substeps, start_paths

# The rows of the working memory. ``_UNIT`` is the sd of a step of one component of the vector.
_ROOT, _MEAN, _UNIT, _INFLOW, _OVER_CONTROL, _PART, _AIM = range(7)
_LEAST_RATE = 1e-8  # of reversion in a step, which stands for none
_MOST_RATE = 300.0  # over a whole interval, so that its sinh is finite
_LEAST_SPAN = 0.01
_ALIKE = 0.03  # the mean square of a log ratio of densities
_NEAREST = (1e-100, 1e-9)  # to an end, and as a share of its size, at which the model is called
_SMOOTH_DIMENSIONS = 2.0  # with which the law has a slope at zero. More would add noise
_LEAST_DIMENSIONS = 0.04  # for the proposal, whose draws would underflow
_DEBYE = 20.0  # from this radius, four terms of his expansion give Bessel's function to 1e-7
_FAR = 40.0  # from here a fold's density is under exp(-_FAR) of the whole


class RootPlan(NamedTuple):
    """A likelihood of guided draws, for a model whose noise vanishes at its finite ``ends``."""

    dynamics: Dynamics
    draws: Draws
    ends: tuple[float, float]
    near_end: bool


class _Interval(NamedTuple):
    """A row's substeps, the drift's ``slope``, and the roots at its start and its end.

    They are of the distance from the nearer ``end`` of the support, with the ``sign`` of inward.
    The control has this ``variance`` and ``inflow`` in a unit of time.
    """

    end: float
    sign: float
    substeps: Substeps
    slope: float
    start: float
    target: float
    may_fold: bool
    variance: float
    inflow: float


@entry
def root_terms(
    plan: RootPlan, rows: Rows, theta: Floats, first: int, last: int, out: Floats
) -> None:
    """Fill ``out[r]`` for the rows of simulations ``first`` to ``last``."""
    paths = make_weighted_paths(plan.dynamics, plan.draws)
    members = rows.order[rows.starts[first] : rows.starts[last]]
    _fill_rows(plan, paths, np.empty((_AIM + 1, paths.weight.size)), rows, theta, members, out)


@kernel
def _fill_rows(
    plan: RootPlan,
    paths: WeightedPaths,
    work: Floats,
    rows: Rows,
    theta: Floats,
    members: Ints,
    out: Floats,
) -> None:
    for r in members:
        values = theta[r % len(theta)]
        which = r % len(plan.draws.weights)
        interval = _measure(plan, paths, values, rows.given[r], rows.table[r, 0])
        start_paths(paths, rows.given[r], plan.draws.weights[which])
        _propose(plan, paths, work, values, interval, plan.draws.shocks[which])
        out[r, LOG_DENSITY] = -math.inf
        add_mean(paths, 1.0, out[r])
        if plan.near_end and out[r, LOG_DENSITY] > -math.inf:
            _control(paths, work, interval, out[r])
        out[r, LOG_DENSITY] -= 0.5 * LOG_2PI + math.log(2.0 * interval.target)


@kernel
def _control(paths: WeightedPaths, work: Floats, interval: _Interval, out: Floats) -> None:
    """Multiply a density by the control's exact one, over what the draws make of that.

    The ratio fades as the model's steps depart from the control's, and it would only add noise.
    """
    departure = 0.0
    for ratio in work[_OVER_CONTROL]:
        departure += ratio * ratio / (1.0 + ratio * ratio) if abs(ratio) < math.inf else 1.0
    share = math.exp(-departure / (_ALIKE * work.shape[1]))
    own = out[LOG_DENSITY]
    effective = out[EFFECTIVE_DRAWS]
    failed = out[FAILED_SHARE]
    out[LOG_DENSITY] = -math.inf
    add_scaled(paths.log_weight, work[_OVER_CONTROL], -1.0)
    add_mean(paths, 1.0, out)
    out[EFFECTIVE_DRAWS] = effective
    out[FAILED_SHARE] = failed
    h, decay = _stretch(interval, interval.substeps.n * interval.substeps.h)
    work[_ROOT, 0] = interval.target
    work[_MEAN, 0] = decay * interval.start
    _log_control(work, interval, h, 1)
    out[LOG_DENSITY] = own + share * (work[_PART, 0] - out[LOG_DENSITY])


@scalar
def _stretch(interval: _Interval, h: float) -> tuple[float, float]:
    """Return a step's length with the factor of an exponential step, and the root's decay."""
    growth = interval.slope * h
    return math.expm1(growth) / interval.slope if growth else h, math.exp(0.5 * growth)


@kernel
def _measure(
    plan: RootPlan, paths: WeightedPaths, theta: Floats, given: Floats, y: float
) -> _Interval:
    """Take the drift's slope between the two observations, and see if a path may reach the end."""
    substeps = plan_substeps(plan.dynamics, plan.draws, given)
    lower, upper = plan.ends
    sign = 1.0 if min(given[0], y) - lower <= upper - max(given[0], y) else -1.0
    end = lower if sign > 0.0 else upper
    v = sign * (given[0] - end)
    last = sign * (y - end)
    own = paths.euler
    set_time(own.time, substeps, 0)
    own.state[0, 0] = end + sign * min(v, last)
    call_model(plan.dynamics.coefficients, theta, own.time, own.state, 1, own.coefficients)
    duration = substeps.n * substeps.h
    # Over a span that is far shorter than the drift's own move, the slope would be rounding.
    beyond = RELATIVE_STEP * v + _LEAST_SPAN * abs(own.coefficients[0, 0]) * duration
    own.state[0, 1] = end + sign * (max(v, last) + beyond)
    call_model(plan.dynamics.coefficients, theta, own.time, own.state, 2, own.coefficients)
    slope = (own.coefficients[0, 1] - own.coefficients[0, 0]) / (own.state[0, 1] - own.state[0, 0])
    slope = min(slope, MOST_GROWTH / substeps.h) if math.isfinite(slope) else 0.0
    variance = 0.25 * own.coefficients[1, 0] ** 2 / min(v, last)
    inflow = sign * own.coefficients[0, 0] - slope * min(v, last)
    is_far = 2.0 * min(v, last) > _FAR * variance * duration and slope * duration > -1.0
    return _Interval(
        end, sign, substeps, slope, math.sqrt(v), math.sqrt(last), not is_far, variance, inflow
    )


@kernel
def _propose(
    plan: RootPlan,
    paths: WeightedPaths,
    work: Floats,
    theta: Floats,
    interval: _Interval,
    shocks: Floats,
) -> None:
    """Take all the guided substeps of one interval, leaving the draws' weights."""
    substeps = interval.substeps
    h, decay = _stretch(interval, substeps.h)
    rate = min(max(0.5 * abs(interval.slope * substeps.h), _LEAST_RATE), _MOST_RATE / substeps.n)
    own = paths.euler
    z = work[_ROOT]
    fill(z, interval.start)
    fill(work[_OVER_CONTROL], 0.0)
    nearest = _NEAREST[0] + _NEAREST[1] * abs(interval.end)
    for k in range(substeps.n):
        state = own.state[0]
        for i in range(z.size):
            state[i] = interval.end + interval.sign * max(z[i] * z[i], nearest)
        set_time(own.time, substeps, k)
        call_model(plan.dynamics.coefficients, theta, own.time, own.state, z.size, own.coefficients)
        _find_steps(own, interval, h, decay, work)
        n_left = substeps.n - k
        if n_left > 1:
            whole = math.sinh(rate * n_left)
            on_state = math.sinh(rate * (n_left - 1)) / whole
            far = interval.target * math.sinh(rate) / whole
            _guide(paths, work, on_state, far, decay, shocks[k], interval.may_fold)
        else:
            fill(z, interval.target)
        _log_steps(work, z.size)
        add_scaled(paths.log_weight, work[_PART], 1.0)
        if plan.near_end:
            add_scaled(work[_OVER_CONTROL], work[_PART], 1.0)
            _log_control(work, interval, h, z.size)
            add_scaled(work[_OVER_CONTROL], work[_PART], -1.0)


@scalar
def _folded(z: float, mean: float, precision: float) -> float:
    """Return a folded normal's density over the plain one's."""
    return 1.0 + exp(-2.0 * z * mean * precision * precision)


@kernel
def _find_steps(paths: Paths, interval: _Interval, h: float, decay: float, work: Floats) -> None:
    """Write the law of each draw's step. ``h`` has the factor of an exponential step."""
    unit = work[_UNIT]
    inflow = work[_INFLOW]  # d times the unit's square
    state = paths.state[0]
    drift = paths.coefficients[0]
    noise = paths.coefficients[1]
    end = interval.end
    sign = interval.sign
    for i in range(unit.size):  # loops over few arrays vectorise
        unit[i] = 0.5 * abs(noise[i]) * math.sqrt(h / (sign * (state[i] - end)))
    for i in range(unit.size):
        inflow[i] = sign * (drift[i] * h + (1.0 - decay * decay) * (state[i] - end))
    z = work[_ROOT]
    mean = work[_MEAN]
    for i in range(unit.size):
        mean[i] = decay * z[i]


@kernel
def _guide(
    paths: WeightedPaths,
    work: Floats,
    on_state: float,
    far: float,
    decay: float,
    shocks: Floats,
    may_fold: bool,
) -> None:
    """Draw the next roots, and divide the weights by their density. ``far`` is ``b y``."""
    z = work[_ROOT]
    unit = work[_UNIT]
    aim = work[_AIM]
    inflow = work[_INFLOW]
    share = on_state / decay  # of a free step's variance
    for i in range(z.size):
        variance = unit[i] ** 2
        spread = max(inflow[i], 0.0)
        pull = z[i] * far * decay
        excess = spread - variance
        # A ratio of Bessel functions, by a formula that is right for small and for large pulls.
        cosine = 2.0 * pull / (excess + math.sqrt(4.0 * pull**2 + (spread + variance) ** 2))
        near = on_state * z[i]
        square = near * (near + 2.0 * far * cosine) + far * far
        # Under one dimension the excess is negative, and must not take the square through zero.
        inward = square * square / (square - share * excess)
        aim[i] = math.sqrt(inward if excess < 0.0 else square + share * excess)
    narrowing = math.sqrt(share)
    weight = paths.weight
    log_weight = paths.log_weight
    for i in range(z.size):
        z[i] = aim[i] + narrowing * unit[i] * shocks[i]
    for i in range(z.size):
        log_weight[i] += log(narrowing * unit[i])
    if may_fold:
        for i in range(z.size):
            precision = 1.0 / (narrowing * unit[i])
            log_weight[i] += 0.5 * ((abs(z[i]) - aim[i]) * precision) ** 2
            weight[i] /= _folded(abs(z[i]), aim[i], precision)
    else:
        for i in range(z.size):
            log_weight[i] += 0.5 * shocks[i] ** 2
    for i in range(z.size):
        z[i] = abs(z[i])
    for i in range(z.size if may_fold else 0):
        power = _SMOOTH_DIMENSIONS / max(inflow[i] / unit[i] ** 2, _LEAST_DIMENSIONS) - 1.0
        if power > 0.0:
            square = (z[i] / (narrowing * unit[i])) ** 2
            kept = -expm1(-square)
            z[i] *= kept ** (0.5 * power)
            log_weight[i] += 0.5 * power * log(kept)
            weight[i] *= 1.0 + power * square * (1.0 - kept) / kept


@kernel
def _log_control(work: Floats, interval: _Interval, h: float, n: int) -> None:
    fill(work[_UNIT], math.sqrt(interval.variance * h))
    fill(work[_INFLOW], interval.inflow * h)
    _log_steps(work, n)


@kernel
def _log_steps(work: Floats, n: int) -> None:
    """Write the log noncentral chi density of the first n roots, times the root of 2 pi.

    The rows of the unit and the inflow are used up.
    """
    z = work[_ROOT]
    mean = work[_MEAN]
    precision = work[_UNIT]
    order = work[_INFLOW]
    part = work[_PART]
    for i in range(n):
        precision[i] = 1.0 / precision[i] ** 2
        order[i] = 0.5 * order[i] * precision[i] - 1.0
    for i in range(n):
        part[i] = _log_bessel_far(order[i], z[i] * z[i] * precision[i], mean[i] / z[i])
    for i in range(n):
        x = z[i] * mean[i] * precision[i]
        if order[i] ** 2 + x * x < _DEBYE**2:
            part[i] = _log_bessel_near(order[i], z[i] * z[i] * precision[i], mean[i] / z[i])
    for i in range(n):
        part[i] += log(z[i] * precision[i]) - 0.5 * (z[i] - mean[i]) ** 2 * precision[i]


@scalar
def _log_bessel_far(order: float, square: float, ratio: float) -> float:
    """Return ``log(sqrt(2 pi) I(x) exp(-x) / ratio**order)`` at ``x = ratio * square``.

    This is Debye's expansion (DLMF 10.41), for a large order or a large ``x``.
    """
    x = ratio * square
    radius = math.sqrt(order * order + x * x)
    r = 1.0 / radius
    t = (order * r) ** 2
    terms = 0.1121521 + t * (-2.3640869 + t * (8.7891235 + t * (-11.2070026 + t * 4.6695844)))
    terms = 75 / 1024 + t * (-4563 / 5120 + t * (17017 / 9216 - t * 85085 / 82944)) + r * terms
    terms = 9 / 128 + t * (-77 / 192 + t * 385 / 1152) + r * terms
    terms = 1.0 + r * (1 / 8 - t * 5 / 24 + r * terms)
    exponent = order * (order / (radius + x) + log(square / (order + radius)))
    return exponent + 0.5 * log(r * terms * terms)


@kernel
def _log_bessel_near(order: float, square: float, ratio: float) -> float:
    """Return the same by the power series. With no inflow, paths that reach the end stay there."""
    own = order if order > -1.0 else -order
    x = ratio * square
    term = 1.0
    total = 1.0
    k = 0
    while term > 1e-12 * total:
        k += 1
        term *= 0.25 * x * x / (k * (k + own))
        total += term
    leading = own * log(0.5 * square) + (own - order) * log(ratio) - math.lgamma(own + 1.0)
    return leading + log(total) - x + 0.5 * LOG_2PI
