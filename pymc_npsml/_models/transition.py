"""Models in discrete time: ``y = step(theta, x, eps)``, Kristensen and Shin's eq. 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Floats
from .._checks import MAX_COLUMNS, whole_number
from .._compile.interface import Argument, FunctionPointer, leaves
from .._data import Data
from .._graph.functions import CompiledFunction
from .._graph.snapshot import snapshot
from .._numerics.table import N_BOOKKEEPING
from .._running.pickling import replaced
from .covariates import TrialRows
from .kernels.discrete_time import Stepper, transition_paths, transition_series
from .observation import Observation
from .outcomes import Continuous, Outcome, Outliers, read_outcomes
from .parameters import Bounds
from .shocks import draw_shocks, read_kinds, transform
from .simulator import DirectSimulator, Initial, PathSimulator, Simulator, check_path_memory
from .trials import (
    N_TRIALS,
    Function,
    ModelError,
    adopt_copy,
    as_shocks,
    compiled,
    try_out,
)

# A weighted step is simulated by resampling one of this many draws, and moving each of its shocks
# so many times. Those carry a normal shock that the weights tilt by 30 standard deviations.
_CANDIDATES = 4096
_MOVES = 600
_TRIAL_SPREAD = 1.5  # of the trial shocks, wide enough to reach a function's rarer branches
# An IndexError says that x is too short, but a ValueError may mean anything. Past this many
# covariates, one ends the search for x's length.
_PLAUSIBLE_COVARIATES = 50


class TransitionSimulator(DirectSimulator):
    """The inside of a `Transition`."""

    def __init__(
        self,
        step: Function,
        params: Bounds,
        shocks: int | Sequence[str],
        lags: int,
        outcomes: Outcome | Sequence[Outcome] | None,
        weighted: bool,
        outliers: Outliers | None,
        initial: Initial,
    ) -> None:
        super().__init__(params)
        self.shock_kinds = read_kinds(shocks)
        self.lags = whole_number("lags", lags, 0, MAX_COLUMNS)
        self.weighted = bool(weighted)
        self._moves = _MOVES if weighted else 0
        self.initial = snapshot(initial)
        self._function = adopt_copy("step", step, ("theta", "x", "eps"), self.parameters)
        self._trial_x = TrialRows([self._function], self.lags)
        self._compiled: dict[tuple[int, bool], CompiledFunction] = {}

        # Undeclared outcomes are known only from what step returns, so it is first tried with one.
        declared = () if outcomes is None else read_outcomes(outcomes)
        self.observation = Observation(declared or [Continuous()], self.parameters)
        self._least_x, self._n_results = self._find_shortest_x()
        n_values = self._n_results - 1 if self.weighted else self._n_results
        outcomes = declared or [Continuous()] * max(n_values, 1)
        self.observation = Observation(outcomes, self.parameters, outliers, n_values)
        self.observation.require_results("step", self._n_results, self.weighted)

    def check_covariates(self, data: Data) -> None:
        """Raise an error unless ``step`` accepts the lags and the data's covariates."""
        n_covariates = data.n_covariates
        n_x = self._length_of_x(n_covariates)
        try:
            fits = n_x == self._least_x or self._count_results(n_x) == self._n_results
        except (IndexError, ValueError):
            fits = False
        if not fits:
            raise ValueError(
                f"step needs {self._least_x} value(s) in x, but gets {n_x}: {n_x - n_covariates} "
                f"lagged and {n_covariates} covariate(s). Change lags= or covariates=."
            )
        self._trial_x.require_cases(self._try_step, self.observation, data)

    def step(self, n_covariates: int, seed: list[int]) -> tuple[FunctionPointer, Any]:
        """Return ``step`` for draws that share their ``x``."""
        function = self._compiled_step(n_covariates, shared_x=True)
        return function.pointer, function

    def compiled_functions(self, n_covariates: int) -> list[CompiledFunction]:
        """Return ``step`` for draws that share their ``x``."""
        return [self._compiled_step(n_covariates, shared_x=True)]

    def fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        """Simulate the rows of a table, each given its lags in ``past``."""
        stepper = Stepper(
            step=self._compiled_step(self._count_covariates(table), shared_x=True).pointer,
            lags=self.lags,
            shock_kinds=self.shock_kinds,
            candidates=_CANDIDATES if self.weighted else 1,
            moves=self._moves,
            columns=self.observation.linked_columns(),
        )
        outliers = self.observation.draw_outliers(theta, len(table), rng)
        transition_series(stepper, theta, past, outliers, rng, table)

    def _path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Run all paths side by side, if a draw is its own observation."""
        if self.weighted or not self.observation.is_direct:
            return super()._path_simulator(table, usual_dt, n, rng)
        check_path_memory(n, len(table) * self.shock_kinds.size + table.size)
        shocks = draw_shocks(self.shock_kinds, len(table), n, rng)
        function = self._compiled_step(self._count_covariates(table), shared_x=False)

        def simulate(theta: Floats) -> Floats:
            out = np.empty((self.n_columns, len(table), n))
            transition_paths(function.pointer, self.lags, theta[0], table, shocks, out)
            return out

        return simulate

    def identity(self, data: Data) -> dict[str, Any]:
        """Resample alone, as for the rows whose digest stored checkpoints hold."""
        return Simulator.identity(replaced(self, _moves=0), data)

    def _count_covariates(self, table: Floats) -> int:
        return int(table.shape[1] - self.n_columns - N_BOOKKEEPING)

    def _length_of_x(self, n_covariates: int) -> int:
        return self.lags * self.n_columns + n_covariates

    def _compiled_step(self, n_covariates: int, shared_x: bool) -> CompiledFunction:
        """Return ``step`` for draws that have one ``x``, or each their own before their shocks."""
        n_x = self._length_of_x(n_covariates)
        if (n_x, shared_x) not in self._compiled:
            x = self._trial_x.rows(self.observation, n_x)
            eps = self._trial_shocks()
            own = eps if shared_x else np.hstack([x, eps])
            arguments = (
                Argument(shared_x, 0, n_x),
                Argument(False, 0 if shared_x else n_x, self.shock_kinds.size),
            )
            function = compiled(
                {"step": self._function}, self.parameters, arguments, self._n_results, x, own
            )
            # To replace another thread's would free the loop that it may be running.
            self._compiled.setdefault((n_x, shared_x), function)
        return self._compiled[n_x, shared_x]

    def _trial_shocks(self) -> Floats:
        normals = np.random.default_rng(0).standard_normal((self.shock_kinds.size, N_TRIALS))
        return transform(_TRIAL_SPREAD * normals, self.shock_kinds).T.copy()

    def _count_results(self, n_x: int) -> int:
        """Return the number of values that ``step`` returns for an x of this length."""
        return self._trial_x.search(self._try_step, self.observation, n_x)

    def _try_step(self, rows: Floats) -> int:
        cases = [(x, as_shocks(eps)) for x, eps in zip(rows, self._trial_shocks(), strict=False)]
        results = try_out("step", self._function, self.parameters, cases)
        if getattr(results[0], "ndim", 0) > 1:
            raise ModelError("step must return one draw, a number or a flat tuple, not a matrix.")
        return len(leaves(results[0]))

    def _find_shortest_x(self) -> tuple[int, int]:
        """Return the least length of x that works, and the number of results for it.

        Covariates come only with the data, so their number is not known yet.
        """
        failure = None
        for n_x in range(self.lags, self.lags + MAX_COLUMNS):
            try:
                return n_x, self._count_results(n_x)
            except ModelError:
                raise
            except (IndexError, ValueError) as error:
                failure = failure or error
                if n_x > self.lags + _PLAUSIBLE_COVARIATES and not isinstance(error, IndexError):
                    break
        raise ValueError(
            f"step fails for an x of any length, with {self.shock_kinds.size} shock(s): {failure}"
        ) from failure
