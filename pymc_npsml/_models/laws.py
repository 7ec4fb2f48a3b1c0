"""The laws that `Family` knows by name: their log densities and their quantile functions.

Each takes a value ``y`` or a probability ``u``, and then PyMC's parameters in PyMC's order. A log
density is NaN for parameters that are not valid. They are compiled as users' functions are, and so
select with ``a if c else b`` in place of branching.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from .._numerics.tails import stirling_remainder

_HALF_LOG_2PI = math.log(2 * math.pi) / 2
_SHIFT = 8  # from which Stirling's series is good enough


def _log_rising(a: float, k: float) -> float:
    """Return ``log(gamma(a + k) / gamma(a))``, without the cancellation at a large a."""
    above = 1.0
    below = 1.0
    for i in range(_SHIFT):
        above *= a + k + i
        below *= a + i
    b = a + _SHIFT
    stirling = (b - 0.5) * math.log1p(k / b) + k * (math.log(b + k) - 1.0)
    return stirling + stirling_remainder(b + k) - stirling_remainder(b) - math.log(above / below)


def _log_factorial(k: float) -> float:
    return _log_rising(1.0, k)


def _x_log_y(x: float, y: float) -> float:
    return 0.0 if x == 0.0 else x * math.log(y)


def _normal(y: float, mu: float, sigma: float) -> float:
    return -0.5 * ((y - mu) / sigma) ** 2 - math.log(sigma) - _HALF_LOG_2PI


def _lognormal(y: float, mu: float, sigma: float) -> float:
    return _normal(math.log(y), mu, sigma) - math.log(y)


def _student_t(y: float, nu: float, mu: float, sigma: float) -> float:
    constant = _log_rising(nu / 2, 0.5) - 0.5 * math.log(nu * math.pi) - math.log(sigma)
    return constant - (nu + 1) / 2 * math.log1p(((y - mu) / sigma) ** 2 / nu)


def _gamma(y: float, alpha: float, beta: float) -> float:
    log_gamma = _log_factorial(alpha) - math.log(alpha)
    return alpha * math.log(beta) + (alpha - 1) * math.log(y) - beta * y - log_gamma


def _from_best_mean(y: float, mu: float) -> float:
    """Return how far a Poisson's log probability is below that with a mean of y.

    A huge count's terms would otherwise cancel, and leave noise for finite differences to see.
    """
    ratio = mu / y if y else 1.0
    return y * (math.log(ratio) - (ratio - 1.0)) if y else -mu


def _poisson(y: float, mu: float) -> float:
    value = _from_best_mean(y, mu) + (_x_log_y(y, y) - y - _log_factorial(y))
    return value if mu >= 0 else math.nan


def _binomial(y: float, n: float, p: float) -> float:
    failures = max(n - y, 0.0)
    ways = _log_rising(failures + 1, y) - _log_factorial(y)
    share = y / n if n else 0.0
    best = ways + _x_log_y(y, share) + (failures * math.log1p(-share) if failures else 0.0)
    value = best + (_from_best_mean(y, n * p) + _from_best_mean(failures, n * (1.0 - p)))
    value = value if y <= n else -math.inf
    return value if (n >= 0) & (p >= 0) & (p <= 1) else math.nan


def _negative_binomial(y: float, mu: float, alpha: float) -> float:
    ways = _log_rising(alpha, y) - _log_factorial(y)
    value = ways + _x_log_y(y, mu / (mu + alpha)) - alpha * math.log1p(mu / alpha)
    return value if (mu >= 0) & (alpha > 0) else math.nan


def _categorical(y: float, *p: float) -> float:
    total = 0.0
    chosen = 0.0
    for k in range(len(p)):
        total += p[k] if p[k] >= 0 else math.nan
        chosen += p[k] if k == y else 0.0
    return math.log(chosen / total)


def _positive(value: Any) -> Any:
    return np.where(value > 0, value, np.nan)


def _normal_quantile(u: Any, mu: Any, sigma: Any) -> Any:
    return mu + _positive(sigma) * special.ndtri(u)


def _lognormal_quantile(u: Any, mu: Any, sigma: Any) -> Any:
    return np.exp(_normal_quantile(u, mu, sigma))


def _student_t_quantile(u: Any, nu: Any, mu: Any, sigma: Any) -> Any:
    return mu + _positive(sigma) * special.stdtrit(nu, u)


def _gamma_quantile(u: Any, alpha: Any, beta: Any) -> Any:
    return special.gammaincinv(alpha, u) / _positive(beta)


def _poisson_quantile(u: Any, mu: Any) -> Any:
    return stats.poisson.ppf(u, mu)


def _binomial_quantile(u: Any, n: Any, p: Any) -> Any:
    return stats.binom.ppf(u, n, p)


def _negative_binomial_quantile(u: Any, mu: Any, alpha: Any) -> Any:
    return stats.nbinom.ppf(u, alpha, alpha / (mu + alpha))


def _categorical_quantile(u: Any, *p: Any) -> Any:
    cumulative = np.cumsum(p, axis=0)
    category = (cumulative[:-1] <= u * cumulative[-1]).sum(axis=0)
    return np.where((np.min(p, axis=0) >= 0) & (cumulative[-1] > 0), category, np.nan)


class Law(NamedTuple):
    """A law with this many parameters, 0 for any number. Its values are above ``least``.

    Those of a ``discrete`` law are whole numbers.
    """

    log_density: Callable[..., Any]
    quantile: Callable[..., Any]
    n_parameters: int
    discrete: bool = False
    least: float = -math.inf


LAWS = {
    "normal": Law(_normal, _normal_quantile, 2),
    "student_t": Law(_student_t, _student_t_quantile, 3),
    "lognormal": Law(_lognormal, _lognormal_quantile, 2, least=0),
    "gamma": Law(_gamma, _gamma_quantile, 2, least=0),
    "poisson": Law(_poisson, _poisson_quantile, 1, discrete=True, least=-1),
    "binomial": Law(_binomial, _binomial_quantile, 2, discrete=True, least=-1),
    "negative_binomial": Law(
        _negative_binomial, _negative_binomial_quantile, 2, discrete=True, least=-1
    ),
    "categorical": Law(_categorical, _categorical_quantile, 0, discrete=True, least=-1),
}


def as_model_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a law's function with the arguments of a model's."""
    return lambda theta, value, parameters: function(value, *parameters)
