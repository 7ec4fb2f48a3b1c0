"""Normal quantiles and Poisson probabilities that keep their digits far out in a tail."""

import math

from scipy import special

from .._compile.jit import kernel, scalar
from .normal import TABLE_END, look_up, normal_quantile, tabulate
from .vectors import LOG_2PI

NEGLIGIBLE = 1e-17  # of a tail's sum
ROUGH_ERROR = 2e-8  # of ``rough_normal``
STIRLING_FROM = 15.0  # where ``stirling_remainder`` is exact to rounding
_CENTRE = 0.48  # the distance from one half within which a table gives the normal quantile

_MIDDLE_QUANTILES = tabulate(lambda x: special.ndtri(0.5 + _CENTRE * x / TABLE_END))


@scalar
def rough_normal(below: float, above: float) -> float:
    """Return the quantile with these probabilities on its sides, of which the lesser is exact."""
    if abs(below - 0.5) < _CENTRE:
        return look_up(_MIDDLE_QUANTILES, (below - 0.5) * (TABLE_END / _CENTRE))
    return normal_quantile(math.log(below) - math.log(above))


@scalar
def polished_normal(w: float, below: float, above: float) -> float:
    """Take a Newton step on the log of the lesser tail, which leaves only rounding."""
    size = abs(w)
    tail = 0.5 * math.erfc(size / math.sqrt(2.0))
    density = math.exp(-0.5 * (size * size + LOG_2PI))
    step = math.log(tail / min(below, above)) * tail / density
    return math.copysign(size + step, w) if abs(step) < 1.0 else w


@scalar
def stirling_remainder(x: float) -> float:
    """Return what Stirling's formula leaves of ``log(x!)``, to 1e-12 from x = 8."""
    q = 1.0 / (x * x)
    return (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188)))) / x


@kernel
def log_poisson(k: float, mean: float, excess: float) -> float:
    """Return ``log(mean^k exp(-mean) / k!)``, in which no large terms cancel (Loader 2000)."""
    if k < STIRLING_FROM:
        return k * math.log(mean) - mean - math.lgamma(k + 1.0)
    from_best = excess - k * math.log1p(excess / mean)
    return from_best - 0.5 * (LOG_2PI + math.log(k)) - stirling_remainder(k)
