"""Models whose state is not observed, and which so cannot be simulated one step from the data."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from .._arrays import Floats
from .._checks import MAX_ROWS, whole_number
from .._compile.interface import Argument, leaves
from .._compile.snapshot import snapshot
from .._numerics.table import UNIT
from .._numerics.units import opens_unit, order_by_unit
from .._running.pickling import replaced
from .diffusion import STATE_ARGUMENTS, DiffusionSimulator
from .kernels.continuous_time import diffusion_paths, substeps_into_rows
from .kernels.discrete_time import state_space_paths
from .observation import Observation
from .outcomes import Continuous
from .parameters import Bounds
from .shocks import draw_shocks, read_kinds
from .simulator import (
    MOST_COMPONENTS,
    ContinuousTime,
    Initial,
    Memory,
    PathSimulator,
    Simulator,
    check_path_memory,
)
from .trials import (
    N_TRIALS,
    Function,
    ModelError,
    adopt,
    as_shocks,
    compiled,
    trial_points,
    try_out,
)


class HiddenStateSimulator(Simulator):
    """A model whose every unit starts from ``initial``, ``burn_in`` steps before its first row."""

    memory = Memory.HIDDEN_STATE
    n_states: int

    def __init__(self, params: Bounds, initial: Initial, burn_in: int) -> None:
        super().__init__(params)
        self.initial = initial
        self.burn_in = whole_number("burn_in", burn_in, 0, MAX_ROWS)

    @abstractmethod
    def path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Return the paths' simulator, which here also takes one row of parameters a row."""

    def fill(
        self, theta: Floats, past: Floats, table: Floats, usual_dt: float, rng: np.random.Generator
    ) -> None:
        """Simulate one whole path. The rows of ``past`` do not tell the state, and are ignored."""
        order = order_by_unit(table[:, UNIT])
        values = self.paths(
            theta[order] if len(theta) > 1 else theta, table[order], usual_dt, 1, rng
        )
        table[order, : self.n_columns] = values[:, :, 0].T

    def initial_states(self, theta: Floats) -> Floats:
        """Return the initial state for each row of parameters; NaN where there is none."""
        states = np.empty((len(theta), self.n_states))
        for state, values in zip(states, theta, strict=True):
            try:
                state[:] = self._initial_state(values)
            except ModelError:
                raise
            except (ArithmeticError, ValueError):  # as a stationary mean does at a unit root
                state[:] = np.nan
        return states

    def _initial_state(self, theta: Floats) -> Floats:
        value = self.initial
        if callable(value):
            with np.errstate(all="ignore"):
                value = value(self.parameters.named(theta))
        try:
            return np.array(value, float)
        except (TypeError, ValueError):
            raise ModelError(f"initial must give one or more numbers, not {value!r}.") from None

    def _trial_initial_state(self) -> Floats:
        return self._initial_state(trial_points(self.parameters.lower, self.parameters.upper)[0])


