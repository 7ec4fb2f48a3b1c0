"""Draw hidden states and predictions from a filter's particles.

Each step leaves weighted pairs of states, before and after it. A smoothed path is drawn backward
(Godsill, Doucet and West 2004), but with no transition density: given the state after a step, it
takes a pair that ends near there, and corrects its start by regression. That is exact for a linear
Gaussian model, and lets the regression's errors depend on the state in others.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats, Ints
from ..._data import Data
from ..._models.hidden import HiddenStateSimulator
from ..._numerics.table import DT, ORIGIN, UNIT, take_rows
from .engine import FilterEngine
from .kernels.paths import draw_backward, draw_filtered, steps_into_rows
from .kernels.rows import Panel
from .structure import Structure

_REAL_LINE = (-np.inf, np.inf)


def _key(rng: np.random.Generator) -> int:
    return int(rng.integers(2**61))


@dataclass(frozen=True)
class History:
    """A filter's run over a table. Draws of states are ``(draws, rows, carried inputs)``.

    The last row that supplies a unit's first lags has its start, and earlier ones NaN. The draws
    have rows for absent periods too.
    """

    simulator: HiddenStateSimulator
    data: Data
    structure: Structure
    engine: FilterEngine
    rows: Panel
    theta: Floats

    def _units(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield each unit's rows, the steps that end at them, and its particles."""
        rows = self.rows
        counts = steps_into_rows(self.engine.plan.process, rows)
        for unit, (first, end) in enumerate(zip(rows.firsts, rows.starts[1:], strict=True)):
            if first == end:
                continue
            own = rows.order[first:end]
            steps = np.cumsum(counts[own])
            particles = self.engine.record(rows, self.theta, unit, steps[-1] + 1)
            lost = ~particles[steps, -1].any(axis=1)
            if lost.any():
                raise ValueError(
                    f"No state explains row {rows.sources[own[lost.argmax()]]} at "
                    f"{self.simulator.parameters.describe(self.theta[0])}. Check the row."
                )
            if first > rows.starts[unit]:
                own = rows.order[first - 1 : end]
                steps = np.append(0, steps)
            yield own, steps, particles

    def _blank(self, n: int) -> Floats:
        return np.full((n, len(self.rows.table), self.engine.plan.process.model.n_carried), np.nan)

    def filtered(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw each row's state, apart from the other rows', given the rows up to it."""
        out = self._blank(n)
        for own, steps, particles in self._units():
            out[:, own] = draw_filtered(particles, n, _key(rng))[:, steps]
        return out

    def last(self, n: int, rng: np.random.Generator) -> Floats:
        """Return ``(units, carried inputs, draws)`` at each unit's last row."""
        rows = self.rows
        out = np.full((rows.firsts.size, self.engine.plan.process.model.n_carried, n), np.nan)
        started = np.flatnonzero(rows.firsts < rows.starts[1:])
        for unit, (_, _, particles) in zip(started, self._units(), strict=True):
            out[unit] = draw_filtered(particles[-1:], n, _key(rng))[:, 0].T
        return out

    def smoothed(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw whole paths given all rows."""
        out = self._blank(n)
        plan = self.engine.plan.particles
        c = len(plan.supports)
        discrete = np.pad(self.structure.discrete, (0, c - self.structure.discrete.size))
        for own, steps, particles in self._units():
            states = particles[:, c:-1].swapaxes(0, 1)[:, particles[:, -1] > 0]
            ends = np.column_stack([states.min(axis=1), states.max(axis=1)])
            is_inside = (ends - plan.supports) * [1, -1]
            bounds = np.where((is_inside >= 0).all(axis=1)[:, None], plan.supports, _REAL_LINE)
            is_clear = (is_inside > 0).all(axis=1) & (plan.touches == 0) & ~discrete
            scales = np.where(is_clear[:, None], bounds, _REAL_LINE)
            paths = draw_backward(particles, bounds, scales, np.flatnonzero(discrete), n, _key(rng))
            out[:, own] = paths[:, steps]
        return out

    def predict(self, draws: Floats, rng: np.random.Generator) -> None:
        """Write ``(draws, rows, columns)`` values, each row given those before it."""
        n = len(draws)
        rows = self.rows
        theta = take_rows(self.theta, rows.sources)
        place = np.arange(len(rows.table))
        unit = np.searchsorted(rows.starts, place, side="right") - 1
        is_early = place <= rows.firsts[unit]
        out = np.empty((self.simulator.n_columns, len(rows.table), n))

        early = rows.order[is_early]
        usual_dt = self.data.usual_dt
        table = rows.table[early]
        out[:, early] = self.simulator.paths(take_rows(theta, early), table, usual_dt, n, rng)

        # Every later row is simulated as a unit of its own, from the state at the row before.
        later = rows.order[~is_early]
        before = rows.order[place[~is_early] - 1]
        table = rows.table[later]
        table[:, UNIT] = later
        table[:, ORIGIN] = rows.times[before] + table[:, DT]
        states = np.ascontiguousarray(self.filtered(n, rng)[:, before].transpose(1, 2, 0))
        if later.size:
            own = take_rows(theta, later)
            out[:, later] = self.simulator.resume(own, table, usual_dt, states, rng)
        is_given = ~np.isnan(rows.pinned).all(axis=1)
        is_given[rows.order[place < rows.firsts[unit]]] = True
        is_drawn = ~is_given[rows.places]
        draws[:, is_drawn] = out.T[:, rows.places[is_drawn]]
