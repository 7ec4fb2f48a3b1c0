"""The gamma law's quantile function, at a cost that the shape hardly moves."""

import math

from .._arrays import Floats
from .._compile.jit import brief_entry, kernel, scalar
from .._compile.quad_type import LANES
from .tails import NEGLIGIBLE, STIRLING_FROM, log_poisson, polished_normal, rough_normal

_EXPANSION_ERROR = 1e-11  # relative, under which a gamma's expansion is taken as it is
_HUGE_SHAPE = 1e6
_MOST_STEPS = 60
_LAST_STEP = 1e-5  # of Halley's method, which leaves an error of about its cube
_LOG_TINY = -745.0  # of the least float


@brief_entry
def gamma_quantile(u: float, shape: float) -> float:
    """Return the quantile of a gamma with a scale of one; NaN if an argument is bad."""
    if not (0.0 <= u <= 1.0 and 0.0 <= shape < math.inf):
        return math.nan
    if u == 0.0 or shape == 0.0:
        return 0.0
    if u == 1.0:
        return math.inf
    w = rough_normal(u, 1.0 - u)
    next_term = 3e-5 * ((abs(w) + 2.0) / math.sqrt(shape)) ** 7
    if next_term < _EXPANSION_ERROR or shape > _HUGE_SHAPE:
        return _gamma_expansion(polished_normal(w, u, 1.0 - u), shape)
    # The distribution function is under x^shape / shape!, and all but equal to it near zero.
    log_x = (math.log(u) + math.lgamma(shape + 1.0)) / shape
    if log_x < _LOG_TINY:
        return 0.0
    cube_root = 1.0 - 1.0 / (9.0 * shape) + w / (3.0 * math.sqrt(shape))  # Wilson and Hilferty's
    if cube_root > 0.0:
        log_x = max(log_x, math.log(shape * cube_root**3))
    return _invert_gamma(u, shape, log_x)


@brief_entry
def gamma_quantiles(values: Floats, n: int) -> None:
    """Do the same for the first n of four draws, whose arguments are side by side."""
    for k in range(n):
        values[k] = gamma_quantile(values[k], values[LANES + k])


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
        if shape < STIRLING_FROM:  # where x may have underflowed
            log_front = shape * log_x - x - math.lgamma(shape + 1.0)
        else:
            log_front = log_poisson(shape, x, shape - x)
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
    while term > NEGLIGIBLE * total:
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
    while abs(change) > NEGLIGIBLE * value:
        k += 1.0
        denominator += 2.0
        last = ratio
        ratio = 1.0 / (denominator + k * (shape - k) * last)
        change *= -k * (shape - k) * last * ratio
        value += change
    return value
