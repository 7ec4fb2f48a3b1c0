"""Quantile functions of the Poisson, binomial and gamma laws, at a cost that the mean hardly moves.

A Poisson is treated as the binomial with infinitely many trials. A count with a small mean is found
by adding up probabilities from zero. Any other is the floor of a Cornish-Fisher expansion, and the
distribution function is needed only if the expansion's error could change that floor (Giles 2016,
Algorithm 955; Giles and Beentjes 2024).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._compile.jit import brief_entry, kernel, scalar
from .._compile.simd import exp, log
from .normal import TABLE_END, look_up, normal_quantile, tabulate
from .vectors import LOG_2PI

_SMALL_MEAN = 10.0  # under which adding up is the faster
_TAIL = 1e-4  # a probability under which a sum from zero would have too few digits left
# From this variance the expansion is within 1e-10 of each probability, and is taken as it is.
_HUGE_VARIANCE = 1e6
_CENTRE = 0.48  # the distance from one half within which a table gives the normal quantile
_TABLE_ERROR = 2e-8
_NEGLIGIBLE = 1e-17  # of a sum
_STIRLING_FROM = 15.0  # where five terms of the series are exact to rounding

_EXPANSION_ERROR = 1e-11  # relative, under which a gamma's expansion is taken as it is
_HUGE_SHAPE = 1e6
_MOST_STEPS = 60
_LAST_STEP = 1e-5  # of Halley's method, which leaves an error of about its cube
_LOG_TINY = -745.0  # of the least float

_MIDDLE_QUANTILES = tabulate(lambda x: special.ndtri(0.5 + _CENTRE * x / TABLE_END))


class _Count(NamedTuple):
    """A binomial with ``p`` at most one half, or a Poisson, whose ``n`` is infinite and p is 0."""

    mean: float
    n: float
    p: float


@brief_entry
def poisson_quantile(u: float, rate: float) -> float:
    """Return the least count whose distribution function reaches u; NaN if an argument is bad."""
    if not (0.0 <= u <= 1.0 and 0.0 <= rate < math.inf):
        return math.nan
    return _count_quantile(u, 1.0 - u, _Count(rate, math.inf, 0.0))


@brief_entry
def binomial_quantile(u: float, n: float, p: float) -> float:
    """Return the same for a binomial."""
    if not (0.0 <= u <= 1.0 and 0.0 <= p <= 1.0 and 0.0 <= n < math.inf and np.floor(n) == n):
        return math.nan
    if p <= 0.5:
        return _count_quantile(u, 1.0 - u, _Count(n * p, n, p))
    return n - _count_quantile(1.0 - u, u, _Count(n * (1.0 - p), n, 1.0 - p))


@scalar
def _count_quantile(below: float, above: float, law: _Count) -> float:
    """Return the count with these probabilities on its sides, of which the lesser is exact."""
    if below == 0.0 or law.mean == 0.0 or above > law.mean:  # P(count > 0) is at most the mean
        return 0.0
    if above == 0.0:
        return law.n
    if law.mean < _SMALL_MEAN and min(below, above) > _TAIL:
        return _add_up(below, law)

    variance = law.mean * (1.0 - law.p)
    sd = math.sqrt(variance)
    w = _rough_normal(below, above)
    x = _count_expansion(w, sd, law)
    count = float(np.floor(x))
    # Giles's bound on the error, which holds until a tail nears the end of the support.
    doubt = (4.0 + w * w * (2.0 + w * w)) / (160.0 * variance) + _TABLE_ERROR * sd
    is_bounded = 2.0 * w * w < variance and doubt < 0.5
    if is_bounded and doubt < x - count < 1.0 - doubt:
        return count
    if variance > _HUGE_VARIANCE:
        return float(np.floor(_count_expansion(_polished_normal(w, below, above), sd, law)))
    if is_bounded:
        count = float(np.floor(x - 0.5))
        return count if _reaches(count, below, above, law) else count + 1.0
    return _search(below, above, law, min(max(count, 0.0), law.n))


@scalar
def _count_expansion(w: float, sd: float, law: _Count) -> float:
    """Return the number whose floor is about the count at a normal quantile."""
    p = law.p
    pq = p * (1.0 - p)
    skew = (2.0 + 2.0 * p + (1.0 - 2.0 * p) * w * w) / 6.0
    kurtosis = w * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * w * w) / (72.0 * sd)
    return law.mean + sd * w + skew + kurtosis


@scalar
def _rough_normal(below: float, above: float) -> float:
    if abs(below - 0.5) < _CENTRE:
        return look_up(_MIDDLE_QUANTILES, (below - 0.5) * (TABLE_END / _CENTRE))
    return normal_quantile(math.log(below) - math.log(above))


@scalar
def _polished_normal(w: float, below: float, above: float) -> float:
    """Take a Newton step on the log of the lesser tail, which leaves only rounding."""
    size = abs(w)
    tail = 0.5 * math.erfc(size / math.sqrt(2.0))
    density = math.exp(-0.5 * (size * size + LOG_2PI))
    step = math.log(tail / min(below, above)) * tail / density
    return math.copysign(size + step, w) if abs(step) < 1.0 else w


@scalar
def _add_up(u: float, law: _Count) -> float:
    odds = law.p / (1.0 - law.p)
    reach = law.mean / (1.0 - law.p)
    mass = exp(law.n * _log_complement(law.p) if law.p else -law.mean)
    total = mass
    k = 0.0
    while total < u and k < law.n:
        mass *= (reach - k * odds) / (k + 1.0)
        total += mass
        k += 1.0
    return k


@scalar
def _log_complement(p: float) -> float:
    """Return ``log(1 - p)``. The ratio undoes the rounding of the difference."""
    rounded = 1.0 - p
    return -p if rounded == 1.0 else log(rounded) * (p / (1.0 - rounded))


@kernel
def _search(below: float, above: float, law: _Count, guess: float) -> float:
    """Bracket the count by strides that double, and then bisect."""
    stride = 1.0
    low = guess - 1.0
    high = guess
    if _reaches(guess, below, above, law):
        while _reaches(low, below, above, law):
            high = low
            low -= stride
            stride *= 2.0
    else:
        low = guess
        high = guess + 1.0
        while not _reaches(high, below, above, law):
            low = high
            high += stride
            stride *= 2.0
    while high - low > 1.0:
        middle = (low + high) // 2.0
        if _reaches(middle, below, above, law):
            high = middle
        else:
            low = middle
    return high


@kernel
def _reaches(k: float, below: float, above: float, law: _Count) -> bool:
    """Return whether ``P(count <= k) >= below``, by adding up the tail on k's side of the mean."""
    if not 0.0 <= k < law.n:
        return k >= 0.0
    odds = law.p / (1.0 - law.p)
    reach = law.mean / (1.0 - law.p)
    is_lower = k + 1.0 < law.mean
    k += 0.0 if is_lower else 1.0
    log_first = _log_mass(k, law)
    term = 1.0
    total = 1.0
    while term > _NEGLIGIBLE * total:
        term *= k / (reach - (k - 1.0) * odds) if is_lower else (reach - k * odds) / (k + 1.0)
        k += -1.0 if is_lower else 1.0
        total += term
    log_tail = log_first + math.log(total)
    return log_tail >= math.log(below) if is_lower else log_tail <= math.log(above)


