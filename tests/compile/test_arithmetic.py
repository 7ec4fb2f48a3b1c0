"""Compiled functions give Python's results wherever a last digit can decide them."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pymc_npsml._compile.interface import Argument
from pymc_npsml._graph.functions import CompiledFunction, TrialInputs
from pymc_npsml._models.kernels.discrete_time import apply_step

from ..common import opaque

# Values that people type, among which ties are common.
VALUES = [0.1, 0.2, 0.3, 0.35, 0.5, 1.0, 2.0, 3.0, 7.0, 8.0, 10.0, 35.0, 100.0, 1000.0]
ROWS = np.array(list(itertools.product(VALUES, VALUES, [-2.0, -1.0, 0.0, 2.0, 3.0, 5.0])))

LEAVES = st.sampled_from(["x[0]", "x[1]", "x[2]"] * 4 + [f"{value:g}" for value in VALUES])
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({0} / {1} * {1})"]
FORMS += ["({} ** x[2])", "({} ** int(x[2]))", "({} ** 3)", "({} ** 2)", "(abs({}) ** (1 / 3))"]
FORMS += ["(math.log({}) / math.log({}))", "math.exp(math.log({}))", "scaled({}, {})"]
STEPS = ["{} > {}", "{} <= {}", "{} == {}", "math.floor({})", "np.ceil({})", "int({})"]
STEPS += ["round({})", "round(x[0] / x[0] * {}, 1)", "{} // {}", "{} % {}", "is_over({}, {})"]


def combined(forms, parts):
    return st.builds(lambda form, a, b: form.format(a, b), st.sampled_from(forms), parts, parts)


EXPRESSIONS = combined(STEPS, st.recursive(LEAVES, lambda e: combined(FORMS, e), max_leaves=3))


def scaled(a, b):
    return math.exp(math.log(a) + math.log(b))


def is_over(a, b):
    return a > b


def in_python(text, x):
    try:
        with np.errstate(all="raise"):
            value = float(eval(text, globals() | {"x": x}))
    except (ArithmeticError, ValueError):
        return math.nan
    return value if abs(value) < 2**53 else math.nan


def compiled(texts, is_traced):
    """Compile with no trial inputs, on which a difference would send the function to Python."""
    step = eval(f"lambda theta, x, eps: ({', '.join(texts)},)")
    step = step if is_traced else opaque(step)
    trials = TrialInputs(*np.empty((2, 0, 1)), np.empty((0, 3)))
    arguments = [Argument(False, 0, 3), Argument(False, 0, 1)]
    function = CompiledFunction({"step": step}, ("unused",), arguments, len(texts), trials)
    assert (function.graph is not None) == is_traced
    return apply_step(function.pointer, np.zeros(1), np.zeros(0), ROWS.T.copy(), len(texts)).T


@pytest.mark.parametrize("is_traced", [True, False])
@settings(max_examples=4)
@given(st.lists(EXPRESSIONS, min_size=12, max_size=12))
@example(
    [
        "x[0] / 100 > 0.35",
        "x[0] * x[1] + 0.1 > 0.4",
        "math.floor(2 ** x[2])",
        "10 ** x[2] == x[0]",
        "math.floor(math.log(x[0]) / math.log(x[1] + 1))",
        "int(x[0] ** (1 / 3))",
        "math.floor(scaled(x[0], x[1]))",
        "is_over(math.exp(math.log(x[0])), x[0])",
    ]
)
def test_steps_in_random_expressions(is_traced, texts):
    wanted = np.array([[in_python(text, x) for text in texts] for x in ROWS])
    is_defined = ~np.isnan(wanted)
    np.testing.assert_array_equal(compiled(texts, is_traced)[is_defined], wanted[is_defined])


@pytest.mark.parametrize("is_traced", [True, False])
def test_whole_powers_that_are_returned_as_they_are(is_traced):
    texts = ["2 ** x[2]", "10.0 ** x[2]", "(-3) ** int(x[2])", "pow(0.5, x[2])", "7 ** (x[2] + 12)"]
    wanted = [[in_python(text, x) for text in texts] for x in ROWS]
    np.testing.assert_array_equal(compiled(texts, is_traced), wanted)
