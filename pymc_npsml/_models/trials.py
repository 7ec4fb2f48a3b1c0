"""Try users' functions in plain Python when a model is built, and explain what is wrong."""

import contextvars
import dis
import functools
import inspect
import itertools
import random
import re
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType, MethodType
from typing import Any, cast

import numpy as np

from .._arrays import Floats
from .._checks import suggest, switched_on
from .._compile.interface import Argument, leaves, theta_type
from .._graph.functions import CompiledFunction, TrialInputs
from .._graph.snapshot import attributes, snapshot
from .parameters import Parameters, inside

Function = Callable[..., Any]

# A judgement: enough points that some should lie in a function's domain, and few enough that plain
# Python runs them at once.
N_TRIALS = 8
# How far along each interval the points lie: clear of the bounds, where models often degenerate.
# The exact figures are arbitrary.
_TRIAL_FRACTIONS = (0.3, 0.85)

# Python's messages, and what they mean in a model's function.
_MISTAKES = {
    "tuple indices .* not str": 'must read parameters as theta.name, not theta["name"].',
    "indices must be .*float|only integers, slices": (
        "uses a float as an index. Covariates and lags are floats, so write int(x[0])."
    ),
}

_is_trying = contextvars.ContextVar("is_trying", default=False)


def trial_points(lower: Any, upper: Any) -> Floats:
    """Return fixed, irregular points inside a box, of the shape ``(N_TRIALS, dimensions)``."""
    # Stored checkpoints depend on these draws: they know a model by its output at the first point.
    p = np.size(lower)
    rng = np.random.default_rng(p)
    fractions = rng.uniform(*_TRIAL_FRACTIONS, (N_TRIALS, p))
    return inside(lower, upper, fractions)


class ModelError(ValueError, TypeError):
    """A fault in a user's function, as opposed to a trial point outside its domain."""


class UnknownCaseError(ModelError):
    """A function has no branch, or no entry, for the arguments on which it was tried."""

    outcome = ""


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
        # What is computed from shocks is a plain array, whose own faults are not about eps.
        return result[()] if scalar else result


class _Parameter(np.float64):
    """A parameter that explains an attempt to index it."""

    def __getitem__(self, key: Any) -> Any:
        if key is None or key is Ellipsis or key == ():  # which NumPy's own numbers allow
            return np.float64(self)[key]
        raise ModelError(
            "The model indexes a parameter, but each is one number. Declare one for each "
            "condition, as in (theta.a, theta.b)[int(x[0])], or give a parameter one value a row."
        )


def as_shocks(values: Floats) -> Any:
    """Wrap trial shocks, so that a read past their end names the remedy."""
    return values.view(_Shocks)


def require_uniform(u: Any) -> None:
    """Raise an error if a model that is being tried gives one of the ``draws`` another shock."""
    if _is_trying.get() and (np.abs(np.asarray(u, np.float64) - 0.5) > 0.5).any():
        raise ModelError(
            f"The first argument of a function in draws must be a uniform shock, but was {u}. "
            'Declare the kind of each shock, as in shocks=["uniform", "normal"].'
        )


def adopt(role: str, function: Any, signature: Sequence[str], parameters: Parameters) -> Function:
    """Check a function's arguments and the parameters it names, and return it unwrapped."""
    function = getattr(function, "py_func", function)  # the Python function under numba.njit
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
        # The bytecode shows a misspelt name even in a branch that no trial point takes.
        theta = function.__code__.co_varnames[0]
        for name in _attributes_read(function, theta):
            _require_parameter(role, name, parameters)
    return cast(Function, function)


def adopt_copy(
    role: str, function: Any, signature: Sequence[str], parameters: Parameters
) -> Function:
    """Check a function as ``adopt`` does, and return a ``snapshot`` of it."""
    function = adopt(role, function, signature, parameters)
    is_object = attributes(function) is not None
    return cast(Function, snapshot(function.__call__ if is_object else function))


def required_arguments(function: Any) -> int:
    """Return how many positional arguments a function must get; 0 if that cannot be told."""
    try:
        arguments = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD for a in arguments)


def reads(function: Function, position: int) -> bool:
    """Return whether a function may use the argument at this position."""
    if isinstance(function, functools.partial):
        return reads(function.func, position + len(function.args))
    if isinstance(function, MethodType):
        return reads(function.__func__, position + 1)
    if not isinstance(function, FunctionType) or function.__code__.co_argcount <= position:
        return True
    return _count_uses(function, function.__code__.co_varnames[position]) > 0


def parameters_read(function: Function, parameters: Parameters) -> set[str]:
    """Return the parameters that a function may use: all, unless it reads only ``theta.name``."""
    if not isinstance(function, FunctionType) or not function.__code__.co_argcount:
        return set(parameters.names)
    theta = function.__code__.co_varnames[0]
    names = list(_attributes_read(function, theta))
    is_plain = len(names) == _count_uses(function, theta) and set(names) <= set(parameters.names)
    return set(names if is_plain else parameters.names)


