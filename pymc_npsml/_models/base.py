"""What every model has: parameters, outcomes, and ``simulate``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np

from .._checks import MAX_ROWS, Seed, seed_for, warn, whole_number, within_memory
from .._data import Data, read_data
from .._numerics.blocks import Block
from .._numerics.euler import Draws, Dynamics
from .._numerics.jit import Floats, Ints, frozen
from .._numerics.rows import UNIT
from .compiler import Loop
from .outcomes import Outcome, Outliers, describe_outliers
from .parameters import Bounds, Parameters, inside
from .shocks import Sampler
from .trials import trial_points

Initial = float | Sequence[float] | Callable[[Any], Any] | None
Replicator = Callable[[Floats], Floats]  # one row of parameters to (columns, rows, copies)
BURN_IN = 200
_NO_DYNAMICS = Dynamics(Block(), Block(), Block(), 0, frozen(np.empty((0, 1)), np.int64), 1, 1.0)


class Model(ABC):
    """A simulator with named, bounded parameters."""

    _lags = 0
    _continuous_time = False
    _latent = False
    _long_memory = False  # whether a row may depend on more than its ``_lags``
    _weighted = False
    _substeps = 0
    _max_count = 0  # of jumps in a step
    _initial: Initial = None

    def __init__(self, params: Bounds) -> None:
        self._parameters = Parameters(params)

    def _observe(self, outcomes: Sequence[Outcome], outliers: Outliers | None = None) -> None:
        """Say what the model's data looks like. Every subclass does so when it is built."""
        self._outcomes = tuple(outcomes)
        self._mixture = describe_outliers(outliers, outcomes, self._parameters)
        self._columns = self._mixture.columns

    @property
    def params(self) -> dict[str, tuple[float | None, float | None]]:
        """Each parameter's bounds, in the order of every array of parameters."""
        return self._parameters.bounds

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._parameters.names)})"

    def __getstate__(self) -> bytes:
        # Plain pickle cannot store a lambda or a closure.
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def simulate(
        self,
        theta: Any,
        size: int,
        *,
        dt: Any = None,
        covariates: Any = None,
        groups: Any = None,
        initial: Any = None,
        random_seed: Seed = None,
    ) -> Floats:
        """Simulate data.

        Parameters
        ----------
        theta : mapping
            Each parameter's value: a number, or one for each row.
        size : int
            The number of rows.
        dt, covariates, groups : optional
            As for `NPSML`, with ``size`` rows.
        initial : float or array, optional
            The first row of a series, or its first ``lags`` rows, oldest first. The default is the
            model's own. If it has none, the series starts after 200 discarded steps.
        random_seed : int or Generator, optional
            Without one, every call gives the same data.

        Returns
        -------
        ndarray
            Of shape ``(size,)``, or ``(size, columns)`` for vector observations.
        """
        size, d = whole_number("size", size, 1, MAX_ROWS), len(self._outcomes)
        values = self._parameters.matrix(theta, size)
        self._parameters.require_within(values)
        data = self._read(np.full((size, d), np.nan), dt, covariates, groups)
        rng, table = np.random.default_rng(seed_for("simulate", random_seed)), data.table.copy()
        if self._lags:
            for first in _first_rows(table[:, UNIT], self._lags):
                own = values[first[0] % len(values)][None]
                start = self._start(own, table[first[0]], initial, data, rng)
                table[first, :d] = start[: len(first)]
        elif initial is not None:
            raise ValueError(
                "initial gives the first rows of a series, but these rows do not depend on earlier "
                "ones. Leave it out. A hidden state's start belongs to the model."
            )
        self._fill(values, table, table, data.usual_dt, rng)
        failed = ~np.isfinite(table[:, :d]).all(axis=1)
        if failed.any():
            warn(
                f"{failed.sum()} of the {size} simulated rows are not finite, the first being row "
                f"{failed.argmax()}. Check the parameters, and that the model is defined wherever "
                "it can go."
            )
        return np.ascontiguousarray(table[:, 0] if d == 1 else table[:, :d])

    def _start(
        self, theta: Floats, row: Floats, initial: Any, data: Data, rng: np.random.Generator
    ) -> Floats:
        """Return the first ``lags`` observations of the unit that starts with this row."""
        shape = (self._lags, len(self._outcomes))
        initial = self._initial if initial is None else initial
        if initial is not None:
            start = np.asarray(
                initial(self._parameters.named(theta[0])) if callable(initial) else initial, float
            )
            if start.size not in (1, shape[1], shape[0] * shape[1]) or not np.isfinite(start).all():
                raise ValueError(
                    f"initial must be finite and fill the shape {shape}, not {start!r}."
                )
            return np.resize(start, shape)
        table = np.tile(row, (self._lags + BURN_IN, 1))
        table[:, : shape[1]] = np.nan
        support = self._columns.support
        table[: self._lags, : shape[1]] = inside(*support.T)
        if self._continuous_time:  # many diffusions cannot leave 0
            table[0, : shape[1]][np.isinf(support).all(axis=1)] = 1.0
        self._fill(theta, table, table, data.usual_dt, rng)
        return table[-self._lags :, : shape[1]]

    def _read(
        self, source: Any, dt: Any, covariates: Any, groups: Any, ordered: bool = False
    ) -> Data:
        """Read data, and check that it is what this model simulates."""
        if isinstance(source, Data):
            return source
        if dt is not None and not self._continuous_time:
            warn(f"dt has no effect on a {type(self).__name__}. To use it, pass it as a covariate.")
            dt = None
        ordered = ordered or self._latent or self._lags > 0
        data = read_data(source, ordered=ordered, dt=dt, covariates=covariates, groups=groups)
        if len(data.frame.names) != len(self._outcomes):
            raise ValueError(
                f"The data has {len(data.frame.names)} column(s), but the model simulates "
                f"{len(self._outcomes)}. Observations go in rows; pass other columns as "
                "covariates=."
            )
        self._check_covariates(data.n_covariates)
        for c, outcome in enumerate(self._outcomes):
            outcome._check(data.frame, c)
        return data

    def _check_covariates(self, n_covariates: int) -> None:
        if n_covariates:
            raise ValueError(
                f"A {type(self).__name__} takes no covariates. Give a parameter one value a row "
                "instead."
            )

    def _step(self, n_covariates: int, seed: list[int]) -> tuple[Block, Any]:
        """Return the block that makes whole draws, if there is one, and what keeps it alive."""
        return Block(), None

    def _dynamics(self, usual_dt: float, loop: Loop | None = None) -> Dynamics:
        """Return the jump-diffusion that makes the draws, if any, fused into a loop if possible."""
        return _NO_DYNAMICS

    @property
    def _n_shocks(self) -> int | None:
        """The number of shocks that matter to a draw, or None if they are not ours to choose."""
        return None

    def _draws(self, sampler: Sampler, n: int, n_sets: int, reach: int) -> Draws:
        """Return sets of n draws' shocks, for intervals of up to ``reach`` usual steps."""
        raise TypeError(f"A {type(self).__name__} cannot be simulated one step from the data.")

    def _replicator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Replicator:
        """Return a function that simulates n copies of a table, always from the same shocks.

        The table has each unit's rows together. This default makes one copy at a time.
        """
        check_copies(n, table.size)
        seeds, d = rng.integers(2**62, size=n), len(self._outcomes)

        def simulate(theta: Floats) -> Floats:
            out = np.empty((d, len(table), n))
            for i, seed in enumerate(seeds):
                own = table.copy()
                self._fill(theta, own, own, usual_dt, np.random.default_rng(seed))
                out[:, :, i] = own[:, :d].T
            return out

        return simulate

    def _copies(
        self, theta: Floats, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Floats:
        """Simulate n copies of a table once. Errors in a user's code pass through."""
        return self._replicator(table, usual_dt, n, rng)(theta)

    def _like(self, data: Data, theta: Floats, rng: np.random.Generator) -> Data:
        """Return simulated data with the start, gaps, steps, covariates and units of other data."""
        table, d = np.array(data.table), len(self._outcomes)
        if self._long_memory:
            order = table[:, UNIT].argsort(kind="stable")
            table[order, :d] = self._copies(theta, table[order], data.usual_dt, 1, rng)[:, :, 0].T
        else:
            self._fill(theta, table, table, data.usual_dt, rng)
        gaps = np.isnan(data.frame.values)
        if not np.isfinite(table[:, :d][~gaps]).all():
            raise ArithmeticError("the simulated data is not finite")
        table[:, :d][gaps] = np.nan
        return Data(replace(data.frame, values=frozen(table[:, :d])), frozen(table), data.usual_dt)

    def _with_substeps(self, substeps: int) -> "Model":
        """Return a model in continuous time with another number of Euler steps."""
        raise NotImplementedError

    def _identity(self, data: Data) -> dict[str, Any]:
        """Return what tells this model from another: its bounds, and a few rows that it makes."""
        theta = trial_points(self._parameters.lower, self._parameters.upper)[:1]
        table = data.table[:20]
        table = table[table[:, UNIT].argsort(kind="stable")]
        rows = self._copies(theta, table, data.usual_dt, 1, np.random.default_rng(0))
        return {"params": self.params, "rows": rows}

    @abstractmethod
    def _fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        """Simulate the rows of a table, given those of ``past``, which may be the same table."""


def check_copies(n: int, size: int) -> None:
    """Refuse n copies of a data set, of this many numbers each, if they would not fit in memory."""
    within_memory(f"{n:,} simulated copies of the data", 4.0 * n * size, "Lower n_sim.")


def _first_rows(units: Floats, n: int) -> list[Ints]:
    """Return the first n rows of each unit."""
    order = units.argsort(kind="stable")
    return [rows[:n] for rows in np.split(order, np.flatnonzero(np.diff(units[order])) + 1)]
