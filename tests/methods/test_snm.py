"""SNM, against exact answers."""

import numpy as np
import pytest
from scipy import stats

import pymc_npsml as npsml

from ..common import AR1, NOISY, NOISY_TRUTH, POSITIVE, REAL, ar_data, assert_consistent

Y = NOISY.simulate(NOISY_TRUTH, 1500, random_seed=1)
SERIES = ar_data(600)
LINE = npsml.Transition(
    lambda t, x, eps: t.a + t.b * x[0] + t.s * eps[0], {"a": REAL, "b": REAL, "s": POSITIVE}, lags=0
)


def test_the_nonstationary_variant_fits_a_random_walk():
    walk = npsml.Transition(
        lambda t, x, eps: x[0] + t.drift + t.sd * eps[0], {"drift": REAL, "sd": POSITIVE}
    )
    y = walk.simulate([0.1, 1.0], 100, initial=0.0)
    result = npsml.fit(npsml.SNM(walk, y, kind="nonstationary", n_sim=128, weights="hac"))
    assert_consistent(
        result, lambda a, s: stats.norm.logpdf(np.diff(y), a, s), {"drift": 0.1, "sd": 1}
    )


@pytest.mark.parametrize("variant", ["stationary", "unbiased"])
def test_moments_given_a_covariate_are_least_squares(variant):
    x = np.random.default_rng(0).random(200)
    y = LINE.simulate([10, 1, 1], 200, covariates=x)
    result = npsml.fit(npsml.SNM(LINE, y, covariates=x, kind=variant))
    assert_consistent(
        result, lambda a, b, s: stats.norm.logpdf(y, a + b * x, s), {"a": 10, "b": 1, "s": 1}
    )


def test_the_j_test_tells_a_wrong_model():
    assert npsml.fit(npsml.SNM(AR1, SERIES, lags=2, n_sim=16)).j_test().pvalue > 0.001
    test = npsml.fit(npsml.SNM(AR1, Y, lags=2, n_sim=16, degree=2)).j_test()
    assert test.df == 3
    assert test.pvalue < 1e-6
