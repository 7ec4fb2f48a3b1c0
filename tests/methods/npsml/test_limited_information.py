"""The limited-information likelihood, against exact answers."""

import inspect

import numpy as np
from scipy import stats

import pymc_npsml as npsml

from ...common import NOISY, NOISY_TRUTH

Y = NOISY.simulate(NOISY_TRUTH, 1500, random_seed=1)


def test_a_fixed_bandwidth_gives_equation_4():
    h, n_sim = 0.4, 3000
    lik = npsml.NPSML(NOISY, Y[:60], lags=1, bandwidth=h, n_sim=n_sim)
    variance, covariance = 1 / 0.36 + 1 + h * h, 0.8 / 0.36
    expected = stats.norm(
        covariance / variance * Y[:59], np.sqrt(variance - covariance**2 / variance)
    )
    joint = expected.pdf(Y[1:60]) * stats.norm.pdf(Y[:59], 0, np.sqrt(variance))
    errors = 1 / np.sqrt(59 * n_sim * joint * 4 * np.pi * h * h)
    assert (np.abs(lik.pointwise(NOISY_TRUTH) - expected.logpdf(Y[1:60])) < 4.5 * errors).all()
    assert isinstance(lik, npsml.NPSML)
    assert "lags" in inspect.signature(npsml.NPSML).parameters
