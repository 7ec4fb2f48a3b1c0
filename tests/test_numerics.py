import math

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from pymc_npsml._numerics import differences, kernel_sums, simd
from pymc_npsml._numerics.jit import frozen

exp, log = numba.njit(lambda x: simd.exp(x)), numba.njit(lambda x: simd.log(x))
power, largest = numba.njit(lambda x, y: simd.power(x, y)), numba.njit(lambda v: simd.largest(v))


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


@numba.njit
def smoothed(points, query, h, gridded):
    d, n = points.shape
    sample, grid = kernel_sums.make_sample(d, n), kernel_sums.make_grid(d)
    sample.points[:], sample.mass[:] = points, 1.0
    kernel_sums.set_mass(sample, 1 / n)
    kernel_sums.spread(sample, d, h, grid)
    sums = np.empty(2 + d + d * d)
    variance = kernel_sums.moments(sample, grid, gridded, query, h, sums)
    return sums[0] / (2 * np.pi * variance) ** (d / 2)


@given(st.integers(1, 2), st.floats(0.1, 0.5), st.floats(-2, 2), st.integers(0, 99))
def test_direct_and_gridded_sums_are_the_kernel_estimate(d, h, y, seed):
    points, query = np.random.default_rng(seed).normal(size=(d, 3000)), np.array([y, 0.3][:d])
    expected = stats.norm.pdf(points.T, query, h).prod(axis=1).mean()
    assert smoothed(points, query, h, False) == pytest.approx(expected, rel=1e-12)
    assert smoothed(points, query, h, True) == pytest.approx(expected, rel=1e-3)


def slope(function, x, lower=-np.inf, upper=np.inf, central=True):
    def evaluate(_, theta):
        assert lower <= theta[0, 0] <= upper
        return np.array([function(theta[0, 0])])

    rule = differences.Rule(
        frozen([lower]), frozen([upper]), frozen([1], bool), frozen([0], bool), central
    )
    theta = np.array([[x]])
    return differences.jacobian.py_func(evaluate, None, theta, evaluate(None, theta), rule)[0, 0]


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
