"""The fixed shocks of a simulated likelihood, and their weights.

The default is quasi-random: scrambled Sobol points, each coordinate moved onto an even grid. The
leading coordinates are drawn wider than normal and weighted back, so that draws reach far into the
tails. Uniform and Student-t shocks are transformed normals, and inherit all this.

Stored checkpoints depend on the order and the sizes of all draws from a generator in this module.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize, special

from .._arrays import Floats, frozen
from .._checks import MAX_COLUMNS, whole_number
from .._graph.ranges import LINE, Range, between
from .._numerics.sobol import unit_sobol
from .kernels.discrete_time import NORMAL, UNIFORM

SAMPLINGS = ("sobol", "antithetic", "plain")

# Student's quantile at a small p grows as p ** (-1 / df), which overflows as df nears zero.
_MIN_DEGREES_OF_FREEDOM = 0.5
# Where a coordinate's grid sits within its cells. It is random, so that seeds differ even in one
# dimension, and clear of 0 and 1, where the outermost normal quantile is infinite.
_GRID_OFFSETS = (0.3, 0.7)
# The widening of a lone coordinate. A wider one reaches further into the tails, but leaves fewer
# effective draws. This one keeps sqrt(7) / 4 of them, about two thirds.
_LONE_WIDTH = 2.0
_WIDTH_BRACKET = (1, 3)  # holds the width of any number of coordinates, which is at most the above
_MIN_WIDENED_DRAWS = 8  # a judgement: with fewer, none can be spared for the tails
_MIN_MIRRORED_DRAWS = 4  # two pairs, since rescaling would fix a single pair at -1 and 1
# A block's rows for each pair of draws. At 1 all draws would be equally long, which is a bias.
_MOST_WHITENED = 2 / 3


def read_kinds(shocks: int | Sequence[str]) -> Floats:
    """Return the kind of each shock, coded as in ``kernels.discrete_time``."""
    if isinstance(shocks, str):
        shocks = [shocks]
    if not isinstance(shocks, Sequence):
        count = whole_number("shocks", shocks, 1, MAX_COLUMNS)
        return frozen([NORMAL] * count)
    whole_number("The number of shocks", len(shocks), 1, MAX_COLUMNS)
    return frozen([_read_kind(shock) for shock in shocks])


def _read_kind(shock: object) -> float:
    if shock == "normal":
        return NORMAL
    if shock == "uniform":
        return UNIFORM
    match = re.fullmatch(r"t\((\d+\.?\d*)\)", str(shock))
    if match is None or float(match[1]) < _MIN_DEGREES_OF_FREEDOM:
        raise ValueError(
            f'{shock!r} is not a kind of shock. Use "normal", "uniform" or, for Student\'s t with '
            f'at least {_MIN_DEGREES_OF_FREEDOM} degrees of freedom, the like of "t(4)".'
        )
    return float(match[1])


def transform(normals: Floats, kinds: Floats) -> Floats:
    """Turn each row of standard normals into its kind of shock."""
    shocks = normals.copy()
    for z, kind in zip(shocks, kinds, strict=True):
        if kind == UNIFORM:
            z[:] = special.ndtr(z)
        elif kind != NORMAL:
            # Go through the lower tail, since a probability near 1 loses its digits.
            tail = special.ndtr(-np.abs(z))
            z[:] = -np.sign(z) * special.stdtrit(kind, tail)
    return shocks


def draw_shocks(kinds: Floats, steps: int, n: int, rng: np.random.Generator) -> Floats:
    """Return independent shocks of these kinds, of the shape ``(steps, kinds, n)``."""
    normals = rng.standard_normal((steps, kinds.size, n))
    if (kinds == NORMAL).all():
        return normals
    by_kind = transform(normals.swapaxes(0, 1), kinds)
    return np.ascontiguousarray(by_kind.swapaxes(0, 1))


@dataclass(frozen=True)
class ShockSampler:
    """A source of standard normals by one of the ``SAMPLINGS``.

    One that ``is_quick`` makes Sobol points of the same law sooner.
    """

    sampling: str
    rng: np.random.Generator
    is_quick: bool = False

    def normals(self, k: int, n: int, widened: int = 0) -> tuple[Floats, Floats]:
        """Return ``(k, n)`` draws and weights that add to one; ``widened`` rows reach the tails."""
        if self.sampling == "sobol":
            return self._sobol_normals(k, n, widened)
        if self.sampling == "antithetic":
            n_pairs = (n + 1) // 2
            half = self.rng.standard_normal((k, n_pairs))
            pairs = np.stack([half, -half], axis=2).reshape(k, 2 * n_pairs)
            return pairs[:, :n], _equal_weights(n)
        return self.rng.standard_normal((k, n)), _equal_weights(n)

    def _sobol_normals(self, k: int, n: int, widened: int) -> tuple[Floats, Floats]:
        points = unit_sobol(k, n, self.rng, only_ranks=self.is_quick).T
        ranks = points.argsort(axis=1).argsort(axis=1)
        offsets = self.rng.uniform(*_GRID_OFFSETS, (k, 1))
        z = special.ndtri((ranks + offsets) / n)
        # Importance weights: at width * z, the standard normal density over the widened one.
        width = _width(widened, n)
        squared_norms = (z[:widened] ** 2).sum(axis=0)
        weights = np.exp(-0.5 * (width**2 - 1) * squared_norms)
        z[:widened] *= width
        return z, weights / weights.sum()

    def mirrored(self, k: int, n: int, whitened: int = 0) -> tuple[Floats, Floats]:
        """Return draws as ``normals`` does, but Sobol ones in pairs of opposite sign.

        The first ``whitened`` rows are also made uncorrelated, in blocks if the pairs are too few
        for all. With an even n, the mean of any cubic in a block's rows is then exact.
        """
        if self.sampling != "sobol" or n < _MIN_MIRRORED_DRAWS:
            return self.normals(k, n)
        half, _ = self.normals(k, (n + 1) // 2)
        half /= np.sqrt(np.mean(half**2, axis=1, keepdims=True))  # an even grid lacks some variance
        n_pairs = half.shape[1]
        n_blocks = math.ceil(whitened / int(_MOST_WHITENED * n_pairs))
        for block in np.array_split(half[:whitened], n_blocks) if whitened else ():
            left, _, right = np.linalg.svd(block, full_matrices=False)
            block[:] = math.sqrt(n_pairs) * left @ right  # the nearest orthogonal rows
        return np.hstack([half, -half])[:, :n], _equal_weights(n)

    def increments(self, m: int, steps: int, n: int) -> tuple[Floats, Floats]:
        """Return ``(steps * m, n)`` increments whose sums take the best, widened, coordinates."""
        z, weights = self.normals(steps * m, n, widened=m)
        # The cosine transform is orthogonal, so the increments are independent standard normals.
        # Its first basis vector is constant, so their sum depends on the first coordinate alone.
        increments = fft.idct(z.reshape(steps, m * n), norm="ortho", axis=0)
        return increments.reshape(-1, n), weights


def _equal_weights(n: int) -> Floats:
    return np.full(n, 1 / n)


def _efficiency(width: float) -> float:
    """Return ``1 / E[weight**2]``, the effective share of draws, for one coordinate this wide."""
    return math.sqrt(2 * width * width - 1) / width**2


def _width(k: int, n: int) -> float:
    """Return the widening of k coordinates that costs as much efficiency as a lone one's."""
    if k == 0 or n < _MIN_WIDENED_DRAWS:
        return 1.0
    target = _efficiency(_LONE_WIDTH)
    return float(optimize.brentq(lambda width: _efficiency(width) ** k - target, *_WIDTH_BRACKET))


def support_of(kind: float) -> Range:
    """Return the range of a kind of shock."""
    return between(0.0, 1.0) if kind == UNIFORM else LINE