@kernel
def _log_mass(k: float, law: _Count) -> float:
    """Return a count's log probability. A binomial's is a ratio of Poissons' (Loader 2000)."""
    own = _log_poisson(k, law.mean, k - law.mean)
    if not law.p:
        return own
    failures = _log_poisson(law.n - k, law.n - law.mean, law.mean - k)
    return own + failures - _log_poisson(law.n, law.n, 0.0)


@kernel
def _log_poisson(k: float, mean: float, excess: float) -> float:
    """Return ``log(mean^k exp(-mean) / k!)``, in which no large terms cancel."""
    if k < _STIRLING_FROM:
        return k * math.log(mean) - mean - math.lgamma(k + 1.0)
    q = 1.0 / (k * k)
    remainder = (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188)))) / k
    return excess - k * math.log1p(excess / mean) - 0.5 * (LOG_2PI + math.log(k)) - remainder


@brief_entry
def gamma_quantile(u: float, shape: float) -> float:
    """Return the quantile of a gamma with a scale of one; NaN if an argument is bad."""
    if not (0.0 <= u <= 1.0 and 0.0 <= shape < math.inf):
        return math.nan
    if u == 0.0 or shape == 0.0:
        return 0.0
    if u == 1.0:
        return math.inf
    w = _rough_normal(u, 1.0 - u)
    next_term = 3e-5 * ((abs(w) + 2.0) / math.sqrt(shape)) ** 7
    if next_term < _EXPANSION_ERROR or shape > _HUGE_SHAPE:
        return _gamma_expansion(_polished_normal(w, u, 1.0 - u), shape)
    # The distribution function is under x^shape / shape!, and all but equal to it near zero.
    log_x = (math.log(u) + math.lgamma(shape + 1.0)) / shape
    if log_x < _LOG_TINY:
        return 0.0
    cube_root = 1.0 - 1.0 / (9.0 * shape) + w / (3.0 * math.sqrt(shape))  # Wilson and Hilferty's
    if cube_root > 0.0:
        log_x = max(log_x, math.log(shape * cube_root**3))
    return _invert_gamma(u, shape, log_x)


