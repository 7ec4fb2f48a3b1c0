"""The quantile functions of ``draws``, as operations of a graph."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics.count_quantiles import (
    binomial_quantile,
    count_quantile,
    count_quantiles,
    either,
    poisson_quantile,
)
from .._numerics.gamma_quantile import gamma_quantile, gamma_quantiles
from .emit import defined_by, in_kernel
from .nodes import Operation, where


def _on_arrays(quantile: Callable[..., float], *arguments: Any) -> Any:
    values = [np.asarray(value, np.float64) for value in arguments]
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(quantile, len(values), 1)(*values), np.float64)[()]


POISSON = Operation("poisson", functools.partial(_on_arrays, poisson_quantile))
BINOMIAL = Operation("binomial", functools.partial(_on_arrays, binomial_quantile))
GAMMA = Operation("gamma", functools.partial(_on_arrays, gamma_quantile))
COUNTS = (POISSON, BINOMIAL)

_COUNT = {count_quantile: in_kernel("count", count_quantiles), either: where}
_GAMMA = in_kernel("gamma of four", gamma_quantiles)
defined_by(POISSON, poisson_quantile, _COUNT)
defined_by(BINOMIAL, binomial_quantile, _COUNT)
defined_by(GAMMA, lambda u, shape: _GAMMA(u, shape), {})
