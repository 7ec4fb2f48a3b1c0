"""The default density estimate: a kernel sum with its smoothing bias taken out.

Smoothing with a Gaussian kernel of bandwidth ``h`` gives ``exp(l(y))``. If the true log density is
quadratic within reach of the kernel, the smoothing can be undone exactly::

    log p(y) = l - log(det V) / 2 - h^2 l'^T V^-1 l' / 2,    V = I + h^2 l''

This is the local log-quadratic estimate of Loader (1996) and of Hjort and Jones (1996). It is
positive, its bias is of order ``h**4``, and it does not pull a correlation toward zero.

Where a kernel reaches too few draws, one twice as wide takes over, and so on. The last resort is
the Gaussian with the draws' mean and covariance, which is the limit of the formula as ``h`` grows.
The hand-overs are gradual, so the estimate stays smooth in the draws. A wider kernel extrapolates
from the bulk, which a heavy tail does not resemble, so its decay is held to an exponential one.
"""

import math

from ...._arrays import Floats
from ...._compile.jit import kernel
from ...._numerics.vectors import LOG_2PI, copy, dot, fill, smoothstep
from .kernel_sums import Grid, Sample, add_moments, moments

# The widest kernel, in standard deviations of the draws. It weights their bulk almost evenly, so a
# wider one would differ little from the last resort.
_WIDEST = 4.0
# A floor under the pivots of V, which tied draws would make singular. A lower floor allows a
# sharper peak, and more noise.
_LEAST_CURVATURE = 0.02
# A sum of squared masses below this is too near underflow to divide by.
_LEAST_SQUARED_MASS = 1e-280


@kernel
def draws_reached(sums: Floats) -> float:
    """Return the effective number of draws under a kernel, from the sums of ``add_moments``.

    It is ``sum(mass K)**2 / sum(mass**2 K)``, which for equal masses is ``sum(K)``.
    """
    return sums[0] * sums[0] / sums[1] if sums[1] > _LEAST_SQUARED_MASS else 0.0


@kernel
def _log_gaussian(offset: Floats, covariance: Floats, tail_start: float) -> float:
    """Return ``-(log det C + m' C^-1 m) / 2`` for an offset m ``(d,)`` and C, flattened.

    C's lower triangle is overwritten by its Cholesky factor L, and m by ``L^-1 m``. Past
    ``tail_start``, the quadratic form grows only as its square root.
    """
    d = offset.size
    result = 0.0
    for a in range(d):
        for b in range(a + 1):
            value = covariance[a * d + b]
            for k in range(b):
                value -= covariance[a * d + k] * covariance[b * d + k]
            if a == b:
                # Unlike a maximum, this floor is smooth. It leaves a pivot of 1 as it is.
                floored = (value * value + _LEAST_CURVATURE**2) / (1.0 + _LEAST_CURVATURE**2)
                value = math.sqrt(math.sqrt(floored))
            else:
                value /= covariance[b * d + b]
                offset[a] -= value * offset[b]
            covariance[a * d + b] = value
        offset[a] /= covariance[a * d + a]
        result -= math.log(covariance[a * d + a])
    quadratic = dot(offset, offset)
    damping = math.sqrt(math.sqrt(1.0 + (quadratic / tail_start) ** 2))
    return result - 0.5 * quadratic / damping


@kernel
def _central_moments(sums: Floats, d: int) -> tuple[Floats, Floats]:
    """Turn the sums of ``add_moments`` into a mean and a flattened covariance, in place."""
    mean = sums[2 : 2 + d]
    covariance = sums[2 + d :]
    for a in range(d):
        mean[a] /= sums[0]
        for b in range(a + 1):
            covariance[a * d + b] = covariance[a * d + b] / sums[0] - mean[a] * mean[b]
    return mean, covariance


@kernel
def _local_estimate(sums: Floats, d: int, variance: float, h: float, tail_start: float) -> float:
    """Apply the module's formula to sums made with a kernel of this ``variance``.

    With the mean m and covariance C of the draws under that kernel, ``l' = m / variance`` and
    ``l'' = C / variance**2 - I / variance``. The variance is ``h**2``, less what a grid adds.
    """
    mean, covariance = _central_moments(sums, d)
    ratio = h * h / variance
    for a in range(d):
        mean[a] *= h / variance
        for b in range(a + 1):
            covariance[a * d + b] *= ratio / variance
        covariance[a * d + a] += 1.0 - ratio
    smoothed = math.log(sums[0]) - 0.5 * d * (LOG_2PI + math.log(variance))
    return smoothed + _log_gaussian(mean, covariance, tail_start)


@kernel
def _gaussian_estimate(
    sample: Sample, query: Floats, overall: Floats, sums: Floats, tail_start: float
) -> float:
    """Return the last resort's log density. ``overall`` keeps the sample's sums between queries."""
    d = query.size
    if math.isnan(overall[0]):
        fill(overall, 0.0)
        origin = sums[:d]
        fill(origin, 0.0)
        # A kernel of infinite variance is flat, so these are the sample's plain moments.
        add_moments(sample, 0, sample.mass.size, origin, math.inf, overall)
    copy(sums, overall)
    mean, covariance = _central_moments(sums, d)
    for a in range(d):
        mean[a] -= query[a]
    return math.log(sums[0]) - 0.5 * d * LOG_2PI + _log_gaussian(mean, covariance, tail_start)


@kernel
def log_density(
    sample: Sample,
    grid: Grid,
    gridded: bool,
    query: Floats,
    bandwidth: float,
    enough: float,
    tail_start: float,
    sums: Floats,
) -> tuple[float, float]:
    """Return the log density of standardised draws, and the number that the first kernel reaches.

    A kernel is used alone if it reaches twice ``enough`` draws, and not at all below ``enough``.
    Wider kernels decay as a Gaussian up to ``tail_start``, a squared distance in standard
    deviations. ``sums`` is working memory, ``(2, 2 + d + d * d)``; set ``sums[1, 0]`` to NaN when
    the sample changes.
    """
    local = sums[0]
    overall = sums[1]
    result = 0.0
    remaining = 1.0  # the weight that narrower kernels have left to wider ones
    first_reached = 0.0
    h = bandwidth
    while remaining > 0.0 and h <= max(_WIDEST, bandwidth):
        variance = moments(sample, grid, gridded, query, h, local)
        reached = draws_reached(local)
        if h == bandwidth:
            first_reached = reached
        share = smoothstep(reached / enough - 1.0)
        if share > 0.0:
            limit = math.inf if h == bandwidth else tail_start
            result += remaining * share * _local_estimate(local, query.size, variance, h, limit)
            remaining *= 1.0 - share
        h *= 2.0
    if remaining > 0.0:
        result += remaining * _gaussian_estimate(sample, query, overall, local, tail_start)
    return result, first_reached
