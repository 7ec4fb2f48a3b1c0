"""Try users' functions in plain Python when a model is built, and explain what is wrong."""

import dis
import inspect
import itertools
import random
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType
from typing import Any, cast

import numpy as np

from .._checks import suggest
from .._numerics.jit import Floats
from .parameters import Parameters, inside, theta_type

Function = Callable[..., Any]
N_TRIALS = 8


def trial_points(lower: Any, upper: Any) -> Floats:
    """Return fixed, irregular points inside a box, one a row."""
    rng = np.random.default_rng(np.size(lower))
    return inside(lower, upper, rng.uniform(0.3, 0.85, (N_TRIALS, np.size(lower))))


class ModelError(ValueError, TypeError):
    """A fault in a user's function, as opposed to a trial point outside its domain."""


class _Shocks(np.ndarray):
    """Shocks that explain a read past their end."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer) and not -len(self) <= key < len(self):
            raise ModelError(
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
    """Check a function's arguments and the parameters it names, and return it unwrapped."""
    function = getattr(function, "py_func", function)
    wanted = f"{role}({', '.join(signature)})"
    if not callable(function):
        raise ModelError(f"{role} must be a function, {wanted}, not {function!r}.")
    try:
        inspect.signature(function).bind(*signature)
    except TypeError:
        raise ModelError(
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
    return cast(Function, function)


def reads(function: Function, position: int) -> bool:
    """Return whether a function may use the argument at this position."""
    if not isinstance(function, FunctionType) or function.__code__.co_argcount <= position:
        return True
    name = function.__code__.co_varnames[position]
    return any(
        name in (step.argval if isinstance(step.argval, tuple) else (step.argval,))
        for step in dis.get_instructions(function)
        if step.opcode in dis.haslocal or step.opcode in dis.hasfree
    )


def _require_parameter(role: str, name: str, parameters: Parameters) -> None:
    if not hasattr(theta_type(parameters.names), name):
        raise ModelError(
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
            raise ModelError(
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
        except ModelError:
            raise
        except (ArithmeticError, ValueError) as error:
            failure = error
            continue
        numbers = [np.asarray(leaves(result)) for result in (first, second)]
        if numbers[0].dtype.kind not in "biuf" or not numbers[0].size:
            raise ModelError(f"{role} must return a number or a tuple of them, not {first!r}.")
        if before != _global_randomness() or not np.array_equal(
            numbers[0], numbers[1], equal_nan=True
        ):
            raise ModelError(
                f"{role} draws its own random numbers, so every evaluation would differ and "
                "gradients would be noise. Take all randomness from eps, or use BlackBox, which "
                "hands the simulator a seeded generator."
            )
        results.append(first)
    if not results and failure is not None:
        raise failure
    if len({len(leaves(result)) for result in results}) > 1:
        raise ModelError(f"{role} must always return the same number of values.")
    return results
