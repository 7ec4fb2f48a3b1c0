"""What compiled code calls in place of those of math's and NumPy's functions that are slow."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from . import simd
from .jit import scalar


def _of_a_float(fast: Any) -> Callable[..., Any]:
    return lambda *kinds: fast if kinds == (numba.float64,) else None


def _of_a_power(*kinds: Any) -> Any:
    if len(kinds) == 2 and _are_numbers(kinds) and kinds[1] == numba.float64:
        return _power
    return None


def _of_three_numbers(fast: Any) -> Callable[..., Any]:
    return lambda *kinds: fast if len(kinds) == 3 and _are_numbers(kinds) else None


def _are_numbers(kinds: Sequence[Any]) -> bool:
    real = numba.types.Float | numba.types.Integer | numba.types.Boolean | numba.types.NoneType
    return all(isinstance(kind, real) for kind in kinds)


@scalar
def _power(base: float, exponent: float) -> float:
    return simd.power(1.0 * base, exponent)  # the base may be whole


@scalar
def _where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other


@scalar
def _clip(value: float, lower: float | None, upper: float | None) -> float:
    """Clip as NumPy does, which passes NaN on from any of the three."""
    clipped = value
    if lower is not None:
        clipped = clipped if (clipped >= lower) | (clipped != clipped) else lower
    if upper is not None:
        clipped = clipped if (clipped <= upper) | (clipped != clipped) else upper
    return clipped


# One call into the C library, or one array that is made, keeps a whole loop scalar. Each of these
# takes the types of a call's arguments, and returns what to call instead, if anything.
VECTORISING = {
    math.exp: _of_a_float(simd.exp),
    np.exp: _of_a_float(simd.exp),
    math.log: _of_a_float(simd.log),
    np.log: _of_a_float(simd.log),
    math.expm1: _of_a_float(simd.expm1),
    np.expm1: _of_a_float(simd.expm1),
    math.log1p: _of_a_float(simd.log1p),
    np.log1p: _of_a_float(simd.log1p),
    math.pow: _of_a_power,
    np.power: _of_a_power,
    operator.pow: _of_a_power,
    np.where: _of_three_numbers(_where),
    np.clip: _of_three_numbers(_clip),
}
