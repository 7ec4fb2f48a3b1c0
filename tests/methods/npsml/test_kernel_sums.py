"""Kernel sums over weighted draws, directly and over bins."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_npsml._methods.npsml.kernels import kernel_sums


@numba.njit
def smoothed(points, query, h, gridded):
    d, n = points.shape
    sample, grid = kernel_sums.make_sample(d, n), kernel_sums.make_grid(d)
    sample.points[:], sample.mass[:] = points, 1.0
    kernel_sums.set_mass(sample, 1 / n)
    kernel_sums.bin_sample(sample, d, h, grid)
    sums = np.empty(2 + d + d * d)
    variance = kernel_sums.moments(sample, grid, gridded, query, h, sums)
    return sums[0] / (2 * np.pi * variance) ** (d / 2)


@pytest.mark.slow
@given(st.integers(1, 2), st.floats(0.1, 0.5), st.floats(-2, 2), st.integers(0, 99))
def test_direct_and_gridded_sums_are_the_kernel_estimate(d, h, y, seed):
    points, query = np.random.default_rng(seed).normal(size=(d, 3000)), np.array([y, 0.3][:d])
    expected = stats.norm.pdf(points.T, query, h).prod(axis=1).mean()
    assert smoothed(points, query, h, False) == pytest.approx(expected, rel=1e-12)
    assert smoothed(points, query, h, True) == pytest.approx(expected, rel=1e-3)
