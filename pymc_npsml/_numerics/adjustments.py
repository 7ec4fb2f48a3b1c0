"""What happens to a simulated log density before it is summed: the outlier mixture and trimming."""

import math
from typing import NamedTuple

import numpy as np

from .factors import CONTINUOUS, Columns
from .jit import Floats, entry, kernel
from .rows import Rows
from .simd import smoothstep


class Adjustments(NamedTuple):
    """The share of outliers is ``theta[share_index]``, or ``share`` if that index is negative.

    Outliers are uniform on ``ranges[c]``, which for a discrete column holds its first category and
    one past its last. ``trim`` is Kristensen and Shin's ``a``, or 0.
    """

    columns: Columns
    share: float
    share_index: int
    ranges: Floats
    trim: float


@kernel
def _outlier_density(adjustments: Adjustments, y: Floats) -> float:
    density = 1.0
    for c in range(len(adjustments.ranges)):
        (low, high), (floor, ceiling) = adjustments.ranges[c], adjustments.columns.limits[c]
        if math.isnan(y[c]):
            continue
        if y[c] >= ceiling:
            density *= max(high - max(ceiling, low), 0.0)
        elif y[c] <= floor:
            density *= max(min(floor, high) - low, 0.0)
        elif not low <= y[c] <= (high if adjustments.columns.kind[c] == CONTINUOUS else high - 1):
            return 0.0
        density /= high - low
    return density


@entry
def adjust(adjustments: Adjustments, rows: Rows, theta: Floats, out: Floats) -> Floats:
    """Return one term a row of the table, 0 for a row that has none."""
    terms = np.zeros(len(out))
    for r in rows.order:
        term, share = out[r, 0], adjustments.share
        if adjustments.share_index >= 0:
            share = theta[r % len(theta), adjustments.share_index]
        if share > 0.0:
            term += math.log(1.0 - share)
            density = share * _outlier_density(adjustments, rows.table[r])
            if density > 0.0:
                other = math.log(density)
                term = max(term, other) + math.log1p(math.exp(-abs(term - other)))
        if adjustments.trim > 0.0:
            kept = smoothstep(2.0 * math.exp(term) / adjustments.trim - 1.0)
            term = kept * term if kept > 0.0 else 0.0
        terms[r] = term
    return terms
