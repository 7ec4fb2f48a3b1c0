"""Turn a simulator's results into what is observed of them."""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._compile.interface import FunctionPointer
from ..._compile.jit import allocating, call_model, entry, kernel
from ..._numerics.columns import CHOICE, CONTINUOUS, PROBABILITIES, THRESHOLD, Columns, is_family
from ..._numerics.vectors import copy, copy_rows, total


@kernel
def pick(weights: Floats, uniform: float) -> int:
    """Return an index with probability proportional to its weight."""
    target = uniform * total(weights)
    for i in range(weights.size):
        target -= weights[i]
        if target < 0.0:
            return i
    return weights.size - 1


@kernel
def _observe_draw(columns: Columns, c: int, own: Floats, uniform: float) -> float:
    """Return the category that column c's own results give in one draw."""
    kind = columns.kind[c]
    if math.isnan(total(own)):
        return math.nan
    if kind == PROBABILITIES:
        return pick(own, uniform)
    category = 0
    if kind == CHOICE:
        for j in range(own.size):
            if own[j] > own[category]:
                category = j
        return category
    if kind == THRESHOLD:
        for cut in columns.cuts[c, 1:]:
            category += own[0] > cut
        return category
    value: float = own[0]
    return value


class Observer(NamedTuple):
    """Working memory to observe n draws: ``(columns, n)`` uniforms, and the ``values``."""

    uniforms: Floats
    values: Floats
    arguments: Floats  # of a family's quantile function
    one_draw: Floats


@allocating
def make_observer(columns: Columns, n: int) -> Observer:
    """Allocate for n draws."""
    d = columns.kind.size
    n_results = columns.offset[-1]
    return Observer(
        np.zeros((d, n)), np.empty((d, n)), np.empty((n_results + 1, n)), np.empty(n_results)
    )


@kernel
def observe(columns: Columns, results: Floats, n: int, observer: Observer) -> None:
    """Fill the observer's values for the first n draws of a simulator's results."""
    for c in range(columns.kind.size):
        first = columns.offset[c]
        width = columns.offset[c + 1] - first
        values = observer.values[c]
        if is_family(columns, c):
            copy(observer.arguments[0], observer.uniforms[c])
            copy_rows(observer.arguments[1:], results[first : first + width])
            pointer = FunctionPointer(columns.quantile[c, 0], columns.quantile[c, 1])
            unused = observer.one_draw[:1]
            call_model(pointer, unused, unused, observer.arguments, n, observer.values[c:])
        elif columns.kind[c] == CONTINUOUS:
            floor, ceiling = columns.limits[c]
            for i in range(n):  # comparisons let NaN through, which min and max may not
                value = floor if results[first, i] < floor else results[first, i]
                values[i] = ceiling if value > ceiling else value
        else:
            own = observer.one_draw[:width]
            for i in range(n):
                for j in range(width):
                    own[j] = results[first + j, i]
                values[i] = _observe_draw(columns, c, own, observer.uniforms[c, i])


@entry
def observe_all(columns: Columns, results: Floats, uniforms: Floats) -> Floats:
    """Return what is observed of ``(results, draws)``, as ``(columns, draws)``."""
    n = results.shape[1]
    observer = make_observer(columns, n)
    copy_rows(observer.uniforms, uniforms)
    observe(columns, results, n, observer)
    return observer.values


@kernel
def record_row(out: Floats, r: int, values: Floats) -> None:
    """Write ``(columns, paths)`` values as row r of the paths."""
    for c in range(len(out)):
        copy(out[c, r], values[c])
