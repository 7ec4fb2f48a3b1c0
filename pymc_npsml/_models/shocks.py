"""The fixed shocks of a simulated likelihood, and their weights.

The default is quasi-random: scrambled Sobol points, each coordinate moved onto an even grid. The
leading coordinates are drawn wider than normal and weighted back, so that draws reach far into the
tails. Uniform and Student-t shocks are transformed normals, and inherit all this.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, optimize, special
from scipy.stats import qmc

from .._checks import MAX_COLUMNS, whole_number
from .._numerics.euler import Draws
from .._numerics.jit import Floats, Ints, frozen
from .._numerics.paths import NORMAL, UNIFORM

SAMPLINGS = ("sobol", "antithetic", "plain")
_EFFICIENCY = math.sqrt(7) / 4  # the effective share of draws if one coordinate is twice as wide


def read_kinds(shocks: int | Sequence[str]) -> Floats:
    """Return the kind of each shock, coded as in ``_numerics.paths``."""
    if isinstance(shocks, str):
        shocks = [shocks]
    if not isinstance(shocks, Sequence):
        return frozen([NORMAL] * whole_number("shocks", shocks, 1, MAX_COLUMNS))
    whole_number("The number of shocks", len(shocks), 1, MAX_COLUMNS)
    return frozen([_read_kind(shock) for shock in shocks])


def _read_kind(shock: object) -> float:
    if shock in ("normal", "uniform"):
        return NORMAL if shock == "normal" else UNIFORM
    match = re.fullmatch(r"t\((\d+\.?\d*)\)", str(shock))
    if match is None or float(match[1]) < 0.5:
        raise ValueError(
            f'{shock!r} is not a kind of shock. Use "normal", "uniform" or, for Student\'s t with '
            'at least 0.5 degrees of freedom, the like of "t(4)".'
        )
    return float(match[1])


def transform(normals: Floats, kinds: Floats) -> Floats:
    """Turn each row of standard normals into its kind of shock."""
    shocks = normals.copy()
    for z, kind in zip(shocks, kinds, strict=True):
        if kind == UNIFORM:
            z[:] = special.ndtr(z)
        elif kind != NORMAL:
            z[:] = -np.sign(z) * special.stdtrit(kind, special.ndtr(-np.abs(z)))
    return shocks


def draw_shocks(kinds: Floats, steps: int, n: int, rng: np.random.Generator) -> Floats:
    """Return independent shocks of these kinds, of the shape ``(steps, kinds, n)``."""
    normals = rng.standard_normal((steps, kinds.size, n))
    if (kinds == NORMAL).all():
        return normals
    return np.ascontiguousarray(transform(normals.swapaxes(0, 1), kinds).swapaxes(0, 1))


@dataclass(frozen=True)
class Sampler:
    """A source of standard normals by one of the ``SAMPLINGS``."""

    sampling: str
    rng: np.random.Generator

    def normals(self, k: int, n: int, widened: int = 0) -> tuple[Floats, Floats]:
        """Return ``(k, n)`` draws and weights that add to one; ``widened`` rows reach the tails."""
        if self.sampling != "sobol":
            half = self.rng.standard_normal(
                (k, (n + 1) // 2 if self.sampling == "antithetic" else n)
            )
            pairs = np.stack([half, -half], axis=2).reshape(k, 2 * half.shape[1])
            return (pairs[:, :n] if self.sampling == "antithetic" else half), np.full(n, 1 / n)
        points = qmc.Sobol(k, seed=self.rng).random_base2(math.ceil(math.log2(n)))[:n].T
        ranks = points.argsort(axis=1).argsort(axis=1)
        z = special.ndtri((ranks + self.rng.uniform(0.3, 0.7, (k, 1))) / n)
        width = _width(widened, n)
        weights = np.exp(-0.5 * (width**2 - 1) * (z[:widened] ** 2).sum(axis=0))
        z[:widened] *= width
        return z, weights / weights.sum()

    def mirrored(self, k: int, n: int) -> tuple[Floats, Floats]:
        """Return draws as ``normals`` does, but Sobol ones in pairs of opposite sign."""
        if self.sampling != "sobol" or n < 4:
            return self.normals(k, n)
        half = self.normals(k, (n + 1) // 2)[0]
        half /= np.sqrt(np.mean(half**2, axis=1, keepdims=True))  # an even grid lacks some variance
        return np.hstack([half, -half])[:, :n], np.full(n, 1 / n)

    def increments(self, m: int, steps: int, n: int) -> tuple[Floats, Floats]:
        """Return ``(steps * m, n)`` increments whose sums take the best, widened, coordinates."""
        z, weights = self.normals(steps * m, n, widened=m)
        return fft.idct(z.reshape(steps, m * n), norm="ortho", axis=0).reshape(-1, n), weights


def _width(k: int, n: int) -> float:
    """Return the widening of k coordinates that costs as much efficiency as doubling one."""
    if k == 0 or n < 8:
        return 1.0
    return float(
        optimize.brentq(lambda s: (math.sqrt(2 * s * s - 1) / s**2) ** k - _EFFICIENCY, 1, 3)
    )


def bundle(
    sets: Sequence[tuple[Floats, Floats]], jumps: Sequence[Any] = ((), (), np.empty((0, 0)))
) -> Draws:
    """Pack sets of (shocks, weights), and the jumps' owners, times and shocks, for the kernels."""
    shocks, weights = zip(*sets, strict=True)
    owner, time, sizes = jumps
    return Draws(
        frozen(shocks), frozen(weights), frozen(owner, np.int64), frozen(time), frozen(sizes)
    )


def _allocate(n: int, most: int) -> Ints:
    """Share n draws among the counts of jumps from 0 to ``most``, at least one each."""
    counts = np.arange(most + 1)
    shares = np.where(counts == 0, 0.5, 1 / np.maximum(counts, 1))
    extra = np.floor((n - most - 1) * shares / shares.sum()).astype(np.int64)
    extra[1] += n - most - 1 - extra.sum()
    allocation: Ints = extra + 1
    return allocation


def with_jumps(sampler: Sampler, brownian: Any, n: int, n_sets: int, most: int, k: int) -> Draws:
    """Return draws stratified by their number of jumps, each jump with k shocks for its size.

    ``brownian(size)`` gives the other shocks of a stratum and their weights.
    """
    strata, owners, times, sizes, done = [], [], [], [], 0
    shuffled = sampler.rng.permutation(n)  # the first draws must be a fair sample of them all
    for count, size in enumerate(_allocate(n, most)):
        weights = np.full(size, 1 / size)
        if count:
            z, weights = sampler.increments(k, count, size)
            sizes.append(z.reshape(count, k, size).transpose(1, 0, 2).reshape(k, -1))
            moments = special.ndtr(sampler.normals(count, size)[0])
            times.append(sampler.rng.permuted(moments, axis=1).ravel())
            owners.append(np.tile(shuffled[done : done + size], count))
        sets = []
        for _ in range(n_sets):
            shocks, own = brownian(size)
            pairing = sampler.rng.permutation(size)  # two Sobol sets in step would be dependent
            joint = own[pairing] * weights
            sets.append((shocks[:, pairing], joint / joint.sum() / math.factorial(count)))
        strata.append(sets)
        done += size
    back, time = shuffled.argsort(), np.concatenate(times)
    sets = [
        (np.hstack([s[0] for s in parts])[:, back], np.hstack([s[1] for s in parts])[back])
        for parts in zip(*strata, strict=True)
    ]
    order = time.argsort()
    return bundle(sets, (np.concatenate(owners)[order], time[order], np.hstack(sizes)[:, order]))
