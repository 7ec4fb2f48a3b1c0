"""Users' functions: tried in plain Python when a model is built, and made a block on first use."""

import dis
import inspect
import itertools
import random
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from .._checks import suggest, warn
from .._numerics.blocks import BLOCK_TYPES, Block, python_block
from .._numerics.jit import Floats, address_of
from .compiler import Argument, Loop, compile_block, each_draw, inline
from .parameters import Parameters, inside, theta_type
from .snapshot import snapshot

Function = Callable[..., Any]
N_TRIALS = 8
_LONGEST_TUPLE = 64


def trial_points(lower: Any, upper: Any) -> Floats:
    """Return fixed, irregular points inside a box, one a row."""
    rng = np.random.default_rng(np.size(lower))
    return inside(lower, upper, rng.uniform(0.3, 0.85, (N_TRIALS, np.size(lower))))


class ShockError(IndexError):
    """A function read a shock that its model does not have."""


class _Shocks(np.ndarray):
    """Shocks that explain a read past their end."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer) and not -len(self) <= key < len(self):
            raise ShockError(
                f"The model reads eps[{key}], but has only {len(self)} shock(s). "
                f"Pass shocks={max(key + 1, -key)} or more."
            )
        return self.view(np.ndarray)[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.view(np.ndarray))

    def __array_wrap__(self, result: Any, context: Any = None, scalar: bool = False) -> Any:
        return result[()] if scalar else result


def as_shocks(values: Floats) -> Any:
    """Wrap trial shocks, so that a read past their end names the remedy."""
    return values.view(_Shocks)


def leaves(value: Any, depth: int = 0) -> list[Any]:
    """Flatten nested sequences down to numbers, or to arrays of ``depth`` dimensions."""
    if isinstance(value, tuple | list) or np.ndim(value) > depth:
        return [leaf for item in value for leaf in leaves(item, depth)]
    return [value]


def adopt(role: str, function: Any, signature: Sequence[str], parameters: Parameters) -> Function:
    """Check a function's arguments and the parameters it names, and return a copy to keep."""
    function = getattr(function, "py_func", function)
    wanted = f"{role}({', '.join(signature)})"
    if not callable(function):
        raise TypeError(f"{role} must be a function, {wanted}, not {function!r}.")
    try:
        inspect.signature(function).bind(*signature)
    except TypeError:
        raise TypeError(
            f"{role} is called as {wanted}, with {len(signature)} arguments, but yours takes "
            f"{inspect.signature(function)}."
        ) from None
    if isinstance(function, FunctionType) and function.__code__.co_argcount:
        theta = function.__code__.co_varnames[0]
        for load, attribute in itertools.pairwise(dis.get_instructions(function)):
            loaded = (
                load.argval[-1] if isinstance(load.argval, tuple) and load.argval else load.argval
            )
            if "LOAD_FAST" in load.opname and loaded == theta and attribute.opname == "LOAD_ATTR":
                _require_parameter(role, attribute.argval, parameters)
    adopted: Function = snapshot(function)
    return adopted


def _require_parameter(role: str, name: str, parameters: Parameters) -> None:
    if not hasattr(theta_type(parameters.names), name):
        raise ValueError(
            f"{role} reads theta.{name}, which is not in params. {suggest(name, parameters.names)}"
        )


def _global_randomness() -> tuple[Any, ...]:
    state: Any = np.random.get_state()  # noqa: NPY002
    return random.getstate(), state[1].tobytes(), *state[2:]


def _try(role: str, function: Function, parameters: Parameters, arguments: Sequence[Any]) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except AttributeError as error:
        if error.obj is arguments[0]:
            _require_parameter(role, str(error.name), parameters)
        raise
    except TypeError as error:
        if "tuple indices" in str(error):
            raise TypeError(
                f'{role} must read parameters as theta.name, not theta["name"].'
            ) from None
        raise


def try_out(
    role: str, function: Function, parameters: Parameters, trials: Sequence[Sequence[Any]]
) -> list[Any]:
    """Return a function's results at trial arguments, leaving out those outside its domain."""
    results, failure = [], None
    for values, rest in zip(trial_points(parameters.lower, parameters.upper), trials, strict=True):
        arguments, before = (parameters.named(values), *rest), _global_randomness()
        try:
            first, second = (_try(role, function, parameters, arguments) for _ in range(2))
        except (ArithmeticError, ValueError) as error:
            failure = error
            continue
        numbers = [np.asarray(leaves(result)) for result in (first, second)]
        if numbers[0].dtype.kind not in "biuf" or not numbers[0].size:
            raise TypeError(f"{role} must return a number or a tuple of them, not {first!r}.")
        if before != _global_randomness() or not np.array_equal(
            numbers[0], numbers[1], equal_nan=True
        ):
            raise ValueError(
                f"{role} draws its own random numbers, so every evaluation would differ and "
                "gradients would be noise. Take all randomness from eps, or use BlackBox, which "
                "hands the simulator a seeded generator."
            )
        results.append(first)
    if not results and failure is not None:
        raise failure
    if len({len(leaves(result)) for result in results}) > 1:
        raise ValueError(f"{role} must always return the same number of values.")
    return results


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
            self._fused[loop] = compile_block(self._apply, loop)
        return Block(address_of(self._fused[loop], BLOCK_TYPES))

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
            return compile_block(self._apply, each_draw(self._n_results))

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
