"""The particles' points and their weights.

The smooth filter's points are quasi-random. Those that matter most come first, are drawn wide, and
are given exactly the normal law's mean and covariance. Panel take turns among several sets, so that
the error of one set does not add up along the series.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Bools, Floats, Ints, frozen
from ..._checks import within_memory
from ..._models.shocks import ShockSampler
from ..density.kernels.patterns import MISSING
from .kernels.plan import Process, Roles
from .kernels.step import count_coordinates
from .structure import Structure

_N_SETS = 31  # a prime, so that it is out of step with seasons and with panels' lengths
_LEAST_SETS = 3
_IDLE_SHARE = 0.2  # so many more sets serve the start, the burn-in and missing rows
# The map trusts its particles up to the normal score beyond which this many lie, or the last.
_TAIL_POINTS = 24
_LAST_TAIL = 4.0
_MOST_NUMBERS = 2**23  # in all sets, which get fewer beyond it
_BLIND_SHARE = 1 / 8
_MOST_GUIDED = 24  # dimensions. Beyond them the guide would take longer than the particles
_POINTS_PER_MATCH = 4  # for each coordinate whose covariances are made exact
_LEAST_BLOCK = 8
_NEAR_FRACTION = 0.1
_ARRAYS_PER_COORDINATE = 16  # of working memory


class Blocks(NamedTuple):
    """How many particles follow the guide, and how many others have 0, 1, 2 and more jumps."""

    n_guided: int
    sizes: list[int]

    @property
    def jump_owners(self) -> Ints:
        """The particle of each jump."""
        counts = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return frozen(np.repeat(self.n_guided + np.arange(counts.size), counts), np.int64)


def least_particles(max_jumps: int) -> int:
    """Return the fewest particles that fill every block."""
    return 2 * _LEAST_BLOCK * (1 + max_jumps)


def make_blocks(process: Process, n: int, max_jumps: int, is_guided: bool) -> Blocks:
    """Share out n particles. Half have no jumps, and the rest get fewer as they get more."""
    shares = 1 / np.arange(1, max_jumps + 1)
    spare = n // 2 - _LEAST_BLOCK * max_jumps
    jumping = [_LEAST_BLOCK + int(spare * share / shares.sum()) for share in shares]
    n_jumpless = n - sum(jumping)
    model = process.model
    if not is_guided or model.n_carried + model.n_shocks > _MOST_GUIDED:
        return Blocks(0, [n_jumpless, *jumping])
    n_blind = max(int(_BLIND_SHARE * n_jumpless), _LEAST_BLOCK)
    return Blocks(n_jumpless - n_blind, [n_blind, *jumping])


class Points(NamedTuple):
    """The fields of ``Particles`` that have these names."""

    points: Floats
    log_weights: Floats
    n_idle: int
    tail: float


def _check_memory(n: int, n_coordinates: int, n_sets: int) -> None:
    size = n * n_coordinates * (n_sets + _ARRAYS_PER_COORDINATE)
    within_memory(f"{n:,} particles", size, "Lower n_sim.")


def bootstrap_points(process: Process, blocks: Blocks) -> Points:
    """Return no points, and the log weights of random draws as one set."""
    _check_memory(sum(blocks.sizes), count_coordinates(process), 0)
    weights = [-math.log(size) - math.lgamma(count + 1) for count, size in enumerate(blocks.sizes)]
    return Points(frozen(np.empty((0, 0, 0))), frozen([np.repeat(weights, blocks.sizes)]), 0, 0.0)


def lattice_steps(n: int) -> Floats:
    """Return the fractional parts of n primes' roots, none near a simple fraction."""
    primes = (k for k in itertools.count(2) if all(k % d for d in range(2, math.isqrt(k) + 1)))
    steps = (math.sqrt(prime) % 1 for prime in primes)
    sound = (a for a in steps if min(abs(m * a - round(m * a)) for m in (1, 2, 3)) > _NEAR_FRACTION)
    return frozen(list(itertools.islice(sound, n)))


def make_points(
    process: Process, structure: Structure, roles: Roles, blocks: Blocks, seed: list[int]
) -> Points:
    """Return sets of points and their log weights. With k jumps, a block's add to ``1 / k!``."""
    n = blocks.n_guided + sum(blocks.sizes)
    n_coordinates = count_coordinates(process)
    n_sets = int(np.clip(_MOST_NUMBERS // (n * n_coordinates), _LEAST_SETS, _N_SETS))
    n_idle = math.ceil(n_sets * _IDLE_SHARE)
    _check_memory(n, n_coordinates, n_idle + n_sets)
    sampler = ShockSampler("sobol", np.random.default_rng(seed))
    points = np.empty((n_idle + n_sets, n_coordinates, n))
    log_weights = np.empty((n_idle + n_sets, n))
    for s in range(len(points)):
        first = 0
        for count, size in [(0, blocks.n_guided), *enumerate(blocks.sizes)][not blocks.n_guided :]:
            order, n_leading = _order_coordinates(process, structure, roles, s < n_idle, count > 0)
            z, weights = sampler.normals(n_coordinates, size, widened=n_leading)
            points[s, order, first : first + size] = _matched(z, weights)
            log_weights[s, first : first + size] = np.log(weights) - math.lgamma(count + 1)
            first += size
    leading = _order_coordinates(process, structure, roles, False, False)[0][0]
    reached = np.quantile(np.abs(points[n_idle:, leading]), max(1 - 2 * _TAIL_POINTS / n, 0.5))
    return Points(frozen(points), frozen(log_weights), n_idle, min(reached, _LAST_TAIL))


def _order_coordinates(
    process: Process, structure: Structure, roles: Roles, is_idle: bool, has_jumps: bool
) -> tuple[list[int], int]:
    """Return the rows of the points, with those that a step needs most first; and their number."""
    model = process.model
    n_coordinates = count_coordinates(process)
    is_free = structure.moves | structure.starts if is_idle else _free_shocks(roles)
    jumps = range(n_coordinates - process.dynamics.n_jump_shocks * has_jumps, n_coordinates)
    hidden = [j for j in range(model.n_states) if j not in structure.components]
    leading = [*jumps, *hidden, *(model.n_carried + np.flatnonzero(is_free))]
    shocks = range(model.n_carried, model.n_carried + model.n_shocks)
    return list(dict.fromkeys([*leading, *shocks, *range(n_coordinates)])), len(leading)


def _free_shocks(roles: Roles) -> Bools:
    """Return the shocks that are left to draw, in a row with no gaps."""
    is_whole = (roles.patterns != MISSING).all(axis=1)
    is_free = (roles.free > 0) | roles.reads[is_whole].any(axis=0)
    return np.asarray(is_free & ~np.isin(range(is_free.size), roles.pivots))


def _matched(z: Floats, weights: Floats) -> Floats:
    """Give points mean 0 and variance 1, and as many as they can bear no correlation."""
    z = z - (z @ weights)[:, None]
    z /= np.sqrt(z**2 @ weights)[:, None]
    leading = z[: weights.size // _POINTS_PER_MATCH]
    leading[:] = np.linalg.solve(np.linalg.cholesky((leading * weights) @ leading.T), leading)
    return z
