"""Quantile functions of the Poisson and binomial laws, at a cost that the mean hardly moves.

A Poisson is treated as the binomial with infinitely many trials. A count with a small mean is found
by adding up probabilities from zero. Any other is the floor of a Cornish-Fisher expansion, and the
distribution function is needed only if the expansion's error could change that floor (Giles 2016,
Algorithm 955; Giles and Beentjes 2024).
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._compile.jit import brief_entry, kernel, scalar
from .._compile.quad_type import LANES
from .._compile.quads import Quad, any_less, floor, if_less, load, quad_of, spread, sqrt, store
from .._compile.simd import exp, log_complement
from .tails import NEGLIGIBLE, ROUGH_ERROR, log_poisson, polished_normal, rough_normal

_SMALL_MEAN = 20.0  # under which adding up is the faster
_MOST_TERMS = 100.0  # which no valid law needs
_TAIL = 1e-4  # a probability under which a sum from zero would have too few digits left
# From this variance the expansion is within 1e-10 of each probability, and is taken as it is.
_HUGE_VARIANCE = 1e6


class _Count(NamedTuple):
    """A binomial with ``p`` at most one half, or a Poisson, whose ``n`` is infinite and p is 0."""

    mean: float
    n: float
    p: float


@scalar
def either(condition: bool, yes: float, no: float) -> float:
    """Choose without an ``if``, both of whose branches a graph would run, valid or not."""
    return yes if condition else no


@brief_entry
def poisson_quantile(u: float, rate: float) -> float:
    """Return the least count whose distribution function reaches u; NaN if an argument is bad."""
    is_valid = (u >= 0.0) & (u <= 1.0) & (rate >= 0.0) & (rate < math.inf)
    return count_quantile(u, 1.0 - u, either(is_valid, rate, math.nan), math.inf, 0.0)


@brief_entry
def binomial_quantile(u: float, n: float, p: float) -> float:
    """Return the same for a binomial."""
    is_whole = (n >= 0.0) & (n < math.inf) & (np.floor(n) == n)
    is_valid = (u >= 0.0) & (u <= 1.0) & (p >= 0.0) & (p <= 1.0) & is_whole
    counts_failures = p > 0.5
    below = either(counts_failures, 1.0 - u, u)
    above = either(counts_failures, u, 1.0 - u)
    p = either(counts_failures, 1.0 - p, p)
    count = count_quantile(below, above, either(is_valid, n * p, math.nan), n, p)
    return either(counts_failures, n - count, count)


@brief_entry
def count_quantiles(values: Floats, n: int) -> None:
    """Do ``count_quantile`` for the first n of four draws, whose arguments are side by side."""
    below, above, mean = load(values, 0), load(values, LANES), load(values, 2 * LANES)
    trials, p = load(values, 3 * LANES), load(values, 4 * LANES)
    store(values, 0, _four_counts(below, above, mean, trials, p) if n > 1 else spread(math.nan))
    for k in range(n):
        if math.isnan(values[k]):
            values[k] = count_quantile(below[k], above[k], mean[k], trials[k], p[k])


@scalar
def _four_counts(below: Quad, above: Quad, mean: Quad, n: Quad, p: Quad) -> Quad:
    """Return those of four counts that need no distribution function, and NaN for the others."""
    law = _Count(mean, n, p)
    counts = spread(math.nan)
    if any_less(mean, _SMALL_MEAN):
        u = if_less(_TAIL, above, below, math.nan)
        counts = _add_up(if_less(mean, _SMALL_MEAN, u, math.nan), law)
    if any_less(_SMALL_MEAN, mean):
        w = quad_of(
            rough_normal(below[0], above[0]),
            rough_normal(below[1], above[1]),
            rough_normal(below[2], above[2]),
            rough_normal(below[3], above[3]),
        )
        counts = if_less(_SMALL_MEAN, mean, _sure_floor(*_expand(w, law)), counts)
    return counts


@kernel
def count_quantile(below: float, above: float, mean: float, n: float, p: float) -> float:
    """Return the count with these probabilities on its sides, of which the lesser is exact."""
    if math.isnan(mean):
        return math.nan
    if below == 0.0 or mean == 0.0 or above > mean:  # P(count > 0) is at most the mean
        return 0.0
    if above == 0.0:
        return n
    law = _Count(mean, n, p)
    if mean < _SMALL_MEAN and above > _TAIL:
        return _add_up(below, law)

    w = rough_normal(below, above)
    x, doubt = _expand(w, law)
    count = _sure_floor(x, doubt)
    if not math.isnan(count):
        return count
    if mean * (1.0 - p) > _HUGE_VARIANCE:
        return float(floor(_expand(polished_normal(w, below, above), law)[0]))
    if doubt < 0.5:
        count = float(floor(x - 0.5))
        return count if _reaches(count, below, above, law) else count + 1.0
    return _search(below, above, law, min(max(floor(x), 0.0), n))


@scalar
def _expand(w: float, law: _Count) -> tuple[float, float]:
    """Return the number whose floor is about the count at a normal quantile, and its most error."""
    p = law.p
    pq = p * (1.0 - p)
    variance = law.mean * (1.0 - p)
    sd = sqrt(variance)
    square = w * w
    skew = (2.0 + 2.0 * p + (1.0 - 2.0 * p) * square) * (1 / 6)
    kurtosis = w * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * square) / (72.0 * sd)
    # Giles's bound, which holds until a tail nears the end of the support.
    doubt = (4.0 + square * (2.0 + square)) / (160.0 * variance) + ROUGH_ERROR * sd
    return law.mean + sd * w + skew + kurtosis, if_less(2.0 * square, variance, doubt, math.inf)


@scalar
def _sure_floor(x: float, doubt: float) -> float:
    """Return the floor, or NaN if an error of this size could change it."""
    least = floor(x - doubt)
    whole: float = if_less(x + doubt, least + 1.0, least, math.nan)
    return whole


@scalar
def _add_up(u: float, law: _Count) -> float:
    odds = law.p / (1.0 - law.p)
    reach = law.mean / (1.0 - law.p)
    mass = exp(if_less(0.0, law.p, law.n * log_complement(law.p), -1.0 * law.mean))
    total = mass
    count = 0.0 * u  # which is NaN in a lane that is not wanted
    k = 0.0
    while any_less(total, u) and k < _MOST_TERMS:
        count += if_less(total, u, 1.0, 0.0)
        mass = mass * ((reach - k * odds) * (1.0 / (k + 1.0)))
        total += mass
        k += 1.0
    return count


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
    while term > NEGLIGIBLE * total:
        term *= k / (reach - (k - 1.0) * odds) if is_lower else (reach - k * odds) / (k + 1.0)
        k += -1.0 if is_lower else 1.0
        total += term
    log_tail = log_first + math.log(total)
    return log_tail >= math.log(below) if is_lower else log_tail <= math.log(above)


@kernel
def _log_mass(k: float, law: _Count) -> float:
    """Return a count's log probability. A binomial's is a ratio of Poissons' (Loader 2000)."""
    own = log_poisson(k, law.mean, k - law.mean)
    if not law.p:
        return own
    failures = log_poisson(law.n - k, law.n - law.mean, law.mean - k)
    return own + failures - log_poisson(law.n, law.n, 0.0)
