"""Models whose hidden state moves in discrete time."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Bools, Floats
from .._checks import MAX_COLUMNS, whole_number
from .._compile.interface import Argument, FunctionPointer, leaves
from .._data import Data
from .._graph.functions import CompiledFunction
from .._graph.nodes import Node, input_node
from .._graph.snapshot import snapshot
from .._numerics.table import DT, N_BOOKKEEPING, UNIT
from .covariates import TrialRows
from .hidden import HiddenStateSimulator
from .kernels.state_space import HiddenModel, Start, state_space_paths
from .observation import Observation
from .outcomes import Continuous, Outcome, read_outcomes
from .parameters import Bounds
from .shocks import draw_shocks, read_kinds
from .simulator import MOST_COMPONENTS, NOT_RESUMED, Initial, PathSimulator, check_path_memory
from .trials import (
    N_TRIALS,
    Function,
    ModelError,
    adopt_copy,
    as_shocks,
    compiled,
    required_arguments,
    trial_points,
    try_out,
)

# The arguments after theta. A function may leave out those at the end.
_STEP_ARGUMENTS = ("state", "eps", "x")
_START_ARGUMENTS = ("eps", "x")
_LONGEST_X = 200  # that is tried before any data has come
_TRIAL_COUNT = 20
_NO_SHOCKS = np.empty((0, 0, 0))


class _Shape(NamedTuple):
    """The state's length, None for a number; that of x; and how many values each function gives."""

    length: int | None
    n_x: int
    sizes: dict[str, int]


class Graphs(NamedTuple):
    """A random ``start``, the ``next`` state, and the ``results`` of ``observe``, as nodes.

    Each is empty if its function is opaque. ``observe`` reads the inputs that are ``following``.
    The ``shocks`` come with their kinds.
    """

    start: list[Node]
    next: list[Node]
    results: list[Node]
    state: list[Node]
    following: list[Node]
    shocks: dict[Node, float]

    def shocks_of(self, nodes: Sequence[Node]) -> Bools:
        """Return which shocks some nodes read: all, for an opaque function's."""
        read = frozenset().union(*(node.reads for node in nodes))
        return np.array([not nodes or shock.value in read for shock in self.shocks])


