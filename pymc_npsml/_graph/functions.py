"""Apply users' functions to many draws: by their graph, by numba, or else in Python."""

import contextlib
import functools
import os
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from .._checks import warn
from .._compile.interface import (
    Argument,
    CompiledLoop,
    FunctionPointer,
    PythonLoop,
    leaves,
    theta_type,
)
from .._compile.jit import python_pointer, require_compiler, run_loop
from .emit import compile_graph
from .nodes import Node, input_node, symbols
from .opaque import compile_opaque
from .trace import OpaqueError, trace

# Longer vectors are passed as arrays, since a tuple's compile time grows with its length.
_LONGEST_TUPLE = 64
# Compiled code rounds differently from Python. A difference of meaning is far larger than these.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-9  # of the largest result, for results that cancel to about zero
_FAILURES = (ArithmeticError, ValueError)  # where compiled code gives NaN, as for math.sqrt(-1)
_LONGEST_CAUSE = 200  # characters of numba's error, which can run to pages
# A second thread that built the same loop would free the one whose address the first has taken.
_BUILDING = threading.RLock()
# The attributes that hold addresses, which are valid in one process only.
_CODE = ("_loop", "_graph", "_derived")
# Functions that run in Python may keep state, such as a scratch array, so threads take turns. A
# forked child needs a new lock, since its holder is not there.
_turn = SimpleNamespace(lock=threading.RLock())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_turn, "lock", threading.RLock()))


class TrialInputs(NamedTuple):
    """Inputs on which to check a compiled function, one a row."""

    thetas: Floats
    shared: Floats
    columns: Floats


