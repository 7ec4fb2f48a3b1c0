"""Models whose state is not observed, and which so cannot be simulated one step from the data."""

import functools
import numbers
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._arrays import Floats, Ints, frozen
from .._checks import MAX_ROWS, whole_number
from .._compile.interface import FunctionPointer, leaves
from .._data import Data
from .._graph.functions import CompiledFunction
from .._numerics.table import UNIT
from .._numerics.units import opens_unit, order_by_unit
from .._running.pickling import replaced
from .diffusion import STATE_ARGUMENTS, DiffusionSimulator
from .kernels.continuous_time import diffusion_paths, substeps_into_rows
from .kernels.state_space import HiddenModel, Start
from .observation import Observation
from .outcomes import Continuous
from .parameters import Bounds
from .shocks import read_kinds
from .simulator import NOT_RESUMED, ContinuousTime, Initial, Memory, PathSimulator, Simulator
from .trials import N_TRIALS, Function, ModelError, adopt_copy, compiled, trial_points

Seen = Function | int | Sequence[int]


class HiddenStateSimulator(Simulator):
    """A model whose every unit starts from ``initial``, ``burn_in`` steps before its first row."""

    memory = Memory.HIDDEN_STATE
    n_states: int
    shock_kinds: Floats

    def __init__(self, params: Bounds, initial: Initial, burn_in: int) -> None:
        super().__init__(params)
        self.initial = initial
        self.burn_in = whole_number("burn_in", burn_in, 0, MAX_ROWS)
        self._compiled_initial: CompiledFunction | None = None

    @abstractmethod
    def hidden_model(self, n_covariates: int, theta: Floats | None = None) -> HiddenModel:
        """Return the model as kernels read it: for any parameters, or only for ``theta``."""

    @abstractmethod
    def resume(
        self,
        theta: Floats,
        table: Floats,
        usual_dt: float,
        states: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Return paths that carry on from ``(units, carried inputs, paths)`` states.

        A unit's states are one step before its first row, whose time is the table's origin.
        """

    @abstractmethod
    def _path_simulator(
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

    @property
    def no_states(self) -> Floats:
        """The ``states`` of a ``Start`` that has a function."""
        return frozen(np.empty((0, self.n_states)))

    def fixed_start(self, theta: Floats | None) -> Start:
        """Return a start that is not random: for any parameters, or only for ``theta``."""
        if theta is None and callable(self.initial):
            size = self.trial_initial_state().size
            if self._compiled_initial is None:
                nothing = np.empty((N_TRIALS, 0))
                functions = {"initial": getattr(self.initial, "py_func", self.initial)}
                self._compiled_initial = compiled(
                    functions, self.parameters, (), size, nothing, nothing, quiet=True
                )
            return Start(self._compiled_initial.pointer, size, self.no_states)
        states = self._initial_states(np.empty((1, 0)) if theta is None else theta)
        return Start(FunctionPointer(), 0, frozen(states))

    def _initial_states(self, theta: Floats) -> Floats:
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

    def trial_initial_state(self) -> Floats:
        """Return a start that is not random, at some parameters."""
        theta = trial_points(self.parameters.lower, self.parameters.upper)[0]
        state = self._initial_state(theta)
        if not np.array_equal(state, self._initial_state(theta), equal_nan=True):
            raise ModelError(
                "initial draws its own random numbers, which would be the same for all units and "
                "differ between evaluations. In a StateSpace, write a random start as "
                "initial(theta, eps)."
            )
        return state


class HiddenDiffusionSimulator(HiddenStateSimulator, ContinuousTime):
    """The inside of what `Diffusion.observed_as` returns."""

    def __init__(self, process: DiffusionSimulator, observe: Seen, burn_in: int) -> None:
        if process.initial is None:
            raise ValueError("Give the Diffusion an initial state, since the data cannot give one.")
        super().__init__(process.parameters.bounds, process.initial, burn_in)
        self.process = process
        self.substeps = process.substeps
        self.chooses_substeps = process.chooses_substeps
        self.n_states = process.n_columns
        self.shock_kinds = read_kinds(process.n_brownian)
        if self.trial_initial_state().shape not in ((), (self.n_states,)):
            raise ValueError(f"initial must have {self.n_states} value(s), as the state has.")
        if isinstance(observe, numbers.Integral | list | tuple):
            observe = _components(observe, process)
        function = adopt_copy("observe", observe, STATE_ARGUMENTS, self.parameters)
        d = len(leaves(process.try_on_state("observe", function)[0]))
        self.observation = Observation([Continuous()] * d, self.parameters)
        self._observe = process.compile_on_state({"observe": function}, d)

    def with_substeps(self, substeps: int) -> Self:
        """Return the model with another number of Euler steps."""
        return replaced(self, process=self.process.with_substeps(substeps), substeps=substeps)

    def identity(self, data: Data) -> dict[str, Any]:
        """Take Euler's own steps, as the process does."""
        process = replaced(self.process, chooses_substeps=False)
        return Simulator.identity(replaced(self, process=process), data)

    def compiled_functions(self, n_covariates: int) -> list[CompiledFunction]:
        """Return the process's, and ``observe``."""
        return [*self.process.compiled_functions(n_covariates), self._observe]

    def hidden_model(self, n_covariates: int, theta: Floats | None = None) -> HiddenModel:
        """Return all but the dynamics. ``observe`` reads the time, and the state's own rows."""
        return HiddenModel(
            advance=FunctionPointer(),
            observe=self._observe.pointer,
            start=self.fixed_start(theta),
            columns=self.observation.columns,
            n_states=self.n_states,
            n_carried=self.n_states,
            lags=0,
            n_x=0,
            n_shocks=self.process.n_brownian,
            burn_in=self.burn_in,
        )

    def _path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Run all paths side by side."""
        counts = substeps_into_rows(self.process.dynamics(usual_dt), table)
        counts[opens_unit(table[:, UNIT])] = self.burn_in * self.substeps
        shocks = self.process.draw_path_shocks(table, counts, n, rng)
        return lambda theta: self._run(theta, table, usual_dt, counts, shocks, NOT_RESUMED)

    def resume(
        self,
        theta: Floats,
        table: Floats,
        usual_dt: float,
        states: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Run paths on from these states."""
        counts = substeps_into_rows(self.process.dynamics(usual_dt), table)
        shocks = self.process.draw_path_shocks(table, counts, states.shape[2], rng)
        return self._run(theta, table, usual_dt, counts, shocks, states)

    def _run(
        self,
        theta: Floats,
        table: Floats,
        usual_dt: float,
        counts: Ints,
        shocks: Floats,
        resumed: Floats,
    ) -> Floats:
        dynamics = self.process.dynamics(usual_dt)
        starts = (self._initial_states(theta), resumed)
        out = np.empty((self.n_columns, len(table), shocks.shape[2]))
        diffusion_paths(dynamics, self._observe.pointer, theta, starts, table, counts, shocks, out)
        return out


def _components(chosen: Any, process: DiffusionSimulator) -> Function:
    """Return the function that sees the state's components with these numbers."""
    d = process.n_columns
    places = [whole_number("A component", j, -d, d - 1) % d for j in np.atleast_1d(chosen).tolist()]
    if not places or len(set(places)) < len(places):
        raise ValueError(f"Give the numbers of one or more different components, not {chosen!r}.")
    if not process.has_vector_state:
        return lambda theta, y, t: y
    return functools.reduce(_joined, map(_component, places))


def _component(j: int) -> Function:
    return lambda theta, y, t: y[j]


def _joined(first: Function, second: Function) -> Function:
    return lambda theta, y, t: (first(theta, y, t), second(theta, y, t))