def _count_uses(function: FunctionType, variable: str) -> int:
    return sum(
        _variables(instruction).count(variable)
        for instruction in dis.get_instructions(function)
        if instruction.opcode in dis.haslocal or instruction.opcode in dis.hasfree
    )


def _attributes_read(function: FunctionType, variable: str) -> Iterator[str]:
    """Yield each ``name`` that a function reads as ``variable.name``."""
    for load, following in itertools.pairwise(dis.get_instructions(function)):
        loads_variable = "LOAD_FAST" in load.opname and _variables(load)[-1] == variable
        if loads_variable and following.opname == "LOAD_ATTR":
            yield following.argval


def _variables(instruction: dis.Instruction) -> tuple[Any, ...]:
    """Return the variables that an instruction names. From Python 3.13 there can be two."""
    if isinstance(instruction.argval, tuple):
        return instruction.argval
    return (instruction.argval,)


def _require_parameter(role: str, name: str, parameters: Parameters) -> None:
    if not hasattr(theta_type(parameters.names), name):
        raise ModelError(
            f"{role} reads theta.{name}, which is not in params. {suggest(name, parameters.names)}"
        )


def _global_random_state() -> tuple[Any, ...]:
    """Return the state of Python's and NumPy's global generators, in a form that compares."""
    numpy_state: Any = np.random.get_state()  # noqa: NPY002
    _, key, *position = numpy_state
    return random.getstate(), key.tobytes(), *position


def _call(role: str, function: Function, parameters: Parameters, arguments: Sequence[Any]) -> Any:
    """Call a function, and explain the usual mistakes in reading ``theta``."""
    try:
        with np.errstate(all="ignore"), switched_on(_is_trying):
            result = function(*arguments)
    except AttributeError as error:
        if error.obj is arguments[0]:
            _require_parameter(role, str(error.name), parameters)
        raise
    except (IndexError, TypeError) as error:
        for symptom, remedy in _MISTAKES.items():
            if re.search(symptom, str(error)):
                raise ModelError(f"{role} {remedy}") from error
        if re.match("(tuple|list) index out of range", str(error)):
            raise _unknown_case(role, arguments, f"fails with {error!r}") from error
        raise
    except (KeyError, UnboundLocalError) as error:
        raise _unknown_case(role, arguments, f"fails with {error!r}") from error
    if result is None:
        raise _unknown_case(role, arguments, "must return a number or a tuple, but returns None")
    return result


def _unknown_case(role: str, arguments: Sequence[Any], outcome: str) -> UnknownCaseError:
    values = ", ".join(str(np.round(np.asarray(value), 3).tolist()) for value in arguments[1:])
    error = UnknownCaseError(
        f"{role} {outcome} when it is tried on made-up arguments, such as ({values}) after theta. "
        "Give it a result for every case, as with a last else."
    )
    error.outcome = f"{role} {outcome}"
    return error


def try_out(
    role: str, function: Function, parameters: Parameters, trials: Sequence[Sequence[Any]]
) -> list[Any]:
    """Return a function's results at trial arguments, leaving out those outside its domain."""
    results = []
    failure: Exception | None = None
    points = trial_points(parameters.lower, parameters.upper)
    for values, others in zip(points, trials, strict=False):
        arguments = (parameters.named(map(_Parameter, values)), *others)
        state_before = _global_random_state()
        try:
            first = _call(role, function, parameters, arguments)
            second = _call(role, function, parameters, arguments)
        except UnknownCaseError as error:
            failure = error
            continue
        except ModelError:  # also a ValueError, but no other point would mend it
            raise
        except (ArithmeticError, ValueError) as error:
            failure = error
            continue
        numbers = np.asarray(leaves(first))
        repeated = np.asarray(leaves(second))
        if numbers.dtype.kind not in "biuf" or not numbers.size:
            raise ModelError(f"{role} must return a number or a tuple of them, not {first!r}.")
        # Two random results can agree by chance, and a private generator leaves the global ones
        # alone, so it takes both checks.
        drew_globally = _global_random_state() != state_before
        if drew_globally or not np.array_equal(numbers, repeated, equal_nan=True):
            raise ModelError(
                f"{role} draws its own random numbers, so every evaluation would differ and "
                "gradients would be noise. Take all randomness from eps, or use BlackBox, which "
                "hands the simulator a seeded generator."
            )
        results.append(first)
    if not results and failure is not None:
        raise failure
    lengths = {len(leaves(result)) for result in results}
    if len(lengths) > 1:
        raise ModelError(f"{role} must always return the same number of values.")
    return results


def compiled(
    functions: dict[str, Function],
    parameters: Parameters,
    arguments: Sequence[Argument],
    n_results: int,
    shared: Floats,
    own: Floats,
    quiet: bool = False,
) -> CompiledFunction:
    """Return functions to be compiled, and checked on trial rows of shared and own arguments."""
    trials = TrialInputs(trial_points(parameters.lower, parameters.upper), shared, own)
    return CompiledFunction(functions, parameters.names, arguments, n_results, trials, quiet=quiet)