class CompiledFunction:
    """Functions of the same arguments, applied to many draws by the fastest means that works.

    Each means must give what plain Python gives on the trial inputs: to numba ``x + eps`` joins two
    tuples, and on arrays ``np.sum(eps)`` adds up draws. Nothing is compiled before its first use.
    Functions that are meant to run ``on_arrays`` are not compiled at all, and ``quiet`` ones are
    called too seldom for their speed to deserve a warning.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        parameter_names: tuple[str, ...],
        arguments: Sequence[Argument],
        n_results: int,
        trials: TrialInputs,
        *,
        on_arrays: bool = False,
        quiet: bool = False,
    ) -> None:
        self._functions = dict(functions)
        self._names = parameter_names
        self._arguments = tuple(arguments)
        self._n_results = n_results
        self._trials = trials
        self._wants_arrays = on_arrays
        self._warned = quiet
        self._forget_code()

    def _forget_code(self) -> None:
        self._loop: CompiledLoop | None = None
        self._graph: list[Node] | None = None
        self._derived: dict[tuple[Node, ...], CompiledLoop] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CODE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_code()

    @property
    def pointer(self) -> FunctionPointer:
        """The loop over draws, valid in this process while this object lives."""
        loop = self._loop
        if loop is None:
            with _BUILDING:
                loop = self._loop = self._loop or self._build()
        return loop.pointer

    @property
    def graph(self) -> list[Node] | None:
        """The results, of ``theta``, ``shared`` and ``columns``; None if they are opaque."""
        _ = self.pointer  # which checks the graph against plain Python
        return self._graph

    def derived(self, results: Sequence[Node], *, exact_steps: bool = False) -> FunctionPointer:
        """Return the loop of a graph that was made from this one, valid while this object lives."""
        key = tuple(results)
        with _BUILDING:
            if key not in self._derived:
                self._derived[key] = compile_graph(results, exact_steps=exact_steps)
        return self._derived[key].pointer

    def draw_by_draw(
        self,
        theta: Floats,
        shared: Floats,
        columns: Floats,
        out: Floats,
        failures: tuple[type[Exception], ...] = _FAILURES,
    ) -> None:
        """Do the loop's work in plain Python, with NaN for a draw that has one of the failures."""
        named = theta_type(self._names)(*theta)
        with _turn.lock, np.errstate(all="ignore"):
            for i in range(columns.shape[1]):
                try:
                    out[: self._n_results, i] = self._call(named, shared, columns[:, i], depth=0)
                except failures:
                    out[: self._n_results, i] = np.nan

    def _on_arrays(self, theta: Floats, shared: Floats, columns: Floats, out: Floats) -> None:
        with _turn.lock, np.errstate(all="ignore"):
            results = self._call(theta_type(self._names)(*theta), shared, columns, depth=1)
            for row, result in zip(out[: self._n_results], results, strict=True):
                row[:] = result

    def _call(self, theta: Any, shared: Floats, own: Floats, depth: int) -> list[Any]:
        arguments = []
        for is_shared, start, length in self._arguments:
            source = shared if is_shared else own
            value = source[start] if length is None else source[start : start + length]
            arguments.append(value.copy())  # the function may change it
        return leaves([function(theta, *arguments) for function in self._functions.values()], depth)

    def _symbols(self) -> list[Any]:
        """Return the arguments on which the functions are traced."""
        theta = theta_type(self._names)(*(input_node("theta", j) for j in range(len(self._names))))
        arguments = [theta]
        for is_shared, start, length in self._arguments:
            kind = "shared" if is_shared else "columns"
            own = [input_node(kind, start + k) for k in range(1 if length is None else length)]
            arguments.append(own[0] if length is None else symbols(own))
        return arguments

    def _build(self) -> CompiledLoop:
        require_compiler()
        if self._wants_arrays:
            return CompiledLoop(python_pointer(loop := self._on_arrays), loop)
        functions = list(self._functions.values())
        with contextlib.suppress(OpaqueError):
            graph = [node for function in functions for node in trace(function, self._symbols)]
            if len(graph) == self._n_results and self._is_right(compiled := compile_graph(graph)):
                self._graph = graph
                return compiled
        short = all((argument.length or 0) <= _LONGEST_TUPLE for argument in self._arguments)
        for as_arrays in (False, True) if short else (True,):
            details = theta_type(self._names), self._arguments, self._n_results, as_arrays
            try:
                compiled = compile_opaque(functions, *details)
            except Exception as error:  # numba raises many kinds for code that it does not support
                cause = _cause(error)
                continue
            if self._is_right(compiled):
                return compiled
            cause = "compiled, it gives other results"
        return self._fall_back(cause)

    def _fall_back(self, cause: str) -> CompiledLoop:
        vectorises = self._agrees(self._on_arrays)
        if not self._warned:
            cost = "on NumPy arrays, some 3 to 30" if vectorises else "draw by draw, over 1,000"
            warn(
                f"numba cannot compile {' or '.join(self._functions)} ({cause}). It will run in "
                f"Python {cost} times slower. Use only math, NumPy and plain helpers to avoid this."
            )
            self._warned = True
        loop = self._on_arrays if vectorises else self.draw_by_draw
        return CompiledLoop(python_pointer(loop), loop)

    def _is_right(self, compiled: CompiledLoop) -> bool:
        return self._agrees(functools.partial(run_loop, compiled.pointer))

    def _agrees(self, loop: PythonLoop) -> bool:
        """Return whether a loop gives plain Python's results on the trial inputs."""
        columns = np.ascontiguousarray(self._trials.columns.T)
        wanted = np.zeros((self._n_results, columns.shape[1]))
        found = np.zeros_like(wanted)
        for theta, shared in zip(self._trials.thetas, self._trials.shared, strict=True):
            # Made-up inputs may be cases that the function does not know.
            self.draw_by_draw(theta, shared, columns, wanted, (*_FAILURES, LookupError, NameError))
            works = np.isfinite(wanted).any(axis=0)
            if not works.any():
                continue
            working = np.where(works, np.arange(works.size), works.argmax())
            try:
                loop(theta.copy(), shared.copy(), columns.take(working, axis=1), found)
            except Exception:  # whatever arrays make it raise, single draws do not
                return False
            known = np.isfinite(wanted)
            slack = _ABSOLUTE_TOLERANCE * np.abs(wanted[known]).max(initial=0.0)
            if not np.allclose(found[known], wanted[known], _RELATIVE_TOLERANCE, slack):
                return False
        return True


def _cause(error: Exception) -> str:
    """Pick the line of a numba error that says what it could not compile."""
    uncoloured = re.sub(r"\x1b\[\d*m", "", str(error))
    lines = [line.strip() for line in uncoloured.splitlines()]
    useful = [line for line in lines if line and not line.startswith("Failed in")]
    cause = useful[0] if useful else type(error).__name__
    return cause[:_LONGEST_CAUSE].rstrip(".:")
