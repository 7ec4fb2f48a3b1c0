"""What happens to a simulated log density before it is summed: the outlier mixture and trimming.

With a share ``s`` of outliers whose density is ``q``, a density ``p`` becomes ``(1 - s) p + s q``.
Trimming then fades the term ``log p`` to 0 as ``p`` falls from ``a`` to ``a / 2``.

A sampler must start where the density is finite, and follows its slope. So for one, parameters that
leave some row outside the support meet a *wall*: every term is that of a density which is zero in
floating point, and those of rows near or beyond an edge rise inward. If the rows inside kept their
terms, each that entered would add a cliff, and among those a sampler's steps shrink to nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import brief_entry, kernel
from ...._numerics.columns import CONTINUOUS, FAMILY, Columns
from ...._numerics.vectors import smoothstep
from .rows import BEYOND, LOG_DENSITY, MARGIN, Rows

_WALL = -2000.0
_STIFFNESS = 10 / MARGIN**2  # so that the edge is 10 below the margin, and rows go well inside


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
    has_walls: bool


@kernel
def _outlier_density(adjustments: Adjustments, y: Floats) -> float:
    """Return the outliers' density at one row of the table, over its observed columns."""
    columns = adjustments.columns
    density = 1.0
    for c in range(len(adjustments.ranges)):
        if math.isnan(y[c]):
            continue
        low, high = adjustments.ranges[c]
        floor, ceiling = columns.limits[c]
        highest = high if columns.kind[c] in (CONTINUOUS, FAMILY) else high - 1
        # A censored value stands for all of the range that lies beyond its limit.
        if y[c] >= ceiling:
            density *= max(high - max(ceiling, low), 0.0)
        elif y[c] <= floor:
            density *= max(min(floor, high) - low, 0.0)
        elif not low <= y[c] <= highest:
            return 0.0
        density /= high - low
    return density


@kernel
def _build_wall(order: Ints, out: Floats, terms: Floats) -> None:
    is_outside = False
    for r in order:
        is_outside |= out[r, BEYOND] >= MARGIN
    for r in order[: order.size if is_outside else 0]:
        if terms[r] > -math.inf or out[r, BEYOND] > 0.0:
            terms[r] = _WALL - _STIFFNESS * out[r, BEYOND] ** 2


@brief_entry
def adjust(adjustments: Adjustments, rows: Rows, theta: Floats, out: Floats) -> Floats:
    """Return a term for each row of the table from ``out[:, LOG_DENSITY]``; 0 if it has none."""
    terms = np.zeros(len(out))
    for r in rows.order:
        term = out[r, LOG_DENSITY]
        share = adjustments.share
        if adjustments.share_index >= 0:
            share = theta[r % len(theta), adjustments.share_index]
        if share > 0.0:
            term += math.log(1.0 - share)
            density = share * _outlier_density(adjustments, rows.table[r])
            if density > 0.0:
                out[r, BEYOND] = 0.0
                # Add in logs, because the model's density at an outlier may underflow.
                other = math.log(density)
                term = max(term, other) + math.log1p(math.exp(-abs(term - other)))
        if adjustments.trim > 0.0:
            kept = smoothstep(2.0 * math.exp(term) / adjustments.trim - 1.0)
            term = kept * term if kept > 0.0 else 0.0  # 0 times minus infinity would be NaN
        terms[r] = term
    if adjustments.has_walls:
        _build_wall(rows.order, out, terms)
    return terms
