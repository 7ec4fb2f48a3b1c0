"""The vectorised elementary functions, against the standard ones."""

import math

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pymc_npsml._compile import simd
from pymc_npsml._numerics import vectors

exp, log = numba.njit(lambda x: simd.exp(x)), numba.njit(lambda x: simd.log(x))
power, largest = numba.njit(lambda x, y: simd.power(x, y)), numba.njit(lambda v: vectors.largest(v))


@given(st.floats(-707, 709.78))
@example(709.78)
def test_exp_is_accurate(x):
    assert exp(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)


@given(st.floats(0, exclude_min=True, allow_infinity=False))
@example(5e-324)
@example(1 + 1e-12)
def test_log_is_accurate(x):
    assert log(x) == pytest.approx(math.log(x), rel=1e-15, abs=0)


@pytest.mark.parametrize("x", [0.0, -1.0, 1.0, -2.5, 3.0, 800.0, -800.0, np.inf, -np.inf, np.nan])
def test_special_values_follow_numpy(x):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose([exp(x), log(x)], [np.exp(x), np.log(x)], rtol=1e-15)
        for y in (0.0, 1.0, 2.0, 3.0, -1.0) + ((0.7, -1.5) if x > -np.inf else ()):
            np.testing.assert_allclose(power(x, y), np.power(x, y), rtol=1e-14)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=40))
def test_largest_is_the_maximum(values):
    assert largest(np.array(values)) == max(values)
