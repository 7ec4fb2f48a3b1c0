"""What is traced has Python's results, and what cannot be is called opaque."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pymc_npsml._compile.interface import leaves
from pymc_npsml._compile.jit import run_loop
from pymc_npsml._graph.emit import compile_graph
from pymc_npsml._graph.nodes import input_node, symbols, walk
from pymc_npsml._graph.trace import OpaqueError, trace

TABLE = np.array([1.5, -2.0, 4.0])
MATRIX = np.arange(9.0).reshape(3, 3)
jitted = numba.njit(lambda value: value + 1.0)


def filled(x):
    out = np.zeros(3)
    for k in range(3):
        out[k] += x[k] if x[k] > 0 else -2 * x[k]
    out *= 2
    return out


def early_return(x):
    total = 0.0
    for k in range(30):
        total += abs(x[k % 3])
        if total > 10:
            return k
    return -1


def guarded(x):
    k = int(abs(x[0])) % 4
    return (1, 2, 3, 4)[k] + ((5, 6, 7)[k] if k < 3 else 0)


def catching(x):
    try:
        return math.sqrt(x[0])
    except ValueError:
        return 0.0


def endless(x):
    value = abs(x[0]) + 1
    while value < 100:
        value *= 2
    return value


TRACED = [
    lambda x: (x[0] % 1.5, x[1] // -0.7, round(x[2], 1), int(x[0]), np.sign(x[1])),
    lambda x: (max(x), min(x[0], 0, x[1]), np.maximum(x, 0), x.max(), np.clip(x, -1, 1)),
    lambda x: (MATRIX @ x, x @ x, np.dot(TABLE, x), x.mean(), np.cumsum(x), np.exp(x).sum()),
    lambda x: np.where(x > 0, np.sqrt(np.abs(x)), np.array([x[2], 1, x[0]]) ** 3),
    lambda x: (TABLE[int(x[0]) % 3], (x[1], 2, x[2])[int(x[0]) % 5 - 2], MATRIX[int(x[0] > 0), 1]),
    lambda x: 1.0 if 0 < x[0] < 2 and not (x[1] > 1 or x[2] == 0) else x[1],
    lambda x: (math.erf(x[0]), special.expit(x[1]), math.atan2(x[0], x[1]), math.log(8 + x[2], 2)),
    lambda x: (abs(x[0]) ** x[1], 2.0 ** x[2], np.logaddexp(x[0], x[1]), jitted(x[2])),
    filled,
    early_return,
    guarded,
    lambda x: math.hypot(*x),
]


def graph_of(function):
    return trace(function, lambda: [symbols([input_node("columns", k) for k in range(3)])])


@pytest.mark.parametrize("function", TRACED)
def test_a_compiled_graph_has_pythons_results_for_any_number_of_draws(function):
    graph = graph_of(function)
    loop = compile_graph(graph)

    @given(st.integers(0, 9), st.integers(0, 1000))
    def check(n, seed):
        columns = np.random.default_rng(seed).uniform(-5, 5, (3, n))
        found = np.empty((len(graph), n))
        run_loop(loop.pointer, np.zeros(1), np.zeros(1), columns, found)
        wanted = np.reshape([leaves(function(x.copy())) for x in columns.T], (n, len(graph)))
        np.testing.assert_allclose(found.T, wanted, rtol=1e-13, atol=1e-13)

    check()


@pytest.mark.parametrize(
    "function",
    [
        endless,
        catching,
        np.nan_to_num,
        lambda x: x[0] in {1.0, 2.0},
        lambda x: {1.0: 5.0}.get(x[0], 0.0),
        lambda x: 1.0 if isinstance(x[0], float) else 0.0,
        lambda x: np.interp(x[0], TABLE, TABLE),
        lambda x: x.astype(int)[0],
        lambda x: sum(range(int(x[0]))),
    ],
)
def test_what_a_symbol_cannot_stand_for_is_opaque(function):
    with pytest.raises(OpaqueError):
        graph_of(function)


def test_what_follows_an_if_is_in_the_graph_once():
    def chain(x):
        value = x[0]
        for _ in range(6):
            value = math.tanh(value + (x[1] if x[2] > _ else 0.5))
        return value

    assert sum(node.op is np.tanh for node in walk(graph_of(chain))) == 6
