"""How many draws ``NPSML`` makes by default, and how it smooths them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._checks import one_of, positive
from .._data import Data
from .._models.base import Model
from .._numerics.factors import CONTINUOUS
from .._numerics.jit import Floats, frozen
from .._numerics.rows import UNIT
from .._numerics.smoothing import Smoother

_FLOATS_IN_SETS = 2**21
_LOGISTIC_SD = math.pi / math.sqrt(3)


def default_draws(model: Model, sampling: str, n_terms: int, n_simulations: int) -> int:
    """Return enough draws to smooth: more if they are hard to spread, or serve many rows."""
    rows = n_terms / n_simulations
    if model._n_shocks is None or sampling != "sobol":
        least, wanted, most = 1024, 256 * rows, 2**19
    elif model._n_shocks == 1 and not model._weighted:
        least, wanted, most = 256, 8 * rows, 2**16
    else:  # the errors of several simulations partly cancel: see ``default_sets``
        least, wanted, most = 1024, 256 * rows / n_simulations**0.75, 2**18
    return int(min(max(least, 2 ** round(math.log2(wanted))), most))


def default_sets(model: Model, n: int, n_simulations: int) -> int:
    """Return among how many sets of shocks the simulations are shared out.

    With one set, every row repeats its error. With several, the errors average out at no cost in
    time. One evenly spaced shock has too little error to need this.
    """
    if model._n_shocks is None or model._n_shocks == 1 or n_simulations == 1:
        return 1
    return min(max(_FLOATS_IN_SETS // (n * model._n_shocks), 1), 32)


def local_smoother(model: Model, n: int, sampling: str, factor: float) -> Smoother:
    """Return the default smoother for n draws.

    Sobol draws of few shocks are far more even than independent ones, and allow a narrower kernel.
    The constants were tuned on a dozen shapes, which ``benchmarks/shapes.py`` measures.
    """
    shocks = model._n_shocks if sampling == "sobol" and model._n_shocks else math.inf
    if shocks == 1:
        width, enough = max(1.6 * n**-0.5, 0.02), 2.0
    elif shocks <= 4:
        width, enough = 0.9 * n**-0.2 if shocks == 2 else 0.8 * n ** (-1 / 6), n**0.25
    else:
        width, enough = 0.9 * n ** (-1 / 7), 2 * n**0.25
    widths = width ** (4 / (3 + np.arange(len(model._outcomes) + 1)))
    # One shock's kernel is already near the draws' spacing, and a narrower one would ripple.
    index_sd = factor * width / (2 if shocks == 1 else 4)
    return Smoother(
        frozen(factor * widths),
        enough,
        index_sd / _LOGISTIC_SD,
        frozen([]),
        2,
        shocks == 1,
    )


def fixed_bandwidths(bandwidth: Any, model: Model, data: Data, n: int) -> Floats:
    """Return the paper's bandwidth for each column: as given, or by a rule of thumb."""
    continuous = model._columns.kind == CONTINUOUS
    d, widths = int(continuous.sum()), np.ones(continuous.size)
    if isinstance(bandwidth, str):
        rule = one_of("bandwidth", bandwidth, ("auto", "silverman", "scott"))
        values = pd.DataFrame(data.frame.values[:, continuous])
        values = values.groupby(data.table[:, UNIT]).diff() if model._lags else values
        spread = values.std()
        if rule == "silverman":
            spread = 0.9 * np.minimum(
                spread, (values.quantile(0.75) - values.quantile(0.25)) / 1.34
            )
        if not (spread > 0).all():
            raise ValueError(
                f"The data has no spread for the {rule} rule. Give bandwidth a number."
            )
        widths[continuous] = spread * n ** (-1 / (d + 4))
    elif np.shape(bandwidth) in ((), (d,)):
        widths[continuous] = [
            positive("bandwidth", h) for h in np.broadcast_to(bandwidth, d).tolist()
        ]
    else:
        raise ValueError(
            f"bandwidth must be one number, or one for each of {d} continuous column(s)."
        )
    return widths
