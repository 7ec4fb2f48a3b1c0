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
expm1, log1p = numba.njit(lambda x: simd.expm1(x)), numba.njit(lambda x: simd.log1p(x))
log_complement = numba.njit(lambda p: simd.log_complement(p))
largest = numba.njit(lambda v: vectors.largest(v))


@given(st.floats(-707, 709.78))
@example(709.78)
def test_exp_is_accurate(x):
    assert exp(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)


@given(st.floats(0, exclude_min=True, allow_infinity=False))
@example(5e-324)
@example(1 + 1e-12)
def test_log_is_accurate(x):
    assert log(x) == pytest.approx(math.log(x), rel=1e-15, abs=0)


@given(st.floats(-1, 700, exclude_min=True), st.floats(1e-300, 0.5))
@example(0.35, 0.293)
@example(-1e-10, 0.292)
def test_the_functions_near_one_keep_their_digits(x, p):
    assert expm1(x) == pytest.approx(math.expm1(x), rel=4e-15, abs=0)
    assert log1p(x) == pytest.approx(math.log1p(x), rel=2e-15, abs=0)
    assert log_complement(p) == pytest.approx(math.log1p(-p), rel=2e-15, abs=0)


@pytest.mark.parametrize("x", [0.0, -1.0, 1.0, -2.5, 3.0, 800.0, -800.0, np.inf, -np.inf, np.nan])
def test_special_values_follow_numpy(x):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose([exp(x), log(x)], [np.exp(x), np.log(x)], rtol=1e-15)
        np.testing.assert_allclose([expm1(x), log1p(x)], [np.expm1(x), np.log1p(x)], rtol=4e-15)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=40))
def test_largest_is_the_maximum(values):
    assert largest(np.array(values)) == max(values)
