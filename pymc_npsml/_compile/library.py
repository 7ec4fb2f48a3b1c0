"""Functions of our own that users' compiled functions can call."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import overload

from .interface import LOOP_OPTIONS

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled_by_type(choose: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Have compiled code call, in place of a function, what ``choose`` gives for numba's types."""

    def register(function: _Function) -> _Function:
        overload(function, jit_options=LOOP_OPTIONS, strict=False)(choose)
        return function

    return register


def compiled_as(implementation: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Have compiled code call this in place of a function of numbers."""
    real = numba.types.Float | numba.types.Integer | numba.types.Boolean

    def choose(*kinds: Any, **named: Any) -> Any:
        are_numbers = all(isinstance(kind, real) for kind in (*kinds, *named.values()))
        return implementation if are_numbers else None

    return compiled_by_type(choose)
