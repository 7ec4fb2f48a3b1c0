"""The bootstrap filter's draws and its resampling. Both leave the likelihood without bias.

Particle i's uniform for a shock is the fractional part of ``shift + i step``, with a random shift
and an irrational step. It is uniform by itself, but the particles' together are evenly spread.
Resampling puts alike particles side by side, so that each kind gets an even spread of shocks too
(the Array-RQMC of L'Ecuyer, Lecot and Tuffin 2008).
"""

import math

import numpy as np

from ...._arrays import Floats, Ints
from ...._compile.jit import kernel
from ...._compile.simd import log
from ...._numerics.normal import derived_key, hashed_uniform, normal_quantile
from ...._numerics.vectors import copy_rows, largest
from .plan import Particles

_STRIDE = 1_000_003  # a prime, which deals resampled particles out among the counts of jumps
_MARGIN = 2.0**-40  # that a uniform keeps from 0 and 1


@kernel
def draw_shocks(particles: Particles, number: int, points: Floats) -> None:
    """Fill the rows of the points after the carried inputs'."""
    key = derived_key(derived_key(particles.key, number), 0)
    for j in range(len(particles.supports), len(points)):
        own = points[j]
        shift = hashed_uniform(key + j)
        step = particles.steps[j]
        for i in range(own.size):
            place = shift + i * step
            own[i] = _MARGIN + (1.0 - 2.0 * _MARGIN) * (place - np.floor(place))
        if not particles.stays_uniform[j]:
            for i in range(own.size):
                own[i] = normal_quantile(log(own[i] / (1.0 - own[i])))


@kernel
def resample(
    particles: Particles,
    number: int,
    weights: Floats,
    carried: Floats,
    scratch: Floats,
    ranks: Ints,
) -> None:
    """Resample systematically, in the order of the weights. ``ranks`` is ``(2, n + 1)`` memory."""
    n = weights.size
    order = ranks[0, :n]
    _sort_roughly(weights, ranks[1], order)
    copy_rows(scratch, carried)
    key = derived_key(derived_key(particles.key, number), 2)
    offset = hashed_uniform(key)
    slot = int(hashed_uniform(key + 1) * n)
    stride = _STRIDE % n if n % _STRIDE and particles.jump_owners.size else 1
    last = n - 1
    while last and not weights[order[last]]:
        last -= 1
    rank = 0
    below = weights[order[0]]
    for i in range(n):
        while below * n < i + offset and rank < last:
            rank += 1
            below += weights[order[rank]]
        slot += stride - n if slot + stride >= n else stride
        for j in range(len(carried)):
            carried[j, slot] = scratch[j, order[rank]]


@kernel
def _sort_roughly(weights: Floats, starts: Ints, order: Ints) -> None:
    """Sort by counting, in as many bins as there are weights."""
    n = weights.size
    unit = (n - 0.5) ** 2 / largest(weights)  # so that rounding cannot move the largest's bin
    for k in range(n + 1):
        starts[k] = 0
    for i in range(n):
        starts[int(math.sqrt(weights[i] * unit)) + 1] += 1
    for k in range(n):
        starts[k + 1] += starts[k]
    for i in range(n):
        k = int(math.sqrt(weights[i] * unit))
        order[starts[k]] = i
        starts[k] += 1
