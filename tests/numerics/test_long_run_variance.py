"""The variance of a sum of dependent rows."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_npsml._numerics.long_run import long_run_variance


@given(st.integers(0, 12), st.integers(0, 99))
def test_the_long_run_variance_is_newey_and_wests(lags, seed):
    rng = np.random.default_rng(seed)
    scores, units = rng.normal(size=(30, 2)), rng.integers(3, size=30)
    expected = 0
    for unit in range(3):
        own, t = scores[units == unit], np.arange((units == unit).sum())
        expected += own.T @ np.maximum(1 - np.abs(t - t[:, None]) / (lags + 1), 0) @ own
    np.testing.assert_allclose(long_run_variance(scores, units, lags), expected, atol=1e-10)