class StateSpaceSimulator(HiddenStateSimulator):
    """The inside of a `StateSpace`."""

    def __init__(
        self,
        advance: Function,
        observe: Function,
        params: Bounds,
        initial: Initial,
        shocks: int | Sequence[str],
        burn_in: int,
    ) -> None:
        super().__init__(params, snapshot(initial), burn_in)
        self.shock_kinds = read_kinds(shocks)
        functions = {
            role: snapshot(adopt(role, function, ("theta", "state", "eps"), self.parameters))
            for role, function in {"advance": advance, "observe": observe}.items()
        }
        length, sizes = self._find_length_of_state(functions)
        self.n_states = length or 1
        self.observation = Observation([Continuous()] * sizes["observe"], self.parameters)

        arguments = (
            Argument(False, 0, length),
            Argument(False, self.n_states, self.shock_kinds.size),
        )
        nothing_shared = np.empty((N_TRIALS, 0))
        own = np.hstack(self._trial_arguments(length))
        self.advance, self.observe = (
            compiled({role: function}, self.parameters, arguments, sizes[role], nothing_shared, own)
            for role, function in functions.items()
        )

    def path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Run all paths side by side."""
        steps = len(table) + self.burn_in * np.unique(table[:, UNIT]).size
        check_path_memory(n, steps * self.shock_kinds.size + table.size)
        shocks = draw_shocks(self.shock_kinds, steps, n, rng)
        advance = self.advance.pointer
        observe = self.observe.pointer

        def simulate(theta: Floats) -> Floats:
            out = np.empty((self.n_columns, len(table), n))
            starts = self.initial_states(theta)
            state_space_paths(advance, observe, self.burn_in, theta, starts, table, shocks, out)
            return out

        return simulate

    def _trial_arguments(self, length: int | None) -> tuple[Floats, Floats]:
        states = trial_points(np.zeros(length or 1), np.ones(length or 1))
        shocks = draw_shocks(self.shock_kinds, N_TRIALS, 1, np.random.default_rng(0))
        return states, shocks[:, :, 0]

    def _find_length_of_state(
        self, functions: dict[str, Function]
    ) -> tuple[int | None, dict[str, int]]:
        """Return the state's length, None for a number, and how many values each function gives."""
        start = self._trial_initial_state()
        if start.ndim > 1 or not start.size or not np.isfinite(start).all():
            raise ModelError(f"initial must be a finite number or a flat sequence, not {start}.")
        failures = []
        # A lone number may stand for every component.
        for length in [start.size] if start.ndim else [None, *range(1, MOST_COMPONENTS)]:
            cases = [
                (state if length else state[0], as_shocks(eps))
                for state, eps in zip(*self._trial_arguments(length), strict=True)
            ]
            try:
                sizes = {
                    role: len(leaves(try_out(role, function, self.parameters, cases)[0]))
                    for role, function in functions.items()
                }
            except ModelError:
                raise
            except (IndexError, TypeError, ValueError) as error:
                failures.append(str(error))
                continue
            if sizes["advance"] == (length or 1):
                return length, sizes
            failures.append(f"advance returns {sizes['advance']} value(s) for {length or 1}")
        raise ModelError(
            f"The model fails for a state shaped like initial: {failures[0]}. Give initial one "
            "value for each component of the state."
        )


class HiddenDiffusionSimulator(HiddenStateSimulator, ContinuousTime):
    """The inside of what `Diffusion.observed_as` returns."""

    def __init__(self, process: DiffusionSimulator, observe: Function, burn_in: int) -> None:
        if process.initial is None:
            raise ValueError("Give the Diffusion an initial state, since the data cannot give one.")
        super().__init__(process.parameters.bounds, process.initial, burn_in)
        self.process = process
        self.substeps = process.substeps
        self.n_states = process.n_columns
        if self._trial_initial_state().shape not in ((), (self.n_states,)):
            raise ValueError(f"initial must have {self.n_states} value(s), as the state has.")
        function = snapshot(adopt("observe", observe, STATE_ARGUMENTS, self.parameters))
        d = len(leaves(process.try_on_state("observe", function)[0]))
        self.observation = Observation([Continuous()] * d, self.parameters)
        self.observe = process.compile_on_state({"observe": function}, d)

    def with_substeps(self, substeps: int) -> Self:
        """Return the model with another number of Euler steps."""
        return replaced(self, process=self.process.with_substeps(substeps), substeps=substeps)

    def path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Run all paths side by side."""
        dynamics = self.process.dynamics(usual_dt)
        counts = substeps_into_rows(dynamics, table)
        counts[opens_unit(table[:, UNIT])] = self.burn_in * self.substeps
        shocks = self.process.draw_path_shocks(table, counts, n, rng)

        def simulate(theta: Floats) -> Floats:
            out = np.empty((self.n_columns, len(table), n))
            starts = self.initial_states(theta)
            diffusion_paths(
                dynamics, self.observe.pointer, theta, starts, table, counts, shocks, out
            )
            return out

        return simulate
