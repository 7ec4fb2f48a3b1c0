"""Distances between the data and simulations, each as a summary and a comparison of summaries.

A design keeps its simulations' summaries, so a bootstrap compares them with new data at no further
cost in simulation. Series are arrays of ``(columns, rows, copies)``, each unit's rows together.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

from ..._checks import one_of, whole_number
from ..._numerics.cells import bin_numbers, count_below, count_blocks, project
from ..._numerics.jit import Floats, Ints

_FINEST = 4  # bits a value
_MOST_BITS = 8  # a block, so that no partition has more than 256 cells
_CUTS = 32


class Distance(ABC):
    """A distance from the data, whose gaps it leaves out of simulations too."""

    _metric = "cityblock"

    def __init__(self, values: Floats, units: Floats) -> None:
        self.known = ~np.isnan(values).any(axis=(0, 2))
        breaks = np.cumsum(~self.known | (np.diff(units, prepend=np.nan) != 0))
        self._runs: Ints = (
            pd.Series(self.known).groupby(breaks).cumsum().to_numpy(np.int64, copy=True)
        )
        if self.known.sum() < 10 or not np.ptp(values[:, self.known], axis=(1, 2)).all():
            raise ValueError("The data needs at least 10 whole rows, and no constant column.")

    @abstractmethod
    def summarise(self, values: Floats) -> Floats:
        """Return all that the distance needs of some copies, as a vector."""

    def compare(self, own: Floats, others: Floats) -> Floats:
        """Return the distance of one summary from each row of others."""
        return np.asarray(cdist(own[None], others, self._metric)[0])


class Cubes(Distance):
    """Gray's distance (Martinoli, eq. 3.1) with the usual cells, which are products of intervals.

    The cells of block length m and resolution l cut each value at the data's ``2**l`` quantiles,
    and have the weight ``1 / (m (m + 1) l (l + 1))``. Each column has them, and each pair of
    columns.
    """

    def __init__(self, values: Floats, units: Floats, longest: int | None) -> None:
        super().__init__(values, units)
        levels = np.arange(1, 2**_FINEST) / 2**_FINEST
        self._cuts = [np.quantile(column[self.known], levels) for column in values]
        columns, longest = range(len(values)), min(longest or _MOST_BITS, int(self._runs.max()))
        self._partitions = [
            (chosen, level, min(longest, _MOST_BITS // (level * len(chosen))))
            for chosen in [*itertools.combinations(columns, 1), *itertools.combinations(columns, 2)]
            for level in range(1, _FINEST + 1)
        ]
        self._weights = np.concatenate(
            [
                np.full(2 ** (level * len(chosen) * m), 1 / (m * (m + 1) * level * (level + 1)))
                / (self._runs >= m).sum()
                for chosen, level, most in self._partitions
                for m in range(1, most + 1)
            ]
        )

    def summarise(self, values: Floats) -> Floats:
        """Return the cells' weighted frequencies."""
        bins, counts = list(map(bin_numbers, values, self._cuts)), []
        for chosen, level, most in self._partitions:
            symbols = bins[chosen[0]] >> (_FINEST - level)
            for c in chosen[1:]:
                symbols = symbols << level | bins[c] >> (_FINEST - level)
            counts.append(count_blocks(symbols, self._runs, level * len(chosen), most))
        return np.asarray(np.concatenate(counts) * self._weights / values.shape[2])


class _HalfSpaces(Distance):
    """A distance on the shares of standardised blocks that lie below cuts along some directions."""

    _directions: list[Floats]
    _cuts: list[Floats]
    _weights: Floats

    def __init__(self, values: Floats, units: Floats) -> None:
        super().__init__(values, units)
        own = values[:, self.known]
        self._centre, self._spread = (f(own, (1, 2), keepdims=True) for f in (np.median, np.std))

    def _lines(self, values: Floats) -> Iterator[Floats]:
        u = (values - self._centre) / self._spread
        sizes = np.abs(u)  # each copy's own mean is divided out, or it would drown their pattern
        series = np.concatenate([u, sizes / (sizes[:, self.known].mean(1, keepdims=True) + 1e-300)])
        return (project(series, self._runs, direction) for direction in self._directions)

    def _blocks(self, direction: Floats) -> int:
        return int((self._runs >= direction.shape[1]).sum())

    def summarise(self, values: Floats) -> Floats:
        """Return the weighted shares."""
        counts = list(map(count_below, self._lines(values), self._cuts))
        return np.ravel(np.array(counts) * self._weights / values.shape[2])


