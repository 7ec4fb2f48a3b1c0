"""The proposal that guides a diffusion's draws to an observation (see ``bridge``).

It would be the exact conditional law if the drift were linear and the diffusion constant. Let ``A``
be the effect of the next state on the observed part of the last one, ``B = A L`` that of this
step's shock, and ``S`` the sum of ``B B'`` over this step and the rest. Given the observation ``y``
the shock is normal, with::

    mean = B' S^-1 (y - forecast of the last state),    C C' = I - B' S^-1 B

The drift is linearised along the straight line between the two observations, and ``L`` is taken at
its middle. Components go by ``order``, the observed ones first. Only their shocks are guided.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import allocating, kernel, scalar
from ...._numerics.vectors import dot, fill

# The matrices of working memory.
_NOISE, _SUM, _ROOT, _RESPONSE, _INVERSE, _SLOPE, _SCRATCH = range(7)


class Guide(NamedTuple):
    """The proposal, by substep. The state's shift is ``gain @ (aim - effect @ mean - pending)``.

    ``narrowing`` is ``C``. ``mixing`` has the share that each component's step takes of each one's
    drift, and ``spread`` of each one's noise; these two go by the model's own order, and have
    one substep unless they change with the time.
    """

    effect: Floats
    aim: Floats
    gain: Floats
    narrowing: Floats
    mixing: Floats
    spread: Floats
    order: Ints
    work: Floats


class Line(NamedTuple):
    """Each later substep's point, with one beside it on each axis; and the coefficients there."""

    points: Floats
    coefficients: Floats
    loading: Ints


@allocating
def make_guide(d: int, n_steps: int, n_kinds: int) -> Guide:
    """Allocate for one thread, with so many kinds of step, which all start as Euler's."""
    guide = Guide(
        effect=np.empty((n_steps, d, d)),
        aim=np.empty((n_steps, d)),
        gain=np.empty((n_steps, d, d)),
        narrowing=np.empty((n_steps, d, d)),
        mixing=np.empty((n_kinds, d, d)),
        spread=np.empty((n_kinds, d, d)),
        order=np.empty(d, np.int64),
        work=np.zeros((_SCRATCH + 1, d, d)),
    )
    for k in range(n_kinds):
        _set_identity(guide.mixing[k])
        _set_identity(guide.spread[k])
    return guide


@scalar
def kind_of(guide: Guide, k: int) -> int:
    """Return where substep k has its ``mixing`` and ``spread``."""
    return min(k, len(guide.mixing) - 1)


