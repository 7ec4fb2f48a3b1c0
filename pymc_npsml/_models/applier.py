"""Make users' functions a block on first use: compiled if that works, and otherwise in Python."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from .._checks import warn
from .._numerics.blocks import BLOCK_TYPES, Block, python_block
from .._numerics.jit import Floats, address_of
from .compiler import Argument, Loop, built_in_key, compile_block, each_draw, inline
from .parameters import Parameters, theta_type
from .trials import N_TRIALS, Function, leaves, trial_points

_LONGEST_TUPLE = 64


class Applier:
    """Functions of the same arguments, applied to many draws by the fastest means that works.

    ``shared`` and ``columns`` are trial inputs, one a row. Each means must give there what plain
    Python gives: to numba ``x + eps`` joins two tuples, and on arrays ``np.sum(eps)`` adds up
    draws.
    """

    def __init__(
        self,
        functions: Mapping[str, Function],
        parameters: Parameters,
        arguments: Sequence[Argument],
        n_results: int,
        trials: tuple[Floats, Floats],
    ) -> None:
        self._functions, self._parameters, self._arguments = dict(functions), parameters, arguments
        self._n_results, self._trials = n_results, trials
        self._warned = False
        self._block: Block | None = None
        self._owner: Any = None
        self._apply: Any = None
        self._fused: dict[Loop, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_block": None, "_owner": None, "_apply": None, "_fused": {}}

    @property
    def block(self) -> Block:
        """The block, valid in this process while this object lives."""
        if self._block is None:
            self._block = self._build()
        return self._block

    def fused(self, loop: Loop) -> Block:
        """Return the functions inlined in another loop; an empty block if they run in Python."""
        if self.block.handle:
            return Block()
        if loop not in self._fused:
            self._fused[loop] = compile_block(self._apply, loop, self._key(loop.__name__))
        return Block(address_of(self._fused[loop], BLOCK_TYPES))

    def _key(self, variant: object) -> str | None:
        details = self._parameters.names, self._arguments, self._n_results, variant
        return built_in_key(list(self._functions.values()), *details)

    def _build(self) -> Block:
        cause = "it is not a plain function"
        short = all((argument.length or 0) <= _LONGEST_TUPLE for argument in self._arguments)
        for as_arrays in (False, True) if short else (True,):
            try:
                compiled = self._compile(as_arrays)
            except Exception as error:  # numba raises many kinds for code that it does not support
                cause = _cause(error)
                continue
            if self._agrees(lambda *a, block=compiled: block(0, *a[:3], a[3].shape[1], a[3])):
                self._owner = compiled
                return Block(address_of(compiled, BLOCK_TYPES))
            cause = "compiled, it gives other results"
        vectorises = self._agrees(self._on_arrays)
        if not self._warned:
            cost = "on NumPy arrays, some 3 to 30" if vectorises else "draw by draw, over 1,000"
            warn(
                f"numba cannot compile {' or '.join(self._functions)} ({cause}). It will run in "
                f"Python {cost} times slower. Use only math, NumPy and plain helpers to avoid this."
            )
            self._warned = True
        self._owner = self._on_arrays if vectorises else self.draw_by_draw
        return python_block(self._owner)

    def _compile(self, as_arrays: bool) -> Any:
        functions: Any = list(self._functions.values())
        if not all(isinstance(function, FunctionType) for function in functions):
            raise TypeError("it is not a plain function")
        with warnings.catch_warnings(action="ignore"):
            self._apply = inline(
                functions, theta_type(self._parameters.names), self._arguments, as_arrays
            )
            return compile_block(self._apply, each_draw(self._n_results), self._key(as_arrays))

    def _agrees(self, apply: Callable[..., None]) -> bool:
        shared, columns = self._trials
        columns = np.ascontiguousarray(columns.T)
        wanted, found = np.zeros((2, self._n_results, N_TRIALS))
        thetas = trial_points(self._parameters.lower, self._parameters.upper)
        for theta, common in zip(thetas, shared, strict=True):
            self.draw_by_draw(theta, common, columns, wanted)
            try:
                apply(theta, common.copy(), columns.copy(), found)
            except Exception:  # whatever arrays make it raise, single draws do not
                return False
            known = np.isfinite(wanted)
            size = np.abs(wanted, where=known, out=np.zeros_like(wanted)).max(axis=1, keepdims=True)
            if not np.allclose(found[known], wanted[known], 1e-6, 1e-9 * size.max()):
                return False
        return True

    def _call(self, theta: Any, shared: Floats, own: Floats, depth: int) -> list[Any]:
        arguments = []
        for is_shared, start, count in self._arguments:
            source = shared if is_shared else own
            arguments.append(
                (source[start] if count is None else source[start : start + count]).copy()
            )
        return leaves([function(theta, *arguments) for function in self._functions.values()], depth)

    def _on_arrays(self, theta: Floats, shared: Floats, columns: Floats, out: Floats) -> None:
        with np.errstate(all="ignore"):
            results = self._call(self._parameters.named(theta), shared, columns, 1)
        for row, result in zip(out[: self._n_results], results, strict=True):
            row[:] = result

    def draw_by_draw(self, theta: Floats, shared: Floats, columns: Floats, out: Floats) -> None:
        """Do the block's work in plain Python."""
        named = self._parameters.named(theta)
        with np.errstate(all="ignore"):
            for i in range(columns.shape[1]):
                try:
                    out[: self._n_results, i] = self._call(named, shared, columns[:, i], 0)
                except (
                    ArithmeticError,
                    ValueError,
                ):  # math.sqrt raises where compiled code gives NaN
                    out[: self._n_results, i] = np.nan


def _cause(error: Exception) -> str:
    """Pick the line of a numba error that says what it could not compile."""
    lines = [line.strip() for line in re.sub(r"\x1b\[\d*m", "", str(error)).splitlines()]
    useful = [line for line in lines if line and not line.startswith("Failed in")]
    return (useful[0] if useful else type(error).__name__)[:200].rstrip(".:")