class Waves(_HalfSpaces):
    """Gray's distance with half-spaces as cells, and the weight ``m**-0.5`` for blocks of length m.

    The directions are the sine waves that fit in a block. They part a series by frequency, and so
    show its dependence far more sharply than products of intervals do. The slowest wave is also
    applied to the values' sizes, for volatility, and pairs of columns are added and subtracted. The
    cuts are the data's sixteenths along each direction.
    """

    def __init__(self, values: Floats, units: Floats, longest: int | None) -> None:
        super().__init__(values, units)
        longest = min(longest or 16, int(self._runs.max()))
        lengths = sorted({min(2**k, longest) for k in range(longest.bit_length() + 1)})
        columns, sizes = np.split(np.eye(2 * len(values)), 2)
        self._directions = []
        for m in lengths:
            waves = np.sin(np.pi * np.outer(*[np.arange(1, m + 1)] * 2) / (m + 1))
            pairs = [*itertools.product(columns, waves if m <= 8 else waves[[0, -1]])]
            pairs += itertools.product(sizes, waves[:1] if m >= 4 else [])
            self._directions += itertools.starmap(np.outer, pairs)
        for a, b in itertools.combinations(columns, 2):
            for sign in (1, -1):
                lagged = [np.column_stack([a, sign * b]), np.column_stack([sign * b, a])]
                self._directions += [(a + sign * b)[:, None], *lagged[: 2 * (longest > 1)]]
        levels = np.arange(1, 16) / 16
        self._cuts = [np.quantile(line[np.isfinite(line)], levels) for line in self._lines(values)]
        weights = np.array([[direction.shape[1] ** -0.5] for direction in self._directions])
        self._weights = (
            weights / weights.sum() / levels.size / [[self._blocks(d)] for d in self._directions]
        )


class Energy(_HalfSpaces):
    """Szekely and Rizzo's ``2 E|X - Y| - E|X - X'| - E|Y - Y'|``, for standardised blocks.

    On a line it is twice the integral of the squared difference of the distribution functions, and
    in more dimensions a multiple of the mean of that over directions. Both are done by quadrature,
    so the cost grows with the rows and not with their square.
    """

    _metric = "sqeuclidean"

    def __init__(self, values: Floats, units: Floats, longest: int | None) -> None:
        super().__init__(values, units)
        d, length = len(values), min(longest or 3, int(self._runs.max()))
        q = d * length
        normals = np.random.default_rng(0).standard_normal((-(-48 // q) if q > 1 else 1, q, q))
        self._directions = list(np.linalg.qr(normals)[0].reshape(-1, d, length).copy())
        grid = np.linspace(-1, 1, _CUTS) * math.asinh(20.0)
        self._cuts = [np.sinh(grid)] * len(self._directions)
        mean_projection = special.poch(q / 2 + 0.5, -0.5) / math.sqrt(math.pi)
        squares = 2 * np.cosh(grid) * (grid[1] - grid[0]) / mean_projection / len(self._cuts)
        self._weights = np.sqrt(squares) / self._blocks(self._directions[0])


class Custom(Distance):
    """A user's ``function(data, simulated)``, averaged over copies. A summary is the series."""

    def __init__(self, values: Floats, units: Floats, function: Callable[..., Any]) -> None:
        super().__init__(values, units)
        self._function, self._gaps = function, 0 * values
        self._shape = (-1, values.shape[1], len(values))[: 2 + (len(values) > 1)]

    def summarise(self, values: Floats) -> Floats:
        """Return the copies, one after another."""
        return np.ravel((values + self._gaps).T)

    def compare(self, own: Floats, others: Floats) -> Floats:
        """Call the function for each copy, on arrays that it is free to change."""
        data = own.reshape(self._shape)[0]
        found = [
            [self._function(data.copy(), copy.copy()) for copy in row.reshape(self._shape)]
            for row in others
        ]
        if np.ndim(found) != 2:
            raise TypeError(f"distance must return one number, not {found[0][0]!r}.")
        return np.asarray(np.mean(found, axis=1), np.float64)


def make_distance(distance: Any, block: int | None, values: Floats, units: Floats) -> Distance:
    """Return the distance that the options name."""
    if callable(distance):
        if block is not None:
            raise ValueError("block has no meaning with your own distance. Leave it out.")
        return Custom(values, units, distance)
    longest = None if block is None else whole_number("block", block, 1, 1024)
    kinds: dict[str, Callable[..., Distance]] = {
        "distributional": Waves,
        "cubes": Cubes,
        "energy": Energy,
    }
    return kinds[one_of("distance", distance, kinds)](values, units, longest)