@kernel
def aim_guide(guide: Guide, line: Line, n_steps: int, h: float, y: Floats, m: int) -> None:
    """Work out the proposal of every substep for m observed components, backwards from ``y``."""
    last = n_steps - 1
    _set_identity(guide.effect[last])
    _set_identity(guide.gain[last])
    for a in range(m):
        guide.aim[last, a] = y[guide.order[a]]
    if not last:
        return
    _find_noise(guide, line, (last - 1) // 2 * (y.size + 1))
    for a in range(m):
        fill(guide.work[_SUM, a], 0.0)
    _add_step(guide, last, m)
    for k in range(last - 1, -1, -1):
        _step_back(guide, line, k, h, m)
        _add_step(guide, k, m)
        _condition(guide, k, m)


@kernel
def _set_identity(matrix: Floats) -> None:
    for a in range(len(matrix)):
        fill(matrix[a], 0.0)
        matrix[a, a] = 1.0


@kernel
def _cholesky(matrix: Floats, m: int, out: Floats) -> None:
    """Write the lower factor of the first m rows and columns; NaN if there is none."""
    for a in range(m):
        for b in range(a + 1):
            rest = matrix[a, b]
            for c in range(b):
                rest -= out[a, c] * out[b, c]
            out[a, b] = math.sqrt(rest) if a == b else rest / out[b, b]


@kernel
def _find_noise(guide: Guide, line: Line, at: int) -> None:
    """Write ``L`` at a point of the line, up to a factor; the identity if it has none there."""
    d, n_brownian = line.loading.shape
    covariance = guide.work[_SCRATCH]
    loads = guide.work[_RESPONSE, 0]
    for a in range(d):
        fill(covariance[a], 0.0)
    for k in range(n_brownian):
        fill(loads, 0.0)
        for a in range(d):
            for c in range(d):
                load = line.coefficients[line.loading[c, k], at] if line.loading[c, k] >= 0 else 0.0
                loads[a] += guide.spread[0, guide.order[a], c] * load
            for b in range(a + 1):
                covariance[a, b] += loads[a] * loads[b]
    noise = guide.work[_NOISE]
    _cholesky(covariance, d, noise)
    if not 0.0 < noise[d - 1, d - 1] < math.inf:
        _set_identity(noise)


@kernel
def _step_back(guide: Guide, line: Line, k: int, h: float, m: int) -> None:
    """Put the linearised step k + 1 before the forecast of the steps after it."""
    d = guide.order.size
    at = k * (d + 1)
    slope = guide.work[_SLOPE]  # of each drift, by the model's order, in each component
    intercept = guide.work[_SCRATCH, 0]
    mixing = guide.mixing[kind_of(guide, k + 1)]
    for j in range(d):
        drift = line.coefficients[j, at]
        intercept[j] = drift
        for b in range(d):
            c = guide.order[b]
            point = line.points[c, at]
            own = (line.coefficients[j, at + c + 1] - drift) / (line.points[c, at + c + 1] - point)
            slope[j, b] = own if math.isfinite(own) else 0.0
            intercept[j] -= slope[j, b] * point
    for a in range(m):
        aim = guide.aim[k + 1, a]
        for b in range(d):
            guide.effect[k, a, b] = guide.effect[k + 1, a, b]
        for j in range(d):
            on_drift = 0.0
            for b in range(d):
                on_drift += h * guide.effect[k + 1, a, b] * mixing[guide.order[b], j]
            aim -= on_drift * intercept[j] if math.isfinite(intercept[j]) else 0.0
            for b in range(d):
                guide.effect[k, a, b] += on_drift * slope[j, b]
        guide.aim[k, a] = aim


@kernel
def _add_step(guide: Guide, k: int, m: int) -> None:
    """Write ``B``, and add ``B B'`` to ``S``."""
    d = guide.order.size
    response = guide.work[_RESPONSE]
    for a in range(m):
        for b in range(d):
            response[a, b] = 0.0
            for c in range(b, d):
                response[a, b] += guide.effect[k, a, c] * guide.work[_NOISE, c, b]
        for b in range(a + 1):
            guide.work[_SUM, a, b] += dot(response[a], response[b])


@kernel
def _condition(guide: Guide, k: int, m: int) -> None:
    """Write a step's gain and narrowing, by way of ``R^-1`` and ``R^-1 B``, where ``R R' = S``."""
    root = guide.work[_ROOT]
    inverse = guide.work[_INVERSE]
    response = guide.work[_RESPONSE]
    left = guide.work[_SCRATCH]
    _cholesky(guide.work[_SUM], m, root)
    _set_identity(inverse)
    for a in range(m):
        for b in range(m):
            for c in range(a):
                inverse[a, b] -= root[a, c] * inverse[c, b]
                response[a, b] -= root[a, c] * response[c, b]
            inverse[a, b] /= root[a, a]
            response[a, b] /= root[a, a]
    mean = root  # the shock's, for each unit of a miss
    for a in range(m):
        for b in range(m):
            mean[a, b] = 0.0
            left[a, b] = 1.0 if a == b else 0.0
            for c in range(m):
                mean[a, b] += response[c, a] * inverse[c, b]
                left[a, b] -= response[c, a] * response[c, b]
            guide.gain[k, a, b] = 0.0
            for c in range(a + 1):
                guide.gain[k, a, b] += guide.work[_NOISE, a, c] * mean[c, b]
    _cholesky(left, m, guide.narrowing[k])
