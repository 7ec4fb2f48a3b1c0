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

from .jit import Floats, kernel
from .kernel_sums import Grid, Sample, add_moments, moments
from .simd import LOG_2PI, dot, fill, smoothstep

_WIDEST = 4.0  # in standard deviations of the draws
_LEAST_CURVATURE = 0.02  # a floor under V, which tied draws would make singular


@kernel
def _log_gaussian(offset: Floats, covariance: Floats, trusted: float) -> float:
    """Return ``-(log det C + m' C^-1 m) / 2``, overwriting m and the flattened triangle of C.

    Past ``trusted``, the quadratic form grows only as its square root.
    """
    d, result, floor = offset.size, 0.0, _LEAST_CURVATURE
    for a in range(d):
        for b in range(a + 1):
            value = covariance[a * d + b]
            for k in range(b):
                value -= covariance[a * d + k] * covariance[b * d + k]
            if a == b:
                value = math.sqrt(
                    math.sqrt((value * value + floor * floor) / (1.0 + floor * floor))
                )
            else:
                value /= covariance[b * d + b]
                offset[a] -= value * offset[b]
            covariance[a * d + b] = value
        offset[a] /= covariance[a * d + a]
        result -= math.log(covariance[a * d + a])
    distance = dot(offset, offset)
    return result - 0.5 * distance / math.sqrt(math.sqrt(1.0 + (distance / trusted) ** 2))


@kernel
def _centre(sums: Floats, d: int) -> tuple[Floats, Floats]:
    """Turn the sums of ``add_moments`` into a mean and a covariance, in place."""
    mean, covariance = sums[2 : 2 + d], sums[2 + d :]
    for a in range(d):
        mean[a] /= sums[0]
        for b in range(a + 1):
            covariance[a * d + b] = covariance[a * d + b] / sums[0] - mean[a] * mean[b]
    return mean, covariance


@kernel
def _unsmoothed(sums: Floats, d: int, variance: float, h: float, trusted: float) -> float:
    """Apply the module's formula to sums made with a kernel of this ``variance``."""
    mean, covariance = _centre(sums, d)
    ratio = h * h / variance
    for a in range(d):
        mean[a] *= h / variance
        for b in range(a + 1):
            covariance[a * d + b] *= ratio / variance
        covariance[a * d + a] += 1.0 - ratio
    smoothed = math.log(sums[0]) - 0.5 * d * (LOG_2PI + math.log(variance))
    return smoothed + _log_gaussian(mean, covariance, trusted)


@kernel
def _last_resort(
    sample: Sample, query: Floats, overall: Floats, sums: Floats, trusted: float
) -> float:
    """Return the Gaussian log density. ``overall`` keeps the sample's sums for the next query."""
    d = query.size
    if math.isnan(overall[0]):
        fill(overall, 0.0)
        fill(sums, 0.0)
        add_moments(sample, 0, sample.mass.size, sums[:d], math.inf, overall)
    for k in range(sums.size):
        sums[k] = overall[k]
    mean, covariance = _centre(sums, d)
    for a in range(d):
        mean[a] -= query[a]
    return math.log(sums[0]) - 0.5 * d * LOG_2PI + _log_gaussian(mean, covariance, trusted)


@kernel
def log_density(
    sample: Sample,
    grid: Grid,
    gridded: bool,
    query: Floats,
    bandwidth: float,
    enough: float,
    trusted: float,
    sums: Floats,
) -> tuple[float, float]:
    """Return the log density of standardised draws, and the number that the first kernel reaches.

    A kernel is used alone if it reaches twice ``enough`` draws, and not at all below ``enough``.
    Wider kernels are ``trusted`` up to that squared distance, in standard deviations.
    ``sums`` is working memory of two rows; set ``sums[1, 0]`` to NaN when the sample changes.
    """
    result, remaining, h, first_reached = 0.0, 1.0, bandwidth, 0.0
    local = sums[0]
    while remaining > 0.0 and h <= max(_WIDEST, bandwidth):
        variance = moments(sample, grid, gridded, query, h, local)
        reached = local[0] * local[0] / local[1] if local[1] > 1e-280 else 0.0
        first_reached = reached if h == bandwidth else first_reached
        share = smoothstep(reached / enough - 1.0)
        if share > 0.0:
            limit = math.inf if h == bandwidth else trusted
            result += remaining * share * _unsmoothed(local, query.size, variance, h, limit)
            remaining *= 1.0 - share
        h *= 2.0
    if remaining > 0.0:
        result += remaining * _last_resort(sample, query, sums[1], local, trusted)
    return result, first_reached