@scalar
def _gamma_expansion(w: float, shape: float) -> float:
    """Return Cornish and Fisher's expansion, whose error falls as ``shape^-2.5``."""
    r = 1.0 / math.sqrt(shape)
    s = w * w
    terms = (((12.0 * s - 243.0) * s - 923.0) * s + 1472.0) / 204120.0
    terms = r * terms + w * ((9.0 * s + 256.0) * s - 433.0) / 38880.0
    terms = r * terms - ((3.0 * s + 7.0) * s - 16.0) / 810.0
    terms = r * terms + w * (s - 7.0) / 36.0
    return shape + (w / r + (s - 1.0) / 3.0 + r * terms)


@kernel
def _invert_gamma(u: float, shape: float, log_x: float) -> float:
    """Apply Halley's method to a tail's logarithm, which is concave in ``log x``."""
    for _ in range(_MOST_STEPS):
        x = math.exp(log_x)
        if shape < _STIRLING_FROM:  # where x may have underflowed
            log_front = shape * log_x - x - math.lgamma(shape + 1.0)
        else:
            log_front = _log_poisson(shape, x, shape - x)
        if x < shape + 1.0:
            ratio = _lower_gamma_series(shape, x)
            miss = log_front + math.log(ratio) - math.log(u)
            slope = shape / ratio
        else:
            ratio = shape * _upper_gamma_fraction(shape, x)
            miss = log_front + math.log(ratio) - math.log1p(-u)
            slope = -shape / ratio
        step = miss / slope
        step /= min(max(1.0 - 0.5 * step * (shape - x - slope), 0.5), 2.0)
        log_x -= max(step, -1.0)  # a long step up would overshoot by far
        if abs(step) * math.sqrt(1.0 + shape) < _LAST_STEP:
            break
    return math.exp(log_x)


@kernel
def _lower_gamma_series(shape: float, x: float) -> float:
    """Return the lower tail over ``x^shape exp(-x) / shape!`` (DLMF 8.7.1)."""
    term = 1.0
    total = 1.0
    while term > _NEGLIGIBLE * total:
        shape += 1.0
        term *= x / shape
        total += term
    return total


@kernel
def _upper_gamma_fraction(shape: float, x: float) -> float:
    """Return Legendre's continued fraction for the upper tail, as a sum (Steed's method)."""
    denominator = x + 1.0 - shape
    ratio = 1.0 / denominator
    change = ratio
    value = change
    k = 0.0
    while abs(change) > _NEGLIGIBLE * value:
        k += 1.0
        denominator += 2.0
        last = ratio
        ratio = 1.0 / (denominator + k * (shape - k) * last)
        change *= -k * (shape - k) * last * ratio
        value += change
    return value
