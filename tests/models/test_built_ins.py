"""The built-in models simulate the laws that they state."""

import math

import numpy as np
from scipy import stats

import pymc_npsml as npsml

from ..common import CIR_TRUTH, assert_mean, paths


def test_the_built_in_volatility_models():
    variance = 0.3**2 / (1 - 0.9**2)
    y = paths(npsml.models.stochastic_volatility(), [0.9, 2.0, 0.3], np.zeros(1))
    assert_mean(y**2, 4 * math.exp(variance / 2))
    y = paths(npsml.models.two_asset_volatility(), [0.9, 2.0, 3.0, 0.3], np.zeros((1, 2)))
    assert_mean(np.abs(y[0] * y[1]), 12 / math.pi * math.exp(variance / 2))
    y = paths(npsml.models.short_rate_volatility(), [3, 0.5, 3, 1, 0.3], np.zeros(2), dt=1 / 52)[0]
    assert_mean(y[0], 6.0)
    assert_mean((y[1] - y[0]) ** 2, 9 / 52 / (1 - 0.045))


def test_the_bivariate_model_has_its_stated_moments():
    theta = {
        "mu": 0.03,
        "alpha0": -0.012,
        "alpha1": 0.0145,
        "alpha2": 0.1153,
        "jump_sd": 0.5,
        "rho": -0.6125,
        "intensity": 0.1,
    }
    y = npsml.models.jump_diffusion().simulate(theta | {"intensity": 0.0}, 4000)
    shocks = np.diff(y, axis=0) / np.column_stack([np.exp(y[:-1, 1] / 2), np.full(3999, 0.1153)])
    np.testing.assert_allclose(
        np.cov(shocks.T), [[1, -0.6125], [-0.6125, 1]], atol=4 * math.sqrt(2 / 4000)
    )
    assert np.isfinite(npsml.NPSML(npsml.models.jump_diffusion(), y[:50]).gradient(theta)).all()


def test_cir_simulates_its_exact_transitions():
    y, dt = npsml.models.cir().simulate(CIR_TRUTH, 4000, dt=1 / 12, random_seed=1), 1 / 12
    c = 2 * 0.5 / (0.15**2 * -math.expm1(-0.5 * dt))
    ranks = stats.ncx2.cdf(
        2 * c * y[1:], 4 * 0.5 * 0.06 / 0.15**2, 2 * c * y[:-1] * math.exp(-0.5 * dt)
    )
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
    assert (npsml.models.cir().simulate(CIR_TRUTH | {"sigma": 0.6}, 2000, dt=1) > 0).all()


def test_merton_simulates_its_moments():
    theta = {"mu": 0.1, "sigma": 0.5, "intensity": 0.8, "jump_mean": -0.4, "jump_sd": 0.7}
    returns = np.diff(npsml.models.merton().simulate(theta, 20_000, dt=2.0))
    assert_mean(returns, 2 * (0.1 - 0.8 * 0.4))
    assert_mean((returns - returns.mean()) ** 2, 2 * (0.25 + 0.8 * (0.16 + 0.49)))


def test_brock_and_hommes_without_a_trend_is_noise_around_the_price():
    y = npsml.models.brock_hommes().simulate({"beta": 5, "g": 0}, 5000)
    prices = 0.8 * np.exp(np.cumsum(y))
    np.testing.assert_allclose([prices.min(), prices.max()], [0.3, 1.3], atol=0.002)
