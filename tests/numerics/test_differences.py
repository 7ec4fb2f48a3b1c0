"""Finite differences: their steps, bounds and failures."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_npsml._arrays import frozen
from pymc_npsml._numerics import differences


def slope(function, x, lower=-np.inf, upper=np.inf, central=True):
    def evaluate(_, theta):
        assert lower <= theta[0, 0] <= upper
        return np.array([function(theta[0, 0])])

    rule = differences.DifferenceRule(
        frozen([lower]), frozen([upper]), frozen([1], bool), frozen([0], bool), central
    )
    theta = np.array([[x]])
    return differences.finite_differences.py_func(
        evaluate, None, theta, evaluate(None, theta), rule
    )[0, 0]


@given(st.integers(-9, 9), st.sampled_from([0.0, 1e-12, 1e-3, 0.7, -1.1]), st.booleans())
def test_steps_find_the_parameters_unit(exponent, x, central):
    unit = 10.0**exponent
    found = slope(lambda v: math.exp(v / unit), x * unit, central=central)
    assert found * unit == pytest.approx(math.exp(x), rel=1e-6 if central else 1e-5)


@pytest.mark.parametrize("x", [0.0, 1e-13, 1.0, 1 - 1e-13])
def test_steps_stay_within_bounds(x):
    assert slope(math.exp, x, 0.0, 1.0) == pytest.approx(math.exp(x), rel=1e-6)


@pytest.mark.parametrize("central", [True, False])
def test_a_side_that_fails_is_not_used(central):
    found = slope(lambda v: math.exp(v) if v <= 1 else -math.inf, 1.0, central=central)
    assert found == pytest.approx(math.e, rel=1e-4)


def test_a_flat_stretch_has_no_slope_whatever_lies_beyond():
    assert slope(lambda v: 1 + max(3 - v, 0), 10.0) == 0
