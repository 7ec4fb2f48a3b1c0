"""Count how often blocks of consecutive values fall in each cell of a partition.

Series have the rows of the data and the simulated paths as their last two axes. ``runs[r]`` is the
number of unbroken rows that end at row r, so no block spans a gap or two units.
"""

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import entry
from ...._numerics.vectors import fill


@entry
def bin_numbers(values: Floats, cuts: Floats) -> Ints:
    """Return how many of the cuts lie below each value, in the shape of ``values``."""
    out = np.zeros(values.shape, np.int64)
    flat = values.ravel()
    counts = out.ravel()
    # A pass for each cut vectorises, which a binary search for each value would not.
    for cut in cuts:
        for i in range(flat.size):
            counts[i] += flat[i] > cut
    return out


@entry
def count_blocks(symbols: Ints, runs: Ints, bits: int, longest: int) -> Floats:
    """Count the blocks of 1 to ``longest`` symbols of this many bits, in ``(rows, paths)``.

    A block's code is its symbols side by side, the newest in the lowest bits. The result has a
    count for each of the ``2**(bits m)`` codes of length m, after those of the shorter lengths.
    """
    starts = np.zeros(longest + 2, np.int64)
    for m in range(1, longest + 1):
        starts[m + 1] = starts[m] + (1 << (bits * m))
    counts = np.zeros(starts[-1])
    codes = np.zeros(symbols.shape[1], np.int64)
    for r in range(len(symbols)):
        m = min(runs[r], longest)
        if m == 0:
            continue
        start = starts[m]
        mask = (1 << (bits * m)) - 1
        for i in range(codes.size):
            codes[i] = ((codes[i] << bits) | symbols[r, i]) & mask
            counts[start + codes[i]] += 1.0
    # Each row has counted only its longest block. That also counts as the shorter one it ends with.
    for m in range(longest, 1, -1):
        n_shorter = 1 << (bits * (m - 1))
        for code in range(1 << (bits * m)):
            counts[starts[m - 1] + code % n_shorter] += counts[starts[m] + code]
    return counts


@entry
def project(values: Floats, runs: Ints, direction: Floats) -> Floats:
    """Return ``sum(direction[c, lag] values[c, r - lag])`` for each row r and each path.

    ``values`` is ``(columns, rows, paths)``. Where a row ends too short a run the result is
    infinite, which lies below no cut.
    """
    n_paths = values.shape[2]
    length = direction.shape[1]
    out = np.zeros(values.shape[1:])
    # In a flattened series a lag is an offset, so one long loop serves all rows and paths.
    later = out.ravel()[(length - 1) * n_paths :]
    for c in range(len(direction)):
        for lag in range(length):
            weight = direction[c, lag]
            if weight == 0.0:
                continue
            earlier = values[c].ravel()[(length - 1 - lag) * n_paths :]
            for i in range(later.size):
                later[i] += weight * earlier[i]
    for r in range(len(out)):
        if runs[r] < length:
            fill(out[r], np.inf)
    return out


@entry
def count_below(values: Floats, cuts: Floats) -> Floats:
    """Return how many of the values are at most each cut."""
    flat = values.ravel()
    counts = np.empty(cuts.size)
    for k in range(cuts.size):
        cut = cuts[k]
        count = 0
        for i in range(flat.size):
            count += flat[i] <= cut
        counts[k] = count
    return counts
