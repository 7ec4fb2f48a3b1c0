"""Find equal rows and put them together, in linear time."""

import numpy as np

from .._arrays import Floats, Ints
from .._compile.intrinsics import to_bits
from .._compile.jit import allocating, kernel

# The hash's multipliers. Odd ones lose no bits, and irregular ones mix them.
_FIRST_MULTIPLIER = 0x5851F42D4C957F2D
_SECOND_MULTIPLIER = 0x2545F4914F6CDD1D
_SLOTS_PER_KEY = 2  # a hash table that is at most half full needs few probes


@kernel
def _hash(values: Floats) -> int:
    """Return a hash of the values' bits that is not negative."""
    code = 0
    for c in range(values.size):
        # A product carries bits only upward, so the high half is folded back down.
        code = (code ^ to_bits(values[c])) * _FIRST_MULTIPLIER
        code = (code ^ (code >> 32)) * _SECOND_MULTIPLIER
    return (code >> 32) & 0x7FFFFFFF


@kernel
def _same_bits(left: Floats, right: Floats) -> bool:
    differences = 0
    for c in range(left.size):
        differences |= to_bits(left[c]) ^ to_bits(right[c])
    return differences == 0


@allocating
def label_rows(keys: Floats) -> Ints:
    """Number the distinct rows of ``keys`` in order of appearance, with a hash table."""
    size = 2
    while size < _SLOTS_PER_KEY * len(keys):
        size *= 2
    labels = np.empty(len(keys), np.int64)
    _write_labels(keys, np.full(size, -1), labels)
    return labels


@kernel
def _write_labels(keys: Floats, slots: Ints, labels: Ints) -> None:
    """Fill the empty ``slots`` with the first row that has each key."""
    mask = slots.size - 1
    n_labels = 0
    for r in range(len(keys)):
        slot = _hash(keys[r]) & mask
        while slots[slot] >= 0 and not _same_bits(keys[slots[slot]], keys[r]):
            slot = (slot + 1) & mask
        if slots[slot] >= 0:
            labels[r] = labels[slots[slot]]
        else:
            slots[slot] = r
            labels[r] = n_labels
            n_labels += 1


@allocating
def counting_sort(items: Ints, labels: Ints) -> tuple[Ints, Ints]:
    """Sort items stably by ``labels[item]``; also return the bounds of each label's run."""
    n_labels = 0
    for item in items:
        n_labels = max(n_labels, labels[item] + 1)
    # ``starts[k + 1]`` is label k's cursor. Filling moves it on to where label k + 1 starts.
    starts = np.zeros(n_labels + 2, np.int64)
    for item in items:
        starts[labels[item] + 2] += 1
    for k in range(n_labels):
        starts[k + 2] += starts[k + 1]
    order = np.empty(items.size, np.int64)
    for item in items:
        order[starts[labels[item] + 1]] = item
        starts[labels[item] + 1] += 1
    return order, starts[:-1]
