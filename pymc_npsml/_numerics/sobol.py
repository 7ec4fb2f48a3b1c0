"""Scrambled Sobol points, for quasi-random shocks and for space-filling designs."""

import math
from typing import Any

import numpy as np
from scipy.stats import qmc

from .._arrays import Floats

# scipy needs as many digits as the last dimension's primitive polynomial has degrees. That is at
# most this many more than the dimension has binary digits.
_DEGREE_MARGIN = 4


def unit_sobol(p: int, n: int, seed: Any, only_ranks: bool = False) -> Floats:
    """Return ``(n, p)`` points that are spread evenly over the unit cube.

    ``seed`` is anything that ``np.random.default_rng`` takes, including a generator. Points that
    serve for ``only_ranks`` get few digits, which are far quicker to scramble.
    """
    # scipy warns unless it is asked for a power of two, so draw the next one and drop the rest.
    exponent = math.ceil(math.log2(n))
    # Shocks and designs come from these points, so stored checkpoints depend on them.
    bits = max(exponent, int(p).bit_length() + _DEGREE_MARGIN) if only_ranks else None
    sequence = qmc.Sobol(p, bits=bits, seed=np.random.default_rng(seed))
    return np.asarray(sequence.random_base2(exponent)[:n])
