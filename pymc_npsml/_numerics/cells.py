"""Count how often blocks of consecutive values fall in each cell of a partition."""

import numpy as np

from .jit import Floats, Ints, entry


@entry
def bin_numbers(values: Floats, cuts: Floats) -> Ints:
    """Return how many of the cuts lie below each value."""
    out = np.zeros(values.shape, np.int64)
    flat, counts = values.ravel(), out.ravel()
    for cut in cuts:
        for i in range(flat.size):
            counts[i] += flat[i] > cut
    return out


@entry
def count_blocks(symbols: Ints, runs: Ints, bits: int, longest: int) -> Floats:
    """Count the blocks of 1 to ``longest`` symbols of this many bits, in columns of copies.

    ``runs[r]`` is the number of unbroken rows that end at r. The counts of each length follow those
    of the shorter ones.
    """
    starts = np.zeros(longest + 2, np.int64)
    for m in range(1, longest + 1):
        starts[m + 1] = starts[m] + (1 << bits * m)
    counts, codes = np.zeros(starts[-1]), np.zeros(symbols.shape[1], np.int64)
    for r in range(len(symbols)):
        m = min(runs[r], longest)
        start, mask = starts[m], (1 << bits * m) - 1
        for i in range(codes.size if m else 0):
            codes[i] = (codes[i] << bits | symbols[r, i]) & mask
            counts[start + codes[i]] += 1.0
    for m in range(longest, 1, -1):  # a block also counts as the shorter one that it ends with
        for code in range(1 << bits * m):
            counts[starts[m - 1] + code % (1 << bits * (m - 1))] += counts[starts[m] + code]
    return counts


@entry
def project(values: Floats, runs: Ints, direction: Floats) -> Floats:
    """Return ``sum(direction[c, lag] values[c, r - lag])`` for each row r and each copy.

    It is infinite where a row ends too short a run.
    """
    n, length = values.shape[2], direction.shape[1]
    out = np.zeros(values.shape[1:])
    later = out.ravel()[(length - 1) * n :]
    for c in range(len(direction)):
        for lag in range(length):
            earlier, weight = values[c].ravel()[(length - 1 - lag) * n :], direction[c, lag]
            for i in range(later.size if weight else 0):
                later[i] += weight * earlier[i]
    for r in range(len(out)):
        for i in range(n if runs[r] < length else 0):
            out[r, i] = np.inf
    return out


@entry
def count_below(values: Floats, cuts: Floats) -> Floats:
    """Return how many of the values are at most each cut."""
    flat, counts = values.ravel(), np.empty(cuts.size)
    for k in range(cuts.size):
        count, cut = 0, cuts[k]
        for i in range(flat.size):
            count += flat[i] <= cut
        counts[k] = count
    return counts
