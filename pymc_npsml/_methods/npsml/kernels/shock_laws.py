"""A shock as a function of a coordinate ``w`` whose law is symmetric and covers the real line.

For a normal or Student's t, ``w`` is the shock itself. For a uniform it is the log odds.
"""

import math
from typing import NamedTuple

from ...._compile.jit import kernel, scalar
from ...._models.kernels.discrete_time import NORMAL, UNIFORM
from ...._numerics.normal import normal_log_odds, softplus
from ...._numerics.vectors import LOG_2PI

_MOST_TERMS = 300  # of a continued fraction, which needs about the root of its arguments
_CONVERGED = 1e-15


class ShockLaw(NamedTuple):
    """A ``kind`` of shock, and for Student's t the log of its density at zero."""

    kind: float
    log_peak: float


@scalar
def shock_at(law: ShockLaw, w: float) -> float:
    """Return the shock at a coordinate."""
    return 1.0 / (1.0 + math.exp(-w)) if law.kind == UNIFORM else w


@scalar
def natural_scale(law: ShockLaw, w: float) -> float:
    """Return the length over which a model may be expected to bend. A t's grows in its tails."""
    return 1.0 if law.kind in (NORMAL, UNIFORM) else math.sqrt(1.0 + w * w)


@scalar
def log_density_at(law: ShockLaw, w: float) -> float:
    """Return the coordinate's log density."""
    if law.kind == NORMAL:
        return -0.5 * (w * w + LOG_2PI)
    if law.kind == UNIFORM:
        return -softplus(w) - softplus(-w)
    return law.log_peak - 0.5 * (law.kind + 1.0) * math.log1p(w * w / law.kind)


@kernel
def log_probability_between(law: ShockLaw, low: float, high: float) -> float:
    """Return an interval's log probability, from its ends' log odds so that nothing cancels."""
    if not low < high:
        return -math.inf
    a = _log_odds(law, low)
    b = _log_odds(law, high)
    return math.log(-math.expm1(min(a - b, 0.0))) - softplus(a) - softplus(-b)


@kernel
def _log_odds(law: ShockLaw, w: float) -> float:
    if law.kind == UNIFORM or math.isinf(w) or w == 0.0:
        return w
    if law.kind == NORMAL:
        return normal_log_odds(w)
    # P(|T| > |w|) is the incomplete beta function I_x(df / 2, 1 / 2), with x = df / (df + w^2).
    df = law.kind
    x = df / (df + w * w)
    log_front = math.log(abs(w)) + log_density_at(law, w)
    if x < (df + 2.0) / (df + 5.0):
        log_tail = log_front + math.log(_beta_fraction(0.5 * df, 0.5, x) / df)
    else:
        log_tail = math.log(0.5 - math.exp(log_front) * _beta_fraction(0.5, 0.5 * df, 1.0 - x))
    return math.copysign(math.log1p(-math.exp(log_tail)) - log_tail, w)


@kernel
def _beta_fraction(a: float, b: float, x: float) -> float:
    """Return the continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz."""
    upper = 1.0
    lower = 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    value = lower
    for k in range(2, _MOST_TERMS):
        m = k // 2
        factor = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
        term = factor * x / ((a + k - 1.0) * (a + k))
        upper = 1.0 + term / upper
        lower = 1.0 / (1.0 + term * lower)
        value *= upper * lower
        if k % 2 and abs(upper * lower - 1.0) < _CONVERGED:
            break
    return value
