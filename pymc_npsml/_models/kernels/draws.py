"""The split of a compartment among competing exits, as a chain of binomials."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from ..._compile.library import compiled_by_type
from ..._numerics.count_quantiles import binomial_quantile

_TINY = 1e-300  # in place of a total rate of zero


@register_jitable(error_model="numpy")
def share_of_exit(rate: Any, later: Any, total: Any, dt: Any) -> Any:
    """Return the probability of an exit, for one who took no earlier exit.

    ``later`` and ``total`` are the sums of the later rates and of all.
    """
    leaving = -np.expm1(-total * dt)
    per_rate = leaving / (total + _TINY)
    return rate * per_rate / ((rate + later) * per_rate + (1.0 - leaving) + _TINY)


def exits_by_type(u: Any, n: Any, rates: Any, dt: Any = 1.0) -> Any:
    """Return ``draws.exits`` for numba's types: a tuple for a tuple of rates, or an array."""

    def of_tuple(u: Any, n: Any, rates: Any, dt: Any = 1.0) -> Any:
        total = _total(rates) if len(u) == len(rates) else math.nan
        return _chain(u, 0, float(n), rates, total, dt)

    def of_array(u: Any, n: Any, rates: Any, dt: Any = 1.0) -> Any:
        own = np.array([rate if rate >= 0 else math.nan for rate in rates])
        total = own.sum() if len(u) == own.size else math.nan
        left = float(n)
        for k in range(own.size):
            share = share_of_exit(own[k], own[k + 1 :].sum(), total, dt)
            own[k] = binomial_quantile(float(u[k]), left, share)
            left -= own[k]
        return own

    return of_tuple if isinstance(rates, numba.types.BaseTuple) else of_array


def _total_by_type(rates: Any) -> Any:
    if not len(rates):
        return lambda rates: 0.0
    return lambda rates: (rates[0] if rates[0] >= 0 else math.nan) + _total(rates[1:])


@compiled_by_type(_total_by_type)
def _total(rates: Any) -> float:
    """Return the sum of a tuple whose items may differ in type; NaN if one is negative."""
    raise NotImplementedError  # only compiled code calls it


def _chain_by_type(u: Any, k: Any, left: Any, rates: Any, total: Any, dt: Any) -> Any:
    def first_then_rest(u: Any, k: Any, left: Any, rates: Any, total: Any, dt: Any) -> Any:
        share = share_of_exit(rates[0], _total(rates[1:]), total, dt)
        count = binomial_quantile(float(u[k]), left, share)
        return (count,) + _chain(u, k + 1, left - count, rates[1:], total, dt)  # noqa: RUF005

    return first_then_rest if len(rates) else lambda u, k, left, rates, total, dt: ()


@compiled_by_type(_chain_by_type)
def _chain(u: Any, k: int, left: float, rates: Any, total: float, dt: float) -> Any:
    """Return the counts of the exits from the k-th on, which have these rates."""
    raise NotImplementedError  # only compiled code calls it
