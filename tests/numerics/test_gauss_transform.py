"""Direct and binned kernel sums, against their definition."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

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
