"""What is read from a graph, against the same function run on numbers."""

import math
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_npsml._graph.nodes import as_node, input_node, rewrite, where
from pymc_npsml._graph.ranges import LINE, between, is_monotone, ranges
from pymc_npsml._graph.switches import pieces

X = input_node("columns", 0)
Y = input_node("columns", 1)
UNARY = [np.exp, np.log, np.sqrt, np.square, np.absolute, np.negative, np.floor, np.tanh, np.sin]
UNARY += [lambda v: v**3, lambda v: v**-2, lambda v: v**-1, lambda v: v**0.7]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, np.maximum, np.minimum]
BINARY += [lambda a, b: where(a < b, a, 2 * b), lambda a, b: where(a > 0, 1 / a, b)]
NUMBERS = st.integers(-12, 12).map(lambda k: k / 4)
INTERVALS = st.tuples(NUMBERS, NUMBERS).map(sorted)
GRAPHS = st.recursive(
    st.sampled_from([X, Y]) | NUMBERS.map(as_node),
    lambda parts: (
        st.builds(lambda f, a: as_node(f(a)), st.sampled_from(UNARY), parts)
        | st.builds(lambda f, a, b: as_node(f(a, b)), st.sampled_from(BINARY), parts, parts)
    ),
    max_leaves=5,
)


def at(node, x, y=0.0):
    return rewrite([as_node(node)], {X: as_node(x), Y: as_node(y)})[0].value


def on_grid(node, xs, ys):
    inner = np.linspace(0.013, 0.991, 7)  # which misses the poles
    xs, ys = (low + (high - low) * inner for low, high in (xs, ys))
    return np.array([[at(node, x, y) for x in xs] for y in ys])


@given(GRAPHS, INTERVALS.filter(np.ptp), INTERVALS.filter(np.ptp))
def test_a_range_holds_every_value(node, xs, ys):
    ((low, high),) = ranges([node], {X: between(*xs), Y: between(*ys)})
    values = on_grid(node, xs, ys)
    values = values[np.isfinite(values)]
    slack = 1e-9 * np.abs(values)
    assert not ((values + slack < low.value) | (values - slack > high.value)).any()


def test_a_range_is_a_formula_in_the_other_inputs():
    ((low, high),) = ranges([Y + np.exp(X)], {X: LINE})
    assert (at(low, 0, 0.3), at(high, 0, 0.3)) == (0.3, math.inf)


@pytest.mark.parametrize(
    ("node", "xs", "expected"),
    [
        (np.exp(X / 2) * Y, LINE, True),
        (X + np.tanh(X), between(-1, 1), True),
        (np.square(X) + Y, LINE, False),
        (np.square(X) + Y, between(0, math.inf), True),
        (np.sin(X), LINE, False),
        (X**3, LINE, True),
        (X % 2.0, LINE, None),
        (X - X**-1, LINE, None),
    ],
)
def test_a_fold_is_told_from_a_monotone_function(node, xs, expected):
    assert is_monotone(node, X, {X: xs, Y: between(1, 2)}) is expected


@given(st.floats(0, 50), st.floats(0.01, 0.9), st.floats(0.01, 0.45))
def test_the_pieces_of_an_interval_give_a_pulses_exact_area(start, length, width):
    def area(t):
        return math.floor(t) * width + min(t % 1, width)

    parts = pieces([where(width > X % 1.0, 1.0, 0.0)], X, as_node(length))
    mean = sum(part.share * part.values[0] for part in parts)
    assert length * at(mean, start) == pytest.approx(area(start + length) - area(start), abs=1e-6)


def test_a_power_of_a_negative_base_may_be_negative():
    ((low, _),) = ranges([X**Y], {X: LINE})
    assert at(low, 0, 1) == -math.inf
