"""Scrambled Sobol points, for quasi-random shocks and for space-filling designs."""

import math
from typing import Any

import numpy as np
from scipy.stats import qmc

from .._arrays import Floats


def unit_sobol(p: int, n: int, seed: Any) -> Floats:
    """Return ``(n, p)`` points that are spread evenly over the unit cube.

    ``seed`` is anything that ``np.random.default_rng`` takes, including a generator.
    """
    # Shocks and designs come from these points, so stored checkpoints depend on them.
    sequence = qmc.Sobol(p, seed=np.random.default_rng(seed))
    # scipy warns unless it is asked for a power of two, so draw the next one and drop the rest.
    exponent = math.ceil(math.log2(n))
    return np.asarray(sequence.random_base2(exponent)[:n])
