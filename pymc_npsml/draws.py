"""Random counts inside a simulator, as quantile functions of a ``"uniform"`` shock.

They are compiled with the simulator, and take arrays in plain Python. Counts are floats, so that an
invalid argument can give NaN, which fails the draw.

Examples
--------
>>> import pymc_npsml as npsml
>>> model = npsml.Transition(
...     lambda theta, x, eps: npsml.draws.poisson(eps[0], theta.a + theta.b * x[0]),
...     params={"a": (0, None), "b": (0, 1)},
...     shocks=["uniform"],
...     outcomes=npsml.Discrete(),
... )
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._compile.library import compiled_as, compiled_by_type
from ._graph.quantiles import BINOMIAL, GAMMA, POISSON
from ._models.kernels import draws as kernels
from ._models.trials import require_uniform
from ._numerics.count_quantiles import binomial_quantile, poisson_quantile
from ._numerics.gamma_quantile import gamma_quantile

__all__ = ["binomial", "exits", "gamma", "poisson"]


def _elementwise(quantile: Callable[..., Any], u: Any, *arguments: Any) -> Any:
    require_uniform(u)
    return quantile(u, *arguments)


@compiled_as(lambda u, n, p: binomial_quantile(float(u), float(n), float(p)))
def binomial(u: Any, n: Any, p: Any) -> Any:
    """Return the number of successes in ``n`` trials, each with the probability ``p``.

    It is NaN unless ``n`` is a whole number: round one that comes from a parameter.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> npsml.draws.binomial([0.1, 0.5, 0.9], 100, 0.3)
    array([24., 30., 36.])
    """
    return _elementwise(BINOMIAL, u, n, p)


@compiled_as(lambda u, rate: poisson_quantile(float(u), float(rate)))
def poisson(u: Any, rate: Any) -> Any:
    """Return a Poisson count whose mean is ``rate``."""
    return _elementwise(POISSON, u, rate)


@compiled_as(lambda u, shape: gamma_quantile(float(u), float(shape)))
def gamma(u: Any, shape: Any) -> Any:
    """Return a gamma draw with a scale of one, so that its mean is ``shape``.

    A negative binomial count is ``poisson(eps[0], mu * gamma(eps[1], alpha) / alpha)``.
    """
    return _elementwise(GAMMA, u, shape)


@compiled_by_type(kernels.exits_by_type)
def exits(u: Any, n: Any, rates: Any, dt: Any = 1.0) -> Any:
    """Return how many of ``n`` leave a compartment by each of several competing exits.

    Each leaves within the time ``dt`` with the probability ``1 - exp(-dt sum(rates))``, by an exit
    that is chosen in proportion to its rate. This is the Euler-multinomial law (Breto, He, Ionides
    and King 2009). The counts never add to more than ``n``.

    Parameters
    ----------
    u : sequence of float
        One uniform shock for each exit, such as ``eps[2:4]``.
    n : float
        The number in the compartment, a whole number.
    rates : sequence of float
        Each exit's hazard, per member and unit of time.
    dt : float, default 1
        The length of the step.

    Examples
    --------
    >>> import pymc_npsml as npsml
    >>> recovered, died = npsml.draws.exits((0.5, 0.5), 1000, (0.2, 0.01))
    >>> int(recovered), int(died)
    (180, 9)
    """
    if np.ndim(u) == 0 or not hasattr(rates, "__len__") or len(u) != len(rates):
        raise TypeError(
            "exits takes a sequence of rates, and one uniform shock for each, as in "
            "exits(eps[0:2], n, (theta.recovery, theta.death))."
        )
    total = sum(np.where(np.greater_equal(rate, 0), rate, math.nan) for rate in rates)
    counts = []
    for k, (own, rate) in enumerate(zip(u, rates, strict=True)):
        later = sum(rates[k + 1 :])
        counts.append(binomial(own, n, kernels.share_of_exit(rate, later, total, dt)))
        n = n - counts[-1]
    return tuple(counts)