class StateSpaceSimulator(HiddenStateSimulator):
    """The inside of a `StateSpace`.

    Attributes
    ----------
    arguments : dict
        The names of the arguments after ``theta`` that ``advance`` and ``observe`` take, and
        ``initial`` if it is random.
    """

    def __init__(
        self,
        advance: Function,
        observe: Function,
        params: Bounds,
        initial: Initial,
        shocks: int | Sequence[str],
        burn_in: int,
        lags: int,
        outcomes: Outcome | Sequence[Outcome] | None,
    ) -> None:
        super().__init__(params, snapshot(initial), burn_in)
        self.shock_kinds = read_kinds(shocks)
        self.lags = whole_number("lags", lags, 0, MAX_COLUMNS)
        given: dict[str, Any] = {"advance": advance, "observe": observe}
        # An argument with a default is the user's own, and is left alone.
        self.arguments = {
            role: _STEP_ARGUMENTS[: max(required_arguments(function) - 1, 2)]
            for role, function in given.items()
        }
        if callable(initial) and required_arguments(initial) > 1:
            given["initial"] = initial
            self.arguments["initial"] = _START_ARGUMENTS[: required_arguments(initial) - 1]
        self._functions = {
            role: adopt_copy(role, function, ("theta", *self.arguments[role]), self.parameters)
            for role, function in given.items()
        }
        self._trial_x = TrialRows(self._functions.values(), self.lags)
        self._compiled: dict[int, dict[str, CompiledFunction]] = {}
        if self.lags and not self.takes_x(*given):
            raise ValueError(
                f"lags={self.lags} has no effect, since no function takes x. Write "
                "advance(theta, state, eps, x) or observe(theta, state, eps, x)."
            )

        # Undeclared outcomes are known only from what observe returns, so it is tried with one.
        declared = () if outcomes is None else read_outcomes(outcomes)
        self.observation = Observation(declared or [Continuous()], self.parameters)
        self._shape = self._find_shape()
        self.n_states = self._shape.length or 1
        n_results = self._shape.sizes["observe"]
        outcomes = declared or [Continuous()] * n_results
        self.observation = Observation(outcomes, self.parameters, n_results=n_results)
        self.observation.require_results("observe", n_results)

    def takes_x(self, *roles: str) -> bool:
        """Return whether any of these functions takes the lags and covariates."""
        return any("x" in self.arguments.get(role, ()) for role in roles)

    def check_covariates(self, data: Data) -> None:
        """Raise an error unless the functions accept the lags and the data's covariates."""
        n_covariates = data.n_covariates
        if not self.takes_x(*self.arguments):
            if n_covariates:
                raise ValueError(
                    f"This {self.name} takes no covariates. Give advance or observe a fourth "
                    "argument, x."
                )
            return
        n_x = self.lags * self.n_columns + n_covariates
        try:
            fits = self._count_results(self._shape.length, n_x) == self._shape.sizes
        except (IndexError, ValueError):
            fits = False
        if not fits:
            raise ValueError(
                f"The model needs {self._shape.n_x} value(s) in x, but gets {n_x}: "
                f"{n_x - n_covariates} lagged and {n_covariates} covariate(s). Change lags= or "
                "covariates=."
            )
        attempt = functools.partial(self._try_all, self._shape.length)
        self._trial_x.require_cases(attempt, self.observation, data)
        after_gaps = np.flatnonzero(data.table[:, DT] > 1)
        if after_gaps.size and data.n_covariates and self.takes_x("advance"):
            raise ValueError(
                f"Periods are absent before {data.frame.rows(after_gaps)}, and advance needs their "
                "covariates. Add those rows, as with asfreq or reindex, and fill in their "
                "covariates. If no period is absent, pass plain arrays."
            )

    def compiled_functions(self, n_covariates: int) -> list[CompiledFunction]:
        """Return ``advance``, ``observe`` and any random start."""
        return list(self._compiled_functions(self.lags * self.n_columns + n_covariates).values())

    def graphs(self, n_covariates: int) -> Graphs:
        """Return those of the functions."""
        n_x = self.lags * self.n_columns + n_covariates
        found = {role: each.graph for role, each in self._compiled_functions(n_x).items()}
        d = self.n_states
        inputs = [input_node("columns", k) for k in range(2 * d + n_x + self.shock_kinds.size)]
        shocks = dict(zip(inputs[d + n_x : -d], self.shock_kinds.tolist(), strict=True))
        start, moved, results = (
            found.get(role) or [] for role in ("initial", "advance", "observe")
        )
        return Graphs(start, moved, results, inputs[:d], inputs[-d:], shocks)

    def compile(self, n_covariates: int, graph: Sequence[Node]) -> FunctionPointer:
        """Return the loop of a graph that was made from the model's, valid while that lives."""
        functions = self._compiled_functions(self.lags * self.n_columns + n_covariates)
        return functions["observe"].derived(graph)

    def hidden_model(self, n_covariates: int, theta: Floats | None = None) -> HiddenModel:
        """Return the model as kernels read it, compiling it if need be."""
        n_lagged = self.lags * self.n_columns
        functions = self._compiled_functions(n_lagged + n_covariates)
        if "initial" in functions:
            start = Start(
                functions["initial"].pointer, self._shape.sizes["initial"], self.no_states
            )
        else:
            start = self.fixed_start(theta)
        return HiddenModel(
            advance=functions["advance"].pointer,
            observe=functions["observe"].pointer,
            start=start,
            columns=self.observation.linked_columns(),
            n_states=self.n_states,
            n_carried=self.n_states + n_lagged * self.takes_x("advance", "observe"),
            lags=self.lags,
            n_x=n_lagged + n_covariates,
            n_shocks=self.shock_kinds.size,
            burn_in=self.burn_in,
        )

    def _path_simulator(
        self, table: Floats, usual_dt: float, n: int, rng: np.random.Generator
    ) -> PathSimulator:
        """Run all paths side by side."""
        n_units = np.unique(table[:, UNIT]).size
        shocks = self._draw_step_shocks(len(table) + self.burn_in * n_units, table, n, rng)
        start_shocks = _NO_SHOCKS
        if "initial" in self.arguments:
            start_shocks = draw_shocks(self.shock_kinds, n_units, n, rng)
        return lambda theta: self._run(theta, table, shocks, start_shocks, NOT_RESUMED)

    def resume(
        self,
        theta: Floats,
        table: Floats,
        usual_dt: float,
        states: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Run paths on from these states."""
        shocks = self._draw_step_shocks(len(table), table, states.shape[2], rng)
        return self._run(theta, table, shocks, _NO_SHOCKS, states)

    def _draw_step_shocks(
        self, steps: int, table: Floats, n: int, rng: np.random.Generator
    ) -> Floats:
        n_uniforms = 0 if self.observation.is_direct else self.n_columns
        check_path_memory(n, steps * (self.shock_kinds.size + n_uniforms) + table.size)
        shocks = draw_shocks(self.shock_kinds, steps, n, rng)
        if not n_uniforms:
            return shocks
        return np.concatenate([shocks, rng.random((steps, n_uniforms, n))], axis=1)

    def _run(
        self, theta: Floats, table: Floats, shocks: Floats, start_shocks: Floats, resumed: Floats
    ) -> Floats:
        model = self.hidden_model(table.shape[1] - self.n_columns - N_BOOKKEEPING, theta)
        out = np.empty((self.n_columns, len(table), shocks.shape[2]))
        state_space_paths(model, theta, table, shocks, start_shocks, resumed, out)
        return out

    def _compiled_functions(self, n_x: int) -> dict[str, CompiledFunction]:
        """Return the functions as loops over the inputs of ``kernels.state_space``."""
        if n_x not in self._compiled:
            length = self._shape.length
            k = self.shock_kinds.size
            trials = self._sound_arguments(self._trial_x.rows(self.observation, n_x))
            inputs = np.hstack([trials[name] for name in ("state", "x", "eps", "state")])
            nothing_shared = np.empty((N_TRIALS, 0))
            functions = {}
            for role, names in self.arguments.items():
                state_row = self.n_states + n_x + k if role == "observe" else 0
                places = {
                    "state": Argument(False, state_row, length),
                    "x": Argument(False, self.n_states, n_x),
                    "eps": Argument(False, self.n_states + n_x, k),
                }
                functions[role] = compiled(
                    {role: self._functions[role]},
                    self.parameters,
                    [places[name] for name in names],
                    self._shape.sizes[role],
                    nothing_shared,
                    inputs,
                )
            # To replace another thread's would free the loops that it may be running.
            self._compiled.setdefault(n_x, functions)
        return self._compiled[n_x]

    def _trial_arguments(self, length: int | None, x: Floats) -> dict[str, Floats]:
        shocks = draw_shocks(self.shock_kinds, N_TRIALS, 1, np.random.default_rng(0))
        return {
            "state": trial_points(np.zeros(length or 1), np.ones(length or 1)),
            "x": x,
            "eps": shocks[:, :, 0],
        }

    def _sound_arguments(self, x: Floats) -> dict[str, Floats]:
        """Return trial arguments, with whole numbers for states if a function fails on others."""
        length = self._shape.length
        trials = self._trial_arguments(length, x)
        if any(np.isnan(leaves(self._try(role, length, x))).any() for role in self.arguments):
            trials["state"] = np.ceil(_TRIAL_COUNT * trials["state"])
        return trials

    def _try(self, role: str, length: int | None, x: Floats) -> Any:
        """Return one of a function's results, for a state of this length and these rows of x."""
        trials = self._trial_arguments(length, x)
        values = {
            "state": trials["state"] if length else trials["state"][:, 0],
            "x": trials["x"],
            "eps": [as_shocks(eps) for eps in trials["eps"]],
        }
        cases = list(zip(*(values[name] for name in self.arguments[role]), strict=False))
        return try_out(role, self._functions[role], self.parameters, cases)[0]

    def _try_all(self, length: int | None, x: Floats) -> dict[str, int]:
        return {role: len(leaves(self._try(role, length, x))) for role in self.arguments}

    def _count_results(self, length: int | None, n_x: int) -> dict[str, int]:
        return self._trial_x.search(functools.partial(self._try_all, length), self.observation, n_x)

    def _lengths_of_state(self, n_x: int) -> list[int | None]:
        """Return the lengths that ``initial`` allows. One number may stand for each component."""
        if "initial" in self.arguments:
            attempt = functools.partial(self._try, "initial", None)
            start = np.array(self._trial_x.search(attempt, self.observation, n_x), float)
        else:
            start = self.trial_initial_state()
        if start.ndim > 1 or not start.size:
            raise ModelError(f"initial must be a number or a flat sequence, not {start}.")
        if not callable(self.initial) and not np.isfinite(start).all():
            raise ModelError(f"initial must be finite, not {start}.")
        return [start.size] if start.ndim else [None, *range(1, MOST_COMPONENTS)]

    def _find_shape(self) -> _Shape:
        """Return the shortest x, and then the shortest state, for which the functions work."""
        failures: list[str] = []
        longest_x = self.lags + _LONGEST_X if self.takes_x(*self.arguments) else 0
        for n_x in range(self.lags, longest_x + 1):
            lengths = _attempt(failures, self._lengths_of_state, n_x) or []
            for length in lengths:
                sizes = _attempt(failures, self._count_results, length, n_x)
                if sizes and sizes["advance"] == (length or 1):
                    return _Shape(length, n_x, sizes)
                if sizes:
                    failures.append(
                        f"advance returns {sizes['advance']} value(s) for {length or 1}"
                    )
        and_x = ", and an x of any length" if longest_x else ""
        raise ModelError(
            f"The model fails for a state shaped like initial{and_x}: {failures[0]}. Give initial "
            "one value for each component of the state."
        )


def _attempt(failures: list[str], function: Any, *arguments: Any) -> Any:
    """Return a trial's result; or None, and keep the cause, if other sizes may work."""
    try:
        return function(*arguments)
    except ModelError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        failures.append(str(error))
        return None
