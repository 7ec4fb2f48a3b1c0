"""How many draws are smoothed by default, and with what kernel.

The constants were tuned on a dozen shapes of density, which ``benchmarks/shapes.py`` measures.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Floats, frozen
from ..._checks import one_of, positive
from ..._data import Data
from ..._models.simulator import Simulator
from ..._numerics.columns import CONTINUOUS
from ..bandwidth_rules import robust_spread, scott_factor
from .draws import count_shocks, is_weighted
from .kernels.smoothing import Smoother


class _Budget(NamedTuple):
    """Draws for each row that shares a simulation, within limits."""

    per_row: int
    least: int
    most: int


_ONE_EVEN_SHOCK = _Budget(per_row=8, least=256, most=2**16)
_SEVERAL_EVEN_SHOCKS = _Budget(per_row=256, least=1024, most=2**18)
_INDEPENDENT_SHOCKS = _Budget(per_row=256, least=1024, most=2**19)
_CANCELLING = 0.75  # the power of the number of simulations by which their errors average out

_MOST_SETS = 32
_FLOATS_IN_SETS = 2**21  # 16 MiB, beyond which reading the shocks would slow an evaluation


class _Kernel(NamedTuple):
    """For n draws, a bandwidth of ``factor n^-rate`` standard deviations on a line."""

    factor: float
    rate: float


# Sobol draws of few shocks are far more even than independent ones, and allow a narrower kernel.
_ONE_SHOCK_KERNEL = _Kernel(1.6, 1 / 2)
_TWO_SHOCKS_KERNEL = _Kernel(0.9, 1 / 5)
_FEW_SHOCKS_KERNEL = _Kernel(0.8, 1 / 6)
_MANY_SHOCKS_KERNEL = _Kernel(0.9, 1 / 7)
_FEW_SHOCKS = 4
_NARROWEST = 0.02  # one shock's bandwidth, where the bias is gone and only the cost would grow
_ENOUGH_EVEN_DRAWS = 2.0  # for a kernel to reach, where one shock spaces them evenly
_ENOUGH_RATE = 0.25  # otherwise that number grows as this power of n

# A latent index's kernel has no correction for its bias, so it is narrower by this factor. One
# shock's is already near the draws' spacing, and would ripple if it were narrowed as much.
_INDEX_NARROWING = 4
_ONE_SHOCK_INDEX_NARROWING = 2
_LOGISTIC_SD = math.pi / math.sqrt(3)


def default_draws(simulator: Simulator, sampling: str, n_terms: int, n_simulations: int) -> int:
    """Return enough draws to smooth: more if they are hard to spread, or serve many rows."""
    n_shocks = count_shocks(simulator)
    rows = n_terms / n_simulations
    if n_shocks is None or sampling != "sobol":
        budget = _INDEPENDENT_SHOCKS
    elif n_shocks == 1 and not is_weighted(simulator):
        budget = _ONE_EVEN_SHOCK
    else:  # see ``default_sets``
        budget = _SEVERAL_EVEN_SHOCKS
        rows /= n_simulations**_CANCELLING
    power_of_two = 2 ** round(math.log2(budget.per_row * rows))  # as Sobol points are balanced
    return int(min(max(budget.least, power_of_two), budget.most))


def default_sets(simulator: Simulator, n: int, n_simulations: int) -> int:
    """Return among how many sets of shocks the simulations are shared out.

    With one set, every row repeats its error. With several, the errors average out at no cost in
    time. One evenly spaced shock has too little error to need this.
    """
    n_shocks = count_shocks(simulator)
    if n_shocks is None or n_shocks == 1 or n_simulations == 1:
        return 1
    return min(max(_FLOATS_IN_SETS // (n * n_shocks), 1), _MOST_SETS)


def local_smoother(simulator: Simulator, n: int, sampling: str, undersmooth: float) -> Smoother:
    """Return the default smoother for n draws."""
    n_shocks = (count_shocks(simulator) if sampling == "sobol" else None) or math.inf
    if n_shocks == 1:
        width = max(_width(_ONE_SHOCK_KERNEL, n), _NARROWEST)
        enough = _ENOUGH_EVEN_DRAWS
    elif n_shocks <= _FEW_SHOCKS:
        width = _width(_TWO_SHOCKS_KERNEL if n_shocks == 2 else _FEW_SHOCKS_KERNEL, n)
        enough = n**_ENOUGH_RATE
    else:
        width = _width(_MANY_SHOCKS_KERNEL, n)
        enough = 2 * n**_ENOUGH_RATE
    dimensions = np.arange(simulator.n_columns + 1)
    widths = width ** (
        4 / (3 + dimensions)
    )  # the power is 1 on a line, and less in more dimensions
    narrowing = _ONE_SHOCK_INDEX_NARROWING if n_shocks == 1 else _INDEX_NARROWING
    return Smoother(
        bandwidth=frozen(undersmooth * widths),
        enough=enough,
        index_width=undersmooth * width / narrowing / _LOGISTIC_SD,
        fixed=frozen([]),
        order=2,
        even=n_shocks == 1,
    )


def _width(rule: _Kernel, n: int) -> float:
    return float(rule.factor * n**-rule.rate)


def fixed_bandwidths(bandwidth: Any, simulator: Simulator, data: Data, n: int) -> Floats:
    """Return the paper's bandwidth for each column: as given, or by a rule of thumb."""
    continuous = simulator.observation.columns.kind == CONTINUOUS
    d = int(continuous.sum())
    widths = np.ones(continuous.size)
    if isinstance(bandwidth, str):
        rule = one_of("bandwidth", bandwidth, ("auto", "silverman", "scott"))
        values = pd.DataFrame(data.frame.values[:, continuous])
        if simulator.lags:  # the changes are nearer to the conditional spread than the levels are
            values = values.groupby(data.units).diff()
        spread = robust_spread(values) if rule == "silverman" else values.std()
        if not (spread > 0).all():
            raise ValueError(
                f"The data has no spread for the {rule} rule. Give bandwidth a number."
            )
        widths[continuous] = spread * scott_factor(d, n)
    elif np.shape(bandwidth) in ((), (d,)):
        given = np.broadcast_to(bandwidth, d).tolist()
        widths[continuous] = [positive("bandwidth", h) for h in given]
    else:
        raise ValueError(
            f"bandwidth must be one number, or one for each of {d} continuous column(s)."
        )
    return widths
