"""Rules of thumb for the bandwidth of a Gaussian kernel, for n points in q dimensions.

Silverman (1986) gives two, and the option ``"silverman"`` means the one that suits the method. The
one-step likelihood uses his robust spread with Scott's factor. The methods with simulated paths
have standardised their variables already, and use his normal reference factor.
"""

import numpy as np
import pandas as pd

_ROBUST_FACTOR = 0.9  # under the normal reference's 1.06, so as not to smooth two humps into one
_NORMAL_IQR = 1.34  # standard deviations


def scott_factor(q: int, n: int) -> float:
    """Return Scott's bandwidth, in standard deviations."""
    return float(n ** (-1 / (q + 4)))


def normal_reference_factor(q: int, n: int) -> float:
    """Return the bandwidth of least integrated squared error for a normal sample, in its sds."""
    return float((n * (q + 2) / 4) ** (-1 / (q + 4)))


def robust_spread(values: pd.DataFrame) -> pd.Series:
    """Return each column's ``0.9 min(sd, IQR / 1.34)``."""
    interquartile_range = values.quantile(0.75) - values.quantile(0.25)
    return _ROBUST_FACTOR * np.minimum(values.std(), interquartile_range / _NORMAL_IQR)
