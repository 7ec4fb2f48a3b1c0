"""A very cheap likelihood of a diffusion, whose maximum is only good for a start.

Far from the data no row can be interpolated, so without it the start takes most of a fit's time.
"""

import numpy as np

from ..._arrays import Floats, Ints, frozen
from ..._criterion.core import Criterion, Description
from .engine import Driver
from .kernels.rows import Rows

_ROWS = 128
_ROWS_TO_RANK = 32  # which tell orders of magnitude apart


class Sketch(Criterion):
    """A few of a likelihood's terms, from a ``driver`` with few draws and steps."""

    def __init__(self, source: Criterion, driver: Driver, rows: Rows) -> None:
        super().__init__(source.simulator, source.data, source.options)
        self.parameters = source.parameters
        self._source = source
        self._run = driver.in_python(threads=1)
        # At random, since a stride might fall in step with a panel or a season.
        members = np.random.default_rng(0).permutation(np.sort(rows.order))[:_ROWS]
        self._rows = _copied(rows, members)

    @property
    def description(self) -> Description:
        """The source's."""
        return self._source.description

    @property
    def source_of_rows(self) -> object:
        """Itself, since its value is not the source's."""
        return self

    @property
    def n_terms(self) -> int:
        """The number of rows that were picked."""
        return len(self._rows.table)

    def terms(self, theta: Floats) -> Floats:
        """Return their log densities."""
        return self._run(self._rows, theta)

    def terms_to_rank(self, points: Floats) -> Floats:
        """Take still fewer rows, and all the points in one call."""
        n = min(self.n_terms, _ROWS_TO_RANK)
        rows = _copied(self._rows, np.tile(np.arange(n), len(points)))
        return self._run(rows, np.repeat(points, n, axis=0)).reshape(len(points), n)


def _copied(rows: Rows, members: Ints) -> Rows:
    """Return some terms as a table of their own, with a simulation each."""
    order = np.arange(members.size)
    starts = np.arange(members.size + 1)
    return Rows(frozen(rows.table[members]), rows.given[members], order, starts, order)
