"""Direct and binned kernel sums, against their definition."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_npsml._numerics import kernel_sums
from pymc_npsml._numerics.gauss_transform import direct_sums, gauss_sums


@given(st.integers(0, 3), st.integers(1, 300), st.floats(0.2, 30), st.integers(0, 99))
def test_kernel_sums_equal_their_definition(d, n, spread, seed):
    rng = np.random.default_rng(seed)
    points = spread * rng.normal(size=(d, n))
    queries = spread * rng.normal(size=(d, 20))
    values = rng.random((1, n))
    values[0, 0] = np.nan
    kernels = stats.norm.pdf(queries[:, :, None] - points[:, None, 1:]).prod(axis=0)
    exact = np.array([kernels.sum(axis=1), kernels @ values[0, 1:]])
    np.testing.assert_allclose(direct_sums(points, queries, values), exact, 1e-12, 1e-300)
    np.testing.assert_allclose(gauss_sums(points, queries, values), exact, 1e-4, 1e-4)


def test_binned_sums_are_precise_and_smooth():
    rng = np.random.default_rng(0)
    points, queries = 5 * rng.normal(size=(2, 20_000)), 4 * rng.normal(size=(2, 200))
    exact = direct_sums(points, queries, np.empty((0, 20_000)))
    np.testing.assert_allclose(gauss_sums(points, queries), exact, rtol=1e-4)
    shifts = np.linspace(-1, 1, 401)
    path = [gauss_sums(np.full((2, 1), x), np.zeros((2, 1)))[0, 0] for x in shifts]
    bends = (4 * shifts**2 - 2) * np.exp(-(shifts**2)) / (2 * math.pi)
    np.testing.assert_allclose(np.diff(path, 2) / 0.005**2, bends[1:-1], atol=0.01)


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
