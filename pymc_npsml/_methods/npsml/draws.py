"""The fixed shocks and weights of each kind of model."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ..._arrays import Floats, Ints, frozen
from ..._models.diffusion import DiffusionSimulator
from ..._models.shocks import ShockSampler, transform
from ..._models.simulator import DirectSimulator, Simulator
from ..._models.transition import TransitionSimulator
from .kernels.weighted_paths import Draws

ShockSet = tuple[Floats, Floats]  # (shocks, draws) values, and the draws' weights

# Draws are shared among the counts of jumps as 1 / count, since one jump matters most. No jumps has
# the least variance, and gets this share beside those.
_SHARE_WITHOUT_JUMPS = 0.5
_EFFECTIVE_JUMPS = 2  # for the count of a draw's shocks: about as many jumps as matter to it


def count_shocks(simulator: Simulator) -> int | None:
    """Return the number of shocks that matter to a draw, or None if they are not ours to choose."""
    if isinstance(simulator, TransitionSimulator):
        return int(simulator.shock_kinds.size)
    if isinstance(simulator, DiffusionSimulator):
        return (
            simulator.n_brownian * simulator.substeps + _EFFECTIVE_JUMPS * simulator.n_jump_shocks
        )
    return None


def max_jumps(simulator: Simulator) -> int:
    """Return the most jumps that a draw can have."""
    return simulator.max_jumps if isinstance(simulator, DiffusionSimulator) else 0


def is_weighted(simulator: Simulator) -> bool:
    """Return whether the model weights its own draws."""
    return isinstance(simulator, DirectSimulator) and simulator.weighted


def least_draws(simulator: Simulator) -> int:
    """Return the fewest draws that give two to each count of jumps."""
    return 2 * (max_jumps(simulator) + 1)


def direct_draws(simulator: DirectSimulator, sampler: ShockSampler, n: int, n_sets: int) -> Draws:
    """Return sets of n draws' shocks for a transition; for a black box, only their weights."""
    if isinstance(simulator, TransitionSimulator):
        kinds = simulator.shock_kinds
        sets = (sampler.normals(kinds.size, n, widened=kinds.size) for _ in range(n_sets))
        return pack([(transform(normals, kinds), weights) for normals, weights in sets])
    if n_sets > 1 or sampler.sampling == "antithetic":
        raise ValueError("A BlackBox makes its own shocks: they cannot be fresh or antithetic.")
    return pack([(np.empty((0, n)), np.full(n, 1 / n))])


def diffusion_draws(
    simulator: DiffusionSimulator,
    sampler: ShockSampler,
    n: int,
    n_sets: int,
    longest_span: int,
    guided: bool,
    near_end: bool,
) -> Draws:
    """Return sets of n draws' shocks and jumps, for intervals of up to so many usual steps."""
    m = simulator.n_brownian
    steps = simulator.substeps

    def brownian(size: int) -> ShockSet:
        if guided and near_end:  # where weights are far from any polynomial, whitening is a bias
            return sampler.normals(m * steps * longest_span, size)
        if guided:  # they need no widening to reach the tails
            return sampler.mirrored(m * steps * longest_span, size, whitened=m * steps)
        first, weights = sampler.increments(m, steps, size)
        if longest_span == 1:
            return first, weights
        later, _ = sampler.normals(m * steps * (longest_span - 1), size)
        return np.vstack([first, later[:, sampler.rng.permutation(size)]]), weights

    if not simulator.max_jumps:
        return pack([brownian(n) for _ in range(n_sets)])
    if n < least_draws(simulator):
        raise ValueError(
            f"n_sim={n} cannot cover 0 to {simulator.max_jumps} jumps. Use at least "
            f"{least_draws(simulator)}."
        )
    return _stratified_by_jumps(simulator, sampler, brownian, n, n_sets)


def pack(sets: Sequence[ShockSet]) -> Draws:
    """Return draws without jumps."""
    shocks, weights = zip(*sets, strict=True)
    no_jumps = frozen([], np.int64), frozen([]), frozen(np.empty((0, 0)))
    return Draws(frozen(shocks), frozen(weights), *no_jumps)


def _allocate(n: int, most: int) -> Ints:
    """Share n draws among the counts of jumps from 0 to ``most``, at least one each."""
    shares = np.append(_SHARE_WITHOUT_JUMPS, 1 / np.arange(1, most + 1))
    spare = n - shares.size
    extra = np.floor(spare * shares / shares.sum()).astype(np.int64)
    extra[1] += spare - extra.sum()
    return np.asarray(extra + 1)


def _stratified_by_jumps(
    simulator: DiffusionSimulator,
    sampler: ShockSampler,
    brownian: Callable[[int], ShockSet],
    n: int,
    n_sets: int,
) -> Draws:
    """Return draws in strata of 0, 1, 2... jumps. ``brownian(size)`` gives a stratum's shocks."""
    k = simulator.n_jump_shocks
    # The strata are dealt out at random, since the first draws must be a fair sample of them all.
    places = sampler.rng.permutation(n)
    sizes = _allocate(n, simulator.max_jumps)
    strata: list[list[ShockSet]] = []
    owners = []
    times = []
    jump_shocks = []
    for count, members in enumerate(np.split(places, np.cumsum(sizes)[:-1])):
        size = members.size
        weights = np.full(size, 1 / size)
        if count:
            z, weights = sampler.increments(k, count, size)
            jump_shocks.append(z.reshape(count, k, size).transpose(1, 0, 2).reshape(k, -1))
            uniforms = special.ndtr(sampler.normals(count, size)[0])
            times.append(sampler.rng.permuted(uniforms, axis=1).ravel())
            owners.append(np.tile(members, count))
        strata.append([_stratum(sampler, brownian(size), weights, count) for _ in range(n_sets)])

    by_place = places.argsort()
    sets = []
    for parts in zip(*strata, strict=True):
        shocks, weights = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
        sets.append((shocks[:, by_place], weights[by_place]))
    time = np.concatenate(times)
    by_time = time.argsort()
    return pack(sets)._replace(
        jump_owner=frozen(np.concatenate(owners)[by_time], np.int64),
        jump_time=frozen(time[by_time]),
        jump_shocks=frozen(np.hstack(jump_shocks)[:, by_time]),
    )


def _stratum(
    sampler: ShockSampler, brownian: ShockSet, jump_weights: Floats, count: int
) -> ShockSet:
    """Pair Brownian shocks with jumps at random: two Sobol sets in step would be dependent."""
    shocks, weights = brownian
    pairing = sampler.rng.permutation(weights.size)
    joint = weights[pairing] * jump_weights
    return shocks[:, pairing], joint / joint.sum() / math.factorial(count)
