"""Models whose simulator is any Python code."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._numerics.blocks import Block, python_block
from .._numerics.euler import Draws
from .._numerics.jit import Floats
from .._numerics.paths import observe_all
from .._numerics.rows import UNIT
from . import trials
from .base import Model, Replicator, check_copies
from .outcomes import Continuous, Outcome, Outliers, draw_outliers, read_outcomes
from .parameters import Bounds
from .shocks import Sampler, bundle
from .trials import Function

_TRIAL_SIZE = 37


class BlackBox(Model):
    """A simulator in any Python, run as it is, with its globals as they are at each call.

    `NPSML` takes its rows to be independent unless it is given ``lags``; the other methods take
    them as a series. `NPSML`, `SNE` and `SNM` reseed ``rng`` at every parameter value, and are
    smooth if the simulator then uses its random numbers in the same way each time. `SNPMD` does not
    need that.

    Parameters
    ----------
    simulate : callable
        ``simulate(theta, size, rng)`` returns ``size`` rows. ``theta`` is a named tuple, and
        ``rng`` a NumPy generator that must be the only source of randomness.
    params : mapping
        Each parameter's ``(lower, upper)`` bounds, with None for no bound.
    outcomes, outliers : optional
        As for `Transition`.

    Examples
    --------
    >>> model = BlackBox(
    ...     lambda theta, size, rng: rng.gumbel(theta.loc, theta.scale, size),
    ...     params={"loc": (None, None), "scale": (0, None)},
    ... )
    >>> model.simulate({"loc": 0.0, "scale": 1.0}, 100).shape
    (100,)
    """

    _long_memory = True

    def __init__(
        self,
        simulate: Function,
        params: Bounds,
        *,
        outcomes: Outcome | Sequence[Outcome] | None = None,
        outliers: Outliers | None = None,
    ) -> None:
        super().__init__(params)
        self._function = trials.adopt(
            "simulate", simulate, ("theta", "size", "rng"), self._parameters
        )
        self._trial, self._n_results = self._explore()
        self._observe(read_outcomes(outcomes or [Continuous()] * self._n_results), outliers)
        if self._n_results != self._columns.offset[-1]:
            raise ValueError(
                f"simulate returns {self._n_results} column(s), but {self._columns.offset[-1]} are "
                f"needed for {', '.join(map(repr, self._outcomes))}."
            )

    def _explore(self) -> tuple[Floats, int]:
        """Return parameters at which the simulator runs, and the number of its columns."""
        failures = []
        for theta in trials.trial_points(self._parameters.lower, self._parameters.upper):
            try:
                return theta, self._run(theta, _TRIAL_SIZE, np.random.default_rng(0)).shape[1]
            except Exception as error:  # a simulator may refuse some parameters in any way
                failures.append(error)
        raise failures[0]

    def _run(self, theta: Floats, size: int, rng: np.random.Generator) -> Floats:
        with np.errstate(all="ignore"):
            result = self._function(self._parameters.named(theta.tolist()), size, rng)
        columns = isinstance(result, tuple) and all(np.shape(part) == (size,) for part in result)
        rows = np.asarray(np.transpose(result) if columns else result)
        if rows.dtype.kind not in "biuf" or rows.ndim not in (1, 2) or len(rows) != size:
            raise TypeError(
                f"simulate must return numbers in {size} rows when size={size}, but returned "
                f"{rows.dtype} of shape {rows.shape}."
            )
        return np.ascontiguousarray(rows.reshape(size, -1), np.float64)

    def _draw(self, seed: list[int], theta: Floats, _: Floats, __: Floats, out: Floats) -> None:
        try:
            rows = self._run(theta, out.shape[1], np.random.default_rng(seed))
        except (ArithmeticError, ValueError):  # how NumPy and scipy refuse parameters
            rows = np.full((1, self._n_results), np.nan)
        out[: self._n_results] = rows.T

    def _trial_rows(self) -> Floats | None:
        """Return a few simulated rows, or None if a second run from that seed gives others."""
        first, second = (
            self._run(self._trial, _TRIAL_SIZE, np.random.default_rng(0)) for _ in range(2)
        )
        return first if np.array_equal(first, second, equal_nan=True) else None

    def _identity(self, data: Any) -> dict[str, Any]:
        rows = self._trial_rows()
        return {"params": self.params, "rows": self._function if rows is None else rows}

    def _require_repeatable(self) -> None:
        if self._trial_rows() is None:
            raise ValueError(
                "simulate draws its own random numbers, so every evaluation would differ and "
                "gradients would be noise. Draw from rng, and pass random_state=rng to scipy."
            )

    def _step(self, n_covariates: int, seed: list[int]) -> tuple[Block, Any]:
        self._require_repeatable()
        draw = functools.partial(self._draw, seed)
        return python_block(draw), draw

    def _copies(
        self, theta: Floats, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Floats:
        """Make each unit a run of its own."""
        units = np.split(table, np.flatnonzero(np.diff(table[:, UNIT])) + 1)
        runs = [Model._replicator(self, unit, usual_dt, n, rng) for unit in units]
        return np.concatenate([run(theta) for run in runs], axis=1)

    def _replicator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> Replicator:
        self._require_repeatable()
        check_copies(n, table.size)
        seed = rng.integers(2**62)

        def simulate(theta: Floats) -> Floats:
            try:
                return self._copies(theta, table, usual_dt, n, np.random.default_rng(seed))
            except (ArithmeticError, ValueError):  # how NumPy and scipy refuse parameters
                return np.full((len(self._outcomes), len(table), n), np.nan)

        return simulate

    def _draws(self, sampler: Sampler, n: int, n_sets: int, reach: int) -> Draws:
        if n_sets > 1 or sampler.sampling == "antithetic":
            raise ValueError("A BlackBox makes its own shocks: they cannot be fresh or antithetic.")
        return bundle([(np.empty((0, n)), np.full(n, 1 / n))])

    def _fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        n, d = len(table), len(self._outcomes)
        distinct, which = theta, np.zeros(n, np.int64)
        if len(theta) > 1:
            distinct, which = np.unique(theta, axis=0, return_inverse=True)
        for k, values in enumerate(distinct):
            rows = np.flatnonzero(which.ravel() == k)
            draws = self._run(values, rows.size, rng)
            table[rows, :d] = observe_all(self._columns, draws, rng.random((rows.size, d)))
        outliers = draw_outliers(self._mixture, theta, n, rng)
        table[:, :d] = np.where(np.isnan(outliers), table[:, :d], outliers)
